"""Read a table of odometry and readings."""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._errors import counted
from ..models.rotations import UNIT_TOLERANCE, as_rotations
from .tables import Table, TableOptions, open_table
from .trajectories import in_space, padded_rotations

# These match a name in lower case, without its separators and without a unit in brackets.
_TIME = "t|times?|(time)?stamp|seconds"
_POSITIONS = ("(pose)*(p|t|pos|position)(rsr)?{}", "{}")  # in order of preference
_QUATERNION = "(pose)*(q|quat|quaternion|o|ori|orient|orientation|rot|rotation)(rs)?{}"
_ANGLE = "({})(rad|radians|deg|degrees)?"
_HEADING = _ANGLE.format("heading|yaw|theta")


class Log(NamedTuple):
    """In float64, with a row for each of the file's."""

    times: Tensor  # (n,)
    positions: Tensor  # (n, d)
    rotations: Tensor | None  # (n, d, d), from body to world
    readings: Tensor  # (n, k), NaN where missing
    field_names: list[str]
    notes: tuple[str, ...] = ()  # what was inferred or left out
    nanoseconds: Tensor | None = None  # (n,) int64, where the times are finer than float64
    levers: Tensor | None = None  # (n, 3) from the robot to the sensor in the body's axes, if the positions are its


class MissingColumnsError(ValueError):
    """A log lacks the columns of a field or of the position."""


def read_log(
    path: str | os.PathLike[str],
    fields: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    options: TableOptions | None = None,
) -> Log:
    """Columns are found by name. A log with quaternions is 3-D, and its z is 0 if there is no such column.

    Args:
        path: a table of t; px, py[, pz] or x, y[, z]; optionally qw, qx, qy, qz or a heading; and readings.
        fields: the readings' columns. By default all others that hold numbers.
        inputs: the position's columns, in case it has none of the usual names.
        options: what the table does not say itself.
    """
    table = open_table(Path(path), options)
    if absent := _absent(table, fields or []):
        raise MissingColumnsError(f"{path} has no column {', '.join(absent)}; its columns are {_listed(table)}.")
    taken = table.positions(list(fields or []))
    free = [name for number, name in enumerate(table.columns) if number not in taken]
    if not (time := _time_column(table, free)):
        raise ValueError(f"{path} has no time column; its columns are {_listed(table)}. Name that one t.")
    axes, angles = _position_columns(table, free, inputs or []), _orientation_columns(table, free)
    if not (chunks := list(table.chunks())):
        raise ValueError(f"{path} has a header but no rows.")
    rows = pd.concat(chunks)
    table.check_not_a_summary(rows)
    names = _other_numbers(table, rows, [*time, *axes, *angles]) if fields is None else list(fields)

    times, positions = _complete(table, rows, time)[:, 0], _complete(table, rows, axes)
    for row in (times.diff() < 0).nonzero()[:1, 0].tolist():
        raise ValueError(
            f"{path}, line {rows.index[row + 1]}: time runs backwards, from {times[row]:.15g} to "
            f"{times[row + 1]:.15g}. Sort the rows, or split the file into its runs."
        )
    rotations = None
    if len(angles) == 4:
        positions, rotations = in_space(positions), _from_quaternions(table, rows, angles)
    elif angles and len(axes) > 1:
        rotations = padded_rotations(_from_headings(table, rows, angles[0], positions), len(axes))
    readings = torch.from_numpy(table.numbers(rows, names, skip_invalid=True))
    if table.empty_rows:
        table.note(f"passed over {counted(table.empty_rows, 'empty row')}.")
    return Log(times, positions, rotations, readings, names, tuple(table.notes))


def _listed(table: Table) -> str:
    return ", ".join(table.columns)


def _absent(table: Table, names: Sequence[str]) -> list[str]:
    return [name for name in names if not table.has(name)]


def _plain(name: str) -> str:
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name.lower())


def _named(table: Table, names: list[str], pattern: str) -> list[str]:
    """The one name that matches, or none."""
    found = [name for name in names if re.fullmatch(pattern, _plain(name))]
    if len(found) > 1:
        raise ValueError(f"{table.path} has the columns {' and '.join(found)}, which mean the same. Keep one.")
    return found


def _time_column(table: Table, free: list[str]) -> list[str]:
    """By its name, or else the only one of dates. A time of day is read with the date before it."""
    kinds = dict(zip(table.columns, table.contents.kinds, strict=True))
    named, dates = _named(table, free, _TIME), [name for name in free if kinds[name] == "date"]
    return dates if len(dates) == 1 and all(kinds[name] == "clock" for name in named) else named


