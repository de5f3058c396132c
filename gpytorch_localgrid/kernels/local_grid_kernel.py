"""The one-line swap inside any ExactGP."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..models.inputs import check_lattice_options
from .covariance import LocalGridCovariance
from .lattice import Options
from .wrapper import WrapperKernel


class LocalGridKernel(WrapperKernel):
    """Takes the place of `GridInterpolationKernel`, with no bounds and no grid size.

    The model's marginal likelihood and predictions are then worked out on a lattice, at a cost that is linear in the
    number of points. Put at most a `ScaleKernel` around it: sums and products go inside.

    Args:
        base_kernel: a stationary kernel that decays, over 1 to 3 dimensions. RBF kernels give the exact GP's answers
            and are the fastest; others are approximated. It may have a ``batch_shape``.
        spacing: the distance between lattice nodes, in lengthscales. By default it follows from the data and noise.
        solver: for the likelihood. "direct" is exact, "iterative" estimates the log-determinant, and "auto" is direct
            while that is affordable.
        memory_limit: roughly the bytes that one solve may take. Beyond it, a `MapSizeError` is raised.
        active_dims: the columns of x to use. By default those of the base kernel.

    Example:
        >>> import gpytorch, torch
        >>> import gpytorch_localgrid as lg
        >>> kernel = gpytorch.kernels.ScaleKernel(lg.LocalGridKernel(gpytorch.kernels.RBFKernel()))
        >>> x = torch.linspace(0, 1000, 50_000)
        >>> prior = gpytorch.distributions.MultivariateNormal(torch.zeros(50_000), kernel(x))
        >>> round(gpytorch.likelihoods.GaussianLikelihood()(prior).log_prob(x.sin()).item() / 50_000, 2)
        -0.78
    """

    _operator = LocalGridCovariance

    def __init__(
        self,
        base_kernel: Kernel,
        *,
        spacing: float | None = None,
        solver: str = "auto",
        memory_limit: float = 4e9,
        active_dims: Any = None,
    ) -> None:
        super().__init__(base_kernel, active_dims)
        if solver not in ("auto", "direct", "iterative"):
            raise ValueError(f"solver must be 'auto', 'direct' or 'iterative', not {solver!r}.")
        check_lattice_options(spacing, memory_limit)
        self.spacing, self.solver, self.memory_limit = spacing, solver, memory_limit

    def _diagonal(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.base_kernel.forward(x1, x2, diag=True)

    def _options(self, x: Tensor) -> Options:
        return Options(self.spacing, self.solver, self.memory_limit, torch.finfo(x.dtype).eps)
