"""The part of a field that the options of `export` ask for, and its pixels."""

import math
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...io.rasters.frame import Frame
from ...io.rasters.layout import Raster, crossed
from ...io.rasters.resolution import default_steps, dividing_steps
from ...models.surveys.surveying import AnyMap
from ..options import parsing

_DATES = "dates such as 2024-05-31 or 2024-05-31T12:00"


class Request(NamedTuple):
    """The options as they were given."""

    bounds: str | None = None
    level: str | None = None
    pixels: int | None = None
    resolution: str | None = None


def area(gp: AnyMap, frame: Frame, request: Request, cut: bool, margin: float = 0.0) -> np.ndarray:
    """(2, d). A third axis has equal ends at --level, or without it halfway if it must be `cut`."""
    given = np.empty((2, 0)) if request.bounds is None else _bounds(frame, request.bounds)
    covered = given.shape[1]
    found = np.c_[given, frame.area(gp, margin, slice(covered, None))]
    if request.level is not None:
        level = read_level(frame, request.level)
        if covered == 3 and not found[0, 2] <= level <= found[1, 2]:
            raise ValueError(f"--level must be within --bounds, which give {frame.spans(found)}.")
        found[:, 2] = level
    elif cut:
        found[:, 2:] = found[:, 2:].mean(0)
    if np.isnan(frame.to_map(crossed(list(np.linspace(found[0], found[1], 21).T)))).all():
        raise ValueError(f"There is no place with {frame.spans(found)} in this coordinate system. Check --bounds.")
    _warn_if_outside(frame, found, frame.extent(gp), frame.lengths(gp))
    return found


def raster(gp: AnyMap, frame: Frame, request: Request, cut: bool, bands: int) -> Raster:
    region, lengths = area(gp, frame, request, cut), frame.lengths(gp)
    if request.pixels is not None:
        return Raster.over(frame, region, dividing_steps(frame, region, lengths, request.pixels), bands, snap=False)
    steps = default_steps(frame, region, lengths)
    if request.resolution is not None:
        for axis, step in _steps(frame, request.resolution, int(np.sum(region[0] < region[1]))).items():
            steps[axis] = step
    elif ((steps > lengths) & (region[0] < region[1])).any():
        print("Pixels are wider than the map's lengthscale, so they miss detail. --resolution gives finer ones.")
    return Raster.over(frame, region, steps, bands)


def read_level(frame: Frame, text: str) -> float:
    if not abs(level := frame.read(2, text)) < 1e20:
        raise ValueError(f"--level takes {_DATES if frame.dates[2] else 'a finite number'} here, not {text!r}.")
    return level


def _bounds(frame: Frame, text: str) -> np.ndarray:
    parts, dims = text.split(","), len(frame.names)
    meaning = "a low and then a higher value for " + ", then for ".join(frame.names[:2])
    meaning += f", and optionally for {frame.names[-1]}" * (dims == 3) + f", with {_DATES}" * any(frame.dates)
    error = ValueError(f"--bounds takes {meaning}, not {text!r}.")
    if len(parts) not in (2 * min(dims, 2), 2 * dims):
        raise error
    given = np.reshape([frame.read(place // 2, part) for place, part in enumerate(parts)], (-1, 2)).T
    if frame.geographic and given[0, 0] > 0 > given[1, 0]:  # across the date line
        given[1, 0] += 360
    if not ((given[0] < given[1]).all() and np.abs(given).max() < 1e20):
        raise error
    if frame.geographic and (np.abs(given[:, 1]).max() > 90 or given[1, 0] - given[0, 0] > 360):
        raise ValueError(
            f"--bounds takes degrees in the order west, east, south, north, not {text!r}. Latitudes run from -90 to "
            "90, and longitudes span at most 360."
        )
    return given


def _steps(frame: Frame, text: str, free: int) -> dict[int, float]:
    """By axis. One value is for all the axes that are likely to share a unit."""
    parts = text.split(",")
    if len(parts) == free:
        return {axis: _step(part, frame.dates[axis]) for axis, part in enumerate(parts)}
    if len(parts) > 1:
        each = f", or one for each of {', '.join(frame.names[:free])}" * (free > 1)
        raise ValueError(f"--resolution takes one value{each}, not {text!r}.")
    dates = all(frame.dates[:free]) or (any(frame.dates[:free]) and text.strip()[-1:].isalpha())
    axes = [axis for axis in range(free) if frame.dates[axis] == dates and (dates or axis < 2 or not frame.geographic)]
    return dict.fromkeys(axes, _step(text, dates))


def _step(text: str, date: bool) -> float:
    try:
        if date and text.strip()[-1:].isalpha():
            step = pd.Timedelta(re.sub("d$", "D", text.strip())) / pd.Timedelta("1s")
        else:
            step = float(text)
    except ValueError:
        step = math.nan
    if math.isnan(step):
        duration = "seconds, or a duration such as 15min, 6h or 1d"
        raise ValueError(f"--resolution takes {duration if date else 'a positive number'}, not {text!r}.")
    return parsing.positive(step, "--resolution")


def _warn_if_outside(frame: Frame, region: np.ndarray, measured: np.ndarray, lengths: np.ndarray) -> None:
    apart = region.mean(0) - measured.mean(0)
    if frame.geographic:
        apart[0] = (apart[0] + 180) % 360 - 180
    if (np.abs(apart) > (np.ptp(region, axis=0) + np.ptp(measured, axis=0)) / 2 + lengths).any():
        warnings.warn(f"Nothing was measured in this area. The map spans {frame.spans(measured)}.", stacklevel=1)
