"""The options of the commands that follow a log: how good its odometry is, and where the results go."""

import os
import sys
import tempfile
from collections.abc import Sequence
from contextlib import AbstractContextManager, redirect_stdout
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .._errors import counted
from . import options
from .bags import BagFlags
from .console import progress
from .poses import parse_deviations
from .reading import TableFlags

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch import Tensor

    from ..io.logs import Log


class Frame(StrEnum):
    BODY = "body"
    WORLD = "world"


LogFiles = Annotated[
    list[Path],
    typer.Argument(metavar="LOG...", help="A table of times, odometry poses and readings, or the files of a ROS bag."),
]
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


@dataclass(frozen=True)
class LogReader:
    """How a log is read. Only a bag may go on in `further` files."""

    further: Sequence[Path] = ()
    layout: TableFlags = field(default_factory=TableFlags)
    bag: BagFlags = field(default_factory=BagFlags)

    def read(self, path: Path, fields: Sequence[str] | None, inputs: Sequence[str] | None = None) -> "Log":
        """A bag gives the field's magnitude unless `fields` are named, as that does not turn with the sensor."""
        from ..io.bags import is_bag
        from ..io.bags.magnetic import MAGNITUDE, read_magnetic
        from ..io.logs import read_log

        files = [path, *self.further]
        if tables := [file for file in files if file.stat() and not is_bag(file)]:
            if self.further:
                raise ValueError(f"Only a bag can be given as several files, and {tables[0]} is none. Give one log.")
            options.refuse(dict.fromkeys(self.bag.options().given(), True), "a bag", f"{path} is none")
            return read_log(path, fields, inputs, self.layout.options())
        changed = (name for name, value in vars(self.layout).items() if value != getattr(TableFlags(), name))
        options.refuse({f"--{name.replace('_', '-')}": True for name in changed}, "a table", f"{path} is a bag")
        with progress("Reading"):
            return read_magnetic(files, self.bag.options(), fields or [MAGNITUDE])


def position_std(text: str | None, dims: int = 3) -> list[float] | None:
    """One for each of `dims` axes."""
    each = f", or one for each of {', '.join('xyz'[:dims])}" * (dims > 1)
    return None if text is None else parse_deviations(text, "--position-std", dims, each)


def rotation_std(text: str | None, dims: int = 3) -> list[float] | None:
    """One about each of x, y and z. A log on a plane turns only about z."""
    if text is None:
        return None
    count, each = (3, ", or one about each of x, y, z") if dims == 3 else (1, " for the heading")
    values = parse_deviations(text, "--rotation-std", count, each)
    if max(values) > 1:
        raise ValueError(f"--rotation-std is a small angle in radians, not {text!r}.")
    return [0.0] * (3 - count) + values


def picture_beside(output: Path, sources: Sequence[Path]) -> Path | None:
    """Check both outputs before any work. A pipe or a device has no picture beside it."""
    sources = [file for path in sources for file in (_bag_files(path) if path.is_dir() else [path])]
    options.check_output(output, sources)
    if _is_standard_output(output) or (output.exists() and not output.is_file()):
        return None
    if output.suffix.lower() == ".png":
        raise ValueError(f"-o names the trajectory, as in {output.with_suffix('.tum')}. The picture goes beside it.")
    options.check_output(output.with_suffix(".png"), sources)
    return output.with_suffix(".png")


def _bag_files(folder: Path) -> list[Path]:
    return [file for file in folder.iterdir() if file.suffix.lower() in (".bag", ".db3", ".mcap", ".yaml", ".zstd")]


def reporting(output: Path) -> AbstractContextManager[object]:
    """Reports go to standard error if the trajectory takes standard output."""
    return redirect_stdout(sys.stderr if _is_standard_output(output) else sys.stdout)


def _is_standard_output(path: Path) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(sys.stdout.fileno()))
    except (OSError, ValueError):
        return False


def write_path(
    output: Path, log: "Log", positions: "Tensor", rotations: "Tensor | None", figure: "Figure | None"
) -> None:
    """The robot's trajectory from the sensor's, and the picture beside it."""
    from ..io.atomic import replacing
    from ..io.logs import write_tum

    if log.levers is not None and rotations is not None:
        positions = positions - (rotations @ log.levers.to(rotations)[:, :, None])[:, :, 0]
    if _is_standard_output(output):
        # Through the open stream: by its name, a file that is appended to would be replaced.
        with tempfile.TemporaryDirectory() as folder:
            write_tum(file := Path(folder, "path.tum"), log.times, positions, rotations, nanoseconds=log.nanoseconds)
            return print(file.read_text(), end="")
    write_tum(output, log.times, positions, rotations, nanoseconds=log.nanoseconds)
    if output.is_file():
        print(f"Wrote {output}: {counted(len(log.times), 'pose')}.")
    if figure is not None and output.is_file():
        with replacing(output.with_suffix(".png")) as temporary:
            figure.savefig(temporary, format="png", dpi=120)
        print(f"Wrote {output.with_suffix('.png')}.")
