"""What a table's columns hold. It is decided once, from the first rows, so that every chunk is read alike."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from .dates import is_clock, is_date, is_whole_day
from .spelling import Spelling, is_missing, is_quantity, is_truth, spellings

Kind = Literal["date", "clock", "number", "truth", "text", "empty"]
_TESTS: dict[Kind, Any] = {"date": is_date, "clock": is_clock, "number": is_quantity, "truth": is_truth}
_TIME = re.compile(r"time|zeit|heure|hora|utc|^\d+$", re.I)
_USUAL_MARKERS = (
    -999999, -99999, -32768, -32767, -9999.99, -9999.9, -9999, -999.99, -999.9, -999.25, -999, -99.99, -99.9, -99,
    999.9, 9999, 9999.9, 32767, 65535, 99999, 999999,
)  # fmt: skip


@dataclass(frozen=True)
class Contents:
    kinds: list[Kind]
    spellings: list[Spelling]
    decimal: str  # of the file as a whole
    timed: set[int]  # the dates whose time of day is in the next column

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
        kinds = [_kind(column) for column in cells]
        if decimal:
            found = [Spelling(decimal)] * len(names)
        else:
            numbers = [column if kind == "number" else [] for column, kind in zip(cells, kinds, strict=True)]
            found, decimal = spellings(numbers, separator)
        timed = {
            number
            for number, name in enumerate(names[1:])
            if kinds[number : number + 2] == ["date", "clock"]
            and _TIME.search(name)
            and all(map(is_whole_day, cells[number]))
        }
        return cls(kinds, found, decimal, timed)


def _present(cells: pd.Series, markers: Collection[str]) -> list[Any]:
    if cells.dtype.kind in "fiub":
        return cells.dropna().iloc[:1].tolist()
    return [cell for cell in cells.tolist() if not is_missing(cell, markers)]


def _kind(cells: list[Any]) -> Kind:
    spread = cells[:: len(cells) // 200 + 1]
    kinds = (kind for kind, test in _TESTS.items() if 2 * sum(map(test, spread)) > len(spread))
    return next(kinds, "text") if spread else "empty"


def evident_marker(values: np.ndarray) -> float | None:
    """A value such as -9999 that lies far from all the others."""
    finite = values[np.isfinite(values)]
    for extreme in (finite.min(), finite.max()) if len(finite) else ():
        if np.float32(extreme) in np.array(_USUAL_MARKERS, np.float32):
            others = finite[finite != extreme]
            if len(others) and np.abs(others - extreme).min() > np.ptp(others) / 4:
                return float(f"{extreme:.6g}")
    return None
