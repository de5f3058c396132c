from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from . import options
from .console import progress


class Kernel(StrEnum):
    RBF = "rbf"


def run(
    files: options.Files,
    output: options.NewMap,
    inputs: options.Inputs = None,
    target: options.Target = None,
    noise: options.Noise = None,
    kernel: Annotated[Kernel, typer.Option(help="The covariance function.")] = Kernel.RBF,
    lengthscale: Annotated[str | None, typer.Option(metavar="L", help="One, or one per input, in their units.")] = None,
    signal_std: Annotated[str | None, typer.Option(metavar="S", help="How far the field strays from its mean.")] = None,
    noise_std: Annotated[str | None, typer.Option(metavar="S", help="The noise of a measurement.")] = None,
    like: Annotated[
        Path | None, typer.Option(metavar="MAP", help="Copy this map's settings, so that the two can be merged.")
    ] = None,
    spacing: Annotated[
        float | None, typer.Option(metavar="H", min=0.3, max=1, help="Lattice spacing in lengthscales.")
    ] = None,
    skip_invalid: options.SkipInvalid = False,
    memory_limit: options.MemoryLimit = 4,
    device: options.Device = "cpu",
) -> None:
    """Build a map from measurements, fitting whatever is not given.

    With two to four numeric columns and no options, the last is the target and the others are inputs.
    """
    options.check_output(output, files)
    if like and (lengthscale or signal_std or noise_std or spacing):
        raise ValueError(
            "--like takes the lengthscale, deviations and spacing from its map, so they cannot also be given."
        )

    import numpy as np

    from ..io.survey import SCORES, Columns
    from ..io.tables import Table
    from ..models import surveying
    from ..models.fitting import fit
    from . import steps

    if like:
        model = steps.open_map(like)
        gp, columns = surveying.empty_like(model), steps.renamed(model, inputs, target, noise)
    else:
        columns = Columns.choose(
            Table(files[0]), options.names(inputs, "--inputs"), options.names(target, "--target"), noise
        )
        gp = surveying.rbf_map(
            len(columns.inputs),
            len(columns.targets),
            lengthscale=options.scales(lengthscale, "--lengthscale", columns.inputs),
            signal_std=options.scales(signal_std, "--signal-std", columns.targets),
            noise_std=options.scales(noise_std, "--noise-std", columns.targets),
            spacing=spacing,
        )
    gp.to(steps.usable_device(device))
    gp.metadata, gp.memory_limit = (Columns.of(model) if like else columns).as_metadata(), memory_limit * 1e9
    survey = steps.read(files, columns, skip_invalid)
    if not (like or inputs or target):
        unused = [name for name in Table(files[0]).columns if name and name not in columns.names]
        if unused:
            print(f"Not used, as they do not hold numbers: {', '.join(unused)}.")
    held = surveying.held_out_rows(*survey.x.shape)
    training = survey.without(list(held.values()))

    if not like:
        if survey.noise is not None and noise_std is None:
            surveying.set_typical_noise(gp, survey.noise)
        if lengthscale and signal_std and (noise_std or noise):
            surveying.set_mean(gp, training.y)
        else:
            with progress("Fitting"):
                fit(gp, training.x, training.y, training.noise)
    steps.add(gp, training)
    steps.print_hyperparameters(gp)
    if held:
        with progress("Scoring"):
            gp.metadata[SCORES] = [
                {"run": run, **surveying.scores(gp, *survey.rows(rows)[:3])} for run, rows in held.items()
            ]
        steps.print_scores(gp)
        steps.add(gp, survey.rows(np.concatenate(list(held.values()))))
    else:
        print("There are too few rows to estimate a held-out error.")
    steps.write(gp, output)
