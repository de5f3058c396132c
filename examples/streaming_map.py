"""Map a field one reading at a time, and test the map on each reading before it takes it.

FILE has the columns x, y and value, in the order of measurement. Without one, a robot's drive is simulated.
The map is saved beside the picture, as streaming_map.lgm.
"""

import common
import gpytorch
import simulation
import torch

import gpytorch_localgrid as lg

args = common.arguments(__doc__, value_unit="µT")
table = common.read(args.file, "x y value") if args.file else simulation.spiral()
x, y = common.tensors(table, "x y", "value")

# The first half of the drive sets the hyperparameters, so it does not count towards the score.
first = len(x) // 2
kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
gp = lg.LocalGridGP(kernel, gpytorch.likelihoods.GaussianLikelihood())
lg.fit(gp, x[:first], y[:first])
gp.update(x[:first], y[:first])

errors, variances, noise = [], [], gp.likelihood.noise.item()
for position, reading in zip(x[first:].split(1), y[first:].split(1), strict=True):
    expected = gp(position)
    errors.append(reading - expected.mean)
    variances.append(expected.variance + noise)
    gp.update(position, reading)

rmse, covered = common.score("One step ahead", torch.cat(errors), torch.cat(variances), args.value_unit)
lg.save(gp, saved := args.output.with_name("streaming_map.lgm"))
print(f"Wrote {saved}: {gp.num_points:,} readings in {gp.nbytes / 1000:,.0f} kB.")

pixels = common.raster(x)
field = gp(pixels.flatten(0, 1))
figure, (left, right) = common.panels(args, "A map built while driving", ["Mean, and the path", "Uncertainty"])
common.paint(left, pixels, field.mean, f"value ({args.value_unit})")
common.paint(right, pixels, field.stddev, f"standard deviation ({args.value_unit})", cmap="magma", norm="log")
left.plot(*x.T, ".", color="white", markersize=0.7)
common.save(figure, args)
