"""The picture of odometry and estimated paths over a field."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

from ..models.coupled.magnetic_field_gp import MagneticFieldGP
from ..models.surveys.surveying import AnyMap, answers_in_parts, shortest_lengths
from ..navigation.surveyed_map import signal_variance
from .axes import PLAIN, label_axes, pixel_centres
from .fields import default_bounds

_COLOURS = ("tab:red", "black", "tab:orange", "magenta")
_BLANK = 0.7  # the share of the variance that is unknown where a map is left blank
_PIXELS = 160  # along the longer side, at most


class Samples(NamedTuple):
    """A field where it was read: (n, d) positions, and (n,) values or (n, k) vectors, whose magnitude is drawn."""

    positions: Any
    values: Any


class FieldImage(NamedTuple):
    """A field as an image (rows of y, columns of x) within (2, d) bounds. NaN stays blank."""

    image: Any
    bounds: Any


def paths_figure(
    odometry: Any, estimates: Mapping[str, Any], background: AnyMap | Samples | FieldImage | None = None,
    label: str = "field", inputs: Sequence[str] = ("x", "y"),
) -> Figure:  # fmt: skip
    """Paths (n, d) from above; along a line, against the row. `label` names the background's values.

    A map is drawn by its first output, or a magnetic one by its magnitude, and is cut at the first estimate's height.
    """
    paths = {name: _array(path) for name, path in {"odometry": odometry, **estimates}.items()}
    if paths["odometry"].shape[1] == 1:
        paths = {name: np.c_[np.arange(len(path)), path[:, 0]] for name, path in paths.items()}
        background, inputs = None, ("row", inputs[0])
    figure = Figure(figsize=(10, 8), layout="compressed")
    axes = figure.subplots()
    main = paths[next(iter(estimates), "odometry")]
    if background is not None:
        if not isinstance(background, Samples | FieldImage):
            background = _image(background, float(np.median(main[:, 2])) if main.shape[1] > 2 else None)
        if (drawn := _draw(axes, background)) is not None:
            figure.colorbar(drawn, ax=axes, extend="both", shrink=0.8).set_label(label, **PLAIN)
    axes.plot(*paths.pop("odometry")[:, :2].T, color="0.45", linewidth=0.9, linestyle="--", label="odometry")
    for number, (name, path) in enumerate(paths.items()):
        axes.plot(*path[:, :2].T, color=_COLOURS[number % len(_COLOURS)], linewidth=1.1, label=name)
    axes.plot(*main[:1, :2].T, "o", markerfacecolor="white", markeredgecolor="black", label="start")
    axes.use_sticky_edges = False
    axes.set_aspect("auto" if inputs[0] == "row" else "equal", adjustable="datalim")
    label_axes(axes, inputs[0], inputs[1])
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(paths) + 2, frameon=False)
    return figure


def _array(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else np.asarray(values, float)


def _draw(axes: Any, background: Samples | FieldImage) -> Any:
    if isinstance(background, Samples):
        values = _array(background.values)
        values = np.linalg.norm(values, axis=1) if values.ndim > 1 and values.shape[1] > 1 else values.ravel()
    else:
        values = _array(background.image)
    if not np.isfinite(values).any():
        return None
    least, most = np.quantile(values[np.isfinite(values)], [0.005, 0.995])
    style = {"cmap": "viridis", "vmin": least, "vmax": most}
    if isinstance(background, Samples):
        return axes.scatter(*_array(background.positions)[:, :2].T, c=values, s=60, linewidths=0, **style)
    extent = _array(background.bounds)[:, :2].T.ravel()
    return axes.imshow(values, origin="lower", extent=extent, interpolation="bilinear", alpha=0.7, **style)


@torch.no_grad()
def _image(gp: AnyMap, level: float | None) -> FieldImage:
    """Blank where the map knows next to nothing."""
    bounds = default_bounds(gp)
    size = bounds[1, :2] - bounds[0, :2]
    wanted = np.maximum(5 * size / shortest_lengths(gp)[:2], 40 * size / size.max())
    shape = np.ceil(np.minimum(wanted, _PIXELS * size / size.max())).astype(int)
    points, _ = pixel_centres(bounds, shape, "xyz"[: bounds.shape[1]], level)
    mean, std, _ = answers_in_parts(gp, points, None, None)
    values = np.linalg.norm(mean, axis=1) if isinstance(gp, MagneticFieldGP) else mean[:, 0]
    blank = std[:, 0] ** 2 > _BLANK * float(signal_variance(gp)[0])
    return FieldImage(np.where(blank, np.nan, values).reshape(shape[::-1]), bounds)
