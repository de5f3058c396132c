"""What columns of positions mean, and whether their values can be degrees."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

# Words may come before the name, as in pickup_lat, but few after it: lat_m and long_accel are something else.
_UNITS = r"in|deg|degs|degree|degrees|dd|dec|decimal|gps|wgs|84|epsg|4326|nad|83|etrs|89"
_DEGREES = (
    rf"(\w+ )*(gps)?(lon|lng|long|longitude|longitud)(deg|dd)?( ({_UNITS}|x|e|east))*",
    rf"(\w+ )*(gps)?(lat|latitude|latitud)(deg|dd)?( ({_UNITS}|y|n|north))*",
)
_LENGTHS = (
    r"(\w+ )*(x|e|east|eastings?|rechts(wert)?|ost(wert)?|oost|l?este)( \w+)*",
    r"(\w+ )*(y|n|north|northings?|hoch(wert)?|nord(wert)?|noord|norte)( \w+)*",
)
_OTHER_AXES = r"(z|t|time|date|height|depth|elevation|altitude)( \w+)*"


def named_degrees(names: Sequence[str]) -> tuple[int, int] | None:
    """The places of the longitude and the latitude, if each is named once."""
    return _pair(names, _DEGREES)


def degree_columns(names: Sequence[str]) -> list[list[int]]:
    """The places of all longitudes, and of all latitudes."""
    return _places(names, _DEGREES)


def named_horizontal(names: Sequence[str]) -> tuple[int, int] | None:
    return named_degrees(names) or _pair(names, _LENGTHS)


def is_x(name: str) -> bool:
    return _is(name, r"(\w+ )*x( \w+)*")


def is_axis(name: str) -> bool:
    return any(_is(name, pattern) for pattern in (*_DEGREES, *_LENGTHS, _OTHER_AXES))


def _places(names: Sequence[str], patterns: tuple[str, str]) -> list[list[int]]:
    return [[place for place, name in enumerate(names) if _is(name, pattern)] for pattern in patterns]


def _pair(names: Sequence[str], patterns: tuple[str, str]) -> tuple[int, int] | None:
    east, north = _places(names, patterns)
    return (east[0], north[0]) if len(east) == len(north) == 1 and east != north else None


def _is(name: str, pattern: str) -> bool:
    words = re.findall(r"[^\W\d_\u00ba]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200]).lower())
    return re.fullmatch(pattern, " ".join(words)) is not None


def mostly_degrees(values: np.ndarray) -> bool:
    return bool((np.abs(values) <= 360).all(1).mean() >= 0.5)


class NoPlaceError(ValueError):
    """A longitude or a latitude is beyond its range."""


def impossible(degrees: np.ndarray) -> np.ndarray:
    return (np.abs(degrees) > [540, 90 + 1e-9]).any(1)


def seem_swapped(degrees: np.ndarray) -> bool:
    """Whether over one in twenty is impossible, and none would be with its columns the other way round."""
    return bool(impossible(degrees).mean() > 0.05 and (np.abs(degrees) <= [90, 360]).all())


def check_degrees(degrees: np.ndarray, remedy: str = "Correct or remove the row.") -> None:
    for longitude, latitude in degrees[impossible(degrees)][:1]:
        raise NoPlaceError(
            f"Longitude {longitude:.10g}, latitude {latitude:.10g} is no place: latitudes run from -90 to 90, and "
            "longitudes from -180 to 360. "
            + ("If the two columns' headers are swapped, correct them." if seem_swapped(degrees) else remedy)
            + " If the columns are not degrees, make the map with --crs none."
        )


def warn_if_degrees(points: np.ndarray, crs: str) -> None:
    """Of positions for a projected map. Registered systems have their origin far from where they are used."""
    small = np.abs(points).max(0)
    if crs.startswith(("EPSG:", "ESRI:")) and 0 < small.max() <= 360 and small.min() <= 90:
        warnings.warn(
            f"These positions look like longitude and latitude, but are taken to be in the map's {crs}. "
            "If they are degrees, say so with --crs EPSG:4326.",
            stacklevel=1,
        )
