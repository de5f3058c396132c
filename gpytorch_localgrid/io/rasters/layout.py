"""The pixels of a raster, and the blocks that they are answered and written in."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._errors import format_bytes
from ...occupancy.raster import covering_cells
from .frame import Frame

MOST_PIXELS, LONGEST_SIDE = 10**10, 10**8
TILE, _VOLUME_SIDE = 256, 64  # pixels along x and y in a block of a plane, and of a volume
_FINEST = 1e-13  # of a coordinate's size; float64 then still places a pixel's centre within a thousandth of it

Window = tuple[slice, ...]  # on each of the frame's axes
Block = Callable[[], np.ndarray]


class Axis(NamedTuple):
    """`start` is the outer edge of the first pixel. A cut has one pixel of no width."""

    start: float
    step: float
    count: int  # type: ignore[assignment]

    @property
    def end(self) -> float:
        return self.start + self.count * self.step

    def centres(self, part: slice) -> np.ndarray:
        return self.start + (np.arange(part.start, part.stop) + 0.5) * self.step


@dataclass(frozen=True)
class Raster:
    frame: Frame
    axes: tuple[Axis, ...]

    @classmethod
    def over(cls, frame: Frame, area: np.ndarray, steps: np.ndarray, bands: int, snap: bool = True) -> "Raster":
        """Covers a (2, d) area, whose equal ends are a cut.

        With `snap`, edges are at multiples of the steps. On an axis of dates the centres are, so as to fall on
        midnight or the full hour.
        """
        starts, counts = _covering(frame, area, steps, snap)
        if not _fits(counts):
            raise ValueError(
                f"A raster of {size_text(counts[area[0] < area[1]])} pixels would take "
                f"{format_bytes(4 * bands * counts.prod())} before compression. The limit is {MOST_PIXELS:,} pixels, "
                f"and {LONGEST_SIDE:,} along a side. --resolution {_fitting(frame, area, steps)} would fit, or ask "
                "for less with --bounds."
            )
        steps = np.where(area[0] < area[1], steps, 0)
        if frame.geographic and not snap:
            starts[1] = min(starts[1], 90 - counts[1] * steps[1])
        for axis in np.flatnonzero((steps > 0) & (steps < _FINEST * np.abs(area).max(0))).tolist():
            raise ValueError(
                f"Pixels of {steps[axis]:g} cannot be told apart where {frame.names[axis]} is "
                f"{frame.text(axis, area[1, axis])}. Give a wider --resolution."
            )
        return cls(frame, tuple(map(Axis, starts.tolist(), steps.tolist(), map(int, counts))))

    @property
    def area(self) -> np.ndarray:
        return np.sort([[axis.start, axis.end] for axis in self.axes]).T

    @property
    def block_shape(self) -> tuple[int, ...]:
        """Whole tiles or chunks of the file, so that none is compressed twice.

        A narrow volume gets deep blocks, since the windows along each cut are factorised for the blocks on both sides.
        """
        if len(self.axes) == 1:
            return (TILE**2,)
        if len(self.axes) == 2 or self.axes[2].count == 1:
            return (TILE, TILE, 1)[: len(self.axes)]
        layer = math.prod(min(axis.count, _VOLUME_SIDE) for axis in self.axes[:2])
        return _VOLUME_SIDE, _VOLUME_SIDE, TILE**2 // layer

    @property
    def num_blocks(self) -> int:
        return math.prod(-(-axis.count // side) for axis, side in zip(self.axes, self.block_shape, strict=True))

    def spans(self) -> str:
        """From edge to edge, but for dates from the first to the last."""
        inward = np.abs([axis.step / 2 for axis in self.axes]) * self.frame.dates
        return self.frame.spans(self.area + np.stack([inward, -inward]))

    def north_up(self) -> "Raster":
        """The same pixels, with the top row first."""
        east, north, *others = self.axes
        return Raster(self.frame, (east, Axis(north.end, -north.step, north.count), *others))

    def windows(self) -> Iterator[Window]:
        sides = [
            [slice(first, min(first + side, axis.count)) for first in range(0, axis.count, side)]
            for axis, side in zip(self.axes, self.block_shape, strict=True)
        ]
        return (window[::-1] for window in itertools.product(*sides[::-1]))

    def blocks(self) -> Iterator[Block]:
        """For each window, a picklable function that gives its pixels' centres in the map's coordinates."""
        return (functools.partial(self._queries, window) for window in self.windows())

    def placeless(self, window: Window) -> np.ndarray | None:
        """Which of its pixels are no place on Earth, or None if there can be none."""
        if self.frame.transformed or (self.frame.coordinates.geographic and np.abs(self.area[:, 1]).max() > 90):
            return np.isnan(self._centres(window)[:, 0])
        return None

    def _centres(self, window: Window) -> np.ndarray:
        return self.frame.to_map(crossed([axis.centres(part) for axis, part in zip(self.axes, window, strict=True)]))

    def _queries(self, window: Window) -> np.ndarray:
        """A neighbour stands in for a pixel that is no place."""
        x = self._centres(window)
        if (placeless := np.isnan(x[:, 0])).any():
            x[placeless] = np.nan_to_num(x[placeless.argmin()])
        return x


def crossed(values: list[np.ndarray]) -> np.ndarray:
    """(n, d): all combinations, with the first axis changing fastest."""
    return np.stack(np.meshgrid(*values[::-1], indexing="ij", copy=False)[::-1]).reshape(len(values), -1).T


def size_text(counts: np.ndarray | list[int]) -> str:
    return " x ".join(f"{count:,.0f}" for count in counts)


def _covering(frame: Frame, area: np.ndarray, steps: np.ndarray, snap: bool) -> tuple[np.ndarray, np.ndarray]:
    """The first edge and the number of pixels on each axis."""
    origin = np.where(frame.dates, -steps / 2, 0) if snap else area[0]
    first, counts = covering_cells(area[0] - origin, area[1] - origin, steps)  # type: ignore[arg-type]
    cut = area[0] == area[1]
    return np.where(cut, area[0], origin + first * steps), np.where(cut, 1, counts)


def _fits(counts: np.ndarray) -> bool:
    return bool(counts.prod() <= MOST_PIXELS and counts.max() <= LONGEST_SIDE)


def _fitting(frame: Frame, area: np.ndarray, steps: np.ndarray) -> str:
    """About the finest steps of two digits, in the same proportions, as --resolution takes them."""
    wider = (np.array([float(f"{step * 1.05**power:.2g}") for step in steps]) for power in itertools.count(1))
    found = next(each for each in wider if _fits(_covering(frame, area, each, True)[1]))[area[0] < area[1]]
    return ",".join(f"{step:g}" for step in (found[:1] if len(found) < 3 and np.ptp(found) == 0 else found))
