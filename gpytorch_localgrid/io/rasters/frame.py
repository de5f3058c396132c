"""The axes of a raster or a picture: the user's coordinates, with east first and north second."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...models.base_map import BaseMap
from ...models.crs_text import label, parsed, same_positions, unlike_heights
from ...models.surveys.surveying import AnyMap, shortest_lengths
from ..geo import recognition, systems
from ..geo.coordinates import Coordinates, projected
from ..geo.projections import wrapped
from ..surveys.survey import Columns


@dataclass(frozen=True)
class Frame:
    """All its arrays have a column for each of its own axes.

    Attributes:
        dates: whether each axis is in seconds since 1970.
        order: the place of each axis among the map's inputs.
        crs: of the first two axes. It may differ from that of `coordinates`, or stand in for a missing one.
    """

    names: tuple[str, ...]
    dates: tuple[bool, ...]
    order: tuple[int, ...]
    coordinates: Coordinates = field(default_factory=Coordinates)
    crs: str | None = None

    @classmethod
    def plain(cls, names: Sequence[str]) -> "Frame":
        """A map's own axes."""
        return cls(tuple(names), (False,) * len(names), tuple(range(len(names))))

    @classmethod
    def of(cls, gp: BaseMap[Any], option: str | None = None) -> "Frame":
        """`option` is the text of --crs."""
        columns, coordinates = Columns.of(gp), Coordinates.of(gp)
        order = coordinates.order or _order(columns)
        names = tuple(columns.inputs[place] for place in order)
        dates = tuple(name in columns.dates for name in names)
        if option is None or option.strip().lower() == "none":
            if option and coordinates.crs:
                raise ValueError(f"The map is in {label(coordinates.crs)}. Drop --crs, or name another system.")
            return cls(names, dates, order, coordinates, coordinates.crs)
        if len(names) < 2 or any(dates[:2]):
            raise ValueError(f"--crs needs two inputs that are positions, and this map's are {', '.join(names)}.")
        crs = systems.from_option(option)
        if parsed(crs).is_geocentric:
            raise ValueError(f"--crs {option} is Earth-centred, and a raster needs a geographic or projected system.")
        if coordinates.crs and not same_positions(crs, coordinates.crs):
            names = (*(("x", "y") if systems.ellipsoid_of(crs) is None else ("longitude", "latitude")), *names[2:])
        frame = cls(names, dates, order, coordinates, crs)
        frame._check_crs(Coordinates.extent(gp)[:, order[:2]])
        return frame

    @property
    def geographic(self) -> bool:
        return self.crs is not None and systems.ellipsoid_of(self.crs) is not None

    @property
    def transformed(self) -> bool:
        return bool(self.crs and self.coordinates.crs and not same_positions(self.crs, self.coordinates.crs))

    def text(self, axis: int, value: float, digits: int = 10) -> str:
        if not self.dates[axis]:
            return f"{value:.{digits}g}"
        return str(np.datetime_as_string(np.datetime64(round(value * 1000), "ms"), "auto"))

    def spans(self, area: np.ndarray) -> str:
        return ", ".join(
            f"{name} = {self.text(axis, low)}"
            if low == high
            else f"{name} from {self.text(axis, low)} to {self.text(axis, high)}"
            for axis, (name, low, high) in enumerate(zip(self.names, *area, strict=True))
        )

    def read(self, axis: int, text: str) -> float:
        """A value on an axis, or NaN. Dates are ISO 8601, and in UTC unless they say otherwise."""
        try:
            return (
                pd.to_datetime(text.strip(), format="ISO8601", utc=True).timestamp()
                if self.dates[axis]
                else float(text)
            )
        except ValueError:
            return np.nan

    def to_map(self, points: np.ndarray) -> np.ndarray:
        """The map's coordinates. They are NaN for a point that is no place on Earth, as beyond a pole."""
        if self.coordinates.crs is None:
            return points[:, np.argsort(self.order)]
        if self.transformed:
            moved = systems.with_transformer(self.crs, self.coordinates.crs, lambda way: way.transform(*points.T[:2]))
            points = np.c_[*moved, points[:, 2:]]
        known = np.isfinite(points).all(1)
        if self.coordinates.geographic:
            known &= np.abs(points[:, 1]) <= 90
            points = np.c_[wrapped(np.where(known, points[:, 0], 0), -180), points[:, 1:]]
        found = projected(self.coordinates, (points if known.all() else points[known])[:, np.argsort(self.order)])
        if known.all():
            return found
        result = np.full((len(points), found.shape[1]), np.nan)
        result[known] = found
        return result

    def extent(self, gp: BaseMap[Any]) -> np.ndarray:
        """(2, d): a box around the data."""
        box = Coordinates.extent(gp)[:, self.order]
        if self.transformed and self.geographic:  # PROJ looks out for the poles and the date line
            edges = self._from_own(lambda way: way.transform_bounds(*box[:, :2].flat))
            box[:, :2] = np.reshape(edges, (2, 2))
            box[1, 0] += 360 * (box[1, 0] < box[0, 0])
        elif self.transformed:  # a projection may put the inside of a wide box further out than its edges
            places = np.reshape(np.meshgrid(*np.linspace(box[0, :2], box[1, :2], 101).T), (2, -1))
            moved = np.array(self._from_own(lambda way: way.transform(*places)))
            moved = moved[:, np.isfinite(moved).all(0)]
            box[:, :2] = moved.min(1, initial=np.inf), moved.max(1, initial=-np.inf)
        return box

    def lengths(self, gp: AnyMap) -> np.ndarray:
        """The map's lengthscale along each axis, in the middle of its data."""
        lengths = shortest_lengths(gp)
        if not (self.transformed or self.coordinates.geographic):
            return lengths[list(self.order)]
        middle = Coordinates.extent(gp)[:, self.order].mean(0)
        if self.transformed:
            middle[:2] = self._from_own(lambda way: way.transform(*middle[:2]))
        if self.geographic:
            middle[1] = middle[1].clip(-89.99, 89.99)
        nudge = 1e-3
        here, *beside = self.to_map(np.r_[[middle], middle + nudge * np.eye(len(middle))])
        return nudge / np.linalg.norm((beside - here) / lengths, axis=1)

    def area(self, gp: AnyMap, margin: float, axes: slice = slice(None)) -> np.ndarray:
        """The extent on some axes, with a margin as a share of its size. A very narrow one gets a few lengthscales.

        A picture, which has a margin, is widened sooner than a raster, which should keep to the survey.
        """
        (low, high), lengths = self.extent(gp), self.lengths(gp)
        if not np.isfinite([low[axes], high[axes]]).all():
            raise ValueError(f"Not all of the map has a place in {label(str(self.crs))}. Choose with --bounds.")
        with np.errstate(invalid="ignore"):
            extra = np.where(high - low > (0.1 if margin else 1e-3) * lengths, margin * (high - low), 2 * lengths)
            if self.geographic:
                extra[0] = min(extra[0], max(360 - (high - low)[0], 0) / 2)
            area = np.stack([low - extra, high + extra])
        if self.geographic:
            area[:, 1] = area[:, 1].clip(-90, 90)
        return area[:, axes]

    def _from_own(self, action: Callable[[Any], Any]) -> Any:
        return systems.with_transformer(self.coordinates.crs, self.crs, action)

    def _check_crs(self, corners: np.ndarray) -> None:
        assert self.crs
        if own := self.coordinates.crs:
            if heights := unlike_heights(own, self.crs):
                raise ValueError(
                    f"The map's heights are {heights[0]!r}, and --crs does not convert them to "
                    f"{heights[1]!r}. Name only the horizontal system."
                )
            systems.transform(corners.mean(0, keepdims=True), own, self.crs)  # warns of unknown datums and of units
        elif self.geographic and (np.abs(corners) > [360, 90]).any():
            raise ValueError(
                f"The map has no coordinate system, so --crs says which one it is in. {label(self.crs)} is in "
                f"degrees, but {self.names[0]} and {self.names[1]} are too large for that."
            )


def _order(columns: Columns) -> tuple[int, ...]:
    """For a map without a coordinate system. Of three inputs, a date comes last, and so is the one that is cut."""
    places = range(len(columns.inputs))
    first = recognition.named_horizontal(columns.inputs) or ()
    rest = [place for place in places if place not in first]
    return (*first, *sorted(rest, key=lambda place: len(places) == 3 and columns.inputs[place] in columns.dates))
