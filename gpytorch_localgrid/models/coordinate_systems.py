"""Whether two maps' coordinates mean the same, by the system and the frame that their metadata record."""

import re
from typing import Any

from .._errors import warn
from .crs_text import same_positions, unlike_heights

COORDINATES = "localgrid.coordinates"  # as `io.geo.coordinates` writes it
FRAME = "localgrid.frame"  # the ROS frame that the poses of an occupancy map's scans were in


def check_frames(mine: Any, theirs: Any) -> None:
    """Most files name no frame, and a map without one passes for any."""
    if mine and theirs and mine != theirs:
        raise ValueError(
            f"The maps cannot be merged, because the first is in the frame {mine} and the second in {theirs}. "
            f"Build both in one frame, or, if the two coincide, delete the second one's metadata[{FRAME!r}]."
        )


def check_alike(mine: Any, theirs: Any) -> None:
    """Plain numbers pass for those of a projected system, with a warning, as a table without one does in an update."""
    if _meaning(mine) == _meaning(theirs) or _respelled(_meaning(mine), _meaning(theirs)):
        return
    known = mine or theirs
    if not (mine and theirs) and not _meaning(known).get("projection"):
        message = f"One of the maps has no coordinate system. Its positions are taken to be {_describe(known)}."
        return warn(message, UserWarning)
    first, second = _describe(mine), _describe(theirs)
    if first == second:
        first, second = repr(mine), repr(theirs)
    raise ValueError(
        f"The maps cannot be merged, because their coordinates differ: the first is {first}, and the second is "
        f"{second}. Build both with the first one's: convert positions by Coordinates.of(first).to_map, and copy its "
        "metadata."
    )


def _meaning(record: Any) -> dict[str, Any]:
    """A projection's axes are east and north, however the user's columns were ordered and their longitudes wrapped."""
    if not isinstance(record, dict | None):
        raise ValueError(f"The map's metadata {COORDINATES!r} is damaged: {record!r:.60}.")
    ignored = ("order", "west") if record and record.get("projection") else ()
    return {key: value for key, value in (record or {}).items() if key not in ignored}


def _respelled(mine: dict[str, Any], theirs: dict[str, Any]) -> bool:
    """Whether they differ only in how the system is written, or in that just one says what its heights are."""
    first, second = mine.get("crs"), theirs.get("crs")
    if not (isinstance(first, str) and isinstance(second, str)) or mine != theirs | {"crs": first}:
        return False
    return same_positions(first, second) and not unlike_heights(first, second)


def _describe(record: dict[str, Any] | None) -> str:
    if not record:
        return "in plain numbers with no coordinate system"
    system = str(record.get("crs"))
    system = name[1] if (name := re.match(r'\s*\w+\["([^"]+)"', system)) else system  # of WKT
    match record:
        case {"centre": [longitude, latitude]}:
            return f"in metres from longitude {longitude}, latitude {latitude} ({system})"
        case {"projection": projection}:
            return f"in {projection} metres ({system})"
        case {"order": [east, north, *others]} if others or (east, north) != (0, 1):
            return f"in {system} with east and north on axes {east} and {north}"
    return f"in {system}"
