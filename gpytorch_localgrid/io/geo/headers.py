"""Hold the sizes that a header claims against the file's own.

The libraries trust them: they allocate what is claimed, and read some cut-off files in part without an error.
"""

import math
import struct
from pathlib import Path
from typing import IO, Any

import numpy as np

VARIABLE_CHUNKS = 2**32 - 1
_TIFF_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}
_TIFF_TAGS = {
    256: "width", 257: "height", 273: "starts", 277: "bands", 278: "block_height", 279: "lengths", 284: "planar",
    322: "block_width", 323: "block_height", 324: "starts", 325: "lengths", 34735: "geo_keys",
}  # fmt: skip
_MOST_IMAGES = _MOST_BANDS = 1000


def damaged(path: Path, fault: object) -> ValueError:
    return ValueError(f"{path} is cut off or damaged ({str(fault).rstrip('.')}). Copy or export it again.")


class _Reader:
    def __init__(self, path: Path, file: IO[bytes]) -> None:
        self.path, self.file, self.size, self.order = path, file, path.stat().st_size, "<"

    def check(self, start: int, length: int, what: str) -> None:
        if start < 0 or start + length > self.size:
            raise damaged(self.path, f"it has {self.size:,} bytes, but {what} would end at {start + length:,}")

    def read(self, start: int, length: int, what: str = "its header") -> bytes:
        self.check(start, length, what)
        self.file.seek(start)
        return self.file.read(length)

    def unpack(self, start: int, layout: str, what: str = "its header") -> tuple[Any, ...]:
        return struct.unpack(self.order + layout, self.read(start, struct.calcsize(self.order + layout), what))


def check_las(path: Path) -> int | None:
    """Returns the points per compressed chunk, or None for an uncompressed file."""
    with path.open("rb") as file:
        reader = _Reader(path, file)
        (minor,) = reader.unpack(25, "B")
        header_size, start, records, point_format, point_size, count = reader.unpack(94, "HIIBHI")
        reader.check(0, max(start, 227), "its header")
        laszip = _walk_records(reader, header_size, records, "H").get(22204)
        ends = [reader.size, *(reader.unpack(227, "Q") if minor >= 3 else ())]
        if minor >= 4:
            extended, records, count = reader.unpack(235, "QIQ")
            _walk_records(reader, extended, records, "Q")
            ends += [extended] * bool(records)
        if point_size < 20:
            raise damaged(path, f"its points would have {point_size} bytes each")
        if point_format & 0x80:
            if laszip is None:
                raise damaged(path, "it does not say how it is compressed")
            return _check_laz(reader, laszip, start, count, point_size)
        reader.check(start, count * point_size, f"its {count:,} points")
        held, spare = divmod(min(end for end in ends if end >= start) - start, point_size)
        if held < count or (held > count and not (spare and count)):
            raise damaged(path, f"its header counts {count:,} points, but it holds {held:,}")
        return None


def _walk_records(reader: _Reader, start: int, count: int, length_layout: str) -> dict[int, int]:
    """Where the data of each variable-length record starts, by its number."""
    layout, starts = f"18xH{length_layout}32x", {}
    reader.check(start * bool(count), count * 54, f"its {count:,} header records")
    for _ in range(count):
        number, length = reader.unpack(start, layout)
        starts[number] = start = start + struct.calcsize("<" + layout)
        reader.check(start, length, "a header record")
        start += length
    return starts


