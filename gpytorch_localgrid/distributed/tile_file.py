"""Read some of a map file's tiles, in bounded memory."""

import json
import math
import os
import struct
from typing import BinaryIO

import numpy as np

from ..grid.index import TileIndex
from ..io import map_file
from .pieces import Box, Table
from .writing import DTYPES

_BUFFER = 2**24  # bytes
_RUN = 1024  # tiles that share a bounding box
TABLES = {"information": "information_tiles", "nodes": "node_tiles"}


class TileFile:
    """The file of a `LocalGridGP`, with its checksum verified. It reads from `file` even if `path` is replaced."""

    def __init__(self, path: str | os.PathLike[str], file: BinaryIO) -> None:
        self._file = file
        with map_file.opened(path):
            (length,) = struct.unpack("<Q", file.read(8))
        self._entries, self._start = json.loads(file.read(length)), 8 + length
        header = self._entries.pop("__metadata__")
        self.model: str = header.get("model", "")
        self._checksum().verify(path, header)
        self._runs: dict[str, Box] = {}

    def without_tiles(self) -> dict[str, np.ndarray]:
        """The tensors, with no rows in those that grow with the map."""
        large = {*TABLES, *TABLES.values(), "debt", "debt_tiles"}
        return {name: self._rows(name, slice(0 if name.partition(".")[2] in large else None)) for name in self._entries}

    def find(self, output: int, table: str, wanted: np.ndarray) -> np.ndarray:
        """The rows at which a table has any of these tiles."""
        name, index = f"{output}.{TABLES[table]}", TileIndex.of(wanted)
        starts = _RUN * np.flatnonzero(Box(wanted.min(0), wanted.max(0) + 1).meets(self._boxes(name)))
        found = [start + np.flatnonzero(index.find(self._rows(name, slice(start, start + _RUN)))) for start in starts]
        return np.concatenate([np.zeros(0, np.int64), *found])

    def read(self, output: int, table: str, rows: np.ndarray) -> Table:
        return Table(self._rows(f"{output}.{TABLES[table]}", rows), self._rows(f"{output}.{table}", rows))

    def _boxes(self, name: str) -> Box:
        if name not in self._runs:
            count, dims = self._entries[name]["shape"]
            runs = (self._rows(name, slice(start, start + _RUN)) for start in range(0, count, _RUN))
            corners = np.array([(run.min(0), run.max(0) + 1) for run in runs], np.int64).reshape(-1, 2, dims)
            self._runs[name] = Box(corners[:, 0], corners[:, 1])
        return self._runs[name]

    def _rows(self, name: str, rows: slice | np.ndarray) -> np.ndarray:
        """Mapped anew each time, so that the pages which were read do not stay in this process."""
        entry = self._entries[name]
        dtype, shape, offset = DTYPES[entry["dtype"]], tuple(entry["shape"]), self._start + entry["data_offsets"][0]
        if not math.prod(shape):
            return np.zeros(shape, dtype)
        return np.array(np.memmap(self._file, dtype, "r", offset, shape)[rows])

    def _checksum(self) -> map_file.Checksum:
        checksum = map_file.Checksum(self.model)
        for name, entry in sorted(self._entries.items()):
            start, end = entry["data_offsets"]
            checksum.begin(name, DTYPES.get(entry["dtype"], np.void), entry["shape"])
            self._file.seek(self._start + start)
            for position in range(start, end, _BUFFER):
                checksum.add(np.frombuffer(self._file.read(min(_BUFFER, end - position)), np.uint8))
        return checksum
