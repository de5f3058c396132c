"""A GMRF's lattices cut into overlapping strips, and the sparse matrices of one strip."""

import math

import numpy as np
import torch
from torch import Tensor

from ..sparse.pattern import Pattern
from ..sparse.planning import plan_for
from ..spde.axis import Axis
from ..spde.cost import solve_bytes
from ..spde.fields import Field
from ..spde.lattice import Lattice
from ..spde.space import Space

_BYTES_PER_PAIR = 300  # of shared nodes: their part of the pattern, the plan, the fronts and the messages


class Strips:
    """Where each strip starts and stops in each field's lattice. A *line* is the nodes at one knot of the `axis`.

    Strip k takes the measurements and points from cut k - 1 up to cut k. It holds every line that those touch, and so
    many past the cut that no precision reaches from the lines before the shared ones to those after them.

    Args:
        lattices: of the whole map, one for each field. They hold only their axes.
        finest: the field whose lines are counted.
        stride: its lines from one cut to the next.
        overlap: its lines that neighbours share, if that is more than they must.
    """

    def __init__(
        self, lattices: list[Lattice], fields: list[Field], finest: int, axis: int, stride: int, overlap: int
    ) -> None:
        self.lattices, self.fields, self.axis = lattices, fields, axis
        self.cuts = lattices[finest].axes[axis].knots[stride : -max(overlap, fields[finest].order) : stride]
        self.starts, self.stops = np.empty((2, len(self.cuts) + 1, len(fields)), np.int64)
        for number, (lattice, field) in enumerate(zip(lattices, fields, strict=True)):
            knots, lines = lattice.axes[axis].knots, max(field.order, overlap // lattice.steps[axis])
            starts = np.append(0, (np.searchsorted(knots, self.cuts, "right") - 1).clip(0, len(knots) - 2))
            # A coarser field's cut may fall inside a cell, and both strips then need that cell's two ends.
            stops = np.maximum(starts[1:] + lines, np.searchsorted(knots, self.cuts) + 1)
            self.starts[:, number] = starts
            self.stops[:, number] = np.append(stops, len(knots)).clip(starts + 2, len(knots))
        self._widths = np.array([each.size // len(each.axes[axis]) for each in lattices])

    def __len__(self) -> int:
        return len(self.starts)

    def shared_sizes(self) -> list[int]:
        """The nodes in each overlap."""
        return ((self.stops[:-1] - self.starts[1:]) @ self._widths).tolist()

    def solve_bytes(self) -> float:
        """About the peak for the largest strip."""
        shapes = [[float(len(axis)) for axis in each.axes] for each in self.lattices]
        for shape, lines in zip(shapes, (self.stops - self.starts).max(0), strict=True):
            shape[self.axis] = float(lines)
        loops = sum(bool(axis.period) for axis in self.lattices[0].axes)
        return solve_bytes(shapes, self.fields, loops) + _BYTES_PER_PAIR * max(self.shared_sizes(), default=0) ** 2

    def part(self, field: int, start: int, stop: int, device: torch.device, massive_ends: bool = False) -> Lattice:
        """Some lines of one field, as a lattice that ends with them.

        An end that faces a gap between two paddings has no mass to divide by, unless `massive_ends` is set.
        """
        whole = self.lattices[field]
        axes, along = list(whole.axes), whole.axes[self.axis]
        fade = along.fade[start:stop].copy()
        if massive_ends:
            fade[[0, -1]] = 0
        axes[self.axis] = Axis(along.knots[start:stop], fade, None, device)
        return Lattice(axes, whole.steps, device)


class Strip:
    """One submap's nodes. Its `pattern` is that of its `space`, with a dense block for the nodes of each overlap.

    Attributes:
        before, after: the nodes shared with each neighbour, in the order that the neighbour has them.
        places: where the entries of the space's pattern lie in this one.
    """

    def __init__(self, strips: Strips, number: int, device: torch.device) -> None:
        self._strips, self._device = strips, device
        starts, stops = strips.starts[number], strips.stops[number]
        self._spans = list(zip(starts.tolist(), stops.tolist(), strict=True))
        self._lattices = [strips.part(field, *span, device) for field, span in enumerate(self._spans)]
        self.space = space = Space(list(self._lattices), strips.fields, device)

        before = self._nodes(starts, strips.stops[number - 1] if number else starts)
        after = self._nodes(strips.starts[number + 1] if number + 1 < len(strips) else stops, stops)
        own = (space.pattern.rows, space.pattern.columns)
        blocks = [
            (nodes[one], nodes[other]) for nodes in (before, after) for one, other in [np.tril_indices(len(nodes))]
        ]
        self.pattern = pattern = Pattern(space.size, [own, *blocks], device)
        self.before, self.after = pattern.tensor(before), pattern.tensor(after)
        self.places = pattern.find(*map(pattern.tensor, own))

        positions = np.concatenate([each.positions(self._lattices) for each in self._lattices])
        sizes = np.diff(space.starts)
        self.plan = plan_for(pattern, positions, np.repeat(-sizes, sizes))

    def block(self, nodes: Tensor) -> Tensor:
        """Where the square block of an overlap's nodes lies in the pattern."""
        return self.pattern.find(nodes[:, None], nodes)

    def prior(self) -> Tensor:
        """The whole map's precision among these nodes. It is read from a longer strip, whose own ends do not show."""
        strips, values = self._strips, torch.zeros(len(self.pattern), dtype=torch.float64, device=self._device)
        for number, (field, (start, stop)) in enumerate(zip(strips.fields, self._spans, strict=True)):
            margin = min(start, field.order + 1)
            longer = strips.part(number, start - margin, stop + field.order + 1, self._device, massive_ends=True)
            own = np.full(longer.size, -1)
            own[_lines(longer, strips.axis, margin, margin + stop - start)] = np.arange(*self.space.starts[number:][:2])
            rows, columns = (self.pattern.tensor(own[nodes]) for nodes in longer.pairs(field.order, field.rotated))
            inside = (rows >= 0) & (columns >= 0)
            entries = longer.power(field, field.order)[inside] / field.forcing
            values.index_add_(0, self.pattern.find(rows[inside], columns[inside]), entries)
        return values

    def _nodes(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Those of these lines of the whole map, field after field."""
        parts = zip(self._lattices, self._spans, self.space.starts, starts, stops, strict=False)
        return np.concatenate(
            [
                offset + _lines(lattice, self._strips.axis, start - first, stop - first)
                for lattice, (first, _), offset, start, stop in parts
            ]
        )


def _lines(lattice: Lattice, axis: int, start: int, stop: int) -> np.ndarray:
    shape = [len(each) for each in lattice.axes]
    return np.arange(math.prod(shape)).reshape(shape).take(np.arange(start, stop), axis).ravel()
