"""The weight space of points under a sum of Matern fields, whose weights are the fields' values at the nodes."""

from functools import cached_property

import torch
from torch import Tensor

from ..models.gmrf.content import LEAST_NOISE
from ..operators.gradients import Piece, implicit_solution, summed
from ..operators.weight_space import WeightSpace
from ..sparse.pattern import Factor
from ..spde.elements import Domain
from ..spde.fields import Field
from ..spde.space import CHUNK, Prior, Space, expand, factorise, logdet, lower_triangle
from .gmrf_layout import Layout


class NodePrior:
    """The distribution of the weights, for fields in local units. Its results are differentiable in them."""

    def __init__(self, space: Space, fields: list[Field]) -> None:
        self.space, self.values, self.factors = space, space.prior(fields), Prior(space, fields)

    def product(self, weights: Tensor) -> Tensor:
        """Q W."""
        columns = [self.space.pattern.product(self.values, column) for column in weights.T]
        return torch.stack(columns, 1) if columns else weights

    def solve(self, rhs: Tensor) -> Tensor:
        """Q^-1 V."""
        return implicit_solution(self.factors.solve(rhs), lambda w: rhs - self.product(w), self.factors.solve)

    def draw(self, count: int) -> Tensor:
        """(size, count). A draw changes by -Q^-1 dQ w / 2, which changes its covariance as Q^-1 changes."""
        white = torch.randn(self.space.size, count, dtype=torch.float64, device=self.space.device)
        return implicit_solution(self.factors.colour(white), lambda w: -self.product(w) / 2, self.factors.solve)


def project(nodes: Tensor, hats: Tensor, values: Tensor, size: int) -> Tensor:
    """B^T Y, the transpose of `expand`."""
    total = values.new_zeros(size, values.shape[1])
    for rows, own in zip(nodes.T, hats.T, strict=True):
        total.index_add_(0, rows, own[:, None] * values)
    return total


class GMRFSpace(WeightSpace):
    """The detail between nodes adds to the noise, as it does in a `GMRF`. The nodes stand still under a gradient.

    `fields` and `x` are in the user's units.
    """

    def __init__(self, layout: Layout, domain: Domain, fields: list[Field], x: Tensor, noise: Tensor) -> None:
        fields, points = list(map(domain.local_field, fields)), domain.local(x)
        cells, corners = domain.locate(points)
        space = layout.space(domain, cells, fields)
        self._nodes, at_corners = space.at_corners(cells)
        self._hats = (corners[..., None] * at_corners).sum(1)
        self._layout, self._prior = layout, NodePrior(space, fields)
        least = LEAST_NOISE * torch.stack([field.variance for field in fields]).sum()
        super().__init__((noise + domain.unresolved(points, fields)).maximum(least))

    def expand(self, weights: Tensor) -> Tensor:
        return expand(self._nodes, self._hats, weights)

    def project(self, values: Tensor) -> Tensor:
        return project(self._nodes, self._hats, values, self._prior.space.size)

    def prior_product(self, weights: Tensor) -> Tensor:
        return self._prior.product(weights)

    def invert(self, vectors: Tensor) -> Tensor:
        return self.factored[1].solve(vectors)

    def log_gain(self) -> Tensor:
        values, factor = self.factored
        return logdet(self._prior.space.pattern, factor, values) - self._prior.factors.logdet()

    def draw(self, count: int) -> Tensor:
        """(n, count), with the noise."""
        values = self.expand(self._prior.draw(count))
        return values + self.precision.rsqrt() * torch.randn_like(values)

    @cached_property
    def factored(self) -> tuple[Tensor, Factor]:
        """The values of the information matrix, and their factor."""
        space, (one, other) = self._prior.space, lower_triangle(self._nodes)
        places, rows = self._layout.places(space, self._nodes), torch.arange(len(self._nodes), device=space.device)

        def work(hats: Tensor, precision: Tensor) -> Tensor:
            return (hats[:, one] * hats[:, other] * precision).flatten()

        def pieces() -> list[Piece]:
            parts = zip(rows.split(CHUNK), places.split(CHUNK), strict=True)
            return [Piece((part, part), work, own.flatten()) for part, own in parts]

        prior = self._prior.values
        values = prior + summed(prior.new_zeros(len(prior)), pieces, self._hats, self.precision)
        return values, factorise(space.plan, values)
