"""The vertical system and the units that a map's files declared. A map keeps them, to check later files and maps."""

import itertools
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from .coordinate_systems import COORDINATES
from .crs_text import UnlikeValuesError, check_same_heights, checked, has_heights, label, likely_height_unit

DECLARED = "localgrid.declared"
_LENGTHS = {
    "m": r"m|met(er|re)s?", "cm": r"cm|centimet(er|re)s?", "mm": r"mm|millimet(er|re)s?", "km": r"km|kilomet(er|re)s?",
    "ft": r"(us|international)?(survey)?(ft|foot|feet)(us)?",
}  # fmt: skip
_HEIGHT_UNITS = {1.0: "m", 0.3048: "ft"}


class Declared(NamedTuple):
    """What one file or map says about its values.

    Attributes:
        source: its name in messages.
        heights: a coordinate system that includes a vertical one.
        units: by the number of the target, as in "0", or of the input, as in "input 2".
        crs: the system of its positions, which hints at the unit of heights where none is declared.
    """

    source: str
    heights: str | None
    units: dict[str, str]
    crs: str | None = None

    @classmethod
    def of(cls, gp: Any, source: str = "the map") -> "Declared":
        kept, coordinates = gp.metadata.get(DECLARED, {}), gp.metadata.get(COORDINATES)
        crs = coordinates.get("crs") if isinstance(coordinates, dict) else None
        crs = checked(crs) if crs else None
        try:
            heights = crs if has_heights(crs) else kept.get("heights")
            units = {key: str(unit) for key, unit in kept.get("units", {}).items()}
        except AttributeError:
            raise ValueError(f"The map's metadata {DECLARED!r} is damaged or from a newer version.") from None
        return cls(source, heights and checked(heights), units, crs)


def agreed(declarations: Iterable[Declared]) -> dict[str, Any]:
    """The first that is declared of each, as a map's metadata. Those that contradict it are refused."""
    declarations = list(declarations)
    with_heights = [each for each in declarations if each.heights]
    for each in with_heights[1:]:
        check_same_heights(str(each.heights), str(with_heights[0].heights), each.source, with_heights[0].source)
    for column in dict.fromkeys(itertools.chain.from_iterable(each.units for each in declarations)):
        first, *others = (each for each in declarations if column in each.units)
        for each in others:
            _check_units(each, first, column)
        _doubt_undeclared([each for each in declarations if column not in each.units], first, column)
    return combined(declarations)


def combined(declarations: Sequence[Declared]) -> dict[str, Any]:
    """`agreed` without its checks."""
    heights = next((each.heights for each in declarations if each.heights), None)
    units = {column: unit for each in reversed(declarations) for column, unit in each.units.items()}
    return {DECLARED: {"heights": heights, "units": units}} if heights or units else {}


def _check_units(new: Declared, first: Declared, column: str) -> None:
    """Units are free text, so only those of length are sure to differ."""
    plain = {_plain(each.units[column]) for each in (new, first)}
    what = "values" if column.isdigit() else "heights"
    fault = f"The {what} of {new.source} are in {new.units[column]!r}, but those of {first.source} in "
    fault += f"{first.units[column]!r}, and {what} are not converted."
    if len(plain) > 1 and plain <= _LENGTHS.keys():
        raise UnlikeValuesError(
            f"{fault} Convert the data first and declare their new unit: a point cloud with PDAL, and a raster with "
            "gdal_calc and gdal_edit -units."
        )
    if len(plain) > 1:
        warnings.warn(f"{fault} Check that these are one unit.", stacklevel=1)


def _doubt_undeclared(undeclared: list[Declared], first: Declared, column: str) -> None:
    """Warn where feet are declared beside a source without a unit whose system is in metres, or the reverse."""
    if (unit := _plain(first.units[column])) not in _HEIGHT_UNITS.values():
        return
    for each in undeclared:
        if not (crs := each.heights or each.crs):
            continue
        try:
            likely = _HEIGHT_UNITS.get(likely_height_unit(crs) or 0, unit)
        except ImportError:  # a merge needs no pyproj
            return
        if likely != unit:
            message = f"The values of {first.source} are in {first.units[column]!r}. No unit is declared for those of "
            message += f"{each.source}, but {label(crs)} suggests {likely!r}, and values are not converted."
            return warnings.warn(f"{message} Check that both have one unit.", stacklevel=1)


def _plain(unit: str) -> str:
    text = re.sub(r"[\s_.()-]", "", unit.casefold())
    return next((name for name, pattern in _LENGTHS.items() if re.fullmatch(pattern, text)), text)
