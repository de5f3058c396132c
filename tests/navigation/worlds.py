"""Simulated fields, maps of them, and drives through them."""

import functools
import math

import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid.navigation.surveyed import SurveyedObservation

from ..reference import gaussian, rbf, rbf_map

_GENERATOR = torch.Generator().manual_seed(1)
_WAVES = torch.randn(3, 3, 40, generator=_GENERATOR, dtype=torch.float64)
_PHASES = 2 * math.pi * torch.rand(3, 40, generator=_GENERATOR, dtype=torch.float64)


def fields(x):
    """Three fields of lengthscale 1 and variance 1, at (n, d) points."""
    return (torch.einsum("nd,kdw->nkw", x, _WAVES[:, : x.shape[1]]) + _PHASES).cos().sum(2) / 20**0.5


def magnetic(x):
    """The gradient of the first field, in the Earth's. A plane is at height 0."""
    slopes = -(x @ _WAVES[0, : x.shape[1]] + _PHASES[0]).sin() @ _WAVES[0].T / 20**0.5
    return slopes + x.new_tensor([2.0, 0.0, -4.0])


def lattice(*sides, step=0.4):
    axes = [torch.arange(0, side + step / 2, step, dtype=torch.float64) for side in sides]
    return torch.cartesian_prod(*axes).reshape(-1, len(sides))


@functools.cache
def floor_map():
    return rbf_map().update(lattice(8, 8), fields(lattice(8, 8)))


@functools.cache
def floor():
    """Filters that share it share its raster."""
    return SurveyedObservation(floor_map())


@functools.cache
def magnetic_map():
    return lg.MagneticFieldGP(rbf(), gaussian(0.2)).update(lattice(8, 8), magnetic(lattice(8, 8)))


def circle(count, first=0.0, radius=2.5):
    """Poses (x, y, heading) 0.2 apart."""
    angles = first + 0.2 / radius * torch.arange(count, dtype=torch.float64)
    return torch.stack([4 + radius * angles.cos(), 4 + radius * angles.sin(), angles + math.pi / 2], 1)


def noisy(values, std):
    return values + std * torch.randn_like(values)


def steps(path, std=0.03, bias=0.015):
    """Odometry for each row, the first of which has none."""
    return noisy(path.diff(dim=0, prepend=path[:1]), std) + bias


def follow(localizer, controls, readings):
    return torch.stack([localizer.step(*row).state for row in zip(controls, readings, strict=True)])


def misses(states, path):
    return (states[:, : path.shape[1]] - path).norm(dim=1)
