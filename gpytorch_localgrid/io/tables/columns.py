"""What a table's columns hold. It is decided once, from the first rows, so that every chunk is read alike."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import chain
from typing import Any, Literal

import numpy as np
import pandas as pd

from .companions import Companions
from .dates import is_clock, is_compact, is_date
from .spelling import Spelling, is_missing, is_quantity, is_truth, spellings

Kind = Literal["date", "clock", "number", "truth", "text", "empty"]
_TESTS: dict[Kind, Any] = {"date": is_date, "clock": is_clock, "number": is_quantity, "truth": is_truth}
_DATE = re.compile(r"date|datum|day|fecha", re.I)
_DAY_COUNT = re.compile(r"[2-4]\d{4}([.,]\d+)?")
_USUAL_MARKERS = (
    -999999, -99999, -32768, -32767, -9999.99, -9999.9, -9999, -999.99, -999.9, -999.25, -999, -99.99, -99.9, -99,
    999.9, 9999, 9999.9, 32767, 65535, 99999, 999999,
)  # fmt: skip


@dataclass(frozen=True)
class Contents:
    kinds: list[Kind]
    spellings: list[Spelling]
    decimal: str  # of the file as a whole
    companions: Companions
    counters: set[int]  # the columns that merely number the rows
    notes: list[str]

    @classmethod
    def of(
        cls,
        sample: pd.DataFrame,
        names: list[str],
        markers: Collection[str],
        separator: str | None,
        decimal: str | None,
    ) -> "Contents":
        cells = [_present(sample[number], markers) if number in sample else [] for number in range(len(names))]
        kinds, notes = list(map(_kind, cells, names)), list[str]()
        if decimal:
            found = [Spelling(decimal)] * len(names)
        else:
            numbers = [column if kind == "number" else [] for column, kind in zip(cells, kinds, strict=True)]
            found, decimal = spellings(numbers, separator)
            commas = (column for column, each in zip(numbers, found, strict=True) if each.decimal == ",")
            notes += ["its numbers have decimal commas."] * any("," in str(cell) for cell in chain(*commas))
        notes += [
            f"column {name!r} seems to hold a spreadsheet's day counts. They are read as plain numbers, not as dates."
            for name, column in zip(names, cells, strict=True)
            if _DATE.search(name) and column and all(_DAY_COUNT.fullmatch(str(cell).strip()) for cell in column)
        ]
        counters = {number for number, column in enumerate(cells) if _counts(column)}
        return cls(kinds, found, decimal, Companions.find(names, kinds, cells), counters, notes)


def _present(cells: pd.Series, markers: Collection[str]) -> list[Any]:
    if cells.dtype.kind in "fiub":
        return cells.dropna().iloc[:1].tolist()
    return [cell for cell in cells.tolist() if not is_missing(cell, markers)]


def _kind(cells: list[Any], name: str) -> Kind:
    spread = cells[:: len(cells) // 200 + 1]
    if spread and _DATE.search(name) and all(map(is_compact, spread)):
        return "date"
    kinds = (kind for kind, test in _TESTS.items() if 2 * sum(map(test, spread)) > len(spread))
    return next(kinds, "text") if spread else "empty"


def _counts(cells: list[Any]) -> bool:
    """Whole numbers that never repeat, and mostly go up by one."""
    if len(cells) < 10 or not all(str(cell).strip().isdecimal() and len(str(cell)) < 16 for cell in cells):
        return False
    values = list(map(int, cells))
    return len(set(values)) == len(values) and bool((np.diff(values) == 1).mean() > 0.5)


def evident_marker(values: np.ndarray) -> float | None:
    """A value such as -9999 that lies far from all the others."""
    finite = values[np.isfinite(values)]
    for extreme in (finite.min(), finite.max()) if len(finite) else ():
        if np.float32(extreme) in np.array(_USUAL_MARKERS, np.float32):
            others = finite[finite != extreme]
            if len(others) and np.abs(others - extreme).min() > np.ptp(others) / 4:
                return float(f"{extreme:.6g}")
    return None
