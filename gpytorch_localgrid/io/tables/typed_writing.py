"""Write the formats whose cells have types: xlsx and Parquet."""

import math
import re
from collections.abc import Callable, Collection, Iterator
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import chain
from pathlib import Path
from typing import Any

from ..._extras import require
from .base import Table
from .parquet import ParquetTable
from .spelling import is_missing
from .text import TextTable
from .workbook import SHEET_ROWS

Batches = Iterator[list[list[Any]]]
_CELL_LENGTH, _SHEET_COLUMNS = 32_767, 16_384
# What a number would not keep: zeros or a plus in front, digits beyond a float's, or an E or D as in a code.
_CODE = re.compile(r"\+.*|-?0\d.*|-?\d{16,}|\d+[dDeE]\d+|[^\d]*")
_LABEL = re.compile(r"(?i)(.*[\W_])?(pt|pnt|point|punkt|id|no|nr|name|label|code|station|site|sample)\W*")
_NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_ARROW_TYPES = {int: "int64", float: "float64", bool: "bool", datetime: "timestamp[us]", str: "string"}


def write_workbook(
    temporary: Path, path: Path, header: list[str], batches: Batches, like: Table | None, numeric: Collection[int]
) -> None:
    openpyxl = require("openpyxl", "tables", f"Writing {path}")
    kinds, count = _own_kinds(like, numeric)
    _check_fits(path, count, len(header))
    readers = _readers(like, kinds) if isinstance(like, TextTable) else []
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")

    def cell(value: Any) -> Any:
        if value == "" or value is None or value != value:
            return None
        if _is_native(value):
            return value
        text = _NEEDS_ESCAPE.sub(lambda match: f"_x{ord(match[0]):04X}_", str(value))
        if len(text) > _CELL_LENGTH:
            raise ValueError(f"{path}: a cell holds at most {_CELL_LENGTH:,} characters. Write .csv or .parquet.")
        written = openpyxl.cell.WriteOnlyCell(sheet, text)
        written.data_type = "s"  # or it would be a formula if it starts with =
        return written

    try:
        for number, row in enumerate(chain([header], chain.from_iterable(batches))):
            _check_fits(path, number, len(header))
            sheet.append([cell(value) for value in (_typed(row, readers) if number else row)])
    finally:
        book.save(temporary)  # also after a fault, as that is what closes and removes openpyxl's own temporary file


def write_parquet(
    temporary: Path, path: Path, header: list[str], batches: Batches, like: Table | None, numeric: Collection[int]
) -> None:
    arrow, parquet = (require(name, "tables", f"Writing {path}") for name in ("pyarrow", "pyarrow.parquet"))
    if isinstance(like, ParquetTable):
        types, readers = list(like.schema.types), list[Callable[[Any], Any]]()
    else:
        kinds = _own_kinds(like, numeric)[0]
        types, readers = [arrow.type_for_alias(_ARROW_TYPES[kind]) for kind in kinds], _readers(like, kinds)
    first, own = list[list[Any]](), len(types)
    for batch in batches:  # up to the first answer, which shows the types of the other columns
        first += batch
        if own == len(header) or any(cell is not None for row in batch for cell in row[own:]):
            break
    for number in range(own, len(header)):
        types.append(arrow.string() if any(isinstance(row[number], str) for row in first) else arrow.float64())
    schema = arrow.schema(zip(_distinct(header, like), types, strict=True))
    with temporary.open("wb") as file, parquet.ParquetWriter(file, schema, write_page_checksum=True) as writer:
        for batch in filter(None, chain([first], batches)):
            columns = zip(*(_typed(row, readers) for row in batch), strict=True)
            arrays = [arrow.array(cells, kind) for cells, kind in zip(columns, types, strict=True)]
            writer.write_batch(arrow.record_batch(arrays, schema=schema))


def _distinct(header: list[str], like: Table | None) -> list[str]:
    """Other programs cannot open a Parquet file whose names repeat."""
    names = list[str]()
    for name in header:
        new, copy = name, 1
        while new in names or (copy > 1 and new in header):
            new = f"{name}_{(copy := copy + 1)}"
        if like and new != name:
            like.note(f"a further column named {name!r} is written as {new!r}, as Parquet needs distinct names.")
        names.append(new)
    return names


