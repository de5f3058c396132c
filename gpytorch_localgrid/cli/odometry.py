"""The options of the commands that follow a log: how good its odometry is, and where the results go."""

import os
import sys
import tempfile
from collections.abc import Sequence
from contextlib import AbstractContextManager, redirect_stdout
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .._errors import counted
from . import options
from .poses import _deviations

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch import Tensor


class Frame(StrEnum):
    BODY = "body"
    WORLD = "world"


LogFile = Annotated[Path, typer.Argument(metavar="LOG", help="A CSV file of times, odometry poses and readings.")]
Trajectory = Annotated[
    Path, typer.Option("--output", "-o", metavar="PATH.tum", help="The trajectory to write. A .png goes beside it.")
]
PositionStd = Annotated[
    str | None, typer.Option(metavar="S", help="The odometry's error from row to row: one, or one per world axis.")
]
RotationStd = Annotated[
    str | None, typer.Option(metavar="S", help="That of its orientation, in radians: one, or one about each axis.")
]
Increments = Annotated[
    Frame | None,
    typer.Option(help="body, the default, if an error of heading turns the steps that follow; world if it does not."),
]


def position_std(text: str | None, dims: int = 3) -> list[float] | None:
    """One for each of `dims` axes."""
    each = f", or one for each of {', '.join('xyz'[:dims])}" * (dims > 1)
    return None if text is None else _deviations(text, "--position-std", dims, each)


def rotation_std(text: str | None, dims: int = 3) -> list[float] | None:
    """One about each of x, y and z. A log on a plane turns only about z."""
    if text is None:
        return None
    count, each = (3, ", or one about each of x, y, z") if dims == 3 else (1, " for the heading")
    values = _deviations(text, "--rotation-std", count, each)
    if max(values) > 1:
        raise ValueError(f"--rotation-std is a small angle in radians, not {text!r}.")
    return [0.0] * (3 - count) + values


def picture_beside(output: Path, sources: Sequence[Path]) -> Path | None:
    """Check both outputs before any work. A pipe or a device has no picture beside it."""
    options.check_output(output, sources)
    if _is_standard_output(output) or (output.exists() and not output.is_file()):
        return None
    if output.suffix.lower() == ".png":
        raise ValueError(f"-o names the trajectory, as in {output.with_suffix('.tum')}. The picture goes beside it.")
    options.check_output(output.with_suffix(".png"), sources)
    return output.with_suffix(".png")


def reporting(output: Path) -> AbstractContextManager[object]:
    """Reports go to standard error if the trajectory takes standard output."""
    return redirect_stdout(sys.stderr if _is_standard_output(output) else sys.stdout)


def _is_standard_output(path: Path) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(sys.stdout.fileno()))
    except (OSError, ValueError):
        return False


def write_path(
    output: Path, times: "Tensor", positions: "Tensor", rotations: "Tensor | None", figure: "Figure | None"
) -> None:
    """The trajectory, and the picture beside it."""
    from ..io.atomic import replacing
    from ..io.logs import write_tum

    if _is_standard_output(
        output
    ):  # through the open stream: by its name, a file that is appended to would be replaced
        with tempfile.TemporaryDirectory() as folder:
            write_tum(file := Path(folder, "path.tum"), times, positions, rotations)
            return print(file.read_text(), end="")
    write_tum(output, times, positions, rotations)
    if output.is_file():
        print(f"Wrote {output}: {counted(len(times), 'pose')}.")
    if figure is not None and output.is_file():
        with replacing(output.with_suffix(".png")) as temporary:
            figure.savefig(temporary, format="png", dpi=120)
        print(f"Wrote {output.with_suffix('.png')}.")
