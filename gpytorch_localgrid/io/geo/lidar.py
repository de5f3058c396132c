"""LAS and LAZ point clouds as tables."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import counted
from ..._extras import require
from ...models.crs_text import same_length
from ..tables.base import CHUNK_ROWS, TableOptions
from . import headers, systems
from .spatial_table import HEIGHT_UNIT_KEY, SpatialTable

_GROUND, _NOISE = 2, (7, 18)
_CLASSES = {
    0: "never classified", 1: "unclassified", 2: "ground", 3: "low vegetation", 4: "medium vegetation",
    5: "high vegetation", 6: "building", 7: "low noise", 9: "water", 10: "rail", 11: "road", 17: "bridge deck",
    18: "high noise",
}  # fmt: skip
# GeoTIFF's keys, which LAS borrows. A value outside _CODES is defined by further keys.
_MODEL, _GEOGRAPHIC, _PROJECTED, _UNIT, _VERTICAL = 1024, 2048, 3072, 3076, 4096
_CODES = range(1024, 32767)
_CHUNK_BYTES = 2**25


class LidarTable(SpatialTable):
    """Withheld points are left out, and so are those classed as noise unless `options.classes` names them."""

    _item = "point"

    def __init__(self, path: Path, options: TableOptions | None = None) -> None:
        super().__init__(path, options)
        compressed_chunk = headers.check_las(path)
        if compressed_chunk:
            require("lazrs", "geo", f"Reading {path}")
        self._seekable = compressed_chunk != headers.VARIABLE_CHUNKS
        with self._reader() as reader:
            header = reader.header
            self._no_data = _no_data(header.vlrs)
        if not (np.isfinite([header.scales, header.offsets]).all() and header.scales.all()):
            raise headers.damaged(path, "its scales or offsets are impossible")
        others = [each.name for each in header.point_format.dimensions[3:] if each.num_elements == 1]
        self.columns, self.default_roles = ["x", "y", "z", *others], (["x", "y"], ["z"])
        self._count, self._rows = header.point_count, min(CHUNK_ROWS, _CHUNK_BYTES // header.point_format.size)
        self._num_chunks = -(-self._count // self._rows)
        margin = 2 * np.abs(header.scales) + 0.01 * (header.maxs - header.mins)
        self._box = (header.mins - margin, header.maxs + margin) if (header.maxs > header.mins).any() else None
        self._read_crs([*header.vlrs, *(header.evlrs or [])])

    def parts(self) -> list[Any]:
        return super().parts() if self._seekable else [None]

    def _read(self, numbers: range, wanted: list[int] | None) -> Iterator[tuple[pd.DataFrame, dict[Any, int]]]:
        with self._reader() as reader:
            if numbers.start:
                reader.seek(numbers.start * self._rows)
            for number in numbers:
                points = reader.read_points(self._rows)
                if len(points) < min(self._rows, self._count - number * self._rows):
                    raise ValueError("it has become shorter while it was read")
                self._check_box(points)
                classes, withheld = np.asarray(points.classification), np.asarray(points.withheld, bool)
                rows = np.flatnonzero(self._is_kept(classes) & ~withheld)
                places = range(len(self.columns)) if wanted is None else wanted
                cells = {place: self._values(points, self.columns[place])[rows] for place in places}
                counts: dict[Any, int] = dict(enumerate(np.bincount(classes[~withheld]).tolist()))
                yield pd.DataFrame(cells, rows + number * self._rows + 1), counts | {"withheld": int(withheld.sum())}

    def _check_box(self, points: Any) -> None:
        """The format has no checksum, but damaged compression soon strays from the box in the header."""
        positions = np.stack([points.x, points.y, points.z], -1)
        if self._box and ((positions.min(0) < self._box[0]) | (positions.max(0) > self._box[1])).any():
            message = f"{self.path} has points outside the extent in its header. It may be damaged."
            warnings.warn(f"{message} Copy or export it again, unless only the header is out of date.", stacklevel=1)

    def _values(self, points: Any, name: str) -> np.ndarray:
        values = np.asarray(points[name])
        return np.where(points.array[name] == self._no_data[name], np.nan, values) if name in self._no_data else values

    def _is_kept(self, classes: Any) -> np.ndarray:
        return np.isin(classes, self.options.classes) if self.options.classes else ~np.isin(classes, _NOISE)

    def _summary(self, counts: Counter[Any], whole: bool) -> list[str]:
        present = [number for number in range(256) if counts[number]]
        kept = [number for number in present if self._is_kept(number)]
        used = [_in_class(counts[number], number) for number in kept]
        unused = [_in_class(counts[number], number) for number in present if number not in kept]
        unused += [f"{counts['withheld']:,} withheld"] * bool(counts["withheld"])
        if whole and not kept:
            if not unused:
                raise ValueError(f"{self.path} holds no points.")
            raise ValueError(f"No point of {self.path} is left: it has {', '.join(unused)}. Choose with --classes.")
        among = "" if whole else f", among {counted(counts.total(), 'point')} of its {self._count:,}"
        notes = [
            f"{self.path}{among}: used {', '.join(used) or 'none'}"
            + f"; left out {', '.join(unused)}" * bool(unused)
            + "."
        ]
        if not self.options.classes and _GROUND in kept and len(kept) > 1:
            notes.append(f"{self.path} mixes the ground with other classes. A map of the terrain needs --classes 2.")
        return notes

    def _read_crs(self, records: list[Any]) -> None:
        """laspy's own reading takes a custom projection for the degrees that it is based on, and ignores units."""
        own = {record.record_id: record for record in records if record.user_id == "LASF_Projection"}
        keys = {key.id: key.value_offset for key in getattr(own.get(34735), "geo_keys", [])}
        stated = ""  # by WKT, which goes before the keys
        if text := getattr(own.get(2112), "string", "").strip():
            self._declare(text)
            stated = systems.height_unit_name(self.crs)
        else:
            self._read_keys(keys)
        self.units["z"] = stated or self._declare_height_unit(keys.get(HEIGHT_UNIT_KEY))
        # A vertical system still tells the unit where the horizontal one could not be read.
        if _VERTICAL in keys and not keys.get(HEIGHT_UNIT_KEY) and not self.units["z"]:
            code = f"EPSG:{keys[_VERTICAL]}"
            self.units["z"] = systems.height_unit_name(code) if systems.is_vertical(code) else ""

    def _read_keys(self, keys: dict[int, int]) -> None:
        projected = keys.get(_PROJECTED) or keys.get(_MODEL) == 1
        if not (projected or keys.get(_GEOGRAPHIC)):
            return
        if (code := keys.get(_PROJECTED if projected else _GEOGRAPHIC, 0)) not in _CODES:
            return self._warn_of_crs("It has neither an EPSG code nor WKT.")
        self._declare(f"EPSG:{code}")
        if self.crs and projected and not _has_unit(self.crs, keys.get(_UNIT)):
            self.crs = None
            self._warn_of_crs(f"It names EPSG:{code}, but another unit of length.")
        if self.crs and systems.is_vertical(f"EPSG:{keys.get(_VERTICAL)}"):
            self._declare(f"EPSG:{code}+{keys[_VERTICAL]}")

    @contextmanager
    def _reader(self) -> Iterator[Any]:
        laspy = require("laspy", "geo", f"Reading {self.path}")
        with self.location.open("rb") as file:
            try:
                yield laspy.LasReader(file, closefd=False, laz_backend=laspy.LazBackend.Lazrs)
            except (MemoryError, OSError):
                raise
            except BaseException as error:
                # Damage surfaces as any kind of error, and a panic of the decompressor is not even an Exception.
                if isinstance(error, Exception) or type(error).__name__ == "PanicException":
                    raise headers.damaged(self.path, error) from None
                raise


def _no_data(records: list[Any]) -> dict[str, Any]:
    """The stored value that marks a gap, for those of the file's own dimensions that have one."""
    described = [each for record in records for each in getattr(record, "extra_bytes_structs", [])]
    return {each.format_name(): each.no_data[0] for each in described if each.data_type and each.no_data is not None}


def _has_unit(crs: str, code: int | None) -> bool:
    unit = code and systems.length_unit(code)
    return not unit or same_length(systems.metres_per_unit(crs), unit.conv_factor)


def _in_class(count: int, number: int) -> str:
    return f"{count:,} of class {number}" + (f" ({_CLASSES[number]})" if number in _CLASSES else "")
