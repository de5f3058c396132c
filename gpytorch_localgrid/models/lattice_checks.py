"""What every map on the unbounded lattice checks before it takes a batch. `steps` holds its finest on each axis."""

from typing import Any

from .._errors import MapSizeError, format_bytes
from . import inputs
from .field import FARTHEST
from .hyperparameters import show
from .inputs import Batch, name_rows


def check_spacing(spacing: float) -> None:
    """For a map that takes only RBF kernels."""
    inputs.check_spacing(spacing, 0.3)


def check_coordinates(batch: Batch, steps: list[float]) -> None:
    for axis, step in enumerate(steps):
        if max(-batch.low[axis], batch.high[axis]) > FARTHEST * step:
            raise ValueError(
                f"x is beyond {FARTHEST * step:.3g} in {name_rows(batch.x[:, axis].abs() > FARTHEST * step)}, "
                "too far from the origin for float64 to resolve the lengthscale. Nothing was changed. "
                "Remove those rows, or subtract a nearby origin."
            )


def warn_if_coarse(
    low: list[float], high: list[float], resolution: float, steps: list[float], queried: Any = None
) -> None:
    """For a query only the extent of the `queried` content counts, so that one far outside it does not warn."""
    if resolution > 1e-10:
        sizes = [max(-least, most) for least, most in zip(low, high, strict=True)]
        if queried:
            sizes = [min(size, 2 * max(-a, b)) for size, a, b in zip(sizes, queried.low, queried.high, strict=True)]
        size, step = max(zip(sizes, steps, strict=True), key=lambda pair: pair[0] / pair[1])
        inputs.warn_if_coarse(size, resolution, step)


def check_room(nbytes: int, growth: float, memory_limit: float, lengths: Any) -> None:
    if growth and nbytes + growth > memory_limit:
        raise MapSizeError(
            f"With these data the map would take about {format_bytes(nbytes + growth)}, and its memory "
            f"limit is {format_bytes(memory_limit)}. Nothing was changed. Memory follows the area visited, "
            f"counted in lengthscales: check that the lengthscale ({show(lengths)}) is in the unit of the coordinates, "
            "or raise the limit."
        )
