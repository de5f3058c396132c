"""What the pictures share."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.colorbar import Colorbar
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ..io.rasters.frame import Frame

# Column names are the user's text, and must not be read as TeX.
PLAIN: dict[str, Any] = {"parse_math": False}


def as_frame(inputs: Sequence[str] | Frame) -> Frame:
    return inputs if isinstance(inputs, Frame) else Frame.plain(inputs)


def pixel_centres(
    bounds: np.ndarray, shape: np.ndarray, inputs: Sequence[str] | Frame, level: float | None
) -> tuple[np.ndarray, str]:
    """Row by row, and for a title where a 3-D map is cut."""
    low, size = bounds[0, :2], bounds[1, :2] - bounds[0, :2]
    centres = [low[axis] + (np.arange(shape[axis]) + 0.5) * size[axis] / shape[axis] for axis in range(2)]
    points = np.stack(np.meshgrid(*centres), -1).reshape(-1, 2)
    if len((frame := as_frame(inputs)).names) < 3:
        return points, ""
    level = float(bounds[:, 2].mean()) if level is None else level
    return np.c_[points, np.full(len(points), level)], f" at {frame.names[2]} = {frame.text(2, level, 7)}"


def sampled(frame: Frame, points: np.ndarray, answer: Callable[[np.ndarray], Sequence[np.ndarray]]) -> np.ndarray:
    """(2, n, outputs): means and standard deviations, which are NaN where a point is no place on Earth."""
    x = frame.to_map(points)
    known = ~np.isnan(x[:, 0])
    mean, std = answer(x[known])[:2]
    result = np.full((2, len(x), mean.shape[1]), np.nan)
    result[:, known] = mean, std
    return result


def widening(frame: Frame, bounds: np.ndarray) -> float:
    """How much longer a unit of the second axis is on the ground than one of the first."""
    return float(1 / np.cos(np.radians(bounds[:, 1].mean()))) if frame.geographic else 1.0


def drawn_at(frame: Frame, values: np.ndarray) -> np.ndarray:
    """(n, d) coordinates as Matplotlib counts them, which for dates is in days."""
    return np.where(frame.dates, values / 86400 + date2num(np.datetime64(0, "s")), values)


def label_axes(axes: Any, horizontal: str, vertical: str) -> None:
    axes.set_xlabel(horizontal, **PLAIN)
    axes.set_ylabel(vertical, **PLAIN)
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    axes.locator_params(axis="x", nbins=5)


def mark_units(axes: Any, frame: Frame) -> None:
    """Dates or degrees, on as many axes as the frame has."""
    for axis, date, sides in zip((axes.xaxis, axes.yaxis), frame.dates, ("EW", "NS"), strict=False):
        if date:
            axis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8, tz="UTC"))
            axis.set_major_formatter(ConciseDateFormatter(locator, tz="UTC"))
        elif frame.geographic:
            axis.set_major_formatter(lambda value, _, sides=sides: _degrees(value, sides))
    if frame.geographic:
        axes.locator_params(axis="x", nbins=4)


def _degrees(value: float, sides: str) -> str:
    value = round((value + 180) % 360 - 180, 9)
    return f"{abs(value):.10g}°" + sides[int(value < 0)] * (abs(value) not in (0, 180))


def draw_deviations(figure: Figure, axes: Any, image: np.ndarray, **layout: Any) -> Colorbar:
    """Those among the data are often a hundredth of those outside, and a linear scale would hide them."""
    if np.nanmax(image) <= 10 * np.nanmin(image):
        return figure.colorbar(axes.imshow(image, cmap="magma", **layout), ax=axes)
    drawn = axes.imshow(image, cmap="magma", norm="log", **layout)
    bar = figure.colorbar(drawn, ax=axes, ticks=LogLocator(subs=(1, 2, 5)), format="%g")
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    return bar
