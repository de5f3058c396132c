"""What files declare about their values: the vertical system and the units. A map keeps them, to check later files."""

import re
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

from ...models.base_map import BaseMap
from ...models.crs_text import checked
from ..geo import systems
from ..geo.coordinates import Coordinates
from .survey_files import SurveyFiles

DECLARED = "localgrid.declared"
_LENGTHS = {
    "m": r"m|met(er|re)s?", "cm": r"cm|centimet(er|re)s?", "mm": r"mm|millimet(er|re)s?", "km": r"km|kilomet(er|re)s?",
    "ft": r"(us|international)?(survey)?(ft|foot|feet)(us)?",
}  # fmt: skip


class Declared(NamedTuple):
    """`heights` is a coordinate system that includes a vertical one. `units` are by the number of the target."""

    source: str
    heights: str | None
    units: dict[str, str]

    @classmethod
    def of(cls, gp: BaseMap[Any], source: str = "the map") -> "Declared":
        kept, crs = gp.metadata.get(DECLARED, {}), Coordinates.of(gp).crs
        try:
            heights = crs if systems.has_heights(crs) else kept.get("heights")
            return cls(
                source, heights and checked(heights), {key: str(to) for key, to in kept.get("units", {}).items()}
            )
        except AttributeError:
            raise ValueError(f"The map's metadata {DECLARED!r} is damaged or from a newer version.") from None


def declared_in(files: SurveyFiles) -> list[Declared]:
    found = []
    for table in files.tables:
        crs, targets = files.reading.crs_of(table), table.positions(files.reading.columns_in(table).targets)
        units = {str(number): unit for number, at in enumerate(targets) if (unit := table.units.get(table.columns[at]))}
        found.append(Declared(str(table.path), crs if systems.has_heights(crs) else None, units))
    return found


def agreed(declarations: Iterable[Declared]) -> dict[str, Any]:
    """The first that is declared of each, as a map's metadata. Those that contradict it are refused."""
    heights, units = None, dict[str, Declared]()
    for each in declarations:
        if each.heights:
            heights = heights or each
            systems.check_same_heights(each.heights, str(heights.heights), each.source, heights.source)
        for target in each.units:
            _check_units(each, units.setdefault(target, each), target)
    kept = {"heights": heights and heights.heights, "units": {key: own.units[key] for key, own in units.items()}}
    return {DECLARED: kept} if heights or units else {}


def _check_units(new: Declared, first: Declared, target: str) -> None:
    """Units are free text, so only those of length are sure to differ."""
    plain = {_plain(each.units[target]) for each in (new, first)}
    fault = f"The values of {new.source} are in {new.units[target]!r}, but those of {first.source} in "
    fault += f"{first.units[target]!r}, and values are not converted."
    if len(plain) > 1 and plain <= _LENGTHS.keys():
        raise ValueError(f"{fault} Convert one first, with gdal_calc, or correct its unit with gdal_edit -units.")
    if len(plain) > 1:
        warnings.warn(f"{fault} Check that these are one unit.", stacklevel=1)


def _plain(unit: str) -> str:
    text = re.sub(r"[\s_.()-]", "", unit.casefold())
    return next((name for name, pattern in _LENGTHS.items() if re.fullmatch(pattern, text)), text)
