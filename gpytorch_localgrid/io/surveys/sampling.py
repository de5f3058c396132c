"""The rows that a map is fitted to: all of them, or of a large survey a sample that shows the field at every scale."""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..geo import recognition, systems
from ..geo.coordinates import Coordinates
from .survey import Survey
from .survey_files import Part, SurveyFiles

MOST_ROWS = 500_000
_CENTRES, _NEIGHBOURS, _SCOUTS = 32, 16, 50_000

# Applies a function to each part and combines the results in order, in this process or on a cluster.
Fold = Callable[[Callable[[Part], Any], Sequence[Part], Callable[[Any, Any], Any]], Any]
# A new map's coordinates, from some of its positions and the system that their file declares.
Choose = Callable[[np.ndarray, str | None], Coordinates]


def fold_here(function: Callable[[Part], Any], parts: Sequence[Part], combine: Callable[[Any, Any], Any]) -> Any:
    return functools.reduce(combine, map(function, parts))


class Sample(NamedTuple):
    """`total` and `skipped` are of the whole survey. `rows` keep their order."""

    files: SurveyFiles
    rows: Survey
    total: int
    skipped: int

    @property
    def complete(self) -> bool:
        return len(self.rows.x) == self.total


class _Tally(NamedTuple):
    """Of some parts: the rows with the lowest scores, and those at the ends of each axis."""

    rows: Survey
    scores: np.ndarray
    extremes: Survey
    total: int
    skipped: int
    notes: dict[tuple[int, str], str]  # of the tables, by the file and their words


def draw(files: SurveyFiles, choose: Choose | None, fold: Fold = fold_here) -> Sample:
    """Read all rows, keep a uniform sample, and `choose` the coordinates if the map is new."""
    if files.reading.columns.group:
        whole = next(files.batches(), None)
        tally = whole and _Tally(whole, whole.keys, whole.rows(slice(0)), len(whole.x), whole.skipped, {})
    else:
        tally = fold(functools.partial(_tally, _key), files.parts(), _combined)
    files.check_not_empty(*((tally.total, tally.skipped) if tally else (0, 0)))
    assert tally
    for (file, words), note in tally.notes.items():
        if words not in map(_words, (table := files.tables[file]).notes):  # it was made on a worker's copy
            table.notes.append(note + " That is from one part of the file." * (len(table.parts()) > 1))
    rows = tally.rows
    if choose:
        try:
            files = _with_coordinates(files, Survey.joined([rows, tally.extremes]), choose)
        except recognition.NoPlaceError:  # with coordinates, a second reading skips those rows or names their lines
            return draw(_with_coordinates(files, _possible(files, rows), choose), None, fold)
        own = zip(files.tables, np.split(rows.x, rows.files.searchsorted(range(1, len(files.tables)))), strict=True)
        rows = rows._replace(x=np.concatenate([files.reading.placed(x, table) for table, x in own if len(x)]))
    return Sample(files, rows, tally.total, tally.skipped)


def focused(uniform: Sample, above: float, fold: Fold = fold_here) -> Survey:
    """Read the rows with keys `above` a value again, for a sample that is dense around a few random centres.

    A uniform sample of a wide survey has no close pairs, and so cannot tell detail from noise. Here a row's chance
    falls with the volume within its distance of a centre, which gives every octave of distance about as many rows.
    The choice depends on positions alone, so the likelihood of the sample is still the model's.
    """
    x = uniform.rows.x[uniform.rows.keys.argsort()[:_SCOUTS]]
    scales = np.where(x.std(0) > 0, x.std(0), 1)
    centres = x[:_CENTRES] / scales
    radii = KDTree(x / scales).query(centres, [min(_NEIGHBOURS, len(x))])[0][:, 0]
    score = _Nearness(centres[radii > 0], radii[radii > 0], scales, above)  # a parked sensor makes no centre
    tally = fold(functools.partial(_tally, score), uniform.files.parts(), _combined)
    return tally.rows.rows(np.isfinite(tally.scores))


@dataclass(frozen=True)
class _Nearness:
    centres: np.ndarray
    radii: np.ndarray  # within which each has the same number of rows
    scales: np.ndarray
    above: float

    def __call__(self, rows: Survey) -> np.ndarray:
        volumes = 1.0
        if len(self.centres):
            distances, nearest = KDTree(self.centres).query(rows.x / self.scales)
            volumes = (distances / self.radii[nearest]) ** len(self.scales)
        return np.where(rows.keys > self.above, rows.keys * volumes, np.inf)


def _key(rows: Survey) -> np.ndarray:
    return rows.keys


def _tally(score: Callable[[Survey], np.ndarray], part: Part) -> _Tally | None:
    chunks = (_Tally(rows, score(rows), _ends(rows), len(rows.x), rows.skipped, {}) for rows in part.chunks())
    tally = functools.reduce(_combined, chunks, None)
    return tally and tally._replace(notes={(part.file, _words(note)): note for note in part.table.notes})


def _words(note: str) -> str:
    return re.sub(r"[\d,]+", "", note)


def _combined(first: _Tally | None, second: _Tally | None) -> _Tally | None:
    if first is None or second is None:
        return first or second
    scores = np.r_[first.scores, second.scores]
    kept = np.ones(len(scores), bool)
    if len(scores) > MOST_ROWS:
        limit = np.partition(scores, MOST_ROWS - 1)[MOST_ROWS - 1]
        kept = scores < limit
        kept[np.flatnonzero(scores == limit)[: MOST_ROWS - kept.sum()]] = True
    cut = len(first.scores)
    rows = Survey.joined([first.rows.rows(kept[:cut]), second.rows.rows(kept[cut:])])
    extremes = _ends(Survey.joined([first.extremes, second.extremes]))
    counts = first.total + second.total, first.skipped + second.skipped
    return _Tally(rows, scores[kept], extremes, *counts, second.notes | first.notes)


def _ends(rows: Survey) -> Survey:
    return rows.rows(np.r_[rows.x.argmin(0), rows.x.argmax(0)]) if len(rows.x) else rows


def _with_coordinates(files: SurveyFiles, rows: Survey, choose: Choose) -> SurveyFiles:
    """The system is the first file's, or if that has none, the first that is declared. All files set the centre."""
    declared = np.array([files.reading.crs_of(table) for table in files.tables], object)
    own = {crs: rows.x[(declared == crs)[rows.files]] for crs in dict.fromkeys(declared[np.unique(rows.files)])}
    for crs, x in own.items():
        if (coordinates := choose(x, crs)).crs:
            break
    if coordinates.geographic and len(own) > 1:
        for crs, x in own.items():
            pair = coordinates.order[:2]
            x[:, pair] = systems.transform(x[:, pair], crs or str(coordinates.crs), str(coordinates.crs))
        coordinates = choose(np.concatenate(list(own.values())), coordinates.crs)
    files = files.changed(coordinates=coordinates)
    # Columns of metres may be called longitude and latitude, if --crs says so.
    mislabelled = None in own and not coordinates.geographic and recognition.named_degrees(files.reading.columns.inputs)
    return files.changed(crs=coordinates.crs) if mislabelled else files


def _possible(files: SurveyFiles, rows: Survey) -> Survey:
    """Those that could be degrees, or else all."""
    kept = ~recognition.impossible(rows.x[:, files.reading.horizontal])
    return rows.rows(kept) if kept.any() else rows
