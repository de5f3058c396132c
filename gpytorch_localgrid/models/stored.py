"""Checks of a stored map, whose writer may have been another program. Each returns what it has checked."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..grid.index import TileIndex

OTHER_KERNEL = "The stored map was built with another kernel than this model's."
_FARTHEST_TILE = 2**45  # past any coordinate that a map takes, and far from overflowing an int64


def tensor(tensors: Mapping[str, Tensor], name: str, *shape: int | None, missing: bool = False) -> Tensor:
    """Finite float64 numbers, or also NaN where values may be `missing`. A size of None is free."""
    values = _shaped(tensors, name, torch.float64, shape)
    known = values.masked_fill(values.isnan(), 0) if missing else values
    if known.numel() and not all(math.isfinite(end.item()) for end in (known.min(), known.max())):
        raise ValueError(f"The stored tensor {name} holds NaN or infinity.")
    return values


def coordinates(tensors: Mapping[str, Tensor], name: str, dims: int) -> np.ndarray:
    """Distinct rows of whole numbers, such as tiles."""
    rows = _shaped(tensors, name, torch.int64, (None, dims)).cpu().numpy()
    if len(rows) and not -_FARTHEST_TILE <= rows.min() <= rows.max() <= _FARTHEST_TILE:
        raise ValueError(f"The stored tensor {name} holds places too far from the origin.")
    if len(TileIndex.of(rows)) != len(rows):
        raise ValueError(f"The stored tensor {name} names a place twice.")
    return rows


def tiles(tensors: Mapping[str, Tensor], places: str, name: str, dims: int, *row: int) -> tuple[np.ndarray, Tensor]:
    """The coordinates called `places`, and a row of `name` for each."""
    rows = coordinates(tensors, places, dims)
    return rows, tensor(tensors, name, len(rows), *row)


def steps(tensors: Mapping[str, Tensor], name: str, dims: int | None) -> np.ndarray:
    values = tensor(tensors, name, dims).cpu().numpy().copy()
    if not (values > 0).all():
        raise ValueError(f"The stored tensor {name} must be positive, not {values.tolist()}.")
    return values


def check_spacing(ratios: np.ndarray, least: float) -> None:
    """Of steps in lengthscales, which decide the size of a basis. They were rounded to ten bits."""
    if not ((ratios > 0.99 * least) & (ratios < 1.01)).all():
        raise ValueError(OTHER_KERNEL)


def whole(value: Any, name: str, least: int = 0, most: float = 2**63) -> int:
    if type(value) is not int or not least <= value <= most:
        raise ValueError(f"The stored {name} must be a whole number from {least} to {most:,}, not {value!r:.40}.")
    return value


def number(value: Any, name: str, least: float = -1e300, most: float = 1e300) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value <= most:
        raise ValueError(f"The stored {name} must be a number from {least:g} to {most:g}, not {value!r:.40}.")
    return value


def positive(value: Any, name: str) -> float:
    return number(value, name, 1e-300)


def listed(values: Any, name: str, length: int) -> Any:
    if not isinstance(values, list | tuple) or len(values) != length:
        raise ValueError(f"The stored {name} must be a list of {length}, not {values!r:.40}.")
    return values


def check_metadata(metadata: Any) -> None:
    if not isinstance(metadata, dict):
        raise ValueError(f"The stored metadata must be a dictionary, not {metadata!r:.40}.")


def check_counts(summary: Any, dims: int) -> None:
    """The number of measurements and their bounds."""
    low, high = (listed(summary[name], f"{name} bounds", dims) for name in ("low", "high"))
    if whole(summary["count"], "count"):
        for least, most in zip(low, high, strict=True):
            number(most, "high bound", number(least, "low bound"))


def machine_memory() -> float:
    """What a stored map may claim at most. Its own limit was its builder's choice, and is not kept."""
    try:
        return max(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), 6e9)
    except (AttributeError, OSError, ValueError):  # Windows
        return 1e12


def _shaped(tensors: Mapping[str, Tensor], name: str, dtype: torch.dtype, shape: tuple[int | None, ...]) -> Tensor:
    if name not in tensors:
        raise ValueError(f"The stored map lacks its tensor {name}.")
    values = tensors[name]
    fits = values.dim() == len(shape) and all(due in (None, own) for due, own in zip(shape, values.shape, strict=True))
    if values.dtype != dtype or not fits:
        due = ", ".join("any" if size is None else str(size) for size in shape)
        raise ValueError(f"The stored tensor {name} is {values.dtype} {list(values.shape)}, not {dtype} [{due}].")
    return values
