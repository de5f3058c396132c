"""Map a field from an array of sensors whose position is recorded with an error, which all its sensors share.

FILE has a row for each reading, with the columns pose (a label that one pose's readings share), x and y (that sensor's
recorded position) and value. If it has true_x and true_y too, the maps are tested there; otherwise the scores include
the held-out poses' own errors. Without a file, an array of nine magnetometers is simulated.
"""

import sys

import common
import gpytorch
import simulation
import torch

import gpytorch_localgrid as lg

about = "the standard deviation of a pose's error on each axis; needed with FILE"
args = common.arguments(__doc__, value_unit="µT", position_std={"type": common.positive, "help": about})
if args.file:
    table = common.read(args.file, "x y value", labels="pose", optional="true_x true_y")
    if not args.position_std or not 10 <= table.pose.nunique() < len(table):
        sys.exit("This example needs --position-std, and at least ten poses with several readings each.")
else:
    table = simulation.array_walk()
x, y, places = common.tensors(table, "x y", "value", "true_x true_y" if "true_x" in table else "x y")
poses = torch.tensor(table.pose.factorize()[0])
test = common.held_out(table.pose.nunique(), 0.2)[poses]

input_covar = (args.position_std or 0.08) ** 2 * torch.eye(2, dtype=torch.float64)
kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
array = lg.NoisyInputMap(kernel, lg.NoisyInputLikelihood(input_covar, shared=True))
lg.fit(array, x[~test], y[~test], groups=poses[~test])
array.update(x[~test], y[~test], groups=poses[~test])

# For comparison, a map that takes the recorded positions as exact.
kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
plain = lg.LocalGridGP(kernel, gpytorch.likelihoods.GaussianLikelihood())
lg.fit(plain, x[~test], y[~test]).update(x[~test], y[~test])

errors = {name: gp(places[test]).mean - y[test] for name, gp in {"Plain GP": plain, "Array model": array}.items()}
rmse = {name: error.square().mean().sqrt().item() for name, error in errors.items()}
titles = [f"{name}: RMSE {value:.3g} {args.value_unit}" for name, value in rmse.items()]
print(f"On {int(test.sum()):,} readings of held-out poses:", *titles, sep="\n")

pixels, limit = common.raster(x), 2 * max(rmse.values())
figure, (left, *others) = common.panels(args, "A sensor array's map and held-out errors", ["Array model", *titles])
common.paint(left, pixels, array(pixels.flatten(0, 1)).mean, f"value ({args.value_unit})")
for axes, error in zip(others, errors.values(), strict=True):
    dots = axes.scatter(*places[test].T, 25, error, cmap="coolwarm", vmin=-limit, vmax=limit)
figure.colorbar(dots, ax=axes, label=f"error ({args.value_unit})", extend="both")
common.save(figure, args)
