"""Delimited text."""

import codecs
import csv
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import TextIOWrapper
from itertools import islice
from pathlib import Path
from typing import IO, Any

import pandas as pd

from ..._errors import counted
from .base import _NUMBER_LIKE, Table, TableOptions
from .base import CHUNK_ROWS as _CHUNK_ROWS
from .compression import decompressed

_SEPARATORS = ("\t", ";", ",", "|", " ")


class TextTable(Table):
    """A file's header, and its rows as text on demand. A chunk's index holds its rows' line numbers.

    Blank lines and lines starting with # above the header are passed over. A file without a header gets
    the column names 1, 2, 3 and so on.
    """

    def __init__(self, path: Path, options: TableOptions | None = None) -> None:
        super().__init__(path, options)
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

    def chunks(self, part: Any = None, names: Sequence[str] | None = None) -> Iterator[pd.DataFrame]:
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
            with decompressed(self.path) as binary:
                utf16 = binary.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
                binary.seek(0)
                yield TextIOWrapper(binary, "utf-16" if utf16 else "utf-8-sig", newline="")
        except UnicodeError:
            raise ValueError(f"{self.path} is not UTF-8 text. Save it as CSV, in UTF-8.") from None
        except (EOFError, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{self.path} is cut off or damaged ({error}). Copy or compress it again.") from None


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
