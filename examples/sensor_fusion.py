"""Fuse sensors of different noise and coverage, and compare the result with each sensor's own map.

FILE has the columns sensor (a name), x, y, value and std (that reading's noise). Without one, a radar and a lidar
are simulated over the real terrain that Matplotlib ships.
"""

import sys

import common
import gpytorch
import simulation
import torch

import gpytorch_localgrid as lg

args = common.arguments(__doc__, value_unit="m")
table = common.read(args.file, "x y value std", labels="sensor") if args.file else simulation.radar_and_lidar()
x, y, std = common.tensors(table, "x y", "value", "std")
if std.min() <= 0 or not 2 <= table.sensor.nunique() <= 5:
    sys.exit("The column std must be positive, and the column sensor must hold two to five names.")
test = common.held_out(len(x))

# The fusion methods fit nothing, so the kernel and the mean are learned first.
kernel = gpytorch.kernels.ScaleKernel(lg.WhittleMaternKernel(nu=1))
gp = lg.fit(lg.GMRF(kernel, gpytorch.likelihoods.GaussianLikelihood()), x[~test], y[~test], std[~test] ** 2)

rows = {name: torch.tensor((table.sensor == name).to_numpy()) & ~test for name in table.sensor[~test.numpy()].unique()}
sources = {name: (x[own], y[own], std[own] ** 2) for name, own in rows.items()}
choices = {f"{name} alone": [source] for name, source in sources.items()} | {"fused": list(sources.values())}

pixels, maps, scores = common.raster(x), {}, {}
points, count = torch.cat([x[test], pixels.flatten(0, 1)]), int(test.sum())
for name, chosen in choices.items():
    mean, variance = lg.fusion.gmrf_bf(chosen, points, kernel, gp.mean_module, spacing=gp.spacing)
    errors, variances = y[test] - mean[:count], variance[:count] + std[test] ** 2
    scores[name] = common.score(f"Held out, {name}", errors, variances, args.value_unit)
    maps[name] = mean[count:], variance[count:].sqrt()

titles = [f"{name}: RMSE {rmse:.3g} {args.value_unit}" for name, (rmse, _) in scores.items()]
figure, panels = common.panels(args, "Sensor fusion", titles + [""] * len(maps), rows=2)
(low, high), widest = maps["fused"][0].aminmax(), max(deviation.max() for _, deviation in maps.values())
for (above, below), (mean, deviation) in zip(panels.reshape(2, -1).T, maps.values(), strict=True):
    means = common.paint(above, pixels, mean, vmin=low, vmax=high)
    deviations = common.paint(below, pixels, deviation, cmap="magma", vmin=0, vmax=widest)
figure.colorbar(means, ax=above, label=f"value ({args.value_unit})")
figure.colorbar(deviations, ax=below, label=f"standard deviation ({args.value_unit})")
common.save(figure, args)
