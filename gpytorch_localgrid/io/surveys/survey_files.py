"""Read measurements from tables, a chunk at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...models.coupled.magnetic_field_gp import in_world_frame
from ...models.rotations import UNIT_TOLERANCE
from ..geo import recognition, systems
from ..geo.choosing import check_in_degrees
from ..geo.coordinates import Coordinates
from ..tables import Table
from .survey import Columns, Survey

_BATCH_ROWS = 200_000


@dataclass(frozen=True)
class Reading:
    """How rows become measurements.

    Attributes:
        coordinates: the map's. Until they are chosen, positions stay as they are.
        crs: that of the files that declare none, if it is not the map's.
        variances: in place of a noise column: a row for all files or one for each, of one value or one per target.
        bias: is subtracted from the targets, before they are turned into world axes.
        run: this many consecutive rows share a key, and so enter a sample together.
    """

    columns: Columns
    skip_invalid: bool = False
    coordinates: Coordinates | None = None
    crs: str | None = None
    variances: np.ndarray | None = None
    bias: Sequence[float] | None = None
    run: int = 1

    def columns_in(self, table: Table) -> Columns:
        """A point cloud or a raster has its own names for the positions and the value, which stand in for the map's."""
        columns = self.columns
        if table.default_roles:
            (inputs, targets), present = table.default_roles, set(map(str.casefold, table.columns))
            shared = present.intersection(map(str.casefold, columns.inputs))
            # The x and y of a map made in Python are only placeholders, so x may point north.
            if len(inputs) == len(columns.inputs) and shared in (set(), set(inputs)) and not columns.dates:
                columns = replace(columns, inputs=[inputs[place] for place in self.horizontal])
            if len(targets) == len(columns.targets) and present.isdisjoint(map(str.casefold, columns.targets)):
                columns = replace(columns, targets=targets)
        return columns

    def crs_of(self, table: Table) -> str | None:
        """A file's own speaks only of its own position columns. Degrees for a projected map are taken as WGS 84."""
        inputs = self.columns_in(table).inputs
        if table.crs and table.default_roles and set(table.default_roles[0]) <= set(map(str.casefold, inputs)):
            return table.crs
        projected = self.coordinates and self.coordinates.crs and not self.coordinates.geographic
        return self.crs or (systems.LONGITUDE_LATITUDE if projected and recognition.named_degrees(inputs) else None)

    def usable(self, table: Table, chunk: pd.DataFrame, values: np.ndarray) -> np.ndarray:
        """Which rows of a chunk's numbers, positions first, have all their values and a place on Earth."""
        valid = ~np.isnan(values).any(1)
        if not (self.coordinates and self.coordinates.crs and valid.any()):
            return valid
        crs = self.crs_of(table)
        if not (systems.ellipsoid_of(crs) if crs else self.coordinates.geographic):
            return valid
        points = values[:, self.coordinates.order[:2]][valid]
        if not (faulty := recognition.impossible(points)).any():
            return valid
        if not self.skip_invalid or recognition.seem_swapped(points):
            name = self.columns_in(table).inputs[self.coordinates.order[int(abs(points[faulty][0, 1]) > 90)]]
            with _naming(table.place(chunk[table.position(name)][valid][faulty], name)):
                recognition.check_degrees(points, "Correct it, or pass --skip-invalid to leave such rows out.")
        valid[valid] = ~faulty
        return valid

    def placed(self, x: np.ndarray, table: Table) -> np.ndarray:
        """A table's positions in the map's coordinates."""
        if self.coordinates is None:
            return x
        with _naming(table.path):
            crs, degrees = self.crs_of(table), recognition.named_degrees(self.columns_in(table).inputs)
            if crs and degrees and len(x):
                check_in_degrees(x[:, degrees], crs)
            return self.coordinates.to_map(x, crs)

    @property
    def horizontal(self) -> tuple[int, ...]:
        """The places of the inputs that point east and north."""
        order = self.coordinates.order[:2] if self.coordinates else ()
        return order or recognition.named_horizontal(self.columns.inputs) or (0, 1)


