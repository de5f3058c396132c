"""Compressed files. They are read by their content, since names are often wrong, and written by their suffix."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path
from typing import IO, Any

from ..._extras import require

SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zip")
_MAGIC = {".gz": rb"\x1f\x8b", ".bz2": rb"BZh\d(1AY|\x17rE)", ".xz": rb"\xfd7zXZ", ".zst": rb"\x28\xb5\x2f\xfd"}
_MODULES: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_DAMAGE = (EOFError, OSError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)


def compression(path: Path) -> str | None:
    """The suffix that its content calls for."""
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"PK\x03\x04"):
        return ".zip"
    return next((suffix for suffix, magic in _MAGIC.items() if re.match(magic, start)), None)


@contextmanager
def decompressed(path: Path, location: Path | None = None) -> Iterator[IO[bytes]]:
    """With a `location` to read at, `path` is only for messages."""
    kind = compression(location := location or path)
    with location.open("rb") as file:
        if kind is None:
            yield file
            return
        with _reporting_damage(path):
            if kind == ".zip":
                yield _only_table(path, file)
            elif kind == ".zst":
                yield BufferedReader(require("pyarrow", "tables", f"Reading {path}").input_stream(file, "zstd"))
            else:
                yield _MODULES[kind].open(file)


def members(path: Path) -> list[str]:
    """Of a zip archive."""
    with path.open("rb") as file, _reporting_damage(path):
        return _archive(file).namelist()


@contextmanager
def compressing(temporary: Path, path: Path) -> Iterator[IO[bytes]]:
    """Opens `temporary` for what is to become `path`."""
    suffix = path.suffix.lower()
    if suffix == ".zip":
        name = path.stem if Path(path.stem).suffix else f"{path.stem}.csv"
        with (
            zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive,
            archive.open(name, "w", force_zip64=True) as file,
        ):
            yield file
    elif suffix == ".zst":
        with require("pyarrow", "tables", f"Writing {path}").output_stream(str(temporary), "zstd") as file:
            yield file
    else:
        with (_MODULES[suffix].open if suffix in _MODULES else open)(temporary, "wb") as file:
            yield file


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"{path} is cut off or damaged ({error}). Copy or compress it again.") from None


def _archive(file: IO[bytes]) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(file)
    except (NotImplementedError, ValueError) as error:
        raise zipfile.BadZipFile(error) from None


def _only_table(path: Path, file: IO[bytes]) -> IO[bytes]:
    archive = _archive(file)
    names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX|(^|/)\.", name)]
    tables = [name for name in names if re.search(r"\.(csv|tsv|xyz)$", name, re.I)] or names
    if len(tables) != 1:
        raise ValueError(f"{path} is an archive of {len(names)} files. Unpack it, and name the tables to read.")
    try:
        return archive.open(tables[0])
    except RuntimeError:
        raise ValueError(f"{path} has a password or an unusual compression. Unpack it first.") from None
