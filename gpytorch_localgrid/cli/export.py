from pathlib import Path
from typing import Annotated, Any

import typer

from . import options

_SUFFIXES = (".png", ".yaml", ".yml", ".pgm", ".ply")


def _occupancy(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Occupancy maps")


def run(
    map_file: options.MapFile,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="OUT", help="A .png, or for occupancy also .yaml, .pgm or .ply.")
    ],
    bounds: Annotated[
        str | None,
        typer.Option(metavar="X0,X1,Y0,Y1", help="The area, by default the measured one. 3-D occupancy may add Z0,Z1."),
    ] = None,
    level: Annotated[
        float | None, typer.Option(metavar="Z", help="Where to cut a 3-D map's last input; in a picture, halfway.")
    ] = None,
    pixels: Annotated[
        int | None, typer.Option(min=10, max=2000, help="Samples along the longer side of a field; 500 by default.")
    ] = None,
    heights: Annotated[str | None, _occupancy("LOW,HIGH", "In place of --level: all between these two z.")] = None,
    resolution: Annotated[float | None, _occupancy("R", "The side of a cell; by default the map's.")] = None,
    device: options.Device = "cpu",
) -> None:
    """Draw a map, or write an occupancy map for ROS (.yaml with .pgm) or as voxels (.ply)."""
    if output.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"{output}: the name must end in .png, or for an occupancy map in .yaml, .pgm or .ply.")
    options.check_output(output, [map_file])

    from ..models.occupancy_map import OccupancyMap
    from ..plot import default_bounds
    from . import gridding, steps

    gp = steps.open_map(map_file, device)
    if (dims := gp._shape()[0] or 0) > 3:
        raise ValueError(f"{map_file} has {dims} inputs, and a picture shows at most 3. Use `localgrid predict`.")
    if dims < 3:
        options.refuse({"--level": level, "--heights": heights}, "a 3-D map", f"{map_file} is {dims}-D")
    if isinstance(gp, OccupancyMap):
        options.refuse({"--pixels": pixels}, "a field", f"{map_file} is an occupancy map. Use --resolution")
        return gridding.export(gp, map_file, output, gridding.Region.read(gp, bounds, level, heights, resolution))

    if output.suffix.lower() != ".png":
        raise ValueError(f"{output.suffix} files hold occupancy maps, and {map_file} maps a field. Export it as .png.")
    options.refuse({"--heights": heights, "--resolution": resolution}, "an occupancy map", f"{map_file} maps a field")
    area = default_bounds(gp)
    if bounds:
        meaning = "a low and then a higher value" + " for each of the first two inputs" * (dims > 1)
        area[:, :2] = options.ranges(bounds, "--bounds", {min(dims, 2)}, meaning)
    steps.write_picture(gp, output, area, pixels or 500, level)
