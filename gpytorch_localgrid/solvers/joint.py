"""Joint posterior correlations within modest sets of queries.

A set falls into clusters of queries whose windows overlap. A cluster's windows are united, and A on that region is
eliminated directly. Cut into slabs as thick as its bandwidth, the region is block tridiagonal, so only two slabs are
in memory at a time. The sets of a batch share an elimination where they need the same region, or where one
wider region is less work than their own.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._errors import MapSizeError, format_bytes
from ..grid.basis import WORKSPACE
from ..grid.blocks import block
from ..grid.footprint import on_device, rounded_tile
from ..grid.groups import Groups, group_by_tile
from ..grid.index import TileIndex
from ..grid.product import coupled_offsets
from ..grid.store import InformationStore
from .cholesky import IndefiniteError

_MOST_BYTES = 2**32
# The sets that are worked on together have at most this many queries, and this many distinct ones beyond one set's.
_MOST_QUERIES, _MOST_DISTINCT = 2**17, 2**11
# A wider region moves a set's answer slightly, towards the exact one. Up to this many regions are not worth that.
_FEW_REGIONS = 4
# The multiplications that take as long as fetching one entry of A.
_FETCH_COST = 300


def joint_correlations(store: InformationStore, points: Tensor, sets: Tensor, width: int) -> Tensor:
    """Between the queries of each set and its first `width`, as (sets, size, width); differentiable.

    Args:
        points: (n, d), in lattice coordinates.
        sets: (sets, size) rows of `points`.
    """
    count, size = sets.shape
    _check_size(count * size, (count + 3) * size * width)
    points, rows = _distinct(points, sets.cpu().numpy())
    return torch.cat([_correlate(store, points, part, width) for part in _parts(rows, width)])


def _distinct(points: Tensor, rows: np.ndarray) -> tuple[Tensor, np.ndarray]:
    """The points that are used, and the same rows among them. Equal points stay apart if each needs a gradient."""
    used, places = np.unique(rows.ravel(), return_inverse=True)
    points = points[on_device(used, points)]
    if not points.requires_grad:
        _, first, same = np.unique(points.cpu().numpy(), axis=0, return_index=True, return_inverse=True)
        points, places = points[on_device(first, points)], same.ravel()[places]
    return points, places.reshape(rows.shape)


def _parts(rows: np.ndarray, width: int) -> Iterator[np.ndarray]:
    small = rows.size <= min(_MOST_QUERIES, WORKSPACE // width)
    if len(rows) == 1 or (small and len(np.unique(rows)) <= rows.shape[1] + _MOST_DISTINCT):
        yield rows
    else:
        for half in np.array_split(rows, 2):
            yield from _parts(half, width)


def _correlate(store: InformationStore, points: Tensor, rows: np.ndarray, width: int) -> Tensor:
    """The regions' matrices are laid end to end, and each pair of queries looks its number up among them."""
    tiles, owners = _owners(points, rows)
    clusters = _clusters(store, tiles, owners)
    numbers, filled = [points.new_tensor([0, 1])], 2  # for queries in different clusters, and for one that is alone
    line, column = np.ones(rows.shape, np.int64), np.zeros(rows.shape, np.int64)
    for region, members in _plan(store, tiles, _needs(clusters, owners, width), rows):
        leading = members % rows.shape[1] < width
        used, lines = np.unique(rows.flat[members], return_inverse=True)
        columns, column.flat[members[leading]] = np.unique(lines[leading], return_inverse=True)
        line.flat[members] = filled + lines * len(columns)
        numbers.append(region.correlations(points[on_device(used, points)], on_device(columns, points)).flatten())
        filled += len(numbers[-1])
    places = line[:, :, None] + column[:, None, :width]
    places *= clusters[:, :, None] == clusters[:, None, :width]
    return torch.cat(numbers)[on_device(places, points)]


