"""Divide readings into short stretches of their track, or into cells if the rows follow no track."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_LONGEST = 3  # times the median count. A parked sensor repeats itself, and says little more for it.


class Stretches(NamedTuple):
    rows: Tensor  # the readings that are used, stretch by stretch
    numbers: Tensor  # of each one's stretch
    counts: Tensor

    def means(self, values: Tensor) -> Tensor:
        """(rows, k) -> (stretches, k)."""
        first = values[self.counts.cumsum(0) - self.counts]  # keeps the digits of large coordinates
        sums = torch.zeros_like(first).index_add_(0, self.numbers, values - first[self.numbers])
        return first + sums / self.counts[:, None]


def stretches_of(x: Tensor, side: np.ndarray, rng: np.random.Generator) -> Stretches:
    """`side` is their length along each axis."""
    scaled = (x - x[0]).cpu().numpy() / side
    numbers = _along_track(scaled)
    steps = np.linalg.norm(np.diff(scaled, axis=0)[np.diff(numbers) > 0], axis=1)
    if len(steps) and np.median(steps) >= 1:  # most stretches end in a jump
        numbers = np.unique(np.floor(scaled), axis=0, return_inverse=True)[1].ravel()
    counts = np.bincount(numbers)
    rows = np.lexsort((rng.random(len(numbers)), numbers))
    ranks = np.arange(len(rows)) - np.repeat(counts.cumsum() - counts, counts)
    most = _LONGEST * int(np.median(counts))
    rows = rows[ranks < most]
    return Stretches(*(torch.from_numpy(part).to(x.device) for part in (rows, numbers[rows], counts.clip(max=most))))


def unparked_rows(x: Tensor, rng: np.random.Generator) -> np.ndarray:
    """A sample in which no one spot outweighs the rest, for when there is no lengthscale to go by yet."""
    rows = np.arange(0, len(x), len(x) // 200_000 + 1)
    side = np.ptp(x[rows].cpu().numpy(), axis=0).max() / 100
    return rows[stretches_of(x[rows], side, rng).rows.cpu().numpy()] if side else rows


def _along_track(scaled: np.ndarray) -> np.ndarray:
    """By the distance from a stretch's start, since the path's own length also grows while the position jitters."""
    starts, points = np.zeros(len(scaled), int), scaled.tolist()
    start = points[0]
    for row, point in enumerate(points):
        if math.dist(point, start) >= 1:
            starts[row], start = 1, point
    return starts.cumsum()
