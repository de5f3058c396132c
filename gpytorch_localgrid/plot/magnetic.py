"""The picture of a magnetic map: its magnitude and components, and their uncertainty."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..io.rasters.frame import Frame
from ..models.coupled.magnetic_field_gp import MagneticFieldGP
from ..models.surveys.surveying import anomaly_std, magnetic_answers
from ..solvers.batch import Progress
from .axes import PLAIN, as_frame, draw_deviations, label_axes, mark_units, pixel_centres, sampled, widening

_PER_LENGTHSCALE = 10  # the field is smooth, so interpolation gives what more pixels would
# The share of the anomalies' variance that is still unknown where the fading starts, and where nothing is left.
_CLEAR, _BLANK = 0.15, 0.8


def magnetic_figure(
    gp: MagneticFieldGP, inputs: Sequence[str] | Frame, targets: Sequence[str], bounds: np.ndarray, pixels: int,
    level: float | None = None, progress: Progress | None = None,
) -> Figure:  # fmt: skip
    """The means fade where little was measured. A 3-D map is cut where its last input is `level`, or halfway."""
    frame = as_frame(inputs)
    units = np.array([1, widening(frame, bounds)])
    size = (bounds[1, :2] - bounds[0, :2]) * units
    needed = np.maximum(_PER_LENGTHSCALE * size / units / frame.lengths(gp)[:2], 100 * size / size.max())
    shape = np.ceil(np.minimum(pixels * size / size.max(), needed)).astype(int)
    points, where = pixel_centres(bounds, shape, frame, level)
    found = sampled(frame, points, lambda x: magnetic_answers(gp, x, progress))
    mean, std = (values.T.reshape(-1, *shape[::-1]) for values in found)
    unknown = np.square(std[1:] / anomaly_std(gp)).mean(0)
    opacity = np.nan_to_num(np.clip((_BLANK - unknown) / (_BLANK - _CLEAR), 0, 1))

    aspect, count = float(np.clip(size[1] / size[0], 0.15, 2.5)), len(mean)
    wide = aspect < 0.55
    inches = (13, (5 * aspect + 0.9) * count) if wide else (4.7 * count, 2 * (3.4 * aspect + 0.9) + 0.3)
    figure = Figure(figsize=inches, layout="compressed")
    panels = figure.subplots(count, 2) if wide else figure.subplots(2, count).T
    layout = {"origin": "lower", "extent": bounds[:, :2].T.ravel(), "interpolation": "bilinear", "aspect": units[1]}
    for number, (name, (left, right)) in enumerate(zip(["magnitude", *targets], panels, strict=True)):
        least, most = np.nanquantile(mean[number][opacity >= opacity.max() / 2], [0.002, 0.998])
        colours = "viridis" if number == 0 else "coolwarm"
        drawn = left.imshow(mean[number], cmap=colours, vmin=least, vmax=most, alpha=opacity, **layout)
        figure.colorbar(drawn, ax=left, extend="both")
        left.set_facecolor("white")
        left.set_title(name, **PLAIN)
        draw_deviations(figure, right, std[number], **layout)
        right.set_title(f"standard deviation of {name}", **PLAIN)
        for axes in (left, right):
            label_axes(axes, *frame.names[:2])
            mark_units(axes, frame)
    blank = "faded where little was measured" if opacity.any() else "blank, as nothing was measured near here"
    figure.suptitle(f"The field{where}, {blank}", **PLAIN)
    return figure
