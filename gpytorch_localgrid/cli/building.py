"""From a survey to a map of it: fit each kernel that is in question, keep the better, and estimate its error."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from linear_operator.utils.errors import NotPSDError

from ..io.survey import CHOICE, SCORES, Survey
from ..models import kernel_choice, recipes, surveying
from ..models.surveying import AnyMap
from . import reports, steps
from .console import progress


class _Built(NamedTuple):
    gp: AnyMap
    survey: Survey  # with the noise that this map has learned for each file
    noises: np.ndarray | None
    warned: list[warnings.WarningMessage]


def build(candidates: dict[str, list[AnyMap]], survey: Survey, files: Sequence[Path], fitted: bool, why: str = "") -> AnyMap:
    """The map of the whole survey. Its fit and its scores leave out some rows, which are added last.

    Args:
        candidates: by the names of one or two kernels, the empty maps that `recipes.learn` picks from.
        fitted: whether their hyperparameters are all settled already.
        why: the reason that there is only one, if the user did not choose it.
    """
    held = surveying.held_out_rows(*survey.x.shape)
    held_rows = np.concatenate([np.zeros(0, int), *held.values()])
    built, failures = {}, {}
    for name, maps in candidates.items():
        try:
            built[name] = _build_one(name, maps, survey, held_rows, fitted)
        except (ValueError, NotPSDError) as error:
            failures[name] = error
    if not built:
        raise ValueError(str(next(iter(failures.values()))))
    name = next(iter(built))
    for other, failure in failures.items():
        why = f"the {other} map could not be made ({str(failure).split('. ')[0].rstrip('.')})"
    if len(built) > 1:
        with progress("Comparing"):
            name, why = kernel_choice.choose(
                {name: each.gp for name, each in built.items()},
                {name: each.survey.without(held_rows).measurements for name, each in built.items()},
                {name: each.survey.rows(held_rows).measurements for name, each in built.items()},
            )
    gp, survey, noises, warned = built[name]
    for warning in warned:
        warnings.warn(warning.message, stacklevel=1)
    if why:
        gp.metadata[CHOICE] = f"Chose the {name} kernel: {why}."
    reports.print_hyperparameters(gp)
    reports.print_nodes(gp)
    for path, variances in zip(files, [] if noises is None else noises, strict=False):
        print(f"Noise std of {path}: {', '.join(f'{variance**0.5:.5g}' for variance in variances)}")
    if not held:
        print("There are too few rows to estimate a held-out error.")
        return gp
    with progress("Scoring"):
        gp.metadata[SCORES] = [
            {"run": run, **surveying.scores(gp, *survey.rows(rows).measurements)} for run, rows in held.items()
        ]
    reports.print_scores(gp)
    steps.add(gp, survey.rows(held_rows))
    return gp


def _build_one(name: str, maps: list[AnyMap], survey: Survey, held_rows: np.ndarray, fitted: bool) -> _Built:
    """Its warnings are kept back, as they only matter if it is chosen."""
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        gp, training, noises = maps[0], survey.without(held_rows), None
        if not fitted:
            with progress(f"Fitting the {name} kernel"):
                gp, noises = recipes.learn(maps, training.measurements, training.files)
        if noises is not None:
            survey = survey._replace(noise=noises[survey.files])
        steps.add(gp, survey.without(held_rows))
    return _Built(gp, survey, noises, warned)
