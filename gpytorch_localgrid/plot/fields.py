"""Pictures of a map: its mean and its uncertainty."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..models.surveying import AnyMap, answers_in_parts, shortest_lengths
from ..solvers.batch import Progress
from .axes import PLAIN, draw_deviations, pixel_centres


def default_bounds(gp: AnyMap) -> np.ndarray:
    """(2, d): the measured area with a small margin, and at least a few lengthscales wide."""
    assert gp._content
    low, high, lengths = np.array(gp._content.low), np.array(gp._content.high), shortest_lengths(gp)
    margin = np.where(high - low > 0.1 * lengths, 0.02 * (high - low), 2 * lengths)
    return np.stack([low - margin, high + margin])


def map_figure(
    gp: AnyMap, inputs: Sequence[str], targets: Sequence[str], bounds: np.ndarray, pixels: int,
    level: float | None = None, progress: Progress | None = None,
) -> Figure:  # fmt: skip
    """One row per output. A 3-D map is cut where its last input is `level`, by default halfway."""
    if len(inputs) == 1:
        return _lines(gp, inputs[0], targets, np.linspace(bounds[0, 0], bounds[1, 0], 4 * pixels), progress)
    size = bounds[1, :2] - bounds[0, :2]
    # Axes of very different extent are taken to have different units.
    to_scale = size.max() < 4 * size.min()
    shape = np.ceil(pixels * size / size.max()).astype(int) if to_scale else np.array([pixels, pixels * 2 // 3])
    points, where = pixel_centres(bounds, shape, inputs, level)
    mean, std, _ = answers_in_parts(gp, points, None, progress)

    height = float(np.clip(4.6 * shape[1] / shape[0], 2, 7)) + 0.9
    figure = Figure(figsize=(12.5, height * len(targets)), layout="compressed")
    layout = {"origin": "lower", "extent": bounds[:, :2].T.ravel(), "aspect": "equal" if to_scale else "auto"}
    for output, (left, right) in enumerate(figure.subplots(len(targets), 2, squeeze=False)):
        means, deviations = (values[:, output].reshape(shape[::-1]) for values in (mean, std))
        least, most = np.quantile(means, [0.001, 0.999])  # a spike must not wash it out
        drawn = left.imshow(means, cmap="viridis", vmin=least, vmax=most, **layout)
        figure.colorbar(drawn, ax=left, extend="both").set_label(targets[output], **PLAIN)
        bar = draw_deviations(figure, right, deviations, **layout)
        bar.set_label(f"standard deviation of {targets[output]}", **PLAIN)
        for axes, title in ((left, "Mean"), (right, "Uncertainty")):
            axes.set_title(title + where, **PLAIN)
            _label(axes, inputs[0], inputs[1])
    return figure


def _lines(gp: AnyMap, name: str, targets: Sequence[str], x: np.ndarray, progress: Progress | None) -> Figure:
    mean, std, _ = answers_in_parts(gp, x[:, None], None, progress)
    figure = Figure(figsize=(11, 5.5 * len(targets)), layout="constrained")
    panels = figure.subplots(2 * len(targets), sharex=True, height_ratios=[2, 1] * len(targets))
    for output, target in enumerate(targets):
        upper, lower = panels[2 * output], panels[2 * output + 1]
        middle, margin = mean[:, output], 1.96 * std[:, output]
        upper.plot(x, middle, linewidth=1, label="mean")
        upper.fill_between(x, middle - margin, middle + margin, alpha=0.3, linewidth=0, label="95% interval")
        upper.legend(loc="upper right")
        lower.plot(x, std[:, output], linewidth=1, color="tab:red")
        lower.set_ylim(bottom=0)
        _label(upper, "", target)
        _label(lower, name, "standard deviation")
    return figure


def _label(axes: Any, horizontal: str, vertical: str) -> None:
    axes.set_xlabel(horizontal, **PLAIN)
    axes.set_ylabel(vertical, **PLAIN)
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    axes.locator_params(axis="x", nbins=5)
