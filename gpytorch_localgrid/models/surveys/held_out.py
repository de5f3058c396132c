"""The error of a map on measurements that it has not seen: which rows to hold out together, and their scores."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from ...likelihoods.noisy_input import NoisyInputLikelihood
from ...likelihoods.pose_errors import error_loadings
from ..coupled.coupled_map import CoupledMap
from ..coupled.magnetic_field_gp import MagneticFieldGP
from ..coupled.pose_batches import pose_middles
from ..hyperparameters import mean_values
from ..local_grid_gp import LocalGridGP
from ..places import Places
from . import recipes
from .repeated_readings import place_means
from .surveying import AnyMap, Measurements, answers, noise_of

# A tenth of fewer places than this gives too noisy a score, so every row is held out once, in folds.
SMALL_SURVEY = 2000
_FEWEST = 10  # places or poses, for any score
_RUN = 20  # rows of a track
_MOST_PLACES = {1: 2000, 2: 2000, 3: 600}  # to hold out of a large survey; a variance costs far more in 3-D
_MAGNETIC_RUNS, _MOST_ROWS, _MOST_SCORED = 16, 20_000, 1500


class Split(NamedTuple):
    """How a survey is scored. It has `folds` or rows that are `held`, or neither if it is too small.

    Attributes:
        units: each row's place, pose or run of poses. The rows of a unit share errors, and are held out together.
        run: the poses in a unit.
        held: the rows that a large survey's map is first built without, by the length of the runs that they come in.
        folds: the rows of each fold of a small survey.
    """

    units: np.ndarray
    run: int
    held: dict[int, np.ndarray]
    folds: list[np.ndarray]

    @property
    def held_rows(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *self.held.values()])


class Residuals(NamedTuple):
    """Each is (n, outputs)."""

    y: np.ndarray
    errors: np.ndarray
    std: np.ndarray  # of a measurement


def split(gp: AnyMap, x: np.ndarray, poses: np.ndarray | None) -> Split:
    """`poses` are numbered from 0 as they came. Apart from tracks, the order of the rows does not matter."""
    rng, run, coupled = np.random.default_rng(0), 1, isinstance(gp, CoupledMap)
    if isinstance(gp, MagneticFieldGP):  # its errors stay alike for long, so its runs are as long as leaves enough
        poses = np.arange(len(x)) if poses is None else poses
        run = max(_poses_to_hold(poses) // _MAGNETIC_RUNS, 1)
    units = Places.of(x).numbers if poses is None else poses // run
    count = int(units.max()) + 1
    if count < _FEWEST:
        return Split(units, run, {}, [])
    if len(x) < SMALL_SURVEY / 2 if coupled else count < SMALL_SURVEY:
        folds = 5 if coupled else 10
        numbers = (rng.permutation(count) % folds)[units]
        return Split(units, run, {}, [np.flatnonzero(numbers == fold) for fold in range(folds)])

    def rows_of(chosen: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.isin(units, chosen))

    if coupled:
        total = max(_poses_to_hold(units if poses is None else poses) // run, 1)
        return Split(units, run, {run: rows_of(rng.choice(count, total, replace=False))}, [])
    total = min(count // 10, _MOST_PLACES[x.shape[1]])
    if total < 2 * _RUN * _FEWEST or not _is_track(x):
        return Split(units, run, {1: rows_of(rng.choice(count, total, replace=False))}, [])
    # Along a track, single rows have close neighbours and flatter the map. Runs show how it bridges a gap.
    starts = _RUN * rng.choice(len(x) // _RUN, total // 2 // _RUN, replace=False)
    runs = units[starts[:, None] + np.arange(_RUN)]
    singles = np.setdiff1d(rng.choice(count, total // 2, replace=False), runs)
    return Split(units, run, {1: rows_of(singles), _RUN: rows_of(runs)}, [])


def _poses_to_hold(poses: np.ndarray) -> int:
    count = int(poses.max()) + 1
    return min(count // 10, max(_MOST_ROWS * count // len(poses), _MAGNETIC_RUNS))


def _is_track(x: np.ndarray) -> bool:
    """Whether successive rows are far closer together than rows in general."""
    scaled = x / x.std(0).clip(1e-300)
    return bool(np.median(np.linalg.norm(np.diff(scaled, axis=0), axis=1)) < 0.1)


def cross_validate(
    gp: AnyMap, rows: Measurements, poses: np.ndarray | None, folds: list[np.ndarray],
    progress: Callable[[int, int], object],
) -> Residuals:  # fmt: skip
    """Each row against a map of the other folds, which has the hyperparameters and the lattice of `gp`."""
    result = np.empty((3, *rows.y.shape))
    for done, fold in enumerate(folds, 1):
        others = np.delete(np.arange(len(rows.x)), fold)
        if isinstance(gp, LocalGridGP) and rows.x.shape[1] == 3:
            result[:, fold] = _dense_residuals(gp, rows.rows(others), rows.rows(fold))
        else:
            part = recipes.empty_like(gp)
            part.memory_limit = gp.memory_limit
            with warnings.catch_warnings(action="ignore"):  # the whole map has given them
                recipes.add(part, rows.rows(others), None if poses is None else poses[others])
                result[:, fold] = residuals(part, rows.rows(fold), None if poses is None else poses[fold])
        progress(done, len(folds))
    return Residuals(*result)


@torch.no_grad()
def _dense_residuals(gp: Any, known: Measurements, rows: Measurements) -> Residuals:
    """By the exact GP that the map stands for. In 3-D, a lattice for each fold would take many times as long."""
    fixed, known = gp._content.fixed, place_means(gp, known)
    x, y, noise, at = (torch.from_numpy(np.array(part)).to(gp._device()) for part in (*known, rows.x))

    def covariance(one: torch.Tensor, other: torch.Tensor) -> torch.Tensor:
        return fixed.kernel(one - x[0], other - x[0]).to_dense().expand(y.shape[1], -1, -1)

    among = covariance(x, x)
    prior = among[:, :1, 0]
    root = torch.linalg.cholesky(among + torch.diag_embed(noise.T + 1e-10 * prior))
    sides = torch.cat([(y - mean_values(fixed.mean, x)).T[..., None], covariance(x, at)], -1)
    white = torch.linalg.solve_triangular(root, sides, upper=False)
    mean = mean_values(fixed.mean, at) + (white[..., :1] * white[..., 1:]).sum(1).T
    variance = (prior - white[..., 1:].square().sum(1)).T.clamp(min=0)
    return Residuals(rows.y, rows.y - mean.cpu().numpy(), np.sqrt(variance.cpu().numpy() + noise_of(gp, rows)))


def residuals(gp: AnyMap, rows: Measurements, poses: np.ndarray | None, scored: Any = slice(None)) -> Residuals:
    """Of the `scored` rows. Their own poses are as uncertain as the others, so their error bars allow for that."""
    extra, rows = variance_from_poses(gp, rows.x, poses)[scored], rows.rows(scored)
    mean, _, std = answers(gp, rows.x, rows.noise)
    return Residuals(rows.y, rows.y - mean, np.sqrt(std**2 + extra))


def held_scores(gp: AnyMap, rows: Measurements, poses: np.ndarray | None, run: int) -> dict[str, Any]:
    """`scores` on rows that were held out in runs of this length."""
    scored = np.arange(len(rows.x))
    if isinstance(gp, CoupledMap):
        scored = np.random.default_rng(0).permutation(scored)[:_MOST_SCORED]
    return scores(gp, residuals(gp, rows, poses, scored), rows.x, poses, run)


def scores(gp: AnyMap, found: Residuals, x: np.ndarray, poses: np.ndarray | None, run: int) -> dict[str, Any]:
    """The error of each output, as JSON data. Each place counts alike, however many readings it has."""
    places = Places.of(x)
    weights = None if isinstance(gp, CoupledMap) else 1 / places.counts[places.numbers]

    def mean(values: np.ndarray) -> np.ndarray:
        return np.average(values, 0, weights)

    return {
        "run": run,
        "count": len(found.y),
        "total": len(places.counts) if poses is None else len(np.unique(poses)),
        "rmse": np.sqrt(mean(found.errors**2)).tolist(),
        "coverage": mean(np.abs(found.errors) < 1.96 * found.std).tolist(),
        "spread": np.sqrt(mean((found.y - mean(found.y)) ** 2)).tolist(),
    } | ({} if poses is None else {"poses": True})


@torch.no_grad()
def variance_from_poses(gp: AnyMap, x: np.ndarray, poses: np.ndarray | None) -> np.ndarray:
    """What the errors of their poses add to the variance of readings at x."""
    if not (isinstance(gp, CoupledMap) and isinstance(likelihood := gp.likelihood, NoisyInputLikelihood)):
        return np.zeros((len(x), 1))
    points = torch.from_numpy(x)
    numbers = torch.from_numpy(np.arange(len(x)) if poses is None else np.unique(poses, return_inverse=True)[1])
    arms = points - pose_middles(points, numbers, int(numbers.max()) + 1)[numbers]
    values = gp(points).mean[:, None] if isinstance(gp, MagneticFieldGP) else None
    covariances = likelihood.input_covar, likelihood.orientation_covar
    loadings = error_loadings(gp._jacobians(points)[:, None], arms[:, None], values, *covariances)
    return loadings.square().sum((1, 3)).numpy()
