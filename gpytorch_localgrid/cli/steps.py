"""Steps that several commands share, with their progress bars and reports."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from .._errors import counted, format_bytes
from ..io.map_file import load, save
from ..io.survey import COLUMNS, SCORES, Columns, Survey, read_survey
from ..models.local_grid_gp import LocalGridGP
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


def open_map(path: Path, device: str = "cpu") -> LocalGridGP:
    gp = load(path).to(usable_device(device))
    if not gp.num_points:
        raise ValueError(f"{path} holds no measurements yet. Add some with: localgrid update")
    return gp


def renamed(gp: LocalGridGP, inputs: str | None, target: str | None, noise: str | None) -> Columns:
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


def read(files: Sequence[Path], columns: Columns, skip_invalid: bool) -> Survey:
    with progress("Reading"):
        survey = read_survey(files, columns, skip_invalid)
    print(
        f"Read {counted(len(survey.x), 'measurement')} "
        f"of {', '.join(columns.targets)} over {', '.join(columns.inputs)}."
    )
    if survey.skipped:
        print(f"Skipped {counted(survey.skipped, 'row')} with missing or invalid values.")
    return survey


def add(gp: LocalGridGP, survey: Survey) -> None:
    with progress(f"Adding {counted(len(survey.x), 'measurement')}"):
        gp.update(survey.x, survey.y, survey.noise)
    solve(gp)


def solve(gp: LocalGridGP) -> None:
    with progress("Solving") as show:
        gp._settle(show)


def write(gp: LocalGridGP, path: Path) -> None:
    save(gp, path)
    print(f"Wrote {path}: {counted(gp.num_points, 'measurement')}, {format_bytes(path.stat().st_size)}.")


def write_picture(
    gp: LocalGridGP, path: Path, bounds: np.ndarray | None = None, pixels: int = 500, level: float | None = None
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


def print_hyperparameters(gp: LocalGridGP) -> None:
    assert gp._content
    columns, fixed = Columns.of(gp), gp._content.fixed
    for output, (name, field) in enumerate(zip(columns.targets, gp._content.fields, strict=True)):
        profile = field.basis.profile
        lengths = ", ".join(
            f"{length:.5g} along {axis}" for length, axis in zip(profile.lengths, columns.inputs, strict=True)
        )
        noise = f"{fixed.noise[output] ** 0.5:.5g}" if fixed.noise else "given per point"
        print(f"{name}: {'RBF kernel' if profile.is_gaussian else profile.name}")
        print(f"  lengthscale  {lengths}")
        print(f"  signal std   {profile.variance**0.5:.5g}")
        print(f"  noise std    {noise}" + (f" (typical; each row's is in {columns.noise})" if columns.noise else ""))
        print(f"  mean         {f'{fixed.constants[output]:.7g}' if fixed.constants else type(fixed.mean).__name__}")


def print_scores(gp: LocalGridGP) -> None:
    tests = gp.metadata.get(SCORES, [])
    for output, name in enumerate(Columns.of(gp).targets if tests else []):
        print(f"Held-out error of {name}, whose standard deviation is {tests[0]['spread'][output]:.4g}:")
        for test in tests:
            how = "picked at random" if test["run"] == 1 else f"in runs of {test['run']}"
            print(
                f"  RMSE {test['rmse'][output]:.4g}, 95% coverage {test['coverage'][output]:.1%} "
                f"on {test['count']:,} rows {how}"
            )
        # Allow three standard errors, so that a small sample does not raise a false alarm.
        if any(
            test["coverage"][output] < 0.92 - 3 * (0.95 * 0.05 * test["run"] / test["count"]) ** 0.5 for test in tests
        ):
            print("  The error bars are too narrow: the noise is set too low, or the field is rougher than the kernel.")
