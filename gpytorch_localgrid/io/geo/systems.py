"""Coordinate reference systems, through pyproj. One is held as text: a code such as EPSG:2949, or else WKT.

That text may come from any file, so it is checked before PROJ or GDAL sees it: both follow paths and URLs.
"""

import functools
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._errors import AccuracyWarning
from ..._extras import require
from .projections import WGS84, Ellipsoid

LONGITUDE_LATITUDE = "EPSG:4326"
_CODE = r"(EPSG|ESRI):\d{1,7}(\+\d{1,7})?"
_WKT = r"(?s)(PROJ|GEOG|GEOD|GEOC|COMPOUND|COMPD_|BOUND|ENG|LOCAL_|VERT_?|DERIVEDPROJ)CR?S\[.*\]"
# The ways in which WKT names a file: as a parameter, in a PROJ string, or through a method or geoid of PROJ's own.
_NAMES_A_FILE = (
    r"(?i)PARAMETERFILE|PROJ4_GRIDS|(init|grids|file|model)\s*=(?!@null[\s\"])|[\"\u201c]\s*PROJ[ -]|[{\0]"
    r"|PARAMETER\s*[\[(][^\])]*?[\"\u201d]\s*,\s*[\"\u201c]"
)
# Common in lidar files. It only serves to convert heights, which is never done here.
_GEOID_GRIDS = r',\s*EXTENSION\["PROJ4_GRIDS",\s*"[^"]*"\]'
_LONGEST = 20_000
# National grids and polar projections stay within this of the true scale.
_SCALE_TOLERANCE = 0.05


def checked(text: Any) -> str:
    known = isinstance(text, str) and len(text) <= _LONGEST and re.fullmatch(f"{_WKT}|{_CODE}", text)
    if not known or re.search(_NAMES_A_FILE, text):
        raise ValueError(
            f"The coordinate system {str(text)[:60]!r} is neither a code such as EPSG:32633 nor WKT that stands "
            "alone, without other files."
        )
    return text


def from_option(text: str) -> str:
    """What the user typed, so a PROJ string or a name will do too."""
    if re.fullmatch(r"(?i)(epsg:)?4326|wgs ?84|(ogc:)?crs:?84", text.strip()):
        return LONGITUDE_LATITUDE
    pyproj = _pyproj(text)
    try:
        with _offline(pyproj):
            return _as_text(pyproj.CRS.from_user_input(text.strip()))
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"--crs {text} is no known coordinate system. Give a code such as EPSG:32633, or none."
        ) from None


def from_file(text: str) -> str:
    """The shortest form of the code or WKT in a file's header."""
    return _as_text(_parsed(re.sub(_GEOID_GRIDS, "", text.strip("\0 \r\n"))))


def label(crs: str) -> str:
    """A code, or the name in WKT."""
    name = re.search(r'"([^"]*)"', crs)
    return crs if name is None else repr(name[1][:80])


def ellipsoid_of(crs: str) -> Ellipsoid | None:
    """None unless its coordinates are longitude and latitude."""
    if crs == LONGITUDE_LATITUDE:
        return WGS84
    if not (system := _horizontal(crs)).is_geographic:
        return None
    if not np.isclose(system.axis_info[0].unit_conversion_factor, np.radians(1)):
        raise ValueError(f"The angles of {label(crs)} are not degrees. Name a system in degrees or metres with --crs.")
    shape = system.ellipsoid
    return Ellipsoid(shape.semi_major_metre, 1 / shape.inverse_flattening if shape.inverse_flattening else 0.0)


def is_vertical(code: str) -> bool:
    try:
        return bool(_parsed(code).is_vertical)
    except ValueError:
        return False


def metres_per_unit(crs: str) -> float:
    return float(_parsed(crs).axis_info[0].unit_conversion_factor)


def same_positions(first: str, second: str) -> bool:
    return first == second or bool(_horizontal(first).equals(_horizontal(second), ignore_axis_order=True))


def transform(points: np.ndarray, source: str, target: str) -> np.ndarray:
    """Rows of (easting, northing) or (longitude, latitude), whatever order the systems define."""
    _check_heights(source, target)
    if same_positions(source, target):
        return points
    with _offline(_pyproj(source)):
        transformer, rough = _transformer(source, target)
        moved = np.stack(transformer.transform(*points.T), -1)
    if rough:
        message = f"The shift between the datums of {label(source)} and {label(target)} is unknown, and was left out."
        warnings.warn(f"{message} Positions may be off by hundreds of metres.", AccuracyWarning, stacklevel=1)
    for x, y in points[~np.isfinite(moved).all(1)][:1]:
        raise ValueError(
            f"The position {x:.10g}, {y:.10g} cannot be transformed from {label(source)} to {label(target)}. "
            "Check that the file's coordinate system is right."
        )
    return moved