def _check_laz(reader: _Reader, laszip: int, start: int, count: int, point_size: int) -> int:
    """The index of chunks is written last, so a file that has it was finished."""
    compressor, chunk_size, items = reader.unpack(laszip, "H10xI16xH")
    if sum(reader.unpack(laszip + 34, "2xH2x" * items)) != point_size or not chunk_size:
        raise damaged(reader.path, "its compression does not fit its points")
    if compressor == 1:  # the oldest kind, in one piece
        return VARIABLE_CHUNKS
    (index,) = reader.unpack(start, "q", "its points")
    if index == -1:  # written to a pipe
        (index,) = reader.unpack(reader.size - 8, "q")
    (chunks,) = reader.unpack(index, "4xI", "its points")
    reader.check(index, 12, "its index")
    fits = chunk_size == VARIABLE_CHUNKS or 0 <= chunks - math.ceil(count / chunk_size) <= 1
    fits &= 0 < count <= 1000 * reader.size if index - start >= 8 + point_size else count == 0
    if not (fits and bool(count) <= chunks <= (index - start) // 20 + 1):
        raise damaged(reader.path, f"its header counts {count:,} points, which its {chunks:,} chunks do not match")
    return int(chunk_size)


def check_tiff(path: Path) -> None:
    """Every image in the file, since a mask is one too."""
    with path.open("rb") as file:
        reader, start, word = _first_directory(path, file)
        for _ in range(_MOST_IMAGES):
            tags, start = _read_directory(reader, start, word)
            _check_blocks(reader, tags)
            if not start:
                return
        raise ValueError(f"{path} holds over {_MOST_IMAGES:,} images. Save one alone, with gdal_translate.")


def tiff_geo_keys(path: Path) -> dict[int, int]:
    """The first image's GeoTIFF keys that hold a code, by their numbers."""
    with path.open("rb") as file:
        tags, _ = _read_directory(*_first_directory(path, file))
    numbers = tags["geo_keys"][4:].tolist() if "geo_keys" in tags else []
    entries = zip(*(numbers[start::4] for start in range(4)), strict=False)
    return {key: value for key, stored_in, _, value in entries if not stored_in}


def _first_directory(path: Path, file: IO[bytes]) -> tuple[_Reader, int, str]:
    """A reader, where the first image's tags start, and the layout of an offset."""
    reader = _Reader(path, file)
    reader.order = "<" if reader.read(0, 2) == b"II" else ">"
    word = "Q" if reader.unpack(2, "H") == (43,) else "I"
    return reader, reader.unpack(struct.calcsize(word), word)[0], word


def _read_directory(reader: _Reader, start: int, word: str) -> tuple[dict[str, np.ndarray], int]:
    """The tags in `_TIFF_TAGS`, and where the next image's tags start."""
    size, tags = struct.calcsize(word), {}
    (entries,) = reader.unpack(start, "Q" if word == "Q" else "H")
    first, step = start + (8 if word == "Q" else 2), 4 + 2 * size
    (following,) = reader.unpack(first + entries * step, word)
    for entry in range(first, first + min(entries, 4096) * step, step):
        tag, kind, count, offset = reader.unpack(entry, f"HH{word}{word}")
        length = count * _TIFF_SIZES.get(kind, 0)
        offset = offset if length > size else entry + 4 + size
        reader.check(offset, length, "a tag")
        if tag in _TIFF_TAGS and kind in (1, 3, 4, 16) and count:
            tags[_TIFF_TAGS[tag]] = np.frombuffer(reader.read(offset, length), f"{reader.order}u{_TIFF_SIZES[kind]}")
    return tags, following


def _check_blocks(reader: _Reader, tags: dict[str, np.ndarray]) -> None:
    first = {name: int(values[0]) for name, values in tags.items()}
    if not {"width", "height", "starts", "lengths"} <= first.keys():
        raise damaged(reader.path, "it does not say where its pixels are")
    if (bands := first.get("bands", 1)) > _MOST_BANDS:
        raise ValueError(
            f"{reader.path} claims {bands:,} bands, and the limit is {_MOST_BANDS:,}. Pick some with gdal_translate -b."
        )
    blocks = bands if first.get("planar") == 2 else 1
    for side in ("width", "height"):
        blocks *= -(-first[side] // (first.get(f"block_{side}") or first[side] or 1))
    if not blocks == len(tags["starts"]) == len(tags["lengths"]):
        raise damaged(reader.path, f"it claims {first['width']:,} by {first['height']:,} pixels, but holds others")
    reader.check(0, int((tags["starts"].astype(float) + tags["lengths"]).max(initial=0)), "its pixels")
