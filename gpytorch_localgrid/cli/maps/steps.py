"""Steps that several commands share, with their progress bars and reports."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from ..._errors import counted, format_bytes
from ...io.geo.coordinates import Coordinates
from ...io.geo.recognition import named_horizontal
from ...io.map_file import load_map, save
from ...io.surveys.survey import COLUMNS, Columns, Survey
from ...io.tables.base import as_option
from ...models.base_map import BaseMap
from ...models.coupled.coupled_map import CoupledMap
from ...models.local_grid_gp import LocalGridGP
from ...models.occupancy.occupancy_gp import OccupancyGP
from ...models.occupancy.occupancy_map import OccupancyMap
from ...models.surveys import recipes
from ...models.surveys.surveying import AnyMap
from ..console import progress
from ..options.parsing import names


def usable_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"--device {name} names no device. Use --device cpu, cuda, cuda:1 and so on.") from None
    try:
        probe = torch.ones(1, dtype=torch.float64, device=device)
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
            option, order = ("--inputs", kept.inputs) if role in kept.inputs else ("--target", kept.targets)
            raise ValueError(
                f"This would use the column {name!r} as the map's {role!r}, although the map has a {name!r} too. "
                f"Give {option} in the map's order ({','.join(map(as_option, order))}), or rename them in the file."
            )
    pair, own = named_horizontal(columns.inputs), Coordinates.of(gp).order[:2] or named_horizontal(kept.inputs)
    if inputs and pair and own and pair != own:
        fault = "swap east and north" if pair[::-1] == own else "put east and north on other axes"
        raise ValueError(f"--inputs {inputs} would {fault}. Name them in the map's order ({', '.join(kept.inputs)}).")
    return replace(
        columns, dates=[name for name, role in zip(columns.inputs, kept.inputs, strict=True) if role in kept.dates]
    )


def add(gp: AnyMap, survey: Survey, solved: bool = True) -> None:
    with progress(f"Adding {counted(len(survey.x), 'measurement')}"):
        recipes.add(gp, survey.measurements, survey.poses)
    if solved:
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
    print_written(path, gp.num_points)


def print_written(path: Path, count: int) -> None:
    print(f"Wrote {path}: {counted(count, 'measurement')}, {format_bytes(path.stat().st_size)}.")