def _position_columns(table: Table, free: list[str], inputs: Sequence[str]) -> list[str]:
    for pattern in _POSITIONS:
        x, y, z = (_named(table, free, pattern.format(axis)) for axis in "xyz")
        if x and (y or (len(inputs) == 1 and not z)):
            return x + y + z
    if inputs and not _absent(table, inputs):
        return list(inputs)
    raise MissingColumnsError(
        f"{table.path} has no position; its columns are {_listed(table)}. Name the odometry's px, py and, in 3-D, pz."
    )


def _orientation_columns(table: Table, free: list[str]) -> list[str]:
    """A quaternion's w, x, y and z; or a heading; or none."""
    parts = [name for part in "wxyz" for name in _named(table, free, _QUATERNION.format(part))]
    if len(parts) == 4:
        return parts
    unclear = f"{_QUATERNION.format('[0-4]')}|{_ANGLE.format('roll|pitch')}"
    if others := parts + [name for name in free if re.fullmatch(unclear, _plain(name))]:
        raise ValueError(
            f"{table.path} has {', '.join(others)}, which do not tell the orientation for certain. Give a quaternion "
            "as qw, qx, qy and qz, in any order, or a heading alone."
        )
    return _named(table, free, _HEADING)


def _other_numbers(table: Table, rows: pd.DataFrame, pose: list[str]) -> list[str]:
    """A second position or orientation, such as the true one, is no reading."""
    unread = "|".join([r"(unnamed\d+)?", "[xyz]", _HEADING, _ANGLE.format("roll|pitch")])
    return [
        name
        for number, name in enumerate(table.columns)
        if name not in pose
        and not re.fullmatch(unread, _plain(name))
        and (table.contents.kinds[number] == "number" or _has_a_number(rows[number], table.contents.kinds[number]))
    ]


def _has_a_number(cells: pd.Series, kind: str) -> bool:
    """A column's kind is told from the first rows, and a slow sensor may start after those."""
    if kind not in ("empty", "text"):
        return False
    return bool(pd.to_numeric(cells.map(str).str.strip().str.replace(",", "."), errors="coerce").notna().any())


def _complete(table: Table, rows: pd.DataFrame, names: list[str]) -> Tensor:
    values = table.numbers(rows, names, skip_invalid=True)
    for name, missing in zip(names, np.isnan(values).T, strict=True):
        if missing.any():
            raise ValueError(
                f"{table.place(rows[0][missing], name)} is missing or infinite. Only readings may be missing: "
                "complete the row, or remove it."
            )
    return torch.from_numpy(values)


def _from_quaternions(table: Table, rows: pd.DataFrame, names: list[str]) -> Tensor:
    quaternions = _complete(table, rows, names)
    lengths = quaternions.norm(dim=1)
    for row in ((lengths - 1).abs() >= UNIT_TOLERANCE).nonzero()[:1, 0].tolist():
        raise ValueError(
            f"{table.path}, line {rows.index[row]}: the quaternion {', '.join(names)} has the length "
            f"{lengths[row]:.4g}, not 1. Check those columns, or normalise them."
        )
    return as_rotations(quaternions, 3, "wxyz")


def _from_headings(table: Table, rows: pd.DataFrame, name: str, positions: Tensor) -> Tensor:
    headings = _complete(table, rows, [name])
    if re.search("deg|°", name.lower()):
        return as_rotations(headings.deg2rad(), 2)
    if "rad" not in name.lower() and _look_like_degrees(headings[:, 0], positions):
        row = int(headings.abs().argmax())
        raise ValueError(
            f"{table.path}, line {rows.index[row]}: {name} is {headings[row, 0]:g}, which looks like degrees. Give "
            "radians from the x axis towards y, or name the column heading_deg. If they are radians, heading_rad."
        )
    return as_rotations(headings, 2)


def _look_like_degrees(headings: Tensor, positions: Tensor) -> bool:
    """Radians pass a full turn only if they are never wrapped. Then they do not leap, and the path turns with them."""
    if headings.abs().max() <= 2.01 * math.pi:
        return False
    if (headings.diff().abs() > math.pi / 2).any():
        return True
    east, north = positions.diff(dim=0)[:, :2].T
    lengths, courses = east.hypot(north), north.atan2(east)
    # How steady the angle between course and heading is. It is doubled, so that reversing does not count against it.
    as_radians, as_degrees = (
        torch.polar(lengths, 2 * (courses - angles[1:])).sum().abs() / lengths.sum()
        for angles in (headings, headings.deg2rad())
    )
    return bool(as_degrees > 0.5 and as_radians < as_degrees / 2)
