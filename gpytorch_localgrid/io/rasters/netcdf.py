"""NetCDF-4 files that follow the CF conventions."""

import errno
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ..._extras import require
from ...models import crs_text
from .frame import Frame
from .layout import Raster, Window

_CRS = "crs"
_LONGEST_NAME = 60  # characters; the format allows 256 bytes
_AT_ONCE = 2**18  # coordinates


@contextmanager
def netcdf(
    path: Path, shown: Path, raster: Raster, bands: dict[str, str], dtype: str
) -> Iterator[Callable[[Window, np.ndarray], None]]:
    """Yields a function that writes a window's values. `shown` is the file's name in messages."""
    library = require("netCDF4", "geo", f"Writing {shown}")

    def put(window: Window, values: np.ndarray) -> None:
        with _write_errors(path):
            for variable, band in zip(variables, values, strict=True):
                variable[window[::-1]] = band

    with _write_errors(path):
        file = library.Dataset(path, "w", format="NETCDF4")
    try:
        with _write_errors(path):
            variables = _define(file, raster, bands, dtype)
        yield put
    except BaseException:
        with suppress(RuntimeError, OSError):
            file.close()
        raise
    with _write_errors(path):
        file.close()


def _define(file: Any, raster: Raster, bands: dict[str, str], dtype: str) -> list[Any]:
    frame, taken = raster.frame, {_CRS}
    file.setncatts({"Conventions": "CF-1.8", "source": f"gpytorch_localgrid {__version__}"})
    names = [_new_name(name, taken) for name in bands]
    dimensions = [_new_name(name, taken) for name in frame.names]
    for number, name in reversed(list(enumerate(dimensions))):
        _define_axis(file, name, raster, number)
    if frame.crs:
        _define_crs(file, raster)
    chunks = [min(side, axis.count) for side, axis in zip(raster.block_shape, raster.axes, strict=True)]
    storage = {"compression": "zlib", "complevel": 1, "chunksizes": chunks[::-1], "chunk_cache": 2**20}
    variables = [file.createVariable(name, dtype, dimensions[::-1], fill_value=np.nan, **storage) for name in names]
    for variable, description in zip(variables, bands.values(), strict=True):
        variable.setncatts({"long_name": _text(description)} | ({"grid_mapping": _CRS} if frame.crs else {}))
    for mean, std in zip(variables[::2], variables[1::2], strict=False):
        mean.ancillary_variables = _text(std.name)
    return variables


def _define_axis(file: Any, name: str, raster: Raster, number: int) -> None:
    axis = raster.axes[number]
    file.createDimension(name, axis.count)
    variable = file.createVariable(name, "float64", [name], compression="zlib", chunksizes=[min(axis.count, _AT_ONCE)])
    variable.setncatts({"long_name": _text(raster.frame.names[number]), **_meaning(raster.frame, number)})
    for first in range(0, axis.count, _AT_ONCE):
        part = slice(first, min(first + _AT_ONCE, axis.count))
        variable[part] = axis.centres(part)


def _meaning(frame: Frame, number: int) -> dict[str, str]:
    if frame.dates[number]:
        units = "seconds since 1970-01-01 00:00:00"
        return {"standard_name": "time", "axis": "T", "units": units, "calendar": "proleptic_gregorian"}
    if number > 1 or len(frame.names) == 1:
        return {}
    if frame.geographic:
        name, units = (("longitude", "degrees_east"), ("latitude", "degrees_north"))[number]
        return {"standard_name": name, "axis": "XY"[number], "units": units}
    if frame.crs is None:
        return {"axis": "XY"[number]}
    system = crs_text.horizontal(frame.crs)
    factor = system.axis_info[0].unit_conversion_factor
    unit = {"units": "m" if factor == 1 else f"{factor!r} m"} if system.is_projected else {}
    return {"standard_name": f"projection_{'xy'[number]}_coordinate", "axis": "XY"[number], **unit}


def _define_crs(file: Any, raster: Raster) -> None:
    """GDAL needs `GeoTransform` to place a raster that is one pixel wide. It describes the rows as they are stored."""
    assert raster.frame.crs
    east, north = raster.axes[:2]
    placement = " ".join(map(repr, (east.start, east.step, 0, north.start, 0, north.step)))
    attributes = crs_text.parsed(raster.frame.crs).to_cf() | {"GeoTransform": placement}
    variable = file.createVariable(_CRS, "int32")
    variable.setncatts({name: _text(value) if isinstance(value, str) else value for name, value in attributes.items()})
    variable.assignValue(0)


def _new_name(text: str, taken: set[str]) -> str:
    """Letters, digits and underscores, starting with a letter. A slash, for one, would make a group."""
    name = re.sub(r"[\W_]+", "_", unicodedata.normalize("NFC", text)).strip("_")
    if len(name) > _LONGEST_NAME:
        name = f"{name[: _LONGEST_NAME - 6]}_{name[-5:]}"
    name = name if name[:1].isalpha() else f"column_{name}"
    while name.casefold() in taken:
        name += "_"
    taken.add(name.casefold())
    return name


def _text(text: str) -> bytes:
    """As bytes it is stored as characters, which every reader knows."""
    return text.replace("\0", " ").encode(errors="replace")


@contextmanager
def _write_errors(path: Path) -> Iterator[None]:
    """The library gives "HDF error" or "Permission denied" whatever the cause, so ask the disk."""
    try:
        yield
    except (RuntimeError, OSError) as error:
        with path.open("ab") as file:
            file.write(bytes(2**20))
        raise OSError(errno.EIO, f"writing failed ({error}); check that the disk has room") from None
