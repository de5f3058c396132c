"""Where `slam` and `localize` put the trajectory and its picture. Imports no numerical code until it writes."""

import os
import sys
import tempfile
from collections.abc import Sequence
from contextlib import AbstractContextManager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

from ..._errors import counted
from ..options import filenames

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch import Tensor

    from ...io.logs import Log


def picture_beside(output: Path, sources: Sequence[Path]) -> Path | None:
    """Check both outputs before any work. A pipe or a device has no picture beside it."""
    sources = [file for path in sources for file in (_bag_files(path) if path.is_dir() else [path])]
    filenames.check_trajectory_output(output, sources)
    if _is_standard_output(output) or (output.exists() and not output.is_file()):
        return None
    filenames.check_output(output.with_suffix(".png"), sources)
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
    from ...io.atomic import replacing
    from ...io.trajectories import write_tum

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
