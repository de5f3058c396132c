from pathlib import Path
from typing import Annotated, Any

import typer

from ..options import filenames, poses, shared
from ..options.kernels import Kernel, KernelOptions
from ..options.tables import TableFlags


def _matern(metavar: str, text: str, **limits: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Matern kernel", **limits)


def run(
    files: shared.Files,
    output: shared.NewMap,
    *,
    flags: shared.MeasurementFlags,
    kernel: Annotated[
        Kernel,
        typer.Option(
            metavar="NAME",
            case_sensitive=False,
            help="rbf for smooth fields, matern for rough, auto to try both, or curl-free for magnetic ones.",
        ),
    ] = Kernel.AUTO,
    lengthscale: Annotated[
        str | None,
        typer.Option(metavar="L", help="How far the field stays alike, in the inputs' units: one, or one per input."),
    ] = None,
    signal_std: Annotated[
        str | None, typer.Option(metavar="S", help="The field's standard deviation about its mean.")
    ] = None,
    like: Annotated[
        Path | None, typer.Option(metavar="MAP", help="Copy this map's settings, so that the two can be merged.")
    ] = None,
    spacing: Annotated[
        str | None,
        typer.Option(
            metavar="H", help="The lattice's step: for matern in the inputs' units, otherwise in lengthscales."
        ),
    ] = None,
    smoothness: Annotated[
        float | None, _matern("NU", "Of the finest field: 1 or 2, or in 1-D 0.5, 1.5 or 2.5.")
    ] = None,
    fields: Annotated[int | None, _matern("N", "How many scales to add up.", min=1, max=3)] = None,
    period: Annotated[str | None, _matern("X=P", "An input that wraps around, such as angle=360.")] = None,
    trend: Annotated[
        bool, typer.Option(metavar="", help="Fit a linear trend, or a constant mean.", rich_help_panel="Matern kernel")
    ] = True,
    redundancy: Annotated[
        float | None, typer.Option(metavar="N", help="For curl-free: how many successive readings are worth one.")
    ] = None,
    quaternion: poses.Quaternion = None,
    group: poses.Group = None,
    position_std: poses.PositionStd = None,
    orientation_std: poses.OrientationStd = None,
    layout: TableFlags,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Build on this Dask cluster, whose workers can read FILES.")
    ] = None,
    memory_limit: shared.MemoryLimit = 4,
    device: shared.Device = "cpu",
) -> None:
    """Build a map from measurements, fitting whatever is not given.

    With two to four numeric columns and no options, the last is the target and the others are inputs.

    Example: localgrid map survey.csv --inputs x,y --target depth -o site.lgm
    """
    filenames.check_places("map FILES... -o MAP [--like MAP]", [like], files)
    filenames.check_map_output(output, [*files, like] if like else files)
    asked = KernelOptions(kernel, lengthscale, signal_std, spacing, smoothness, fields, period, redundancy, trend)
    held = poses.PoseOptions(quaternion, group, position_std, orientation_std)
    held.check(kernel, copied=like is not None)
    asked = asked.settled(uncertain=position_std is not None)
    asked.check(copied=like is not None)

    from ...io.surveys.kinds import check_not_scans
    from ..building import course
    from ..maps import measurements, steps

    check_not_scans(files)
    tables = measurements.open_tables(files, layout, flags)
    machine = course.Machine(steps.usable_device(device), memory_limit * 1e9, scheduler)
    if like:
        return course.map_like(like, tables, flags, held, machine, output)
    course.map_anew(asked, tables, flags, held, machine, output)
