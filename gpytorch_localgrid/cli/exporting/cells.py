"""The export of an occupancy map: which cells the options ask for, and the files that they go into."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._errors import counted
from ...io.atomic import replacing
from ...io.rasters.frame import Frame
from ...io.rasters.layout import Raster
from ...io.rasters.ros_map import ros_map_paths, write_ros_map
from ...io.rasters.writing import write_occupancy
from ...io.scan_files.ply import write_ply
from ...models.occupancy.occupancy_map import OccupancyMap
from ...occupancy.raster import CellState, GridSizeError, OccupancyGrid
from ...plot import occupancy_figure
from ..console import progress
from ..maps import reports
from ..options import filenames, parsing
from . import rasters, regions


class Region(NamedTuple):
    area: np.ndarray  # (2, d)
    heights: tuple[float, float] | None  # equal for a cut
    side: float

    @classmethod
    def read(cls, gp: OccupancyMap[Any], frame: Frame, request: regions.Request, heights: str | None) -> "Region":
        bounds, level = request.bounds, None if request.level is None else regions.read_level(frame, request.level)
        area, band = gp._extent().cpu().numpy(), _band(level, heights)
        if bounds is not None:
            meaning = "a low and then a higher value for x, for y" + " and optionally for z" * (area.shape[1] == 3)
            low, high = parsing.ranges(bounds, "--bounds", {2, area.shape[1]}, meaning)
            area[:, : len(low)] = low, high
            if band and len(low) == 3 and not low[2] <= band[0] <= band[1] <= high[2]:
                option = "--level" if heights is None else "--heights"
                raise ValueError(f"{option} must be within the z of --bounds, {low[2]:.10g} to {high[2]:.10g}.")
        if request.resolution is None:
            return cls(area, band, gp.resolution)
        (side,) = parsing.numbers(request.resolution, "--resolution", {1}, "a positive number")
        return cls(area, band, parsing.positive(side, "--resolution"))

    @property
    def layer(self) -> np.ndarray:
        """The area between the heights."""
        return self.area if self.heights is None else np.c_[self.area[:, :2], self.heights]


def export(gp: OccupancyMap[Any], map_file: Path, output: Path, frame: Frame, region: Region) -> None:
    if region.area.shape[1] == 1:
        raise ValueError(f"{map_file} is a 1-D occupancy map, which has no cells to export. Use localgrid predict.")
    if output.suffix.lower() == ".png":
        _picture(gp, output, region)
    elif output.suffix.lower() == ".ply":
        _voxels(gp, output, region)
    elif output.suffix.lower() in filenames.RASTER_SUFFIXES:
        _raster(gp, map_file, output, frame, region)
    else:
        _for_ros(gp, map_file, output, region)


def _picture(gp: OccupancyMap[Any], output: Path, region: Region) -> None:
    volume = None
    if region.area.shape[1] == 3:
        volume, middle = _grid(gp, region.area, region.side, flat=False), region.area[:, 2].mean()
        region = region._replace(heights=region.heights or (middle, middle))
    plan = _grid(gp, region.layer, region.side, flat=True)
    with progress("Drawing"), replacing(output) as temporary:
        figure = occupancy_figure(plan, volume, region.heights)
        figure.savefig(temporary, format="png", dpi=figure.dpi)
    print(f"Wrote {output}.")


def _voxels(gp: OccupancyMap[Any], output: Path, region: Region) -> None:
    grid = _grid(gp, region.layer, region.side, flat=False)
    occupied = grid.state == CellState.OCCUPIED
    centres, probability = grid.centres(occupied).cpu().numpy(), grid.probability[occupied].cpu().numpy()
    points = np.pad(centres, ((0, 0), (0, 3 - centres.shape[1])))
    write_ply(output, points, {"probability": probability}, [f"centres of occupied voxels of side {region.side!r}"])
    print(f"Wrote {output}: {counted(len(points), 'occupied voxel')} of side {region.side:g}.")


def _for_ros(gp: OccupancyMap[Any], map_file: Path, output: Path, region: Region) -> None:
    _check_flat(gp, map_file, region, "A ROS map")
    description, image = ros_map_paths(output)
    for path in (description, image):
        filenames.check_output(path, [map_file])
    grid = _grid(gp, region.layer, region.side, flat=True)
    write_ros_map(output, grid)
    print(f"Wrote {description} and {image}: {' x '.join(map(str, grid.state.shape))} cells of side {region.side:g}.")


def _raster(gp: OccupancyMap[Any], map_file: Path, output: Path, frame: Frame, region: Region) -> None:
    if frame.transformed or frame.coordinates.geographic or frame.order != tuple(sorted(frame.order)):
        raise ValueError(f"The cells of {map_file} can only be written along its own x and y, in its own system.")
    if output.suffix.lower() != ".nc":
        _check_flat(gp, map_file, region, "A GeoTIFF")
    dims = 2 if region.heights else region.area.shape[1]
    frame = dataclasses.replace(frame, names=frame.names[:dims], dates=frame.dates[:dims], order=frame.order[:dims])
    raster = Raster.over(frame, region.area[:, :dims], np.full(dims, region.side), 1)
    with progress("Computing the cells") as show:
        seen = write_occupancy(output, raster, gp, region.heights, show)
    if not seen:
        _warn_unseen(gp)
    rasters.report(output, raster, "probability of being occupied")


def _check_flat(gp: OccupancyMap[Any], map_file: Path, region: Region, kind: str) -> None:
    if region.area.shape[1] == 3 and region.heights is None:
        raise ValueError(
            f"{kind} is 2-D, and {map_file} is 3-D ({', '.join(reports.extent(gp))}). Cut it with --level Z, or "
            "take all that the robot could hit with --heights LOW,HIGH."
        )


def _grid(gp: OccupancyMap[Any], area: np.ndarray, side: float, flat: bool) -> OccupancyGrid:
    try:
        with progress("Computing the cells") as show:
            grid = gp.grid(area, side, flatten=flat and area.shape[1] == 3, progress=show)
    except GridSizeError as error:
        advice = "Ask for less with --bounds" + ", or for wider cells with --resolution" * (side < gp.resolution)
        raise ValueError(f"{str(error).removesuffix(error.advice)}{advice}.") from None
    if not grid.state.any():
        _warn_unseen(gp)
    return grid


def _warn_unseen(gp: OccupancyMap[Any]) -> None:
    warnings.warn(f"All these cells are unseen. The map spans {', '.join(reports.extent(gp))}.", stacklevel=1)


def _band(level: float | None, heights: str | None) -> tuple[float, float] | None:
    if heights is None:
        return None if level is None else (level, level)
    if level is not None:
        raise ValueError("--level cuts the map at one z, and --heights takes all between two. Give one of them.")
    (low,), (high,) = parsing.ranges(heights, "--heights", {1}, "a low and then a higher z")
    return low, high
