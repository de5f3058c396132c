"""Sums of functions that are products over the axes, as batched matrix products; differentiable.

Points come in runs that share a box of nodes. `axes` is (d, runs, points, width): each point's factor along each axis.
"""

import torch
from torch import Tensor

from .footprint import on_device
from .gaussian_loops import Bump


def bumps(local: Tensor, bump: Bump, stretch: Tensor | None = None) -> Tensor:
    """(..., d) -> (d, ..., width): each point's Gaussian along each axis. `stretch` multiplies the (d,) rates."""
    places = torch.arange(bump.low, bump.low + bump.width, dtype=local.dtype, device=local.device)
    rates = on_device(-bump.rates, local) * (1 if stretch is None else stretch)
    offsets = (local.movedim(-1, 0) * bump.density).contiguous()[..., None] - places
    return (offsets.square() * rates.reshape(-1, *[1] * local.dim())).exp_()


def splat(axes: Tensor, amounts: Tensor) -> Tensor:
    """(runs, points, p) amounts -> (runs, nodes of the box, p) sums over the points."""
    trailing = amounts
    for axis in axes.unbind()[:0:-1]:
        trailing = (axis[..., :, None] * trailing[..., None, :]).flatten(-2)
    return (axes[0].mT @ trailing).reshape(len(amounts), -1, amounts.shape[-1])


def interpolate(axes: Tensor, weights: Tensor) -> Tensor:
    """The transpose of `splat`."""
    first, *others = axes.unbind()
    values = first @ weights.reshape(len(weights), first.shape[-1], -1)
    for axis in others:
        values = (axis[..., :, None] * values.unflatten(-1, (axis.shape[-1], -1))).sum(-2)
    return values
