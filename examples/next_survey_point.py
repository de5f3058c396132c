"""Let BoTorch plan the six points at which further readings would teach a map most. It needs: pip install botorch

FILE is the survey so far, with the columns x, y and value. Without one, two lines of readings are simulated.
The points lie within the survey's bounds, and within five lengthscales of its last reading on each axis.
"""

import common
import gpytorch
import simulation
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.optim import optimize_acqf

import gpytorch_localgrid as lg

args = common.arguments(__doc__, value_unit="°C")
table = common.read(args.file, "x y value") if args.file else simulation.two_lines()
x, y = common.tensors(table, "x y", "value")

# BoTorch's tolerances are absolute, so the map is made in units of one lengthscale and one standard deviation.
kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
gp = lg.LocalGridGP(kernel, gpytorch.likelihoods.GaussianLikelihood())
targets, test = (y - y.mean()) / y.std(), common.held_out(len(x), 0.2)
lg.fit(gp, x[~test], targets[~test])
length, kernel.base_kernel.lengthscale = kernel.base_kernel.lengthscale.item(), 1.0
inputs = (x - x[-1]) / length

expected = gp.likelihood(gp.update(inputs[~test], targets[~test])(inputs[test]))
errors, variances = y.std() * (targets[test] - expected.mean), y.var() * expected.variance
rmse, covered = common.score("Held out", errors, variances, args.value_unit)
gp.update(inputs[test], targets[test])

# The model is a view of the map, so one acquisition function serves the whole plan.
torch.manual_seed(0)
bounds = torch.stack(inputs.aminmax(dim=0)).clamp(-5, 5)
pixels, chosen = common.raster(bounds), []
acquisition = qNegIntegratedPosteriorVariance(lg.botorch.MapModel(gp), common.raster(bounds, 14).flatten(0, 1))
before = y.std() * gp(pixels.flatten(0, 1)).stddev
for step in range(1, 7):
    point, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=2, raw_samples=64)
    gp.update(point, gp(point).mean)  # stands in for the reading: the uncertainty does not depend on its value
    chosen.append(x[-1] + length * point[0])
    print(f"Point {step}: x {chosen[-1][0]:.8g}, y {chosen[-1][1]:.8g}")
after = y.std() * gp(pixels.flatten(0, 1)).stddev
print(f"They would cut the mean standard deviation from {before.mean():.3g} to {after.mean():.3g} {args.value_unit}.")

figure, (left, right) = common.panels(args, "Where to measure next", ["The survey so far", "With six more points"])
places, colours = x[-1] + length * pixels, {"cmap": "magma", "vmin": 0, "vmax": before.max()}
common.paint(left, places, before, **colours)
common.paint(right, places, after, f"standard deviation ({args.value_unit})", **colours)
left.plot(*x[inputs.abs().amax(1) <= 5].T, ".", color="white", markersize=3)
for step, place in enumerate(chosen, 1):
    right.text(*place, str(step), ha="center", va="center", bbox={"boxstyle": "circle", "facecolor": "white"})
common.save(figure, args)
