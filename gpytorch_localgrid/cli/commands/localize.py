from pathlib import Path
from typing import Annotated

import typer

from ..console import progress
from ..options import filenames, odometry, parsing, shared
from ..options.bags import BagFlags
from ..options.tables import TableFlags
from ..tracking import outputs


def run(
    log_files: odometry.LogFiles,
    output: odometry.Trajectory,
    map_file: Annotated[
        Path | None, typer.Option("--map", metavar="MAP", help="A surveyed map. Without one, the fields are learned.")
    ] = None,
    target: Annotated[
        str | None, typer.Option(metavar="A,B", help="The columns of readings. By default the map's, or all there are.")
    ] = None,
    position_std: odometry.PositionStd = None,
    rotation_std: odometry.RotationStd = None,
    increments: odometry.Increments = None,
    noise_std: Annotated[
        str | None, typer.Option(metavar="S", help="How far readings stray from the map: one, or one per field.")
    ] = None,
    search: Annotated[
        bool,
        typer.Option(
            "--search", metavar="", help="Look for the start all over the map, and not at the log's first pose."
        ),
    ] = False,
    particles: Annotated[int, typer.Option(metavar="N", min=1, max=10**6, help="How many particles.")] = 1000,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The same seed gives the same result.")] = 0,
    device: shared.Device = "cpu",
    *,
    bag: BagFlags,
    layout: TableFlags,
) -> None:
    """Correct a log's odometry by its readings of fields, in a surveyed map or without one.

    The log has the columns t; px, py and in 3-D pz; optionally qw, qx, qy, qz or a heading; and the readings.

    A bag has MagneticField messages, and Odometry or tf.

    Example: localgrid localize drive.csv --map site.lgm -o drive.tum
    """
    filenames.check_places("localize LOG... --map MAP -o PATH.tum", [map_file], log_files)
    picture = outputs.picture_beside(output, [*log_files, *([map_file] if map_file else [])])
    if map_file is None:
        parsing.refuse({"--search": search, "--noise-std": noise_std}, "a surveyed map", "there is no --map")

    from ...navigation.replay import replay
    from ..tracking import faults, localize_inputs, localize_results, logs, motion

    with outputs.reporting(output):
        reader = logs.LogReader(log_files[1:], layout, bag)
        gp, log = localize_inputs.read(log_files[0], map_file, target, device, reader)
        settings = motion.motion_options(log, position_std, rotation_std, increments)
        noise = localize_inputs.noise_std(gp, noise_std, log.field_names)
        positions, rotations = localize_inputs.poses(gp, log)
        faults.warn_of_faults(gp, log, search)
        with progress("Localizing") as show:
            settings.update(noise_std=noise, search=search, num_particles=particles, seed=seed)
            track = replay(gp, positions, rotations, log.readings, progress=show, **settings)
        localize_results.report(track, surveyed=map_file is not None)
    with progress("Drawing"):
        figure = localize_results.figure(gp, log, track) if picture else None
    outputs.write_path(output, log, track.positions, track.rotations, figure)
