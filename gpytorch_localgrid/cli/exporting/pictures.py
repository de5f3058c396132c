"""The export of a field as a picture."""

from pathlib import Path
from typing import Any

from ...io.atomic import replacing
from ...io.rasters.frame import Frame
from ...io.surveys.survey import Columns
from ...models.coupled.magnetic_field_gp import MagneticFieldGP
from ...models.surveys.surveying import AnyMap
from ...plot import magnetic_figure, map_figure
from ..console import progress
from . import regions

_PIXELS, _MOST_PIXELS = 500, 2000
_MARGIN = 0.02


def write_picture(gp: AnyMap, path: Path, frame: Frame | None = None, request: regions.Request | None = None) -> None:
    frame, request = frame or Frame.of(gp), request or regions.Request()
    if (pixels := request.pixels or _PIXELS) > _MOST_PIXELS:
        raise ValueError(f"A picture has at most {_MOST_PIXELS:,} --pixels along a side. For more, write .tif or .nc.")
    area = regions.area(gp, frame, request, True, _MARGIN)
    draw: Any = magnetic_figure if isinstance(gp, MagneticFieldGP) else map_figure
    with progress("Drawing") as show, replacing(path) as temporary:
        figure = draw(gp, frame, Columns.of(gp).targets, area, pixels, None, show)
        figure.savefig(temporary, format="png", dpi=120)
    print(f"Wrote {path}.")
