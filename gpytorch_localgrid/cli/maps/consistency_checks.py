"""Warnings about rows or maps that contradict a map, as those in another unit or from rougher ground do."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from linear_operator.utils.errors import NotPSDError

from ..._errors import MapSizeError, warn
from ...io.geo.coordinates import Coordinates
from ...io.surveys.survey import SCORES, Columns, Survey
from ...io.surveys.survey_files import SurveyFiles
from ...models.surveys import consistency
from ...models.surveys.consistency import Comparison, Disagreement
from ..console import progress

_ROWS, _ROWS_IN_SPACE = 400, 60  # of each file; a variance costs far more in 3-D
_FULL_SAMPLES, _FEWEST_ROWS = 10, 20  # more files than the first share those samples, down to the second each
# In diagonals of the map's box: rows beyond the first are far away, and rows within the second fit.
_FAR, _NEAR = 10.0, 2.0
_LEAST_COVERAGE = 0.75  # of a held-out score that is kept in a map
REMEDY = "For a map that suits all the data, give all their files to one `localgrid map`."
_ROUGH = "They are rougher or noisier than the map's kernel allows, so its error bars are too narrow there."
_LOOK = "Check their unit, datum and sign. If they are right, the map's mean and kernel do not hold there."


class RowCheck:
    """Takes a sample of every batch of the files, to compare with a map that holds none of their rows."""

    def __init__(self, gp: Any, files: SurveyFiles) -> None:
        self._gp, self._files = gp, files
        self._most = max(_most_rows(gp) * _FULL_SAMPLES // max(len(files.tables), _FULL_SAMPLES), _FEWEST_ROWS)
        self._rows: Survey | None = None
        self._among_neighbours: Comparison | None = None  # of those rows, if the map allows it

    def add(self, batch: Survey) -> None:
        if not _can_answer(self._gp):
            return
        rows = batch.rows(self._sample(batch))
        found = consistency.against_neighbours(self._gp, batch.measurements, rows.x)
        if self._rows is not None:
            rows = Survey.joined([self._rows, rows])
            found = found and self._among_neighbours and Comparison.joined([self._among_neighbours, found])
        kept = self._sample(rows)
        self._rows, self._among_neighbours = rows.rows(kept), found and found.rows(kept)

    def _sample(self, rows: Survey) -> np.ndarray:
        """Each file's rows with the lowest keys, so that a sample of samples is one of the whole file."""
        order = np.lexsort((rows.keys, rows.files))
        ranks = np.arange(len(order)) - rows.files[order].searchsorted(rows.files[order])
        return order[ranks < self._most]

    def warn(self, remedy: str) -> None:
        if self._rows is None:
            return
        for file in np.unique(self._rows.files):
            own = self._rows.files == file
            rows, among_neighbours = self._rows.rows(own), self._among_neighbours and self._among_neighbours.rows(own)
            faults = [*self._swapped_axes(rows)]
            with _comparing():
                faults = faults or [*self._contradictions(rows, among_neighbours)]
            for fault in faults:
                warn(f"{self._files.tables[file].path}: {fault} {remedy}", UserWarning)

    def _contradictions(self, rows: Survey, among_neighbours: Comparison | None) -> Iterator[str]:
        names = self._files.reading.columns.targets
        against_map = consistency.against_map(self._gp, rows.measurements, rows.poses)
        far = {each.output: each for each in consistency.disagreements(against_map)}
        rough = {each.output: each for each in consistency.disagreements(among_neighbours)} if among_neighbours else {}
        for output in sorted(far | rough):
            if output in rough and not (output in far and far[output].one_sided):
                counts, size = _counts(rough[output], names), _size(rough[output])
                yield f"{counts} differ from what their neighbours predict, {size}. {_ROUGH}"
            else:
                yield f"{_counts(far[output], names)} contradict the map, {_size(far[output])}. {_LOOK}"

    def _swapped_axes(self, rows: Survey) -> Iterator[str]:
        gp, reading, extent = self._gp, self._files.reading, Coordinates.extent(self._gp)
        if extent.shape[1] < 2:
            return
        pair = list(reading.horizontal)
        points, (low, high) = Coordinates.of(gp).from_map(rows.x)[:, pair], extent[:, pair]
        away, swapped = (np.linalg.norm(x - x.clip(low, high), axis=1) for x in (points, points[:, ::-1]))
        if away.min() > _FAR * (size := np.linalg.norm(high - low)) and np.median(swapped) <= _NEAR * size:
            both = " and ".join(reading.columns.inputs[place] for place in pair)
            yield f"its rows lie far outside the map, but would fit with {both} swapped. Check its headers."


def between_maps(gp: Any, other: Any, path: Path) -> list[str]:
    """What to warn of if `other`, which is from `path`, is merged into `gp`. Call it before they are."""
    if not (_can_answer(gp) and _can_answer(other)) or gp._shape() != other._shape():
        return []
    names, faults = Columns.of(gp).targets, []
    with _comparing():
        for each in consistency.disagreements(consistency.between_maps(gp, other, _most_rows(gp))):
            faults.append(f"{_counts(each, names)} contradict the maps before it, {_size(each)}. {_LOOK}")
    for test in other.metadata.get(SCORES, [])[:1]:
        for name, coverage in zip(names, test["coverage"], strict=False):
            if coverage < _LEAST_COVERAGE - 2 * (0.25 / test.get("total", test["count"])) ** 0.5:
                faults.append(f"its 95% intervals cover only {coverage:.0%} of its held-out values of {name}. {_ROUGH}")
    return [f"{path}: {fault} {REMEDY}" for fault in faults]


@contextmanager
def _comparing() -> Iterator[None]:
    """A map that cannot be solved is for the command itself to report."""
    with progress("Comparing"), warnings.catch_warnings(action="ignore"), suppress(MapSizeError, NotPSDError):
        yield


def _can_answer(gp: Any) -> bool:
    return bool(gp.num_points) and not getattr(gp, "_num_paths", None)


def _most_rows(gp: Any) -> int:
    return _ROWS if (gp._shape()[0] or 0) < 3 else _ROWS_IN_SPACE


def _counts(found: Disagreement, names: list[str]) -> str:
    return f"{found.missed} of the {found.compared} values of {names[found.output]} that were compared"


def _size(found: Disagreement) -> str:
    side = "off" if not found.one_sided else "higher" if found.offset > 0 else "lower"
    return f"being typically {abs(found.offset):.3g} {side}, which is {found.size:.3g} standard deviations"
