"""How a user's position columns become a map's coordinates."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import AccuracyWarning
from ...models import crs_text
from ...models.base_map import BaseMap
from ...models.coordinate_systems import COORDINATES
from . import recognition, systems
from .projections import Ellipsoid, Globe, Plane, wrapped

# A warning names the highest of these that a plane's stretch passes, so that it reads alike from chunk to chunk.
_STRETCHES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)


@dataclass(frozen=True)
class Coordinates:
    """Converts between the positions in your files and the coordinates of a map.

    A map that the command line made from longitude and latitude is in metres, so query it with
    ``gp(Coordinates.of(gp).to_map(x))``. For any other map the conversion changes nothing.

    Attributes:
        crs: the system of your positions, as a code such as "EPSG:4326" or as WKT. None if it is unknown.
        order: the places of your columns that point east and north, then of any other. Empty without a system.

    >>> svalbard = [[78.0, 15.0], [78.0, 15.1]]
    >>> coordinates = Coordinates.choose(["lat", "lon"], svalbard)
    >>> metres = coordinates.to_map(svalbard)
    >>> coordinates.axes(["lat", "lon"]), round(float(metres[1, 0] - metres[0, 0]))
    (['east', 'north'], 2322)
    >>> coordinates.from_map(metres).round(9).tolist()
    [[78.0, 15.0], [78.0, 15.1]]
    """

    crs: str | None = None
    order: tuple[int, ...] = ()
    _projection: Plane | Globe | None = None
    _west: int = -180  # where the user's longitudes start

    def __post_init__(self) -> None:
        if self.crs is None and not (self.order or self._projection):
            return
        if sorted(self.order) not in ([0, 1], [0, 1, 2]) or self._west not in (-180, 0):
            raise ValueError("Get coordinates from Coordinates.of(gp) or Coordinates.choose(names, sample).")
        crs_text.checked(self.crs)

    @classmethod
    def choose(
        cls, names: Sequence[str], sample: Any, declared: str | None = None, option: str | None = None, *,
        flat: bool = False,
    ) -> "Coordinates":  # fmt: skip
        """The coordinates for a new map.

        Args:
            names: of the input columns. Longitude and latitude are recognised by them.
            sample: (n, d) positions that include the outermost.
            declared: the sample's own system, if its file has one.
            option: the system to hold positions in, as for ``--crs``; "none" keeps them plain numbers.
            flat: keep longitude and latitude on a plane, however wide the data are.
        """
        if isinstance(names, str) or not len(sample := _rows(sample, len(names))):
            raise ValueError("Coordinates are chosen from a list of column names and at least one position.")
        crs, pair = _system(names, sample, declared, option)
        if crs is None or pair is None:
            return cls()
        order, points = (*pair, *(place for place in range(len(names)) if place not in pair)), sample[:, pair]
        if declared and declared != crs:
            points = systems.transform(points, declared, crs)
        if (ellipsoid := systems.ellipsoid_of(crs)) is None:
            systems.warn_if_distorted(points, crs)
            return cls(crs, order)
        recognition.check_degrees(points)
        projection = recognition.choose_projection(points, ellipsoid, flat or len(names) > 2)
        # Here, as the rest may be converted in other processes.
        _warn_if_stretched(projection, projection.forward(points))
        return cls(crs, order, projection, 0 if points[:, 0].max() > 180 and points[:, 0].min() >= 0 else -180)

    @classmethod
    def of(cls, gp: BaseMap[Any]) -> "Coordinates":
        """Those kept in a map's metadata. A map without any takes positions as they are."""
        if (kept := gp.metadata.get(COORDINATES)) is None:
            return cls()
        try:
            order = tuple(map(int, kept["order"]))
            return cls(kept["crs"], order, _read_projection(kept, len(order)), kept.get("west", -180))
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
            raise ValueError(
                f"The map's metadata {COORDINATES!r} is damaged or from a newer version: {error}"
            ) from None

    @classmethod
    def extent(cls, gp: BaseMap[Any]) -> np.ndarray:
        """(2, d): the low and high corners of a box around a map's data, in your coordinates.

        In degrees it is a little wider than the data, and across the date line its high longitude exceeds 180.
        """
        if gp._content is None or not gp.num_points:
            raise ValueError("The map holds no measurements, so it has no extent.")
        self, box = cls.of(gp), np.array([gp._content.low, gp._content.high], float)
        if self._projection is None:
            return box
        horizontal, other = self._split(box)
        degrees = self._projection.extent(*horizontal)
        west, east = degrees[:, 0]
        start = wrapped(west, self._west) if east - west < 360 else self._west
        degrees[:, 0] += start - west - 360 * (start + east - west > 360)
        return np.c_[degrees, other][:, np.argsort(self.order)]

    @property
    def geographic(self) -> bool:
        """Whether your positions are longitude and latitude."""
        return self._projection is not None

    @property
    def easting_first(self) -> bool:
        """False if your columns come as latitude, longitude or as northing, easting."""
        return not self.order or self.order[0] < self.order[1]

    def to_map(self, x: Any, crs: str | None = None) -> np.ndarray:
        """The map's coordinates of (n, d) positions, whose columns are in the order of the map's inputs.

        Longitude and latitude become east and north, then any third input. `crs` is the system that `x` is in,
        if that is not the map's: a code such as "EPSG:32633", or WKT.
        """
        x = _rows(x, len(self.order))
        if self.crs is None:
            return x
        if crs and crs != self.crs and len(x):
            x = x.copy()
            x[:, self.order[:2]] = systems.transform(x[:, self.order[:2]], crs, self.crs)
        if self._projection is None:
            if crs is None and len(x):
                recognition.warn_if_degrees(x[:, self.order[:2]], self.crs)
            return x
        recognition.check_degrees(x[:, self.order[:2]])
        _warn_if_stretched(self._projection, metres := projected(self, x))
        return metres

    def from_map(self, x: Any) -> np.ndarray:
        """The inverse of `to_map`."""
        if self._projection is None:
            return _rows(x, len(self.order))
        horizontal, other = self._split(x)
        longitude, latitude = self._projection.inverse(horizontal).T
        return np.c_[wrapped(longitude, self._west), latitude, other][:, np.argsort(self.order)]

    def axes(self, names: Sequence[str]) -> list[str]:
        """The names of the map's own axes, given those of its input columns."""
        if self._projection is None:
            return list(names)
        if isinstance(self._projection, Globe):
            return ["earth_x", "earth_y", "earth_z"]
        return ["east", "north", *(names[place] for place in self.order[2:])]

    def describe(self) -> str:
        """A sentence on the system and the unit of distances, or "" for plain numbers."""
        if self.crs is None:
            return ""
        if self._projection is None:
            return f"Positions are in {crs_text.label(self.crs)}, and distances are in its unit."
        start = f"Positions are longitude and latitude ({crs_text.label(self.crs)}). Distances and lengthscales are in"
        if isinstance(self._projection, Globe):
            return f"{start} metres, along three Earth-centred axes, as the data are too wide for a plane."
        longitude, latitude = self._projection.centre
        longitude = float(wrapped(np.array(longitude), self._west))
        return f"{start} metres, east and north of longitude {longitude:.7g}, latitude {latitude:.7g}."

    def as_metadata(self) -> dict[str, Any]:
        """What to add to ``gp.metadata``, so that `of` and the command line find these coordinates."""
        if self.crs is None:
            return {}
        kept: dict[str, Any] = {"crs": self.crs, "order": list(self.order)}
        if projection := self._projection:
            kept |= {"projection": "earth-centred", "ellipsoid": list(projection.ellipsoid), "west": self._west}
        if isinstance(projection, Plane):
            kept |= {"projection": "stereographic", "centre": list(projection.centre)}
        return {COORDINATES: kept}

    def _split(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """The map's projected coordinates, and the rest."""
        axes = 3 if isinstance(self._projection, Globe) else 2
        x = _rows(x, axes + len(self.order) - 2)
        return x[:, :axes], x[:, axes:]


def projected(coordinates: Coordinates, x: np.ndarray) -> np.ndarray:
    """`Coordinates.to_map` without its checks and warnings, for positions that are not the user's, such as pixels."""
    if coordinates._projection is None:
        return x
    return np.c_[coordinates._projection.forward(x[:, coordinates.order[:2]]), x[:, coordinates.order[2:]]]


def _rows(x: Any, columns: int) -> np.ndarray:
    """Any shape will do if `columns` is 0."""
    x = np.asarray(x.detach().cpu() if hasattr(x, "detach") else x, dtype=float)
    if columns and (x.ndim != 2 or x.shape[1] != columns):
        raise ValueError(f"Positions must have the shape (n, {columns}), not {x.shape}.")
    if columns and not np.isfinite(x).all():
        raise ValueError(f"Positions must be finite, but row {np.isfinite(x).all(1).argmin()} is not.")
    return x


def _system(
    names: Sequence[str], sample: np.ndarray, declared: str | None, option: str | None
) -> tuple[str | None, tuple[int, int] | None]:
    """The system of the user's positions, and the places of the columns that point east and north."""
    if len(names) > 3 or (option is not None and option.strip().lower() in ("none", "")):
        return None, None
    pair, degrees = recognition.named_horizontal(names), recognition.named_degrees(names)
    plausible = degrees is not None and recognition.mostly_degrees(sample[:, degrees])
    if option is None and declared:
        return declared, pair
    if option is None:
        if degrees and not plausible:
            both = " and ".join(names[place] for place in degrees)
            warnings.warn(f"{both} are too large for degrees, so they are taken as plain numbers.", stacklevel=3)
        return systems.LONGITUDE_LATITUDE if plausible else None, pair
    crs = systems.from_option(option)
    if pair is None and (len(names) != 2 or any(map(recognition.is_axis, names))):
        raise ValueError(
            f"--crs needs an input that points east and one that points north, but cannot tell them among "
            f"{', '.join(names)}. Call them x and y, or longitude and latitude."
        )
    if degrees and not declared:
        check_in_degrees(sample[:, degrees], crs)
    return crs, pair or (0, 1)


def check_in_degrees(points: np.ndarray, crs: str) -> None:
    """Of columns that are named longitude and latitude, and the system that --crs says they are in."""
    if recognition.mostly_degrees(points) and systems.ellipsoid_of(crs) is None:
        raise ValueError(
            f"--crs says which system the columns are in, but {crs_text.label(crs)} is not in degrees, and they are. "
            "Drop --crs: longitude and latitude are turned into metres without it."
        )


def _warn_if_stretched(projection: Plane | Globe, metres: np.ndarray) -> None:
    if isinstance(projection, Plane) and len(metres):
        worst = projection.stretch(metres[:, :2]).max()
        for stretch in [stretch for stretch in _STRETCHES if stretch < worst][-1:]:
            warnings.warn(
                f"Some positions are over {round(projection.distance(stretch) / 1000, -1):,.0f} km from the centre of "
                f"the map's plane, where it makes distances over {stretch:.0%} too long. If that matters, give that "
                "region a map of its own.",
                AccuracyWarning,
                stacklevel=1,
            )


def _read_projection(kept: dict[str, Any], inputs: int) -> Plane | Globe | None:
    if (kind := kept.get("projection")) is None:
        return None
    ellipsoid = Ellipsoid(*map(float, kept["ellipsoid"]))
    if not (0 < ellipsoid.radius < 1e10 and 0 <= ellipsoid.flattening < 0.5):
        raise ValueError("no such ellipsoid")
    if kind == "earth-centred" and inputs == 2:
        return Globe(ellipsoid)
    longitude, latitude = map(float, kept["centre"])
    if kind != "stereographic" or not (abs(longitude) <= 180 and abs(latitude) <= 90):
        raise ValueError("no such projection")
    return Plane((longitude, latitude), ellipsoid)
