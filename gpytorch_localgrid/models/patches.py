"""Pick compact, disjoint patches of nearby points, spread evenly over a data set."""

import numpy as np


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
