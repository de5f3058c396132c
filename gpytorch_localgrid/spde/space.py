"""The weights of all the fields in one vector: their prior, and the pattern of their information matrix."""

import functools
import itertools

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..operators.gradients import with_gradient
from ..sparse.pattern import Factor, Pattern, Plan
from ..sparse.planning import plan_for
from .elements import Elements, Hats
from .fields import Field

CHUNK = 2**16  # the points or cells that are handled at once


def factorise(plan: Plan, values: Tensor) -> Factor:
    try:
        return plan.factorise(values)
    except NotPSDError:
        raise NotPSDError(
            "Rounding has made the GMRF's precision indefinite. Its nodes are too close together for so long a "
            "lengthscale, or the noise is too small: use a wider spacing, a lower nu or more noise."
        ) from None


def logdet(pattern: Pattern, factor: Factor, values: Tensor) -> Tensor:
    """log |A|, differentiable in the values that were factorised. The gradient costs a selected inversion."""
    return with_gradient(
        factor.logdet(), values, lambda gradient: gradient * pattern.multiplicity() * factor.selected_inverse()
    )


class Space:
    """It depends on where the nodes are, and serves any hyperparameters. Fields and points are in local units."""

    def __init__(self, elements: list[Elements], fields: list[Field], device: torch.device) -> None:
        self.elements, self.device = elements, device
        self.starts = [0, *itertools.accumulate(each.size for each in elements)]
        self.size, self._rotated = self.starts[-1], [field.rotated for field in fields]
        own = [
            (rows + start, columns + start)
            for each, field, start in zip(elements, fields, self.starts, strict=False)
            for rows, columns in [each.pairs(field.order, field.rotated)]
        ]
        shared = [
            (rows + self.starts[one], columns + self.starts[other])
            for one, other in itertools.combinations(range(len(elements)), 2)
            for rows, columns in [elements[one].overlaps(elements[other])]
        ]
        self.pattern = Pattern(self.size, own + shared, device)
        self._places = torch.cat([self.pattern.find(*map(self.pattern.tensor, pair)) for pair in own])

    @functools.cached_property
    def plan(self) -> Plan:
        """Coarse fields go to the separators first: one of their nodes parts what many fine ones would."""
        positions = np.concatenate([each.positions(self.elements) for each in self.elements])
        sizes = np.diff(self.starts)
        return plan_for(self.pattern, positions, np.repeat(-sizes, sizes))

    def prior(self, fields: list[Field]) -> Tensor:
        """The values of the precision Q on the pattern. They are differentiable."""
        parts = [each.power(f, f.order) / f.forcing for each, f in zip(self.elements, fields, strict=True)]
        return parts[0].new_zeros(len(self.pattern)).index_add_(0, self._places, torch.cat(parts))

    def hats(self, points: Tensor, fields: list[Field]) -> Hats:
        """Of the sum of the fields, except that `beyond` has a column for each."""
        if len(points) > CHUNK:
            return Hats(*map(torch.cat, zip(*(self.hats(part, fields) for part in points.split(CHUNK)), strict=True)))
        parts = [each.hats(points, field) for each, field in zip(self.elements, fields, strict=True)]
        return Hats(
            torch.cat([part.nodes + start for part, start in zip(parts, self.starts, strict=False)], 1),
            torch.cat([part.weights for part in parts], 1),
            torch.stack([part.beyond for part in parts], 1),
            torch.stack([part.unresolved for part in parts]).sum(0),
        )

    def at_corners(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        parts = [each.at_corners(cells) for each in self.elements]
        nodes = torch.cat([nodes + start for (nodes, _), start in zip(parts, self.starts, strict=False)], 1)
        return nodes, torch.cat([weights for _, weights in parts], 2)

    def places(self, nodes: Tensor) -> Tensor:
        """Where the lower triangle of each (k, k) block among (n, k) nodes lies in the pattern."""
        one, other = lower_triangle(nodes)
        return self.pattern.find(nodes[:, one], nodes[:, other])

    def forms(self, values: Tensor, nodes: Tensor, weights: Tensor) -> Tensor:
        """phi^T M phi at each point, for a matrix M on the pattern."""
        one, other = lower_triangle(nodes)
        parts = [
            (values[self.places(rows)] * own[:, one] * own[:, other]) @ (2.0 - (one == other).double())
            for rows, own in zip(nodes.split(CHUNK), weights.split(CHUNK), strict=True)
        ]
        return torch.cat(parts)

    @functools.cached_property
    def operators(self) -> list[tuple[Pattern, Tensor, Plan]]:
        """For each field, the pattern of K, where the values of `Elements.power` lie in it, and its plan."""
        found = []
        for each, rotated in zip(self.elements, self._rotated, strict=True):
            pattern = Pattern(each.size, [pair := each.pairs(1, rotated)], self.device)
            found.append((pattern, pattern.find(*map(pattern.tensor, pair)), plan_for(pattern, each.positions([each]))))
        return found


def expand(nodes: Tensor, hats: Tensor, weights: Tensor) -> Tensor:
    """B W, for the (n, k) nodes and values of the hat functions at n points."""
    total = weights.new_zeros(len(nodes), weights.shape[1])
    for rows, own in zip(nodes.T, hats.T, strict=True):
        total = total + own[:, None] * weights[rows]
    return total


def lower_triangle(nodes: Tensor) -> tuple[Tensor, Tensor]:
    """The rows and columns of that of a block among (n, k) nodes."""
    one, other = torch.tril_indices(nodes.shape[1], nodes.shape[1], device=nodes.device)
    return one, other


class Prior:
    """The factorised prior. Q is a product of K's, and a factor of K costs a fraction of one of Q.

    Attributes:
        factors: of each field's K.
    """

    def __init__(self, space: Space, fields: list[Field]) -> None:
        self._space, self._fields, self._values = space, fields, []
        for each, field, (pattern, places, _) in zip(space.elements, fields, space.operators, strict=True):
            self._values.append(field.axes.new_zeros(len(pattern)).index_add_(0, places, each.power(field, 1)))
        self.factors = [
            factorise(plan, values) for (*_, plan), values in zip(space.operators, self._values, strict=True)
        ]

    def logdet(self) -> Tensor:
        """log |Q|. It is differentiable."""
        parts = zip(self._space.elements, self._fields, self._space.operators, self.factors, self._values, strict=True)
        terms = [
            field.order * logdet(pattern, factor, values)
            - (field.order - 1) * each.mass().log().sum()
            - each.size * field.forcing.log()
            for each, field, (pattern, *_), factor, values in parts
        ]
        return torch.stack(terms).sum()

    @torch.no_grad()
    def solve(self, rhs: Tensor) -> Tensor:
        """Q^-1 B, for (size, p) columns."""
        results = []
        for each, field, factor, part in self._parts(rhs):
            part = factor.solve(part)
            for _ in range(field.order - 1):
                part = factor.solve(each.mass()[:, None] * part)
            results.append(field.forcing * part)
        return torch.cat(results)

    @torch.no_grad()
    def colour(self, white: Tensor) -> Tensor:
        """Independent standard normal (size, p) columns become draws of the weights."""
        results = []
        for each, field, factor, part in self._parts(white):
            mass = each.mass()[:, None]
            part = factor.colour(part) if field.order % 2 else factor.solve(mass.sqrt() * part)
            results.append(field.forcing.sqrt() * (factor.solve(mass * part) if field.order > 2 else part))
        return torch.cat(results)

    def _parts(self, columns: Tensor) -> list[tuple[Elements, Field, Factor, Tensor]]:
        parts = columns.split([each.size for each in self._space.elements])
        return list(zip(self._space.elements, self._fields, self.factors, parts, strict=True))
