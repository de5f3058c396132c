"""What users pass to `IFOM`, checked."""

import math
from numbers import Real
from typing import Any

from ...occupancy.latent_grid import Layout
from .. import inputs, stored
from ..hyperparameters import show
from . import occupancy_inputs

RECOVERIES = ("cg", "schur")
LEAST_TOLERANCE = 1e-14


def checked_layout(bounds: Any, resolution: Any, tolerance: Any) -> Layout:
    """The upper bounds move outwards to a whole number of cells."""
    low, high = occupancy_inputs.checked_bounds(bounds, None).tolist()
    steps = inputs.as_tensor(resolution, "resolution").flatten().tolist()
    if len(steps) not in (1, len(low)):
        raise ValueError(f"resolution must be one number, or one for each of the {len(low)} axes, not {steps}.")
    steps = [occupancy_inputs.checked_resolution(step) for step in steps] * (len(low) // len(steps))
    cells = [(last - first) / step for first, last, step in zip(low, high, steps, strict=True)]
    if not all(0 < count < 1e15 for count in cells):
        raise ValueError(f"bounds must span more than 0 and fewer than 1e15 cells on each axis, not {show(cells)}.")
    if not (isinstance(tolerance, Real) and LEAST_TOLERANCE <= float(tolerance) <= 0.1):
        raise ValueError(f"tolerance must be between {LEAST_TOLERANCE:g} and 0.1, not {tolerance!r}.")
    return Layout(low, steps, [max(math.ceil(count - 1e-4), 1) for count in cells], float(tolerance))


def stored_layout(settings: dict[str, Any]) -> Layout:
    dims = stored.whole(len(settings["shape"]), "number of dimensions", 1, 3)
    return Layout(
        [
            stored.number(low, "least bound", -inputs.LARGEST, inputs.LARGEST)
            for low in stored.listed(settings["low"], "least bounds", dims)
        ],
        [occupancy_inputs.checked_resolution(step) for step in stored.listed(settings["steps"], "resolution", dims)],
        [stored.whole(count, "number of cells", 1, 10**15) for count in settings["shape"]],
        stored.number(settings["tolerance"], "tolerance", LEAST_TOLERANCE, 0.1),
    )


def checked_recovery(recovery: Any) -> str:
    if recovery not in RECOVERIES:
        raise ValueError(f'recovery must be "cg" or "schur", not {recovery!r}.')
    return str(recovery)


def checked_halo(halo: Any) -> float | None:
    if not (halo is None or inputs.is_positive(halo)):
        raise ValueError(f"halo must be a positive number of lengthscales, or None, not {halo!r}.")
    return None if halo is None else float(halo)


def check_inside(layout: Layout, batch: inputs.Batch, given: Any) -> None:
    """Rows are named by their place in the x that was given, from which invalid ones may have been dropped."""
    if layout.outside(batch.x).any():
        x = inputs.as_points(inputs.as_tensor(given, "x"), len(layout.low)).detach().double()
        rows = layout.outside(x) & (x.abs() < inputs.LARGEST).all(1)
        raise ValueError(
            f"x is more than a cell outside the bounds, ({_exact(layout.low)}) to ({_exact(layout.high)}), in "
            f"{inputs.name_rows(rows)}. Nothing was changed. Remove those rows, or build a map with wider bounds."
        )


def layout_differences(one: Layout, other: Layout) -> list[str]:
    names = "least bounds", "resolution", "number of cells", "tolerance"
    return [
        f"{name} ({_exact(mine)} and {_exact(theirs)})"
        for name, mine, theirs in zip(names, one, other, strict=True)
        if mine != theirs
    ]


def _exact(values: Any) -> str:
    return ", ".join(f"{value:.15g}" for value in (values if isinstance(values, list) else [values]))
