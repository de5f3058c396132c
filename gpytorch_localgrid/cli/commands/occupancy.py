from pathlib import Path
from typing import Annotated

import typer

from ..options import filenames, parsing, sensors, shared

# What may be read from a folder of scans.
_DATA = (".png", ".tif", ".tiff", ".npy", ".pcd", ".ply", ".txt", ".json", ".bag", ".db3", ".mcap", ".zstd")


def run(
    scans: Annotated[
        list[Path],
        typer.Argument(
            metavar="SCANS...", help="ROS bags, CARMEN logs, folders of depth images, or PCD or PLY clouds."
        ),
    ],
    output: shared.NewMap,
    resolution: Annotated[
        float, typer.Option(metavar="R", help="The side of a cell. The kernel and the sampling follow from it.")
    ] = 0.1,
    *,
    beams: sensors.BeamOptions,
    reading: sensors.ReaderOptions,
    memory_limit: shared.MemoryLimit = 4,
    device: shared.Device = "cpu",
) -> None:
    """Build an occupancy map from range scans with known poses."""
    parsing.positive(resolution, "--resolution")
    inside = output.suffix.lower() in _DATA and any(path.resolve() in output.resolve().parents for path in scans)
    filenames.check_map_output(output, [*scans, *reading.files, *[output] * inside])

    from ...models.occupancy.occupancy_gp import OccupancyGP
    from ..maps import scanning, steps

    gp = OccupancyGP(resolution=resolution).to(steps.usable_device(device))
    gp.sensor, gp.memory_limit = beams.applied_to(gp.sensor), memory_limit * 1e9
    scanning.add_scans(gp, scans, reading, gp.sensor, new=True)
    scanning.finish(gp, output)
