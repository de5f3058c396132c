"""The field at a place, from its values at waypoints whose places are uncertain too."""

from typing import NamedTuple

import torch
from torch import Tensor

from ... import _compiled
from ...models.curl_free import gradient_blocks, point_by_point
from ..poses import cross_matrices
from . import field_loops
from .core import Constants

NEIGHBOURS = 12
# In lengthscales: how far a waypoint is still used, and how far a place must be from all of them to become one.
REACH = 3.0
SPACING = 0.5
# The share of the field's variance that no waypoint shares with another. It bounds the weights of close ones.
NUGGET = 1e-3
# The variance of the error of the mean's slope, as a share of the field's per squared lengthscale.
_SLOPE_ERROR = 0.5


class Interpolation(NamedTuple):
    """The anomaly at a place, for n waypoints; each part may have batch dimensions in front.

    Attributes:
        mean: (3,).
        covariance: (3, 3), given the waypoints.
        slopes: (3, 6 + 6 n) of the mean: in the place and the rotation there, then in each waypoint's place and value.
    """

    mean: Tensor
    covariance: Tensor
    slopes: Tensor


def interpolate(offsets: Tensor, values: Tensor, doubts: Tensor, constants: Constants) -> Interpolation:
    """The GP's prediction from (..., n, 3) waypoints' offsets from the place, and values.

    Moving a waypoint is treated as changing its value along the mean's slope there. The slope in the place is minus
    the sum of those in the waypoints' places, so that moving all alike changes nothing: no reading can then seem to
    tell where the map as a whole lies, which is what makes an EKF over fixed basis functions overconfident.
    The slope in the rotation makes up what the others miss of a turn of the whole map, for the same reason.

    Args:
        doubts: (..., n) variances of the offsets, summed over the axes, in squared lengthscales. What a linear model
            of their effect leaves out, through the error of the slope and through curvature, is added as noise.
    """
    curvature = constants.lengths.pow(-2)
    prior = constants.potential * (1 + NUGGET) * curvature.diag_embed()
    shares = NUGGET + doubts * (_SLOPE_ERROR + doubts)
    if offsets.dim() == 2 and all(map(_compiled.applies, parts := (offsets, values, shares, curvature))):
        found = field_loops.interpolate(*(part.contiguous().numpy() for part in parts))
        mean, explained, slopes = map(torch.from_numpy, found)
        return Interpolation(mean, prior - constants.potential * explained, slopes)
    apart = offsets[..., :, None, :] - offsets[..., None, :, :]
    noise = (shares[..., None] * curvature).flatten(-2)
    factor = torch.linalg.cholesky(point_by_point(gradient_blocks(apart, curvature)) + noise.diag_embed())
    shared = gradient_blocks(offsets, curvature).flatten(-3, -2)
    solved = torch.cholesky_solve(torch.cat([shared, values.flatten(-2)[..., None]], -1), factor)
    weights, amounts = solved[..., :3], solved[..., 3].unflatten(-1, (-1, 3))
    by_value = weights.unflatten(-2, (-1, 3))
    by_place = _mean_slopes(apart, amounts, curvature) @ by_value
    theirs = torch.cat([-by_place, by_value], -2).flatten(-3, -2).mT
    mean = (values.flatten(-2)[..., None, :] @ weights)[..., 0, :]
    turning = theirs @ cross_matrices(torch.stack([offsets, values], -2)).flatten(-4, -2) - cross_matrices(mean)
    slopes = torch.cat([by_place.sum(-3).mT, turning, theirs], -1)
    return Interpolation(mean, prior - constants.potential * shared.mT @ weights, slopes)


def _mean_slopes(apart: Tensor, amounts: Tensor, curvature: Tensor) -> Tensor:
    """(..., n, 3, 3) at the waypoints, of the sum of their kernels times (..., n, 3) amounts. They are symmetric."""
    slopes = apart * curvature
    potential = torch.exp(-0.5 * (apart * slopes).sum(-1, keepdim=True))
    along = potential * (slopes * amounts[..., None, :, :]).sum(-1, keepdim=True)
    mixed = (potential * slopes).mT @ (amounts * curvature)[..., None, :, :]
    return (along * slopes).mT @ slopes - mixed - mixed.mT - (along.sum(-2) * curvature).diag_embed()
