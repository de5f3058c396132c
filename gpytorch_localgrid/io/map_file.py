"""The map file: safetensors, with the model described in its header. docs/map-files.md has the layout."""

import errno
import json
import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
import safetensors
import safetensors.numpy
import torch

from ..models.base_map import BaseMap
from ..models.gmrf import GMRF
from ..models.ifom import IFOM
from ..models.local_grid_gp import LocalGridGP
from ..models.magnetic_field_gp import MagneticFieldGP
from ..models.noisy_input_map import NoisyInputMap
from ..models.occupancy_gp import OccupancyGP
from ..models.online_pitc import OnlinePITC
from ..navigation.slam.magnetic_slam import MagneticSLAM
from . import modules
from .atomic import is_stream, replacing

FORMAT = "gpytorch_localgrid map"
VERSION = 1
_TYPES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (LocalGridGP, GMRF, OccupancyGP, IFOM, MagneticFieldGP, NoisyInputMap, OnlinePITC, MagneticSLAM)
}


class Checksum:
    """That of a file's header. Give it the tensors in order of name: `begin` each, and `add` its values in pieces."""

    def __init__(self, model: str) -> None:
        self._total = zlib.crc32(model.encode())

    def begin(self, name: str, dtype: npt.DTypeLike, shape: Sequence[int]) -> None:
        self._total = zlib.crc32(f"{name} {np.dtype(dtype).str} {list(map(int, shape))}".encode(), self._total)

    def add(self, values: np.ndarray) -> None:
        self._total = zlib.crc32(np.ascontiguousarray(values).reshape(-1).data, self._total)

    def __str__(self) -> str:
        return f"{self._total:08x}"


def save(gp: BaseMap[Any] | MagneticSLAM, path: str | os.PathLike[str]) -> None:
    """Write a map or a SLAM filter, with all that is needed to query it and to go on updating it.

    Outstanding solver work is done first. An existing file is replaced only once the new one is complete, and after
    any update of it that is under way.
    """
    _type_name(gp)
    settings, tensors = gp._state()
    model = describe(gp, settings)
    arrays = {name: tensor.cpu().contiguous().numpy() for name, tensor in tensors.items()}
    entries = header(model, _checksum(model, arrays))
    with replacing(path) as temporary:
        if is_stream(temporary):  # save_file would rename a file over it
            temporary.write_bytes(safetensors.numpy.save(arrays, entries))
            return
        try:
            safetensors.numpy.save_file(arrays, temporary, entries)
        except safetensors.SafetensorError as error:
            raise OSError(errno.EIO, f"the map could not be written ({error})", str(path)) from None


def describe(gp: BaseMap[Any] | MagneticSLAM, settings: dict[str, Any]) -> str:
    """The header's `model`, given the settings of the map's `_state()`."""
    kind, described = _type_name(gp), {name: modules.describe(getattr(gp, name)) for name in modules.NAMES}
    try:
        return json.dumps({"type": kind, "modules": described, "settings": settings})
    except TypeError as error:
        raise TypeError(f"The map's metadata must be JSON data: {error}.") from None


def header(model: str, checksum: Checksum | str) -> dict[str, str]:
    """The metadata of the safetensors header. A checksum is always 8 characters long."""
    return {"format": FORMAT, "version": str(VERSION), "model": model, "checksum": str(checksum)}


def load(path: str | os.PathLike[str]) -> Any:
    """Read a map that `save` wrote, onto the CPU and with float64 hyperparameters. No code in the file is run."""
    Path(path).open("rb").close()  # the system's own error for a missing file or a folder is the clearest
    try:
        with safetensors.safe_open(path, "np") as file:
            entries = file.metadata() or {}
            check_version(path, entries)
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
    except (safetensors.SafetensorError, TypeError) as error:
        raise ValueError(f"{path} is not a map file, or it was cut off ({error}).") from None
    if entries.get("checksum") != _checksum(entries.get("model", ""), arrays):
        raise ValueError(f"{path} is damaged: its checksum does not match. Restore it from a copy, or build it again.")
    return rebuild(path, entries.get("model", ""), arrays)


def rebuild(path: str | os.PathLike[str], model: str, arrays: dict[str, np.ndarray]) -> Any:
    """The map of a header's `model` and these tensors, whose memory it takes over. `path` is for messages."""
    try:
        parts = json.loads(model)
        kind = _TYPES[parts["type"]]
        gp = kind._from_saved([modules.rebuild(parts["modules"][name]) for name in modules.NAMES], parts["settings"])
        gp._restore(parts["settings"], {name: torch.from_numpy(array) for name, array in arrays.items()})
    except KeyError as error:
        raise ValueError(
            f"{path} needs {error}, which this release does not know. Upgrade gpytorch_localgrid."
        ) from None
    if isinstance(gp, BaseMap):
        gp.memory_limit = max(gp.memory_limit, 2 * gp.nbytes)
    return gp.eval()


def load_map(path: str | os.PathLike[str]) -> Any:
    """Like `load`, where only a map will do."""
    if isinstance(gp := load(path), MagneticSLAM):
        raise ValueError(f"{path} holds a SLAM filter. Save its map in Python: lg.save(lg.load(FILE).map, MAP).")
    return gp


def check_version(path: str | os.PathLike[str], entries: dict[str, str]) -> None:
    """Refuses the metadata of a safetensors header unless it is that of a map which this release reads."""
    if entries.get("format") != FORMAT:
        raise ValueError(f"{path} is a safetensors file, but not a map.")
    if entries.get("version") != str(VERSION):
        raise ValueError(
            f"{path} has map format version {entries.get('version')}, and this release reads up to {VERSION}. "
            "Upgrade gpytorch_localgrid."
        )


def _type_name(gp: object) -> str:
    for name, kind in _TYPES.items():
        if isinstance(gp, kind):
            return name
    raise TypeError(f"save takes a map and then a path, but its first argument is a {type(gp).__name__}.")


def _checksum(model: str, arrays: dict[str, np.ndarray]) -> str:
    checksum = Checksum(model)
    for name, array in sorted(arrays.items()):
        checksum.begin(name, array.dtype, array.shape)
        checksum.add(array)
    return str(checksum)
