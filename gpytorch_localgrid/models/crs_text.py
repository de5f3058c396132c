"""A coordinate reference system as a map holds it, a code such as EPSG:2949 or else WKT, and what it means to pyproj.

That text may come from any file, so it is checked before PROJ or GDAL sees it: both follow paths and URLs.
"""

import functools
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._extras import require

CODE = r"(EPSG|ESRI):\d{1,7}(\+\d{1,7})?"
_WKT = r"(?s)(PROJ|GEOG|GEOD|GEOC|COMPOUND|COMPD_|BOUND|ENG|LOCAL_|VERT_?|DERIVEDPROJ)CR?S\[.*\]"
# The ways in which WKT names a file: as a parameter, in a PROJ string, or through a method or geoid of PROJ's own.
_NAMES_A_FILE = (
    r"(?i)PARAMETERFILE|PROJ4_GRIDS|(init|grids|file|model)\s*=(?!@null[\s\"])|[\"\u201c]\s*PROJ[ -]|[{\0]"
    r"|PARAMETER\s*[\[(][^\])]*?[\"\u201d]\s*,\s*[\"\u201c]"
)
_LONGEST = 20_000


class UnlikeValuesError(ValueError):
    """Two sources declare different vertical systems or units."""


def checked(text: Any) -> str:
    known = isinstance(text, str) and len(text) <= _LONGEST and re.fullmatch(f"{_WKT}|{CODE}", text)
    if not known or re.search(_NAMES_A_FILE, text):
        raise ValueError(
            f"The coordinate system {str(text)[:60]!r} is neither a code such as EPSG:32633 nor WKT that stands "
            "alone, without other files."
        )
    return text


def label(crs: str) -> str:
    """A code, or the name in WKT."""
    name = re.search(r'"([^"]*)"', crs)
    return crs if name is None else repr(name[1][:80])


def same_positions(first: str, second: str) -> bool:
    return first == second or bool(horizontal(first).equals(horizontal(second), ignore_axis_order=True))


def unlike_heights(first: str, second: str) -> tuple[str, str] | None:
    """The names of their vertical systems, if both have one and those differ. A survey foot passes for a foot."""
    if first == second or (one := vertical(first)) is None or (other := vertical(second)) is None:
        return None
    axes = one.axis_info[0], other.axis_info[0]
    same_unit = same_length(axes[0].unit_conversion_factor, axes[1].unit_conversion_factor)
    same_datum = one.datum is not None and one.datum == other.datum  # an ensemble of datums has none
    if one.equals(other) or (same_unit and same_datum and axes[0].direction == axes[1].direction):
        return None
    if one.name == other.name and not same_unit:
        return f"{one.name} ({axes[0].unit_name})", f"{other.name} ({axes[1].unit_name})"
    return one.name, other.name


def has_heights(crs: str | None) -> bool:
    """Whether it includes a vertical system. It is told by its text, as pyproj may be missing."""
    return re.match(r"\w+:\d+\+|COMP", crs or "") is not None


def vertical(crs: str) -> Any:
    """The vertical part of a compound system, or None."""
    parts = (part.source_crs if part.is_bound else part for part in parsed(crs).sub_crs_list)
    return next((part for part in parts if part.is_vertical), None)


def likely_height_unit(crs: str) -> float | None:
    """In metres. Without a vertical axis, heights are commonly in the horizontal unit."""
    axes = parsed(crs).axis_info
    return None if len(axes) == 2 and parsed(crs).is_geographic else round(axes[-1].unit_conversion_factor, 4)


def same_length(first: float, second: float) -> bool:
    """Of two units. The various feet differ by less than this allows."""
    return math.isclose(first, second, rel_tol=1e-4)


def check_same_heights(source: str, target: str, file: str = "a file", other: str = "the map") -> None:
    if heights := unlike_heights(source, target):
        raise UnlikeValuesError(
            f"The heights of {file} are {heights[0]!r}, but those of {other} are {heights[1]!r}, and heights are not "
            "converted. Convert the data first, with PDAL or gdalwarp."
        )


@functools.lru_cache(16)
def horizontal(crs: str) -> Any:
    system = parsed(crs)
    if system.is_vertical and not system.is_compound:
        raise ValueError(f"{label(crs)} is a system of heights. Name the horizontal one, as in --crs EPSG:32633+5773.")
    return system.to_2d() if system.is_compound or system.is_geographic or system.is_projected else system


@functools.lru_cache(16)
def parsed(crs: str) -> Any:
    pyproj = library(checked(crs))
    try:
        with offline(pyproj):
            return pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"The coordinate system {label(crs)} is unknown to PROJ, or its text is damaged.") from None


def library(crs: str) -> Any:
    return require("pyproj", "geo", f"The coordinate system {label(crs)}")


@contextmanager
def offline(pyproj: Any) -> Iterator[None]:
    """PROJ_NETWORK=ON would otherwise download datum grids."""
    before = pyproj.network.is_network_enabled()
    pyproj.network.set_network_enabled(False)
    try:
        yield
    finally:
        pyproj.network.set_network_enabled(before)
