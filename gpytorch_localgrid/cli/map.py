from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from . import options


class Kernel(StrEnum):
    AUTO = "auto"
    RBF = "rbf"
    MATERN = "matern"


def _matern(metavar: str, text: str, **limits: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Matern kernel", **limits)


def run(
    files: options.Files,
    output: options.NewMap,
    inputs: options.Inputs = None,
    target: options.Target = None,
    noise: options.Noise = None,
    kernel: Annotated[
        Kernel, typer.Option(help="rbf for smooth fields, matern for rough ones; auto tries both.")
    ] = Kernel.AUTO,
    lengthscale: Annotated[str | None, typer.Option(metavar="L", help="One, or one per input, in their units.")] = None,
    signal_std: Annotated[str | None, typer.Option(metavar="S", help="How far the field strays from its mean.")] = None,
    noise_std: options.NoiseStd = None,
    like: Annotated[
        Path | None, typer.Option(metavar="MAP", help="Copy this map's settings, so that the two can be merged.")
    ] = None,
    spacing: Annotated[
        str | None,
        typer.Option(metavar="H", help="Between nodes: for matern in the inputs' units, for rbf in lengthscales."),
    ] = None,
    smoothness: Annotated[
        float | None, _matern("NU", "Of the finest field: 1 or 2, or in 1-D 0.5, 1.5 or 2.5.")
    ] = None,
    fields: Annotated[int | None, _matern("N", "How many scales to add up; by default 2.", min=1, max=3)] = None,
    period: Annotated[str | None, _matern("X=P", "An input that wraps around, such as angle=360.")] = None,
    skip_invalid: options.SkipInvalid = False,
    memory_limit: options.MemoryLimit = 4,
    device: options.Device = "cpu",
) -> None:
    """Build a map from measurements, fitting whatever is not given.

    With two to four numeric columns and no options, the last is the target and the others are inputs.
    """
    options.check_output(output, files)
    rough = {"--smoothness": smoothness, "--fields": fields, "--period": period}
    asked = " and ".join(name for name, value in rough.items() if value is not None)
    if like and (lengthscale or signal_std or spacing or asked or kernel != Kernel.AUTO):
        raise ValueError(
            "--like takes the kernel, its scales and the spacing from its map, so they cannot also be given."
        )
    if asked and kernel == Kernel.RBF:
        raise ValueError(f"{asked} can only be given for --kernel matern.")
    if spacing and kernel == Kernel.AUTO and not asked:
        raise ValueError("--spacing needs --kernel matern, for the inputs' units, or --kernel rbf, for lengthscales.")

    from ..io.survey import Columns
    from ..io.tables import Table
    from ..models import recipes
    from . import building, steps

    if like:
        model = steps.open_map(like)
        columns = steps.renamed(model, inputs, target, noise)
    else:
        columns = Columns.choose(
            Table(files[0]), options.names(inputs, "--inputs"), options.names(target, "--target"), noise
        )
    dims, outputs, place = len(columns.inputs), len(columns.targets), steps.usable_device(device)
    deviations = options.noise_deviations(noise_std, columns.targets, files)
    given = recipes.Given(
        options.scales(lengthscale, "--lengthscale", columns.inputs),
        options.scales(signal_std, "--signal-std", columns.targets),
        deviations[0] if deviations and len(deviations) == 1 else None,
    )
    if dims > 2 and (asked or kernel == Kernel.MATERN):
        raise ValueError(f"A Matern map has 1 or 2 inputs, not {', '.join(columns.inputs)}. Use --kernel rbf.")
    steps_given, periods = options.scales(spacing, "--spacing", columns.inputs), options.periods(period, columns.inputs)
    if kernel == Kernel.RBF and steps_given and (len(steps_given) > 1 or not 0.3 <= steps_given[0] <= 1):
        raise ValueError(f"For --kernel rbf, --spacing is one number of lengthscales from 0.3 to 1, not {spacing!r}.")

    survey = steps.read(files, columns, skip_invalid, None if given.noise_std and not like else deviations)
    if not (like or inputs or target):
        unused = [name for name in Table(files[0]).columns if name and name not in columns.names]
        if unused:
            print(f"Not used, as they do not hold numbers: {', '.join(unused)}.")

    candidates: dict[str, Any] = {"copied": [recipes.empty_like(model)]} if like else {}
    if not like and kernel != Kernel.MATERN and not asked:
        candidates["RBF"] = [recipes.rbf_map(dims, outputs, given, spacing=steps_given and steps_given[0])]
    if not like and kernel != Kernel.RBF and dims <= 2:
        settings = {"spacing": steps_given, "period": periods}
        candidates["Matern"] = recipes.matern_maps(dims, outputs, given, len(survey.x), smoothness, fields, **settings)
    for gp in (gp for maps in candidates.values() for gp in maps):
        gp.to(place)
        gp.metadata, gp.memory_limit = (Columns.of(model) if like else columns).as_metadata(), memory_limit * 1e9
    why = "a Matern map has at most 2 inputs" if dims > 2 else f"it is the one that takes {asked}" * bool(asked)
    why = why if kernel == Kernel.AUTO and not like else ""
    steps.write(building.build(candidates, survey, files, like is not None, why), output)
