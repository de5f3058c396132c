"""Measurements from tables: which columns mean what, and the rows as arrays."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...models.base_map import BaseMap
from ...models.coupled.magnetic_field_gp import MagneticFieldGP
from ...models.occupancy.occupancy_map import OccupancyMap
from ...models.surveys.surveying import Measurements
from ..geo.recognition import named_degrees
from ..tables import Table

# The keys of a map's metadata that the command line uses.
COLUMNS, SCORES, CHOICE = "localgrid.columns", "localgrid.held_out", "localgrid.kernel_choice"


@dataclass(frozen=True)
class Columns:
    """`noise` names a column of standard deviations, `group` one of poses' labels, and `quaternion` w, x, y and z.

    `dates` lists the inputs that were dates, which the map holds as seconds since 1970.
    """

    inputs: list[str]
    targets: list[str]
    noise: str | None = None
    group: str | None = None
    quaternion: list[str] | None = None
    dates: list[str] = field(default_factory=list)

    @classmethod
    def choose(
        cls, table: Table, inputs: list[str] | None, targets: list[str] | None, noise: str | None,
        group: str | None = None, quaternion: list[str] | None = None,
    ) -> "Columns":  # fmt: skip
        """Fill in what the user left out: the last numeric column is the target, and the others are inputs."""
        if table.default_roles:
            inputs, targets = inputs or table.default_roles[0], targets or table.default_roles[1]
        named = [table.position(name) for name in cls(inputs or [], targets or [], noise, group, quaternion).names]
        spare = (
            []
            if inputs and targets
            else [name for name in table.numeric_columns() if table.position(name) not in named]
        )
        degrees = () if inputs else named_degrees(spare) or ()
        if not targets and len(spare) - 1 in degrees:  # as in depth, lon, lat: a position is not the measurement
            others = [place for place in range(len(spare)) if place not in degrees]
            targets = [spare.pop(others[0])] if len(others) == 1 else None
        elif not targets and spare and (not inputs or len(spare) == 1):
            targets = [spare.pop()]
        if not targets or not (inputs or 1 <= len(spare) <= 3):
            raise ValueError(
                f"Cannot tell which columns of {table.path} to map; it has {', '.join(table.columns)}. "
                "Name 1 to 3 numeric ones with --inputs, and the measured one with --target."
            )
        inputs = inputs or spare
        columns = cls(inputs, targets, noise, group, quaternion, list(filter(table.is_date, inputs)))
        if len(columns.inputs) > 3:
            raise ValueError(f"A map has 1 to 3 inputs, but --inputs names {len(columns.inputs)}.")
        return columns

    @classmethod
    def of(cls, gp: BaseMap[Any]) -> "Columns":
        """The names kept in a map. One made in Python has none, and gets x, y, z and value, occupied or mx, my, mz."""
        if COLUMNS in gp.metadata:
            try:
                return cls(**gp.metadata[COLUMNS])
            except TypeError as error:
                message = f"The map's metadata {COLUMNS!r} is damaged or from a newer version: {error}"
                raise ValueError(message) from None
        dims, outputs = gp._shape()
        targets = ["value"] if (outputs or 1) == 1 else [f"value{number + 1}" for number in range(outputs or 1)]
        if isinstance(gp, MagneticFieldGP):
            targets = ["mx", "my", "mz"][: outputs or 3]
        inputs = [f"x{axis + 1}" for axis in range(dims)] if dims and dims > 3 else list("xyz"[: dims or 2])
        return cls(inputs, ["occupied"] if isinstance(gp, OccupancyMap) else targets)

    @property
    def numeric(self) -> list[str]:
        return self.inputs + self.targets + (self.quaternion or []) + ([self.noise] if self.noise else [])

    @property
    def names(self) -> list[str]:
        return self.numeric + ([self.group] if self.group else [])

    def check_dates(self, table: Table) -> None:
        """Numbers could be seconds, days or years from any start, so they do not mix with dates."""
        for name in self.inputs:
            if table.is_date(name) != (name in self.dates) and not table.is_empty(name):
                has, wants = ("numbers", "dates") if name in self.dates else ("dates", "numbers")
                raise ValueError(f"{table.path}: the column {name!r} holds {has}, but the map has {wants} there.")

    def as_metadata(self) -> dict[str, Any]:
        return {COLUMNS: {role: names for role, names in asdict(self).items() if names or role == "noise"}}


class Survey(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    noise: np.ndarray | None  # variances
    files: np.ndarray  # the number of each row's
    keys: np.ndarray  # random in [0, 1), to draw samples by
    poses: np.ndarray | None = None  # the number of each row's, in the order that they first appear
    skipped: int = 0

    @classmethod
    def joined(cls, parts: Sequence["Survey"]) -> "Survey":
        arrays: Any = (
            None if own[0] is None else np.concatenate(own) for own in zip(*(part[:-1] for part in parts), strict=True)
        )
        return cls(*arrays)._replace(skipped=sum(part.skipped for part in parts))

    @property
    def measurements(self) -> Measurements:
        return Measurements(self.x, self.y, self.noise)

    def rows(self, chosen: np.ndarray | slice) -> "Survey":
        arrays: Any = (None if values is None else values[chosen] for values in self[:-1])
        return Survey(*arrays)

    def with_numbered_poses(self) -> "Survey":
        """From the labels that were read. Each file has its own."""
        if self.poses is None:
            return self
        labels, distinct = pd.factorize(self.poses)
        return self._replace(poses=pd.factorize(self.files * len(distinct) + labels)[0])

    def without(self, excluded: np.ndarray) -> "Survey":
        return self.rows(np.delete(np.arange(len(self.x)), excluded))


def checked_labels(batches: Iterable[Survey], paths: Sequence[Path], column: str) -> Iterator[Survey]:
    seen = set[float]()
    for batch in batches:
        for row in np.flatnonzero(~np.isin(batch.y[:, 0], (1, 0, -1)))[:1]:
            raise ValueError(
                f"{paths[batch.files[row]]}: the column {column!r} holds {batch.y[row, 0]:g}, but a label is 1 where "
                "occupied, and 0 or -1 where free. Correct it, or name another column with --target."
            )
        seen.update(np.unique(batch.y).tolist())
        if seen >= {0, -1}:
            raise ValueError(f"The column {column!r} holds both 0 and -1, so one must mean unknown. Remove those rows.")
        yield batch
