"""Compressed files."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

_COMPRESSIONS: dict[str, tuple[bytes, Any]] = {
    ".gz": (b"\x1f\x8b", gzip),
    ".bz2": (b"BZh", bz2),
    ".xz": (b"\xfd7zXZ", lzma),
}


@contextmanager
def decompressed(path: Path) -> Iterator[IO[bytes]]:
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
