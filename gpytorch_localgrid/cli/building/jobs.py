"""From a fitted map to its file: add the rest of the survey, here or on a cluster, and estimate the error."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._errors import counted, warn
from ...io.surveys import sampling
from ...io.surveys.sampling import Sample
from ...io.surveys.survey import SCORES, Survey
from ...io.surveys.survey_files import SurveyFiles
from ...models.coupled.coupled_map import CoupledMap
from ...models.places import Places, count_copies
from ...models.surveys import held_out, recipes
from ...models.surveys.held_out import Split
from ...models.surveys.repeated_readings import weighted
from ...models.surveys.surveying import AnyMap
from ..console import progress
from ..maps import reports, steps

# A map that only fixes the lattice takes this many rows.
_FEW_ROWS = 1000
# Of a large survey: how many rows, or runs of rows along a track, are held out.
_HELD_ROWS, _HELD_RUNS = 1000, 8


class Draft(NamedTuple):
    """A map with its hyperparameters, of the rows that `Job.training` picks."""

    gp: AnyMap
    rows: Survey  # the job's, with the noise that this map has learned for each file
    split: Split
    noises: np.ndarray | None = None  # (files, outputs) variances, if they were learned and differ


class Job(NamedTuple):
    """`client` is a Dask cluster's, or None."""

    sample: Sample
    client: Any
    fold: sampling.Fold

    @property
    def in_memory(self) -> bool:
        """Whether the map that is fitted is also the one to keep."""
        return self.sample.complete and self.client is None

    @property
    def places(self) -> int:
        """How many the survey has, which decides how rich a model it supports. Of a large one, its rows will do."""
        return len(Places.of(self.sample.rows.x).counts) if self.sample.complete else self.sample.total

    def rows(self, fitted: bool) -> Survey:
        """Those to work on. Unless something is to be `fitted`, a uniform sample will do."""
        sample = self.sample
        if sample.complete:
            return sample.rows
        if not fitted or sample.files.reading.run > 1:
            return sample.rows.rows(sample.rows.keys > self._last_held_key())
        with progress("Sampling"):
            return sampling.focused(sample, self._last_held_key(), self.fold)

    def training(self, rows: Survey) -> Survey:
        """What a draft needs of the rows that it was fitted to."""
        return rows if self.in_memory else rows.rows(slice(None, None, len(rows.x) // _FEW_ROWS + 1))

    def split(self, gp: AnyMap, rows: Survey) -> Split:
        """How to score a map of these rows. It also says which of them repeat others."""
        whole = self.sample.complete
        reports.print_copies(gp, count_copies(rows.x, rows.y), "" if whole else f" in a sample of {len(rows.x):,}")
        split = held_out.split(gp, rows.x, rows.poses)
        if whole and not isinstance(gp, CoupledMap):
            reports.print_places(int(split.units.max()) + 1, len(rows.x))
        return split

    def finish(self, draft: Draft, output: Path) -> None:
        if self.client is not None:
            return self._on_cluster(draft, output)
        if self.sample.complete:
            gp, tests = draft.gp, {run: draft.rows.rows(rows) for run, rows in draft.split.held.items()}
        else:
            gp, tests = self._streamed(draft)
        reports.print_nodes(gp)
        with progress("Scoring") as show:
            scores = [held_out.held_scores(gp, rows.measurements, rows.poses, run) for run, rows in tests.items()]
            if not tests and (folds := draft.split.folds):
                rows = draft.rows
                found = held_out.cross_validate(gp, rows.measurements, rows.poses, folds, show)
                scores = [held_out.scores(gp, found, rows.x, rows.poses, draft.split.run) | {"folds": len(folds)}]
        if scores:
            gp.metadata[SCORES] = scores
            reports.print_scores(gp)
        else:
            print("There are too few rows to estimate a held-out error.")
        if tests:
            steps.add(gp, Survey.joined(list(tests.values())))
        steps.write(gp, output)

    def _streamed(self, draft: Draft) -> tuple[AnyMap, dict[int, Survey]]:
        """The map of all rows but the held-out ones, and those."""
        gp, last, done, held = _emptied(draft.gp), self._last_held_key(), 0, []
        with progress(f"Adding {counted(self.sample.total, 'measurement')}") as show:
            for batch in self._files(draft).batches():
                recipes.add(gp, batch.rows(batch.keys > last).measurements, None)
                held.append(batch.rows(batch.keys <= last))
                show(done := done + len(batch.x), self.sample.total)
        steps.solve(gp)
        return gp, {self.sample.files.reading.run: Survey.joined(held)}

    def _on_cluster(self, draft: Draft, output: Path) -> None:
        from ...distributed import build_map

        with progress("Building on the cluster") as show:
            count = build_map(_emptied(draft.gp), self._files(draft).parts(), output, self.client, progress=show)
        print("No held-out error is estimated on a cluster.")
        if weighted(draft.gp, rows := draft.rows.measurements) is not rows:
            warn(
                "Readings at one place share errors, but a cluster counts each in full, so the error bars are too "
                "narrow there. Drop copies and average repeated readings first, or build the map without --scheduler."
            )
        steps.print_written(output, count)

    def _files(self, draft: Draft) -> SurveyFiles:
        return self.sample.files if draft.noises is None else self.sample.files.changed(variances=draft.noises)

    def _last_held_key(self) -> float:
        run = self.sample.files.reading.run
        keys = np.unique(self.sample.rows.keys)
        return keys[min(_HELD_ROWS if run == 1 else _HELD_RUNS, len(keys) // 10 + 1) - 1]


def _emptied(gp: AnyMap) -> AnyMap:
    empty = recipes.empty_like(gp)
    empty.metadata, empty.memory_limit = gp.metadata, gp.memory_limit
    return empty
