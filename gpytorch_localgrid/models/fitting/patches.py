"""Pick compact, disjoint patches of nearby points, spread evenly over a data set."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import nn

from ...grid.profile import KernelProfile

PATCH_SIZE = 256
# The lengthscales that a patch should span, by dimension, to tell the lengthscale from the signal variance.
_SPAN = {1: 10.0, 2: 3.5, 3: 2.0}


def pick_patches(
    x: np.ndarray, scales: np.ndarray, count: int, size: int, thinning: float, rng: np.random.Generator
) -> np.ndarray:
    """Row numbers, (at most `count`, at most `size`): leaves of a k-d tree that is split only where needed.

    Args:
        scales: the distance along each axis that counts as one.
        thinning: use one point in this many, so that the patches span more.
    """
    kept = max(round(len(x) / thinning), min(size, len(x)))
    rows = rng.choice(len(x), kept, replace=False) if kept < len(x) else np.arange(len(x))
    leaves = -(-kept // size)
    found = _descend(x, scales, rows, leaves, min(count, leaves), rng)
    return np.stack([rng.permutation(leaf)[: kept // leaves] for leaf in found])


def cut_patches(
    x: np.ndarray, scales: np.ndarray, rows: np.ndarray, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Divide `rows` among `count` patches of nearly equal size, leaving none out."""
    return _descend(x, scales, rows, count, count, rng)


def thinning_needed(x: np.ndarray, patches: Iterable[np.ndarray], lengths: np.ndarray, extent: np.ndarray) -> float:
    """Dense data give patches too small to show the lengthscale. With one point in this many, they would show it."""
    span = np.median([np.ptp(x[patch], axis=0) for patch in patches], axis=0)
    wanted = np.minimum(_SPAN[len(lengths)] * lengths, extent / 2)
    return float(np.prod(np.maximum(wanted / np.maximum(span, wanted / 30 + 1e-300), 1)))


def shortest_lengths(kernel: nn.Module, dims: int) -> np.ndarray:
    """The shortest lengthscale along each axis, averaged over outputs: the scales that patches should have."""
    parts = [part for part in kernel.modules() if getattr(part, "has_lengthscale", False)]
    if not parts:
        return KernelProfile(kernel, dims).lengths
    logs = [part.lengthscale.detach().log().flatten(0, -2).mean(0).expand(dims) for part in parts]  # type: ignore[operator]
    return torch.stack(logs).amin(0).exp().cpu().numpy()


def _descend(
    x: np.ndarray, scales: np.ndarray, rows: np.ndarray, leaves: int, wanted: int, rng: np.random.Generator
) -> list[np.ndarray]:
    if wanted == 0 or leaves == 1:
        return [rows] * wanted
    sample = x[rows[rng.integers(len(rows), size=200)]]
    axis = int(np.argmax(np.ptp(np.quantile(sample, [0.05, 0.95], axis=0), axis=0) / scales))
    left = leaves // 2
    cut = len(rows) * left // leaves
    order = np.argpartition(x[rows, axis], cut)
    share = int(wanted * left / leaves + rng.random())
    return [
        *_descend(x, scales, rows[order[:cut]], left, share, rng),
        *_descend(x, scales, rows[order[cut:]], leaves - left, wanted - share, rng),
    ]


def nearest_distance(points: np.ndarray) -> float:
    """The median distance to the nearest other position within (patches, size, d) points; 0 if there is none."""
    distances = np.linalg.norm(points[:, :32, None] - points[:, None], axis=-1)
    nearest = np.where(distances > 0, distances, np.inf).min(-1)
    return float(np.median(nearest[nearest < np.inf])) if (nearest < np.inf).any() else 0.0
