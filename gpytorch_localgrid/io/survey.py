"""Measurements from tables: which columns mean what, and their values."""

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..models.base_map import BaseMap
from ..models.magnetic_field_gp import MagneticFieldGP, in_world_frame
from ..models.occupancy_map import OccupancyMap
from ..models.surveying import Measurements
from .tables import Table, decompressed, open_table

# The keys of a map's metadata that the command line uses.
COLUMNS, SCORES, CHOICE = "localgrid.columns", "localgrid.held_out", "localgrid.kernel_choice"
# The start of a PLY, PNG or PCD file, or a scan in a CARMEN log.
_SCANS = re.compile(rb"\Aply\r?\n|\A\x89PNG|^FIELDS .*\nSIZE |^(?:[FR]LASER|R(?:OBOT|AW)LASER\d) \d", re.MULTILINE)


@dataclass(frozen=True)
class Columns:
    """`noise` names a column of standard deviations, `group` one of poses' labels, and `quaternion` w, x, y and z."""

    inputs: list[str]
    targets: list[str]
    noise: str | None = None
    group: str | None = None
    quaternion: list[str] | None = None

    @classmethod
    def choose(
        cls, table: Table, inputs: list[str] | None, targets: list[str] | None, noise: str | None,
        group: str | None = None, quaternion: list[str] | None = None,
    ) -> "Columns":  # fmt: skip
        """Fill in what the user left out: the last numeric column is the target, and the others are inputs."""
        named = [table.position(name) for name in cls(inputs or [], targets or [], noise, group, quaternion).names]
        spare = (
            []
            if inputs and targets
            else [name for name in table.numeric_columns() if table.position(name) not in named]
        )
        if not targets and spare and (not inputs or len(spare) == 1):
            targets = [spare.pop()]
        if not targets or not (inputs or 1 <= len(spare) <= 3):
            raise ValueError(
                f"Cannot tell which columns of {table.path} to map; it has {', '.join(table.columns)}. "
                "Name 1 to 3 numeric ones with --inputs, and the measured one with --target."
                + " If its first line is a title, remove it."
                * (table.columns.count("") > 1)
            )
        columns = cls(inputs or spare, targets, noise, group, quaternion)
        if len(columns.inputs) > 3:
            raise ValueError(f"A map has 1 to 3 inputs, but --inputs names {len(columns.inputs)}.")
        return columns

    @classmethod
    def of(cls, gp: BaseMap[Any]) -> "Columns":
        """The names kept in a map. One made in Python has none, and gets x, y, z and value, occupied or mx, my, mz."""
        if COLUMNS in gp.metadata:
            return cls(**gp.metadata[COLUMNS])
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

    def as_metadata(self) -> dict[str, Any]:
        return {COLUMNS: {role: names for role, names in asdict(self).items() if names or role == "noise"}}


