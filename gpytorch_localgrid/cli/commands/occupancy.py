from pathlib import Path
from typing import Annotated

import typer

from ..options import filenames, parsing, sensors, shared


def run(
    scans: Annotated[
        list[Path],
        typer.Argument(metavar="SCANS", help="ROS bags, CARMEN logs, folders of depth images, or PCD or PLY clouds."),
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
    """Build an occupancy map from range scans with known poses.

    Example: localgrid occupancy lab.log --resolution 0.1 -o lab.lgm
    """
    parsing.positive(resolution, "--resolution")
    filenames.check_places("occupancy SCANS... -o MAP", data=scans)
    filenames.check_map_output(output, [*scans, *reading.files])

    from ...models.occupancy.occupancy_gp import OccupancyGP
    from ..maps import scanning, steps

    gp = OccupancyGP(resolution=resolution).to(steps.usable_device(device))
    gp.sensor, gp.memory_limit = beams.applied_to(gp.sensor), memory_limit * 1e9
    scanning.add_scans(gp, scans, reading, gp.sensor, new=True)
    scanning.finish(gp, output)
