"""From one scan's beams to labelled points: the ends are occupied, and seeded samples along the way are free."""

import hashlib
import math
from typing import NamedTuple

import numpy as np

from .._compiled import jit
from .._errors import MapSizeError
from ..grid.index import TileIndex
from .beams import Beams
from .sensor import SensorModel

_HIT, _CUT, _SILENT = range(3)
# In cells: beams of one scan that end in the same box of this side count once, at their mean. Neighbouring pixels
# of a depth image are far from independent, and a near wall would otherwise outweigh everything else.
_MERGED_WITHIN = {2: 0.5, 3: 1.0}
# In cells: free samples stop this far before a hit, whose range and pose are never exact.
_GAP = 1.0
# Glass and black surfaces return nothing either, so a silent beam is weaker evidence than one that came back.
_SILENT_WEIGHT = 0.25
# Longer readings are "no data" markers, such as 3.4e38.
_LONGEST = 1e30
_MOST_SAMPLES = 2e7
# In cells. Beyond this, float64 keeps too few digits within one.
_FARTHEST = 2.0**39
_GOLDEN = (math.sqrt(5) - 1) / 2


class ScanSizeError(MapSizeError):
    """One scan would take too many samples, whatever the memory limit."""


class Samples(NamedTuple):
    x: np.ndarray
    labels: np.ndarray  # 1 or -1
    weights: np.ndarray
    skipped: int  # beams that were invalid or too short


def sample(beams: Beams, sensor: SensorModel, resolution: float) -> Samples:
    origin, step = np.ascontiguousarray(beams.origin), sensor.free_step * resolution
    if (distance := max(map(abs, origin.tolist()))) > _FARTHEST * resolution:
        raise ValueError(
            f"The sensor is {distance:.3g} from the origin, too far for float64 to resolve a cell of {resolution:g}. "
            "Nothing was changed. Check its pose and the units."
        )
    ends, kinds, skipped = _merged_ends(origin, beams, sensor, resolution)
    lengths = np.sqrt(np.square(ends).sum(1))
    reaches = np.maximum(lengths - _GAP * resolution * (kinds == _HIT), 0)
    if reaches.sum() > _MOST_SAMPLES * step:
        raise ScanSizeError(
            f"This scan has beams of up to {lengths.max():.3g}, and at a resolution of {resolution:g} it would take "
            f"{reaches.sum() / step:.2g} free samples. Nothing was changed. Set a maximum range, or check the units."
        )
    # Steps of the golden ratio spread the samples of neighbouring beams more evenly than independent draws would.
    offsets = (_draw(sensor.seed, origin, ends, resolution) + _GOLDEN * np.arange(len(ends))) % 1
    counts = (reaches / step + 1 - offsets).astype(np.int64) * (reaches > 0)
    x, weights = _along(origin, ends, kinds, lengths, reaches - offsets * step, counts, step, sensor.free_weight)
    return Samples(x, np.where(np.arange(len(x)) < len(x) - counts.sum(), 1.0, -1.0), weights, skipped)


def _merged_ends(
    origin: np.ndarray, beams: Beams, sensor: SensorModel, resolution: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """Vectors to the ends of the beams that count, their kinds, and the number of those that were invalid."""
    side, dims = _MERGED_WITHIN[len(origin)] * resolution, len(origin)
    ranges = sensor.min_range, sensor.max_range, min(sensor._clearing(resolution), float(beams.reach))
    keys, sums, skipped = _runs(origin, np.ascontiguousarray(beams.vectors), beams.silent, *ranges, side)
    index = TileIndex(dims + 1)
    slots = index.insert(keys)
    return _means(sums, slots, len(index)), index.members[:, dims].copy(), skipped


def _draw(seed: int, origin: np.ndarray, ends: np.ndarray, resolution: float) -> float:
    """Uniform on [0, 1), from the seed and the scan. Rounded first, so that every form of one scan draws alike."""
    summary = np.round(np.concatenate([origin, ends.sum(0) / max(len(ends), 1)]) * (997.3 / resolution)) + 0.0
    digest = hashlib.blake2b(f"{seed} ".encode() + summary.astype("<f8").tobytes(), digest_size=4).digest()
    return int.from_bytes(digest) / 2**32


@jit
def _runs(
    origin: np.ndarray, vectors: np.ndarray, silent: np.ndarray, least: float, most: float, clearing: float, side: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """For each run of beams that end alike: its box and kind, and its vectors' sum and number.

    The boxes are shifted so that walls at round coordinates, as in a simulator, do not lie on their edges.
    """
    dims, total = len(origin), len(vectors) + len(silent) * (clearing > 0)
    keys, sums, key = np.empty((total, dims + 1), np.int64), np.empty((total, dims + 1)), np.empty(dims + 1, np.int64)
    count = skipped = 0
    for row in range(total):
        source, place = (vectors, row) if row < len(vectors) else (silent, row - len(vectors))
        square = 0.0
        for axis in range(dims):
            square += source[place, axis] ** 2
        scale, key[dims] = 1.0, _HIT
        if row >= len(vectors):
            scale, key[dims] = clearing / math.sqrt(square), _SILENT
        elif not least**2 < square < _LONGEST**2:
            skipped += 1
            continue
        elif square >= (most * (1 - 1e-6)) ** 2:  # a reading of exactly the maximum may have been rounded down
            scale, key[dims] = most / math.sqrt(square), _CUT
        same = count > 0 and key[dims] == keys[count - 1, dims]
        for axis in range(dims):
            key[axis] = math.floor((origin[axis] + scale * source[place, axis]) * (1 / side) + _GOLDEN)
            same = same and key[axis] == keys[count - 1, axis]
        if not same:
            for column in range(dims + 1):
                keys[count, column], sums[count, column] = key[column], 0.0
            count += 1
        for axis in range(dims):
            sums[count - 1, axis] += scale * source[place, axis]
        sums[count - 1, dims] += 1
    return keys[:count], sums[:count], skipped


@jit
def _means(sums: np.ndarray, slots: np.ndarray, count: int) -> np.ndarray:
    totals = np.zeros((count, sums.shape[1]))
    for row in range(len(sums)):
        for column in range(sums.shape[1]):
            totals[slots[row] - 1, column] += sums[row, column]
    return totals[:, :-1] / totals[:, -1:]


@jit
def _along(
    origin: np.ndarray, ends: np.ndarray, kinds: np.ndarray, lengths: np.ndarray, farthest: np.ndarray,
    counts: np.ndarray, step: float, free_weight: float,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """The hits, and then each beam's free samples from the farthest inwards; and their weights."""
    hit, row = 0, (kinds == _HIT).sum()
    x, weights = np.empty((row + counts.sum(), len(origin))), np.ones(row + counts.sum())
    for beam in range(len(ends)):
        if kinds[beam] == _HIT:
            for axis in range(len(origin)):
                x[hit, axis] = origin[axis] + ends[beam, axis]
            hit += 1
        for number in range(counts[beam]):
            share = (farthest[beam] - number * step) / lengths[beam]
            for axis in range(len(origin)):
                x[row, axis] = origin[axis] + share * ends[beam, axis]
            weights[row] = free_weight * (_SILENT_WEIGHT if kinds[beam] == _SILENT else 1.0)
            row += 1
    return x, weights
