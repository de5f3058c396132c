"""Dense Gaussians in their two forms, and the means and variances that are read from them."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from linear_operator import LinearOperator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..models import inputs


class Estimate(NamedTuple):
    """The field's mean and variance at each point, in float64.

    Attributes:
        mean: in the units of y.
        variance: of the field alone, without measurement noise.
    """

    mean: Tensor
    variance: Tensor


class Gaussian(ABC):
    """A vector and a symmetric matrix in float64. It never changes."""

    def __init__(self, vector: Any, matrix: Any, names: tuple[str, str]) -> None:
        matrix = matrix.to_dense() if isinstance(matrix, LinearOperator) else matrix
        vector, matrix = inputs.as_tensor(vector, names[0]), inputs.as_tensor(matrix, names[1]).to_dense()
        if vector.dim() != 1 or matrix.shape != (len(vector),) * 2:
            raise ValueError(
                f"{names[0]} and {names[1]} must have shapes (n,) and (n, n), not {tuple(vector.shape)} and "
                f"{tuple(matrix.shape)}."
            )
        if not vector.isfinite().all():
            raise ValueError(f"{names[0]} is NaN or infinite in {inputs.name_rows(~vector.isfinite())}.")
        check_symmetric(matrix, names[1])
        device = vector.device if matrix.is_cpu else matrix.device
        self._hold(vector.to(device, torch.float64, copy=True), matrix.to(device, torch.float64))

    def __len__(self) -> int:
        return len(self._vector)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of size {len(self)}>"

    @abstractmethod
    def marginal(self, variables: Any) -> Self:
        """That of some variables, given as a slice, indices or a mask."""

    @abstractmethod
    def to_covariance(self) -> "CovarianceForm": ...

    @abstractmethod
    def to_information(self) -> "InformationForm": ...

    @abstractmethod
    def _with_marginal(self, part: slice, new: "Gaussian") -> Self:
        """Give a part this marginal, and keep the distribution of the rest given that part."""

    @classmethod
    def _of(cls, vector: Tensor, matrix: Tensor) -> Self:
        """From the results of algebra, which need no checks."""
        result = cls.__new__(cls)
        result._hold(vector, matrix)
        return result

    def _hold(self, vector: Tensor, matrix: Tensor) -> None:
        self._vector, self._matrix = vector, (matrix + matrix.T) / 2

    def _indices(self, variables: Any) -> Tensor:
        """Chosen on the host, where one that is out of range raises an ordinary error."""
        if not isinstance(variables, slice):
            variables = np.atleast_1d(variables.detach().cpu() if isinstance(variables, Tensor) else variables)
            if variables.ndim > 1 or (variables.size and variables.dtype.kind not in "iub"):
                raise TypeError(
                    "Variables are chosen by a slice, or by a flat list of integers or booleans, not by "
                    f"{variables.dtype} values of shape {variables.shape}."
                )
            variables = variables if variables.size else slice(0)
        return torch.from_numpy(np.arange(len(self))[variables].copy()).to(self._vector.device)

    def _other_form(self, name: str) -> tuple[Tensor, Tensor]:
        root = cholesky(self._matrix, name)
        return torch.cholesky_solve(self._vector[:, None], root)[:, 0], torch.cholesky_inverse(root)


Form = TypeVar("Form", bound=Gaussian)


class CovarianceForm(Gaussian):
    """N(mean, covariance), held in float64. Marginals are free in this form, and fusion takes a solve.

    Args:
        mean: (n,).
        covariance: (n, n) and symmetric, as an array, a tensor or a LinearOperator.

    Raises:
        ValueError: if the shapes disagree, a value is not finite, or the matrix is not symmetric.
    """

    def __init__(self, mean: Any, covariance: Any) -> None:
        super().__init__(mean, covariance, ("mean", "covariance"))

    @property
    def mean(self) -> Tensor:
        """(n,)."""
        return self._vector

    @property
    def covariance(self) -> Tensor:
        """(n, n)."""
        return self._matrix

    @property
    def variance(self) -> Tensor:
        """(n,): the diagonal of the covariance."""
        return self._matrix.diagonal()

    def marginal(self, variables: Any) -> Self:
        """The Gaussian of some variables, given as a slice, indices or a mask, in that order."""
        kept = self._indices(variables)
        return self._of(self.mean[kept], self.covariance[kept[:, None], kept])

    def to_covariance(self) -> "CovarianceForm":
        """This same object."""
        return self

    def to_information(self) -> "InformationForm":
        """The same Gaussian in information form. A singular covariance raises `NotPSDError`."""
        return InformationForm._of(*self._other_form("The covariance"))

    def _with_marginal(self, part: slice, new: Gaussian) -> Self:
        new, old = new.to_covariance(), self.marginal(part)
        root = cholesky(old.covariance, "The covariance of the shared variables")
        gain = torch.cholesky_solve(self.covariance[part], root).T
        return self._of(
            self.mean + gain @ (new.mean - old.mean),
            self.covariance + gain @ (new.covariance - old.covariance) @ gain.T,
        )


class InformationForm(Gaussian):
    """The Gaussian whose `matrix` is the inverse covariance, and whose `vector` is that matrix times the mean.

    Fusion is a sum in this form, and marginals take a solve. It is held in float64.

    Args:
        vector: (n,).
        matrix: (n, n) and symmetric, as an array, a tensor or a LinearOperator. Zero stands for no knowledge at all.

    Raises:
        ValueError: if the shapes disagree, a value is not finite, or the matrix is not symmetric.
    """

    def __init__(self, vector: Any, matrix: Any) -> None:
        super().__init__(vector, matrix, ("vector", "matrix"))

    @property
    def vector(self) -> Tensor:
        """(n,): the matrix times the mean."""
        return self._vector

    @property
    def matrix(self) -> Tensor:
        """(n, n): the inverse of the covariance."""
        return self._matrix

    def marginal(self, variables: Any) -> Self:
        """The Gaussian of some variables, given as a slice, distinct indices or a mask, in that order.

        Raises:
            NotPSDError: if the matrix is singular in the other variables.
        """
        kept = self._indices(variables)
        if len(kept.unique()) < len(kept):
            raise ValueError("A marginal in information form cannot hold a variable twice.")
        rest = torch.ones_like(self.vector, dtype=torch.bool).index_fill(0, kept, False).nonzero()[:, 0]
        root = cholesky(self.matrix[rest[:, None], rest], "The information matrix of the other variables")
        links, white = whiten(root, self.matrix[rest[:, None], kept]), whiten(root, self.vector[rest, None])[:, 0]
        return self._of(self.vector[kept] - white @ links, self.matrix[kept[:, None], kept] - links.T @ links)

    def to_covariance(self) -> CovarianceForm:
        """The same Gaussian in covariance form. A singular matrix raises `NotPSDError`."""
        return CovarianceForm._of(*self._other_form("The information matrix"))

    def to_information(self) -> "InformationForm":
        """This same object."""
        return self

    def _with_marginal(self, part: slice, new: Gaussian) -> Self:
        new, old = new.to_information(), self.marginal(part)
        vector, matrix = self.vector.clone(), self.matrix.clone()
        vector[part] += new.vector - old.vector
        matrix[part, part] += new.matrix - old.matrix
        return self._of(vector, matrix)


def check_gaussians(**named: Any) -> None:
    for name, value in named.items():
        if not isinstance(value, Gaussian):
            raise TypeError(f"{name} must be a CovarianceForm or an InformationForm, not a {type(value).__name__}.")


def check_symmetric(matrix: Tensor, name: str) -> None:
    """What can be told of a positive semidefinite matrix without factorising it."""
    if not matrix.isfinite().all():
        raise ValueError(f"{name} is NaN or infinite in {inputs.name_rows(~matrix.isfinite().all(1))}.")
    if (matrix.diagonal() < 0).any():
        raise ValueError(f"{name} has a negative diagonal in {inputs.name_rows(matrix.diagonal() < 0)}.")
    if len(matrix) and (matrix - matrix.T).abs().max() > 1e-3 * matrix.abs().max():
        raise ValueError(f"{name} must be symmetric, with both of its triangles filled in.")


def cholesky(matrix: Tensor, name: str, advice: str = "") -> Tensor:
    """No jitter is added, for that would change the answer unseen."""
    root, failed = torch.linalg.cholesky_ex(matrix)
    if failed.item():
        raise NotPSDError(f"{name} is singular or not positive definite. {advice}".strip())
    return root


def whiten(root: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root, columns, upper=False)
