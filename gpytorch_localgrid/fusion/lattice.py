"""All the sources in one GMRF."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from ..models.gmrf.gmrf import GMRF
from ..spde.fields import dims_of
from ..spde.space import CHUNK
from ..spde.spacing import PADDING, LatticeOptions
from .gaussians import Estimate
from .problem import MEMORY_LIMIT, Problem, Sources


@torch.no_grad()
def gmrf_bf(
    sources: Sources,
    points: Any,
    covar_module: Kernel,
    mean_module: Mean | None = None,
    *,
    spacing: float | Sequence[float] | None = None,
    period: float | Sequence[float | None] | None = None,
    padding: float = PADDING,
    memory_limit: float = MEMORY_LIMIT,
) -> Estimate:
    """Bayesian fusion in information form, on a lattice: a `GMRF` that is updated with every source.

    Args:
        sources: any number of ``(x, y, noise)``, as for `gpbf`.
        points: (..., d), where the map is wanted.
        covar_module: a kernel that a `GMRF` can hold: Matern fields in 1-D or 2-D, scaled and added.
        mean_module: the prior mean. By default zero.
        spacing: the distance between nodes in the units of x, one number or one per axis. By default it follows from
            the kernel and the median noise.
        period: for each axis the length after which it repeats, or None.
        padding: about how many lengthscales the lattice reaches past the data.
        memory_limit: the bytes that the solve may take.

    Returns:
        The field's mean and variance at the points, each of shape (...), without gradients.

    Raises:
        ValueError: for bad data, as in `gpbf`, or a kernel that is not Markov in the points' dimension.
        MapSizeError: if the solve would pass `memory_limit`.
    """
    problem = Problem(sources, points, covar_module, mean_module, memory_limit)
    return solve_whole(problem, read_options(problem, spacing, period, padding))


def read_options(problem: Problem, spacing: Any, period: Any, padding: Any) -> LatticeOptions:
    if (dims := dims_of(problem.fixed.kernel)) != problem.dims:
        raise ValueError(
            f"The kernel is Markov in {dims}-D, and the points are {problem.dims}-D. A GMRF takes nu = 0.5, 1.5 or 2.5 "
            "in 1-D, and lg.WhittleMaternKernel with nu = 1 or 2 in 2-D. gpbf and sub_gpbf take any kernel."
        )
    return LatticeOptions.read(dims, spacing, period, padding)


def solve_whole(problem: Problem, options: LatticeOptions) -> Estimate:
    fixed = problem.fixed
    gp = GMRF(fixed.kernel, fixed.likelihood, fixed.mean, **options._asdict(), memory_limit=problem.memory_limit)
    gp.update(problem.x, problem.y, problem.noise)
    parts = [torch.stack([own.mean, own.variance]) for own in map(gp, problem.points.split(CHUNK))]
    return problem.estimate(*torch.cat(parts, 1))
