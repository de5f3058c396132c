"""What every kind of table offers: named columns, rows in chunks, and their values as numbers or labels."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...models.inputs import LARGEST

CHUNK_ROWS = 200_000
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
# Also what was meant as a number but is spelled in a way we do not read, so that it is reported and not passed over.
_NUMBER_LIKE = r"[+\-\u2212]?[$\u20ac]?[\d.,][\d.,' \u00a0\u202f]*(?:[eEdD][+-]?\d+)?%?"
# Looser still, for guessing: a number with a unit, or in brackets. Taking it for text would shift the columns' roles.
_QUANTITY = rf"\(?{_NUMBER_LIKE} ?\D{{0,4}}"
_SUMMARY = r"(?i)(grand |sub)?(totals?|sum|average):?"
_DATE = r"\d{1,4}[./-]\d{1,2}[./-]\d{1,4}(?:[ T].*)?"


@dataclass(frozen=True)
class TableOptions:
    """What a file does not say itself."""

    encoding: str | None = None
    classes: tuple[int, ...] | None = None


class Table(ABC):
    """A file's columns, and its rows on demand. It can be pickled, and holds no open file."""

    columns: list[str]
    has_header = True
    crs: str | None = None  # what the file itself declares
    default_roles: tuple[list[str], list[str]] | None = None  # the inputs and targets that the format implies
    empty_rows = 0  # passed over so far

    def __new__(cls, *_: Any, **__: Any) -> "Table":
        from .text import TextTable

        return super().__new__(TextTable if cls is Table else cls)

    def __init__(self, path: Path, options: TableOptions | None = None) -> None:
        self.path, self.options = path, options or TableOptions()
        self.notes: list[str] = []  # what was inferred or left out

    def parts(self) -> list[Any]:
        """Disjoint pieces that cover all rows in order, for `chunks`."""
        return [None]

    @abstractmethod
    def chunks(self, part: Any = None, names: Sequence[str] | None = None) -> Iterator[pd.DataFrame]:
        """Columns are numbered, since names may repeat. The index is the line or row that messages name.

        With `names`, the caller wants only those columns, and only through `numbers`, so the others may be left out.
        """

    def is_date(self, name: str) -> bool:
        return False

    def labels(self, chunk: pd.DataFrame, name: str, skip_invalid: bool) -> np.ndarray:
        """As text, since times in nanoseconds would run together as floats. A missing one is empty."""
        cells = _text(chunk[self.position(name)]).str.strip()
        missing = cells.str.lower().isin(_MISSING)
        if missing.any() and not skip_invalid:
            raise ValueError(
                f"{self.place(cells[missing], name)}: the pose has no label. Give it one, or pass --skip-invalid to "
                "leave such rows out."
            )
        return cells.mask(missing, "").to_numpy()

    def numeric_columns(self) -> list[str]:
        """The named columns that mostly hold numbers, for guessing their roles."""
        chunk = next(self.chunks(), None)
        if chunk is None:
            raise ValueError(f"{self.path} has a header but no rows.")
        found = []
        for number, name in enumerate(self.columns):
            cells = _text(chunk[number][chunk[number] != ""])
            cells = cells.iloc[:: len(cells) // 2000 + 1].str.strip()
            cells = cells[~cells.str.lower().isin(_MISSING)]
            if name and len(cells) == 0:
                raise ValueError(
                    f"{self.path}: column {name!r} is empty, so it is unclear which columns are meant. "
                    "Name them with --inputs and --target."
                )
            numbers = cells.str.fullmatch(_QUANTITY) & ~cells.str.fullmatch(_DATE)
            if name and not name.startswith("Unnamed: ") and numbers.sum() > len(cells) / 2:
                found.append(name)
        return found

    def check_not_a_summary(self, chunk: pd.DataFrame) -> None:
        """A spreadsheet's last row is often a total, which would pass for a measurement."""
        labels = [cell for cell in chunk.iloc[-1] if isinstance(cell, str) and re.fullmatch(_SUMMARY, cell.strip())]
        if labels and (chunk == labels[0]).any(axis=1).sum() == 1:
            raise ValueError(
                f"{self.path}, line {chunk.index[-1]} is labelled {labels[0]!r}, so it is no measurement. Remove it."
            )

    def positions(self, names: list[str]) -> list[int]:
        found = [self.position(name) for name in names]
        if len(set(found)) < len(found):
            raise ValueError(f"A column of {self.path} can have only one role, but {', '.join(names)} were named.")
        return found

    def position(self, name: str) -> int:
        """An exact match wins; otherwise case does not matter."""
        matches = [number for number, column in enumerate(self.columns) if column == name] or [
            number for number, column in enumerate(self.columns) if column.casefold() == name.casefold()
        ]
        if len(matches) > 1:
            raise ValueError(f"{self.path} has {len(matches)} columns named {name!r}. Rename all but one.")
        if not matches:
            raise ValueError(
                f"{self.path} has no column {name!r}; its columns are {', '.join(self.columns)}. "
                "Name the ones to use with the command's column options, or rename them."
            )
        return matches[0]

    def numbers(
        self, chunk: pd.DataFrame, names: list[str], skip_invalid: bool, positive: str | None = None
    ) -> np.ndarray:
        """(rows, names). With `skip_invalid`, a missing or impossible value becomes NaN. Text is always an error."""
        values = np.empty((len(chunk), len(names)))
        for place, name in enumerate(names):
            cells = chunk[self.position(name)]
            values[:, place] = column = self._parse(cells, name)
            bad = ~(np.abs(column) < LARGEST) | ((column <= 0) & (name == positive))
            if bad.any() and not skip_invalid:
                cell, kind = str(cells[bad].iloc[0]).strip(), "positive" if name == positive else "finite"
                raise ValueError(
                    f"{self.place(cells[bad], name)}: {repr(cell) if cell else 'a blank'} is not a {kind} number. "
                    "Correct it, or pass --skip-invalid to leave such rows out."
                )
            values[bad, place] = np.nan
        return values

    def _parse(self, cells: pd.Series, name: str) -> np.ndarray:
        try:
            return cells.to_numpy().astype(float)
        except ValueError:
            cells = cells.str.strip()
            cells = cells.mask(cells.str.lower().isin(_MISSING), "nan")
        text = cells[~cells.str.fullmatch(f"{_NUMBER}|[+-]?(?i:nan|inf|infinity)").astype(bool)]
        if len(text):
            hint = (
                "Write it with a decimal point and no separators"
                if re.fullmatch(_NUMBER_LIKE, text.iloc[0])
                else "Correct or empty it"
            )
            raise ValueError(f"{self.place(text, name)}: {text.iloc[0]!r} is not a number. {hint}.")
        return cells.to_numpy().astype(float)

    def place(self, cells: pd.Series, name: str) -> str:
        others = ", ".join(map(str, cells.index[1:6])) + (", ..." if len(cells) > 6 else "")
        return f"{self.path}, line {cells.index[0]}{f' (also {others})' if others else ''}, column {name!r}"


def _text(cells: pd.Series) -> pd.Series:
    return cells.map(str).astype(object)
