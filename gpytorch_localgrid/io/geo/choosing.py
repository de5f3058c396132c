"""Choose a new map's coordinate system and projection, from its columns and what the user and the file say."""

import warnings
from collections.abc import Sequence

import numpy as np

from ..._errors import AccuracyWarning, counted
from ...models import crs_text
from . import recognition, systems
from .projections import Ellipsoid, Globe, Plane, degrees_of, directions, wrapped

# Up to this stretch a plane is kept, since it serves every kernel. It is reached 2,800 km from the centre.
_MOST_STRETCH = 0.05


def choose_system(
    names: Sequence[str], sample: np.ndarray, declared: str | None, option: str | None
) -> tuple[str | None, tuple[int, int] | None]:
    """The system of the user's positions, and the places of the columns that point east and north."""
    if option is not None and option.strip().lower() in ("none", ""):
        return None, None
    pair, degrees = recognition.named_horizontal(names), recognition.named_degrees(names)
    if option is not None:
        crs = systems.from_option(option)
    elif declared:
        if pair is None and any(map(recognition.is_axis, names)):  # a profile, such as x and z, is on no map
            return None, None
        crs = declared
    elif degrees and recognition.mostly_degrees(sample[:, degrees]):
        crs = systems.LONGITUDE_LATITUDE
    else:
        if degrees:
            both = " and ".join(names[place] for place in degrees)
            warnings.warn(f"{both} are too large for degrees, so they are taken as plain numbers.", stacklevel=3)
        return None, None
    if len(names) > 3:
        raise ValueError(
            f"Positions in {crs_text.label(crs)} go with at most one other input, and these are {', '.join(names)}. "
            'Convert the two position columns alone, or keep all as plain numbers with option="none".'
        )
    if pair is None and (len(names) != 2 or any(map(recognition.is_axis, names))):
        raise ValueError(
            f"{crs_text.label(crs) if option is None else '--crs'} needs an input that points east and one that points "
            f"north, but cannot tell them among {', '.join(names)}. Call them x and y, or longitude and latitude"
            f"{', or pass --crs none' * (option is None)}."
        )
    if degrees and option is not None and not declared:
        check_in_degrees(sample[:, degrees], crs)
    return crs, pair or (0, 1)


def check_in_degrees(points: np.ndarray, crs: str) -> None:
    """Of columns that are named longitude and latitude, and the system that --crs says they are in."""
    if recognition.mostly_degrees(points) and systems.ellipsoid_of(crs) is None:
        raise ValueError(
            f"--crs says which system the columns are in, but {crs_text.label(crs)} is not in degrees, and they are. "
            "Drop --crs: longitude and latitude are turned into metres without it."
        )


def choose_projection(degrees: np.ndarray, ellipsoid: Ellipsoid, flat: bool) -> Plane | Globe:
    """A plane around all but the strays, unless that is too wide and `flat` allows a third axis."""
    # Each place counts once, as a receiver without a fix may write (0, 0) any number of times.
    places = np.unique(degrees, axis=0)
    strays = _strays(places)
    plane = _plane_around(places[~strays], ellipsoid)
    stretch = plane.stretch(plane.forward(places))
    if stretch[~strays].max() > _MOST_STRETCH and not flat:
        return Globe(ellipsoid)
    if strays.any():
        longitude, latitude = places[stretch.argmax()]
        warnings.warn(
            f"Far from all the others: {counted(int(strays.sum()), 'position')}, out to longitude {longitude:.10g}, "
            f"latitude {latitude:.10g}. The map is centred on the others. Remove such rows if they are faults.",
            AccuracyWarning,
            stacklevel=2,
        )
    return plane


def _strays(places: np.ndarray) -> np.ndarray:
    """Up to one place in a hundred, if it is over 600 km away and three times as far out as the others."""
    vectors = directions(places)
    chords = np.linalg.norm(vectors - np.median(vectors, axis=0), axis=1)
    allowed = max(len(places) // 100, 1) if len(places) > 3 else 0
    return chords > max(3 * np.sort(chords)[-1 - allowed], 0.1)


def _plane_around(places: np.ndarray, ellipsoid: Ellipsoid) -> Plane:
    """Centred on the middle of their extent, and not on where most of them are."""
    longitude, latitude = degrees_of(directions(places).mean(0))
    plane = Plane((longitude, latitude), ellipsoid)
    metres = plane.forward(places)
    if plane.stretch(metres).max() < 1:  # within a hemisphere
        longitude, latitude = plane.inverse((metres.min(0) + metres.max(0))[None] / 2)[0]
    return Plane((round(float(wrapped(longitude, -180)), 4) + 0.0, round(float(latitude), 4) + 0.0), ellipsoid)
