"""GeoTIFF files, through rasterio."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ..._extras import require
from ...models import crs_text
from .layout import TILE, Raster, Window

_SIDECARS = (".aux.xml", ".ovr", ".msk")


@contextmanager
def geotiff(
    path: Path, shown: Path, raster: Raster, bands: dict[str, str], dtype: str
) -> Iterator[Callable[[Window, np.ndarray], None]]:
    """Yields a function that writes a window's values. The raster is north-up, and `shown` is its name in messages."""
    rasterio, disk = require("rasterio", "geo", f"Writing {shown}"), _Disk(path)
    east, north = raster.axes[:2]
    profile = {
        "driver": "GTiff", "dtype": dtype, "count": len(bands), "nodata": np.nan, "crs": raster.frame.crs,
        "transform": rasterio.Affine(east.step, 0, east.start, 0, north.step, north.start),
    }  # fmt: skip
    storage = {
        "tiled": True, "blockxsize": TILE, "blockysize": TILE, "interleave": "band", "compress": "deflate",
        "zlevel": 1, "predictor": 3, "bigtiff": "if_safer",
        "sparse_ok": True,  # or else a failed export fills all its missing tiles before it can end
    }  # fmt: skip

    def put(window: Window, values: np.ndarray) -> None:
        columns, rows = ((part.start, part.stop) for part in window[:2])
        file.write(values.reshape(len(bands), *values.shape[-2:]), window=(rows, columns))
        disk.check()

    with rasterio.Env(GDAL_PAM_ENABLED="NO", GDAL_CACHEMAX=2**25):
        _check_crs(rasterio, profile, shown)
        try:
            with _quietly(rasterio):
                size = {"width": east.count, "height": north.count}
                file = rasterio.open(_Disk.NAME, "w", opener=disk.open, **size, **profile, **storage)
            with file:
                _describe(file, raster, bands)
                yield put
        finally:
            disk.check()


def warn_of_sidecars(path: Path) -> None:
    """GIS programs leave them, and would go on showing the old raster's overviews and statistics."""
    if stale := [f"{path}{suffix}" for suffix in _SIDECARS if Path(f"{path}{suffix}").exists()]:
        warnings.warn(f"Delete {' and '.join(stale)}, made for an older {path.name}.", stacklevel=1)


class _Disk:
    """GDAL writes through this, as it only logs an error that comes while it flushes or closes a file."""

    NAME = "raster.tif"  # GDAL reads meaning into some file names

    def __init__(self, path: Path) -> None:
        self._path, self._errors = path, list[BaseException]()

    def open(self, name: str, mode: str = "rb") -> io.FileIO:
        if name != self.NAME or (mode in ("r", "rb") and not self._path.stat().st_size):
            raise FileNotFoundError(name)
        return _WatchedFile(self._path, mode, self._errors)

    def check(self) -> None:
        if self._errors:
            raise self._errors[0] from None


class _WatchedFile(io.FileIO):
    """It keeps its errors for later, since an exception cannot pass through GDAL."""

    def __init__(self, path: Path, mode: str, errors: list[BaseException]) -> None:
        super().__init__(path, mode)
        self._errors = errors

    def write(self, data: Any) -> int:
        rest = memoryview(data)
        try:
            while rest and not self._errors:
                rest = rest[super().write(rest) :]
        except BaseException as error:
            self._errors.append(error)
        return len(data)

    def close(self) -> None:
        try:
            super().close()
        except OSError as error:  # a network drive may report a full disk only now
            self._errors.append(error)


def _describe(file: Any, raster: Raster, bands: dict[str, str]) -> None:
    file.update_tags(TIFFTAG_SOFTWARE=f"gpytorch_localgrid {__version__}")
    file.update_tags(extent=_printable(raster.spans()))
    for number, (name, description) in enumerate(bands.items(), 1):
        file.set_band_description(number, _printable(name))
        file.update_tags(number, long_name=_printable(description))


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f\ud800-\udfff]", " ", text)


def _check_crs(rasterio: Any, profile: dict[str, Any], shown: Path) -> None:
    """GDAL would keep a system that the format cannot express in a second file, or drop it."""
    if profile["crs"] is None:
        return
    with _quietly(rasterio), rasterio.MemoryFile() as memory:
        memory.open(width=1, height=1, **profile).close()
        with memory.open() as written:
            if written.crs and written.crs.is_projected == rasterio.CRS.from_user_input(profile["crs"]).is_projected:
                return
    raise ValueError(
        f"{shown}: GeoTIFF cannot hold the system {crs_text.label(profile['crs'])}. Write .nc, or use another --crs."
    )


@contextmanager
def _quietly(rasterio: Any) -> Iterator[None]:
    """Unit pixels from the origin make rasterio warn, although GeoTIFF keeps them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield
