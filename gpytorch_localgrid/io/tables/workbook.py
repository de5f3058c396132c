"""A sheet of an xlsx workbook, read row by row. Its cells keep their types."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from ..._extras import require
from .base import SAMPLE_ROWS
from .header import HEAD_ROWS, Row, find_header, is_blank
from .options import TableOptions
from .rows import RowTable
from .spelling import is_number

SHEET_ROWS = 1_048_576
ESCAPE = re.compile(r"_x(00[01][0-9A-F]|005F|FFF[EF])_", re.I)  # for what XML cannot hold


class WorkbookTable(RowTable):
    _ragged = True

    def __init__(self, path: Path, options: TableOptions | None = None) -> None:
        super().__init__(path, options)
        with self._open() as book:
            heads = {sheet.title: self._head(sheet) for sheet in book.worksheets}
            hidden = {sheet.title for sheet in book.worksheets if sheet.sheet_state != "visible"}
        self._sheet = self._choose(heads, hidden)
        if not (head := heads[self._sheet]):
            raise ValueError(f"{path}: sheet {self._sheet!r} is empty. It needs a header and a row for each point.")
        width = max(number + 1 for row in head for number, cell in enumerate(row.cells) if cell != "")
        head = [Row(line, (cells + [""] * width)[:width]) for line, cells in head]
        header = find_header(head, self.markers)
        self._take_header(header, head)
        if not self.has_header:  # a table need not start in column A
            used = [any(row.cells[number] != "" for row in head if row.line >= header.start) for number in range(width)]
            self.columns = [str(sum(used[: number + 1])) * used[number] for number in range(width)]

    def chunks(self, part: None = None, names: Sequence[str] | None = None) -> Iterator[pd.DataFrame]:
        return self._chunks(self._chunk_rows, count=True)

    def _sample(self) -> pd.DataFrame:
        return next(self._chunks(min(SAMPLE_ROWS, self._chunk_rows), count=False), pd.DataFrame())

    def _chunks(self, size: int, count: bool) -> Iterator[pd.DataFrame]:
        with self._open() as book:
            rows = islice(self._rows(book[self._sheet]), self._start - 1, None)
            while batch := self._guarded(lambda: list(islice(rows, size))):
                if len(chunk := self._frame(batch, count)):
                    yield chunk

    def _choose(self, heads: dict[str, list[Row]], hidden: set[str]) -> str:
        listed, asked = ", ".join(map(repr, heads)), self.options.sheet
        if asked is not None:
            found = [title for title in heads if title.strip().casefold() == asked.strip().casefold()]
            found = found or [title for number, title in enumerate(heads, 1) if str(number) == asked]
            if not found:
                raise ValueError(f"{self.path} has no sheet {asked!r}; its sheets are {listed}. Correct --sheet.")
            return found[0]
        filled = [title for title, head in heads.items() if head and title not in hidden]
        found = [title for title in filled if any(any(map(is_number, row.cells)) for row in heads[title])] or filled
        if not found:
            raise ValueError(f"{self.path} is empty. It needs a header and a row for each point.")
        if len(found) > 1:
            raise ValueError(f"{self.path} has the sheets {listed}. Name the one to read with --sheet.")
        if sum(map(bool, heads.values())) > 1:
            self.note(f"read the sheet {found[0]!r}, of {listed}.")
        return found[0]

    def _head(self, sheet: Any) -> list[Row]:
        filled = (row for row in self._rows(sheet) if not is_blank(row.cells))
        return self._guarded(lambda: list(islice(filled, HEAD_ROWS)))

    def _rows(self, sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some programs declare too few rows
        for line, cells in enumerate(sheet.iter_rows(values_only=True), 1):
            if line > SHEET_ROWS:
                raise ValueError(f"a sheet has at most {SHEET_ROWS:,} rows")
            yield Row(line, list(map(_value, cells)))

    def _guarded(self, read: Any) -> Any:
        """openpyxl has no error type of its own, and warns of styles and other things that are not needed here."""
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                return read()
        except Exception as error:
            raise ValueError(f"{self.path} is damaged ({error}). Save it again, as xlsx or CSV.") from None

    @contextmanager
    def _open(self) -> Iterator[Any]:
        openpyxl = require("openpyxl", "tables", f"Reading {self.path}")
        with self.location.open("rb") as file:
            yield self._guarded(lambda: openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False))


def _value(cell: Any) -> Any:
    if isinstance(cell, str):
        return ESCAPE.sub(lambda match: chr(int(match[1], 16)), cell)
    return "" if cell is None else cell
