"""A simulated survey has two lines of readings. BoTorch picks each further point where it teaches the map most."""

import gpytorch
import matplotlib.pyplot as plt
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.optim import optimize_acqf

import gpytorch_localgrid as lg


def sense(x):
    field = torch.sin(x[:, 0] / 15) * torch.cos(x[:, 1] / 20)
    return field + 0.1 * torch.randn_like(field)


def raster(columns, rows):
    east, north = torch.linspace(0, 100, columns), torch.linspace(0, 60, rows)
    return torch.stack(torch.meshgrid(east, north, indexing="xy"), -1).double()


torch.manual_seed(0)
site = torch.tensor([[0.0, 0.0], [100.0, 60.0]], dtype=torch.float64)  # metres
along = torch.linspace(0, 1, 40, dtype=torch.float64)[:, None]
lines = torch.cat([torch.tensor([5, 8]) + along * torch.tensor(end) for end in ([90, 6], [45, 45])])

kernel, likelihood = gpytorch.kernels.RBFKernel(), gpytorch.likelihoods.GaussianLikelihood()
kernel.lengthscale, likelihood.noise = 18.0, 0.1**2
gp = lg.LocalGridGP(kernel, likelihood).update(lines, sense(lines))
pixels = raster(101, 61)
before = gp(pixels).stddev

# The model is a view of the map, so one acquisition function serves the whole survey.
acquisition = qNegIntegratedPosteriorVariance(lg.botorch.MapModel(gp), mc_points=raster(16, 10).flatten(0, 1))
chosen = []
for step in range(1, 7):
    point, _ = optimize_acqf(acquisition, site, q=1, num_restarts=2, raw_samples=64)
    gp.update(point, sense(point))
    chosen.append(point[0].tolist())
    print(f"Point {step}: {point[0, 0]:.0f} m east, {point[0, 1]:.0f} m north")
after = gp(pixels).stddev

figure, panels = plt.subplots(1, 2, figsize=(11, 3.6), sharey=True, layout="compressed")
for axes, std, title in zip(panels, (before, after), ("Two simulated lines", "With six chosen points"), strict=True):
    image = axes.imshow(std.numpy(), origin="lower", extent=site.T.flatten().tolist(), cmap="magma", vmin=0, vmax=1)
    axes.plot(*lines.T, ".", color="white", markersize=3)
    axes.set(title=title, xlabel="east (m)")
panels[0].set(ylabel="north (m)")
for step, place in enumerate(chosen, 1):
    panels[1].text(*place, str(step), ha="center", va="center", bbox={"boxstyle": "circle", "facecolor": "white"})
figure.colorbar(image, ax=panels, label="standard deviation")
figure.savefig("next_survey_point.png", dpi=120)
plt.close(figure)
print(f"The mean standard deviation fell from {before.mean():.2f} to {after.mean():.2f}. See next_survey_point.png.")
