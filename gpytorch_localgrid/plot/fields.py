"""Pictures of a map: its mean and its uncertainty."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..io.rasters.frame import Frame
from ..models.surveys.surveying import AnyMap, answers_in_parts, shortest_lengths
from ..solvers.batch import Progress
from .axes import PLAIN, as_frame, draw_deviations, drawn_at, label_axes, mark_units, pixel_centres, sampled, widening


def default_bounds(gp: AnyMap) -> np.ndarray:
    """(2, d): the measured area with a small margin, and at least a few lengthscales wide."""
    assert gp._content
    low, high, lengths = np.array(gp._content.low), np.array(gp._content.high), shortest_lengths(gp)
    margin = np.where(high - low > 0.1 * lengths, 0.02 * (high - low), 2 * lengths)
    return np.stack([low - margin, high + margin])


def map_figure(
    gp: AnyMap, inputs: Sequence[str] | Frame, targets: Sequence[str], bounds: np.ndarray, pixels: int,
    level: float | None = None, progress: Progress | None = None,
) -> Figure:  # fmt: skip
    """One row per output. A 3-D map is cut where its last input is `level`, by default halfway.

    `inputs` names the map's own axes, or is the frame that `bounds` and `level` are in.
    """
    if len((frame := as_frame(inputs)).names) == 1:
        return _lines(gp, frame, targets, np.linspace(bounds[0], bounds[1], 4 * pixels), progress)
    size = (bounds[1, :2] - bounds[0, :2]) * [1, aspect := widening(frame, bounds)]
    # Without a coordinate system, axes of very different extent are taken to have different units.
    to_scale = size.max() < (20 if frame.crs else 4) * size.min() and not any(frame.dates[:2])
    shape = np.ceil(pixels * size / size.max()).astype(int) if to_scale else np.array([pixels, pixels * 2 // 3])
    points, where = pixel_centres(bounds, shape, frame, level)
    mean, std = sampled(frame, points, lambda x: answers_in_parts(gp, x, None, progress))

    height = float(np.clip(4.6 * shape[1] / shape[0], 2, 7)) + 0.9
    figure = Figure(figsize=(12.5, height * len(targets)), layout="compressed")
    extent = drawn_at(frame, bounds)[:, :2].T.ravel()
    layout = {"origin": "lower", "extent": extent, "aspect": aspect if to_scale else "auto"}
    for output, (left, right) in enumerate(figure.subplots(len(targets), 2, squeeze=False)):
        means, deviations = (values[:, output].reshape(shape[::-1]) for values in (mean, std))
        least, most = np.nanquantile(means, [0.001, 0.999])  # a spike must not wash it out
        drawn = left.imshow(means, cmap="viridis", vmin=least, vmax=most, **layout)
        figure.colorbar(drawn, ax=left, extend="both").set_label(targets[output], **PLAIN)
        bar = draw_deviations(figure, right, deviations, **layout)
        bar.set_label(f"standard deviation of {targets[output]}", **PLAIN)
        for axes, title in ((left, "Mean"), (right, "Uncertainty")):
            axes.set_title(title + where, **PLAIN)
            label_axes(axes, *frame.names[:2])
            mark_units(axes, frame)
    return figure


def _lines(gp: AnyMap, frame: Frame, targets: Sequence[str], at: np.ndarray, progress: Progress | None) -> Figure:
    (mean, std, _), x = answers_in_parts(gp, at, None, progress), drawn_at(frame, at)[:, 0]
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
        label_axes(upper, "", target)
        label_axes(lower, frame.names[0], "standard deviation")
    mark_units(panels[-1], frame)
    return figure
