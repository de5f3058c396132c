from pathlib import Path
from typing import Annotated, Any

import typer

from ..options import filenames, parsing, shared


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def run(
    map_file: shared.MapFile,
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="OUT", help="A .png, .tif or .nc; for occupancy also .yaml or .ply."),
    ],
    bounds: Annotated[
        str | None,
        _option("X0,X1,Y0,Y1", "West, east, south, north; by default the measured area. A 3-D map may add Z0,Z1."),
    ] = None,
    level: Annotated[
        str | None, _option("Z", "Where to cut a 3-D map: a number or a date. For a .png or .tif, halfway by default.")
    ] = None,
    resolution: Annotated[
        str | None,
        _option(
            "R", "A pixel's side, or one per axis, in a .tif, .nc or any occupancy export. By default the map's detail."
        ),
    ] = None,
    pixels: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=10, help="For a field: how many pixels along the longer side. A .png has 500 by default."
        ),
    ] = None,
    crs: Annotated[
        str | None, _option("CODE", "Write in this system, such as EPSG:32633. A map without one is labelled with it.")
    ] = None,
    heights: Annotated[
        str | None, _option("LOW,HIGH", "For occupancy, in place of --level: flatten all between these two z.")
    ] = None,
    scheduler: Annotated[
        str | None, _option("ADDRESS", "Compute a .tif or .nc on the Dask cluster with this scheduler.")
    ] = None,
    device: shared.Device = "cpu",
) -> None:
    """Write a map as a picture, a raster, a ROS map or voxels.

    The output's name sets the format: .png, .tif (GeoTIFF) or .nc (NetCDF).

    An occupancy map can also be written as .yaml (for ROS, with a .pgm beside it) or .ply (voxels).

    Example: localgrid export site.lgm -o site.png
    """
    filenames.check_places("export MAP -o OUT", [map_file])
    suffix = output.suffix.lower()
    if suffix not in filenames.EXPORT_SUFFIXES:
        raise ValueError(
            f"{output}: the name must end in .png, .tif or .nc, or for an occupancy map also in .yaml, .pgm or .ply."
        )
    if suffix not in filenames.RASTER_SUFFIXES:
        parsing.refuse({"--scheduler": scheduler}, "a .tif or .nc file", f"{output} is neither")
    if scheduler is not None and device != "cpu":
        raise ValueError("The workers of --scheduler compute on their CPUs. Drop --device.")
    filenames.check_output(output, [map_file])

    from ...io.rasters.frame import Frame
    from ...models.occupancy.occupancy_map import OccupancyMap
    from ..exporting import cells, pictures, rasters, regions

    gp = _open(map_file, device, scheduler)
    if (dims := gp._shape()[0] or 0) > 3:
        raise ValueError(f"{map_file} has {dims} inputs, and an export has at most 3. Use `localgrid predict`.")
    frame, request = Frame.of(gp, crs), regions.Request(bounds, level, pixels, resolution)
    if (dims := len(frame.names)) < 3:
        parsing.refuse({"--level": level, "--heights": heights}, "a 3-D map", f"{map_file} is {dims}-D")
    if isinstance(gp, OccupancyMap):
        parsing.refuse({"--pixels": pixels}, "a field", f"{map_file} is an occupancy map. Use --resolution")
        parsing.refuse({"--scheduler": scheduler}, "a field", f"{map_file} is an occupancy map")
        if suffix not in filenames.RASTER_SUFFIXES:
            parsing.refuse({"--crs": crs}, "an occupancy map's .tif or .nc", f"{output} is neither")
        return cells.export(gp, map_file, output, frame, cells.Region.read(gp, frame, request, heights))

    if suffix in filenames.OCCUPANCY_SUFFIXES:
        raise ValueError(f"{suffix} files hold occupancy maps, and {map_file} maps a field. Write .png, .tif or .nc.")
    parsing.refuse({"--heights": heights}, "an occupancy map", f"{map_file} maps a field")
    if suffix == ".png":
        parsing.refuse({"--resolution": resolution}, "a raster", f"{output} is a picture. Use --pixels")
        return pictures.write_picture(gp, output, frame, request)
    if pixels is not None and resolution is not None:
        raise ValueError("--pixels and --resolution both set the size of a pixel. Give one of them.")
    rasters.export(gp, map_file, output, frame, request, scheduler)


def _open(map_file: Path, device: str, scheduler: str | None) -> Any:
    from ..maps import steps

    if scheduler is None:
        return steps.open_map(map_file, device)
    from ...distributed.export import read_outline

    return read_outline(map_file)
