"""What the pictures of fields share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

# Column names are the user's text, and must not be read as TeX.
PLAIN: dict[str, Any] = {"parse_math": False}


def pixel_centres(
    bounds: np.ndarray, shape: np.ndarray, inputs: Sequence[str], level: float | None
) -> tuple[np.ndarray, str]:
    """Row by row, and for a title where a 3-D map is cut."""
    low, size = bounds[0, :2], bounds[1, :2] - bounds[0, :2]
    centres = [low[axis] + (np.arange(shape[axis]) + 0.5) * size[axis] / shape[axis] for axis in range(2)]
    points = np.stack(np.meshgrid(*centres), -1).reshape(-1, 2)
    if len(inputs) < 3:
        return points, ""
    level = float(bounds[:, 2].mean()) if level is None else level
    return np.c_[points, np.full(len(points), level)], f" at {inputs[2]} = {level:.7g}"


def draw_deviations(figure: Figure, axes: Any, image: np.ndarray, **layout: Any) -> Colorbar:
    """Those among the data are often a hundredth of those outside, and a linear scale would hide them."""
    if image.max() <= 10 * image.min():
        return figure.colorbar(axes.imshow(image, cmap="magma", **layout), ax=axes)
    drawn = axes.imshow(image, cmap="magma", norm="log", **layout)
    return figure.colorbar(drawn, ax=axes, ticks=LogLocator(subs=(1, 2, 5)), format="%g")
