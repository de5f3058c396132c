from enum import StrEnum
from typing import Annotated

import typer

from ..console import progress
from ..options import filenames, odometry, parsing, shared
from ..options.bags import BagFlags
from ..options.tables import TableFlags
from ..tracking import outputs


class Method(StrEnum):
    WAYPOINTS = "waypoints"
    WINDOW = "window"


def run(
    log_files: odometry.LogFiles,
    output: odometry.Trajectory,
    position_std: odometry.PositionStd = None,
    rotation_std: odometry.RotationStd = None,
    increments: odometry.Increments = None,
    smooth: Annotated[
        bool, typer.Option("--smooth", metavar="", help="Afterwards, optimise the whole path and map.")
    ] = False,
    target: Annotated[str | None, typer.Option(metavar="MX,MY,MZ", help="The magnetometer's three columns.")] = None,
    lengthscale: Annotated[
        float | None, typer.Option(metavar="L", help="The field's lengthscale. Fitted unless given.")
    ] = None,
    signal_std: Annotated[
        float | None, typer.Option(metavar="S", help="The size of the field's anomalies. Fitted unless given.")
    ] = None,
    noise_std: Annotated[
        float | None, typer.Option(metavar="S", help="The noise of each component of a reading. Fitted unless given.")
    ] = None,
    method: Annotated[Method, typer.Option(help="window is the published filter, for comparison.")] = Method.WAYPOINTS,
    device: shared.Device = "cpu",
    *,
    bag: BagFlags,
    layout: TableFlags,
) -> None:
    """Remove the drift from a log's odometry while mapping the magnetic field.

    The log has the columns t; px, py, pz; qw, qx, qy, qz; and the body-frame field mx, my, mz in any unit.

    A bag has MagneticField messages, and Odometry or tf.

    The map goes beside the trajectory, as .lgm.

    Example: localgrid slam walk.csv -o walk.tum --smooth
    """
    filenames.check_places("slam LOG... -o PATH.tum", data=log_files)
    if output.suffix.lower() == ".lgm":
        raise ValueError(f"-o names the trajectory, as in {output.with_suffix('.tum')}. The map goes beside it.")
    picture = outputs.picture_beside(output, log_files)
    scales = {"lengthscale": lengthscale, "signal_std": signal_std, "noise_std": noise_std}
    for name, value in scales.items():
        if value is not None:
            parsing.positive(value, parsing.flag(name))

    from ..maps import steps
    from ..tracking import logs, motion, slam_inputs, slam_results, slam_run

    map_file = slam_results.map_beside(output, log_files[0]) if picture else None
    with outputs.reporting(output):
        log = slam_inputs.read(log_files[0], target, logs.LogReader(log_files[1:], layout, bag))
        settings = motion.motion_options(log, position_std, rotation_std, increments, by_rate=True)
        recording = slam_inputs.recording(log, steps.usable_device(device))
        paths = slam_run.estimated(log, recording, scales, settings | {"method": str(method)}, smooth)
    best, figure = next(iter(paths.values())), None
    try:
        if map_file:
            slam_results.write_map(best, map_file)
            with progress("Drawing"):
                figure = slam_results.figure(log, paths)
    finally:  # a map that fails or is interrupted must not cost the path
        outputs.write_path(output, log, best.positions, best.rotations, figure)
