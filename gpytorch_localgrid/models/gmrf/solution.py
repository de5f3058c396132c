"""The exact posterior of one output of a GMRF, and its answers at points."""

import functools

import torch
from torch import Tensor

from ..._errors import MapSizeError, format_bytes
from ...operators.gradients import with_gradient
from ...operators.lazy_covariance import jittered_root
from ...spde.elements import Domain
from ...spde.fields import Field
from ...spde.space import Prior, Space, factorise
from ...spde.sums import Sums
from ..readings import BatchReading
from .fields import total_variance

_COLUMNS = 2**24  # entries of the right-hand sides that are solved for at once
# The prior variance times the information in one cell. More, as from a parked sensor, would round the prior away.
_HEAVIEST = 2e12
_MOST_JOINT = 2**27  # entries of joint covariances
_MOST_BEYOND = 10_000  # points past the nodes that can be sampled together


class Solution:
    """It never changes: new data make a new one. `fields` are in the domain's local units."""

    def __init__(self, domain: Domain, space: Space, fields: list[Field], sums: Sums) -> None:
        self.domain, self.space, self.fields = domain, space, fields
        matrix, vector, squares = sums.capped(_HEAVIEST / total_variance(fields)).information(space)
        self.factor = factorise(space.plan, matrix.add_(space.prior(fields)))
        self.weights = self.factor.solve(vector[:, None])[:, 0]
        self._misfit = squares - vector @ self.weights

    @functools.cached_property
    def covariances(self) -> Tensor:
        """Of the weights, on the pattern."""
        with torch.inference_mode(False):
            return self.factor.selected_inverse()

    def deviance(self) -> Tensor:
        """y^T K^-1 y + log |K| - log |R|, for the covariance K of the measurements and that of their noise, R."""
        return self._misfit + self.factor.logdet() - Prior(self.space, self.fields).logdet()


class GMRFReading(BatchReading):
    """At (n, d) points in local units."""

    def __init__(self, solution: Solution, points: Tensor) -> None:
        self._solution, self._points = solution, points
        self._hats = hats = solution.space.hats(points, solution.fields)
        self._variance: Tensor | None = None
        self.mean = (hats.weights * solution.weights[hats.nodes]).sum(1)

    def variance(self) -> Tensor:
        if self._variance is None:
            solution, hats = self._solution, self._hats
            resolved = solution.space.forms(solution.covariances, hats.nodes, hats.weights)
            self._variance = resolved + hats.unresolved
            if hats.beyond.any():
                origin = resolved.new_zeros(solution.domain.dims)
                priors = torch.stack([solution.domain.covariance([field], origin) for field in solution.fields])
                self._variance = self._variance + hats.beyond.square() @ priors
        return self._variance

    def covariances(self, sets: Tensor, width: int) -> Tensor:
        (count, size), solution, hats = sets.shape, self._solution, self._hats
        # The gradient of each entry reaches its two points through the two triangles of the whole matrix.
        columns = size if hats.weights.requires_grad else width
        if (entries := count * size * columns) > _MOST_JOINT:
            raise MapSizeError(
                f"The joint covariance of these {count * size:,} queries would take {format_bytes(40 * entries)}. Ask "
                "for fewer points, or use .variance or .sample(), which have no such limit."
            )
        owners = torch.arange(count, device=sets.device).repeat_interleave(columns)
        parts, most = [], max(1, _COLUMNS // max(solution.space.size, size * hats.nodes.shape[1]))
        for rows, own in zip(sets[:, :columns].flatten().split(most), owners.split(most), strict=True):
            steps = torch.arange(len(rows), device=rows.device)
            units = solution.weights.new_zeros(solution.space.size, len(rows))
            units.index_put_((hats.nodes[rows], steps[:, None]), hats.weights[rows].detach(), accumulate=True)
            solved = solution.factor.solve(units)[hats.nodes[sets[own]], steps[:, None, None]]
            parts.append((hats.weights[sets[own]] * solved).sum(-1))
        result = torch.cat(parts).view(count, columns, size).mT
        if columns == size:
            result = with_gradient((result + result.mT) / 2, result + result.mT)[..., :width]
        result = result + (sets[:, :, None] == sets[:, None, :width]) * hats.unresolved[sets][..., None]
        points = self._points[sets]
        for field, beyond in zip(solution.fields, hats.beyond[sets].unbind(-1), strict=True):
            if beyond.any():
                prior = solution.domain.covariance([field], points[:, :, None] - points[:, None, :width])
                result = result + beyond[:, :, None] * prior * beyond[:, None, :width]
        return result

    def samples(self, count: int) -> Tensor:
        solution, hats, draws = self._solution, self._hats, []
        most = max(1, _COLUMNS // max(solution.space.size, hats.nodes.numel()))
        for part in torch.arange(count, device="cpu").split(most):
            weights = solution.factor.colour(self._white(solution.space.size, len(part)))
            draws.append((hats.weights[..., None] * weights[hats.nodes]).sum(1))
        detail = hats.unresolved.clamp(min=1e-300).sqrt()[:, None] * self._white(len(self.mean), count)
        result = torch.cat(draws, 1) + detail
        for field, beyond in zip(solution.fields, hats.beyond.T, strict=True):
            if len(rows := beyond.nonzero()[:, 0]) > _MOST_BEYOND:
                raise MapSizeError(
                    f"{len(rows):,} of these points lie where the map has returned to its prior, and sampling those "
                    f"would take {format_bytes(24 * len(rows) ** 2)}. Keep to the mapped area, or raise its padding."
                )
            if len(rows):
                points = self._points[rows]
                root = jittered_root(solution.domain.covariance([field], points[:, None] - points), points.dtype)
                result = result.index_add(0, rows, beyond[rows, None] * (root @ self._white(len(rows), count)))
        return result.T

    def _white(self, rows: int, columns: int) -> Tensor:
        return torch.randn(rows, columns, dtype=torch.float64, device=self.mean.device)
