"""Read and write delimited text tables, compressed or not. Errors name the file, the line and the remedy."""

import bz2
import codecs
import csv
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import TextIOWrapper
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from .._errors import counted
from ..models.inputs import LARGEST
from .atomic import replacing

_CHUNK_ROWS = 200_000
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
# Also what was meant as a number but is spelled in a way we do not read, so that it is reported and not passed over.
_NUMBER_LIKE = r"[+\-\u2212]?[$\u20ac]?[\d.,][\d.,' \u00a0\u202f]*(?:[eEdD][+-]?\d+)?%?"
# Looser still, for guessing: a number with a unit, or in brackets. Taking it for text would shift the columns' roles.
_QUANTITY = rf"\(?{_NUMBER_LIKE} ?\D{{0,4}}"
_SUMMARY = r"(?i)(grand |sub)?(totals?|sum|average):?"
_DATE = r"\d{1,4}[./-]\d{1,2}[./-]\d{1,4}(?:[ T].*)?"
_COMPRESSIONS: dict[str, tuple[bytes, Any]] = {
    ".gz": (b"\x1f\x8b", gzip),
    ".bz2": (b"BZh", bz2),
    ".xz": (b"\xfd7zXZ", lzma),
}
_SEPARATORS = ("\t", ";", ",", "|", " ")


@dataclass(frozen=True)
class TableOptions:
    """What a file does not say itself."""

    encoding: str | None = None
    classes: tuple[int, ...] | None = None


def open_table(path: Path, options: TableOptions | None = None) -> "Table":
    return Table(path)


