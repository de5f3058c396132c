"""Write a table in the format that its name asks for. Text stays as it is, and stays text."""

import codecs
import csv
import re
import shutil
from collections.abc import Collection, Iterable, Iterator
from io import StringIO
from itertools import islice
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

from ..atomic import replacing
from .base import Table
from .compression import SUFFIXES, compressing
from .spelling import is_number
from .text import TextTable
from .typed_writing import write_parquet, write_workbook

_BATCH_ROWS = 20_000
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]\s*\S")
_TYPED = {".xlsx": write_workbook, ".parquet": write_parquet}


def write_table(
    path: Path, header: list[str], rows: Iterable[list[Any]], like: Table | None = None, numeric: Collection[int] = ()
) -> None:
    """CSV, or by the suffix .tsv, .xlsx or .parquet. Text is compressed if a suffix such as .gz follows.

    Args:
        rows: text, numbers and None. If they answer a table, each starts with that table's own cells.
        like: that table. The program that saved it can open the result.
        numeric: the places of its columns that were read as numbers, and so are no labels.
    """
    compressed = path.suffix.lower() in SUFFIXES
    suffix = Path(path.stem if compressed else path.name).suffix.lower()
    if suffix in (".xls", ".xlsm", ".xlsb", ".ods") or (compressed and suffix in _TYPED):
        raise ValueError(f"{path} cannot be written in that format. End its name in .csv, .tsv, .xlsx or .parquet.")
    source = iter(rows)
    batches = iter(lambda: list(islice(source, _BATCH_ROWS)), [])
    with replacing(path) as temporary:
        if suffix in _TYPED:
            _TYPED[suffix](temporary, path, header, batches, like, numeric)
            return
        # Whether it needs a byte-order mark is known only at the end.
        with TemporaryFile(dir=temporary.parent if temporary.is_file() else None) as body:
            mark = _write_text(body, _texts(header, batches, like, tabs=suffix == ".tsv"), like)
            body.seek(0)
            with compressing(temporary, path) as file:
                file.write(mark)
                shutil.copyfileobj(body, file)


def _texts(header: list[str], batches: Iterator[list[list[Any]]], like: Table | None, tabs: bool) -> Iterator[str]:
    commas = isinstance(like, TextTable) and like.contents.decimal == ","
    separator = "\t" if tabs else ","
    if isinstance(like, TextTable) and not tabs:
        separator = ";" if like.separator == ";" or (commas and like.separator != ",") else ","
        if like.dialect.declared:
            yield f"sep={separator}\r\n"
    yield _as_csv([header], separator, commas)
    yield from (_as_csv(batch, separator, commas) for batch in batches)


def _as_csv(rows: list[list[Any]], separator: str, commas: bool) -> str:
    def spelled(cell: Any) -> Any:
        if isinstance(cell, str):
            # A spreadsheet would run a cell that starts like a formula; an apostrophe in front keeps it text.
            return "'" + cell if _FORMULA.match(cell) and not is_number(cell) else cell
        return str(cell).replace(".", ",") if commas and isinstance(cell, float) else cell

    csv.writer(text := StringIO(), delimiter=separator).writerows(map(spelled, row) for row in rows)
    return text.getvalue()


def _write_text(file: IO[bytes], texts: Iterator[str], like: Table | None) -> bytes:
    """Text in an unknown code page gets its own bytes back. Returns the mark that Excel needs for the rest, if any."""
    encoding = like.encoding.name if isinstance(like, TextTable) and like.encoding.guessed else "utf-8"
    ascii_only, unicode = True, encoding == "utf-8"
    for text in texts:
        if not text.isascii():
            ascii_only, unicode = False, unicode and not re.search("[\udc80-\udcff]", text)
        try:
            file.write(text.encode(encoding, "surrogateescape"))
        except UnicodeEncodeError as error:
            raise ValueError(
                f"{text[error.start : error.end]!r} cannot be written in the unknown code page of "
                f"{like.path if like else 'the table'}. Name that with --encoding, such as cp1252."
            ) from None
    return codecs.BOM_UTF8 if unicode and not ascii_only else b""
