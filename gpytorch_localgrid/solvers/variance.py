"""Posterior variances from the tiles' windows.

Two neighbouring windows disagree by up to a few percent, so near a tile's edge their answers are
blended. The variance is then smooth, and depends on the query's position alone.
"""

import itertools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .. import _compiled
from ..grid.basis import WORKSPACE
from ..grid.groups import Groups, group_by_tile
from ..grid.store import InformationStore
from .window import Window, smoothstep

# How far the blend reaches to either side of a tile's edge, in nodes.
BLEND = 0.25
# Up to this many tiles, a query is taken for part of a stream, and its windows are worth keeping.
_FEW_TILES = 2

HeldWindows = Callable[[tuple[int, ...]], Window]


def variances(store: InformationStore, points: Tensor, held: HeldWindows | None = None) -> Tensor:
    """At (n, d) points in lattice coordinates; differentiable."""
    basis = store.basis
    rows, nudges, shares = blend(points, basis.tile_side)
    groups = group_by_tile(points[rows] + nudges)
    parts = _by_window(store, groups._replace(local=groups.local - groups.sort(nudges)), held)
    result = points.new_zeros(len(points)).index_add(0, groups.sort(rows), parts * groups.sort(shares))
    missed = basis.missed_variance(points)
    return result if missed is None else result + missed


def blend(points: Tensor, side: int) -> tuple[Tensor, Tensor, Tensor]:
    """For each use of a window: the point's row, a nudge that moves it into that window's tile, and its share."""
    beyond_edge = torch.remainder(points + 0.5 + side / 2, side) - side / 2
    upper = smoothstep((beyond_edge / (2 * BLEND) + 0.5).clamp(0, 1))
    near, uses = beyond_edge.detach().abs() < BLEND, []
    for corner in itertools.product((False, True), repeat=points.shape[1]):
        up = torch.tensor(corner, device=points.device)
        shares = torch.where(up, upper, 1 - upper).prod(1)
        rows = shares.nonzero()[:, 0]
        uses.append((rows, near[rows] * (up.to(points.dtype) - 0.5), shares[rows]))
    rows, nudges, shares = map(torch.cat, zip(*uses, strict=True))
    return rows, nudges, shares


def _by_window(store: InformationStore, groups: Groups, held: HeldWindows | None) -> Tensor:
    basis, tiles = store.basis, groups.tiles

    def answer(tile: int, window: Window) -> Tensor:
        if window.peak == 0:  # no data nearby
            return _prior(store, groups.local[groups.starts[tile] : groups.starts[tile + 1]])
        pieces = groups.rows(tile, WORKSPACE // window.footprint.side**basis.dims)
        return torch.cat([window.variances(groups.local[rows]) for rows in pieces])

    if held and len(tiles) <= _FEW_TILES:
        return torch.cat([answer(number, held(tuple(tile))) for number, tile in enumerate(tiles.tolist())])
    peaks = store.peaks(tiles).tolist()
    if not _compiled.applies(store.information.data):
        return _by_width(store, groups, peaks)

    def work(tile: int) -> Tensor:
        return answer(tile, Window(store, tiles[tile : tile + 1], peaks[tile]))

    # Other bases call a GPyTorch kernel, whose settings are global and so not safe in threads.
    if basis.white and _compiled.applies(groups.local):
        return torch.cat(_compiled.parallel_map(work, range(len(tiles))))
    return torch.cat([work(tile) for tile in range(len(tiles))])


def _by_width(store: InformationStore, groups: Groups, peaks: list[float]) -> Tensor:
    """All the windows of one width at once, as suits an accelerator."""
    halos, counts = np.array([store.basis.halo(peak) if peak else 0 for peak in peaks]), np.diff(groups.starts)
    result = torch.zeros_like(groups.local[:, 0])
    for halo, example in zip(*np.unique(halos, return_index=True), strict=True):
        part = groups.select(np.flatnonzero(np.repeat(halos == halo, counts)))
        found = Window(store, part.tiles[:1], peaks[example]).variances_in(part) if halo else _prior(store, part.local)
        result = result.index_copy(0, part.order, found)
    return result


def _prior(store: InformationStore, local: Tensor) -> Tensor:
    missed = store.basis.missed_variance(local)
    return store.basis.profile.variance - (0 * local[:, 0] if missed is None else missed)