def _check_fits(path: Path, rows: int, columns: int) -> None:
    if rows >= SHEET_ROWS or columns > _SHEET_COLUMNS:
        raise ValueError(
            f"{path}: a sheet holds at most {SHEET_ROWS - 1:,} rows below its header, and {_SHEET_COLUMNS:,} columns. "
            "Write .csv or .parquet."
        )


def _is_native(value: Any) -> bool:
    """Whether a spreadsheet's own types hold it unchanged."""
    if isinstance(value, float | Decimal):
        return math.isfinite(value)
    if isinstance(value, int):
        return abs(value) < 10**15
    early = isinstance(value, date) and value.year < 1900
    return isinstance(value, date | time | timedelta) and getattr(value, "tzinfo", None) is None and not early


def _own_kinds(like: Table | None, numeric: Collection[int]) -> tuple[list[type], int]:
    """The type that holds all of each column, and the number of rows. It reads the whole table."""
    if like is None:
        return [], 0
    found, count = [set[type]() for _ in like.columns], 0
    forms = [set[tuple[int, bool] | None]() for _ in like.columns]
    _check_encoding(like, like.columns)
    for chunk in like.chunks():
        count += len(chunk)
        for number, kinds in enumerate(found):
            cells = chunk[number].tolist()
            _check_encoding(like, cells)
            if str not in kinds:
                kinds.update(_kind(like, number, cell) for cell in cells if not is_missing(cell))
            if str not in kinds and number not in numeric:
                mark = like.contents.spellings[number].decimal
                forms[number].update(_form(cell, mark) for cell in cells if isinstance(cell, str) and cell.strip())
    merged = [
        {str} if _are_labels(name, kinds, own) else {float} if kinds == {int, float} else kinds
        for name, kinds, own in zip(like.columns, found, forms, strict=True)
    ]
    return [min(kinds, key=str) if len(kinds) == 1 and kinds <= _ARROW_TYPES.keys() else str for kinds in merged], count


def _form(cell: str, mark: str) -> tuple[int, bool] | None:
    """A number's count of decimals, and whether they end in a zero. None for a marker such as NA."""
    decimals = cell.strip().partition(mark)[2]
    return None if is_missing(cell) else (len(decimals), decimals.endswith("0") and decimals.isdecimal())


def _are_labels(name: str, kinds: set[type], forms: set[tuple[int, bool] | None]) -> bool:
    """Whether numbers would lose something: the NA among codes, or the zero that tells point 1.10 from 1.1.

    Measurements end in zeros too, but then all have as many decimals, or the zero is that of 2.0.
    """
    written, named = [form for form in forms if form], _LABEL.fullmatch(name) is not None
    if None in forms and (named or kinds == {int}):
        return True
    uneven = len({decimals for decimals, _ in written if decimals}) > 1
    return any(zero and decimals > 1 and (named or uneven) for decimals, zero in written)


def _kind(like: Table, number: int, cell: Any) -> type:
    if not isinstance(cell, str) or not isinstance(like, TextTable):
        return type(cell)
    try:
        like.contents.spellings[number].read(cell)
    except ValueError:
        return str
    return str if _CODE.fullmatch(cell.strip()) else int if cell.strip().removeprefix("-").isdecimal() else float


def _check_encoding(like: Table, cells: list[Any]) -> None:
    if not isinstance(like, TextTable) or (text := "".join(cells)).isascii():
        return
    if like.encoding.guessed or re.search("[\udc80-\udcff]", text):
        raise ValueError(
            f"{like.path} is not UTF-8, and its text could come out garbled. Name its code page with --encoding, "
            "such as cp1252 for Western Europe and the Americas, or write .csv, which keeps its bytes."
        )


def _readers(like: Table | None, kinds: list[type]) -> list[Callable[[Any], Any]]:
    def reader(number: int, kind: type) -> Callable[[Any], Any]:
        if kind is str:
            return str
        if isinstance(like, TextTable):
            read = int if kind is int else like.contents.spellings[number].read
            return lambda cell: None if is_missing(cell) else read(cell)
        return lambda cell: None if is_missing(cell) else cell

    return [reader(number, kind) for number, kind in enumerate(kinds)]


def _typed(row: list[Any], readers: list[Callable[[Any], Any]]) -> list[Any]:
    return [read(cell) for read, cell in zip(readers, row, strict=False)] + row[len(readers) :]
