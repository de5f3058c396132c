"""What text files and sheets have in common: something above the data, and rows among them that hold none."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import pandas as pd

from ..._errors import counted
from .base import Table
from .header import Header, Row, is_blank, is_value
from .spelling import SPREADSHEET_ERRORS

COMMENT = re.compile(r"\s*(#+|//+|%+|```)")


class RowTable(Table):
    """Without a header, the columns are called 1, 2, 3 and so on."""

    _ragged = False  # whether a row may end early

    def _take_header(self, header: Header, head: list[Row]) -> None:
        """`head` are the first rows that are not blank."""
        self.has_header, self._start, self._valued = header.names is not None, header.start, header.valued
        if header.names:
            self.columns = [" ".join(str(cell).split()) for cell in header.names.cells]
        else:
            self.columns = [str(number + 1) for number in range(header.width)]
            if all(is_blank(row.cells[header.width - 1 :]) for row in head if row.line >= header.start):
                self.columns[-1] = ""
        full = (row.line for row in head if row.line >= header.start and len(row.cells) == header.width)
        self._model = header.names.line if header.names else next(full, header.start)  # the line to compare rows with
        self._above = {_signature(row.cells) for row in head if row.line < header.start}
        self._leads = {signature[0] for signature in self._above if signature}
        self._passed, self._counted_to, self._count_note = Counter[str](), 0, ""
        lines = [row.line for row in head if row.line < header.start and row.line != self._model]
        if lines:
            names = f"line {self._model} names the columns" if header.names else "there is no header"
            self.note(f"{names}; passed over {counted(len(lines), 'line')} of titles, comments or units.")

    def _frame(self, rows: Iterable[tuple[int, list[Any]]], count: bool = True) -> pd.DataFrame:
        """Of the rows that hold data."""
        kept, lines, width = [], [], len(self.columns)
        for line, cells in rows:
            lead = str(cells[0]).strip().lower() if cells else ""
            if len(cells) != width or lead[:1] in "#/%`\0\x1a" or lead in self._leads:
                if reason := self._holds_no_data(cells):
                    if count and line > self._counted_to:
                        self._passed[reason] += 1
                        self._counted_to = line
                    continue
                cells = self._fitted(cells, line)
            kept.append(cells)
            lines.append(line)
        self._report()
        return pd.DataFrame(kept, lines, range(width), dtype=object)

    def _holds_no_data(self, cells: list[Any]) -> str | None:
        if is_blank(cells):
            return "empty row"
        lead = str(cells[0]).strip()
        if _signature(cells) in self._above:
            return "repeated header line"
        if not COMMENT.match(lead) or lead.lower() in SPREADSHEET_ERRORS:
            return None
        labelled = 0 not in self._valued and len(cells) == len(self.columns) and re.match(r"[#%]\S", lead)
        if labelled and any(is_value(cells[number]) for number in self._valued if number < len(cells)):
            self.note("rows whose label starts with # or % were read as data. A space after it makes a comment.")
            return None
        return "comment line"

    def _fitted(self, cells: list[Any], line: int) -> list[Any]:
        """Only empty cells at the end may be missing or extra; otherwise values could be in the wrong columns."""
        width = len(self.columns)
        if not self._ragged and (not is_blank(cells[width:]) or "".join(self.columns[len(cells) :])):
            commas = " Numbers with commas in them need quotation marks." * (
                self.separator == "," and len(cells) > width
            )
            raise ValueError(
                f"{self.path}, line {line} has {counted(len(cells), 'value')}, but line {self._model} has {width}. "
                f"Give every row one value per column, and start any remark with #.{commas}"
            )
        return (cells + [""] * width)[:width]

    def _report(self) -> None:
        if self._passed:
            self.empty_rows = self._passed["empty row"]
            counts = ", ".join(counted(count, reason) for reason, count in self._passed.items())
            self.notes[:] = [note for note in self.notes if note != self._count_note]
            self.note(f"passed over {counts}.")
            self._count_note = self.notes[-1]


def _signature(cells: list[Any]) -> tuple[str, ...]:
    texts = [str(cell).strip().lower() for cell in cells]
    while texts and not texts[-1]:
        texts.pop()
    return tuple(texts)
