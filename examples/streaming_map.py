"""A simulated robot maps a field as it drives, and asks the map about the ground ahead at every step."""

import gpytorch
import torch

import gpytorch_localgrid as lg


def sense(x):
    field = torch.sin(x[:, 0] / 2) * torch.cos(x[:, 1] / 3) + 0.5 * torch.sin(x.sum(1))
    return field + 0.05 * torch.randn_like(field)


torch.manual_seed(0)
angle = torch.linspace(2, 60, 3000, dtype=torch.float64)
path = 0.25 * angle[:, None] * torch.stack([angle.cos(), angle.sin()], 1)

kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
gp = lg.LocalGridGP(kernel, gpytorch.likelihoods.GaussianLikelihood())
lg.fit(gp, path[:900], sense(path[:900]))  # a short calibration run

surprises = []
for position in path.split(1):
    expected, reading = gp(position), sense(position)
    surprises.append((reading - expected.mean) / (expected.variance + gp.likelihood.noise.item()).sqrt())
    gp.update(position, reading)

covered = (torch.cat(surprises).abs() < 1.96).double().mean()
print(f"{gp.num_points} readings in {gp.nbytes / 1000:.0f} kB; {covered:.1%} fell inside their 95% intervals.")
lg.save(gp, "spiral.lgm")
print("Draw it with: localgrid export spiral.lgm -o spiral.png")
