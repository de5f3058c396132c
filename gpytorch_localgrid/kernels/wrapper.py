"""What the library's kernels share: they wrap a base kernel, and change only how it is solved."""

import functools
from abc import abstractmethod
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._compiled import uncompiled
from ..operators.log_prob import our_kernel_in
from .point_covariance import PointCovariance
from .prediction import MapPredictionStrategy, guard_choice_of_strategy
from .template import take_apart


def _guard_samples(name: str) -> None:
    """A kernel that is not yet evaluated would be sampled through a root of low rank, whose draws are too calm."""
    original = getattr(LazyEvaluatedKernelTensor, name)

    @functools.wraps(original)
    def method(self: LazyEvaluatedKernelTensor, *args: Any, **kwargs: Any) -> Any:
        if our_kernel_in(self) and isinstance(evaluated := self.evaluate_kernel(), PointCovariance):
            return getattr(evaluated, name)(*args, **kwargs)
        return original(self, *args, **kwargs)

    setattr(LazyEvaluatedKernelTensor, name, method)


guard_choice_of_strategy()
_guard_samples("zero_mean_mvn_samples")
_guard_samples("root_decomposition")


class WrapperKernel(Kernel):
    """It has no parameters of its own, and evaluates to its class's `_operator`."""

    solves_directly = True
    _operator: type[PointCovariance]

    def __init__(self, base_kernel: Kernel, active_dims: Any) -> None:
        if not isinstance(base_kernel, Kernel):
            raise TypeError(f"base_kernel must be a GPyTorch kernel, not {type(base_kernel).__name__}.")
        for part in base_kernel.modules():
            if isinstance(part, WrapperKernel):
                raise ValueError(f"base_kernel holds a {type(part).__name__} already. Use only the outer one.")
        if active_dims is not None and base_kernel.active_dims is not None:
            raise ValueError(f"Give active_dims to the {type(self).__name__} or to its base kernel, not to both.")
        super().__init__(active_dims=base_kernel.active_dims if active_dims is None else active_dims)
        self.base_kernel = base_kernel

    @abstractmethod
    def _options(self, x: Tensor) -> Any:
        """Those of the operator, for these inputs."""

    @property
    def batch_shape(self) -> torch.Size:
        """That of the base kernel."""
        return self.base_kernel.batch_shape

    @batch_shape.setter
    def batch_shape(self, shape: torch.Size) -> None:
        """There are no parameters here, and GPyTorch sets the base kernel's own."""

    @property
    def is_stationary(self) -> bool:
        """That of the base kernel."""
        return self.base_kernel.is_stationary

    @uncompiled
    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        """The (..., n, m) covariance between (..., n, d) and (..., m, d) points, or with `diag` its diagonal.

        The matrix is an operator that holds the points, and is not formed for solves or log-determinants.
        """
        name = type(self).__name__
        if last_dim_is_batch or params or self.base_kernel.num_outputs_per_input(x1, x2) != 1:
            raise NotImplementedError(
                f"A {name} takes no last_dim_is_batch, no further arguments, and no base kernel with several "
                "outputs per point. Put the dimensions or outputs in a batch_shape."
            )
        if torch.jit.is_tracing():
            raise NotImplementedError(f"A {name} cannot be traced. Make a map with from_exact_gp, and use lg.save.")
        x1, x2 = (x if x.is_floating_point() else x.to(self.dtype) for x in (x1, x2))
        return self._diagonal(x1, x2) if diag else self._covariance(x1, x2)

    def prediction_strategy(self, train_inputs: Any, train_prior_dist: Any, train_labels: Any, likelihood: Any) -> Any:
        """GPyTorch's hook, through which an `ExactGP` predicts from a map of its training data."""
        return MapPredictionStrategy(train_inputs, train_prior_dist, train_labels, likelihood)

    def _covariance(self, x1: Tensor, x2: Tensor) -> PointCovariance:
        options, (template, parameters) = self._options(x1), take_apart(self.base_kernel, x1)
        same = x1 is x2 or torch.equal(x1, x2)
        return self._operator(x1, x2, parameters, x1.new_zeros(1), template=template, options=options, same=same)

    def _diagonal(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self._covariance(x1, x2)._diagonal()
