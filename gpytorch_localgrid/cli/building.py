"""From a survey to a map of it: fit each kernel that is in question, keep the better, and estimate its error."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError

from .._errors import AccuracyWarning, MapSizeError
from ..io.survey import CHOICE, SCORES, Columns, Survey
from ..models import kernel_choice, recipes, surveying
from ..models.coupled_map import CoupledMap
from ..models.fit_scores import held_out_poses, pose_scores
from ..models.gmrf import GMRF
from ..models.surveying import AnyMap
from . import reports, sizing, steps
from .console import progress


class _Built(NamedTuple):
    gp: AnyMap
    survey: Survey  # with the noise that this map has learned for each file
    noises: np.ndarray | None
    warned: list[warnings.WarningMessage]


def build(candidates: dict[str, list[AnyMap]], survey: Survey, files: Sequence[Path], why: str, nested: bool) -> AnyMap:
    """The map of the whole survey. Its fit and its scores leave out some rows, which are added last.

    Args:
        candidates: by the names of one or two kernels, the empty maps that `recipes.learn` picks from.
        why: the reason that there is only one, if the user did not choose it.
        nested: as for `recipes.learn`.
    """
    held = surveying.held_out_rows(*survey.x.shape)
    learns_kernel, learns_noise = recipes.learns(next(iter(candidates.values()))[0])
    name, best, reason = _best(candidates, survey, _joined(held), nested)
    for warning in best.warned:
        warnings.warn(warning.message, stacklevel=1)
    for doubt in _doubts(best.gp, survey.x) if learns_kernel else []:
        warnings.warn(doubt, AccuracyWarning, stacklevel=1)
    if reason or why:
        best.gp.metadata[CHOICE] = f"Chose the {name} kernel: {reason or why}."
    reports.print_hyperparameters(best.gp)
    reports.print_nodes(best.gp)
    if learns_noise and survey.noise is None and len(files) > 1:
        reports.print_noises(files, best.noises)
    return _scored_and_completed(best.gp, best.survey, held)


def build_coupled(gp: CoupledMap, survey: Survey, given: recipes.Given) -> CoupledMap:
    """Likewise, for a magnetic field or uncertain poses."""
    held, learns_kernel = _held_out(gp, survey), recipes.learns(gp)[0]
    training = survey.without(_joined(held))
    with progress("Fitting"):
        recipes.learn_coupled(gp, training.measurements, training.poses, given)
    steps.add(gp, training)
    for doubt in _doubts(gp, survey.x) if learns_kernel else []:
        warnings.warn(doubt, AccuracyWarning, stacklevel=1)
    reports.print_hyperparameters(gp)
    reports.print_nodes(gp)
    _scored_and_completed(gp, survey, held)
    return gp


def build_like(model: AnyMap, survey: Survey, own_noise: bool, device: torch.device, memory_limit: float) -> AnyMap:
    """The survey's map on the kernel and nodes of `model`. With `own_noise`, its usual noise is the survey's."""
    surveying.check_trend(model, survey.measurements)
    gp, held = recipes.empty_like(model).to(device), _held_out(model, survey)
    gp.metadata, gp.memory_limit = Columns.of(model).as_metadata(), memory_limit
    if own_noise and survey.noise is not None and Columns.of(model).noise is None:
        recipes.set_noise(gp, np.median(survey.noise, 0))
    try:
        steps.add(gp, survey.without(_joined(held)))
    except MapSizeError as error:
        raise ValueError(f"{error} With --like, the only option is --memory-limit.") from None
    reports.print_hyperparameters(gp)
    reports.print_nodes(gp)
    return _scored_and_completed(gp, survey, held)


def _best(
    candidates: dict[str, list[AnyMap]], survey: Survey, held_rows: np.ndarray, nested: bool
) -> tuple[str, _Built, str]:
    """The kernel's name, its map of all rows but the held ones, and the reason if there was a choice."""
    built, failures = {}, {}
    for name, maps in candidates.items():
        try:
            built[name] = _build_one(name, maps, survey, held_rows, nested)
        except (ValueError, NotPSDError) as error:
            failures[name] = error
    if not built:
        name, failure = next(iter(failures.items()))
        too_large = isinstance(failure, MapSizeError) and sizing.refusal(failure, candidates[name], survey.x)
        raise ValueError(too_large or str(failure))
    name, why = next(iter(built)), ""
    for other, failure in failures.items():
        why = f"the {other} map could not be made ({str(failure).split('. ')[0].rstrip('.')})"
    if len(built) > 1:
        with progress("Comparing"):
            name, why = kernel_choice.choose(
                {name: each.gp for name, each in built.items()},
                {name: each.survey.without(held_rows).measurements for name, each in built.items()},
                {name: each.survey.rows(held_rows).measurements for name, each in built.items()},
            )
    return name, built[name], why


