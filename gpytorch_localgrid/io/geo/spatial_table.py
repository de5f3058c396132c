"""What point clouds and rasters share as tables: positions called x and y, and counts of what was left out."""

import warnings
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ...models import crs_text
from ..tables.base import Table, TableOptions
from . import systems

_CHUNKS_PER_PART = 3
HEIGHT_UNIT_KEY = 4099  # GeoTIFF's VerticalUnitsGeoKey, which LAS borrows


class SpatialTable(Table):
    """A file of numbered chunks, any of which can be read alone. A part is a range of their numbers."""

    _num_chunks: int
    _item: str  # what messages call a row

    def __init__(self, path: Path, options: TableOptions | None = None) -> None:
        super().__init__(path, options)
        self._counted = set[int]()
        self._counts = Counter[Any]()
        self._count_notes: list[str] = []

    def parts(self) -> list[Any]:
        starts = range(0, self._num_chunks, _CHUNKS_PER_PART)
        return [range(start, min(start + _CHUNKS_PER_PART, self._num_chunks)) for start in starts] or [None]

    def chunks(self, part: Any = None, names: Sequence[str] | None = None) -> Iterator[pd.DataFrame]:
        numbers = range(self._num_chunks) if part is None else part
        wanted = None if names is None else sorted({self.position(name) for name in names})
        for number, (chunk, counts) in zip(numbers, self._read(numbers, wanted), strict=True):
            if number not in self._counted:  # a file may be read more than once
                self._counted.add(number)
                self._counts.update(counts)
            if len(chunk):
                yield chunk
        notes = self._summary(self._counts, whole=len(self._counted) == self._num_chunks)
        self.notes[:] = [note for note in self.notes if note not in self._count_notes] + notes
        self._count_notes = notes

    def numeric_columns(self) -> list[str]:
        return list(self.columns)

    def place(self, cells: pd.Series, name: str) -> str:
        return f"{self.path}, {self._item} {cells.index[0]:,}, column {name!r}"

    @abstractmethod
    def _read(self, numbers: range, wanted: list[int] | None) -> Iterator[tuple[pd.DataFrame, dict[Any, int]]]:
        """Each of these chunks, even if it is empty, and what there is to count about it."""

    @abstractmethod
    def _summary(self, counts: Counter[Any], whole: bool) -> list[str]:
        """Notes on the chunks read so far. Raises if they are the `whole` file, and no row was left."""

    def _declare(self, text: str) -> None:
        try:
            self.crs = systems.from_file(text)
        except ValueError as error:
            self._warn_of_crs(str(error))

    def _declare_height_unit(self, code: int | None) -> str:
        """Apply the value of `HEIGHT_UNIT_KEY`, and return the name of the heights' unit, or "" if none is stated.

        The key overrides the unit of the vertical system: files in feet commonly name a system in metres for its datum.
        """
        if not code:
            return systems.height_unit_name(self.crs)
        if (unit := systems.length_unit(code)) is None:
            message = f"The heights of {self.path} are in a unit of its own (code {code}), which cannot be compared."
            warnings.warn(f"{message} Check that they have the map's unit.", stacklevel=1)
            return ""
        heights = crs_text.vertical(self.crs) if self.crs else None
        if (
            self.crs
            and heights
            and not crs_text.same_length(heights.axis_info[0].unit_conversion_factor, unit.conv_factor)
        ):
            self.crs = systems.with_height_unit(self.crs, unit)
        return str(unit.name)

    def _warn_of_crs(self, reason: str) -> None:
        warnings.warn(f"{self.path} is read without its coordinate system. {reason} Name one with --crs.", stacklevel=1)
