"""Small trainers and data for the Lightning tests."""

import math

import gpytorch
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

import gpytorch_localgrid as lg
from gpytorch_localgrid.models.hyperparameters import natural_values

from ..reference import assert_exact, draw, exact, rbf, rbf_map, uniform


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    saves = any(isinstance(callback, pl.callbacks.Checkpoint) for callback in options.get("callbacks", []))
    return pl.Trainer(**{**quiet, "enable_checkpointing": saves, **options})


def survey(count=151, span=(6.0, 6.0)):
    x = uniform(count, list(span))
    return x, draw(rbf(), x, 0.1)


def loader(*tensors, batch_size=40, **options):
    return DataLoader(TensorDataset(*tensors), batch_size, **options)


def default_map(base=None, mean=None):
    """As GPyTorch builds it: float32, and with nothing set."""
    kernel = gpytorch.kernels.ScaleKernel(base or gpytorch.kernels.RBFKernel())
    return lg.LocalGridGP(kernel, gpytorch.likelihoods.GaussianLikelihood(), mean)


def rough_module(**options):
    """Its values are near those of `survey`, and it starts from them."""
    return lg.lightning.MapModule(rbf_map(1.3, 0.2), initialize=False, **options)


def frozen_module():
    return lg.lightning.MapModule(rbf_map().requires_grad_(False))


def values(gp):
    return torch.cat([value.flatten() for value in natural_values(gp).values()])


def assert_map_of(gp, x, y, noise=None):
    """Each point is in it once, under the hyperparameters that it has now."""
    assert gp.num_points == len(x)
    x, noise = x.double(), gp.likelihood.noise.detach() if noise is None else noise
    assert_exact(gp, x, y, noise, x[:40] + 0.05 * x.std(0), mean=gp.mean_module.constant.item())


@torch.no_grad()
def scores(y, mean, variance):
    normal = torch.distributions.Normal(mean, variance.sqrt())
    return {
        "rmse": math.sqrt((y - mean).square().mean()),
        "nlpd": -normal.log_prob(y).mean().item(),
        "coverage": ((normal.cdf(y) - 0.5).abs() < 0.475).double().mean().item(),
    }


@torch.no_grad()
def dense_scores(gp, x, y, held_x, held_y):
    noise, constant = gp.likelihood.noise, gp.mean_module.constant
    mean, covariance = exact(gp.covar_module, x, y - constant, noise, held_x)
    return scores(held_y, mean + constant, covariance.diagonal() + noise)


def logged(metrics, prefix="val_", suffix=""):
    return {name: float(metrics[f"{prefix}{name}{suffix}"]) for name in ("rmse", "nlpd", "coverage")}
