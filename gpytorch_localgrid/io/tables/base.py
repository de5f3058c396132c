"""What every kind of table offers: named columns, rows in chunks, and their values as numbers or labels."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import LARGEST
from .columns import Contents, evident_marker
from .dates import Calendar, at_clock, has_zone, is_clock, is_date, possible_orders
from .options import TableOptions
from .spelling import MISSING, is_missing

CHUNK_ROWS = 200_000
_CHUNK_CELLS = 2_000_000
SAMPLE_ROWS = 10_000
SUMMARY = r"(?i)\b((grand |sub)?totals?|sum|average|mean|summe|gesamt)\b:?"
_POSITION = re.compile(r"(?i)([xy]|lat|latitude|long?|longitude|easting|northing|2)\b")


class Table(ABC):
    """A file's columns, and its rows on demand. It can be pickled, and holds no open file.

    `path` is as the user gave it, for messages. The rows are read at `location`, which also holds on a worker that has
    another working directory.
    """

    columns: list[str]
    has_header = True
    crs: str | None = None  # what the file itself declares
    default_roles: tuple[list[str], list[str]] | None = None  # the inputs and targets that the format implies
    empty_rows = 0  # passed over so far, each counted once however often the file is read
    separator: str | None = None  # of delimited text

    def __init__(self, path: Path, options: TableOptions | None = None) -> None:
        self.path, self.location, self.options = path, path.absolute(), options or TableOptions()
        self.notes: list[str] = []  # what was inferred or left out
        self._calendars: dict[int, Calendar] = {}

    def parts(self) -> list[Any]:
        """Disjoint pieces that cover all rows in order, for `chunks`."""
        return [None]

    @abstractmethod
    def chunks(self, part: Any = None, names: Sequence[str] | None = None) -> Iterator[pd.DataFrame]:
        """Columns are numbered, since names may repeat. The index is the line or row that messages name.

        With `names`, the caller wants only those columns, and only through `numbers`, so the others may be left out.
        """

    @cached_property
    def contents(self) -> Contents:
        found = Contents.of(self._sample(), self.columns, self.markers, self.separator, self.options.decimal)
        for text in found.notes:
            self.note(text)
        return found

    @cached_property
    def markers(self) -> set[str]:
        """The spellings of a missing value."""
        return MISSING | {marker.strip().lower() for marker in self.options.missing}

    def note(self, text: str) -> None:
        if (note := f"{self.path}: {text}") not in self.notes:
            self.notes.append(note)

    def is_date(self, name: str) -> bool:
        return self.contents.kinds[self.position(name)] == "date"

    def is_empty(self, name: str) -> bool:
        """Whether a column has no value in the whole table."""
        number = self.position(name)
        cells = (cell for chunk in self.chunks() for cell in chunk[number])
        return all(is_missing(cell, self.markers) for cell in cells)

    def numeric_columns(self) -> list[str]:
        """The named columns that mostly hold numbers, for guessing their roles.

        Dates count only where the numbers give no input, and true and false where they give no target.
        """
        if set(self.contents.kinds) == {"empty"} and self._sample().empty:
            raise ValueError(f"{self.path} has a header but no rows.")
        kinds = zip(self.columns, self.contents.kinds, strict=True)
        named = [(name, kind) for name, kind in kinds if name and not name.startswith("Unnamed: ")]
        for name in (name for name, kind in named if kind == "empty"):
            raise ValueError(
                f"{self.path}: column {name!r} is empty, so it is unclear which columns are meant. "
                "Name them with --inputs and --target."
            )
        numbers = [name for name, kind in named if kind == "number"]
        if len(numbers) == 1 and (dates := [name for name, kind in named if kind == "date"]):
            return dates + numbers
        untargeted = len(numbers) < 2 or _POSITION.match(numbers[-1])
        return numbers + [name for name, kind in named if kind == "truth" and (untargeted or "occup" in name.lower())]

    def check_not_a_summary(self, chunk: pd.DataFrame) -> None:
        """A spreadsheet's last row is often a total, which would pass for a measurement."""
        labels = [cell for cell in chunk.iloc[-1] if isinstance(cell, str) and re.fullmatch(SUMMARY, cell.strip())]
        if labels and (chunk.to_numpy() == labels[0]).any(axis=1).sum() == 1:
            raise ValueError(
                f"{self.path}, line {chunk.index[-1]} is labelled {labels[0]!r}, so it is no measurement. Remove it."
            )

    def has(self, name: str) -> bool:
        """Whether a column matches, as for `position`."""
        return _folded(name) in map(_folded, self.columns)

    def positions(self, names: Sequence[str]) -> list[int]:
        found = [self.position(name) for name in names]
        if len(set(found)) < len(found):
            raise ValueError(f"A column of {self.path} can have only one role, but {', '.join(names)} were named.")
        return found

    def position(self, name: str) -> int:
        """An exact match wins; otherwise case, spacing and the way that accents are stored do not matter."""
        matches = [number for number, column in enumerate(self.columns) if column == name] or [
            number for number, column in enumerate(self.columns) if _folded(column) == _folded(name)
        ]
        if len(matches) > 1:
            raise ValueError(f"{self.path} has {len(matches)} columns named {name!r}. Rename all but one.")
        if not matches:
            raise ValueError(
                f"{self.path} has no column {name!r}; its columns are {', '.join(self.columns)}. "
                f"Name the ones to use with the command's column options, or rename them.{self._naming_hint()}"
            )
        return matches[0]

    def numbers(
        self, chunk: pd.DataFrame, names: Sequence[str], skip_invalid: bool, positive: str | None = None
    ) -> np.ndarray:
        """(rows, names). With `skip_invalid`, a missing or impossible value becomes NaN. Text is always an error."""
        values = np.empty((len(chunk), len(names)))
        for place, name in enumerate(names):
            cells = chunk[self.position(name)]
            column = cells.to_numpy(float) if cells.dtype.kind in "fiub" else self._parse(chunk, name)
            bad = ~(np.abs(column) < LARGEST) | ((column <= 0) & (name == positive)) | self._marked(column)
            if bad.any() and not skip_invalid:
                cell, kind = str(cells[bad].iloc[0]).strip(), "positive" if name == positive else "finite"
                missing = np.isnan(column[bad][0]) or self._marked(column[bad])[0]
                fault = "a value is missing" if missing else f"{cell!r} is not a {kind} number"
                raise ValueError(
                    f"{self.place(cells[bad], name)}: {fault}. "
                    "Correct it, or pass --skip-invalid to leave such rows out."
                )
            values[:, place] = np.where(bad, np.nan, column)
            if (marker := evident_marker(values[:, place])) is not None:
                self.note(
                    f"column {name!r} holds {marker:g}, far from its other values, and it was read as a number. "
                    f"If it marks a missing value, pass --missing={marker:g}."
                )
        return values

    def labels(self, chunk: pd.DataFrame, name: str, skip_invalid: bool) -> np.ndarray:
        """As text, since times in nanoseconds would run together as floats. A missing one is empty."""
        cells = chunk[self.position(name)]
        labels = np.array(["" if is_missing(cell, self.markers) else str(cell).strip() for cell in cells], object)
        if (labels == "").any() and not skip_invalid:
            raise ValueError(
                f"{self.place(cells[labels == ''], name)}: the pose has no label. Give it one, or pass "
                "--skip-invalid to leave such rows out."
            )
        return labels

    def place(self, cells: pd.Series, name: str) -> str:
        others = ", ".join(map(str, cells.index[1:6])) + (", ..." if len(cells) > 6 else "")
        return f"{self.path}, line {cells.index[0]}{f' (also {others})' if others else ''}, column {name!r}"

    @property
    def _chunk_rows(self) -> int:
        """Fewer in a wide table, for chunks with all their cells as objects."""
        return min(CHUNK_ROWS, _CHUNK_CELLS // len(self.columns) + 1)

    def _sample(self) -> pd.DataFrame:
        return next(self.chunks(), pd.DataFrame()).iloc[:SAMPLE_ROWS]

    def _naming_hint(self) -> str:
        return ""

    def _marked(self, values: np.ndarray) -> np.ndarray:
        """A marker such as -999.9 may have been stored in single precision."""
        markers = [float(text.replace(",", ".")) for text in self.options.missing if _is_plain(text)]
        with np.errstate(over="ignore"):
            return np.isin(values, [*markers, *np.array(markers, np.float32)])

    def _parse(self, chunk: pd.DataFrame, name: str) -> np.ndarray:
        number, markers = self.position(name), self.markers
        cells = self._cells(chunk, number)
        reader = self._calendar(number) if self.is_date(name) else self.contents.spellings[number]
        if (plain := reader.read_plain(cells)) is not None:
            return plain
        values, faults = np.full(len(cells), np.nan), dict[int, str]()
        for row, cell in enumerate(cells):
            try:
                if not is_missing(cell, markers):
                    values[row] = reader.read(cell)
            except (ValueError, OverflowError) as error:
                fault = "is a time with no date. Put both in one column" if is_clock(cell) else error
                faults[row] = f"{str(cell).strip()[:80]!r} {fault}."
                if len(faults) > 6:
                    break
        if faults:
            raise ValueError(f"{self.place(chunk[number].iloc[list(faults)], name)}: {faults[min(faults)]}")
        return values

    def _cells(self, chunk: pd.DataFrame, number: int) -> list[Any]:
        if number not in self.contents.timed:
            return chunk[number].tolist()
        return [
            "" if is_missing(day, self.markers) or is_missing(clock, self.markers) else at_clock(day, clock)
            for day, clock in zip(chunk[number], chunk[number + 1], strict=True)
        ]

    def _calendar(self, number: int) -> Calendar:
        """The order of day and month is looked for from the top of the file, whichever part is being read."""
        if number not in self._calendars:
            name, first = self.columns[number], self._cells(self._sample(), number)
            cells = chain(first, (cell for chunk in self.chunks() for cell in chunk[number]))
            orders = (self.options.date_order,) if self.options.date_order else possible_orders(cells)
            calendar = self._calendars[number] = Calendar(orders, has_zone(next(filter(is_date, first), None)))
            details = [f"in the order {order}" for order in orders if len(orders) == 1 and not self.options.date_order]
            details += [f"at the times in {self.columns[number + 1]!r}"] if number in self.contents.timed else []
            details += [] if calendar.zoned else ["taken as UTC"]
            self.note(", ".join([f"column {name!r} holds dates", *details]) + ". They count in seconds since 1970.")
        return self._calendars[number]


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _is_plain(marker: str) -> bool:
    return re.fullmatch(r"[+-]?\d+([.,]\d*)?([eE][+-]?\d+)?", marker.strip()) is not None
