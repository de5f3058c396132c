"""Read the vertices of a PLY file, and write points as one."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import IO, Literal, NamedTuple

import numpy as np

from ..._errors import counted
from ..atomic import replacing
from .lines import body_lines, check_no_more, header_lines, text_points, whole_number

_NAMES = {"i1": "char", "u1": "uchar", "i2": "short", "u2": "ushort", "i4": "int", "u4": "uint"}
_NAMES |= {"f4": "float", "f8": "double"}
_TYPES = {name: np.dtype(code) for code, name in _NAMES.items()}
_TYPES |= {np.dtype(code).name: np.dtype(code) for code in (*_NAMES, "i8", "u8")}
_ORDERS: dict[str, Literal["<", ">"]] = {"ascii": "<", "binary_little_endian": "<", "binary_big_endian": ">"}


class _Property(NamedTuple):
    name: str
    dtype: np.dtype
    length_dtype: np.dtype | None  # of a list


class _Element(NamedTuple):
    name: str
    rows: int
    properties: list[_Property]

    def least_row_size(self) -> int:
        return sum(
            (item.dtype if item.length_dtype is None else item.length_dtype).itemsize for item in self.properties
        )


class PlyFile:
    """The header is read and checked against the file's size at once, the points on demand."""

    def __init__(self, path: Path) -> None:
        self.path, self._encoding = path, ""
        self._elements: list[_Element] = []
        with path.open("rb") as file:
            self._last_line = self._read_header(file)
            self._start = file.tell()
            vertices = [element for element in self._elements if element.name == "vertex"]
            names = [item.name if item.length_dtype is None else "" for one in vertices for item in one.properties]
            if len(vertices) != 1 or any(names.count(axis) != 1 for axis in "xyz"):
                raise ValueError(f"{path} needs one vertex element, with properties x, y and z. Export those too.")
            self._vertices, self._axes = vertices[0], [names.index(axis) for axis in "xyz"]
            self._lists = [index for index, name in enumerate(names) if not name]
            self.count = self._vertices.rows
            self._check_size(file)

    def viewpoint(self) -> None:
        """The format has no place for the sensor's pose."""

    def points(self) -> np.ndarray:
        with self.path.open("rb") as file:
            file.seek(self._start)
            if self._encoding == "ascii":
                return self._text_points(body_lines(file, self._last_line + 1))
            return self._binary_points(file.read())

    def _read_header(self, file: IO[bytes]) -> int:
        lines = header_lines(file)
        if next(lines, (0, []))[1] != ["ply"]:
            raise ValueError(f"{self.path} does not start with 'ply', so it is no PLY file. Export the cloud again.")
        for number, words in lines:
            match words:
                case ["comment" | "obj_info", *_]:
                    pass
                case ["format", encoding, _] if encoding in _ORDERS and not self._encoding:
                    self._encoding = encoding
                case ["element", name, rows] if self._encoding:
                    self._elements.append(_Element(name, whole_number(rows, f"{self.path}, line {number}"), []))
                case ["property", kind, name] if self._elements and kind in _TYPES:
                    self._elements[-1].properties.append(_Property(name, self._dtype(kind), None))
                case ["property", "list", length, kind, name] if self._elements and {length, kind} <= _TYPES.keys():
                    self._elements[-1].properties.append(_Property(name, self._dtype(kind), self._dtype(length)))
                case ["end_header"]:
                    self._elements = [element for element in self._elements if element.properties]
                    return number
                case _:
                    raise ValueError(f"{self.path}, line {number} is no line of a PLY header. Export the cloud again.")
        raise ValueError(f"{self.path} ends before its PLY header does. Copy or export it again.")

    def _dtype(self, name: str) -> np.dtype:
        return _TYPES[name].newbyteorder(_ORDERS[self._encoding])

    def _check_size(self, file: IO[bytes]) -> None:
        if self._encoding == "ascii":
            missing, last = sum(element.rows for element in self._elements), self._last_line
            for number, _ in body_lines(file, self._last_line + 1):
                missing, last = missing - 1, number
            if missing > 0:
                raise self._cut_off(f", line {last}")
        elif self._start + sum(one.rows * one.least_row_size() for one in self._elements) > self.path.stat().st_size:
            raise self._cut_off()

    def _cut_off(self, line: str = "") -> ValueError:
        return ValueError(
            f"{self.path}{line}: the file holds less than its header describes ({counted(self.count, 'point')}). "
            "It is cut off or damaged; copy or export it again."
        )

    def _text_points(self, lines: Iterator[tuple[int, str]]) -> np.ndarray:
        for element in self._elements:
            if element is self._vertices:
                points = text_points(self.path, lines, self.count, self._last_line, self._text_layout)
            else:
                for _ in islice(lines, element.rows):
                    pass
        check_no_more(self.path, lines)
        return points

    def _text_layout(self, words: list[str], place: str) -> tuple[int, list[int]]:
        """Each list on the row moves the values after it to the right."""
        added, columns = 0, self._axes
        for index in self._lists:
            length = whole_number(words[index + added], place) if index + added < len(words) else 0
            columns = [column + length * (axis > index) for column, axis in zip(columns, self._axes, strict=True)]
            added += length
        return len(self._vertices.properties) + added, columns

    def _binary_points(self, data: bytes) -> np.ndarray:
        points, end = np.empty((self.count, 3)), 0
        for element in self._elements:
            for first, rows, offsets, size in self._runs(data, end, element):
                end = offsets[0] + rows * size
                if element is self._vertices:
                    for column, axis in enumerate(self._axes):
                        values = np.ndarray(rows, element.properties[axis].dtype, data, offsets[axis], (size,))
                        with np.errstate(invalid="ignore"):
                            points[first : first + rows, column] = values
        if data[end:].strip(b"\0\r\n"):
            raise ValueError(f"{self.path} holds more data than its header describes. Export it again.")
        return points

    def _runs(self, data: bytes, start: int, element: _Element) -> Iterator[tuple[int, int, list[int], int]]:
        """Stretches of rows with one layout: the first row, how many, the first's properties' offsets, a row's size."""
        first, reach = 0, element.rows
        while first < element.rows:
            offsets, end = self._row_layout(data, start, element)
            size = end - start
            rows = min(reach, element.rows - first, (len(data) - start) // size)
            for item, offset in zip(element.properties, offsets, strict=True):
                if item.length_dtype is not None:
                    lengths = np.ndarray(rows, item.length_dtype, data, offset, (size,))
                    rows = int((lengths != lengths[0]).argmax()) or rows
            yield first, rows, offsets, size
            first, start, reach = first + rows, start + rows * size, 2 * rows + 16

    def _row_layout(self, data: bytes, end: int, element: _Element) -> tuple[list[int], int]:
        offsets = []
        for item in element.properties:
            offsets.append(end)
            length = 1
            if item.length_dtype is not None:
                end += item.length_dtype.itemsize
                length = np.frombuffer(data, item.length_dtype, 1, offsets[-1])[0].item() if end <= len(data) else -1
            if not 0 <= length * item.dtype.itemsize <= len(data) - end:
                raise self._cut_off()
            end += int(length) * item.dtype.itemsize
        return offsets, end


def write_ply(
    path: str | os.PathLike[str],
    points: np.ndarray,
    properties: Mapping[str, np.ndarray] | None = None,
    comments: Iterable[str] = (),
) -> None:
    """Write points (n, 3) and a value (n,) of each property, in binary. Coordinates are doubles, to hold UTM."""
    points = np.asarray(points, dtype=float)
    if points.ndim != 2 or points.shape[1] != 3:
        raise ValueError(f"points must have shape (n, 3), not {points.shape}.")
    columns = dict(zip("xyz", points.T, strict=True))
    for name, values in (properties or {}).items():
        if name in columns or not re.fullmatch("[!-~]+", name):
            raise ValueError(f"{name!r} cannot name a property. Use one ASCII word other than x, y and z.")
        columns[name] = _storable(name, np.asarray(values), len(points))
    rows = np.empty(len(points), [(name, "<" + values.dtype.str[1:]) for name, values in columns.items()])
    for name, values in columns.items():
        rows[name] = values
    header = [
        "ply",
        "format binary_little_endian 1.0",
        *(f"comment {_one_line(comment)}" for comment in ([comments] if isinstance(comments, str) else comments)),
        f"element vertex {len(points)}",
        *(f"property {_NAMES[values.dtype.str[1:]]} {name}" for name, values in columns.items()),
        "end_header\n",
    ]
    with replacing(path) as temporary, temporary.open("wb") as file:
        file.write("\n".join(header).encode("ascii"))
        file.write(rows.view(np.uint8).data)


def _storable(name: str, values: np.ndarray, count: int) -> np.ndarray:
    """PLY has no booleans, half floats or 64-bit integers."""
    if values.shape != (count,) or values.dtype.kind not in "biuf":
        raise ValueError(f"Property {name!r} must be real with shape ({count},), not {values.dtype} {values.shape}.")
    if values.dtype.str[1:] in _NAMES:
        return values
    if values.dtype.kind == "b":
        return values.astype("u1")
    return values.astype("i4" if values.dtype.kind != "f" and (values.astype("i4") == values).all() else "f8")


def _one_line(comment: str) -> str:
    """Some readers take the first 'end_header' anywhere for the header's end."""
    return re.sub("[^ -~]", "?", " ".join(comment.split())).replace("end_header", "end header")
