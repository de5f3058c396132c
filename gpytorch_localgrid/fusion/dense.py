"""The exact GP on all the sources, and the baseline that fuses them point by point."""

from numbers import Integral
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from scipy.spatial import KDTree
from torch import Tensor

from .._errors import MapSizeError, format_bytes
from .bayes import pointwise
from .gaussians import Estimate, cholesky, whiten
from .problem import MEMORY_LIMIT, Problem, Sources

COLUMNS = 512  # points that are predicted at once
ROUNDING = 1e-15  # the share of the prior's variance below which a difference from it means nothing
MORE_NOISE = "Their noise is too small beside the kernel's variance for float64, or the kernel is not a covariance."


@torch.no_grad()
def gpbf(
    sources: Sources,
    points: Any,
    covar_module: Kernel,
    mean_module: Mean | None = None,
    *,
    memory_limit: float = MEMORY_LIMIT,
) -> Estimate:
    """GP and Bayesian fusion: the exact posterior, at a cost that is cubic in the number of measurements.

    Fusing one source after another into a GP's map gives the GP on all of them, so that is what is solved.

    Args:
        sources: any number of ``(x, y, noise)``, in any order: (n, d) positions, (n,) values, and their noise
            *variance* as one number or (n,).
        points: (..., d), where the map is wanted: a list of points or a raster.
        covar_module: any GPyTorch kernel with one output. It is not fitted or changed.
        mean_module: the prior mean. By default zero.
        memory_limit: the bytes that the solve may take.

    Returns:
        The field's mean and variance at the points, each of shape (...), without gradients.

    Raises:
        ValueError: if a source or the points have the wrong shape or are not finite, or a noise is not positive.
        MapSizeError: at once, if the solve would pass `memory_limit`.
        NotPSDError: if the noise is too small for float64 beside the kernel's variance.

    Example:
        >>> import gpytorch
        >>> from gpytorch_localgrid import fusion
        >>> coarse, fine = ([0.0, 1.0], [1.0, 1.0], 1.0), ([0.0], [2.0], 1e-4)
        >>> mean, variance = fusion.gpbf([coarse, fine], [0.0, 50.0], gpytorch.kernels.RBFKernel())
        >>> mean.round(decimals=2).tolist(), variance.round(decimals=2).tolist()
        ([2.0, 0.0], [0.0, 1.0])
    """
    problem = Problem(sources, points, covar_module, mean_module, memory_limit)
    return problem.estimate(*_regress(problem, slice(None)))


@torch.no_grad()
def naive_gpbf(
    sources: Sources,
    points: Any,
    covar_module: Kernel,
    mean_module: Mean | None = None,
    *,
    prior_source: int | None = None,
    memory_limit: float = MEMORY_LIMIT,
) -> Estimate:
    """The baseline: a GP maps one source, and every other measurement moves only the map's point nearest to it.

    One that lies off that point counts for as much as the prior says it tells about the point. Errors are raised as
    by `gpbf`.

    Args:
        sources: any number of ``(x, y, noise)``, as for `gpbf`.
        points: (..., d), where the map is wanted.
        covar_module: any GPyTorch kernel with one output.
        mean_module: the prior mean. By default zero.
        prior_source: the place in `sources` of the one that the GP maps. By default that with the fewest
            measurements, and of those the noisiest.
        memory_limit: the bytes that the GP may take.

    Returns:
        The field's mean and variance at the points, each of shape (...), without gradients.
    """
    problem = Problem(sources, points, covar_module, mean_module, memory_limit)
    mapped = _rows_of_prior(problem, prior_source)
    mean, variance = _regress(problem, mapped)
    if len(x := problem.x[~mapped]) and len(problem.points):
        places = KDTree(problem.points.cpu().numpy()).query(x.cpu().numpy())[1]
        nearest = problem.points[places := torch.from_numpy(places).to(x.device)]
        # Under the prior, a measurement is its point's value times a slope, plus noise of its own.
        cross = problem.paired_covariance(x, nearest)
        slope = (cross / problem.variance(nearest)).nan_to_num(0.0)
        noise = problem.noise_at(~mapped) + (problem.variance(x) - slope * cross).clamp(min=0)
        y = problem.errors(~mapped) + slope * problem.mean(nearest)
        mean, variance = pointwise(Estimate(mean, variance), places, slope * y / noise, slope.square() / noise)
    return problem.estimate(mean, variance)


def _regress(problem: Problem, rows: Any) -> Estimate:
    """The GP on these measurements, at the map's points."""
    x = problem.x[rows]
    if (needed := 8 * len(x) * (2 * len(x) + 3 * COLUMNS)) > problem.memory_limit:
        raise MapSizeError(
            f"A dense GP on {len(x):,} measurements would take about {format_bytes(needed)}, and the memory limit is "
            f"{format_bytes(problem.memory_limit)}. Use gmrf_bf or sub_gmrf_bf for a Matern kernel, else sub_gpbf."
        )
    spread = problem.covariance(x)
    spread.diagonal().add_(problem.noise_at(rows))
    root = cholesky(spread, "The covariance of the measurements", MORE_NOISE)
    errors = whiten(root, problem.errors(rows)[:, None])[:, 0]
    means, variances = [], []
    for points in problem.points.split(COLUMNS):
        links, prior = whiten(root, problem.covariance(points, x).T), problem.variance(points)
        means.append(problem.mean(points) + errors @ links)
        variances.append((prior - links.square().sum(0)).maximum(ROUNDING * prior))
    return Estimate(torch.cat(means), torch.cat(variances))


def _rows_of_prior(problem: Problem, source: Any) -> Tensor:
    """A mask. Ties are settled by the values, so that the order of the sources never matters."""
    counts, mapped = problem.counts, torch.zeros_like(problem.y, dtype=torch.bool)
    if source is not None and not (isinstance(source, Integral) and 0 <= int(source) < len(counts)):
        raise ValueError(f"prior_source must be None or the place of one of the {len(counts)} sources, not {source!r}.")
    if len(mapped):
        if source is None:
            parts = zip(*(values.split(counts) for values in (problem.noise, problem.y, problem.x)), strict=True)
            ranks = [
                (len(y) or torch.inf, -noise.sum().item(), y.sum().item(), x.sum().item()) for noise, y, x in parts
            ]
            source = ranks.index(min(ranks))
        mapped.split(counts)[source].fill_(True)
    return mapped
