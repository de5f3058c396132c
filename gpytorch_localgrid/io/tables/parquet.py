"""Parquet files, whose row groups are the parts. Rows are counted from 1."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._extras import require
from . import base
from .options import TableOptions

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


class ParquetTable(base.Table):
    def __init__(self, path: Path, options: TableOptions | None = None) -> None:
        super().__init__(path, options)
        with self._open() as file:
            self.schema = file.schema_arrow
            sizes = [file.metadata.row_group(number).num_rows for number in range(file.num_row_groups)]
        self._firsts = list(accumulate(sizes, initial=1))
        # pandas stores an index that has no name under such a one.
        self.columns = ["" if name.startswith("__index_level_") else name.strip() for name in self.schema.names]
        if not self.columns:
            raise ValueError(f"{path} has no columns.")

    def parts(self) -> list[range | None]:
        """Small row groups go together."""
        parts, start = list[range | None](), 0
        for stop, first in enumerate(self._firsts[1:], 1):
            if first - self._firsts[start] >= base.CHUNK_ROWS or stop == len(self._firsts) - 1:
                parts.append(range(start, stop))
                start = stop
        return parts or [None]

    def chunks(self, part: range | None = None, names: Sequence[str] | None = None) -> Iterator[pd.DataFrame]:
        groups = range(len(self._firsts) - 1) if part is None else part
        plain = sorted(set(map(self.position, names or [])))
        if plain and all(map(self._is_plain, plain)):
            return self._chunks(groups, base.CHUNK_ROWS, plain)
        return self._chunks(groups, self._chunk_rows, [])

    def _sample(self) -> pd.DataFrame:
        size = min(base.SAMPLE_ROWS, self._chunk_rows)
        return next(self._chunks(range(len(self._firsts) - 1), size, []), pd.DataFrame())

    def _is_plain(self, number: int) -> bool:
        kind, name = str(self.schema.types[number]), self.schema.names[number]
        plain = ("timestamp",) if self.contents.kinds[number] == "date" else ("int", "uint", "float", "double")
        return kind.startswith(plain) and not self.contents.companions.of(number) and self.schema.names.count(name) == 1

    def _chunks(self, groups: range, size: int, plain: list[int]) -> Iterator[pd.DataFrame]:
        first, names = self._firsts[groups.start], [self.schema.names[number] for number in plain]
        with self._open() as file:
            for batch in file.iter_batches(size, list(groups), names or None) if groups else ():
                index = pd.RangeIndex(first, first := first + batch.num_rows)
                if plain:
                    yield pd.DataFrame({n: _floats(batch[name]) for n, name in zip(plain, names, strict=True)}, index)
                elif len(index):
                    cells = [pd.Series(column.to_pylist(), index, dtype=object) for column in batch.columns]
                    yield pd.DataFrame(dict(enumerate(cells)), dtype=object)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        arrow, parquet = (require(name, "tables", f"Reading {self.path}") for name in ("pyarrow", "pyarrow.parquet"))
        with self.location.open("rb") as file:
            try:
                yield parquet.ParquetFile(file, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True)
            except (arrow.ArrowException, OSError, OverflowError, UnicodeError) as error:
                raise ValueError(f"{self.path} is cut off or damaged ({error}). Copy or write it again.") from None


def _floats(column: Any) -> np.ndarray:
    values = column.to_numpy(zero_copy_only=False)
    if values.dtype.kind != "M":
        return values.astype(float)
    whole, rest = np.divmod(values.view(np.int64), _PER_SECOND[column.type.unit])
    return np.where(np.isnat(values), np.nan, whole + rest / _PER_SECOND[column.type.unit])
