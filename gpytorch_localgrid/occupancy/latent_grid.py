"""The bounded grid of cell centres that carries IFOM's latent values, and the prior on it."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._errors import MapSizeError, format_bytes
from ..operators.kronecker_toeplitz import KroneckerToeplitzLinearOperator
from .latent_axis import LatentAxis
from .separable import SeparableKernel

Box = tuple[slice, ...]

# In cells: how far beyond the bounds a measurement still counts, so that a wall on the edge is whole.
MARGIN = 1.0
# The numbers that one step of a batched computation may hold.
CHUNK = 2**22
# Besides the stencils: the vectors of a solve, per node, and the matrices of an axis's factorisation.
_VECTORS, _MATRICES = 32, 6


class Layout(NamedTuple):
    """Cells of side `steps` from `low` on. `tolerance` is the share of the prior's deviation that truncation costs."""

    low: list[float]
    steps: list[float]
    shape: list[int]
    tolerance: float

    @property
    def high(self) -> list[float]:
        return [low + step * count for low, step, count in zip(self.low, self.steps, self.shape, strict=True)]

    def outside(self, x: Tensor) -> Tensor:
        low, high, steps = x.new_tensor([self.low, self.high, self.steps])
        return ((x < low - MARGIN * steps) | (x > high + MARGIN * steps)).any(1)


class LatentGrid:
    """Nodes are in row-major order: the last axis runs fastest."""

    def __init__(self, kernel: nn.Module, layout: Layout, device: torch.device, memory_limit: float) -> None:
        self.layout, self.shape = layout, tuple(layout.shape)
        extents = [step * count for step, count in zip(layout.steps, self.shape, strict=True)]
        separable = SeparableKernel(kernel, layout.steps, extents, device)
        self.variance = separable.variance
        self.axes = [
            LatentAxis(separable, axis, low + step / 2, step, count, layout.tolerance, device)
            for axis, (low, step, count) in enumerate(zip(layout.low, layout.steps, self.shape, strict=True))
        ]
        self._check_size(memory_limit, "at least")
        for axis in self.axes:
            axis.factorise()
        self._check_size(memory_limit, "about")

    @property
    def widths(self) -> tuple[int, ...]:
        return tuple(axis.width for axis in self.axes)

    @property
    def device(self) -> torch.device:
        return self.axes[0].device

    def nodes(self) -> Tensor:
        lines = [axis.first + axis.step * axis.places(axis.count) for axis in self.axes]
        return torch.stack(torch.meshgrid(*lines, indexing="ij"), -1).flatten(0, -2)

    def prior(self) -> KroneckerToeplitzLinearOperator:
        columns = [nn.functional.pad(axis.column, (0, axis.count - axis.stretch)) for axis in self.axes]
        return KroneckerToeplitzLinearOperator(self.variance * columns[0], *columns[1:])

    def times_prior(self, values: Tensor) -> Tensor:
        return self.variance * self._along_axes(LatentAxis.times_prior, values)

    def times_inverse_root(self, values: Tensor) -> Tensor:
        return self._along_axes(LatentAxis.times_inverse_root, values) / math.sqrt(self.variance)

    def locate(self, x: Tensor) -> Tensor:
        return torch.stack([axis.locate(column) for axis, column in zip(self.axes, x.unbind(1), strict=True)], 1)

    def starts(self, at: Tensor) -> Tensor:
        return torch.stack([axis.starts(column) for axis, column in zip(self.axes, at.unbind(1), strict=True)], 1)

    def towards(self, at: Tensor, starts: Tensor, sizes: Sequence[int]) -> list[Tensor]:
        """The factors of k / variance between located points and boxes of nodes, (n, size) for each axis."""
        return [axis.towards(at[:, i], starts[:, i], sizes[i]) for i, axis in enumerate(self.axes)]

    def unexplained(self, starts: Tensor, factors: list[Tensor]) -> Tensor:
        """The paper's lambda(x): the variance that is left once all nodes are known."""
        shares = [axis.explained(starts[:, i], factors[i]) for i, axis in enumerate(self.axes)]
        return self.variance * (1 - torch.stack(shares).prod(0)).clamp_min(0)

    def expand(self, weights: Tensor, x: Tensor) -> Tensor:
        """k(x)^T weights."""
        parts = []
        for at in self.locate(x).split(max(CHUNK // math.prod(self.widths), 1)):
            starts = self.starts(at)
            parts.append(contract(weights, starts, self.towards(at, starts, self.widths)))
        return self.variance * torch.cat(parts)

    def interpolate(self, values: Tensor, x: Tensor) -> Tensor:
        """Linearly between the nodes. Beyond the last place that data can have, it fades as the kernel's square."""
        at, starts, factors = self.locate(x), [], []
        for axis, column in zip(self.axes, at.unbind(1), strict=True):
            inside, size = column.clamp(0, axis.count - 1), min(axis.count, 2)
            starts.append(inside.detach().long().clamp_max(axis.count - size))
            fading = axis.correlation(((column - inside).abs() - 0.5 - MARGIN).clamp_min(0)).square()
            share = inside - starts[-1]
            factors.append(fading[:, None] * torch.stack([1 - share, share][:size], 1))
        return contract(values, torch.stack(starts, 1), factors)

    def _along_axes(self, product: Callable[[LatentAxis, Tensor], Tensor], values: Tensor) -> Tensor:
        for axis in self.axes:  # each comes last in its turn
            values = product(axis, values.movedim(0, -1).contiguous())
        return values

    def _check_size(self, memory_limit: float, how: str) -> None:
        per_node = math.prod(self.widths)
        size = 8 * (math.prod(self.shape) * (per_node + _VECTORS) + _MATRICES * sum(a.stretch**2 for a in self.axes))
        if size > memory_limit:
            raise MapSizeError(
                f"A latent grid of {' x '.join(f'{count:,}' for count in self.shape)} cells, with {per_node:,} numbers "
                f"each, would take {how} {format_bytes(size)}, and the memory limit is {format_bytes(memory_limit)}. "
                "Choose smaller bounds, larger cells or a shorter kernel, or raise the limit. OccupancyGP takes memory "
                "only where there are data."
            )


def contract(values: Tensor, starts: Tensor, factors: list[Tensor]) -> Tensor:
    """For each point, the sum over its box of nodes of the values times the product of its (n, size) factors."""
    for axis, factor in enumerate(factors):
        values = values.unfold(axis, factor.shape[1], 1)
    values = values[starts.unbind(1)]
    for factor in reversed(factors):
        values = torch.einsum("n...i,ni->n...", values, factor)
    return values


def row_products(first: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """The Kronecker product of each row's factors, times the row's number in `first`."""
    product = first[:, None]
    for factor in factors:
        product = (product[:, :, None] * factor.flatten(1)[:, None]).flatten(1)
    return product


def sorted_chunks(corners: Tensor, shape: Sequence[int], size: int) -> Iterator[tuple[Tensor, list[int]]]:
    """At most `size` rows at a time, sorted by their (n, d) corners, and the lengths of the runs of equal corners."""
    keys = corners[:, 0]
    for column, count in zip(corners.unbind(1)[1:], shape[1:], strict=True):
        keys = keys * count + column
    for rows in keys.argsort(stable=True).split(max(size, 1)):
        yield rows, keys[rows].unique_consecutive(return_counts=True)[1].tolist()


def box_at(corner: Sequence[int], sizes: Sequence[int]) -> Box:
    return tuple(slice(start, start + size) for start, size in zip(corner, sizes, strict=True))
