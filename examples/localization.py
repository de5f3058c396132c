"""Survey some fields, then find and track a robot in their map from its readings and its drifting odometry.

FILE is a log with the columns x and y (the true position), odom_x and odom_y (the odometry's, along the same axes) and
value, or value1, value2 and so on. Its first four fifths are the survey. The rest must stay in the surveyed area, and
there the true positions serve only to score the filter. Without a file, a robot in a hall is simulated.
"""

import sys

import common
import gpytorch
import simulation
import torch

import gpytorch_localgrid as lg

args = common.arguments(__doc__, value_unit="µT")
table = common.read(args.file, "x y odom_x odom_y value*", least=100) if args.file else simulation.survey_and_drive()
x, odometry = common.tensors(table, "x y", "odom_x odom_y")
values, split = torch.tensor(table.filter(regex="^value").to_numpy().copy()), len(x) * 4 // 5

# Standardised fields can share one kernel, whatever their units.
level, scale = values[:split].mean(0), values[:split].std(0)
readings = (values - level) / scale
kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
gp = lg.LocalGridGP(kernel, gpytorch.likelihoods.GaussianLikelihood())
lg.fit(gp, x[:split], readings[:split]).update(x[:split], readings[:split])

# The survey shows how far the odometry is off in a step. Twice that also covers its bias.
slip = (odometry - x)[:split].diff(dim=0).square().mean().sqrt().item()
if slip == 0:
    sys.exit("The odometry equals the true position, so there is no drift to correct.")
localizer = lg.GPLocalize(gp, lg.IncrementMotion(std=2 * slip), start=None)  # it has to search for the start
steps = odometry[split:].diff(dim=0)
estimate = torch.stack([localizer.step(*row).state for row in zip(steps, readings[split + 1 :], strict=True)])

truth, reckoned, settled = x[split + 1 :], x[split] + steps.cumsum(0), len(steps) // 4
error, drift = ((path - truth)[settled:].norm(dim=1).mean().item() for path in (estimate, reckoned))
print(f"After {settled} steps of search, the filter's mean error is {error:.3g} {args.length_unit}.")
print(f"That of the odometry, from the true start, is {drift:.3g} {args.length_unit}.")

pixels = common.raster(x)
field = level + scale * gp(pixels.flatten(0, 1)).mean.reshape(-1, len(level))
figure, (axes,) = common.panels(args, "Localization", [f"Mean error {error:.3g} {args.length_unit}"])
common.paint(axes, pixels, field[:, 0], f"first field ({args.value_unit})", cmap="Greys", alpha=0.5)
axes.plot(*truth.T, color="black", linewidth=1, label="truth")
axes.plot(*reckoned.T, color="tab:orange", label="odometry")
axes.plot(*estimate[:settled].T, "x", color="tab:blue", markersize=3, label="filter, searching")
axes.plot(*estimate[settled:].T, ".", color="tab:blue", markersize=4, label="filter")
axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=4)
figure.set_size_inches(7.5, 6.5)
common.save(figure, args)
