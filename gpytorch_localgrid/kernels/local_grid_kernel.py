"""The one-line swap inside any ExactGP."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..models.inputs import check_lattice_options
from .covariance import LocalGridCovariance
from .lattice import Options
from .prediction import MapPredictionStrategy, guard_choice_of_strategy
from .template import take_apart

guard_choice_of_strategy()


class LocalGridKernel(Kernel):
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

    solves_directly = True

    def __init__(
        self,
        base_kernel: Kernel,
        *,
        spacing: float | None = None,
        solver: str = "auto",
        memory_limit: float = 4e9,
        active_dims: Any = None,
    ) -> None:
        if not isinstance(base_kernel, Kernel):
            raise TypeError(f"base_kernel must be a GPyTorch kernel, not {type(base_kernel).__name__}.")
        if any(isinstance(part, LocalGridKernel) for part in base_kernel.modules()):
            raise ValueError("base_kernel holds a LocalGridKernel already. Use only the outer one.")
        if solver not in ("auto", "direct", "iterative"):
            raise ValueError(f"solver must be 'auto', 'direct' or 'iterative', not {solver!r}.")
        if active_dims is not None and base_kernel.active_dims is not None:
            raise ValueError("Give active_dims to the LocalGridKernel or to its base kernel, not to both.")
        check_lattice_options(spacing, memory_limit)
        super().__init__(active_dims=base_kernel.active_dims if active_dims is None else active_dims)
        self.base_kernel = base_kernel
        self.spacing, self.solver, self.memory_limit = spacing, solver, memory_limit

    @property
    def batch_shape(self) -> torch.Size:
        return self.base_kernel.batch_shape

    @batch_shape.setter
    def batch_shape(self, shape: torch.Size) -> None:
        """There are no parameters here, and GPyTorch sets the base kernel's own."""

    @property
    def is_stationary(self) -> bool:
        return self.base_kernel.is_stationary

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        if last_dim_is_batch or params or self.base_kernel.num_outputs_per_input(x1, x2) != 1:
            raise NotImplementedError(
                "A LocalGridKernel takes no last_dim_is_batch, no further arguments, and no base kernel with several "
                "outputs per point. Put the dimensions or outputs in a batch_shape."
            )
        if torch.jit.is_tracing():
            raise NotImplementedError("A LocalGridKernel cannot be traced. Use LocalGridGP.from_exact_gp and lg.save.")
        x1, x2 = (x if x.is_floating_point() else x.to(self.dtype) for x in (x1, x2))
        if diag:
            return self.base_kernel.forward(x1, x2, diag=True)
        template, parameters = take_apart(self.base_kernel, x1)
        options = Options(self.spacing, self.solver, self.memory_limit, torch.finfo(x1.dtype).eps)
        same = x1 is x2 or torch.equal(x1, x2)
        return LocalGridCovariance(x1, x2, parameters, x1.new_zeros(1), template=template, options=options, same=same)

    def prediction_strategy(self, train_inputs: Any, train_prior_dist: Any, train_labels: Any, likelihood: Any) -> Any:
        return MapPredictionStrategy(train_inputs, train_prior_dist, train_labels, likelihood)
