"""Dense blocks of the information matrix A."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _compiled
from .basis import WORKSPACE, Basis
from .footprint import Footprint, box, flatten, on_device, stacked
from .index import TileIndex
from .store import InformationStore
from .tiles import gather


class _Plan(NamedTuple):
    """`Basis.entries`, tabulated for every offset within a window and turned into positions in a dense patch."""

    stored: Footprint
    position: np.ndarray  # of each node in the patch
    key: np.ndarray  # nodes i and j use row key[j] - key[i] of the tables, counted from their middle
    steps: np.ndarray
    scale: np.ndarray
    prior: np.ndarray


def _plan(basis: Basis, window: Footprint) -> _Plan:
    if ("block", window) not in basis.plans:
        side, dims = window.side, basis.dims
        prior, scale, channel, shift = basis.entries(box(1 - side, side - 1, dims))
        stored = stacked(box(window.low, window.high, dims), np.arange(basis.channels))
        steps = channel * side**dims + flatten(shift, side)
        basis.plans["block", window] = _Plan(
            stored, window.position, flatten(window.nodes, 2 * side - 1), steps, scale, prior
        )
    return basis.plans["block", window]


def window_block(store: InformationStore, tile: np.ndarray, window: Footprint, *, prior: bool = True) -> Tensor:
    """A between the window's nodes around one (1, d) tile, or with ``prior=False`` the data's part of it.

    Only the upper triangle is sure to be filled in.
    """
    if not _compiled.applies(store.information.data):
        return window_blocks(store, tile, window, prior=prior)[0]
    plan, block = _plan(store.basis, window), np.empty((len(window), len(window)))
    stored = store.information.data.numpy(), store.information.locate(tile, plan.stored)[0]
    _assemble(*stored, plan.stored.which, plan.stored.column, *plan[1:], float(prior), store.jitter, block)
    return torch.from_numpy(block)


def window_blocks(store: InformationStore, tiles: np.ndarray, window: Footprint, *, prior: bool = True) -> Tensor:
    """`window_block` around each of several tiles, in torch."""
    data, assembly = store.information.data, WindowAssembly(store.basis, window, store.information.data)
    patches = gather(data, store.information.locate(tiles, assembly.footprint), assembly.footprint)
    matrices = assembly.stored(patches).mul_(assembly.scale)
    matrices.diagonal(dim1=1, dim2=2).mul_(1 + store.jitter)
    return matrices.add_(assembly.prior) if prior else matrices


def windows_at_once(window: Footprint) -> int:
    return max(1, WORKSPACE // len(window) ** 2)


class WindowAssembly:
    """A window's block of A is ``prior + scale * stored(...)``, with the first two the same around every tile."""

    def __init__(self, basis: Basis, window: Footprint, like: Tensor) -> None:
        plan = _plan(basis, window)
        position, key, steps, scale, prior = (on_device(array, like) for array in plan[1:])
        row = key[None, :] - key[:, None] + len(steps) // 2
        self.footprint, self.scale, self.prior = plan.stored, scale[row], prior[row]
        self._places = (position[:, None] + steps[row]).flatten()

    def stored(self, patches: Tensor) -> Tensor:
        """(tiles, nodes, nodes), from the entries of `footprint` around each tile; differentiable."""
        return patches.gather(1, self._places.expand(len(patches), -1)).unflatten(1, self.scale.shape)


def block(store: InformationStore, rows: np.ndarray, columns: np.ndarray, offsets: np.ndarray) -> Tensor:
    """A between two arbitrary (n, d) sets of nodes, keeping the entries at the given offsets."""
    data, index = store.information.data, TileIndex.of(columns)
    prior, scale, channel, shift = store.basis.entries(offsets)
    scale = scale * (1 + store.jitter * ~offsets.any(1))
    matrix, step = data.new_zeros(len(rows), len(columns)), max(1, WORKSPACE // len(offsets))
    for first in range(0, len(rows), step):
        slots = index.around(rows[first : first + step], offsets)
        row, term = np.nonzero(slots)
        stored = store.information.at(rows[first + row] + shift[term], channel[term])
        values = on_device(prior[term], data) + on_device(scale[term], data) * stored
        matrix[on_device(first + row, data), on_device(slots[row, term] - 1, data)] = values
    return matrix


@_compiled.jit
def _assemble(
    data: np.ndarray, slots: np.ndarray, which: np.ndarray, column: np.ndarray,
    position: np.ndarray, key: np.ndarray, steps: np.ndarray, scale: np.ndarray, prior: np.ndarray,
    prior_share: float, jitter: float, block: np.ndarray,
) -> None:  # fmt: skip
    u = np.uint64
    patch = np.empty(len(which))
    for entry in range(len(patch)):
        patch[entry] = data[u(slots[u(which[entry])]), u(column[entry])]
    for i in range(len(key)):
        here, middle, line, keys = position[i], len(steps) // 2 - key[i], block[i, i:], key[i:]
        for j in range(len(line)):
            row = u(keys[j] + middle)
            line[j] = prior_share * prior[row] + scale[row] * patch[u(here + steps[row])]
        line[0] += jitter * patch[here]
