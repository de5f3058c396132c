"""The Gaussian basis for measurements of a field or of its gradient, with several right-hand sides.

Gradients keep the structure of `gaussian.py`. With m the midpoint of two nodes and 2 h their offset, on each axis
(x - u_i)(x - u_j) = (x - m)^2 - h^2. So the data's part of A is two fields on the half lattice:

    A[i, j] = delta_ij + exp(-|u_i - u_j|^2 / 2 l^2) (g2(m) - |2 h / l^2|^2 g(m)),

where g2 is g with each measurement's Gaussian times |2 (x - m) / l^2|^2.
"""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from . import separable
from .basis import WORKSPACE, Entries
from .footprint import Footprint, on_device, stacked
from .gaussian import GaussianBasis
from .gaussian_loops import Bump
from .groups import Groups
from .profile import KernelProfile
from .tiles import TileArray, gather

# In lengthscales, between the two layers of a flat basis. The next ones out then have 4e-6 of their height.
_LAYER_SPACING = 2.5

Orders = tuple[int, ...]  # how often a function is differentiated along each axis


class DerivativeBasis(GaussianBasis):
    """A measurement has `outputs` numbers of one precision: the field, or with `gradient` its slope along each axis.

    The nodes hold `sides` channels of weights, and then as many of right-hand sides.
    """

    def __init__(self, profile: KernelProfile, steps: np.ndarray, gradient: bool, sides: int) -> None:
        super().__init__(profile, steps)
        self.gradient, self.sides, self.node_channels = gradient, sides, 2 * sides
        self.channels *= 1 + gradient
        self._axes = [tuple(row) for row in np.eye(self.dims, dtype=int).tolist()]
        self.orders: list[Orders] = self._axes if gradient else [(0,) * self.dims]
        self.outputs, self._offset_term = len(self.orders), False
        self._slopes = 2 * self.ratios**2 / steps  # of a function's logarithm, per node of distance
        self._weights = stacked(self.support.nodes, np.arange(sides))
        self._vectors = stacked(self.support.nodes, sides + np.arange(sides))
        squares = self.information_footprint
        self._second_field = Footprint(squares.nodes, squares.column // self.tile_side**self.dims + 2**self.dims)

    @property
    def rows_at_once(self) -> int:
        return super().rows_at_once // self.sides

    def offset_term(self) -> "DerivativeBasis":
        """A copy whose `entries` are the term of A with g, which is stored negated after g2."""
        other = copy.copy(self)
        other.plans, other._offset_term = {}, True
        return other

    def entries(self, offsets: np.ndarray) -> Entries:
        prior, scale, channel, shift = super().entries(offsets)
        if not self._offset_term:
            return Entries(prior, scale, channel, shift)
        return Entries(0 * prior, scale * np.square(offsets / 2 * self._slopes).sum(1), channel + 2**self.dims, shift)

    def coupling_radius(self, peak: float) -> int:
        """For smooth weights the two terms nearly cancel, so their tails matter for longer."""
        return super().coupling_radius(peak * (30 if self.gradient else 1))

    def add(
        self, groups: Groups, precision: Tensor, weighted: Tensor, information: TileArray, nodes: TileArray
    ) -> None:
        """`weighted` is (n, outputs, sides): the precision times the values of each right-hand side."""
        places = torch.arange(self.square.low, self.square.low + self.square.width, device=precision.device) / 2
        for tiles, rows, real in groups.bundles(self.rows_at_once):
            local, owners = groups.local[rows], groups.tiles[tiles]
            lines, amounts = separable.bumps(local, self.square), (precision[rows] * real * self.height**2)[..., None]
            field = separable.splat(lines, amounts)[..., 0]
            if self.gradient:
                information.add_patches(owners, self._second_field, -field)
                field.zero_()
                for axis, slope in enumerate(self._slopes):
                    changed = lines.clone()
                    changed[axis] *= (slope * (local[..., axis, None] - places)).square()
                    field += separable.splat(changed, amounts)[..., 0]
            information.add_patches(owners, self.information_footprint, field)
            vectors = self.spread(local, weighted[rows] * real[..., None, None], self.function)
            nodes.add_patches(owners, self._vectors, vectors.mT.flatten(1))

    def spread(self, local: Tensor, amounts: Tensor, bump: Bump) -> Tensor:
        """The transpose of measuring: (runs, n, outputs, p) amounts -> (runs, nodes of the bump's box, p)."""
        parts = (
            separable.splat(self._lines(local, bump, orders), amounts[:, :, output])
            for output, orders in enumerate(self.orders)
        )
        return self.height * sum(parts, amounts.new_zeros(()))

    def measured(self, groups: Groups, nodes: TileArray, slopes: bool = False) -> Tensor:
        """(n, outputs, sides) for the stored weights, or their (n, outputs, d, sides) slopes; differentiable."""
        wanted = [tuple(map(sum, zip(a, b, strict=True))) for a in self.orders for b in self._axes] if slopes else None
        table, parts = nodes.locate(groups.tiles, self._weights), []
        for tiles, rows, real in groups.bundles(
            WORKSPACE // self.sides // self.function.width ** max(self.dims - 1, 1)
        ):
            weights = gather(nodes.data, table[tiles], self._weights).unflatten(1, (self.sides, -1)).mT * self.height
            found = {
                orders: separable.interpolate(self._lines(groups.local[rows], self.function, orders), weights)[real]
                for orders in set(wanted or self.orders)
            }
            parts.append(torch.stack([found[orders] for orders in wanted or self.orders], 1))
        return torch.cat(parts).unflatten(1, (self.outputs, self.dims)) if slopes else torch.cat(parts)

    def features(self, local: Tensor, footprint: Footprint) -> Tensor:
        """(n, d) -> (n, outputs, nodes): what each of the footprint's weights adds to a measurement."""
        bump = self.function._replace(low=footprint.low, width=footprint.side)
        places = on_device(footprint.nodes - footprint.low, local)
        rows = [
            math.prod(line[:, places[:, axis]] for axis, line in enumerate(self._lines(local, bump, orders)))
            for orders in self.orders
        ]
        return self.height * torch.stack(rows, 1)  # type: ignore[arg-type]

    def _lines(self, local: Tensor, bump: Bump, orders: Orders) -> Tensor:
        """`separable.bumps`, differentiated in the user's units."""
        lines = list(separable.bumps(local, bump))
        places = torch.arange(bump.low, bump.low + bump.width, device=local.device)
        for axis in np.flatnonzero(orders):
            slope = float(self._slopes[axis])
            first = slope * (places - local[..., axis, None])
            lines[axis] = lines[axis] * (first if orders[axis] == 1 else first**2 - slope / float(self.steps[axis]))
        return torch.stack(lines)


class FlatBasis(DerivativeBasis):
    """For all three components of a gradient on the plane z = `level`, given the plane's kernel and steps.

    There, a potential is just its value and its slope across the plane. Two layers of nodes, one on either side, give
    both exactly the prior's variance if their functions' width, in lengthscales, equals their distance in widths.
    """

    def __init__(self, profile: KernelProfile, steps: np.ndarray, across: float, sides: int) -> None:
        width = _LAYER_SPACING * across
        volume = profile.changed(dims=3, lengths=np.r_[profile.lengths, width])
        super().__init__(volume, np.r_[steps[:2], _LAYER_SPACING * width], True, sides)
        self.level, self.spacing = 1.5 * self.steps[2], float(self.ratios[:2].mean())
        self.height /= math.sqrt(2 * math.exp(-(_LAYER_SPACING**2) / 2) * _LAYER_SPACING * math.sqrt(2 / math.pi))
