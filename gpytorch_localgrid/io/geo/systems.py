"""Coordinate reference systems, through pyproj: reading them, and moving positions from one to another."""

import functools
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._errors import AccuracyWarning
from ...models.crs_text import (
    CODE,
    check_same_heights,
    checked,
    horizontal,
    label,
    library,
    likely_height_unit,
    offline,
    parsed,
    same_positions,
    vertical,
)
from .projections import WGS84, Ellipsoid

LONGITUDE_LATITUDE = "EPSG:4326"
# Common in lidar files. It only serves to convert heights, which is never done here.
_GEOID_GRIDS = r',\s*EXTENSION\["PROJ4_GRIDS",\s*"[^"]*"\]'
# National grids and polar projections stay within this of the true scale.
_SCALE_TOLERANCE = 0.05


def from_option(text: str) -> str:
    """What the user typed, so a PROJ string or a name will do too."""
    if re.fullmatch(r"(?i)(epsg:)?4326|wgs ?84|(ogc:)?crs:?84", text.strip()):
        return LONGITUDE_LATITUDE
    pyproj = library(text)
    try:
        with offline(pyproj):
            return _as_text(pyproj.CRS.from_user_input(text.strip()))
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"--crs {text} is no known coordinate system. Give a code such as EPSG:32633, or none."
        ) from None


def from_file(text: str) -> str:
    """The shortest form of the code or WKT in a file's header."""
    return _as_text(parsed(re.sub(_GEOID_GRIDS, "", text.strip("\0 \r\n"))))


def ellipsoid_of(crs: str) -> Ellipsoid | None:
    """None unless its coordinates are longitude and latitude."""
    if crs == LONGITUDE_LATITUDE:
        return WGS84
    if not (system := horizontal(crs)).is_geographic:
        return None
    if not np.isclose(system.axis_info[0].unit_conversion_factor, np.radians(1)):
        raise ValueError(f"The angles of {label(crs)} are not degrees. Name a system in degrees or metres with --crs.")
    shape = system.ellipsoid
    return Ellipsoid(shape.semi_major_metre, 1 / shape.inverse_flattening if shape.inverse_flattening else 0.0)


def is_vertical(code: str) -> bool:
    try:
        return bool(parsed(code).is_vertical)
    except ValueError:
        return False


def metres_per_unit(crs: str) -> float:
    return float(parsed(crs).axis_info[0].unit_conversion_factor)


def length_unit(code: int) -> Any:
    """The pyproj Unit with this EPSG code, or None."""
    units = library(f"EPSG:{code}").database.get_units_map("EPSG", "linear", allow_deprecated=True)
    return next((unit for unit in units.values() if unit.code == str(code)), None)


def height_unit_name(crs: str | None) -> str:
    """Empty unless the system has a vertical axis."""
    axes = parsed(crs).axis_info if crs else []
    return next((axis.unit_name for axis in axes if axis.direction in ("up", "down")), "")


def with_height_unit(crs: str, unit: Any) -> str:
    """The same compound system, but with its heights in this pyproj Unit."""
    heights, pyproj = vertical(crs).to_json_dict(), library(crs)
    heights.pop("id", None)
    # Named as in the EPSG registry, so that its code is found if it has one.
    suffix = {"metre": "", "foot": " (ft)", "US survey foot": " (ftUS)"}.get(unit.name, f" ({unit.name})")
    heights["name"] = re.sub(r" \((m|ft|ftUS)\)$", "", heights["name"]) + suffix
    (axis,) = heights["coordinate_system"]["axis"]
    axis["unit"] = {"type": "LinearUnit", "name": unit.name, "conversion_factor": unit.conv_factor}
    parts = [parsed(crs).sub_crs_list[0], pyproj.CRS.from_json_dict(heights)]
    with offline(pyproj):
        text = _as_text(pyproj.CRS(pyproj.crs.CompoundCRS(" + ".join(part.name for part in parts), parts).to_wkt()))
    # PROJ leaves the unit's code out of WKT, but an exported GeoTIFF can hold the unit in no other way.
    return re.sub(r"(.*LENGTHUNIT\[[^\[\]]*)\]", rf'\1,ID["EPSG",{unit.code}]]', text, count=1)


def transform(points: np.ndarray, source: str, target: str) -> np.ndarray:
    """Rows of (easting, northing) or (longitude, latitude), whatever order the systems define."""
    _check_heights(source, target)
    if same_positions(source, target):
        return points
    moved = with_transformer(source, target, lambda way: np.stack(way.transform(*points.T), -1))
    if _transformer(source, target)[1]:
        message = f"The shift between the datums of {label(source)} and {label(target)} is unknown, and was left out."
        warnings.warn(f"{message} Positions may be off by hundreds of metres.", AccuracyWarning, stacklevel=1)
    for x, y in points[~np.isfinite(moved).all(1)][:1]:
        raise ValueError(
            f"The position {x:.10g}, {y:.10g} cannot be transformed from {label(source)} to {label(target)}. "
            "Check that the file's coordinate system is right."
        )
    return moved


def with_transformer(source: Any, target: Any, action: Callable[[Any], Any]) -> Any:
    """Applies `action` to a pyproj Transformer. Unlike `transform`, that leaves infinity where it fails."""
    with offline(library(source)):
        return action(_transformer(source, target)[0])


def warn_if_distorted(points: np.ndarray, crs: str) -> None:
    """Web Mercator, above all: at 60 degrees its metre is half a metre long."""
    if not (system := horizontal(crs)).is_projected:
        return
    pyproj, points = library(crs), points[np.r_[points.argmin(0), points.argmax(0)]]
    try:
        with offline(pyproj):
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


def fit_only_swapped(points: np.ndarray, crs: str) -> bool:
    """Whether (easting, northing) lie over a degree outside a system's area, and the reverse within that."""
    if not (system := horizontal(crs)).is_projected or (area := system.area_of_use) is None:
        return False
    middle = np.median(points, axis=0)
    try:
        longitude, latitude = with_transformer(crs, LONGITUDE_LATITUDE, lambda way: way.transform(middle, middle[::-1]))
    except ValueError:  # a projection with no inverse
        return False
    width = (area.east - area.west) % 360 or 360
    with np.errstate(invalid="ignore"):
        inside = ((longitude - area.west + 1) % 360 <= width + 2) & (latitude >= area.south - 1)
    return bool((inside & (latitude <= area.north + 1)).tolist() == [False, True])


def calls_northing_x(crs: str) -> bool:
    return any(axis.direction == "north" and axis.abbrev.upper() == "X" for axis in horizontal(crs).axis_info)


def _check_heights(source: str, target: str) -> None:
    """Heights are usually the measured values, and are left as they are."""
    check_same_heights(source, target)
    units = {likely_height_unit(crs) for crs in (source, target)} - {None}
    if len(units) > 1:
        message = f"{label(source)} and {label(target)} have different units, and only positions are converted."
        warnings.warn(f"{message} Check that heights and values have the map's unit.", AccuracyWarning, stacklevel=1)


@functools.lru_cache(16)
def _transformer(source: str, target: str) -> tuple[Any, bool]:
    """And whether it has to ignore the difference between the datums."""
    pyproj, systems = library(source), (horizontal(source), horizontal(target))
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
        if code == "OGC:CRS84" or re.fullmatch(CODE, code):
            return LONGITUDE_LATITUDE if code == "OGC:CRS84" else code
    return checked(system.to_wkt())
