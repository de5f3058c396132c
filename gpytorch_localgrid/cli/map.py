from pathlib import Path
from typing import Annotated, Any

import typer

from . import options, poses
from .kernels import Kernel, KernelOptions


def _matern(metavar: str, text: str, **limits: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Matern kernel", **limits)


def run(
    files: options.Files,
    output: options.NewMap,
    inputs: options.Inputs = None,
    target: options.Target = None,
    noise: options.Noise = None,
    kernel: Annotated[
        Kernel, typer.Option(help="rbf for smooth fields, matern for rough; auto tries both. curl-free is magnetic.")
    ] = Kernel.AUTO,
    lengthscale: Annotated[str | None, typer.Option(metavar="L", help="One, or one per input, in their units.")] = None,
    signal_std: Annotated[str | None, typer.Option(metavar="S", help="How far the field strays from its mean.")] = None,
    noise_std: options.NoiseStd = None,
    like: Annotated[
        Path | None, typer.Option(metavar="MAP", help="Copy this map's settings, so that the two can be merged.")
    ] = None,
    spacing: Annotated[
        str | None,
        typer.Option(metavar="H", help="Between nodes: for matern in the inputs' units, otherwise in lengthscales."),
    ] = None,
    smoothness: Annotated[
        float | None, _matern("NU", "Of the finest field: 1 or 2, or in 1-D 0.5, 1.5 or 2.5.")
    ] = None,
    fields: Annotated[int | None, _matern("N", "How many scales to add up.", min=1, max=3)] = None,
    period: Annotated[str | None, _matern("X=P", "An input that wraps around, such as angle=360.")] = None,
    trend: Annotated[
        bool, typer.Option(help="Fit a linear trend, or a constant mean.", rich_help_panel="Matern kernel")
    ] = True,
    redundancy: Annotated[
        float | None, typer.Option(metavar="N", help="For curl-free: how many successive readings are worth one.")
    ] = None,
    quaternion: poses.Quaternion = None,
    group: poses.Group = None,
    position_std: poses.PositionStd = None,
    orientation_std: poses.OrientationStd = None,
    skip_invalid: options.SkipInvalid = False,
    memory_limit: options.MemoryLimit = 4,
    device: options.Device = "cpu",
) -> None:
    """Build a map from measurements, fitting whatever is not given.

    With two to four numeric columns and no options, the last is the target and the others are inputs.
    """
    options.check_output(output, files)
    asked = KernelOptions(kernel, lengthscale, signal_std, spacing, smoothness, fields, period, redundancy, trend)
    held = poses.PoseOptions(quaternion, group, position_std, orientation_std)
    held.check(kernel, copied=like is not None)
    asked = asked.settled(uncertain=position_std is not None)
    asked.check(copied=like is not None)

    from ..io.survey import Columns, check_not_scans
    from ..io.tables import Table
    from ..models.occupancy_map import OccupancyMap
    from ..models.online_pitc import OnlinePITC
    from . import building, steps

    check_not_scans(files)
    place, limit = steps.usable_device(device), memory_limit * 1e9
    if like:
        model = steps.open_map(like)
        if isinstance(model, OccupancyMap):
            raise ValueError(f"{like} is an occupancy map. Add to it with `localgrid update`, or drop --like.")
        if isinstance(model, OnlinePITC):
            raise ValueError(f"{like} is an OnlinePITC. Add to it with `localgrid update`, or drop --like.")
        columns = steps.renamed(model, inputs, target, noise)
        columns = steps.with_poses(model, columns, group, quaternion)
        survey = steps.read(files, columns, skip_invalid, steps.deviations(model, noise_std, columns, files))
        return steps.write(building.build_like(model, survey, noise_std is not None, place, limit), output)

    table = Table(files[0])
    named = options.names(inputs, "--inputs"), options.names(target, "--target")
    if kernel == Kernel.CURL_FREE and not (inputs and target):
        raise ValueError("--kernel curl-free needs its columns named, as in --inputs x,y,z --target mx,my,mz.")
    columns = Columns.choose(table, *named, noise, group or None, options.names(quaternion or None, "--quaternion", 4))
    deviations = options.noise_deviations(
        noise_std, columns.targets[: 1 if kernel == Kernel.CURL_FREE else None], files
    )
    shared = deviations[0] if deviations and len(deviations) == 1 else None
    settings = asked.read(columns, shared)
    coupled = asked.coupled(settings, held.read(columns.inputs), columns.targets)
    survey = steps.read(files, columns, skip_invalid, None if shared else deviations)
    if not (inputs or target) and (unused := [name for name in table.columns if name and name not in columns.names]):
        print(f"Not used, as they do not hold numbers: {', '.join(unused)}.")

    if coupled is not None:
        coupled.metadata, coupled.memory_limit = columns.as_metadata(), limit
        return steps.write(building.build_coupled(coupled.to(place), survey, settings.given), output)
    candidates, why = asked.candidates(settings, len(survey.x), len(columns.inputs), len(columns.targets))
    for gp in (gp for maps in candidates.values() for gp in maps):
        gp.to(place)
        gp.metadata, gp.memory_limit = columns.as_metadata(), limit
    steps.write(building.build(candidates, survey, files, why, nested=fields is None), output)