class Table:
    """A file's header, and its rows as text on demand. A chunk's index holds its rows' line numbers.

    Blank lines and lines starting with # above the header are passed over. A file without a header gets
    the column names 1, 2, 3 and so on.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as file:
            head = list(islice(file, 200))
        lines = [
            (number, line) for number, line in enumerate(head) if line.strip(" \t\r\n,;") and not line.startswith("#")
        ]
        if not lines:
            raise ValueError(f"{path} is empty. It needs a header line and a row for each point.")
        if any("\0" in line for line in head):
            raise ValueError(f"{path} is not a text table. Save it as CSV, in UTF-8.")
        self._skipped = lines[0][0]
        self._separator = _separator([line for _, line in lines[:20]])
        first = [cell.strip() for cell in _cells(lines[0][1], self._separator)]
        self.has_header = not any(re.fullmatch(_NUMBER_LIKE, cell) for cell in first) or _names_years(first)
        self.columns = first if self.has_header else [str(number + 1) for number in range(len(first))]

    def chunks(self) -> Iterator[pd.DataFrame]:
        """Columns are numbered, since names may repeat."""
        with self._open() as file:
            for _ in range(self._skipped):
                file.readline()
            width = len(self.columns)
            source = (text.strip(" ").rstrip("\r\n ") + "\n" for text in file) if self._separator == " " else file
            reader = csv.reader(source, delimiter=self._separator, skipinitialspace=self._separator == " ", strict=True)
            if self.has_header:
                next(reader)
            while True:
                rows, lines, before = [], [], reader.line_num
                line = self._skipped + before + 1
                try:
                    for row in islice(reader, _CHUNK_ROWS):
                        if "".join(row).strip():
                            rows.append(row if len(row) == width else self._fitted(row, line))
                            lines.append(line)
                        line = self._skipped + reader.line_num + 1
                except csv.Error as error:
                    raise ValueError(f"{self.path}, line {line}: {error}. Look for a stray quotation mark.") from None
                if reader.line_num == before:
                    return
                if rows:
                    yield pd.DataFrame(rows, lines, dtype=object)

    def numeric_columns(self) -> list[str]:
        """The named columns that mostly hold numbers, for guessing their roles."""
        chunk = next(self.chunks(), None)
        if chunk is None:
            raise ValueError(f"{self.path} has a header but no rows.")
        found = []
        for number, name in enumerate(self.columns):
            cells = chunk[number][chunk[number] != ""]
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
        labels = [cell for cell in chunk.iloc[-1] if re.fullmatch(_SUMMARY, cell.strip())]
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
                cell, kind = cells[bad].iloc[0].strip(), "positive" if name == positive else "finite"
                raise ValueError(
                    f"{self._place(cells[bad], name)}: {repr(cell) if cell else 'a blank'} is not a {kind} number. "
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
            raise ValueError(f"{self._place(text, name)}: {text.iloc[0]!r} is not a number. {hint}.")
        return cells.to_numpy().astype(float)

    def _place(self, cells: pd.Series, name: str) -> str:
        others = ", ".join(map(str, cells.index[1:6])) + (", ..." if len(cells) > 6 else "")
        return f"{self.path}, line {cells.index[0]}{f' (also {others})' if others else ''}, column {name!r}"

    def _fitted(self, row: list[str], line: int) -> list[str]:
        """Only empty cells at the end may be missing or extra; otherwise values could be in the wrong columns."""
        width = len(self.columns)
        if "".join(row[width:]).strip() or "".join(self.columns[len(row) :]):
            raise ValueError(
                f"{self.path}, line {line} has {counted(len(row), 'value')}, "
                f"but line {self._skipped + 1} has {width}. Give every "
                "row one value per column, and remove any title or start it with #."
            )
        return (row + [""] * width)[:width]

    @contextmanager
    def _open(self) -> Iterator[IO[str]]:
        try:
            with _decompressed(self.path) as binary:
                utf16 = binary.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
                binary.seek(0)
                yield TextIOWrapper(binary, "utf-16" if utf16 else "utf-8-sig", newline="")
        except UnicodeError:
            raise ValueError(f"{self.path} is not UTF-8 text. Save it as CSV, in UTF-8.") from None
        except (EOFError, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{self.path} is cut off or damaged ({error}). Copy or compress it again.") from None


@contextmanager
def _decompressed(path: Path) -> Iterator[IO[bytes]]:
    """By content, since names are often wrong."""
    with path.open("rb") as file:
        if not file.seekable():
            raise ValueError(f"{path} is a pipe, and a table is read more than once. Save it to a file first.")
        start = file.read(8)
        file.seek(0)
        if start.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(file) as archive:
                names = [
                    name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")
                ]
                if len(names) != 1:
                    raise ValueError(
                        f"{path} is a workbook, or an archive of {len(names)} files. Save the table as CSV."
                    )
                yield archive.open(names[0])
        else:
            module = next((module for magic, module in _COMPRESSIONS.values() if start.startswith(magic)), None)
            yield module.open(file) if module else file


def _cells(line: str, separator: str) -> list[str]:
    text = line.strip() if separator == " " else line.rstrip("\r\n")
    return next(csv.reader([text], delimiter=separator, skipinitialspace=separator == " "))


def _separator(lines: list[str]) -> str:
    """The first that splits the header and most rows. Spaces must split them alike, as names may contain spaces."""
    for separator in _SEPARATORS:
        counts = [len(_cells(line, separator)) for line in lines]
        agreeing = [count == counts[0] if separator == " " else count > 1 for count in counts]
        if counts[0] > 1 and 2 * sum(agreeing) > len(counts):
            return separator
    return ","


def _names_years(cells: list[str]) -> bool:
    """A header such as ``x,y,2020``, as opposed to a first row such as ``A7,1.5,2.5``."""
    numbers = [cell for cell in cells if re.fullmatch(_NUMBER_LIKE, cell)]
    return len(numbers) < len(cells) and all(re.fullmatch(r"(19|20)\d\d", cell) for cell in numbers)


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula; an apostrophe in front keeps it text."""
    formula = cell.lstrip()[:1] in ("=", "+", "-", "@") and len(cell.strip()) > 1
    return "'" + cell if formula and not re.fullmatch(_NUMBER, cell.strip()) else cell


def write_table(path: Path, header: list[str], rows: Iterator[list[Any]]) -> None:
    """Write CSV, compressed if the name ends in .gz, .bz2 or .xz."""
    opener = _COMPRESSIONS[path.suffix.lower()][1].open if path.suffix.lower() in _COMPRESSIONS else open
    with replacing(path) as temporary, opener(temporary, "wt", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text, header))
        writer.writerows([_as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
