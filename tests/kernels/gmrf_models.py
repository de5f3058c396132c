"""ExactGPs with a GMRFKernel, and their covariance on the same nodes as a dense matrix."""

import numpy as np
import torch
from gpytorch import kernels, means
from scipy.spatial import Delaunay

import gpytorch_localgrid as lg
from gpytorch_localgrid.spde.fields import fields_of
from gpytorch_localgrid.spde.space import Space

from ..reference import gaussian, scaled, tensor, uniform
from .models import Model


def matern(nu=1, lengthscale=1.0, angle=None, **options):
    kernel = lg.WhittleMaternKernel(nu, rotated=angle is not None, **options).double()
    kernel.lengthscale = tensor(lengthscale)
    if angle is not None:
        kernel.angle = angle
    return kernel


def two_scales():
    return scaled(matern(1, [1.2, 0.8], 0.5), variance=0.5) + scaled(matern(1, 16.0), variance=2.0)


def mesh():
    side = np.linspace(-1, 5, 13)
    grid = np.stack(np.meshgrid(side, side), -1).reshape(-1, 2)
    return Delaunay(grid + np.random.default_rng(0).uniform(-0.1, 0.1, grid.shape) * (abs(grid - 2) < 3))


# The base kernel, the span of the data, and the options.
CASES = {
    "plain": (matern, (4, 3), {"spacing": 0.4}),
    "rotated": (lambda: matern(2, [1.5, 0.9], 0.6), (4, 3), {"spacing": (0.4, 0.3), "padding": 2}),
    "two scales": (two_scales, (4, 3), {"spacing": 0.4, "padding": 1}),
    "pipe": (lambda: matern(1, 0.4), (3, 9), {"spacing": 0.3, "period": (None, 5.0)}),
    "mesh": (two_scales, (4, 3), {"mesh": mesh()}),
    "chain": (lambda: matern(0.5), (9,), {}),
    "smooth chain": (lambda: kernels.MaternKernel(2.5).double(), (9,), {"spacing": 0.1}),
}


def rough_survey(count=60, span=(4, 3)):
    x = uniform(count, span)
    return x, x.sum(1).sin() + 0.2 * torch.randn(count, dtype=torch.float64)


def model_of(x, y, base=None, likelihood=None, mean=None, **options):
    kernel = scaled(lg.GMRFKernel(base or matern(), **options), variance=1.3)
    return Model(x, y, likelihood or gaussian(0.2), kernel, mean)


def case(name, **parts):
    base, span, options = CASES[name]
    return model_of(*rough_survey(span=span), base(), **parts, **options)


def on_nodes(model, x):
    """B Q^-1 B^T with what the nodes miss, at any points. It is differentiable in them and in the kernel."""
    gp = lg.GMRF.from_exact_gp(model)
    domain, outer = gp._domain, model.covar_module
    fields = [
        field._replace(variance=field.variance * outer.outputscale)
        for field in fields_of(outer.base_kernel.base_kernel)
    ]
    fields, points = [domain.local_field(field) for field in fields], domain.local(x)
    space = Space(domain.elements(gp._content.extent, fields, x.device), fields, x.device)
    ends = tuple(torch.from_numpy(end).long() for end in (space.pattern.rows, space.pattern.columns))
    lower = x.new_zeros(space.size, space.size).index_put(ends, space.prior(fields))
    hats = space.hats(points, fields)
    basis = x.new_zeros(len(x), space.size).scatter_add(1, hats.nodes, hats.weights)
    covariance = basis @ torch.linalg.solve(lower + lower.tril(-1).T, basis.T) + torch.diag(hats.unresolved)
    for field, beyond in zip(fields, hats.beyond.T, strict=True):
        covariance = covariance + beyond[:, None] * domain.covariance([field], points[:, None] - points) * beyond
    return covariance


def dense_likelihood(model):
    (x,), y = model.train_inputs, model.train_targets
    covariance = on_nodes(model, x) + torch.diag(model.likelihood.noise.expand(len(x)))
    return torch.distributions.MultivariateNormal(model.mean_module(x), covariance).log_prob(y) / len(x)


@torch.no_grad()
def dense_posterior(model, queries):
    (x,), y, count = model.train_inputs, model.train_targets, len(model.train_targets)
    joint = on_nodes(model, torch.cat([x, queries]))
    among = joint[:count, :count] + torch.diag(model.likelihood.noise.expand(count))
    gain = torch.linalg.solve(among, joint[:count, count:]).T
    mean = model.mean_module(queries) + gain @ (y - model.mean_module(x))
    return mean, joint[count:, count:] - gain @ joint[:count, count:]


def trend_for(name):
    """A random linear mean, without a slope round the pipe."""
    mean = means.LinearMean(len(CASES[name][1])).double()
    mean.weights.data[-1] *= name != "pipe"
    return mean
