"""Two simulated sensors over real terrain: a noisy one that covers it all, and a precise one that leaves gaps."""

import gpytorch
import numpy as np
from matplotlib.figure import Figure

import gpytorch_localgrid as lg
from gpytorch_localgrid.io.terrain import Terrain

land, rng, side = Terrain(), np.random.default_rng(0), 10_000  # metres


def sense(x, std):
    return x, land.elevation(x) + std * rng.normal(size=len(x)), np.full(len(x), std**2)


swaths = np.c_[rng.uniform(0, side, 1500), rng.choice([1500, 5000, 8500], 1500) + rng.uniform(-600, 600, 1500)]
radar, lidar = sense(rng.uniform(0, side, (1500, 2)), std=40.0), sense(swaths, std=5.0)

kernel = gpytorch.kernels.ScaleKernel(lg.WhittleMaternKernel(nu=1))
gp = lg.GMRF(kernel, gpytorch.likelihoods.GaussianLikelihood(), spacing=100)
lg.fit(gp, *map(np.concatenate, zip(radar, lidar, strict=True)))

raster = np.stack(np.meshgrid(*[np.linspace(0, side, 101)] * 2), -1)
maps = {
    name: lg.fusion.sub_gmrf_bf(sources, raster, kernel, gp.mean_module, spacing=100, submap_size=5000)
    for name, sources in {"radar": [radar], "lidar": [lidar], "fused": [radar, lidar]}.items()
}

truth = land.elevation(raster)
errors = {name: np.sqrt(np.mean((mean.numpy() - truth) ** 2)) for name, (mean, _) in maps.items()}
mean, variance = (values.numpy() for values in maps["fused"])
covered = np.mean(np.abs(mean - truth) < 1.96 * np.sqrt(variance))
print(", ".join(f"{name} RMSE {error:.0f} m" for name, error in errors.items()))
print(f"{covered:.1%} of the fused map's 95% intervals hold the true height.")

figure = Figure(figsize=(11, 6.5), layout="constrained")
panels, frame = figure.subplots(2, 3, sharex=True, sharey=True), {"origin": "lower", "extent": [0, side / 1000] * 2}
for (above, below), (name, (mean, variance)) in zip(panels.T, maps.items(), strict=True):
    heights = above.imshow(mean.numpy(), cmap="terrain", vmin=truth.min(), vmax=truth.max(), **frame)
    deviations = below.imshow(variance.sqrt().numpy(), cmap="magma", vmin=0, vmax=80, **frame)
    above.set_title(f"{name}: RMSE {errors[name]:.0f} m")
    below.set_xlabel("km")
figure.colorbar(heights, ax=panels[0], label="height, m")
figure.colorbar(deviations, ax=panels[1], label="standard deviation, m", extend="max")
figure.savefig("sensor_fusion.png")
print("Drew sensor_fusion.png")
