"""The multifrontal Cholesky factor on a tree of submaps, with fronts of one shape batched.

A front is the dense matrix [[A11, A21^T], [A21, A22]] over its pivots and boundary. Eliminating the pivots leaves the
*panel* [L11; L21] of the factor, and passes A22 - L21 L21^T up to the parent: the thesis's forward update. Selected
inversion is its backward update: given the boundary's covariance S22 from the parent, and W = L21 L11^-1,

    S21 = -S22 W,        S11 = A11^-1 - W^T S21.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .. import _compiled
from . import subtrees
from .pattern import Factor, Pattern, Plan
from .tree import dissect

_BATCH = 2**21  # entries of the fronts that are worked on at once


class _Group(NamedTuple):
    """Fronts of one depth and shape. They lie together in the panels and in their level's buffer."""

    fronts: slice  # of `DissectionPlan.order`
    pivots: int
    size: int
    panels: slice
    buffer: slice


class DissectionPlan(Plan):
    """Takes the arguments of `dissect`."""

    def __init__(self, pattern: Pattern, positions: np.ndarray, priority: np.ndarray) -> None:
        self.pattern, self.tree = pattern, (tree := dissect(pattern, positions, priority))
        self.order = order = np.lexsort((tree.pivots, tree.size, tree.depth))
        depth, pivots, size = tree.depth[order], tree.pivots[order], tree.size[order]
        panels, squares = np.append(0, np.cumsum(pivots * size)), np.append(0, np.cumsum(size * size))
        level_start = squares[np.searchsorted(depth, np.arange(depth[-1] + 2))]
        self.level_sizes, self.factor_size = np.diff(level_start).tolist(), int(panels[-1])
        self.panel_start, self.buffer_start = np.empty((2, len(order)), np.int64)
        self.panel_start[order], self.buffer_start[order] = panels[:-1], squares[:-1] - level_start[depth]

        self.levels: list[list[_Group]] = [[] for _ in self.level_sizes]
        changes = 1 + np.flatnonzero(np.diff(depth) | np.diff(pivots) | np.diff(size))
        for low, high in zip([0, *changes.tolist()], [*changes.tolist(), len(order)], strict=True):
            most, base = max(1, _BATCH // max(1, int(size[low]) ** 2)), level_start[depth[low]]
            for first in range(low, high, most):
                last = min(first + most, high)
                spans = slice(panels[first], panels[last]), slice(squares[first] - base, squares[last] - base)
                self.levels[depth[low]].append(_Group(slice(first, last), int(pivots[low]), int(size[low]), *spans))

    def factorise(self, values: Tensor) -> Factor:
        return _DissectionFactor(self, values.detach())

    def members(self, group: _Group) -> Tensor:
        """(fronts, size)."""
        return self.pattern.tensor(self.tree.members[self._slots(group, 0)])

    def in_parents(self, group: _Group) -> Tensor:
        """(fronts, boundary, boundary): where the boundary's block lies in the buffer of the level above."""
        parents = self.tree.parent[self.order[group.fronts]]
        places = self.tree.places[self._slots(group, group.pivots)].astype(np.int64)
        rows = self.buffer_start[parents, None] + places * self.tree.size[parents, None]
        return self.pattern.tensor(rows)[:, :, None] + self.pattern.tensor(places)[:, None]

    def entries(self, depth: int) -> tuple[Tensor, Tensor]:
        """The pattern's entries that belong to a level, and where they lie in its buffer."""
        tree, fronts = self.tree, np.flatnonzero(self.tree.depth == depth)
        slots, owners = _ranges(tree.entry_start[fronts], np.diff(tree.entry_start)[fronts])
        places = self.buffer_start[fronts[owners]] + tree.cells[slots]
        return self.pattern.tensor(tree.entries[slots].astype(np.int64)), self.pattern.tensor(places)

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        """Where the factor's diagonal lies among the panels."""
        steps, fronts = _ranges(0 * self.tree.pivots, self.tree.pivots)
        return self.panel_start[fronts] + steps * (self.tree.pivots[fronts] + 1)

    def _slots(self, group: _Group, first: int) -> np.ndarray:
        return self.tree.start[self.order[group.fronts], None] + np.arange(first, group.size)


def _ranges(starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ranges of integers end to end, and the range that each came from."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return np.arange(len(owners)) + (starts - np.cumsum(counts) + counts)[owners], owners


class _DissectionFactor(Factor):
    """On the CPU, torch takes the few large fronts at the top and the compiled twin takes the subtrees below them."""

    def __init__(self, plan: DissectionPlan, values: Tensor) -> None:
        self._plan = plan
        # NumPy asks the system for large pages, which saves much of the time that fresh memory costs.
        self._panels = (
            torch.from_numpy(np.empty(plan.factor_size)) if values.is_cpu else values.new_empty(plan.factor_size)
        )
        top = self._torch_levels()
        buffer = values.new_zeros(plan.level_sizes[top - 1])
        sound = top == len(plan.levels) or subtrees.eliminate(self._below(top), values.numpy(), buffer.numpy())
        for depth in reversed(range(top)):
            entries, places = plan.entries(depth)
            buffer.index_add_(0, places, values[entries])
            above = values.new_zeros(plan.level_sizes[depth - 1] if depth else 0)
            for group in plan.levels[depth]:
                self._eliminate(group, buffer, above)
            buffer = above
        if not (sound and self.logdet().isfinite()):
            raise NotPSDError("The matrix is not positive definite, or not finite.")

    @torch.no_grad()
    def solve(self, rhs: Tensor) -> Tensor:
        result = rhs.clone(memory_format=torch.contiguous_format)
        if _compiled.applies(result):
            subtrees.substitute(self._below(0), result.numpy(), forwards=True)
            return self._backwards(result)
        for level in reversed(self._plan.levels):
            for group in level:
                (root, links), (own, boundary) = self._panel(group), self._members(group)
                result[own] = white = torch.linalg.solve_triangular(root, result[own], upper=False)
                result.index_add_(0, boundary.flatten(), (links @ white).flatten(0, 1), alpha=-1)
        return self._backwards(result)

    def colour(self, white: Tensor) -> Tensor:
        return self._backwards(white.clone(memory_format=torch.contiguous_format))

    def logdet(self) -> Tensor:
        return 2 * self._panels[self._plan.pattern.tensor(self._plan.diagonal)].log().sum()

    def selected_inverse(self) -> Tensor:
        plan, top = self._plan, self._torch_levels()
        inverse, above = self._panels.new_empty(len(plan.pattern)), self._panels[:0]
        for depth in range(top):
            buffer = inverse.new_empty(plan.level_sizes[depth])
            for group in plan.levels[depth]:
                self._invert(group, buffer, above)
            entries, places = plan.entries(depth)
            inverse[entries], above = buffer[places], buffer
        if top < len(plan.levels):
            subtrees.invert(self._below(top), inverse.numpy(), above.numpy())
        return inverse

    def _eliminate(self, group: _Group, buffer: Tensor, above: Tensor) -> None:
        """Only the lower triangles of the fronts hold meaning."""
        fronts, count, (root, links) = _square(group, buffer), group.pivots, self._panel(group)
        factor, failed = torch.linalg.cholesky_ex(fronts[:, :count, :count].tril())
        root.copy_(factor.masked_fill_(failed.bool()[:, None, None], math.nan))
        if group.size > count:
            links.copy_(torch.linalg.solve_triangular(root.mT, fronts[:, count:, :count], upper=True, left=False))
            update = torch.baddbmm(fronts[:, count:, count:], links, links.mT, alpha=-1)
            above.index_add_(0, self._plan.in_parents(group).flatten(), update.flatten())

    def _invert(self, group: _Group, buffer: Tensor, above: Tensor) -> None:
        fronts, count, (root, links) = _square(group, buffer), group.pivots, self._panel(group)
        identity = torch.eye(count, dtype=root.dtype, device=root.device)
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        gain, outer = links @ inverse, above.take(self._plan.in_parents(group))
        cross = (outer @ gain).neg_()
        fronts[:, :count, :count] = torch.baddbmm(inverse.mT @ inverse, gain.mT, cross, alpha=-1)
        fronts[:, count:, :count], fronts[:, :count, count:], fronts[:, count:, count:] = cross, cross.mT, outer

    def _backwards(self, result: Tensor) -> Tensor:
        if _compiled.applies(result):
            subtrees.substitute(self._below(0), result.numpy(), forwards=False)
            return result
        for level in self._plan.levels:
            for group in level:
                (root, links), (own, boundary) = self._panel(group), self._members(group)
                known = torch.baddbmm(result[own], links.mT, result[boundary], alpha=-1)
                result[own] = torch.linalg.solve_triangular(root.mT, known, upper=True)
        return result

    def _panel(self, group: _Group) -> tuple[Tensor, Tensor]:
        panels = self._panels[group.panels].view(group.fronts.stop - group.fronts.start, group.size, group.pivots)
        return panels[:, : group.pivots], panels[:, group.pivots :]

    def _members(self, group: _Group) -> tuple[Tensor, Tensor]:
        members = self._plan.members(group)
        return members[:, : group.pivots], members[:, group.pivots :]

    def _torch_levels(self) -> int:
        """Enough to leave a subtree for each thread."""
        levels = len(self._plan.levels)
        return (
            min(levels, 1 + (torch.get_num_threads() - 1).bit_length()) if _compiled.applies(self._panels) else levels
        )

    def _below(self, depth: int) -> subtrees.Forest:
        plan = self._plan
        return subtrees.Forest(plan.tree, depth, plan.panel_start, self._panels.numpy(), plan.buffer_start)


def _square(group: _Group, buffer: Tensor) -> Tensor:
    return buffer[group.buffer].view(group.fronts.stop - group.fronts.start, group.size, group.size)
