"""Solves with a covariance B Q^-1 B^T + D through its weights, by Woodbury's identity.

With the information matrix A = Q + B^T D^-1 B, the weights that best explain y are w = A^-1 B^T D^-1 y. Then

    (B Q^-1 B^T + D)^-1 y = D^-1 (y - B w),        log |B Q^-1 B^T + D| = log |A| - log |Q| + log |D|.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .gradients import implicit_solution, with_gradient


def check_noise(noise: Tensor) -> None:
    if not ((noise > 0) & noise.isfinite()).all():
        raise ValueError(
            "Solving in weight space needs a positive, finite noise on every point. Pass the prior through a "
            "Gaussian likelihood, or use add_jitter."
        )


class WeightSpace(ABC):
    """All in float64, and differentiable apart from `invert`. Vectors are the columns of (..., rows, p) tensors."""

    def __init__(self, noise: Tensor) -> None:
        self.precision = noise.double().reciprocal()[..., None]

    @abstractmethod
    def expand(self, weights: Tensor) -> Tensor:
        """B w."""

    @abstractmethod
    def project(self, values: Tensor) -> Tensor:
        """B^T y."""

    @abstractmethod
    def prior_product(self, weights: Tensor) -> Tensor:
        """Q w."""

    @abstractmethod
    def invert(self, vectors: Tensor) -> Tensor:
        """A^-1 v."""

    @abstractmethod
    def log_gain(self) -> Tensor:
        """log |A| - log |Q|."""

    def solve(self, rhs: Tensor) -> Tensor:
        def errors(weights: Tensor) -> Tensor:
            return self.precision * (rhs - self.expand(weights))

        def residual(weights: Tensor) -> Tensor:
            return self.project(errors(weights)) - self.prior_product(weights)

        return errors(implicit_solution(self._weights(rhs), residual, self.invert))

    def forms_and_determinant(self, rhs: Tensor | None, logdet: bool) -> tuple[Tensor | None, Tensor | None]:
        """As `DirectLinearOperator._forms_and_determinant`."""
        determinant = self.log_gain() - self.precision.log().sum((-2, -1)) if logdet else None
        return None if rhs is None else self._inverse_forms(rhs), determinant

    def _inverse_forms(self, rhs: Tensor) -> Tensor:
        """y^T (B Q^-1 B^T + D)^-1 y, as the least of misfit plus prior penalty over all weights.

        At that minimum the weights' own derivative drops out, and no two large terms cancel.
        """
        weights = self._weights(rhs)
        misfit = (self.precision * (rhs - self.expand(weights)).square()).sum(-2)
        forms = misfit + (weights * self.prior_product(weights)).sum(-2)
        return with_gradient(forms, forms)

    @torch.no_grad()
    def _weights(self, rhs: Tensor) -> Tensor:
        return self.invert(self.project(self.precision * rhs))
