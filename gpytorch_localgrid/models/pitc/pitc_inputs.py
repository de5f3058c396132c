"""Checks of what an `OnlinePITC` is given. Unlike a lattice, it takes any number of dimensions, and several paths."""

import numbers
from typing import Any

import torch
from torch import Tensor

from .. import inputs


def read_count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def read_places(values: Any, name: str, dims: int | None) -> Tensor:
    """A private float64 copy of at least one point, (n, d)."""
    with torch.inference_mode(False):
        points = inputs.as_rows(inputs.as_tensor(values, name), dims, name).detach().to(torch.float64, copy=True)
    if points.dim() != 2 or not points.numel():
        raise ValueError(f"{name} must be points of shape (n, d), not {tuple(points.shape)}.")
    inputs.check_finite(points, name)
    return points


def read_batch(
    x: Any, y: Any, noise: Any, dims: int, outputs: int | None, paths: int | None, device: torch.device, skip: bool
) -> inputs.Batch:
    """As for other maps, but x is (paths, n, d) if there are paths."""
    x = inputs.as_rows(inputs.as_tensor(x, "x"), dims).detach()
    if x.shape[:-2] != (() if paths is None else (paths,)):
        wanted = f"(n, {dims})" if paths is None else f"({paths}, n, {dims}), one row of points per path"
        raise ValueError(f"x must have shape {wanted}, not {tuple(x.shape)}.")
    # A row is valid if its largest coordinate on any path is.
    largest = x.abs().amax(-1) if paths is None else x.abs().amax((0, 2))
    batch = inputs.read_batch(largest[:, None], y, noise, 1, outputs, device, skip)
    x = x.to(device, torch.float64)
    x = x if batch.kept is None else x[..., batch.kept, :]
    low, high = inputs.column_ranges(x.flatten(0, -2)) if x.numel() else ([], [])
    return batch._replace(x=x, low=low, high=high)
