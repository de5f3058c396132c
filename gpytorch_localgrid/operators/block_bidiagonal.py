"""The Cholesky factor of a block-tridiagonal matrix."""

from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor
from torch.nn.functional import pad

from .._precision import matmul
from .structured import StructuredLinearOperator


def in_blocks(columns: Tensor, count: int, width: int) -> Tensor:
    """(..., n, p) -> (..., count, width, p), filled up with zeros."""
    return pad(columns, (0, 0, 0, count * width - columns.shape[-2])).unflatten(-2, (count, width))


def from_below(below: Tensor, blocks: Tensor) -> Tensor:
    """What the blocks under the diagonal add to a product with a vector `in_blocks`."""
    return pad(matmul(below, blocks[..., :-1, :, :]), (0, 0, 0, 0, 1, 0))


def from_above(below: Tensor, blocks: Tensor) -> Tensor:
    """The same for their transposes, over the diagonal."""
    return pad(matmul(below.mT, blocks[..., 1:, :, :]), (0, 0, 0, 0, 0, 1))


class BlockBidiagonal(StructuredLinearOperator):
    """L, with triangular blocks on its diagonal and full ones under it; or L^T, or the inverse of either.

    Rows from `size` on are padding, which is coupled to nothing.
    """

    def __init__(self, diagonal: Tensor, below: Tensor, *, size: int, upper: bool = False, inverted: bool = False):
        super().__init__(diagonal, below, size=size, upper=upper, inverted=inverted)
        self.upper, self._length, self._inverted = upper, size, inverted

    def _size(self) -> torch.Size:
        return torch.Size((*self._args[0].shape[:-3], self._length, self._length))

    def _changed(self, **options: Any) -> "BlockBidiagonal":
        return BlockBidiagonal(*self._args, **{**self._kwargs, **options})

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._changed(upper=not self.upper)

    def inverse(self) -> LinearOperator:
        return self._changed(inverted=not self._inverted)

    def _diagonal(self) -> Tensor:
        entries = self._args[0].diagonal(dim1=-2, dim2=-1).flatten(-2)[..., : self._length]
        return entries.reciprocal() if self._inverted else entries

    def _matmul(self, rhs: Tensor) -> Tensor:
        diagonal, below = self._args
        blocks = in_blocks(rhs, *diagonal.shape[-3:-1])
        if self._inverted:
            blocks = self._substitute(blocks)
        elif self.upper:
            blocks = matmul(diagonal.mT, blocks) + from_above(below, blocks)
        else:
            blocks = matmul(diagonal, blocks) + from_below(below, blocks)
        return blocks.flatten(-3, -2)[..., : self._length, :]

    def _substitute(self, blocks: Tensor) -> Tensor:
        order = -1 if self.upper else 1
        roots, links = ((part.mT if self.upper else part).unbind(-3)[::order] for part in self._args)
        solved: list[Tensor] = []
        for root, link, right in zip(roots, (None, *links), blocks.unbind(-3)[::order], strict=True):
            right = right if link is None else right - matmul(link, solved[-1])
            solved.append(torch.linalg.solve_triangular(root, right, upper=self.upper))
        return torch.stack(solved[::order], -3)

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        solution = self.inverse() @ right_tensor
        return solution if left_tensor is None else matmul(left_tensor, solution)

    def _cholesky_solve(self, rhs: Tensor, upper: bool = False) -> Tensor:
        """(L L^T)^-1 rhs."""
        return self._changed(upper=True, inverted=True)._matmul(self._changed(upper=False, inverted=True)._matmul(rhs))
