"""subGPBF: a dense GP solved submap by submap, which is algorithm 1 of Sun's thesis.

A submap's covariance is never formed. The forward update, the fusion and the backward update each add a product of
thin matrices to the prior's, and only the overlap's block and the diagonal are read from the sum.
"""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from .bands import Bands
from .chain import backwards, check_layout
from .dense import COLUMNS, MORE_NOISE, ROUNDING
from .gaussians import CovarianceForm, Estimate, cholesky, whiten
from .problem import MEMORY_LIMIT, Problem, Sources


@torch.no_grad()
def sub_gpbf(
    sources: Sources,
    points: Any,
    covar_module: Kernel,
    mean_module: Mean | None = None,
    *,
    submap_size: float | None = None,
    overlap: float | None = None,
    axis: int | None = None,
    memory_limit: float = MEMORY_LIMIT,
) -> Estimate:
    """`gpbf` from a chain of submaps, at a cost that is linear in the map's length. One is in memory at a time.

    Neighbours share the field at the measurements in their overlap, and are taken to be independent given that. This
    is exact for a Markov prior, such as Matern 1/2 in 1-D, and otherwise an approximation. Errors are raised as by
    `gpbf`.

    Args:
        sources: any number of ``(x, y, noise)``, as for `gpbf`.
        points: (..., d), where the map is wanted.
        covar_module: any GPyTorch kernel with one output.
        mean_module: the prior mean. By default zero.
        submap_size: the distance from one submap's start to the next one's, in the units of x. By default each takes
            1,000 measurements, or as many as its overlap has.
        overlap: the thickness of the band that neighbours share. By default each grows until, given it, measurements
            on its two sides correlate by under 0.01. A given one also shares the map's points in it, and raises an
            `AccuracyWarning` if it leaves a correlation of over 0.05.
        axis: the column of x along which the submaps follow each other. By default that in which the measurements
            spread furthest.
        memory_limit: the bytes that one submap and the messages between submaps may take.

    Returns:
        The field's mean and variance at the points, each of shape (...), without gradients.
    """
    problem = Problem(sources, points, covar_module, mean_module, memory_limit)
    check_layout(submap_size, overlap, axis, problem.dims)
    if not len(problem.x):
        return problem.estimate(problem.mean(problem.points), problem.variance(problem.points))
    bands = Bands(problem, submap_size, overlap, axis)

    def forward(number: int, message: CovarianceForm | None) -> CovarianceForm:
        return _Submap(problem, bands, number, message).passed_on

    # A point in an overlap lies in two submaps. Each adds what its own side tells about it to what the overlap does,
    # so the overlap's part is taken off once.
    changes, following = problem.points.new_zeros(2, len(problem.points)), None
    for number, message in backwards(forward, len(bands), bands.stride):
        submap = _Submap(problem, bands, number, message)
        submap.correct(submap.passed_on if following is None else following)
        for rows in bands.wanted[number].split(COLUMNS):
            changes[:, rows] += submap.changes(problem.points[rows])
        for rows in bands.shared[number].split(COLUMNS):
            changes[:, rows] -= submap.changes_by_overlap(problem.points[rows])
        following = submap.passed_back()
        del submap  # before the next is made
    prior = problem.variance(problem.points)
    return problem.estimate(problem.mean(problem.points) + changes[0], (prior + changes[1]).maximum(ROUNDING * prior))


class _Submap:
    """It relates anything to three vectors: the variables u and v of the overlaps before and after it, and its data y.

    A name such as ``uy`` is a covariance under the prior. The prior of u and of v is standard normal.

    Attributes:
        passed_on: v, given all the measurements so far.
    """

    def __init__(self, problem: Problem, bands: Bands, number: int, message: CovarianceForm | None) -> None:
        self._problem, self._before, self._after = problem, bands.band(number - 1), bands.band(number)
        self._x = x = problem.x[rows := bands.measured[number]]
        self._uy = uy = self._before.covariance(x)
        self._uv = uv = whiten(self._after.root, self._before.covariance(self._after.sites).T).T

        # The forward update: what the message changes in the mean and covariance of u.
        self._shift = x.new_zeros(0) if message is None else message.mean
        self._change = x.new_zeros(0, 0) if message is None else _plus_identity(message.covariance, -1)
        self._changed_y, self._changed_v = self._change @ uy, self._change @ uv

        # The fusion.
        spread = problem.covariance(x).addmm_(uy.T, self._changed_y)
        spread.diagonal().add_(problem.noise_at(rows))
        self._root = cholesky(spread, "The covariance of the measurements", MORE_NOISE)
        self._errors = whiten(self._root, (problem.errors(rows) - self._shift @ uy)[:, None])[:, 0]
        self._links = links = self._to_data(uv, self._after.covariance(x).T)
        self.passed_on = CovarianceForm._of(
            self._shift @ uv + self._errors @ links, _plus_identity(uv.T @ self._changed_v - links.T @ links, 1)
        )

    def correct(self, following: CovarianceForm) -> None:
        """The backward update, from v given every measurement."""
        self._final = following
        self._later_root = root = cholesky(self.passed_on.covariance, "The covariance of an overlap", MORE_NOISE)
        self._later_shift = whiten(root, (following.mean - self.passed_on.mean)[:, None])[:, 0]
        self._later_change = whiten(root, whiten(root, following.covariance - self.passed_on.covariance).T)

    def changes(self, x: Tensor) -> Tensor:
        """(2, n): the field's corrected mean and variance, less the prior's."""
        with_u, with_y = self._before.covariance(x), self._problem.covariance(x, self._x).T
        mean, data, later = self._relate(with_u, with_y, self._after.covariance(x))
        return torch.stack(
            [mean, _forms(self._change, with_u) - data.square().sum(0) + _forms(self._later_change, later)]
        )

    def changes_by_overlap(self, x: Tensor) -> Tensor:
        """The same from v alone: the prediction of section 4.4.1."""
        with_v, final = self._after.covariance(x), self._final
        return torch.stack([final.mean @ with_v, _forms(final.covariance, with_v) - with_v.square().sum(0)])

    def passed_back(self) -> CovarianceForm:
        """u, once corrected."""
        identity = _plus_identity(torch.zeros_like(self._change), 1)
        mean, data, later = self._relate(identity, self._uy.T, self._uv.T)
        return CovarianceForm._of(mean, identity + self._change - data.T @ data + later.T @ self._later_change @ later)

    def _to_data(self, with_u: Tensor, with_y: Tensor) -> Tensor:
        """Covariances with the whitened y after the forward update, from those under the prior."""
        return whiten(self._root, with_y + self._changed_y.T @ with_u)

    def _relate(self, with_u: Tensor, with_y: Tensor, with_v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The corrected mean of some variables, and their covariances with the whitened y and then the whitened v."""
        data = self._to_data(with_u, with_y)
        later = whiten(self._later_root, with_v + self._changed_v.T @ with_u - self._links.T @ data)
        return self._shift @ with_u + self._errors @ data + self._later_shift @ later, data, later


def _plus_identity(matrix: Tensor, scale: float) -> Tensor:
    return matrix.diagonal_scatter(matrix.diagonal() + scale)


def _forms(matrix: Tensor, columns: Tensor) -> Tensor:
    return (columns * (matrix @ columns)).sum(0)
