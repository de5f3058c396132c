"""GeoTIFF rasters as tables, with a row for each pixel's centre."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import counted, format_bytes
from ..._extras import require
from ..tables.base import CHUNK_ROWS, TableOptions
from . import headers, systems
from .spatial_table import HEIGHT_UNIT_KEY, SpatialTable

_MOST_PIXELS, _LARGEST_BLOCK = 10**10, 10**9
_CHUNK_VALUES = 4_000_000
_USUAL_NODATA = (-9999, -32767, -32768, -99999)
_SIDECAR_SETTINGS = rb"<(SRS|GeoTransform|NoDataValue|Scale|Offset|UnitType|ColorInterp>Alpha)\b"
_SETTINGS = {
    # GDAL opens a file beside the raster with any driver, and some drivers follow URLs.
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_PAM_ENABLED": "NO",
    "GDAL_CACHEMAX": 2**26,
    "GTIFF_IGNORE_READ_ERRORS": "NO",
    "GTIFF_POINT_GEO_IGNORE": "NO",  # so the transform is of pixels' corners, also for PixelIsPoint
    "GTIFF_REPORT_COMPD_CS": "YES",
}


class GeoTiffTable(SpatialTable):
    """A pixel is left out if a band that was asked for has no data there, or else if none has."""

    _item = "pixel"

    def __init__(self, path: Path, options: TableOptions | None = None) -> None:
        super().__init__(path, options)
        headers.check_tiff(path)
        with self._gdal() as rasterio, self._open(rasterio) as raster:
            self._width, self._height, block = raster.width, raster.height, raster.block_shapes[0]
            self._bands = sorted(set(raster.indexes) - set(_alpha_bands(raster)))
            self._check_size(raster)
            names = [(raster.descriptions[band - 1] or "").strip() for band in self._bands]
            units = [(raster.units[band - 1] or "").strip() for band in self._bands]
            self._read_georeferencing(raster)
            if raster.subdatasets:
                self.notes.append(f"{path} holds several images, and only the first is read.")
        self._check_sidecars()
        if len({"", "x", "y", *map(str.casefold, names)}) < len(names) + 3 or any("," in name for name in names):
            names = [f"band{band}" for band in self._bands]
        self.columns, self.default_roles = ["x", "y", *names], (["x", "y"], names[:1])
        # GDAL gives a band without a unit that of the vertical system, whose code it lets override the unit key.
        inherited = ("", systems.height_unit_name(self.crs))
        height_unit = self._declare_height_unit(headers.tiff_geo_keys(path).get(HEIGHT_UNIT_KEY))
        self.units = {name: height_unit if unit in inherited else unit for name, unit in zip(names, units, strict=True)}
        if len(names) > 1:
            listed = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
            self.notes.append(
                f"{path} has the bands {listed}. A new map is of the first, unless --target names others."
            )
        self._window = _window(self._width, block, min(CHUNK_ROWS, _CHUNK_VALUES // len(names)))
        self._across = -(-self._width // self._window[1])
        self._num_chunks = self._across * -(-self._height // self._window[0])

    def place(self, cells: pd.Series, name: str) -> str:
        row, column = divmod(cells.index[0] - 1, self._width)
        return f"{self.path}, the pixel in row {row} and column {column}, {name!r}"

    def _read(self, numbers: range, wanted: list[int] | None) -> Iterator[tuple[pd.DataFrame, dict[Any, int]]]:
        asked = [place for place in wanted or [] if place >= 2]
        places = asked or list(range(2, len(self.columns)))
        with self._gdal() as rasterio:
            raster = self._open(rasterio)
        try:
            for number in numbers:
                top, left = (side * step for side, step in zip(divmod(number, self._across), self._window, strict=True))
                window = (
                    (top, min(top + self._window[0], self._height)),
                    (left, min(left + self._window[1], self._width)),
                )
                with self._gdal():  # not held across a yield, as the settings are the whole thread's
                    values, suspects = _values(raster, [self._bands[place - 2] for place in places], window)
                valid = np.isfinite(values).all(0) if asked else np.isfinite(values).any(0)
                rows, columns = np.nonzero(valid)
                chunk = self._frame(rows + top, columns + left, dict(zip(places, values[:, valid], strict=True)))
                yield chunk, suspects | {"used": len(chunk), "missing": valid.size - len(chunk)}
        finally:
            raster.close()

    def _frame(self, rows: np.ndarray, columns: np.ndarray, bands: dict[int, np.ndarray]) -> pd.DataFrame:
        x, y = (across * (columns + 0.5) + down * (rows + 0.5) + corner for across, down, corner in self._transform)
        return pd.DataFrame({0: x, 1: y, **bands}, rows * self._width + columns + 1)

    def _summary(self, counts: Counter[Any], whole: bool) -> list[str]:
        if whole and not counts["used"]:
            raise ValueError(f"No pixel of {self.path} holds data. Check its nodata value and its mask.")
        for value in filter(counts.get, _USUAL_NODATA):
            warnings.warn(
                f"{self.path} holds the value {value}, which often means no data, but is not declared so and is "
                f"read as a measurement. To leave it out, run: gdal_edit -a_nodata {value} FILE",
                stacklevel=1,
            )
        among = "" if whole else f", among the {counts['used'] + counts['missing']:,} looked at"
        return [f"{self.path}: left out {counted(counts['missing'], 'pixel')} without data{among}."] * bool(
            counts["missing"]
        )

    def _check_size(self, raster: Any) -> None:
        if not self._bands or "complex" in raster.dtypes[0]:
            raise ValueError(f"{self.path} has no band of real numbers. Make one with gdal_calc.")
        # Deflate packs a thousand bytes into one at best, so a file beyond this is nearly all gaps.
        most = min(_MOST_PIXELS, max(10**8, 2000 * self.path.stat().st_size))
        if raster.width * raster.height > most:
            raise ValueError(
                f"{self.path} claims {raster.width:,} by {raster.height:,} pixels, and the limit for a file of its "
                f"size is {most:,} in all. Cut out the area with data, with gdal_translate -projwin."
            )
        (height, width), bands = (
            raster.block_shapes[0],
            raster.count if raster.profile.get("interleave") == "pixel" else 1,
        )
        if (size := height * width * bands * np.dtype(raster.dtypes[0]).itemsize) > _LARGEST_BLOCK:
            raise ValueError(
                f"{self.path} is stored in blocks of {format_bytes(size)}, and the limit is "
                f"{format_bytes(_LARGEST_BLOCK)}. Save it in tiles, with gdal_translate -co TILED=YES."
            )

    def _read_georeferencing(self, raster: Any) -> None:
        own = None if raster.transform.is_identity else np.reshape(raster.transform[:6], (2, 3))
        transform = _world_file(self.path) if own is None else own
        if transform is None and (raster.gcps[0] or raster.rpcs):
            raise ValueError(f"{self.path} is placed by control points, not on a grid. Put it on one with gdalwarp.")
        self._transform = np.eye(2, 3) if transform is None else transform
        if not (np.isfinite(self._transform).all() and np.linalg.det(self._transform[:, :2])):
            raise headers.damaged(self.path, "its pixels have no size")
        if transform is None:
            self.notes.append(f"{self.path} is not georeferenced, so x and y count pixels from its top left corner.")
        elif raster.crs:
            self._declare(raster.crs.to_wkt(version="WKT2_2019"))

    def _check_sidecars(self) -> None:
        remedy = "Put it into the raster with: gdal_translate --config GDAL_TIFF_INTERNAL_MASK YES IN.tif OUT.tif"
        mask, extra = (self.path.with_name(self.path.name + suffix) for suffix in (".msk", ".aux.xml"))
        if mask.exists():
            raise ValueError(f"The mask {mask} is not read, so hidden pixels would count as data. {remedy}")
        if extra.is_file():
            with extra.open("rb") as file:
                if re.search(_SIDECAR_SETTINGS, file.read(2**20)):
                    warnings.warn(f"{extra} is not read, but says how to place or read pixels. {remedy}", stacklevel=1)

    def _open(self, rasterio: Any) -> Any:
        """By its absolute path, which cannot pass for a URL."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            return rasterio.open(self.location.resolve(), driver="GTiff")

    @contextmanager
    def _gdal(self) -> Iterator[Any]:
        rasterio = require("rasterio", "geo", f"Reading {self.path}")
        try:
            with rasterio.Env(**_SETTINGS):
                yield rasterio
        except (rasterio.errors.RasterioError, rasterio.errors.CRSError, UnicodeError) as error:
            raise headers.damaged(self.path, error.__cause__ or error) from None


