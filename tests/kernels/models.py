"""The model of GPyTorch's first tutorial, in pairs: with the one-line swap, and dense."""

import copy

import gpytorch
import torch
from gpytorch import kernels

import gpytorch_localgrid as lg

from ..reference import BATCH, assert_within, constant, draw, errors, gaussian, scaled, uniform


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, likelihood, kernel, mean=None, features=None):
        super().__init__(x, y, likelihood)
        self.mean_module, self.covar_module = mean or constant(0.2), kernel
        self.features = features or torch.nn.Identity()

    def forward(self, x):
        x = self.features(x)
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def base(kind=kernels.RBFKernel, lengthscale=(1.0, 1.5), **options):
    kernel = kind(ard_num_dims=len(lengthscale), **options).double()
    kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    return kernel


def survey(count=400, span=(8, 8), kernel=None, noise=0.1):
    x = uniform(count, span)
    return x, draw(kernel or base(), x, noise)


def pair(x, y, kernel=None, likelihood=None, mean=None, features=None, **options):
    parts = (kernel or base(), likelihood or gaussian(0.15), mean, features)

    def model(wrap):
        kernel, likelihood, mean, features = copy.deepcopy(parts)
        return Model(x, y, likelihood, scaled(wrap(kernel), variance=1.3), mean, features)

    return model(lambda kernel: lg.LocalGridKernel(kernel, **options)), model(lambda kernel: kernel)


def dense_settings():
    return gpytorch.settings.fast_computations(False, False, False)


def likelihood_of(model):
    x = model.train_inputs[0]
    return gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), model.train_targets)


def with_gradient(model, *inputs):
    value = likelihood_of(model)
    gradients = torch.autograd.grad(value.sum(), [*model.parameters(), *inputs])
    return value.detach(), torch.cat([part.flatten() for part in gradients])


def assert_same_likelihood(ours, dense, *inputs, tolerance=(5e-5, 5e-4)):
    """The tolerance is for the log likelihood per point, and for each of its derivatives."""
    found = with_gradient(ours, *inputs)
    with dense_settings():
        expected = with_gradient(dense, *inputs)
    for mine, theirs, limit in zip(found, expected, tolerance, strict=True):
        torch.testing.assert_close(mine, theirs, atol=limit, rtol=0)


def assert_same_predictions(ours, dense, queries, tolerance=BATCH):
    found = ours.eval()(queries)
    with dense_settings():
        expected = dense.eval()(queries)
    assert found.mean.shape == found.variance.shape == expected.mean.shape
    assert_within(errors(found.mean, found.stddev, expected.mean, expected.stddev), tolerance)
