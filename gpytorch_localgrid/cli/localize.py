from pathlib import Path
from typing import Annotated

import typer

from . import odometry, options
from .bags import BagFlags
from .console import progress
from .reading import TableFlags


def run(
    log_files: odometry.LogFiles,
    output: odometry.Trajectory,
    map_file: Annotated[
        Path | None, typer.Option("--map", metavar="MAP", help="A surveyed map. Without one, the fields are learned.")
    ] = None,
    target: options.Target = None,
    position_std: odometry.PositionStd = None,
    rotation_std: odometry.RotationStd = None,
    increments: odometry.Increments = None,
    noise_std: Annotated[
        str | None, typer.Option(metavar="S", help="How far readings stray from the map: one, or one per field.")
    ] = None,
    search: Annotated[
        bool, typer.Option("--search", help="Look for the start all over the map, and not at the log's first pose.")
    ] = False,
    particles: Annotated[int, typer.Option(metavar="N", min=1, max=10**6, help="How many particles.")] = 1000,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The same seed gives the same result.")] = 0,
    device: options.Device = "cpu",
    *,
    bag: BagFlags,
    layout: TableFlags,
) -> None:
    """Correct a log's odometry by its readings of fields, in a surveyed map or without one.

    The log has the columns t; px, py and in 3-D pz; optionally qw, qx, qy, qz or a heading; and the readings.

    A bag has MagneticField messages, and Odometry or tf.
    """
    picture = odometry.picture_beside(output, [*log_files, *([map_file] if map_file else [])])
    if map_file is None:
        options.refuse({"--search": search, "--noise-std": noise_std}, "a surveyed map", "there is no --map")

    from ..navigation.replay import replay
    from . import localizing

    with odometry.reporting(output):
        reader = odometry.LogReader(log_files[1:], layout, bag)
        gp, log = localizing.read(log_files[0], map_file, target, device, reader)
        settings = localizing.motion_options(log, position_std, rotation_std, increments)
        noise = localizing.noise_std(gp, noise_std, log.field_names)
        positions, rotations = localizing.poses(gp, log)
        localizing.warn_of_faults(gp, log, search)
        with progress("Localizing") as show:
            settings.update(noise_std=noise, search=search, num_particles=particles, seed=seed)
            track = replay(gp, positions, rotations, log.readings, progress=show, **settings)
        localizing.report(track, surveyed=map_file is not None)
    with progress("Drawing"):
        figure = localizing.figure(gp, log, track) if picture else None
    odometry.write_path(output, log, track.positions, track.rotations, figure)
