"""Products with the information matrix A, on any set of tiles."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _compiled
from .basis import WORKSPACE, Basis
from .footprint import Footprint, box, flatten, on_device, padded_tile
from .index import TileIndex
from .lanes import LANES, lane_sums
from .store import InformationStore
from .tiles import gather


class _Plan(NamedTuple):
    """Positions in two dense patches around a tile: one of the stored information, one of the vector."""

    stored: Footprint
    vector: Footprint
    stored_nodes: np.ndarray  # of the tile's own nodes
    vector_nodes: np.ndarray
    stored_steps: np.ndarray  # from a node to the terms of its row
    vector_steps: np.ndarray
    scale: np.ndarray
    prior_steps: np.ndarray
    prior: np.ndarray


def coupled_offsets(basis: Basis, radius: int) -> np.ndarray:
    """The offsets between nodes whose entry in A matters, given `Basis.coupling_radius`."""
    offsets = box(-radius, radius, basis.dims)
    entries = basis.entries(offsets)
    least = basis.entries(radius * np.eye(basis.dims, dtype=np.int64)).scale.min()
    return offsets[(entries.prior != 0) | ((entries.scale > 0) & (entries.scale >= least))]


def _plan(basis: Basis, radius: int) -> _Plan:
    if ("product", radius) not in basis.plans:
        offsets = coupled_offsets(basis, radius)
        prior, scale, channel, shift = basis.entries(offsets)
        stored = padded_tile(basis.dims, int(np.abs(shift).max()), basis.channels)
        vector, own = padded_tile(basis.dims, radius), padded_tile(basis.dims, 0).nodes
        steps = flatten(offsets, vector.side)
        basis.plans["product", radius] = _Plan(
            stored,
            vector,
            flatten(own - stored.low, stored.side),
            flatten(own - vector.low, vector.side),
            (channel * stored.side**basis.dims + flatten(shift, stored.side))[scale > 0],
            steps[scale > 0],
            scale[scale > 0],
            steps[prior != 0],
            prior[prior != 0],
        )
    return basis.plans["product", radius]


class InformationProduct:
    """v -> the rows of A v on `tiles`, for v stored like a `TileArray` with the given index."""

    def __init__(self, store: InformationStore, tiles: np.ndarray, index: TileIndex) -> None:
        self._store = store
        self._plan = _plan(store.basis, store.basis.coupling_radius(store.peaks(tiles).max()))
        self._stored_table = store.information.locate(tiles, self._plan.stored)
        self._vector_table = index.around(tiles, self._plan.vector.tiles)

    def __call__(self, vector: Tensor) -> Tensor:
        plan, stored, count = self._plan, self._store.information.data, len(self._vector_table)
        result = vector.new_empty(count, len(plan.vector_nodes))
        if _compiled.applies(vector):

            def work(first: int, last: int) -> None:
                _multiply(
                    stored.numpy(), self._stored_table[first:last], plan.stored.which, plan.stored.column,
                    vector.numpy(), self._vector_table[first:last], plan.vector.which, plan.vector.column,
                    *plan[2:], self._store.jitter, result.numpy()[first:last],
                )  # fmt: skip

            _compiled.parallel_ranges(work, np.full(count, result.shape[1] * len(plan.scale) // 4))
            return result
        stored_terms = on_device(plan.stored_nodes[:, None] + plan.stored_steps, vector)
        vector_terms = on_device(plan.vector_nodes[:, None] + plan.vector_steps, vector)
        prior_terms = on_device(plan.vector_nodes[:, None] + plan.prior_steps, vector)
        step = max(1, WORKSPACE // max(stored_terms.numel(), prior_terms.numel(), len(plan.stored)))
        for first in range(0, count, step):
            part = slice(first, first + step)
            data = gather(stored, self._stored_table[part], plan.stored)
            patch = gather(vector, self._vector_table[part], plan.vector)
            diagonal = data[:, on_device(plan.stored_nodes, data)] * patch[:, on_device(plan.vector_nodes, data)]
            result[part] = (
                (data[:, stored_terms] * patch[:, vector_terms]) @ on_device(plan.scale, data)
                + patch[:, prior_terms] @ on_device(plan.prior, data)
                + self._store.jitter * diagonal
            )
        return result


def multiply(store: InformationStore, slots: np.ndarray, vector: Tensor) -> Tensor:
    """The rows of A v on these slots of ``store.nodes``, for v laid out like it."""
    tiles = store.nodes.index.members[slots - 1]
    parts = [tiles[first : first + 4096] for first in range(0, len(tiles), 4096)]
    return torch.cat([InformationProduct(store, part, store.nodes.index)(vector) for part in parts])


def residual(store: InformationStore, slots: np.ndarray) -> Tensor:
    """b - A w on these slots of ``store.nodes``."""
    return store.vector[on_device(slots, store.vector)] - multiply(store, slots, store.nodes.data)


@_compiled.jit
def _multiply(
    stored: np.ndarray, stored_table: np.ndarray, stored_which: np.ndarray, stored_column: np.ndarray,
    vector: np.ndarray, vector_table: np.ndarray, vector_which: np.ndarray, vector_column: np.ndarray,
    stored_nodes: np.ndarray, vector_nodes: np.ndarray, stored_steps: np.ndarray, vector_steps: np.ndarray,
    scale: np.ndarray, prior_steps: np.ndarray, prior: np.ndarray, jitter: float, result: np.ndarray,
) -> None:  # fmt: skip
    u = np.uint64
    data, patch = np.empty(len(stored_which)), np.empty(len(vector_which))
    ones, no_steps = np.ones(LANES), np.zeros(len(prior), np.int64)
    for tile in range(len(result)):
        has_data = False
        for slot in stored_table[tile]:
            has_data |= slot != 0
        for entry in range(len(data) if has_data else 0):
            data[entry] = stored[u(stored_table[tile, u(stored_which[entry])]), u(stored_column[entry])]
        for entry in range(len(patch)):
            patch[entry] = vector[u(vector_table[tile, u(vector_which[entry])]), u(vector_column[entry])]
        for node in range(0, result.shape[1], LANES):  # every tile side is a multiple of it
            here, there = stored_nodes[node], vector_nodes[node]
            sums = lane_sums(prior, ones, np.int64(0), no_steps, patch, there, prior_steps)
            for lane in range(LANES):
                result[tile, node + lane] = sums[lane]
            if has_data:
                sums = lane_sums(scale, data, here, stored_steps, patch, there, vector_steps)
                for lane in range(LANES):
                    result[tile, node + lane] += sums[lane] + jitter * data[here + lane] * patch[there + lane]
