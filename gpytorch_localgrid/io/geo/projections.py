"""From degrees of longitude and latitude to metres, on a plane or in space. Rows are (longitude, latitude)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# A stereographic plane sends the point opposite its centre to infinity. Points this near it stay finite.
_WIDEST_ANGLE = np.radians(170)


class Ellipsoid(NamedTuple):
    radius: float  # of the equator, in metres
    flattening: float

    @property
    def eccentricity(self) -> float:
        return (self.flattening * (2 - self.flattening)) ** 0.5

    def normal_radius(self, latitude: np.ndarray) -> np.ndarray:
        return self.radius / np.sqrt(1 - (self.eccentricity * np.sin(latitude)) ** 2)

    def isometric_shift(self, latitude: np.ndarray) -> np.ndarray:
        """How much the isometric latitude falls short of a sphere's."""
        return self.eccentricity * np.arctanh(self.eccentricity * np.sin(latitude))


WGS84 = Ellipsoid(6378137.0, 1 / 298.257223563)


def directions(degrees: np.ndarray) -> np.ndarray:
    longitude, latitude = np.radians(degrees).T
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)


def degrees_of(vectors: np.ndarray) -> np.ndarray:
    x, y, z = vectors.T
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], -1))


def wrapped(longitude: np.ndarray, west: float) -> np.ndarray:
    return (longitude - west) % 360 + west


@dataclass(frozen=True)
class Plane:
    """The oblique stereographic projection, by way of the conformal sphere: PROJ's ``stere``.

    It keeps angles, has the true scale at its centre, and has no seam at a pole or the date line.
    """

    centre: tuple[float, float]
    ellipsoid: Ellipsoid = WGS84

    def forward(self, degrees: np.ndarray) -> np.ndarray:
        east, north, up = self._frame() @ self._on_sphere(degrees).T
        angle, bearing = np.arctan2(np.hypot(east, north), up), np.arctan2(east, north)
        reach = self._diameter() * np.tan(np.minimum(angle, _WIDEST_ANGLE) / 2)
        return np.stack([reach * np.sin(bearing), reach * np.cos(bearing)], -1)

    def inverse(self, metres: np.ndarray) -> np.ndarray:
        scaled = metres / self._diameter()
        degrees = degrees_of(np.c_[2 * scaled, 1 - (scaled**2).sum(1)] @ self._frame())
        latitude = conformal = np.radians(degrees[:, 1])
        for _ in range(8):  # each gains two digits
            latitude = _shifted(conformal, self.ellipsoid.isometric_shift(latitude))
        return np.c_[degrees[:, 0], np.degrees(latitude)]

    def stretch(self, metres: np.ndarray) -> np.ndarray:
        """The share by which short distances are too long there."""
        return (metres**2).sum(1) / self._diameter() ** 2

    def distance(self, stretch: float) -> float:
        """How far from the centre that is reached, in metres over the ground."""
        return self._diameter() * float(np.arctan(stretch**0.5))

    def extent(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The degrees that a rectangle covers. Its longitudes run on across the date line."""
        steps = np.linspace(low, high, 257)
        steps = np.r_[steps, np.clip([[0.0, 0.0]], low, high)]  # latitudes peak on the central meridian
        sides = [np.where([axis == 0, axis == 1], end, steps) for axis in (0, 1) for end in (low, high)]
        extent = _covering(self.inverse(np.concatenate(sides)))
        for side, pole in enumerate(self.forward(np.array([[0.0, -90.0], [0.0, 90.0]]))):
            if ((low <= pole) & (pole <= high)).all():
                extent[:, 0], extent[side, 1] = (-180, 180), (-90, 90)[side]
        return extent

    def _on_sphere(self, degrees: np.ndarray) -> np.ndarray:
        latitude = np.radians(degrees[:, 1])
        conformal = _shifted(latitude, -self.ellipsoid.isometric_shift(latitude))
        return directions(np.c_[degrees[:, 0], np.degrees(conformal)])

    def _frame(self) -> np.ndarray:
        """East, north and up at the centre."""
        up, longitude = self._on_sphere(np.array([self.centre]))[0], np.radians(self.centre[0])
        east = np.array([-np.sin(longitude), np.cos(longitude), 0])
        return np.stack([east, np.cross(up, east), up])

    def _diameter(self) -> float:
        """Of the sphere on which the centre's parallel has its true length."""
        latitude = np.radians(self.centre[1])
        shift = self.ellipsoid.isometric_shift(latitude)
        return float(2 * self.ellipsoid.normal_radius(latitude) * (np.cosh(shift) - np.sin(latitude) * np.sinh(shift)))


@dataclass(frozen=True)
class Globe:
    """Earth-centred coordinates of points on the ellipsoid. Distances are chords, and nowhere stretched."""

    ellipsoid: Ellipsoid = WGS84

    def forward(self, degrees: np.ndarray) -> np.ndarray:
        return directions(degrees) * self.ellipsoid.normal_radius(np.radians(degrees[:, 1:])) * self._squash()

    def inverse(self, metres: np.ndarray) -> np.ndarray:
        return degrees_of(metres / self._squash())

    def extent(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Whole degrees around the part of the surface that lies in a box."""
        degrees = np.mgrid[-180:180, -90:91].reshape(2, -1).T.astype(float)
        points, margin = self.forward(degrees), self.ellipsoid.radius * np.radians(0.75)
        inside = ((points >= low - margin) & (points <= high + margin)).all(1)
        extent = _covering(degrees[inside] if inside.any() else degrees) + np.array([[-1], [1]])
        if extent[1, 0] - extent[0, 0] >= 360:
            extent[:, 0] = -180, 180
        return np.c_[extent[:, 0], extent[:, 1].clip(-90, 90)]

    def _squash(self) -> np.ndarray:
        return np.array([1, 1, 1 - self.ellipsoid.eccentricity**2])


def _shifted(latitude: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Add to the isometric latitude of a sphere, in a form that holds at the poles."""
    return np.arctan2(np.sin(latitude) * np.cosh(shift) + np.sinh(shift), np.cos(latitude))


def _covering(degrees: np.ndarray) -> np.ndarray:
    """Low and high. The longitudes leave out their widest gap."""
    longitudes = np.sort(wrapped(degrees[:, 0], -180))
    gaps = np.diff(longitudes, prepend=longitudes[-1] - 360)
    west = longitudes[gaps.argmax()]
    return np.array([[west, degrees[:, 1].min()], [west + 360 - gaps.max(), degrees[:, 1].max()]])
