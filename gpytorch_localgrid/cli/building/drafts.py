"""From a survey to a draft of its map: fit each kernel that is in question, and keep the better."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError

from ..._errors import AccuracyWarning, MapSizeError
from ...io.geo.coordinates import Coordinates
from ...io.surveys.survey import CHOICE, Columns, Survey
from ...models.coupled.coupled_map import CoupledMap
from ...models.fitting.trend import FEW_ROWS
from ...models.gmrf.gmrf import GMRF
from ...models.places import Places
from ...models.surveys import kernel_choice, recipes, surveying
from ...models.surveys.surveying import AnyMap, Measurements
from ..console import progress
from ..maps import consistency_checks, reports, steps
from . import sizing
from .jobs import Draft, Job

_Learn = Callable[[list[AnyMap], Measurements, np.ndarray], tuple[AnyMap, np.ndarray | None]]


class _Built(NamedTuple):
    gp: AnyMap
    survey: Survey  # with the noise that this map has learned for each file
    noises: np.ndarray | None
    warned: list[warnings.WarningMessage]


def draft(candidates: dict[str, list[AnyMap]], job: Job, why: str, nested: bool, trend: bool) -> Draft:
    """Its fit takes all the job's rows. Those that a large survey holds out are left out of the sums alone.

    Args:
        candidates: by the names of one or two kernels, the empty maps that `recipes.learn` picks from.
        why: the reason that there is only one, if the user did not choose it.
        nested, trend: as for `recipes.learn`.
    """
    first = next(iter(candidates.values()))[0]
    learns_kernel, learns_noise = recipes.learns(first)
    survey = job.rows(fitted=learns_kernel or learns_noise or "Matern" in candidates)
    split = job.split(first, survey)
    learn = partial(recipes.learn, nested=nested, trend=trend)
    name, best, reason = _best(candidates, job, survey, split.held_rows, learn)
    for warning in best.warned:
        warnings.warn(warning.message, stacklevel=1)
    for doubt in _doubts(best.gp, survey.x) if learns_kernel else []:
        warnings.warn(doubt, AccuracyWarning, stacklevel=1)
    if reason or why:
        best.gp.metadata[CHOICE] = f"Chose the {name} kernel: {reason or why}."
    reports.print_hyperparameters(best.gp)
    if learns_noise and survey.noise is None and len(tables := job.sample.files.tables) > 1:
        reports.print_noises([table.path for table in tables], best.noises)
    return Draft(best.gp, best.survey, split, best.noises)


def draft_coupled(gp: CoupledMap, job: Job, given: recipes.Given) -> Draft:
    """As `draft`, for a magnetic field or uncertain poses."""
    survey, learns_kernel = job.rows(fitted=True), recipes.learns(gp)[0]
    split = job.split(gp, survey)
    with progress("Fitting"):
        recipes.learn_coupled(gp, survey.measurements, survey.poses, given)
    steps.add(gp, job.training(survey.without(split.held_rows)))
    for doubt in _doubts(gp, survey.x) if learns_kernel else []:
        warnings.warn(doubt, AccuracyWarning, stacklevel=1)
    reports.print_hyperparameters(gp)
    return Draft(gp, survey, split)


def draft_like(model: AnyMap, job: Job, own_noise: bool, device: torch.device, memory_limit: float) -> Draft:
    """On the kernel and nodes of `model`. With `own_noise`, its usual noise is the survey's."""
    survey = job.rows(fitted=False)
    surveying.check_trend(model, survey.measurements)
    check = consistency_checks.RowCheck(model, job.sample.files)
    check.add(survey)
    check.warn(consistency_checks.REMEDY)
    gp, split = recipes.empty_like(model).to(device), job.split(model, survey)
    gp.metadata, gp.memory_limit = Columns.of(model).as_metadata() | Coordinates.of(model).as_metadata(), memory_limit
    if own_noise and survey.noise is not None and Columns.of(model).noise is None:
        recipes.set_noise(gp, np.median(survey.noise, 0))
    steps.add(gp, job.training(survey.without(split.held_rows)))
    reports.print_hyperparameters(gp)
    return Draft(gp, survey, split)


def _best(
    candidates: dict[str, list[AnyMap]], job: Job, survey: Survey, held_rows: np.ndarray, learn: _Learn
) -> tuple[str, _Built, str]:
    """The kernel's name, its map without the held rows, and the reason if there was a choice."""
    built, failures = {}, {}
    needed = job.training if len(candidates) == 1 else lambda rows: rows  # a comparison takes all
    for name, maps in candidates.items():
        try:
            built[name] = _build_one(name, maps, survey, held_rows, learn, needed)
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
                {name: each.survey.measurements for name, each in built.items()},
                held_rows,
            )
    return name, built[name], why


def _build_one(
    name: str,
    maps: list[AnyMap],
    survey: Survey,
    held_rows: np.ndarray,
    learn: _Learn,
    needed: Callable[[Survey], Survey],
) -> _Built:
    """Its warnings are kept back, as they only matter if it is chosen."""
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        with progress(f"Fitting the {name} kernel"):
            gp, noises = learn(maps, survey.measurements, survey.files)
        if noises is not None:
            survey = survey._replace(noise=noises[survey.files])
        steps.add(gp, needed(survey.without(held_rows)))
    return _Built(gp, survey, noises, warned)


def _doubts(gp: AnyMap, x: np.ndarray) -> Iterator[str]:
    """About a fitted kernel."""
    if (places := len(Places.of(x).counts)) < FEW_ROWS:
        few = f"{places} rows" if places == len(x) else f"{places} places"
        yield (
            f"A kernel fitted to {few} is a guess, and its error bars may be far too narrow. Give --lengthscale, "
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
