"""Collision checks for round robots and along paths, given a test for single points."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..grid.footprint import box, on_device
from ..grid.index import TileIndex

Test = Callable[[Tensor], Tensor]

_MOST_SAMPLES = 2e7
_PAIRS_AT_ONCE = 2**21


def within_radius(blocked: Test, points: Tensor, radius: float, step: float) -> Tensor:
    """Whether each (n, d) point is blocked, or a node of a lattice of this step within the radius and half a step.

    All points share the lattice, so robots that overlap, as along a path, share most of the work.
    """
    if not 0 <= radius < math.inf:
        raise ValueError(f"radius must be finite and not negative, not {radius}.")
    if radius == 0 or len(points) == 0:
        return blocked(points)
    dims, reach = points.shape[1], radius / step + 0.5
    if (2 * reach + 3) ** dims > _MOST_SAMPLES:
        raise ValueError(f"A radius of {radius:g} spans {2 * reach:,.0f} steps of {step:g}. Is it in the map's unit?")
    offsets = box(-math.ceil(reach + 0.5), math.ceil(reach + 0.5), dims)
    offsets = offsets[np.linalg.norm(offsets, axis=1) <= reach + math.sqrt(dims) / 2]
    results = []
    for part in points.split(max(1, _PAIRS_AT_ONCE // len(offsets))):
        scaled, index = (part / step).clamp(-(2.0**50), 2.0**50).cpu().numpy(), TileIndex(dims)
        nearest = np.round(scaled)
        rows, columns = np.nonzero(np.square((nearest - scaled)[:, None] + offsets).sum(2) <= reach**2)
        slots = index.insert(nearest.astype(np.int64)[rows] + offsets[columns])
        answers = blocked(torch.cat([part, on_device(index.members * step, part)])).cpu().numpy()
        near = np.bincount(rows, answers[len(part) + slots - 1], len(part)) > 0
        results.append(on_device(answers[: len(part)] | near, part))
    return torch.cat(results)


def first_along(blocked: Test, paths: Tensor, step: float) -> Tensor:
    """For (paths, corners, d) polylines: the distance to the first blocked sample, or infinity."""
    starts, moves = paths.flatten(0, 1), torch.cat([paths.diff(dim=1), 0 * paths[:, :1]], 1).flatten(0, 1)
    lengths = moves.norm(dim=1)
    if not lengths.sum() <= _MOST_SAMPLES * step:
        raise ValueError(f"The paths are {lengths.sum():.3g} long in all, too long to check in steps of {step:g}.")
    counts = (lengths / step).ceil().long().clamp(min=1)
    segment = torch.repeat_interleave(counts)
    shares = (torch.arange(len(segment), device=paths.device) - (counts.cumsum(0) - counts)[segment]).double()
    shares /= counts[segment]
    ends = lengths.reshape(paths.shape[:2]).cpu().cumsum(1)  # CUDA's cumsum is not deterministic
    before = ends.flatten().to(paths.device) - lengths
    distances = before[segment] + shares * lengths[segment]
    distances = distances.masked_fill(~blocked(starts[segment] + shares[:, None] * moves[segment]), math.inf)
    return paths.new_full((len(paths),), math.inf).scatter_reduce(0, segment // paths.shape[1], distances, "amin")
