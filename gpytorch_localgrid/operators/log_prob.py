"""Keep `MultivariateNormal.log_prob` on the library's own solvers.

With ``fast_computations.log_prob`` off, as it is after ``import botorch``, GPyTorch asks for a dense Cholesky factor
of the covariance, and offers a kernel or an operator no hook to decline. So that one method is wrapped. It is
unchanged for any covariance in which no operator or kernel has the attribute ``solves_directly``.
"""

import functools
import math
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import LinearOperator, MaskedLinearOperator
from torch import Tensor


def install() -> None:
    original = MultivariateNormal.log_prob

    @functools.wraps(original)
    def log_prob(self: MultivariateNormal, value: Tensor) -> Tensor:
        covariance = direct_form(self.lazy_covariance_matrix) if self.islazy else None
        if covariance is None:
            return original(self, value)
        errors = value - self.loc
        # Values beyond the covariance's batch dimensions become further columns of one solve.
        errors = errors.expand(torch.broadcast_shapes(errors.shape, covariance.shape[:-1]))
        samples = errors.shape[: errors.dim() - covariance.dim() + 1]
        columns = errors.reshape(samples.numel(), *errors.shape[len(samples) :]).movedim(0, -1)
        forms, logdet = covariance.inv_quad_logdet(columns, logdet=True, reduce_inv_quad=False)
        forms = forms.movedim(-1, 0).reshape(errors.shape[:-1])
        return -0.5 * (forms + logdet + errors.shape[-1] * math.log(2 * math.pi))

    MultivariateNormal.log_prob = log_prob


def direct_form(covariance: LinearOperator) -> LinearOperator | None:
    """The covariance as one of the library's operators, or None if it is for GPyTorch to solve."""
    if _is_ours(covariance):
        return covariance
    if not (name := our_kernel_in(covariance)):
        return None
    masked = isinstance(covariance, MaskedLinearOperator)  # by the "mask" policy for missing values
    evaluated = (covariance.base if masked else covariance).evaluate_kernel()
    if not _is_ours(evaluated):
        raise refusal(name, evaluated)
    return evaluated.among(covariance.row_mask) if masked else evaluated


def refusal(name: str, covariance: LinearOperator) -> NotImplementedError:
    return NotImplementedError(
        f"A {name} cannot be solved inside a {type(covariance).__name__}. Return covar_module(x) from forward as it "
        "is, under at most a ScaleKernel, and use a likelihood with independent noise. Sums go inside, as in "
        f"{name}(k1 + k2), products inside a LocalGridKernel, and trends in the mean. For several outputs, give the "
        "modules a batch_shape and return a plain MultivariateNormal, with targets of shape (outputs, n)."
    )


def _is_ours(part: Any) -> bool:
    return getattr(type(part), "solves_directly", False)


def our_kernel_in(part: Any) -> str | None:
    """The name of one of the library's kernels, if a covariance holds any, evaluated or not."""
    if isinstance(part, LazyEvaluatedKernelTensor):
        return next((type(kernel).__name__ for kernel in part.kernel.modules() if _is_ours(kernel)), None)
    if not isinstance(part, LinearOperator):
        return None
    return getattr(part, "kernel_name", None) or next(filter(None, map(our_kernel_in, part._args)), None)
