"""Write a map file from tensors that arrive in parts."""

import json
import math
import struct
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..io import map_file
from ..io.atomic import replacing

DTYPES = {"F64": np.dtype("<f8"), "I64": np.dtype("<i8")}


class Streamed(NamedTuple):
    dtype: np.dtype
    shape: tuple[int, ...]
    parts: Iterable[np.ndarray]


def write(path: Path, model: str, tensors: dict[str, Streamed]) -> None:
    """The header goes first and holds the checksum, so it is written again at the end."""
    tensors, checksum = dict(sorted(tensors.items())), map_file.Checksum(model)
    with replacing(path) as temporary, temporary.open("wb") as file:
        file.write(_header(model, checksum, tensors))
        for name, (dtype, shape, parts) in tensors.items():
            checksum.begin(name, dtype, shape)
            end = file.tell() + math.prod(shape) * dtype.itemsize
            for part in parts:
                checksum.add(part)
                file.write(np.ascontiguousarray(part).reshape(-1).data)
            if file.tell() != end:
                raise ValueError(
                    "A shard changed when it was built again after a worker was lost. Nothing was written. "
                    "A partition must give the same data every time."
                )
        file.seek(0)
        file.write(_header(model, checksum, tensors))


def _header(model: str, checksum: map_file.Checksum, tensors: dict[str, Streamed]) -> bytes:
    """As the safetensors format lays it out; its library writes only whole tensors."""
    entries: dict[str, object] = {"__metadata__": map_file.header(model, checksum)}
    codes, start = {dtype: code for code, dtype in DTYPES.items()}, 0
    for name, (dtype, shape, _) in tensors.items():
        end = start + math.prod(shape) * dtype.itemsize
        entries[name], start = {"dtype": codes[dtype], "shape": shape, "data_offsets": [start, end]}, end
    text = json.dumps(entries, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    return struct.pack("<Q", len(text)) + text
