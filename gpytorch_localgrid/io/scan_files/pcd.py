"""Read the Point Cloud Library's PCD files: ascii, binary and binary_compressed."""

import struct
from pathlib import Path
from typing import IO

import numpy as np

from ..._compiled import jit
from ..._errors import counted
from .lines import body_lines, check_no_more, header_lines, numbers, text_points, whole_number
from .poses import from_quaternion

_KEYS = ("VERSION", "FIELDS", "SIZE", "TYPE", "COUNT", "WIDTH", "HEIGHT", "VIEWPOINT", "POINTS", "DATA")
_TYPES = ("F4", "F8", "I1", "I2", "I4", "I8", "U1", "U2", "U4", "U8")
_GREATEST_EXPANSION = 88  # three bytes of LZF stand for at most 264


class PcdFile:
    """The header is read and checked against the file's size at once, the points on demand."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as file:
            self._header = self._read_header(file)
            self._start = file.tell()
            self._read_fields()
            self.count = self._read_count()
            self._last_line, (self._encoding, *_) = self._header["DATA"]
            self._check_size(file, path.stat().st_size - self._start)

    def viewpoint(self) -> np.ndarray | None:
        if "VIEWPOINT" not in self._header:
            return None
        values = numbers(self._entry("VIEWPOINT", 7), self._place("VIEWPOINT"))
        return from_quaternion(values[:3], values[[4, 5, 6, 3]], self._place("VIEWPOINT"))

    def points(self) -> np.ndarray:
        if not self.count:
            return np.empty((0, 3))
        with self.path.open("rb") as file:
            file.seek(self._start)
            if self._encoding == "ascii":
                layout = sum(self._counts), [sum(self._counts[:axis]) for axis in self._axes]
                lines = body_lines(file, self._last_line + 1)
                points = text_points(self.path, lines, self.count, self._last_line, lambda *_: layout)
                check_no_more(self.path, lines)
                return points
            if self._encoding == "binary":
                data = file.read(self.count * sum(self._widths))
                views = [(sum(self._widths[:axis]), sum(self._widths)) for axis in self._axes]
            else:  # each field's values lie together
                data = self._decompressed(file)
                views = [(self.count * sum(self._widths[:axis]), self._widths[axis]) for axis in self._axes]
            if file.read().strip(b"\0\r\n"):  # PCL pads its files with zeros
                raise ValueError(f"{self.path} holds more data than its header describes. Export it again.")
        columns = [
            np.ndarray(self.count, "<" + self._types[axis].lower(), data, offset, (stride,))
            for axis, (offset, stride) in zip(self._axes, views, strict=True)
        ]
        with np.errstate(invalid="ignore"):
            return np.stack(columns, axis=1, dtype=float)

    def _read_header(self, file: IO[bytes]) -> dict[str, tuple[int, list[str]]]:
        header = {}
        for number, (key, *values) in header_lines(file):
            if key.startswith("#"):
                continue
            key = "FIELDS" if key == "COLUMNS" else key
            if key not in _KEYS or key in header or not values:
                raise ValueError(f"{self.path}, line {number} is no line of a PCD header. Export the cloud again.")
            header[key] = number, values
            if key == "DATA":
                return header
        raise ValueError(f"{self.path} ends before its PCD header does. Copy or export it again.")

    def _place(self, key: str) -> str:
        return f"{self.path}, line {self._header[key][0]}"

    def _entry(self, key: str, length: int | None = None) -> list[str]:
        if key not in self._header:
            raise ValueError(f"{self.path} has no {key} line in its header. Export it again, as PCD 0.7.")
        values = self._header[key][1]
        if length not in (None, len(values)):
            raise ValueError(
                f"{self._place(key)}: {key} has {counted(len(values), 'value')}, not {length}. Correct it."
            )
        return values

    def _integers(self, key: str, length: int) -> list[int]:
        return [whole_number(word, self._place(key)) for word in self._entry(key, length)]

    def _read_fields(self) -> None:
        self._names = names = self._entry("FIELDS")
        sizes = self._integers("SIZE", len(names))
        self._types = [f"{kind}{size}" for kind, size in zip(self._entry("TYPE", len(names)), sizes, strict=True)]
        self._counts = self._integers("COUNT", len(names)) if "COUNT" in self._header else [1] * len(names)
        self._widths = [size * count for size, count in zip(sizes, self._counts, strict=True)]
        if any(names.count(axis) != 1 for axis in "xyz"):
            raise ValueError(f"{self._place('FIELDS')}: the fields must name x, y and z once each. Export them too.")
        self._axes = [names.index(axis) for axis in "xyz"]
        if any(self._types[axis] not in _TYPES or self._counts[axis] != 1 for axis in self._axes):
            raise ValueError(f"{self._place('TYPE')}: x, y and z must be one number each. Export them as floats.")

    def _read_count(self) -> int:
        if "WIDTH" not in self._header:
            return self._integers("POINTS", 1)[0]
        count = self._integers("WIDTH", 1)[0] * (self._integers("HEIGHT", 1)[0] if "HEIGHT" in self._header else 1)
        if "POINTS" in self._header and self._integers("POINTS", 1)[0] != count:
            raise ValueError(f"{self._place('POINTS')}: POINTS is not WIDTH times HEIGHT, {count:,}. Correct it.")
        return count

    def _check_size(self, file: IO[bytes], size: int) -> None:
        if self._encoding not in ("ascii", "binary", "binary_compressed"):
            raise ValueError(f"{self._place('DATA')}: DATA must be ascii, binary or binary_compressed. Correct it.")
        place, needed = str(self.path), self.count * sum(self._widths)
        if self._encoding == "ascii":
            rows = [0, self._last_line]
            for number, _ in body_lines(file, self._last_line + 1):
                rows = [rows[0] + 1, number]
            place, whole = f"{place}, line {rows[1]}", rows[0] >= self.count
        elif self._encoding == "binary" or not self.count:
            whole = size >= needed
        else:
            packed, unpacked = struct.unpack("<II", file.read(8).ljust(8, b"\xff"))
            if unpacked != needed:  # PCL leaves padding fields out before it compresses
                self._widths = [width * (name != "_") for width, name in zip(self._widths, self._names, strict=True)]
            whole = size >= 8 + packed and self.count * sum(self._widths) == unpacked <= _GREATEST_EXPANSION * packed
        if not whole:
            raise ValueError(
                f"{place}: the file does not hold the {counted(self.count, 'point')} that its header counts. "
                "It is cut off or damaged; copy or export it again."
            )

    def _decompressed(self, file: IO[bytes]) -> bytes:
        packed, unpacked = struct.unpack("<II", file.read(8))
        data = np.empty(unpacked, np.uint8)
        if not _expand_lzf(np.frombuffer(file.read(packed), np.uint8), data):
            raise ValueError(f"{self.path}: the compressed points are damaged. Copy or export the file again.")
        return data.tobytes()


@jit
def _expand_lzf(source: np.ndarray, target: np.ndarray) -> bool:
    """Whether `source` filled `target` exactly. A control byte starts literal bytes, or a copy of earlier output."""
    read = written = 0
    while read < len(source):
        control = int(source[read])
        read += 1
        if control < 32:
            length = control + 1
            if read + length > len(source) or written + length > len(target):
                return False
            for step in range(length):
                target[written + step] = source[read + step]
            read += length
        else:
            length = (control >> 5) + 2
            if read + (2 if length == 9 else 1) > len(source):
                return False
            if length == 9:
                length += int(source[read])
                read += 1
            distance = ((control & 31) << 8) + int(source[read]) + 1
            read += 1
            if distance > written or written + length > len(target):
                return False
            for step in range(length):  # byte by byte, as the copy may overlap itself
                target[written + step] = target[written + step - distance]
        written += length
    return written == len(target)
