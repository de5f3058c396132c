"""One field's lattice, the product of one or two axes. Node (i, j) is number i * len(axes[1]) + j.

Every term of K is a Kronecker product of tridiagonal matrices, one per axis, and so is every term of its powers. With
even spacing and no rotation, they are the stencils (E.8) and (E.9) of the thesis.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..sparse.pattern import Pairs
from .axis import Axis
from .elements import Elements, Hats
from .fields import Field

# A cell's matrix, and the power of its width that scales it.
_LUMPED = ((0.5, 0.0, 0.0, 0.5), 1)
_AVERAGED = ((0.25, 0.25, 0.25, 0.25), 1)
_STIFFNESS = ((1.0, -1.0, -1.0, 1.0), -1)
_SLOPE = ((-0.5, -0.5, 0.5, 0.5), 0)
_SLOPE_TURNED = ((-0.5, 0.5, -0.5, 0.5), 0)


def corner_weights(shares: Sequence[Tensor]) -> Tensor:
    """(..., 2^d) multilinear weights, from how far through its cell each point lies on each axis."""
    weights = [torch.stack([1 - share, share], -1) for share in shares]
    return functools.reduce(lambda one, other: (one[..., None] * other[..., None, :]).flatten(-2), weights)


class Lattice(Elements):
    """`steps` are the widths of its even cells. Detail within those counts as unresolved only where they are 1."""

    def __init__(self, axes: list[Axis], steps: Sequence[int], device: torch.device) -> None:
        self.axes, self.steps, self.size = axes, steps, math.prod(map(len, axes))
        self._device = device
        self._stencils: dict[tuple[int, bool], Tensor] = {}

    def hats(self, points: Tensor, field: Field) -> Hats:
        places = [axis.locate(points[:, number]) for number, axis in enumerate(self.axes)]
        kept, unresolved = points.new_ones(len(points)), points.new_zeros(len(points))
        for number, (axis, (cells, shares)) in enumerate(zip(self.axes, places, strict=True)):
            kept = kept * (1 - axis.faded(cells, shares))
            unresolved = unresolved + 4 * shares * (1 - shares) * self._midpoint_errors(number, cells, field)
        inside, beyond = (math.pi / 2 * kept).sin(), (math.pi / 2 * (1 - kept)).sin()
        weights = inside[:, None] * corner_weights([shares for _, shares in places])
        return Hats(self._nodes([cells for cells, _ in places]), weights, beyond, inside.square() * unresolved)

    def at_corners(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        places = [axis.locate(cells[:, number].double()) for number, axis in enumerate(self.axes)]
        corners = torch.tensor(list(itertools.product((0.0, 1.0), repeat=len(places))), device=cells.device).double()
        shares = [
            share[:, None] + corners[:, number] / axis.width(own)[:, None]
            for number, (axis, (own, share)) in enumerate(zip(self.axes, places, strict=True))
        ]
        return self._nodes([own for own, _ in places]), corner_weights(shares)

    def pairs(self, order: int, rotated: bool) -> Pairs:
        places = np.unravel_index(self._stencil(order, rotated).cpu().numpy(), self._band_shape(order))
        rows = columns = np.zeros(1, np.int64)
        for axis, knots, offsets in zip(self.axes, places[::2], places[1::2], strict=True):
            rows, columns = rows * len(axis) + knots, columns * len(axis) + (knots + offsets - order) % len(axis)
        return rows, columns

    def power(self, field: Field, order: int) -> Tensor:
        scales, bands = self._terms(field)
        total, products = scales, bands
        for _ in range(order - 1):
            total = (total[:, None] * scales).flatten()
            products = [
                _band_products(so_far, band / axis.mass()[:, None])
                for so_far, band, axis in zip(products, bands, self.axes, strict=True)
            ]
        first, *second = (product.flatten(1) for product in products)
        whole = (first.T * total) @ second[0] if second else total @ first
        return whole.flatten().index_select(0, self._stencil(order, field.rotated))

    def mass(self) -> Tensor:
        return functools.reduce(torch.outer, [axis.mass() for axis in self.axes]).flatten()

    def overlaps(self, other: "Lattice") -> Pairs:
        rows = columns = np.zeros(1, np.int64)
        for mine, theirs in zip(self.axes, other.axes, strict=True):
            own, others = mine.overlaps(theirs)
            rows, columns = (rows[:, None] * len(mine) + own).ravel(), (columns[:, None] * len(theirs) + others).ravel()
        return rows, columns

    def positions(self, all_fields: Sequence["Lattice"]) -> np.ndarray:
        """The rank of the knot where a hat ends: a cut then lifts the same coarse nodes for all their couplings."""
        ranks = [
            np.searchsorted(np.unique(np.concatenate([each.axes[number].knots for each in all_fields])), ends)
            for number, ends in enumerate(axis.knots + axis.widths for axis in self.axes)
        ]
        return np.stack(np.meshgrid(*ranks, indexing="ij"), -1).reshape(self.size, -1).astype(np.float64)

    def _midpoint_errors(self, number: int, cells: Tensor, field: Field) -> Tensor:
        """Wherever data can lie, these are the ones that `LatticeDomain.unresolved` adds to their noise."""
        axis, step, few = self.axes[number], self.steps[number], len(cells) < len(self.axes[number])
        if step > 1 and axis.period:
            return field.axes.new_zeros(())
        errors = field.midpoint_error(number, axis.width(cells if few else slice(None)))
        if step > 1:
            errors = (errors - field.midpoint_error(number, errors.new_tensor(step))).clamp(min=0)
        return errors if few else errors[cells]

    def _nodes(self, cells: list[Tensor]) -> Tensor:
        nodes = self.axes[0].ends(cells[0])
        for axis, own in zip(self.axes[1:], cells[1:], strict=True):
            nodes = (nodes[:, :, None] * len(axis) + axis.ends(own)[:, None]).flatten(1)
        return nodes

    def _terms(self, field: Field) -> tuple[Tensor, list[Tensor]]:
        """K as (terms,) scales, and (terms, knots, 3) bands for each axis."""
        h, one = field.diffusion, field.variance.new_ones(())
        if len(self.axes) == 1:
            return one[None], [(self.axes[0].band(*_LUMPED) + h[0, 0] * self.axes[0].band(*_STIFFNESS))[None]]
        # A ridge along a diagonal twists every cell. The plain stencil would penalise that, and blur the ridge.
        skew = h[0, 1].square() / (h[0, 0] * h[1, 1])
        x, y = (
            [lumped, axis.band(*_STIFFNESS), lumped + skew * (axis.band(*_AVERAGED) - lumped)]
            + [axis.band(*_SLOPE), axis.band(*_SLOPE_TURNED)] * field.rotated
            for axis in self.axes
            for lumped in [axis.band(*_LUMPED)]
        )
        scales = [one, h[0, 0], h[1, 1], h[0, 1], h[0, 1]][: len(x)]
        return torch.stack(scales), [torch.stack(x), torch.stack([y[0], y[2], y[1], *y[:2:-1]])]

    def _band_shape(self, order: int) -> tuple[int, ...]:
        return tuple(size for axis in self.axes for size in (len(axis), 2 * order + 1))

    def _stencil(self, order: int, rotated: bool) -> Tensor:
        """Which entries of the (knots, offsets, knots, offsets) product of bands are held."""
        if (order, rotated) not in self._stencils:
            offsets, held = np.arange(-order, order + 1), np.ones((), bool)
            for axis in self.axes:
                reached = np.arange(len(axis))[:, None] + offsets
                held = np.multiply.outer(held, ((reached >= 0) & (reached < len(axis))) | bool(axis.period))
            if len(self.axes) == 1:
                held &= offsets >= 0
            else:
                across, along = offsets[:, None, None], offsets
                held &= (across * len(offsets) + along >= 0) & (rotated | (abs(across) + abs(along) <= order))
            self._stencils[order, rotated] = torch.from_numpy(np.flatnonzero(held)).to(self._device)
        return self._stencils[order, rotated]


def _band_products(left: Tensor, right: Tensor) -> Tensor:
    """Each of (a, knots, width) banded matrices times each of (b, knots, 3), as (a * b, knots, width + 2)."""
    width = left.shape[-1]
    parts = (
        pad(left[:, None, :, place, None] * right.roll(width // 2 - place, 1), (place, width - 1 - place))
        for place in range(width)
    )
    return functools.reduce(torch.add, parts).flatten(0, 1)
