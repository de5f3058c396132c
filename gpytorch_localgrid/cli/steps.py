"""Steps that several commands share, with their progress bars and reports."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._errors import counted, format_bytes
from ..io.map_file import load, save
from ..io.survey import COLUMNS, Columns, Survey, read_survey
from ..models.base_map import BaseMap
from ..models.local_grid_gp import LocalGridGP
from ..models.occupancy_gp import OccupancyGP
from ..models.occupancy_map import OccupancyMap
from ..models.surveying import AnyMap
from .console import progress
from .options import names


def usable_device(name: str) -> torch.device:
    try:
        probe = torch.ones(1, dtype=torch.float64, device=name)
        probe.item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:  # what torch raises depends on the backend
        reason = str(error).splitlines()[0].split(". ")[0].rstrip(".")
        raise ValueError(f"--device {name} cannot compute in float64 here ({reason}). Use --device cpu.") from None
    return probe.device


def open_map(path: Path, device: str = "cpu") -> AnyMap | OccupancyMap[Any]:
    gp = load(path).to(usable_device(device))
    if not gp.num_points:
        raise ValueError(f"{path} holds no measurements yet. Add some with: localgrid update")
    return gp


def renamed(gp: BaseMap[Any], inputs: str | None, target: str | None, noise: str | None) -> Columns:
    """The map's columns, under the names that the options give them in this file."""
    kept = Columns.of(gp)
    columns = Columns(
        names(inputs, "--inputs", len(kept.inputs)) or kept.inputs,
        names(target, "--target", len(kept.targets)) or kept.targets,
        kept.noise if noise is None else noise or None,
    )
    roles = kept.inputs + kept.targets
    for name, role in zip(columns.inputs + columns.targets, roles, strict=True):
        if COLUMNS in gp.metadata and name != role and name in roles:
            raise ValueError(
                f"This would use the column {name!r} as the map's {role!r}, although the map has a {name!r} too. "
                f"Name the columns in the map's order ({', '.join(roles)}), or rename them in the file."
            )
    return columns


def read(files: Sequence[Path], columns: Columns, skip_invalid: bool, deviations: list[list[float]] | None) -> Survey:
    """`deviations` are those of `options.noise_deviations`. They stand in for a noise column."""
    if deviations and columns.noise:
        raise ValueError(
            f"The noise is in the column {columns.noise}, so --noise-std would not be used. Drop it, or add --noise ''."
        )
    with progress("Reading"):
        survey = read_survey(files, columns, skip_invalid)
    if deviations:
        survey = survey._replace(noise=np.square(deviations)[survey.files % len(deviations)])
    print(
        f"Read {counted(len(survey.x), 'measurement')} "
        f"of {', '.join(columns.targets)} over {', '.join(columns.inputs)}."
    )
    if survey.skipped:
        print(f"Skipped {counted(survey.skipped, 'row')} with missing or invalid values.")
    return survey


def add(gp: AnyMap, survey: Survey) -> None:
    with progress(f"Adding {counted(len(survey.x), 'measurement')}"):
        gp.update(survey.x, survey.y, survey.noise)
    solve(gp)


def solve(gp: BaseMap[Any]) -> None:
    """A `GMRF`'s file holds no solution, so that one waits for a query."""
    if isinstance(gp, LocalGridGP):
        with progress("Solving") as show:
            gp._settle(show)
    elif isinstance(gp, OccupancyGP):
        with progress("Solving") as show:
            gp.solve(show)


def write(gp: BaseMap[Any], path: Path) -> None:
    save(gp, path)
    print(f"Wrote {path}: {counted(gp.num_points, 'measurement')}, {format_bytes(path.stat().st_size)}.")


def write_picture(
    gp: AnyMap, path: Path, bounds: np.ndarray | None = None, pixels: int = 500, level: float | None = None
) -> None:
    from ..io.atomic import replacing
    from ..plot import default_bounds, map_figure

    columns = Columns.of(gp)
    with progress("Drawing") as show, replacing(path) as temporary:
        area = default_bounds(gp) if bounds is None else bounds
        map_figure(gp, columns.inputs, columns.targets, area, pixels, level, show).savefig(
            temporary, format="png", dpi=120
        )
    print(f"Wrote {path}.")
