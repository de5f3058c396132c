"""Steps that several commands share, with their progress bars and reports."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._errors import counted, format_bytes
from ..io.map_file import load_map, save
from ..io.survey import COLUMNS, Columns, Survey, read_survey
from ..likelihoods.noisy_input import NoisyInputLikelihood
from ..models.base_map import BaseMap
from ..models.coupled_map import CoupledMap
from ..models.local_grid_gp import LocalGridGP
from ..models.magnetic_field_gp import MagneticFieldGP
from ..models.occupancy_gp import OccupancyGP
from ..models.occupancy_map import OccupancyMap
from ..models.surveying import AnyMap
from .console import progress
from .kernels import check_quaternion
from .options import names, noise_deviations, refuse


def usable_device(name: str) -> torch.device:
    try:
        probe = torch.ones(1, dtype=torch.float64, device=name)
        probe.item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:  # what torch raises depends on the backend
        reason = str(error).splitlines()[0].split(". ")[0].rstrip(".")
        raise ValueError(f"--device {name} cannot compute in float64 here ({reason}). Use --device cpu.") from None
    return probe.device


def open_map(path: Path, device: str = "cpu") -> AnyMap | OccupancyMap[Any]:
    gp = load_map(path).to(usable_device(device))
    if not gp.num_points:
        raise ValueError(f"{path} holds no measurements yet. Add some with: localgrid update")
    if getattr(gp, "_num_paths", None):
        raise ValueError(f"{path} holds a map for each of several paths. Query it from Python.")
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


def with_poses(gp: BaseMap[Any], columns: Columns, group: str | None, quaternion: str | None) -> Columns:
    """Likewise for the columns that describe poses. An empty name stands for none."""
    kept, likelihood = Columns.of(gp), gp.likelihood
    if not isinstance(gp, MagneticFieldGP):
        refuse({"--quaternion": quaternion}, "a map made with --kernel curl-free", "this one was not")
    if isinstance(likelihood, NoisyInputLikelihood):
        if any(each is not None and each.dim() > 2 for each in (likelihood.input_covar, likelihood.orientation_covar)):
            raise ValueError("This map has an error for each of its own poses, and none for new ones. Use Python.")
        if likelihood.shared and group is None and not kept.group:
            raise ValueError("The sensors of a pose share its error in this map. Name the poses' column with --group.")
    if not getattr(likelihood, "shared", False):
        refuse({"--group": group}, "a map made with --group", "this one was not")
    turns = kept.quaternion if quaternion is None else names(quaternion or None, "--quaternion", 4)
    columns = replace(columns, group=kept.group if group is None else group or None, quaternion=turns)
    check_quaternion(columns)
    return columns


def deviations(gp: BaseMap[Any], text: str | None, columns: Columns, files: list[Path]) -> list[list[float]] | None:
    """Those of --noise-std. The components of a magnetic field have one noise, so its list is of the files'."""
    return noise_deviations(text, columns.targets[: 1 if isinstance(gp, MagneticFieldGP) else None], files)


def read(
    files: Sequence[Path],
    columns: Columns,
    skip_invalid: bool,
    deviations: list[list[float]] | None,
    bias: list[float] | None = None,
) -> Survey:
    """`deviations` are those of `options.noise_deviations`. They stand in for a noise column."""
    if deviations and columns.noise:
        raise ValueError(
            f"The noise is in the column {columns.noise}, so --noise-std would not be used. Drop it, or add --noise ''."
        )
    with progress("Reading"):
        survey = read_survey(files, columns, skip_invalid, bias)
    if deviations:
        survey = survey._replace(noise=np.square(deviations)[survey.files % len(deviations)])
    print(
        f"Read {counted(len(survey.x), 'measurement')} "
        f"of {', '.join(columns.targets)} over {', '.join(columns.inputs)}."
    )
    if survey.poses is not None:
        sizes = np.bincount(survey.poses)
        each = counted(sizes.max(), "row") if sizes.min() == sizes.max() else f"{sizes.min():,} to {sizes.max():,} rows"
        print(f"By {columns.group}, they make {counted(len(sizes), 'pose')} of {each}.")
    if bias:
        print(f"Subtracted the sensor bias that the map holds: {', '.join(f'{value:.3g}' for value in bias)}.")
    if survey.skipped:
        print(f"Skipped {counted(survey.skipped, 'row')} with missing or invalid values.")
    return survey


def add(gp: AnyMap, survey: Survey) -> None:
    with progress(f"Adding {counted(len(survey.x), 'measurement')}"):
        poses: Any = {} if survey.poses is None else {"groups": survey.poses}
        gp.update(survey.x, survey.y, survey.noise, **poses)
    solve(gp)


def solve(gp: BaseMap[Any]) -> None:
    """A `GMRF`'s file holds no solution, so that one waits for a query."""
    if isinstance(gp, LocalGridGP):
        with progress("Solving") as show:
            gp._settle(show)
    elif isinstance(gp, OccupancyGP | CoupledMap):
        with progress("Solving") as show:
            gp.solve(show)


def write(gp: BaseMap[Any], path: Path) -> None:
    save(gp, path)
    print(f"Wrote {path}: {counted(gp.num_points, 'measurement')}, {format_bytes(path.stat().st_size)}.")


def write_picture(
    gp: AnyMap, path: Path, bounds: np.ndarray | None = None, pixels: int = 500, level: float | None = None
) -> None:
    from ..io.atomic import replacing
    from ..plot import default_bounds, magnetic_figure, map_figure

    columns = Columns.of(gp)
    with progress("Drawing") as show, replacing(path) as temporary:
        area = default_bounds(gp) if bounds is None else bounds
        draw: Any = magnetic_figure if isinstance(gp, MagneticFieldGP) else map_figure
        draw(gp, columns.inputs, columns.targets, area, pixels, level, show).savefig(temporary, format="png", dpi=120)
    print(f"Wrote {path}.")