def _window(width: int, block: tuple[int, int], pixels: int) -> tuple[int, int]:
    """The height and width of a chunk: whole blocks, where one fits."""
    across = min(width, pixels, block[1] * max(pixels // (block[0] * block[1]), 1))
    down = pixels // across
    return down - down % block[0] or down, across


def _alpha_bands(raster: Any) -> list[int]:
    return [band for band, use in zip(raster.indexes, raster.colorinterp, strict=True) if use.name == "alpha"]


def _values(raster: Any, bands: list[int], window: Any) -> tuple[np.ndarray, dict[Any, int]]:
    """(bands, rows, columns), with NaN for no data; and how often the usual marks for that occur undeclared."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*nodata attribute is shadowing the alpha band")  # both are applied below
        stored = raster.read(bands, window=window, masked=True)
    with np.errstate(all="ignore"):
        values = stored.astype(float).filled(np.nan)
        for layer, raw, band in zip(values, stored.data, bands, strict=True):
            if (nodata := raster.nodatavals[band - 1]) is not None:  # GDAL ignores it if there is a mask too
                layer[raw == nodata] = np.nan
        # GDAL's mask follows the alpha band only for 2 or 4 unsigned bands of 8 or 16 bits, with no nodata value.
        for band in _alpha_bands(raster):
            values[:, ~(raster.read(band, window=window) > 0)] = np.nan
        suspects = {value: int((values == value).sum()) for value in _USUAL_NODATA if raster.nodata is None}
        scales, offsets = (np.array(each)[np.array(bands) - 1, None, None] for each in (raster.scales, raster.offsets))
        return np.where(np.isfinite(values), values * scales + offsets, np.nan), suspects


def _world_file(path: Path) -> np.ndarray | None:
    """The transform in a .tfw file beside the raster, which is of the first pixel's centre."""
    for beside in filter(Path.is_file, map(path.with_suffix, (".tfw", ".TFW", ".tifw", ".tiffw", ".wld"))):
        try:
            steps = np.array(beside.read_text().replace(",", ".").split(), float).reshape(3, 2).T
        except ValueError:
            raise ValueError(f"The world file {beside} must hold six numbers. Correct or remove it.") from None
        return np.c_[steps[:, :2], steps[:, 2] - steps[:, :2].sum(1) / 2]
    return None