def _owners(points: Tensor, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tiles that hold these rows, and the number of each row's tile."""
    used, places = np.unique(rows.ravel(), return_inverse=True)
    groups, owners = group_by_tile(points.detach()[on_device(used, points)]), np.empty_like(used)
    owners[groups.order.cpu().numpy()] = np.repeat(np.arange(len(groups.tiles)), np.diff(groups.starts))
    return groups.tiles, owners[places].reshape(rows.shape)


def _clusters(store: InformationStore, tiles: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Numbers the queries so that those of one set whose windows overlap agree. All others count as independent."""
    halos = np.array([store.basis.halo(peak) for peak in store.peaks(tiles)])[owners].max(1)
    clusters = np.full(owners.shape, -1)
    for halo in np.unique(halos).tolist():
        sets = np.flatnonzero(halos == halo)
        # With the set's number as one more coordinate, different sets never touch.
        keys = np.c_[np.repeat(sets, owners.shape[1]), tiles[owners[sets].ravel()]]
        touching = np.pad(rounded_tile(store.basis.dims, 2 * halo).tiles, ((0, 0), (1, 0)))
        clusters[sets] = clusters.max() + 1 + _components(keys, touching).reshape(len(sets), -1)
    return clusters


def _components(keys: np.ndarray, touching: np.ndarray) -> np.ndarray:
    index = TileIndex(keys.shape[1])
    places = index.insert(keys) - 1
    slots = index.around(index.members, touching)
    rows, columns = np.nonzero(slots)
    graph = scipy.sparse.coo_array((np.ones(len(rows)), (rows, slots[rows, columns] - 1)), (len(index),) * 2)
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1][places]


Needs = dict[tuple[int, ...], list[int]]


def _needs(clusters: np.ndarray, owners: np.ndarray, width: int) -> Needs:
    """For the tiles of each cluster that takes an elimination, the flat places of all the queries that wait for it."""
    sizes = np.bincount(clusters.ravel())
    wanted = (sizes > 1) & (np.bincount(clusters[:, :width].ravel(), minlength=len(sizes)) > 0)
    order = np.argsort(clusters.ravel(), kind="stable")
    members, tiles, ends = order.tolist(), owners.flat[order].tolist(), sizes.cumsum()
    needs: Needs = defaultdict(list)
    for first, last in zip((ends - sizes)[wanted].tolist(), ends[wanted].tolist(), strict=True):
        needs[tuple(sorted(set(tiles[first:last])))] += members[first:last]
    return needs


class _Task(NamedTuple):
    region: "_Region"
    members: np.ndarray


def _plan(store: InformationStore, tiles: np.ndarray, needs: Needs, rows: np.ndarray) -> Iterator[_Task]:
    """Clusters in the same part of the map are eliminated one by one or all at once."""
    if not needs:
        return
    used = np.unique(np.concatenate(list(needs)))
    areas = dict(zip(used.tolist(), _clusters(store, tiles, used[None])[0].tolist(), strict=True))
    neighbours = defaultdict(list)
    for key in needs:
        neighbours[areas[key[0]]].append(key)

    def task(keys: list[tuple[int, ...]]) -> _Task:
        members, own = np.concatenate([needs[key] for key in keys]), tiles[np.unique(np.concatenate(keys))]
        return _Task(_Region(store, own, len(np.unique(rows.flat[members]))), members)

    for keys in neighbours.values():
        united = task(keys) if len(keys) > _FEW_REGIONS else None
        if united and united.region.replaces(task([key]).region for key in keys):
            yield united
        else:
            yield from (task([key]) for key in keys)


class _Region:
    """The united windows of some tiles, cut into slabs, for a number of queries in those tiles."""

    def __init__(self, store: InformationStore, tiles: np.ndarray, queries: int) -> None:
        basis, peak = store.basis, store.peaks(tiles).max()
        self._store, self._queries = store, queries
        self._window, self._radius = rounded_tile(basis.dims, basis.halo(peak)), basis.coupling_radius(peak)
        index = TileIndex(basis.dims)
        for tile in tiles:
            index.insert(tile * basis.tile_side + self._window.nodes)
        self._axis = int(np.ptp(index.members, axis=0).argmax())
        along = index.members[:, self._axis]
        layers = (along - along.min()) // self._radius
        self._nodes = index.members[np.argsort(layers, kind="stable")]
        self._sizes: list[int] = np.unique(layers, return_counts=True)[1].tolist()
        self._numbers = 4 * max(self._sizes) ** 2 + 2 * queries * len(self._nodes)
        fetches = len(self._nodes) * (2 * self._radius + 1) ** basis.dims
        self._cost = _FETCH_COST * fetches + sum(size**2 * (size + queries) for size in self._sizes)

    def replaces(self, regions: Iterator["_Region"]) -> bool:
        """Whether it fits in memory and is less work than these."""
        totals = accumulate(region._cost for region in regions)
        return 8 * self._numbers <= _MOST_BYTES and any(total > self._cost for total in totals)

    def correlations(self, points: Tensor, columns: Tensor) -> Tensor:
        """Between all the points and those in the given rows."""
        _check_size(self._queries, self._numbers)
        groups = group_by_tile(points)
        places = groups.unsort(torch.arange(len(points), device=points.device))
        covariance, variance = points.new_zeros(len(points), len(columns)), points.new_zeros(len(points))
        for whitened in self._whiten(self._design(groups)):
            covariance = covariance.addmm_(whitened.T, whitened[:, places[columns]])
            variance = variance + whitened.square().sum(0)
        covariance, variance = covariance[places], variance[places]
        missed = self._store.basis.missed_variance(points)
        if missed is not None:
            equal = (points[:, None] == points[columns]).all(-1)
            covariance, variance = covariance + (missed[:, None] + missed[columns]) / 2 * equal, variance + missed
        scale = variance.rsqrt()
        return covariance * scale[:, None] * scale[columns]

    def _design(self, groups: Groups) -> Tensor:
        """(nodes, points): each point's basis functions within its own window."""
        basis, index, pieces = self._store.basis, TileIndex.of(self._nodes), []
        for tile, local in zip(groups.tiles, groups.local.split(np.diff(groups.starts).tolist()), strict=True):
            columns = on_device(index.find(tile * basis.tile_side + self._window.nodes) - 1, local)
            values = basis.evaluate(local, self._window)
            pieces.append(values.new_zeros(len(values), len(index)).index_copy_(1, columns, values))
        return torch.cat(pieces).T

    def _whiten(self, design: Tensor) -> Iterator[Tensor]:
        """L^-1 design, slab by slab, where A = L L^T."""
        offsets, before = coupled_offsets(self._store.basis, self._radius), None
        # A is symmetric, and a slab is only tied to the next by offsets that point towards it.
        half, onward = offsets[len(offsets) // 2 :], offsets[offsets[:, self._axis] > 0]
        slabs = np.split(self._nodes, np.cumsum(self._sizes)[:-1])
        for slab, right in zip(slabs, design.split(self._sizes), strict=True):
            matrix = block(self._store, slab, slab, half)
            matrix = matrix + matrix.T
            matrix.diagonal().div_(2)
            if before is not None:
                previous, root, whitened = before
                link = torch.linalg.solve_triangular(root, block(self._store, previous, slab, onward), upper=False)
                matrix, right = matrix.addmm_(link.T, link, alpha=-1), right - link.T @ whitened
            root, failed = torch.linalg.cholesky_ex(matrix)
            if failed:
                raise IndefiniteError
            whitened = torch.linalg.solve_triangular(root, right, upper=False)
            before = slab, root, whitened
            yield whitened


def _check_size(queries: int, numbers: int) -> None:
    if 8 * numbers > _MOST_BYTES:
        raise MapSizeError(
            f"The joint covariance of these {queries:,} queries would take {format_bytes(8 * numbers)}; the limit is "
            f"{format_bytes(_MOST_BYTES)}. Ask for fewer or closer points, or use .variance, which has no such limit."
        )
