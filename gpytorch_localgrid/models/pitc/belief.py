"""What each path's readings say about the fields: eq. 10 to 13 of Xu et al. (2014)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .prior import SupportPrior
from .summary import Slice, Solution, Summary, log_determinant, reading_root

# The numbers that one working array may hold, when many readings or queries come at once.
WORKING_SIZE = 4_000_000


class Recent(NamedTuple):
    """The readings of the slice that is still open. The paths differ only in where they were taken."""

    points: Tensor  # (paths, n, d)
    values: Tensor  # (fields, n), NaN where missing
    noise: Tensor  # (fields, n)

    def part(self, start: int, stop: int | None = None) -> "Recent":
        return Recent(*(values[:, start:stop].clone() for values in self))


class Correction(NamedTuple):
    """What eq. 12 and 13 need of the recent readings, as (fields, paths, readings, ...)."""

    reduced: Tensor  # their features times the solution's reduction
    whitener: Tensor  # the inverse root of their covariance under the summary, with no column for a missing one
    innovations: Tensor  # whitened
    log_likelihood: Tensor

    @classmethod
    def of(cls, prior: SupportPrior, solution: Solution, recent: Recent) -> "Correction":
        readings = Slice.of(prior, recent.points, recent.values[:, None], recent.noise[:, None])
        reduced = readings.features @ solution.reduction
        root = reading_root(readings.covariance - reduced @ readings.features.mT)
        whitener = torch.linalg.solve_triangular(root, torch.diag_embed(readings.present.to(root)), upper=False)
        surprises = readings.errors - (readings.features * solution.weights[..., None, :]).sum(-1)
        innovations = (whitener * surprises[..., None, :]).sum(-1)
        misfit = innovations.square().sum(-1) + log_determinant(root, readings.present)
        return cls(reduced, whitener, innovations, -misfit / 2)


@dataclass(frozen=True)
class Belief:
    """It never changes, so a refused update leaves nothing behind and an answer keeps the belief that it came from."""

    prior: SupportPrior
    slice_size: int
    summary: Summary
    solution: Solution
    recent: Recent
    correction: Correction

    @classmethod
    def of(cls, prior: SupportPrior, slice_size: int, summary: Summary, recent: Recent) -> "Belief":
        solution = Solution.of(summary)
        return cls(prior, slice_size, summary, solution, recent, Correction.of(prior, solution, recent))

    @classmethod
    def empty(cls, prior: SupportPrior, slice_size: int, fields: int, paths: int) -> "Belief":
        support = prior.support
        recent = Recent(support.new_zeros(paths, 0, support.shape[1]), *support.new_zeros(2, fields, 0))
        return cls.of(prior, slice_size, Summary.empty(fields, paths, support), recent)

    @property
    def log_likelihood(self) -> Tensor:
        """Of all the readings so far, (fields, paths)."""
        return self.solution.log_likelihood + self.correction.log_likelihood

    def extended(self, readings: Recent) -> "Belief":
        """Assimilate each slice that these readings complete, and keep the rest as recent."""
        recent = Recent(*(torch.cat(pair, 1) for pair in zip(self.recent, readings, strict=True)))
        size, summary = self.slice_size, self.summary
        complete = recent.points.shape[1] // size * size
        if not complete:
            single = readings.points.shape[1] == 1
            correction = self._appended(readings) if single else Correction.of(self.prior, self.solution, recent)
            return replace(self, recent=recent, correction=correction)
        stride = size * max(1, self.rows_at_once // size)
        for start in range(0, complete, stride):
            summary = summary.plus(Summary.of(self.prior, *recent.part(start, min(start + stride, complete)), size))
        return Belief.of(self.prior, size, summary, recent.part(complete))

    def merged(self, other: "Belief") -> "Belief":
        """Only one slice can be open, so the other's is closed early unless it can take that place."""
        summary, recent, count = self.summary.plus(other.summary), self.recent, other.recent.points.shape[1]
        if not recent.points.shape[1] and count < self.slice_size:
            recent = other.recent
        elif count:
            summary = summary.plus(Summary.of(self.prior, *other.recent, count))
        return Belief.of(self.prior, self.slice_size, summary, recent)

    def selected(self, paths: Tensor) -> "Belief":
        """These paths, in this order and with any repeats."""
        return replace(
            self,
            summary=Summary(*(part.index_select(1, paths) for part in self.summary)),
            solution=Solution(*(part.index_select(1, paths) for part in self.solution)),
            recent=self.recent._replace(points=self.recent.points[paths]),
            correction=Correction(*(part.index_select(1, paths) for part in self.correction)),
        )

    @property
    def rows_at_once(self) -> int:
        fields, paths, size = self.summary.vector.shape
        return max(1, WORKING_SIZE // (fields * paths * (size + self.slice_size * self.recent.points.shape[2])))

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The fields' means and variances, (fields, paths, n), at (paths, n, d) points or (1, n, d) shared ones."""
        features, prior_variance = self.prior.features(points), self.prior.variance(points)
        mean = self.prior.mean(points) + torch.einsum("fpnm,fpm->fpn", features, self.solution.weights)  # eq. 10
        variance = prior_variance - _quadratic(features, self.solution.reduction)  # eq. 11
        if self.recent.points.shape[1]:
            gains = self._gains(points, features)
            mean = mean + (self.correction.innovations[..., None, :] @ gains)[..., 0, :]  # eq. 12
            variance = variance - gains.square().sum(-2)  # eq. 13
        return mean, variance.maximum(torch.finfo(variance.dtype).eps * prior_variance)

    def covariance(self, points: Tensor) -> Tensor:
        """(fields, paths, n, n) for (paths, n, d) points. A belief of one path serves any number of them."""
        features = self.prior.features(points)
        gains = self._gains(points, features)
        explained = torch.einsum("fpnm,fpml->fpnl", features, self.solution.reduction) @ features.mT
        covariance = self.prior.covariance(points, points) - explained - gains.mT @ gains
        return (covariance + covariance.mT) / 2

    def _appended(self, reading: Recent) -> Correction:
        """The correction with one more row, as in appendix D, at a cost that hardly depends on the others."""
        old, new = (
            self.correction,
            Slice.of(self.prior, reading.points, reading.values[:, None], reading.noise[:, None]),
        )
        reduced, gains = new.features @ self.solution.reduction, self._gains(reading.points, new.features).mT
        gains = gains * new.present[..., None]
        root = reading_root(new.covariance - (reduced * new.features).sum(-1, True) - gains.square().sum(-1, True))
        expected = (new.features * self.solution.weights[..., None, :]).sum(-1)
        innovation = (new.errors - expected - (gains * old.innovations[..., None, :]).sum(-1)) / root[..., 0]
        row = torch.cat([-gains @ old.whitener, new.present[..., None].to(root)], -1) / root
        return Correction(
            torch.cat([old.reduced, reduced], -2),
            torch.cat([torch.nn.functional.pad(old.whitener, (0, 1)), row], -2),
            torch.cat([old.innovations, innovation], -1),
            old.log_likelihood - (innovation[..., 0].square() + log_determinant(root, new.present)) / 2,
        )

    def _gains(self, points: Tensor, features: Tensor) -> Tensor:
        """The covariance under the summary between the whitened recent readings and the points."""
        recent = self.recent.points.expand(max(len(points), len(self.recent.points)), -1, -1)
        explained = torch.einsum("fprm,fpnm->fprn", self.correction.reduced, features)
        return self.correction.whitener @ (self.prior.covariance(recent, points) - explained)


def _quadratic(features: Tensor, matrices: Tensor) -> Tensor:
    """φᵀ M φ. Where many paths share their queries, it is one matrix product over M's lower triangle."""
    size = features.shape[-1]
    if features.shape[1] > 1 or matrices.shape[1] < size:
        return (torch.einsum("fpnm,fpml->fpnl", features, matrices) * features).sum(-1)
    rows, columns = torch.tril_indices(size, size, device=features.device)
    shared = features[:, 0].mT.contiguous()
    products = shared[:, rows] * shared[:, columns] * (1 + (rows != columns))[:, None]
    return matrices.flatten(-2)[..., rows * size + columns] @ products
