"""Write tables."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..atomic import replacing
from .base import _NUMBER, Table
from .compression import _COMPRESSIONS


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula; an apostrophe in front keeps it text."""
    formula = cell.lstrip()[:1] in ("=", "+", "-", "@") and len(cell.strip()) > 1
    return "'" + cell if formula and not re.fullmatch(_NUMBER, cell.strip()) else cell


def write_table(path: Path, header: list[str], rows: Iterator[list[Any]], like: Table | None = None) -> None:
    """Write CSV, compressed if the name ends in .gz, .bz2 or .xz."""
    opener = _COMPRESSIONS[path.suffix.lower()][1].open if path.suffix.lower() in _COMPRESSIONS else open
    with replacing(path) as temporary, opener(temporary, "wt", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text, header))
        writer.writerows([_as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
