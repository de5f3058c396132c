"""A table of positions, with a map's answers added to each row."""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import counted
from ...io.atomic import is_stream
from ...io.surveys.survey_files import Reading, SurveyFiles
from ...io.tables import Table, write_table
from ...models.occupancy.answers import OccupancyAnswers, occupancy_answers
from ...models.occupancy.occupancy_map import OccupancyMap
from ...models.surveys.surveying import Answers, answers_in_parts
from ..console import progress
from . import measurements


def write(gp: Any, table: Table, reading: Reading, noise: str | None, output: Path) -> None:
    """`noise` names a column of standard deviations."""
    columns = reading.columns_in(table)
    needed, dims = columns.inputs + ([noise] if noise else []), len(columns.inputs)
    numeric = table.positions(needed)
    columns.check_dates(table)
    added = _added_columns(gp, reading.columns.targets)
    header = _header_beside(table, added)
    counts = np.zeros(2, int)

    def rows() -> Iterator[list[Any]]:
        for chunk in table.chunks():
            values = table.numbers(chunk, needed, reading.skip_invalid, positive=noise)
            valid, cells = reading.usable(table, chunk, values), np.full((len(chunk), len(added)), None)
            if valid.any():
                x = reading.placed(values[valid, :dims], table)
                with progress("Predicting") as show:
                    cells[valid] = _answers(gp, x, values[valid, -1] ** 2 if noise else None, show)
            counts[:] += len(chunk), (~valid).sum()
            yield from np.c_[chunk.astype(object).to_numpy(), cells].tolist()

    report = sys.stderr if is_stream(output) else sys.stdout
    write_table(output, header + added, rows(), like=table, numeric=numeric)
    for note in measurements.notes(SurveyFiles([table], reading)):
        print(note, file=report)
    for old, new in zip(table.columns, header, strict=True):
        if old != new:
            print(f"The query's column {old} is now called {new}.", file=report)
    skipped = f", {counts[1]:,} skipped" if counts[1] else ""
    print(f"Wrote {output}: {counted(counts[0], 'row')}{skipped}.", file=report)


def _header_beside(table: Table, added: list[str]) -> list[str]:
    """The query's own columns are all kept, so one that has the name of an answer makes way for it."""
    header = list(table.columns)
    while clashes := [
        place
        for place, name in enumerate(header)
        if name in added or (name != table.columns[place] and name in table.columns)
    ]:
        header[clashes[0]] = f"query_{header[clashes[0]]}"
    return header


def _added_columns(gp: Any, targets: list[str]) -> list[str]:
    kinds = OccupancyAnswers._fields if isinstance(gp, OccupancyMap) else Answers._fields
    return [f"{target}_{kind}" if len(targets) > 1 else kind for target in targets for kind in kinds]


def _answers(gp: Any, x: np.ndarray, noise: np.ndarray | None, show: Callable[..., None]) -> np.ndarray:
    """A row of cells for each position, with None where there is no answer."""
    if isinstance(gp, OccupancyMap):
        return np.stack(occupancy_answers(gp, x, show), -1)
    cells = np.stack(answers_in_parts(gp, x, noise, show), -1).reshape(len(x), -1)
    return np.where(np.isnan(cells), None, cells)  # type: ignore[call-overload]
