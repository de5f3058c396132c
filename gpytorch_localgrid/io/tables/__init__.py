"""Tables as people save them. Errors name the file, the line and the remedy."""

from pathlib import Path

from .base import Table, TableOptions
from .compression import decompressed
from .text import TextTable
from .writing import write_table

__all__ = ["Table", "TableOptions", "decompressed", "open_table", "write_table"]


def open_table(path: Path, options: TableOptions | None = None) -> Table:
    return TextTable(path, options)
