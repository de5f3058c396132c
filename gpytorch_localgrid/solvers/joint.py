"""The joint posterior covariance of a modest set of queries.

The queries' windows are united, and A on that region is eliminated directly. Cut into slabs as thick as
its bandwidth, the region is block tridiagonal, so only two slabs are in memory at a time.
"""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._errors import MapSizeError, format_bytes
from ..grid.blocks import block
from ..grid.footprint import Footprint, on_device, rounded_tile
from ..grid.groups import Groups, group_by_tile
from ..grid.index import TileIndex
from ..grid.product import coupled_offsets
from ..grid.store import InformationStore
from .cholesky import IndefiniteError

_MOST_BYTES = 2**32


def joint_covariance(store: InformationStore, points: Tensor) -> Tensor:
    """(n, d) points in lattice coordinates -> (n, n); differentiable."""
    basis = store.basis
    _check_size(len(points), 3 * len(points) ** 2)
    groups = group_by_tile(points)
    peak = store.peaks(groups.tiles).max()
    window, radius = rounded_tile(basis.dims, basis.halo(peak)), basis.coupling_radius(peak)
    covariance = points.new_zeros(len(points), len(points))
    for cluster in _clusters(groups.tiles, rounded_tile(basis.dims, 2 * basis.halo(peak)).tiles):
        rows = np.concatenate([np.arange(groups.starts[tile], groups.starts[tile + 1]) for tile in cluster])
        places = groups.sort(torch.arange(len(points), device=points.device))[on_device(rows, points)]
        covariance[places[:, None], places] = _eliminate(store, groups, cluster, window, radius)
    missed = basis.missed_variance(points)
    if missed is not None:
        covariance = covariance + missed[:, None] * (points[:, None] == points).all(-1)
    return covariance


def _clusters(tiles: np.ndarray, touching: np.ndarray) -> list[np.ndarray]:
    """Sets of tiles whose windows overlap. Queries in different sets are taken to be independent."""
    slots = TileIndex.of(tiles).around(tiles, touching)
    rows, columns = np.nonzero(slots)
    graph = scipy.sparse.coo_array((np.ones(len(rows)), (rows, slots[rows, columns] - 1)), (len(tiles),) * 2)
    count, labels = scipy.sparse.csgraph.connected_components(graph, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _eliminate(store: InformationStore, groups: Groups, cluster: np.ndarray, window: Footprint, radius: int) -> Tensor:
    basis = store.basis
    region = TileIndex(basis.dims)
    columns = [region.insert(groups.tiles[tile] * basis.tile_side + window.nodes) - 1 for tile in cluster]
    nodes, count = region.members, int(np.diff(groups.starts)[cluster].sum())
    along = nodes[:, np.ptp(nodes, axis=0).argmax()]
    layer = (along - along.min()) // radius
    slabs = [np.flatnonzero(layer == number) for number in np.unique(layer)]
    _check_size(count, 4 * max(map(len, slabs)) ** 2 + 2 * count * len(nodes))

    pieces = []
    for tile, column in zip(cluster, columns, strict=True):
        values = basis.evaluate(groups.local[groups.starts[tile] : groups.starts[tile + 1]], window)
        pieces.append(values.new_zeros(len(values), len(nodes)).index_copy(1, on_device(column, values), values))
    design, offsets = torch.cat(pieces).T, coupled_offsets(basis, radius)

    covariance, before = design.new_zeros(count, count), None
    for slab in slabs:
        matrix, right = block(store, nodes[slab], nodes[slab], offsets), design[on_device(slab, design)]
        if before is not None:
            previous, root, whitened = before
            link = torch.linalg.solve_triangular(root, block(store, nodes[previous], nodes[slab], offsets), upper=False)
            matrix, right = matrix.addmm_(link.T, link, alpha=-1), right - link.T @ whitened
        root, failed = torch.linalg.cholesky_ex(matrix)
        if failed:
            raise IndefiniteError
        whitened = torch.linalg.solve_triangular(root, right, upper=False)
        covariance, before = covariance + whitened.T @ whitened, (slab, root, whitened)
    return covariance


def _check_size(queries: int, numbers: int) -> None:
    if 8 * numbers > _MOST_BYTES:
        raise MapSizeError(
            f"The joint covariance of these {queries:,} queries would take {format_bytes(8 * numbers)}; the limit is "
            f"{format_bytes(_MOST_BYTES)}. Ask for fewer or closer points, or use .variance, which has no such limit."
        )
