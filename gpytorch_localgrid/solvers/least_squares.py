"""Sparse linear least squares in which a few unknowns enter most equations. It runs on the CPU."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from .. import _compiled


class Residuals(NamedTuple):
    """n groups of k equations in m unknowns each: (n, k, m) slopes times the unknowns in (n, m) columns give (n, k).

    A column may come twice in a group; its slopes then add.
    """

    values: Tensor
    slopes: Tensor
    columns: Tensor


def least_squares(parts: Sequence[Residuals], size: int, border: int) -> Tensor:
    """The `size` unknowns. The first `border` are eliminated last, since their rows would slow the ordering."""
    matrix = scipy.sparse.vstack([_matrix(part, size) for part in parts], format="csr")
    values = np.concatenate([part.values.flatten().cpu().numpy() for part in parts])
    scales = 1 / scipy.sparse.linalg.norm(matrix, axis=0)
    matrix = matrix @ scipy.sparse.diags(scales)
    normal, right = (matrix.T @ matrix).tocsc(), matrix.T @ values
    edge = normal[:, :border].toarray()
    with _compiled.single_threaded_blas():
        factor = scipy.sparse.linalg.splu(
            normal[border:, border:], "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        solved = factor.solve(np.c_[right[border:], edge[border:]])
    taken = edge[border:].T @ solved
    first = np.linalg.solve(edge[:border] - taken[:, 1:], right[:border] - taken[:, 0])
    return torch.from_numpy(scales * np.r_[first, solved[:, 0] - solved[:, 1:] @ first]).to(parts[0].values)


def _matrix(part: Residuals, size: int) -> scipy.sparse.csr_matrix:
    count, equations, width = part.slopes.shape
    columns = part.columns[:, None].expand(-1, equations, -1).flatten().cpu().numpy().copy()
    starts = width * np.arange(count * equations + 1)
    matrix = scipy.sparse.csr_matrix(
        (part.slopes.flatten().cpu().numpy().copy(), columns, starts), (count * equations, size)
    )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
