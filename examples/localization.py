"""A simulated robot with drifting odometry and no idea where it starts finds itself in a map of two fields."""

import gpytorch
import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid.plot.paths import paths_figure

torch.manual_seed(0)
waves, phases = torch.randn(2, 2, 30, dtype=torch.float64), 7 * torch.rand(2, 1, 30)


def sense(x):
    fields = (x @ waves + phases).cos().sum(2).T / 15**0.5
    return fields + 0.1 * torch.randn_like(fields)


likelihood = gpytorch.likelihoods.GaussianLikelihood()
likelihood.noise = 0.1**2
survey = 10 * torch.rand(1500, 2, dtype=torch.float64)
gp = lg.LocalGridGP(gpytorch.kernels.RBFKernel(), likelihood).update(survey, sense(survey))

angle = torch.linspace(0, 6.2, 200, dtype=torch.float64)
truth = 5 + torch.stack([4 * angle.cos(), 3 * (2 * angle).sin()], 1)
steps = truth.diff(dim=0) + 0.03 * torch.randn(199, 2) + 0.008

localizer = lg.GPLocalize(gp, lg.IncrementMotion(std=0.05), start=None)
estimate = torch.stack([localizer.step(*row).state for row in zip(steps, sense(truth[1:]), strict=True)])
odometry = truth[0] + steps.cumsum(0)

error, drift = ((path - truth[1:])[50:].norm(dim=1).mean() for path in (estimate, odometry))
print(f"After 50 steps the mean error is {error:.2f}. Odometry from the true start has {drift:.2f}.")
paths_figure(odometry, {"estimate": estimate, "truth": truth}, gp, "first field").savefig("localization.png")
print("Wrote localization.png.")
