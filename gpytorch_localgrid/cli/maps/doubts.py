"""Warnings about new rows that contradict a map, as values in another unit or swapped axes do."""

import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError

from ..._errors import MapSizeError
from ...io.geo.coordinates import Coordinates
from ...io.surveys.survey import Survey
from ...io.surveys.survey_files import SurveyFiles
from ...models.coupled.magnetic_field_gp import MagneticFieldGP
from ...models.gmrf.fields import total_variance
from ...models.gmrf.gmrf import GMRF
from ...models.hyperparameters import mean_values
from ...models.local_grid_gp import LocalGridGP
from ...models.surveys.surveying import anomaly_std, answers
from ...spde.lattice_domain import LatticeDomain

_ROWS, _ROWS_IN_SPACE = 32, 6  # of each file; a variance costs far more in 3-D
# A gross miss is beyond the first in its own standard deviations, and beyond the second in the prior's.
_MISS, _LEAST_MISS = 6.0, 0.5
# In diagonals of the map's box: rows beyond the first are far away, and rows within the second fit.
_FAR, _NEAR = 10.0, 2.0
# The largest maps to solve for the sake of a check.
_MOST_NODES, _MOST_BYTES = 50_000, 50e6


def watched(gp: Any, files: SurveyFiles, batches: Iterable[Survey]) -> Iterator[Survey]:
    """The batches, with a look at each file's first rows before they are added."""
    if not gp.num_points or getattr(gp, "_num_paths", None):
        yield from batches
        return
    box, extent, seen = gp.bounds.cpu().numpy(), Coordinates.extent(gp), set[int]()
    for batch in batches:
        solved = not seen  # later, a query would have to solve for what was added
        for file in sorted(set(np.unique(batch.files).tolist()) - seen):
            seen.add(file)
            rows = batch.rows(batch.files == file)
            inside = rows.rows(((rows.x >= box[0]) & (rows.x <= box[1])).all(1))
            doubts = _misses(gp, _few(inside), files, solved) if len(inside.x) else _swap(gp, _few(rows), files, extent)
            for doubt in doubts:
                remedy = "An update cannot be undone: if they are wrong, build the map again."
                warnings.warn(f"{files.tables[file].path}: {doubt} {remedy}", stacklevel=1)
        yield batch


def _few(rows: Survey) -> Survey:
    return rows.rows(slice(None, None, -(-len(rows.x) // (_ROWS if rows.x.shape[1] < 3 else _ROWS_IN_SPACE))))


def _swap(gp: Any, rows: Survey, files: SurveyFiles, extent: np.ndarray) -> Iterator[str]:
    if extent.shape[1] < 2:
        return
    pair = list(files.reading.horizontal)
    points, (low, high) = Coordinates.of(gp).from_map(rows.x)[:, pair], extent[:, pair]
    away, swapped = (np.linalg.norm(x - x.clip(low, high), axis=1) for x in (points, points[:, ::-1]))
    if away.min() > _FAR * (size := np.linalg.norm(high - low)) and np.median(swapped) <= _NEAR * size:
        both = " and ".join(files.reading.columns.inputs[place] for place in pair)
        yield f"its rows lie far outside the map, but would fit with {both} swapped. Check its headers."


def _misses(gp: Any, rows: Survey, files: SurveyFiles, solved: bool) -> Iterator[str]:
    if (expected := _expected(gp, rows, solved)) is None:
        return
    mean, variance, prior, telling = np.broadcast_arrays(*expected, rows.y)[:4]
    noise = np.array(gp._content.fixed.noise or 0) if rows.noise is None else rows.noise.reshape(len(rows.x), -1)
    missed = telling & (np.square(rows.y - mean) > np.maximum(_MISS**2 * (variance + noise), _LEAST_MISS**2 * prior))
    for output in np.flatnonzero(missed.sum(0) > telling.sum(0) / 2)[:1]:
        row = missed[:, output].argmax()
        yield (
            f"{missed[:, output].sum()} of the {telling[:, output].sum()} values of "
            f"{files.reading.columns.targets[output]} that were compared are far from the map's, such as "
            f"{rows.y[row, output]:.5g} where it expects {mean[row, output]:.5g}. Check their unit, datum and sign."
        )


@torch.no_grad()
def _expected(gp: Any, rows: Survey, solved: bool) -> tuple[Any, Any, Any, Any] | None:
    """The mean, its variance, the prior's variance, and where the map knows enough. The prior's, if that is cheaper.

    None if there is nothing to doubt, or no cheap way to tell.
    """
    content, x = gp._content, rows.x
    points, prior = torch.tensor(x).to(content.device), _prior_variances(gp, x)
    if solved and _is_quick(gp):
        with warnings.catch_warnings(action="ignore"), suppress(MapSizeError, NotPSDError):  # the update reports those
            errors = rows.y - gp(x).mean.numpy().reshape(len(x), -1)
            if (errors**2 <= _LEAST_MISS**2 * prior).all():  # which spares the variances
                return None
            mean, std, _ = answers(gp, x)
            return mean, std**2, prior, std**2 < prior / 2
    if isinstance(gp, MagneticFieldGP):  # even its constant field takes a solve
        return None
    return mean_values(content.fixed.mean, points).cpu().numpy(), prior, prior, True


def _prior_variances(gp: Any, x: np.ndarray) -> np.ndarray:
    """Of each output, or one for all."""
    content = gp._content
    if isinstance(gp, GMRF):
        return np.array([total_variance(fields) for fields in content.fields])
    if isinstance(gp, MagneticFieldGP):
        return np.array([anomaly_std(gp) ** 2])
    if isinstance(gp, LocalGridGP):
        return np.array([field.basis.profile.variance for field in content.fields])
    return content.fixed.kernel(torch.tensor(x).to(content.device), diag=True).reshape(-1, len(x)).T.cpu().numpy()


def _is_quick(gp: Any) -> bool:
    """A `LocalGridGP` answers from the nodes nearby. The others solve all of theirs."""
    if not isinstance(gp, GMRF):
        return isinstance(gp, LocalGridGP) or gp.nbytes <= _MOST_BYTES
    content: Any = gp._content
    if not isinstance(content.domain, LatticeDomain):
        return len(content.domain.state()[1]["vertices"]) <= _MOST_NODES
    shapes = (shape for fields in content.fields for shape in content.domain.shapes(content.extent, fields))
    return sum(map(math.prod, shapes)) <= _MOST_NODES
