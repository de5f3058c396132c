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

    The first four arguments are those of `gpbf`, with a kernel that a `GMRF` can hold, and the rest are the `GMRF`'s.
    By default the spacing follows from the kernel and the median noise.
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
