"""Delimited text, compressed or not."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import StringIO, TextIOWrapper
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple

import pandas as pd

from .base import SAMPLE_ROWS
from .compression import compression, decompressed
from .dialect import QuotationError, find_layout
from .encoding import check_is_text, find_encoding
from .options import TableOptions
from .plain import plain_cells, plain_numbers
from .rows import RowTable

_HEAD_SIZE = 2**20
_BLOCK_BYTES = 2**22
_PART_ROWS = 500_000


class Part(NamedTuple):
    offset: int  # in bytes
    first: int  # the number of its first line
    lines: int | None  # None for the rest of the file


class TextTable(RowTable):
    def __init__(self, path: Path, options: TableOptions | None = None) -> None:
        super().__init__(path, options)
        with decompressed(path) as binary:
            self.encoding = find_encoding(binary.read(_HEAD_SIZE), self.options.encoding)
        with self._open() as file:
            start = file.read(_HEAD_SIZE)
        check_is_text(path, start)
        lines = list(StringIO(start, newline=""))[: -1 if len(start) == _HEAD_SIZE else None]
        if (layout := find_layout(lines, self.markers)) is None:
            if len(start) == _HEAD_SIZE:
                raise ValueError(f"{path} has no row in its first {_HEAD_SIZE:,} characters, so it is not a table.")
            raise ValueError(f"{path} is empty. It needs a header line and a row for each point.")
        self.dialect, header, head = layout
        self.separator, self._top = self.dialect.separator, set(lines[: header.start - 1])
        self._take_header(header, head)
        if self.encoding.guessed and not all(map(str.isascii, self.columns)):
            self.note(f"it is not UTF-8, and was read as {self.encoding.name}. If names look wrong, pass --encoding.")

    def parts(self) -> list[Part | None]:
        """Lines and quotation marks are counted, so that no row is cut and messages name the right line."""
        if compression(self.location) or not self.encoding.extends_ascii:
            return [None]
        parts, offset, first, lines, quotes = list[Part | None](), 0, 1, 0, 0
        with self.location.open("rb") as file:
            while (block := file.read(_BLOCK_BYTES) + file.readline(_HEAD_SIZE)).endswith(b"\n"):
                lines += block.count(b"\n") + (block.count(b"\r") - block.count(b"\r\n") if b"\r" in block else 0)
                quotes += block.count(b'"') if b'"' in block else 0
                if lines >= _PART_ROWS and quotes % 2 == 0 and first + lines > self._start and file.peek(1):
                    parts.append(Part(offset, first, lines))
                    offset, first, lines = file.tell(), first + lines, 0
        return [*parts, Part(offset, first, None)] if parts else [None]

    def chunks(self, part: Part | None = None, names: Sequence[str] | None = None) -> Iterator[pd.DataFrame]:
        return self._chunks(part or Part(0, 1, None), self._chunk_rows, self._plain_columns(names or []), count=True)

    def _sample(self) -> pd.DataFrame:
        size = min(SAMPLE_ROWS, self._chunk_rows)
        return next(self._chunks(Part(0, 1, None), size, [], count=False), pd.DataFrame())

    def _naming_hint(self) -> str:
        doubtful = self.encoding.guessed and not all(map(str.isascii, self.columns))
        return " If they look garbled, name the file's code page with --encoding." * doubtful

    def _plain_columns(self, names: Sequence[str]) -> list[int]:
        """Their numbers, if they all hold numbers with the same decimal mark, beyond doubt."""
        columns = sorted(set(map(self.position, names)))
        spellings = [self.contents.spellings[number] for number in columns]
        numbers = all(self.contents.kinds[number] == "number" for number in columns)
        alike = all(each.decimal == spellings[0].decimal and each.decimal not in each.unclear for each in spellings)
        return columns if numbers and alike and not any(map(self.contents.companions.of, columns)) else []

    def _chunks(self, part: Part, size: int, plain: list[int], count: bool) -> Iterator[pd.DataFrame]:
        with self._open(part.offset) as file:
            source, first = islice(file, part.lines), max(part.first, self._start)
            for _ in islice(source, first - part.first):
                pass
            while lines := list(islice(source, size)):
                if (chunk := self._plain_chunk(lines, plain)) is not None:
                    chunk.index += first
                else:
                    records = self.dialect.records(_extending(lines, source), first, first + len(lines) - 1)
                    chunk = self._frame(records, count)
                first += len(lines)
                lines.clear()
                if len(chunk):
                    yield chunk

    def _plain_chunk(self, lines: list[str], columns: list[int]) -> pd.DataFrame | None:
        separator, width = self.dialect.separator, len(self.columns)
        if columns and self._top.isdisjoint(lines):
            decimal = self.contents.spellings[columns[0]].decimal
            if (chunk := plain_numbers(lines, separator, width, columns, decimal)) is not None:
                return chunk
        return None if self.dialect.padded else plain_cells(lines, separator, width, self._leads)

    @contextmanager
    def _open(self, offset: int = 0) -> Iterator[IO[str]]:
        try:
            with decompressed(self.path, self.location) as binary:
                if offset:
                    binary.seek(offset)
                with TextIOWrapper(binary, self.encoding.name, self.encoding.errors, newline="") as file:
                    yield file
        except UnicodeError:
            raise ValueError(
                f"{self.path} is not {self.encoding.name} text throughout. Check --encoding, or save it in UTF-8."
            ) from None
        except QuotationError as error:
            raise ValueError(f"{self.path}, {error}. Look for a stray quotation mark.") from None


def _extending(lines: list[str], source: Iterator[str]) -> Iterator[str]:
    """A quoted cell may run on past the lines, and those that it takes are added to them."""
    yield from lines
    for line in source:
        lines.append(line)
        yield line