class Part(NamedTuple):
    """A piece of one file, which can be sent to another process. `number` counts the pieces of all files."""

    reading: Reading
    table: Table
    file: int
    piece: Any
    number: int

    def chunks(self) -> Iterator[Survey]:
        """Each row gets a key that is as good as random, and the same at every reading. A pose is still its label."""
        reading, table, columns = self.reading, self.table, self.reading.columns_in(self.table)
        keys, dims = _Keys(self.number, reading.run), len(columns.inputs)
        for chunk in table.chunks(self.piece, None if columns.group else columns.numeric):
            table.check_not_a_summary(chunk)
            values = table.numbers(chunk, columns.numeric, reading.skip_invalid, positive=columns.noise)
            valid, poses = reading.usable(table, chunk, values), None
            if reading.bias:
                values[:, dims : dims + len(reading.bias)] -= reading.bias
            if columns.quaternion:
                valid &= _turn(table, chunk, values, columns, reading.skip_invalid)
            if columns.group:
                labels = table.labels(chunk, columns.group, reading.skip_invalid)
                valid &= labels != ""
                poses = labels[valid]
            values, files = values[valid], np.full(valid.sum(), self.file)
            noise = values[:, -1] ** 2 if columns.noise else None
            if reading.variances is not None:
                noise = reading.variances[files % len(reading.variances)]
            x, y = reading.placed(values[:, :dims].copy(), table), values[:, dims : dims + len(columns.targets)].copy()
            drawn = keys.take(len(x)) if reading.run > 1 else _hashed(values[:, : dims + len(columns.targets)])
            yield Survey(x, y, noise, files, drawn, poses, len(valid) - len(x))

    def __call__(self) -> Iterator[Any]:
        """As a partition for `distributed.build_map`."""
        return (chunk.measurements for chunk in self.chunks())


class SurveyFiles(NamedTuple):
    tables: list[Table]
    reading: Reading

    def check_columns(self) -> None:
        for table in self.tables:
            columns = self.reading.columns_in(table)
            _check_optional(table, columns)
            table.positions(columns.names)
            columns.check_dates(table)

    def changed(self, **settings: Any) -> "SurveyFiles":
        return SurveyFiles(self.tables, replace(self.reading, **settings))

    def parts(self) -> list[Part]:
        pieces = [(table, file, piece) for file, table in enumerate(self.tables) for piece in table.parts()]
        return [Part(self.reading, *piece, number) for number, piece in enumerate(pieces)]

    def batches(self) -> Iterator[Survey]:
        """All rows, in order, with small chunks joined. A pose's rows may lie anywhere, so those come in one batch."""
        waiting: list[Survey] = []
        for chunk in (chunk for part in self.parts() for chunk in part.chunks()):
            rows = sum(len(each.x) for each in waiting)
            if rows and rows + len(chunk.x) > _BATCH_ROWS and not self.reading.columns.group:
                yield Survey.joined(waiting)
                waiting = []
            waiting.append(chunk)
        if waiting:
            yield Survey.joined(waiting).with_numbered_poses()

    def check_not_empty(self, count: int, skipped: int) -> None:
        if count == 0:
            paths = ", ".join(str(table.path) for table in self.tables)
            raise ValueError(f"There are no {'valid ' * bool(skipped)}rows in {paths}.")


def _hashed(values: np.ndarray) -> np.ndarray:
    """Uniform in [0, 1), from each row's numbers: a sample then takes copies together, in whatever order they come."""
    return pd.util.hash_pandas_object(pd.DataFrame(values + 0.0), index=False).to_numpy() / 2.0**64


class _Keys:
    """For runs of rows. Uniform in [0, 1), and the same however the rows are cut into chunks."""

    def __init__(self, seed: int, run: int) -> None:
        self._rng, self._run, self._left = np.random.default_rng(seed), run, np.empty(0)

    def take(self, count: int) -> np.ndarray:
        runs = max(-((len(self._left) - count) // self._run), 0)
        keys, self._left = np.split(np.r_[self._left, self._rng.random(runs).repeat(self._run)], [count])
        return keys


@contextmanager
def _naming(place: object) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def _check_optional(table: Table, columns: Columns) -> None:
    optional = {"noise": columns.noise, "group": columns.group, "quaternion": (columns.quaternion or [""])[0]}
    for role, name in optional.items():
        if name and not table.has(name):
            raise ValueError(
                f"{table.path} has no {role} column {name!r}; its columns are {', '.join(table.columns)}. "
                f"Name another with --{role}, or use none with --{role} ''."
            )


def _turn(table: Table, chunk: pd.DataFrame, values: np.ndarray, columns: Columns, skip_invalid: bool) -> np.ndarray:
    """Turn the readings among `values` into world axes, in place. Returns the rows where that was possible."""
    names, start = ", ".join(columns.quaternion or []), len(columns.inputs)
    readings, quaternions = values[:, start : start + 3], values[:, start + 3 : start + 7]
    lengths = np.linalg.norm(quaternions, axis=1)
    valid = np.abs(lengths - 1) < UNIT_TOLERANCE
    if not (valid.all() or skip_invalid):
        raise ValueError(
            f"{table.path}, line {chunk.index[valid.argmin()]}: the quaternion {names} has the length "
            f"{lengths[valid.argmin()]:.4g}, not 1. Check --quaternion, or pass --skip-invalid to leave such rows out."
        )
    if valid.any():
        readings[valid] = in_world_frame(readings[valid], quaternions[valid], "wxyz", 3).numpy()
    return valid
