"""A coordinate reference system as a map holds it, a code such as EPSG:2949 or else WKT, and what it means to pyproj.

That text may come from any file, so it is checked before PROJ or GDAL sees it: both follow paths and URLs.
"""

import functools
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
    """The names of their vertical systems, if both have one and those differ."""
    heights = [part for crs in (first, second) for part in parsed(crs).sub_crs_list if part.is_vertical]
    return (heights[0].name, heights[1].name) if len(heights) == 2 and not heights[0].equals(heights[1]) else None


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
