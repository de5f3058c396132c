"""The exact marginal likelihood of measurements under a sum of fields, with what Newton's method needs of it.

With the covariance K = B Q^-1 B^T + R of the measurements, and a = K^-1 y, the curvature is the *average information*
(Gilmour, Thompson and Cullis 1995): v_i^T K^-1 v_j / 2, where v_i = (dK / d theta_i) a. It costs one solve more.
"""

import math

import torch
from torch import Tensor

from .elements import Domain
from .fields import Field
from .space import Prior, Space, expand, factorise, lower_triangle


class Design:
    """Measurements at (n, d) local points, on nodes that stay where they are while the hyperparameters change."""

    def __init__(self, domain: Domain, points: Tensor, fields: list[Field]) -> None:
        self.domain, self.points, device = domain, points, points.device
        cells, corners = domain.locate(points)
        self.space = Space(domain.elements(domain.widened([], cells), fields, device), fields, device)
        self.nodes, weights = self.space.at_corners(cells)
        self.weights = (corners[:, None] @ weights)[:, 0]
        one, other = lower_triangle(self.nodes)
        self.places, self.products = self.space.places(self.nodes), self.weights[:, one] * self.weights[:, other]

    def expand(self, weights: Tensor) -> Tensor:
        """B W."""
        return expand(self.nodes, self.weights, weights)

    def project(self, values: Tensor) -> Tensor:
        """B^T Y, without gradients. For the few columns of a fit, one at a time is the fastest."""
        total = values.new_zeros(values.shape[1], self.space.size)
        for row, column in zip(total, values.T, strict=True):
            row.index_add_(0, self.nodes.flatten(), (self.weights * column[:, None]).flatten())
        return total.T


class Likelihood:
    """At one set of hyperparameters. `errors` are the measurements less their prior mean, and `noise` their variances.

    Attributes:
        value: minus the log likelihood.
    """

    def __init__(self, design: Design, fields: list[Field], errors: Tensor, noise: Tensor) -> None:
        self._design, self._fields, space = design, fields, design.space
        self._precision, self._prior = space.prior(fields), Prior(space, fields)
        self._noise, self._prior_logdet = noise + design.domain.unresolved(design.points, fields), self._prior.logdet()
        with torch.no_grad():
            data = (design.products / self._noise[:, None]).flatten()
            self._factor = factorise(space.plan, self._precision.index_add(0, design.places.flatten(), data))
            self._weights, self.scaled_errors = (part[:, 0] for part in self._explain(errors[:, None]))
            logdet = self._factor.logdet() - self._prior_logdet + (2 * math.pi * self._noise).log().sum()
            self.value = (logdet + errors @ self.scaled_errors).item() / 2

    def backward(self) -> None:
        """Add the gradient of `value` to the kernel's and the noise's parameters."""
        design, pattern = self._design, self._design.space.pattern
        with torch.no_grad():
            moments = self._factor.selected_inverse().mul_(pattern.multiplicity())
            spread = (moments[design.places] * design.products).sum(1)
            by_noise = (1 - spread / self._noise) / self._noise - self.scaled_errors.square()
            ends = (self._weights.index_select(0, pattern.tensor(end)) for end in (pattern.rows, pattern.columns))
            moments += math.prod(ends) * pattern.multiplicity()
        total = moments @ self._precision + by_noise @ self._noise - self._prior_logdet
        if total.requires_grad:
            (total / 2).backward()

    @torch.no_grad()
    def changes(self, nearby: list[tuple[list[Field], Tensor]]) -> Tensor:
        """(n, k): about how K a changes when the fields and the noise change slightly, in each of k ways.

        The change of a power of the operator is taken as if it commuted, which it does away from the padding.
        """
        design, space, parts = self._design, self._design.space, []
        for number, (each, field, (pattern, places, _)) in enumerate(
            zip(space.elements, self._fields, space.operators, strict=True)
        ):
            weights = self._weights[space.starts[number] : space.starts[number + 1]]
            moved = [fields[number] for fields, _ in nearby]
            pushes, base = weights.new_zeros(len(weights), len(nearby)), each.power(field, 1)
            for column, other in enumerate(moved):
                if not torch.equal(other.axes, field.axes):
                    values = torch.zeros_like(base).index_add_(0, places, each.power(other, 1) - base)
                    pushes[:, column] = pattern.product(values, weights)
            gains = torch.stack([other.forcing / field.forcing - 1 for other in moved])
            parts.append(weights[:, None] * gains - field.order * self._prior.factors[number].solve(pushes))
        noises = torch.stack([noise + design.domain.unresolved(design.points, fields) for fields, noise in nearby], 1)
        return design.expand(torch.cat(parts)) + (noises - self._noise[:, None]) * self.scaled_errors[:, None]

    @torch.no_grad()
    def inverse_forms(self, columns: Tensor) -> Tensor:
        """V^T K^-1 V."""
        return columns.T @ self._explain(columns)[1]

    def _explain(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The weights that best explain each column, and K^-1 times it."""
        weights = self._factor.solve(self._design.project(columns / self._noise[:, None]))
        return weights, (columns - self._design.expand(weights)) / self._noise[:, None]
