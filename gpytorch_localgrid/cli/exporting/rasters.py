"""The export of a field as GeoTIFF or NetCDF."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...io.rasters.answering import answer_blocks
from ...io.rasters.frame import Frame
from ...io.rasters.layout import Raster, size_text
from ...io.rasters.writing import Answerer, warn_of_trend, write_field
from ...io.surveys.survey import Columns
from ...models import crs_text
from ...models.surveys.surveying import AnyMap
from ..console import progress
from . import regions


def export(
    gp: AnyMap, map_file: Path, output: Path, frame: Frame, request: regions.Request, scheduler: str | None
) -> None:
    """With a scheduler, `gp` is only the map's outline."""
    flat, targets = output.suffix.lower() != ".nc", Columns.of(gp).targets
    if flat and len(frame.names) == 1:
        raise ValueError(f"A GeoTIFF has two axes, and {map_file} is 1-D. Write it as .nc.")
    raster = regions.raster(gp, frame, request, flat, 2 * len(targets))
    warn_of_trend(gp, raster)
    with _answerer(gp, map_file, scheduler) as answer, progress(f"Writing {_size(raster)}") as show:
        dtype = write_field(output, raster, targets, answer, show)
    report(output, raster, f"mean and standard deviation of {', '.join(targets)}, as {dtype}")


def report(output: Path, raster: Raster, content: str) -> None:
    system = f", in {crs_text.label(raster.frame.crs)}" if raster.frame.crs else ""
    print(f"Wrote {output}: {_size(raster)} with the {content}.")
    print(f"It spans {raster.spans()}{system}.")
    if not system and len(raster.axes) > 1 and not any(raster.frame.dates[:2]):
        print("The map has no coordinate system. For a GIS to place it, name one with --crs.")


def _size(raster: Raster) -> str:
    axes = [(axis, date) for axis, date in zip(raster.axes, raster.frame.dates, strict=False) if axis.step]
    steps = [f"{axis.step:.7g}" + " s" * date for axis, date in axes]
    sides = " x ".join(steps if len(set(steps)) > 1 else steps[:1])
    return f"{size_text([axis.count for axis, _ in axes])} pixels of {sides}"


@contextmanager
def _answerer(gp: AnyMap, map_file: Path, scheduler: str | None) -> Iterator[Answerer]:
    if scheduler is None:
        yield functools.partial(answer_blocks, gp)
        return
    from ...distributed import connect, export

    with connect(scheduler) as client:
        yield functools.partial(export.answer_blocks, client, map_file)