def _build_one(name: str, maps: list[AnyMap], survey: Survey, held_rows: np.ndarray, nested: bool) -> _Built:
    """Its warnings are kept back, as they only matter if it is chosen."""
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        training = survey.without(held_rows)
        with progress(f"Fitting the {name} kernel"):
            gp, noises = recipes.learn(maps, training.measurements, training.files, nested)
        if noises is not None:
            survey = survey._replace(noise=noises[survey.files])
        if survey.noise is not None and recipes.learns(gp)[1]:
            # Of all rows: between files of one size, the held-out ones would tip the median to either file.
            recipes.set_noise(gp, np.median(survey.noise, 0))
        steps.add(gp, survey.without(held_rows))
    return _Built(gp, survey, noises, warned)


def _doubts(gp: AnyMap, x: np.ndarray) -> Iterator[str]:
    """About a fitted kernel."""
    if (rows := len(x)) < recipes.FEW_ROWS:
        yield (
            f"A kernel fitted to {rows} rows is a guess, and its error bars may be far too narrow. Give --lengthscale, "
            "--signal-std and --noise-std if you know them."
        )
    if isinstance(gp, GMRF) and gp._options.spacing:
        # A fitted lengthscale is at least one cell, and means nothing if a few cells cover the whole area.
        detail = np.minimum(surveying.shortest_lengths(gp), np.ptp(x, axis=0) / 3)
        if (detail < 1.05 * np.array(gp._options.spacing)).all():
            yield (
                "The lattice is too wide for this field, whose finer detail is taken for noise. Lower --spacing, which "
                "is in the inputs' units, or leave it out."
            )


def _scored_and_completed(gp: AnyMap, survey: Survey, held: dict[int, np.ndarray]) -> AnyMap:
    if not held:
        print("There are too few rows to estimate a held-out error.")
        return gp
    with progress("Scoring"):
        gp.metadata[SCORES] = [{"run": run, **_scores(gp, survey.rows(rows))} for run, rows in held.items()]
    reports.print_scores(gp)
    steps.add(gp, survey.rows(_joined(held)))
    return gp


def _held_out(gp: AnyMap, survey: Survey) -> dict[int, np.ndarray]:
    if not isinstance(gp, CoupledMap):
        return surveying.held_out_rows(*survey.x.shape)
    run, rows = held_out_poses(gp, np.arange(len(survey.x)) if survey.poses is None else survey.poses)
    return {run: rows} if len(rows) else {}


def _scores(gp: AnyMap, held: Survey) -> dict[str, Any]:
    if not isinstance(gp, CoupledMap):
        return surveying.scores(gp, *held.measurements)
    if held.poses is None:
        return pose_scores(gp, held.measurements, np.arange(len(held.x))) | {"total": len(held.x)}
    return pose_scores(gp, held.measurements, held.poses) | {"total": len(set(held.poses.tolist())), "poses": True}


def _joined(held: dict[int, np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *held.values()])
