"""Dense algebra that the fast paths are held against, and small builders."""

import gpytorch
import torch
from gpytorch import kernels

import gpytorch_localgrid as lg

# (RMS error of the mean in exact standard deviations, worst relative error of the standard deviation)
BATCH = (0.02, 0.05)
STREAMED = (0.05, 0.05)
STENCIL = (0.1, 0.1)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def scaled(base, lengthscale=None, variance=1.0):
    kernel = kernels.ScaleKernel(base).double()
    if lengthscale is not None:
        base.lengthscale = tensor(lengthscale)
    kernel.outputscale = tensor(variance)
    return kernel


def rbf(lengthscale=1.0, variance=1.0):
    ard = len(lengthscale) if isinstance(lengthscale, list) else None
    return scaled(kernels.RBFKernel(ard_num_dims=ard), lengthscale, variance)


def gaussian(std):
    likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive()).double()
    likelihood.noise = tensor(std**2)
    return likelihood


def constant(value):
    mean = gpytorch.means.ConstantMean().double()
    mean.constant = tensor(value)
    return mean


def rbf_map(lengthscale=1.0, noise_std=0.1, variance=1.0, mean=0.0, **options):
    return lg.LocalGridGP(rbf(lengthscale, variance), gaussian(noise_std), constant(mean), **options)


def uniform(count, span):
    span = tensor(span)
    return torch.rand(count, len(span), dtype=torch.float64) * span


@torch.no_grad()
def draw(kernel, x, noise_std):
    """Noisy values of one draw from the prior."""
    covariance = kernel(x).to_dense() + torch.diag(noise_std**2 * torch.ones(len(x), dtype=x.dtype))
    return torch.linalg.cholesky(covariance) @ torch.randn(len(x), dtype=x.dtype)


def exact(kernel, x, y, noise, queries):
    """The dense GP's mean and covariance; `noise` holds variances."""
    root = torch.linalg.cholesky(kernel(x).to_dense() + torch.diag(noise * torch.ones(len(x), dtype=x.dtype)))
    white = torch.linalg.solve_triangular(root, torch.cat([y[:, None], kernel(x, queries).to_dense()], 1), upper=False)
    return white[:, 1:].T @ white[:, 0], kernel(queries).to_dense() - white[:, 1:].T @ white[:, 1:]


@torch.no_grad()
def errors(mean, std, true_mean, true_std):
    return float(((mean - true_mean) / true_std).square().mean().sqrt()), float((std / true_std - 1).abs().max())


def assert_within(found, tolerance):
    assert found[0] < tolerance[0], f"the mean is off by {found[0]:.3g} standard deviations"
    assert found[1] < tolerance[1], f"a standard deviation is off by {found[1]:.1%}"


def assert_exact(gp, x, y, noise, queries, tolerance=BATCH, mean=0.0):
    true_mean, covariance = exact(gp.covar_module, x, y - mean, noise, queries)
    posterior = gp(queries)
    assert_within(errors(posterior.mean, posterior.stddev, true_mean + mean, covariance.diagonal().sqrt()), tolerance)


def assert_alike(one, other, queries, tolerance=BATCH):
    first, second = one(queries), other(queries)
    assert_within(errors(first.mean, first.stddev, second.mean, second.stddev), tolerance)
