"""The map file: safetensors, with the model described in its header. docs/map-files.md has the layout."""

import errno
import json
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np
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
from .atomic import replacing

FORMAT = "gpytorch_localgrid map"
VERSION = 1
_TYPES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (LocalGridGP, GMRF, OccupancyGP, IFOM, MagneticFieldGP, NoisyInputMap, OnlinePITC, MagneticSLAM)
}


def save(gp: BaseMap[Any] | MagneticSLAM, path: str | os.PathLike[str]) -> None:
    """Write a map or a SLAM filter, with all that is needed to query it and to go on updating it.

    Outstanding solver work is done first. An existing file is replaced only once the new one is complete.
    """
    kind = next((name for name, kind in _TYPES.items() if isinstance(gp, kind)), None)
    if kind is None:
        raise TypeError(f"save takes a map and then a path, but its first argument is a {type(gp).__name__}.")
    described = {name: modules.describe(getattr(gp, name)) for name in modules.NAMES}
    settings, tensors = gp._state()
    try:
        model = json.dumps({"type": kind, "modules": described, "settings": settings})
    except TypeError as error:
        raise TypeError(f"The map's metadata must be JSON data: {error}.") from None
    arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    header = {"format": FORMAT, "version": str(VERSION), "model": model, "checksum": _checksum(model, arrays)}
    with replacing(path) as temporary:
        try:
            safetensors.numpy.save_file(arrays, temporary, header)
        except safetensors.SafetensorError as error:
            raise OSError(errno.EIO, f"the map could not be written ({error})", str(path)) from None


def load(path: str | os.PathLike[str]) -> Any:
    """Read a map that `save` wrote, onto the CPU and with float64 hyperparameters. No code in the file is run."""
    Path(path).open("rb").close()  # the system's own error for a missing file or a folder is the clearest
    try:
        with safetensors.safe_open(path, "np") as file:
            header = file.metadata() or {}
            _check_version(path, header)
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
    except (safetensors.SafetensorError, TypeError) as error:
        raise ValueError(f"{path} is not a map file, or it was cut off ({error}).") from None
    if header.get("checksum") != _checksum(header.get("model", ""), arrays):
        raise ValueError(f"{path} is damaged: its checksum does not match. Restore it from a copy, or build it again.")
    try:
        model = json.loads(header["model"])
        kind = _TYPES[model["type"]]
        gp = kind._from_saved([modules.rebuild(model["modules"][name]) for name in modules.NAMES], model["settings"])
        gp._restore(model["settings"], {name: torch.from_numpy(array) for name, array in arrays.items()})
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


def _check_version(path: str | os.PathLike[str], header: dict[str, str]) -> None:
    if header.get("format") != FORMAT:
        raise ValueError(f"{path} is a safetensors file, but not a map.")
    if header.get("version") != str(VERSION):
        raise ValueError(
            f"{path} has map format version {header.get('version')}, and this release reads up to {VERSION}. "
            "Upgrade gpytorch_localgrid."
        )


def _checksum(model: str, arrays: dict[str, np.ndarray]) -> str:
    total = zlib.crc32(model.encode())
    for name, array in sorted(arrays.items()):
        total = zlib.crc32(f"{name} {array.dtype.str} {list(array.shape)}".encode(), total)
        total = zlib.crc32(np.ascontiguousarray(array).reshape(-1).data, total)
    return f"{total:08x}"
