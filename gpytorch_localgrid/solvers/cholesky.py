"""Upper Cholesky factors, A = U^T U, of window-sized matrices. The lower triangles hold no meaning.

On the CPU these call SciPy's LAPACK in place and without the GIL, which torch's wrappers cannot do.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .. import _compiled
from ..grid.store import InformationStore
from .blas import dpotrf, dtrsm

Result = TypeVar("Result")


class IndefiniteError(ArithmeticError):
    """Rounding has made a block of A indefinite."""


def with_enough_jitter(store: InformationStore, work: Callable[[], Result]) -> Result:
    """Sums of very many precise measurements carry enough rounding to break a factorisation: retry with more."""
    while True:
        try:
            return work()
        except IndefiniteError:
            if store.jitter >= 1e-6:
                raise ValueError("The map's information matrix is not positive definite. Is its kernel?") from None
            store.jitter *= 10


# Fortran takes every argument by address: Lower (or Left), No transpose, and the number one.
_FLAGS = np.frombuffer(b"LN", np.uint8).copy()
_ONE = np.ones(1)


def factorise(matrix: Tensor) -> Tensor:
    """Reads the upper triangle, and may overwrite it. The torch path also takes a batch."""
    if _compiled.applies(matrix):
        failed = _factorise(matrix.numpy(), _FLAGS, np.zeros(2, np.int32))
    else:
        lower, failures = torch.linalg.cholesky_ex(matrix.mT.tril())
        matrix, failed = lower.mT.contiguous(), int(failures.any())
    if failed:
        raise IndefiniteError
    return matrix


def solve(factor: Tensor, vector: Tensor) -> Tensor:
    """A^-1 v."""
    if _compiled.applies(factor):
        result = vector.numpy().copy()
        solve_lower(factor.numpy(), result)
        solve_upper(factor.numpy(), result)
        return torch.from_numpy(result)
    return torch.cholesky_solve(vector[:, None], factor.triu(), upper=True)[:, 0]


def inverse_forms(factor: Tensor, vectors: Tensor, inner: int) -> tuple[Tensor, Tensor]:
    """v^T A^-1 v for each row v, and how much less it would be with only the first `inner` rows and columns of A.

    The rows may be overwritten. The torch path is differentiable in them, and also takes a batch.
    """
    if _compiled.applies(vectors):
        forms = np.empty((2, len(vectors)))
        _inverse_forms(factor.numpy(), vectors.contiguous().numpy(), inner, _FLAGS, _ONE, np.zeros(2, np.int32), forms)
        return torch.from_numpy(forms[0]), torch.from_numpy(forms[1])
    # The copy also keeps a later rank-one update out of the backward pass.
    squares = torch.linalg.solve_triangular(factor.triu(), vectors, upper=True, left=False).square()
    return squares.sum(-1), squares[..., inner:].sum(-1)


@_compiled.jit
def _factorise(matrix: np.ndarray, flags: np.ndarray, integers: np.ndarray) -> int:
    # Our upper triangle in C order is Fortran's lower one.
    integers[0] = len(matrix)
    size = integers.ctypes.data
    dpotrf(flags.ctypes.data, size, matrix.ctypes.data, size, size + np.uint64(4))
    return integers[1]


@_compiled.jit
def solve_lower(factor: np.ndarray, vector: np.ndarray) -> None:
    """v <- U^-T v."""
    u, size = np.uint64, len(vector)
    for i in range(size):
        vector[i] = value = vector[i] / factor[i, i]
        for j in range(size - 1 - i):
            vector[u(i + 1 + j)] -= value * factor[i, u(i + 1 + j)]


@_compiled.jit
def solve_upper(factor: np.ndarray, vector: np.ndarray) -> None:
    """v <- U^-1 v."""
    u, size = np.uint64, len(vector)
    for i in range(size - 1, -1, -1):
        total = 0.0
        for j in range(size - 1 - i):
            total += factor[u(i), u(i + 1 + j)] * vector[u(i + 1 + j)]
        vector[i] = (vector[i] - total) / factor[i, i]


@_compiled.jit
def _inverse_forms(
    factor: np.ndarray,
    vectors: np.ndarray,
    inner: int,
    flags: np.ndarray,
    one: np.ndarray,
    integers: np.ndarray,
    forms: np.ndarray,
) -> None:
    if len(vectors) < 4:
        for row in range(len(vectors)):
            solve_lower(factor, vectors[row])
    else:
        integers[0], integers[1] = len(factor), len(vectors)
        lower, plain, size = flags.ctypes.data, flags.ctypes.data + np.uint64(1), integers.ctypes.data
        count, matrix = size + np.uint64(4), factor.ctypes.data
        dtrsm(lower, lower, plain, plain, size, count, one.ctypes.data, matrix, size, vectors.ctypes.data, size)
    for row in range(len(vectors)):
        forms[:, row] = split_squares(vectors[row], inner)


@_compiled.jit
def split_squares(vector: np.ndarray, inner: int) -> tuple[float, float]:
    """The sum of all squares, and of those from `inner` on."""
    first = rest = 0.0
    for j in range(inner):
        first += vector[j] ** 2
    for j in range(len(vector) - inner):
        rest += vector[np.uint64(inner + j)] ** 2
    return first + rest, rest


@_compiled.jit
def add_outer_product(factor: np.ndarray, vector: np.ndarray, weight: float) -> float:
    """Turn the factor of A into that of A + weight v v^T, by one Givens rotation per row.

    The rotations also yield U^-T v sqrt(weight) for the new U. It overwrites v, and its squared length is returned.
    """
    u, size, cosines = np.uint64, len(vector), 1.0
    vector *= math.sqrt(weight)
    for i in range(size):
        diagonal = math.sqrt(factor[i, i] ** 2 + vector[i] ** 2)
        cosine, sine = factor[i, i] / diagonal, vector[i] / diagonal
        factor[i, i], vector[i] = diagonal, sine * cosines
        cosines *= cosine
        for j in range(size - 1 - i):
            k = u(i + 1 + j)
            upper, lower = factor[i, k], vector[k]
            factor[i, k], vector[k] = cosine * upper + sine * lower, cosine * lower - sine * upper
    return 1 - cosines**2
