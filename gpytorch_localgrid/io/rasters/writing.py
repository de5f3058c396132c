"""From a map's answers to the bands of a file."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import AccuracyWarning
from ...models.occupancy.occupancy_map import OccupancyMap
from ...models.surveys.surveying import Answers, AnyMap, extrapolated_trend
from ...occupancy.raster import CellState
from ...solvers.batch import Progress
from ..atomic import replacing
from .geotiff import geotiff, warn_of_sidecars
from .layout import Block, Raster, Window, crossed
from .netcdf import netcdf

Answerer = Callable[[Iterable[Block]], Iterator[Answers]]
# Of a raster and its windows: the (bands, pixels) values in each.
Source = Callable[[Raster], Iterator[np.ndarray]]

_ROUNDING = 0.01  # the share of its standard deviation by which float32 may move a value


class _TooCoarseError(Exception):
    """Float32 is."""


def write_field(path: Path, raster: Raster, targets: list[str], answer: Answerer, progress: Progress) -> str:
    """The mean and the standard deviation of each target. Returns the dtype.

    How small the deviations get is known only once they are computed. So it starts again in float64 at the first
    block that needs it.
    """
    bands: dict[str, str] = {}
    for target in targets:
        prefix = f"{target}_" * (len(targets) > 1)
        bands |= {f"{prefix}mean": f"mean of {target}", f"{prefix}std": f"standard deviation of {target}"}
    try:
        _write(path, raster, bands, "float32", lambda pixels: _field_values(pixels, answer, True), progress)
    except _TooCoarseError:
        _write(path, raster, bands, "float64", lambda pixels: _field_values(pixels, answer, False), progress)
        return "float64"
    return "float32"


def write_occupancy(
    path: Path, raster: Raster, gp: OccupancyMap[Any], heights: tuple[float, float] | None, progress: Progress
) -> bool:
    """The cells of `OccupancyMap.grid`, with no value where they are unseen. Returns whether any was seen.

    `heights` flatten a 3-D map into a 2-D raster.
    """
    seen = False

    def values(pixels: Raster) -> Iterator[np.ndarray]:
        nonlocal seen
        for window in pixels.windows():
            yield (block := _probabilities(gp, pixels, window, heights))
            seen = seen or not np.isnan(block).all()

    _write(path, raster, {"probability": "probability of being occupied"}, "float32", values, progress)
    return seen


def warn_of_trend(gp: AnyMap, raster: Raster) -> None:
    """Once for the whole raster, from a sample of it."""
    samples = [np.linspace(axis.start + axis.step / 2, axis.end - axis.step / 2, 50) for axis in raster.axes]
    x = raster.frame.to_map(crossed(samples))
    x = x[~np.isnan(x[:, 0])]
    if len(x) and (trend := extrapolated_trend(gp, x)) and (share := trend.doubtful.any(1).mean()):
        warnings.warn(
            f"About {max(share, 0.01):.0%} of the raster is so far outside the measured area that its mean is mostly "
            "the fitted trend, whose error the standard deviations leave out. A map made with --no-trend levels off "
            "there.",
            AccuracyWarning,
            stacklevel=1,
        )


def _write(path: Path, raster: Raster, bands: dict[str, str], dtype: str, source: Source, progress: Progress) -> None:
    """`bands` holds their names and descriptions."""
    opened, raster = (netcdf, raster) if path.suffix.lower() == ".nc" else (geotiff, raster.north_up())
    values: Any = source(raster)
    with replacing(path) as temporary, opened(temporary, path, raster, bands, dtype) as put, closing(values):
        for done, (window, block) in enumerate(zip(raster.windows(), values, strict=True), 1):
            put(window, block.astype(dtype).reshape(len(bands), *(part.stop - part.start for part in window[::-1])))
            progress(done, raster.num_blocks)
    if opened is geotiff:
        warn_of_sidecars(path)


def _field_values(raster: Raster, answer: Answerer, single: bool) -> Iterator[np.ndarray]:
    for window, (mean, std, _) in zip(raster.windows(), answer(raster.blocks()), strict=True):
        values = np.stack([mean.T, std.T], 1)
        if (placeless := raster.placeless(window)) is not None:
            values[..., placeless] = np.nan
        with np.errstate(over="ignore"):
            if single and (np.abs(values.astype(np.float32) - values) > _ROUNDING * values[:, 1:]).any():
                raise _TooCoarseError
        yield values.reshape(-1, len(mean))


def _probabilities(
    gp: OccupancyMap[Any], raster: Raster, window: Window, heights: tuple[float, float] | None
) -> np.ndarray:
    """Only the cells near what was measured are computed."""
    values, measured = np.full([part.stop - part.start for part in window], np.nan), gp._extent().cpu().numpy().T
    inner, ends = [], []
    for axis, part, (low, high) in zip(raster.axes, window, measured, strict=False):
        centres, half = axis.centres(part), abs(axis.step) / 2
        if not len(kept := np.flatnonzero((centres + half > low) & (centres - half < high))):
            return values.T
        inner.append(slice(kept[0], kept[-1] + 1))
        ends.append((centres[kept].min() - half, centres[kept].max() + half))
    flatten = heights is not None
    grid = gp.grid(np.array([*ends, *[heights] * flatten]).T, raster.axes[0].step, flatten=flatten)
    seen = grid.probability.masked_fill(grid.state == CellState.UNSEEN, np.nan).cpu().numpy()
    values[tuple(inner)] = seen if raster.axes[1].step > 0 else seen[:, ::-1]
    return values.T
