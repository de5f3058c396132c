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
from .companions import HEMISPHERES, is_time_name, word
from .dates import Calendar, at_clock, has_zone, is_clock, is_date, lacks_half, possible_orders
from .options import TableOptions
from .spelling import MISSING, is_missing
from .summaries import summary_row

CHUNK_ROWS = 200_000
_CHUNK_CELLS = 2_000_000
SAMPLE_ROWS = 10_000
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
        self.units: dict[str, str] = {}  # by column, where the format records them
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
        """A spreadsheet's last rows are often totals or extremes, which would pass for measurements."""
        if found := summary_row(chunk):
            raise ValueError(
                f"{self.path}, line {found[0]} is labelled {found[1]!r}, so it is no measurement. Remove it and any "
                "other summary, or give it another label if it is one."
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
            listed = [as_option(column) for column in self.columns]
            commas = [
                f" A name with a comma keeps its double quotes, as in '{text}'." for text in listed if "," in text
            ]
            raise ValueError(
                f"{self.path} has no column {name!r}; its columns are {', '.join(listed)}. Name the ones to use with "
                f"the command's column options, or rename them.{''.join(commas[:1])}{self._naming_hint()}"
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
        values = self._read_cells(chunk, name)
        if (hemisphere := self.contents.companions.hemispheres.get(self.position(name))) is None:
            return values
        letters, known, other = chunk[hemisphere[0]], HEMISPHERES[hemisphere[1]], self.columns[hemisphere[0]]
        signs = np.array([0 if text in self.markers else known.get(text, np.nan) for text in map(word, letters)])
        angles = ~self._marked(values)
        if (faulty := np.isnan(signs) | (angles & (values < 0) & (signs > 0))).any():
            raise ValueError(
                f"{self.place(letters[faulty], other)}: {str(letters[faulty].iloc[0]).strip()[:80]!r} is not the "
                f"hemisphere of {values[faulty][0]:.10g} in {name!r}. Correct it."
            )
        self.note(f"column {name!r} takes its sign from the hemispheres in {other!r}.")
        unsigned = angles & (values > 0) & ~((values > 180) & (values <= 360))  # 290 is west as it stands
        return np.where(unsigned, values * np.where(signs, signs, np.nan), values)

    def _read_cells(self, chunk: pd.DataFrame, name: str) -> np.ndarray:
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
        cells, companions, markers = chunk[number].tolist(), self.contents.companions, self.markers
        if number in companions.clocks:
            cells = [
                "" if is_missing(day, markers) or is_missing(clock, markers) else at_clock(day, clock)
                for day, clock in zip(cells, chunk[companions.clocks[number]], strict=True)
            ]
        if number in companions.halves:
            cells = [
                cell if not lacks_half(cell) else "" if is_missing(half, markers) else at_clock(cell, half)
                for cell, half in zip(cells, chunk[companions.halves[number]], strict=True)
            ]
        return cells

    def _calendar(self, number: int) -> Calendar:
        """The order of day and month is looked for from the top of the file, whichever part is being read."""
        if number not in self._calendars:
            name, first = self.columns[number], self._cells(self._sample(), number)
            self._check_spare_clocks(number)
            cells = chain(first, (cell for chunk in self.chunks() for cell in chunk[number]))
            orders = (self.options.date_order,) if self.options.date_order else possible_orders(cells)
            calendar = self._calendars[number] = Calendar(orders, has_zone(next(filter(is_date, first), None)))
            details = [f"in the order {order}" for order in orders if len(orders) == 1 and not self.options.date_order]
            if times := [repr(self.columns[other]) for other in self.contents.companions.of(number)]:
                details.append(f"at the times in {' and '.join(times)}")
            details += [] if calendar.zoned else ["taken as UTC"]
            self.note(", ".join([f"column {name!r} holds dates", *details]) + ". They count in seconds since 1970.")
        return self._calendars[number]

    def _check_spare_clocks(self, number: int) -> None:
        name = self.columns[number]
        spare = [self.columns[other] for other in self.contents.companions.spare_clocks.get(number, [])]
        listed, remedy = " or ".join(map(repr, spare)), f"put it directly after {name!r} and call it time"
        if any(map(is_time_name, spare)):
            raise ValueError(
                f"{self.path}: it is unclear whether {listed} holds the time of day of {name!r}. If so, {remedy}. "
                "If not, rename it."
            )
        if spare:
            self.note(f"the dates in {name!r} are taken at midnight. To use the times in {listed}, {remedy}.")


def as_option(name: str) -> str:
    """A column's name as it is written in a list such as that of --inputs."""
    return '"' + name.replace('"', '""') + '"' if "," in name else name


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _is_plain(marker: str) -> bool:
    return re.fullmatch(r"[+-]?\d+([.,]\d*)?([eE][+-]?\d+)?", marker.strip()) is not None
