from pathlib import Path
from typing import Annotated

import typer

from . import export, options, sensors

# What may be read from a folder of scans.
_DATA = (".png", ".tif", ".tiff", ".npy", ".pcd", ".ply", ".txt", ".json")


def run(
    scans: Annotated[
        list[Path],
        typer.Argument(metavar="SCANS...", help="CARMEN laser logs, folders of depth images, or PCD or PLY clouds."),
    ],
    output: options.NewMap,
    resolution: Annotated[
        float, typer.Option(metavar="R", help="The side of a cell. The kernel and the sampling follow from it.")
    ] = 0.1,
    max_range: sensors.MaxRange = None,
    min_range: sensors.MinRange = None,
    clear_range: sensors.ClearRange = None,
    seed: sensors.Seed = None,
    poses: sensors.Poses = None,
    intrinsics: sensors.Intrinsics = None,
    depth_scale: sensors.DepthScale = None,
    sensor_max: sensors.SensorMax = None,
    world_frame: sensors.WorldFrame = False,
    memory_limit: options.MemoryLimit = 4,
    device: options.Device = "cpu",
) -> None:
    """Build an occupancy map from range scans with known poses."""
    beams = sensors.BeamOptions(max_range, min_range, clear_range, seed)
    reading = sensors.ReaderOptions(poses, intrinsics, depth_scale, sensor_max, world_frame)
    options.positive(resolution, "--resolution")
    inside = output.suffix.lower() in _DATA and any(path.resolve() in output.resolve().parents for path in scans)
    options.check_output(output, [*scans, *reading.files, *[output] * inside])
    if output.suffix.lower() in export._SUFFIXES:
        raise ValueError(f"This writes a map file, such as map.lgm. Then run: localgrid export map.lgm -o {output}")

    from ..models.occupancy_gp import OccupancyGP
    from . import scanning, steps

    gp = OccupancyGP(resolution=resolution).to(steps.usable_device(device))
    gp.sensor, gp.memory_limit = beams.applied_to(gp.sensor), memory_limit * 1e9
    scanning.add_scans(gp, scans, reading, gp.sensor, new=True)
    scanning.finish(gp, output)
