"""The options of the commands that follow a log, and what they say of its odometry."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from . import parsing


class Frame(StrEnum):
    BODY = "body"
    WORLD = "world"


LogFiles = Annotated[
    list[Path],
    typer.Argument(metavar="LOG", help="A table of times, odometry poses and readings, or the files of a ROS bag."),
]
Trajectory = Annotated[
    Path, typer.Option("--output", "-o", metavar="PATH.tum", help="The TUM trajectory to write. A .png goes beside it.")
]
PositionStd = Annotated[
    str | None,
    typer.Option(
        metavar="S", help="The odometry's position error per row: one, or one per world axis. By default estimated."
    ),
]
RotationStd = Annotated[
    str | None,
    typer.Option(
        metavar="S", help="Its rotation error per row, in radians: one, or one about each axis. By default assumed."
    ),
]
Increments = Annotated[
    Frame | None,
    typer.Option(help="body, the default, if an error of heading turns the steps that follow; world if it does not."),
]


def position_std(text: str | None, dims: int = 3) -> list[float] | None:
    """One for each of `dims` axes."""
    each = f", or one for each of {', '.join('xyz'[:dims])}" * (dims > 1)
    return None if text is None else parsing.deviations(text, "--position-std", dims, each)


def rotation_std(text: str | None, dims: int = 3) -> list[float] | None:
    """One about each of x, y and z. A log on a plane turns only about z."""
    if text is None:
        return None
    count, each = (3, ", or one about each of x, y, z") if dims == 3 else (1, " for the heading")
    values = parsing.deviations(text, "--rotation-std", count, each)
    if max(values) > 1:
        raise ValueError(f"--rotation-std is a small angle in radians, not {text!r}.")
    return [0.0] * (3 - count) + values
