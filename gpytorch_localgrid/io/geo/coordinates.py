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
from . import choosing, recognition, systems
from .projections import Ellipsoid, Globe, Plane, wrapped

# A warning names the highest of these that a plane's stretch passes, so that it reads alike from chunk to chunk.
_STRETCHES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)


@dataclass(frozen=True)
class Coordinates:
    """Converts between the positions in your files and the coordinates of a map.

    A map that the command line made from longitude and latitude is in metres, so query it with
    `gp(Coordinates.of(gp).to_map(x))`. For any other map the conversion changes nothing. Get one from `of` or
    `choose`, and not from the constructor.

    Attributes:
        crs: the system of your positions, as a code such as "EPSG:4326" or as WKT. None if it is unknown.
        order: the places of your columns that point east and north, then of any other. Empty without a system.

    Examples:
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
            option: the system to hold positions in, as for `--crs`; "none" keeps them plain numbers.
            flat: keep longitude and latitude on a plane, however wide the data are.

        Raises:
            ValueError: the sample is empty, not finite or no place on Earth; a system is unknown; or there is a system,
                and more than three inputs or none that can be told to point east and north.
            ImportError: a system other than WGS 84 needs the `geo` extra.
        """
        if isinstance(names, str) or not len(sample := _rows(sample, len(names))):
            raise ValueError("Coordinates are chosen from a list of column names and at least one position.")
        crs, pair = choosing.choose_system(list(map(str, names)), sample, declared, option and str(option))
        if crs is None or pair is None:
            return cls()
        order, points = (*pair, *(place for place in range(len(names)) if place not in pair)), sample[:, pair]
        if declared and declared != crs:
            points = systems.transform(points, declared, crs)
        if (ellipsoid := systems.ellipsoid_of(crs)) is None:
            systems.warn_if_distorted(points, crs)
            return cls(crs, order)
        recognition.check_degrees(points)
        projection = choosing.choose_projection(points, ellipsoid, flat or len(names) > 2)
        # Here, as the rest may be converted in other processes.
        _warn_if_stretched(projection, projection.forward(points))
        return cls(crs, order, projection, 0 if points[:, 0].max() > 180 and points[:, 0].min() >= 0 else -180)

    @classmethod
    def of(cls, gp: BaseMap[Any]) -> "Coordinates":
        """Those kept in a map's metadata. A map without any takes positions as they are.

        Args:
            gp: the map.

        Raises:
            ValueError: the entry in the metadata is damaged.
        """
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
        """A box around a map's data, in your coordinates.

        In degrees it is a little wider than the data, and across the date line its high longitude exceeds 180.

        Args:
            gp: the map.

        Returns:
            The low and the high corner, (2, d).

        Raises:
            ValueError: the map holds no measurements.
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
        """Convert your positions to the map's coordinates.

        Args:
            x: (n, d) positions, with their columns in the order of the map's inputs.
            crs: the system that `x` is in, if that is not the map's: a code such as "EPSG:32633", or WKT. A map
                without a system takes `x` as it is.

        Returns:
            A float64 array with n rows, whose columns `axes` names. Longitude and latitude become metres east and
                north, before any third input; or, for data too wide for a plane, three Earth-centred coordinates.

        Raises:
            ValueError: `x` has another shape, is not finite, or is no place on Earth.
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
        """The inverse of `to_map`.

        Args:
            x: n rows of the map's coordinates.

        Returns:
            Your positions, as a float64 array (n, d).
        """
        if self._projection is None:
            return _rows(x, len(self.order))
        horizontal, other = self._split(x)
        longitude, latitude = self._projection.inverse(horizontal).T
        return np.c_[wrapped(longitude, self._west), latitude, other][:, np.argsort(self.order)]

    def axes(self, names: Sequence[str]) -> list[str]:
        """The names of the map's own axes, such as "east" and "north".

        Args:
            names: of its input columns.
        """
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
        """What to add to `gp.metadata`, so that `of` and the command line find these coordinates."""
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
