"""Tables as people save them. Errors name the file, the line and the remedy."""

import re
from pathlib import Path

from .base import Table
from .compression import compression, decompressed, members
from .options import TableOptions
from .parquet import ParquetTable
from .text import TextTable
from .workbook import WorkbookTable
from .writing import write_table

__all__ = ["Table", "TableOptions", "decompressed", "open_table", "write_table"]


def open_table(path: Path, options: TableOptions | None = None) -> Table:
    """By the file's content, since names are often wrong."""
    from ..geo.sources import open_source  # whose tables derive from this package's

    options = options or TableOptions()
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise ValueError(f"{path} is a pipe, and a table is read more than once. Save it to a file first.")
    if (source := open_source(path, options)) is not None:
        return source
    with path.open("rb") as file:
        start = file.read(8)
    inside = members(path) if compression(path) == ".zip" else []
    if start.startswith(b"\xd0\xcf\x11\xe0") or {"content.xml", "xl/workbook.bin", "Index/Document.iwa"} & set(inside):
        raise ValueError(
            f"{path} is a workbook with a password, or in a format such as .xls or .ods. Save it as .xlsx or CSV."
        )
    if "[Content_Types].xml" in inside:
        return WorkbookTable(path, options)
    return (ParquetTable if re.match(rb"PAR1[\x00-\x08\x15-\x1f]", start) else TextTable)(path, options)