def warn_if_distorted(points: np.ndarray, crs: str) -> None:
    """Web Mercator, above all: at 60 degrees its metre is half a metre long."""
    if not (system := _horizontal(crs)).is_projected:
        return
    pyproj, points = _pyproj(crs), points[np.r_[points.argmin(0), points.argmax(0)]]
    try:
        with _offline(pyproj):
            degrees = pyproj.Transformer.from_crs(system, system.geodetic_crs, always_xy=True).transform
            ends = [np.array(degrees(*(points + step).T)) for step in ([0, 0], [1, 0], [0, 1])]
    except pyproj.exceptions.ProjError:  # a projection with no inverse
        return
    ends = [np.degrees(end * system.geodetic_crs.axis_info[0].unit_conversion_factor) for end in ends]
    lengths = np.concatenate([system.get_geod().inv(*ends[0], *end)[2] for end in ends[1:]])
    if not np.abs(lengths / metres_per_unit(crs) - 1).max() <= _SCALE_TOLERANCE:
        span = " to ".join(dict.fromkeys(f"{length:.2g}" for length in (lengths.min(), lengths.max())))
        fault = f"is {span} m on the ground here" if np.isfinite(lengths).all() else "means nothing so far out"
        warnings.warn(
            f"One {system.axis_info[0].unit_name} of {label(crs)} {fault}, and the map's distances are in that "
            "unit. For true distances give longitude and latitude; --crs EPSG:4326 converts a file that declares "
            "its system.",
            AccuracyWarning,
            stacklevel=1,
        )


def _check_heights(source: str, target: str) -> None:
    """Heights are usually the measured values, and are left as they are."""
    first, second = ([part for part in _parsed(crs).sub_crs_list if part.is_vertical] for crs in (source, target))
    if first and second and not first[0].equals(second[0]):
        raise ValueError(
            f"A file's heights are {first[0].name!r}, but the map's are {second[0].name!r}, and heights are not "
            "converted. Convert the file first, with PDAL or gdalwarp."
        )
    units = {_height_unit(crs) for crs in (source, target)} - {None}
    if len(units) > 1:
        message = f"{label(source)} and {label(target)} have different units, and only positions are converted."
        warnings.warn(f"{message} Check that heights and values have the map's unit.", AccuracyWarning, stacklevel=1)


def _height_unit(crs: str) -> float | None:
    """In metres. Without a vertical axis, heights are commonly in the horizontal unit."""
    axes = _parsed(crs).axis_info
    return None if len(axes) == 2 and _parsed(crs).is_geographic else round(axes[-1].unit_conversion_factor, 4)


@functools.lru_cache(16)
def _transformer(source: str, target: str) -> tuple[Any, bool]:
    """And whether it has to ignore the difference between the datums."""
    pyproj, systems = _pyproj(source), (_horizontal(source), _horizontal(target))
    for rough in () if any(system.is_geocentric for system in systems) else (False, True):
        try:
            return pyproj.Transformer.from_crs(*systems, always_xy=True, allow_ballpark=rough), rough
        except pyproj.exceptions.ProjError:
            continue
    raise ValueError(f"Positions in {label(source)} cannot be transformed to {label(target)}. Convert the file first.")


def _as_text(system: Any) -> str:
    parts = system.sub_crs_list if system.is_compound else [system]
    # Older WKT binds a registered system to one shift of datum, which the registry knows too.
    codes = [(part.source_crs if part.is_bound else part).to_authority(min_confidence=90) for part in parts]
    if all(codes) and len({authority for authority, _ in codes}) == 1:
        code = f"{codes[0][0]}:{'+'.join(number for _, number in codes)}"
        if code == "OGC:CRS84" or re.fullmatch(_CODE, code):
            return LONGITUDE_LATITUDE if code == "OGC:CRS84" else code
    return checked(system.to_wkt())


@functools.lru_cache(16)
def _horizontal(crs: str) -> Any:
    system = _parsed(crs)
    if system.is_vertical and not system.is_compound:
        raise ValueError(f"{label(crs)} is a system of heights. Name the horizontal one, as in --crs EPSG:32633+5773.")
    return system.to_2d() if system.is_compound or system.is_geographic or system.is_projected else system


@functools.lru_cache(16)
def _parsed(crs: str) -> Any:
    pyproj = _pyproj(checked(crs))
    try:
        with _offline(pyproj):
            return pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"The coordinate system {label(crs)} is unknown to PROJ, or its text is damaged.") from None


def _pyproj(crs: str) -> Any:
    return require("pyproj", "geo", f"The coordinate system {label(crs)}")


@contextmanager
def _offline(pyproj: Any) -> Iterator[None]:
    """PROJ_NETWORK=ON would otherwise download datum grids."""
    before = pyproj.network.is_network_enabled()
    pyproj.network.set_network_enabled(False)
    try:
        yield
    finally:
        pyproj.network.set_network_enabled(before)