class Survey(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    noise: np.ndarray | None  # variances
    files: np.ndarray  # the number of each row's
    skipped: int = 0
    poses: np.ndarray | None = None  # the number of each row's, in the order that they first appear

    @property
    def measurements(self) -> Measurements:
        return Measurements(self.x, self.y, self.noise)

    def rows(self, chosen: np.ndarray) -> "Survey":
        noise, poses = (None if values is None else values[chosen] for values in (self.noise, self.poses))
        return Survey(self.x[chosen], self.y[chosen], noise, self.files[chosen], poses=poses)

    def without(self, excluded: np.ndarray) -> "Survey":
        return self.rows(np.delete(np.arange(len(self.x)), excluded))


def check_distinct(paths: Sequence[Path]) -> None:
    for number, path in enumerate(paths):
        if any(path.samefile(earlier) for earlier in paths[:number]):
            raise ValueError(f"{path} is given twice, which would count its measurements twice.")


def named_as_table(path: Path) -> bool:
    return re.search(r"\.[ct]sv(\.(gz|bz2|xz|zip))?$", path.name, re.IGNORECASE) is not None


def check_not_scans(paths: Sequence[Path]) -> None:
    for path in filter(_holds_scans, paths):
        raise ValueError(f"{path} holds range scans, not a table. Map them with: localgrid occupancy {path} -o MAP")


def check_labels(survey: Survey, paths: Sequence[Path], column: str) -> None:
    for row in np.flatnonzero(~np.isin(survey.y[:, 0], (1, 0, -1)))[:1]:
        raise ValueError(
            f"{paths[survey.files[row]]}: the column {column!r} holds {survey.y[row, 0]:g}, but a label is 1 where "
            "occupied, and 0 or -1 where free. Correct it, or name another column with --target."
        )
    if (survey.y == 0).any() and (survey.y == -1).any():
        raise ValueError(f"The column {column!r} holds both 0 and -1, so one must mean unknown. Remove those rows.")


def _holds_scans(path: Path) -> bool:
    if path.is_dir():
        return any(each.suffix.lower() in (".png", ".pcd", ".ply") for each in path.iterdir())
    if not path.is_file():
        return False
    try:
        with decompressed(path) as file:
            return _SCANS.search(file.read(2**16)) is not None
    except Exception:  # reading it as a table will name the fault
        return False


def read_survey(
    paths: Sequence[Path], columns: Columns, skip_invalid: bool, bias: Sequence[float] | None = None
) -> Survey:
    """`bias` is subtracted from the targets, before they are turned into world axes."""
    check_distinct(paths)
    parts, skipped, counts = [np.empty((0, len(columns.numeric)))], 0, [0] * len(paths)
    known, poses = dict[tuple[int, str], int](), list[int]()
    for number, table in enumerate(map(open_table, paths)):
        _check_optional(table, columns)
        table.positions(columns.names)
        for chunk in table.chunks():
            table.check_not_a_summary(chunk)
            values = table.numbers(chunk, columns.numeric, skip_invalid, positive=columns.noise)
            valid = ~np.isnan(values).any(1)
            if bias:
                values = values - np.pad(bias, (len(columns.inputs), values.shape[1] - len(columns.inputs) - len(bias)))
            if columns.quaternion:
                valid &= _turn(table, chunk, values, columns, skip_invalid)
            if columns.group:
                labels = table.labels(chunk, columns.group, skip_invalid)
                valid &= labels != ""
                poses += [known.setdefault((number, label), len(known)) for label in labels[valid]]
            parts.append(values[valid])
            skipped += len(values) - len(parts[-1])
            counts[number] += len(parts[-1])
    values, dims = np.concatenate(parts), len(columns.inputs)
    if len(values) == 0:
        raise ValueError(f"There are no {'valid ' * bool(skipped)}rows in {', '.join(map(str, paths))}.")
    noise = values[:, -1] ** 2 if columns.noise else None
    x, y = values[:, :dims].copy(), values[:, dims : dims + len(columns.targets)].copy()
    files = np.repeat(np.arange(len(paths)), counts)
    return Survey(x, y, noise, files, skipped, np.array(poses) if columns.group else None)


def _check_optional(table: Table, columns: Columns) -> None:
    optional = {"noise": columns.noise, "group": columns.group, "quaternion": (columns.quaternion or [""])[0]}
    for role, name in optional.items():
        if name and name.casefold() not in map(str.casefold, table.columns):
            raise ValueError(
                f"{table.path} has no {role} column {name!r}; its columns are {', '.join(table.columns)}. "
                f"Name another with --{role}, or use none with --{role} ''."
            )


def _turn(table: Table, chunk: pd.DataFrame, values: np.ndarray, columns: Columns, skip_invalid: bool) -> np.ndarray:
    """Turn the readings among `values` into world axes, in place. Returns the rows where that was possible."""
    names, start = ", ".join(columns.quaternion or []), len(columns.inputs)
    readings, quaternions = values[:, start : start + 3], values[:, start + 3 : start + 7]
    lengths = np.linalg.norm(quaternions, axis=1)
    valid = np.abs(lengths - 1) < 4e-3  # loose enough for three decimals
    if not (valid.all() or skip_invalid):
        raise ValueError(
            f"{table.path}, line {chunk.index[valid.argmin()]}: the quaternion {names} has the length "
            f"{lengths[valid.argmin()]:.4g}, not 1. Check --quaternion, or pass --skip-invalid to leave such rows out."
        )
    if valid.any():
        readings[valid] = in_world_frame(readings[valid], quaternions[valid], "wxyz", 3).numpy()
    return valid
