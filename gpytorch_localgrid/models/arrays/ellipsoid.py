"""Fit an ellipsoid to noisy points by adjusted least squares.

A plain algebraic fit takes the quadric that the points' moments are most nearly blind to. Noise inflates those
moments, and no amount of data averages that away. Here it is taken out of them first, with the one variance that
leaves an exact quadric.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# The powers of x, y and z in each term of a quadric.
_TERMS = [[2, 0, 0], [0, 2, 0], [0, 0, 2], [1, 1, 0], [1, 0, 1], [0, 1, 1], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, 0]]
# How far a second quadric must be from fitting too: absolutely, and in standard errors of the adjusted moments.
_LEAST_GAP, _SIGNIFICANCE = 1e-9, 30


class Ellipsoid(NamedTuple):
    """The points centre + shape @ u, for unit vectors u.

    Attributes:
        shape: symmetric.
        noise_std: of the points, on each axis.
        uncertainty: the standard error of the least certain deformation, as a share of the radius.
    """

    centre: Tensor
    shape: Tensor
    noise_std: float
    uncertainty: float


def fit_ellipsoid(points: Tensor) -> Ellipsoid | None:
    """For (n, 3) points with the same noise on every axis. None if they do not single out an ellipsoid."""
    middle = points.mean(0)
    size = float((points - middle).square().sum(1).mean().sqrt())
    if size == 0:
        return None
    scaled = (points - middle) / size
    powers = torch.linalg.vander(scaled, N=5)
    moments = torch.einsum("na,nb,nc->abc", *powers.unbind(1)).cpu() / len(points)
    variance = _noise_variance(moments, float(torch.linalg.eigvalsh(scaled.T @ scaled / len(points))[0]))
    misfits, quadrics = torch.linalg.eigh(_adjusted(moments, variance))
    if misfits[1] < max(_LEAST_GAP, _SIGNIFICANCE * variance / math.sqrt(len(points))):
        return None
    if (found := _centre_and_shape(quadrics[:, 0])) is None:
        return None
    centre, shape = (part.to(points.device) for part in found)
    inverse = torch.linalg.inv(shape)
    coverage = _coverage(torch.nn.functional.normalize((scaled - centre) @ inverse, dim=1))
    uncertainty = math.sqrt(variance * float(inverse.square().sum()) / 3 / (len(points) * coverage))
    return Ellipsoid(middle + size * centre, size * shape, size * math.sqrt(variance), uncertainty)


def _adjusted(moments: Tensor, variance: float) -> Tensor:
    """The mean products of the terms without the noise: Hermite polynomials take the place of powers."""
    hermite = torch.eye(5, dtype=moments.dtype, device=moments.device)
    hermite[2, 0], hermite[3, 1], hermite[4, 2] = -variance, -3 * variance, -6 * variance
    hermite[4, 0] = 3 * variance**2
    clean = torch.einsum("ia,jb,kc,abc->ijk", hermite, hermite, hermite, moments)
    terms = torch.tensor(_TERMS, device=moments.device)
    return clean[(terms[:, None] + terms).unbind(-1)]


def _noise_variance(moments: Tensor, high: float) -> float:
    """The most that can be taken out while the rest could still be moments of some points."""
    low = 0.0
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if torch.linalg.eigvalsh(_adjusted(moments, middle))[0] > 0 else (low, middle)
    return max(low, 0.0)


def _centre_and_shape(quadric: Tensor) -> tuple[Tensor, Tensor] | None:
    quadric = quadric * quadric[:3].sum().sign()
    form = (quadric[[0, 3, 4, 3, 1, 5, 4, 5, 2]].view(3, 3) + quadric[:3].diag()) / 2
    curvatures, axes = torch.linalg.eigh(form)
    if curvatures[0] <= 0:
        return None
    centre = torch.linalg.solve(form, -quadric[6:9] / 2)
    level = centre @ form @ centre - quadric[9]
    return (centre, axes * (level / curvatures).sqrt() @ axes.T) if level > 0 else None


def _coverage(directions: Tensor) -> float:
    """1 for directions spread evenly, and near 0 if some spherical harmonic up to degree 2 nearly vanishes on them."""
    x, y, z = directions.unbind(1)
    first = [3**0.5 * axis for axis in (x, y, z)]
    second = [15**0.5 * term for term in (x * y, x * z, y * z, (x * x - y * y) / 2, (3 * z * z - 1) / 12**0.5)]
    harmonics = torch.stack([torch.ones_like(x), *first, *second])
    return max(float(torch.linalg.eigvalsh(harmonics @ harmonics.T / len(x))[0]), 1e-30)
