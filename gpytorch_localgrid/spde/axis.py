"""One axis of a lattice: evenly spaced knots where there are data, and ever wider ones away from them.

Knots are whole numbers of the finest step. So the padding around the data, and any wide gap between them, costs a few
dozen knots whatever the lengthscale.
"""

import numpy as np
import torch
from torch import Tensor

_EVEN_GAP = 32  # a gap of up to this many cells keeps the even spacing
_GROWTH = 0.35  # the width of a cell of the padding, over its distance from the data
_WIDEST = 0.4  # lengthscales
_FADE = 0.6  # the share of the padding after which the field hands over to the prior
LEAST_AROUND = 8  # knots on a periodic axis


def joined_runs(runs: np.ndarray, gap: float = _EVEN_GAP) -> np.ndarray:
    """(k, 2) first and last knots of intervals, sorted, with those that overlap or nearly meet made one."""
    runs = runs[np.argsort(runs[:, 0], kind="stable")]
    reach = np.maximum.accumulate(runs[:, 1])
    breaks = np.flatnonzero(runs[1:, 0] > reach[:-1] + gap)
    return np.stack([runs[np.append(0, breaks + 1), 0], reach[np.append(breaks, -1)]], 1)


def _padding_offsets(length: float, padding: float) -> np.ndarray:
    """For a lengthscale in steps, and a padding in lengthscales."""
    offsets, widest = [1.0], max(1, _WIDEST * length // 1)
    while offsets[-1] < padding * length:
        offsets.append(offsets[-1] + min(max(1, round(_GROWTH * offsets[-1])), widest))
    return np.array(offsets)


def _layout(runs: np.ndarray, step: int, length: float, padding: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In units of `step`: the runs, the offsets of the padding, and how many of those fit after each run."""
    runs = joined_runs(np.stack([np.floor(runs[:, 0] / step), np.ceil(runs[:, 1] / step)], 1))
    offsets = _padding_offsets(length / step, padding)
    room = np.append(runs[1:, 0] - runs[:-1, 1], np.inf) / 2
    # The two sides of a gap stop short of its middle, so that no sliver of a cell is left there.
    return runs, offsets, np.searchsorted(offsets + np.diff(offsets, prepend=0) / 3, room)


def count_knots(runs: np.ndarray, step: int, length: float, padding: float) -> float:
    """The length of `Axis.around`'s result, without making it."""
    runs, _, counts = _layout(runs, step, length, padding)
    return float(np.diff(runs).sum() + len(runs) + 2 * counts.sum())


class Axis:
    """Cell i lies between knots i and i + 1. The last cell closes the loop, and is empty unless the axis is periodic.

    Attributes:
        fade: per knot, from 0 near data to 1 where the padding ends.
    """

    def __init__(self, knots: np.ndarray, fade: np.ndarray, period: int | None, device: torch.device) -> None:
        self.knots, self.fade, self.period = knots, fade, period
        self.widths = np.diff(knots, append=knots[0] + period if period else knots[-1])
        self._knots, self._fade, self._widths = (torch.from_numpy(a).to(device) for a in (knots, fade, self.widths))
        # A cell between two paddings that have both ended holds no element, so distant data leave each other alone.
        self._spans = torch.from_numpy(self.widths * (np.minimum(fade, np.roll(fade, -1)) < 1)).to(device)

    def __len__(self) -> int:
        return len(self.knots)

    @classmethod
    def periodic(cls, period: int, step: int, device: torch.device) -> "Axis":
        knots = np.arange(0, period - step // 2, step, dtype=np.float64)
        return cls(knots, 0 * knots, period, device)

    @classmethod
    def around(cls, runs: np.ndarray, step: int, length: float, padding: float, device: torch.device) -> "Axis":
        """Cover `runs` with every `step`-th knot, and pad them by `padding` times the lengthscale `length`."""
        runs, offsets, fitting = _layout(runs, step, length, padding)
        (ending, after), (starting, before) = (
            np.nonzero(np.arange(len(offsets)) < own[:, None]) for own in (fitting, np.roll(fitting, 1))
        )
        counts = (runs[:, 1] - runs[:, 0] + 1).astype(np.int64)
        even = np.arange(counts.sum()) + np.repeat(runs[:, 0] - np.cumsum(counts) + counts, counts)
        knots = np.concatenate([even, runs[ending, 1] + offsets[after], runs[starting, 0] - offsets[before]])
        distances = np.concatenate([0 * even, offsets[after], offsets[before]])
        order, start = np.argsort(knots), np.append(0, offsets)[np.searchsorted(offsets, _FADE * offsets[-1])]
        return cls(step * knots[order], ((distances[order] - start) / (offsets[-1] - start)).clip(0), None, device)

    def locate(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        """The cell of each, and how far through it each lies. One beyond the ends lies at the end."""
        if self.period:
            coordinates = coordinates.remainder(self.period)
        cells = torch.searchsorted(self._knots, coordinates.detach().contiguous(), right=True) - 1
        cells = cells.clamp(0, len(self) - (1 if self.period else 2))
        return cells, ((coordinates - self._knots[cells]) / self._widths[cells]).clamp(0, 1)

    def ends(self, cells: Tensor) -> Tensor:
        """(n,) -> (n, 2) knots."""
        return torch.stack([cells, (cells + 1) % len(self)], -1)

    def width(self, cells: Tensor | slice) -> Tensor:
        return self._widths[cells]

    def faded(self, cells: Tensor, shares: Tensor) -> Tensor:
        low, high = self._fade[self.ends(cells)].unbind(-1)
        return low + shares * (high - low)

    def overlaps(self, other: "Axis") -> np.ndarray:
        """(2, k) knots of this axis and the other whose hat functions meet where neither has faded out."""
        starts, ends = np.union1d(self.knots, other.knots), list[np.ndarray]()
        kept = np.ones(len(starts), bool)
        for axis in (self, other):
            cells = np.searchsorted(axis.knots, starts, "right") - 1
            ends.append((cells[:, None] + [0, 1]) % len(axis))
            kept &= (cells >= 0) & (axis.widths[cells] > 0) & (axis.fade[ends[-1]].min(1) < 1)
        keys = ends[0][kept, :, None] * len(other) + ends[1][kept, None]
        return np.stack(np.divmod(np.unique(keys), len(other)))

    def mass(self) -> Tensor:
        return (self._spans + self._spans.roll(1)) / 2

    def band(self, element: tuple[float, float, float, float], power: int) -> Tensor:
        """(knots, 3) entries left of, on and right of the diagonal, of the sum of width^power * a 2 x 2 matrix."""
        used = self._spans > 0
        own = torch.where(used, self._spans, 1) ** power * used
        before = own.roll(1)
        return torch.stack([before * element[2], before * element[3] + own * element[0], own * element[1]], 1)
