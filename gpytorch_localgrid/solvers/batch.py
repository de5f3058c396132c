"""Solve A w = b after a batch: preconditioned conjugate gradients on the tiles that need it.

Errors are measured as r^T A^-1 r for the residual r, summed over a tile. Its square root bounds the error
of the mean at any point, in posterior standard deviations.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _compiled
from .._errors import AccuracyWarning
from ..grid.footprint import on_device, padded_tile, rounded_tile
from ..grid.product import InformationProduct, residual
from ..grid.store import InformationStore
from .schwarz import SchwarzPreconditioner, factor_bytes

BATCH_TOLERANCE = 1e-4
STREAM_TOLERANCE = 0.02
# A region whose preconditioner would be larger is solved in overlapping parts.
_PART_BYTES = 2**28
_MOST_ITERATIONS = 300
_MOST_ROUNDS = 30

Progress = Callable[[int, int], object]


def error_bounds(store: InformationStore, slots: np.ndarray) -> np.ndarray:
    """An upper bound on each tile's error, apart from what rounding alone explains."""
    return _bounds(store, residual(store, slots), _rounding(store, slots)).cpu().numpy()


def _rounding(store: InformationStore, slots: np.ndarray) -> Tensor:
    rows = on_device(slots, store.vector)
    diagonal = store.information.channel(0)[
        on_device(store.information.index.find(store.nodes.index.members[slots - 1]), rows)
    ]
    return 1e-14 * (store.vector[rows].abs() + 10 * diagonal * store.weights[rows].abs().amax(1, keepdim=True))


def _bounds(store: InformationStore, residual: Any, rounding: Any) -> Any:
    """For tensors or arrays."""
    return ((abs(residual) - rounding).clip(min=0) ** 2).sum(1) / store.basis.least_precision


def solve(
    store: InformationStore,
    slots: np.ndarray,
    progress: Progress | None = None,
    within: np.ndarray | None = None,
    defer: Callable[[list[int]], object] | None = None,
) -> None:
    """Bring these slots of ``store.nodes`` to the batch tolerance, and follow the effects outwards.

    Further out the streaming tolerance is enough: insisting on more would spread the work over
    everything that was ever streamed. Effects on slots that are not `within` are left alone, and passed to `defer`.
    """
    basis, members = store.basis, store.nodes.index.members
    adjacent = padded_tile(basis.dims, 1).tiles
    strict, done = store.surrounding(members[slots - 1], adjacent), 0
    for _ in range(_MOST_ROUNDS):
        tolerance = np.where(np.isin(slots, strict), BATCH_TOLERANCE, STREAM_TOLERANCE)
        stale = members[slots[error_bounds(store, slots) > tolerance] - 1]
        if len(stale) == 0:
            return
        total, reached = done + len(stale), []
        for part in _split(stale, factor_bytes(store, stale)):
            tiles = _with_margin(store, part, adjacent)
            _conjugate_gradients(store, tiles)
            peak = store.peaks(tiles).max()
            reach = rounded_tile(basis.dims, basis.overlap(peak) + basis.coupling_radius(peak))
            reached.append(store.surrounding(tiles, reach.tiles))
            done += len(part)
            if progress:
                progress(done, total)
        slots = np.unique(np.concatenate(reached))
        if within is not None and defer:
            defer(np.setdiff1d(slots, within).tolist())
            slots = np.intersect1d(slots, within)
    warn_unconverged()


def warn_unconverged() -> None:
    warnings.warn(
        "The map's mean did not converge everywhere. This happens when some measurements claim far less noise than "
        "their scatter shows; raise their noise.",
        AccuracyWarning,
        stacklevel=3,
    )


def _with_margin(store: InformationStore, tiles: np.ndarray, adjacent: np.ndarray) -> np.ndarray:
    """Add the neighbours that a change in these tiles would disturb."""
    around = store.nodes.index.members[store.surrounding(tiles, adjacent) - 1]
    if not store.basis.white:
        return around
    # Independent weights are coupled by data alone.
    rows = on_device(store.information.index.find(around), store.vector)
    coupled = (store.information.channel(0)[rows].amax(1) > 1e-3).cpu().numpy()
    return np.unique(np.concatenate([tiles, around[coupled]]), axis=0)


def _split(tiles: np.ndarray, sizes: np.ndarray) -> Iterator[np.ndarray]:
    """Halve along the longest axis until each part fits."""
    if sizes.sum() <= _PART_BYTES or len(tiles) == 1:
        yield tiles
        return
    order = np.argsort(tiles[:, np.ptp(tiles, axis=0).argmax()], kind="stable")
    for half in np.array_split(order, 2):
        yield from _split(tiles[half], sizes[half])


def _conjugate_gradients(store: InformationStore, tiles: np.ndarray) -> None:
    """Solve for the weights in the tiles' windows, with all others fixed."""
    precondition = SchwarzPreconditioner(store, tiles)
    slots, index = precondition.slots, precondition.index
    multiply = InformationProduct(store, index.members, index)
    view = _compiled.serial_view
    own, rounding = (
        view(on_device(index.find(tiles), store.vector)),
        view(_rounding(store, store.nodes.index.find(tiles))),
    )

    # Row 0 of each vector stands for the tiles outside, and stays zero.
    remaining = view(torch.nn.functional.pad(residual(store, slots), (0, 0, 1, 0)))
    change, direction, previous = 0 * remaining, 0 * remaining, 1.0
    for _ in range(_MOST_ITERATIONS):
        if _bounds(store, remaining[own], rounding).max() < BATCH_TOLERANCE / 2:
            break
        estimate = view(precondition(torch.as_tensor(remaining, device=store.vector.device)))
        error = (estimate * remaining).sum()
        direction, previous = estimate + error / previous * direction, error
        product = view(multiply(torch.as_tensor(direction, device=store.vector.device)))
        curvature = (direction[1:] * product).sum()
        if not curvature > 0:
            break
        change += error / curvature * direction
        remaining[1:] -= error / curvature * product
    store.weights.index_add_(0, on_device(slots, store.vector), torch.as_tensor(change[1:], device=store.vector.device))
