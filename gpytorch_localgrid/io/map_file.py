"""The map file: safetensors, with the model described in its header. docs/map-files.md has the layout."""

import errno
import json
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
import safetensors
import safetensors.numpy
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean

from .._errors import MapSizeError, format_bytes
from ..models.base_map import BaseMap
from ..models.coupled.magnetic_field_gp import MagneticFieldGP
from ..models.coupled.noisy_input_map import NoisyInputMap
from ..models.gmrf.gmrf import GMRF
from ..models.hyperparameters import declared_outputs
from ..models.local_grid_gp import LocalGridGP
from ..models.occupancy.ifom import IFOM
from ..models.occupancy.occupancy_gp import OccupancyGP
from ..models.pitc.online_pitc import OnlinePITC
from ..navigation.slam.magnetic_slam import MagneticSLAM
from . import modules
from .atomic import is_stream, locked, replacing
from .slam_checks import check_filter

FORMAT = "gpytorch_localgrid map"
VERSION = 1
_LONGEST_MODEL = 90_000_000  # bytes; safetensors reads no header over 100 MB
_TYPES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (LocalGridGP, GMRF, OccupancyGP, IFOM, MagneticFieldGP, NoisyInputMap, OnlinePITC, MagneticSLAM)
}
# What JSON of the wrong form raises in the constructors that it is handed to.
_MISDESCRIBED = (ArithmeticError, AssertionError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


class Checksum:
    """That of a file's header. Give it the tensors in order of name: `begin` each, and `add` its values in pieces."""

    def __init__(self, model: str) -> None:
        self._total = zlib.crc32(model.encode())

    def begin(self, name: str, dtype: npt.DTypeLike, shape: Sequence[int]) -> None:
        self._total = zlib.crc32(f"{name} {np.dtype(dtype).str} {list(map(int, shape))}".encode(), self._total)

    def add(self, values: np.ndarray) -> None:
        self._total = zlib.crc32(np.ascontiguousarray(values).reshape(-1).data, self._total)

    def verify(self, path: str | os.PathLike[str], entries: dict[str, str]) -> None:
        """Against the metadata of the file's header."""
        if entries.get("checksum") != str(self):
            raise ValueError(
                f"{path} is damaged: its checksum does not match. Restore it from a copy, or build it again."
            )

    def __str__(self) -> str:
        return f"{self._total:08x}"


def save(gp: BaseMap[Any] | MagneticSLAM, path: str | os.PathLike[str]) -> None:
    """Write a map or a SLAM filter, with all that is needed to query it and to go on updating it.

    Outstanding solver work is done first. An existing file is replaced only once the new one is complete, and after
    any update of it that is under way.

    Args:
        gp: any of this package's maps, or a `MagneticSLAM`.
        path: the file, by convention ending in `.lgm`.

    Raises:
        TypeError: the map has a kernel, mean or likelihood that a file cannot hold, or metadata that are not JSON.
        ValueError: the metadata take over 90 MB.
        OSError: the file could not be written. An existing one is left as it was.
    """
    _type_name(gp)
    # The tensors are views of the map's own, so no other thread may change it until they are written.
    with replacing(path) as temporary, gp._lock:
        settings, tensors = gp._state()
        model = describe(gp, settings)
        arrays = {name: tensor.cpu().contiguous().numpy() for name, tensor in tensors.items()}
        entries = header(model, _checksum(model, arrays))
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
        model = json.dumps({"type": kind, "modules": described, "settings": settings})
    except TypeError as error:
        raise TypeError(f"The map's metadata must be JSON data: {error}.") from None
    if (size := len(json.dumps(model))) > _LONGEST_MODEL:
        raise ValueError(
            f"The map's metadata and settings take {format_bytes(size)}, and a map file holds "
            f"{format_bytes(_LONGEST_MODEL)} of them. Keep large data in a file of their own."
        )
    return model


def header(model: str, checksum: Checksum) -> dict[str, str]:
    """The metadata of the safetensors header. A checksum is always 8 characters long."""
    return {"format": FORMAT, "version": str(VERSION), "model": model, "checksum": str(checksum)}


def load(path: str | os.PathLike[str]) -> Any:
    """Read a map that `save` wrote, onto the CPU and with float64 hyperparameters. No code in the file is run.

    Args:
        path: the file.

    Returns:
        The map or SLAM filter, of the class that was saved and in eval mode.

    Raises:
        ValueError: the file is no map, is cut off or altered, comes from a later release, or is too large to open.
        OSError: the file is missing or cannot be read.
    """
    Path(path).open("rb").close()  # the system's own error for a missing file or a folder is the clearest
    with opened(path) as file:
        entries = file.metadata()
        arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
    _checksum(entries.get("model", ""), arrays).verify(path, entries)
    return rebuild(path, entries.get("model", ""), arrays)


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[Any]:
    """The safetensors file, once its header is known to fit its size and to be that of a map which can be read."""
    try:
        with safetensors.safe_open(path, "np") as file:
            _check_version(path, file.metadata() or {})
            yield file
    except (safetensors.SafetensorError, AttributeError, TypeError) as error:
        raise ValueError(f"{path} is not a map file, or it was cut off ({error}).") from None


def rebuild(path: str | os.PathLike[str], model: str, arrays: dict[str, np.ndarray]) -> Any:
    """The map of a header's `model` and these tensors, whose memory it takes over. `path` is for messages."""
    try:
        gp = _restored(json.loads(model), {name: torch.from_numpy(array) for name, array in arrays.items()})
    except modules.UnknownPartError as error:
        raise ValueError(
            f"{path} needs {error}, which this release does not know. Upgrade gpytorch_localgrid."
        ) from None
    except MapSizeError as error:
        raise ValueError(f"{path} is too large to open here. {error}") from None
    except _MISDESCRIBED as error:
        fault = f"Its description lacks {error}." if isinstance(error, KeyError) else str(error)
        raise ValueError(
            f"{path} is whole, but the program that wrote it made no valid map. Build it again. {fault}"
        ) from error
    if isinstance(gp, BaseMap):
        gp.memory_limit = max(gp.memory_limit, 2 * gp.nbytes)
    return gp.eval()


@contextmanager
def updating(path: str | os.PathLike[str]) -> Iterator[Any]:
    """Change a map file in place: `with updating(path) as gp: gp.update(x, y)`.

    Other updates and saves of the file wait, in any process, so none is lost. If the block raises, the file is left.

    Args:
        path: an existing map file.

    Yields:
        The map, as from `load`. It is saved when the block ends.

    Raises:
        ValueError: as for `load`.
        OSError: the file is missing, or it cannot be written. A read-only folder is refused before the block.
    """
    Path(path).open("rb").close()
    with locked(path):
        gp = load(path)
        yield gp
        save(gp, path)


def load_map(path: str | os.PathLike[str]) -> Any:
    """Like `load`, where only a map will do."""
    if isinstance(gp := load(path), MagneticSLAM):
        raise ValueError(f"{path} holds a SLAM filter. Save its map in Python: lg.save(lg.load(FILE).map, MAP).")
    return gp


def _check_version(path: str | os.PathLike[str], entries: dict[str, str]) -> None:
    if entries.get("format") != FORMAT:
        raise ValueError(f"{path} is a safetensors file, but not a map.")
    if not re.fullmatch("[1-9][0-9]*", entries.get("version", "")):
        raise ValueError(f"{path} is damaged: it has no version number. Restore it from a copy, or build it again.")
    if entries["version"] != str(VERSION):
        raise ValueError(
            f"{path} has map format version {entries.get('version')}, and this release reads up to {VERSION}. "
            "Upgrade gpytorch_localgrid."
        )


def _restored(model: dict[str, Any], tensors: dict[str, torch.Tensor]) -> Any:
    if model["type"] not in _TYPES:
        raise modules.UnknownPartError(model["type"])
    parts = [modules.rebuild(model["modules"][name]) for name in modules.NAMES]
    for name, part, kind in zip(modules.NAMES, parts, (Kernel, Likelihood, Mean), strict=True):
        if not isinstance(part, kind):
            raise ValueError(f"Its {name} is a {type(part).__name__}.")
    gp = _TYPES[model["type"]]._from_saved(parts, model["settings"])
    if isinstance(gp, MagneticSLAM):
        check_filter(model["settings"], tensors)
    gp._restore(model["settings"], tensors)
    if isinstance(gp, BaseMap) and gp._content and declared_outputs(*parts) not in (None, gp._content.outputs):
        raise ValueError(f"Its modules have {declared_outputs(*parts)} outputs, and its sums {gp._content.outputs}.")
    return gp


def _type_name(gp: object) -> str:
    for name, kind in _TYPES.items():
        if isinstance(gp, kind):
            return name
    raise TypeError(f"save takes a map and then a path, but its first argument is a {type(gp).__name__}.")


def _checksum(model: str, arrays: dict[str, np.ndarray]) -> Checksum:
    checksum = Checksum(model)
    for name, array in sorted(arrays.items()):
        checksum.begin(name, array.dtype, array.shape)
        checksum.add(array)
    return checksum
