"""Symmetric positive definite matrices that are banded: chains, strips, and lattices cut into slabs."""

from typing import Any

import torch
from linear_operator.operators import LinearOperator, RootLinearOperator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.nn.functional import pad

from .._precision import matmul
from .block_bidiagonal import BlockBidiagonal, from_above, from_below, in_blocks
from .structured import DirectLinearOperator, broadcast, check_tensors, from_start

# Narrower blocks would spend their time in Python.
LEAST_BLOCK = 64


class BlockTridiagonalLinearOperator(DirectLinearOperator):
    """A symmetric positive definite matrix, factorised by block Cholesky at a cost linear in the number of blocks.

    Solves, log-determinants and roots are exact. They raise `NotPSDError` if the matrix is not positive definite.

    Args:
        diagonal_blocks: (..., count, width, width), each symmetric with both triangles filled in. That is checked
            on the CPU, unless `size` is given. Their gradients are symmetric too.
        lower_blocks: (..., count - 1, width, width). Block i couples block row i + 1 to block column i.
        size: the number of rows, if the last block is only partly used.

    Example:
        >>> bands = torch.tensor([[2.5], [-1.0]]).expand(2, 1000)  # the precision of a chain
        >>> precision = BlockTridiagonalLinearOperator.from_banded(bands)
        >>> variances = precision.inverse_diagonal_blocks().diagonal(dim1=-2, dim2=-1).flatten()[:1000]
        >>> round(variances[500].item(), 3)
        0.667
    """

    def __init__(self, diagonal_blocks: Tensor, lower_blocks: Tensor, *, size: int | None = None) -> None:
        check_tensors(diagonal_blocks=diagonal_blocks, lower_blocks=lower_blocks)
        count, width = diagonal_blocks.shape[-3:-1] if diagonal_blocks.dim() > 2 else (0, 0)
        if diagonal_blocks.shape[-1:] != (width,) or lower_blocks.shape[-3:] != (count - 1, width, width):
            raise ValueError(
                "The blocks must have shapes (..., count, width, width) and (..., count - 1, width, width), "
                f"not {tuple(diagonal_blocks.shape)} and {tuple(lower_blocks.shape)}."
            )
        self._length = count * width if size is None else size
        if not (count - 1) * width < self._length <= count * width:
            raise ValueError(f"With {count} blocks of width {width}, a size of {size} does not end in the last block.")
        # Copies and the library's own matrices give a size, and are spared the cost. An accelerator is not waited for.
        if size is None and diagonal_blocks.is_cpu:
            _check_symmetric(diagonal_blocks)
        super().__init__(*broadcast((diagonal_blocks, 3), (lower_blocks, 3)), size=self._length)

    @classmethod
    def from_banded(cls, bands: Tensor, block_size: int | None = None) -> "BlockTridiagonalLinearOperator":
        """From the lower bands, laid out as for SciPy's ``solveh_banded(lower=True)``.

        Args:
            bands: (..., bandwidth + 1, n), where ``bands[..., k, j]`` is the entry in row j + k and column j.
            block_size: at least the bandwidth. By default that, or 64 if it is less.
        """
        check_tensors(bands=bands)
        if bands.dim() < 2 or not 0 < bands.shape[-2] <= bands.shape[-1]:
            raise ValueError(f"bands must have shape (..., bandwidth + 1, n), not {tuple(bands.shape)}.")
        bandwidth, size = bands.shape[-2] - 1, bands.shape[-1]
        width = min(max(bandwidth, LEAST_BLOCK), size) if block_size is None else block_size
        if width < max(bandwidth, 1):
            raise ValueError(f"block_size must be at least the bandwidth, {max(bandwidth, 1)}, not {block_size}.")
        columns = torch.arange(size, device=bands.device).expand(bands.shape[-2:])
        rows = columns + torch.arange(bandwidth + 1, device=bands.device)[:, None]
        return from_entries(rows[rows < size], columns[rows < size], bands[..., rows < size], size, width)

    @property
    def diagonal_blocks(self) -> Tensor:
        """(..., count, width, width)."""
        return self._args[0]

    @property
    def lower_blocks(self) -> Tensor:
        """(..., count - 1, width, width): those under the diagonal."""
        return self._args[1]

    def inverse_diagonal_blocks(self) -> Tensor:
        """The diagonal blocks of the inverse, shaped like `diagonal_blocks`, with zeros beyond `size`."""
        return self._selected_inverse().diagonal_blocks

    def inverse_samples(self, num_samples: int) -> Tensor:
        """(num_samples, ..., n) draws from the zero-mean Gaussian that has this matrix as its precision.

        `zero_mean_mvn_samples` takes it as the covariance.
        """
        return self.root_inv_decomposition().zero_mean_mvn_samples(num_samples)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """The matrix as R R^T, where R is its block Cholesky factor whatever the `method`."""
        return RootLinearOperator(self._cholesky())

    def root_inv_decomposition(self, *args: Any, **kwargs: Any) -> LinearOperator:
        """The inverse as R R^T, from the block Cholesky factor. The arguments are ignored."""
        return RootLinearOperator(self._cholesky(upper=True).inverse())

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, BlockTridiagonalLinearOperator) and self._layout() == other._layout():
            return type(self)(*(mine + its for mine, its in zip(self._args, other._args, strict=True)), **self._kwargs)
        return super().__add__(other)

    def _layout(self) -> tuple[int, int, int]:
        """The number of blocks, their width, and the number of rows."""
        return (*self.diagonal_blocks.shape[-3:-1], self._length)  # type: ignore[return-value]

    def _size(self) -> torch.Size:
        return torch.Size((*self.diagonal_blocks.shape[:-3], self._length, self._length))

    def _matmul(self, rhs: Tensor) -> Tensor:
        (diagonal, lower), blocks = self._args, in_blocks(rhs, *self._layout()[:2])
        within = (matmul(diagonal, blocks) + matmul(diagonal.mT, blocks)) / 2
        product = within + from_below(lower, blocks) + from_above(lower, blocks)
        return product.flatten(-3, -2)[..., : self._length, :]

    def _diagonal(self) -> Tensor:
        return self.diagonal_blocks.diagonal(dim1=-2, dim2=-1).flatten(-2)[..., : self._length]

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        (count, width, size), (diagonal, lower) = self._layout(), self._args
        rows, columns = from_start(row_index, size), from_start(col_index, size)
        later, earlier = rows.maximum(columns), rows.minimum(columns)
        block, apart = earlier // width, later // width - earlier // width
        places = later % width, earlier % width
        entries = (diagonal[(*batch_indices, block, *places)] + diagonal.mT[(*batch_indices, block, *places)]) / 2
        entries = entries * (apart == 0)
        if count == 1:
            return entries
        under = lower[(*batch_indices, block.clamp(max=count - 2), *places)]
        return entries + under * (apart == 1)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return type(self)(*(blocks * other[..., None, None, None] for blocks in self._args), **self._kwargs)

    def _with_diagonal(self, diagonal: Tensor) -> LinearOperator:
        blocks = in_blocks(diagonal.expand(*diagonal.shape[:-1], self._length)[..., None], *self._layout()[:2])
        return type(self)(self.diagonal_blocks + torch.diag_embed(blocks[..., 0]), self.lower_blocks, **self._kwargs)

    def _reblocked(self, width: int) -> "BlockTridiagonalLinearOperator":
        """With blocks whose width is a multiple of the present one."""
        _, own, size = self._layout()
        if width == own:
            return self
        rows = torch.arange(size, device=self.device)[:, None].expand(size, 2 * own)
        columns = rows // own * own + torch.arange(-own, own, device=self.device)
        kept = (columns >= 0) & (columns <= rows)
        symmetric = (self.diagonal_blocks + self.diagonal_blocks.mT) / 2
        strips = torch.cat([pad(self.lower_blocks, (0, 0, 0, 0, 1, 0)), symmetric], -1).flatten(-3, -2)
        return from_entries(rows[kept], columns[kept], strips[..., :size, :][..., kept], size, width)

    def _cholesky(self, upper: bool = False) -> BlockBidiagonal:
        factor = BlockBidiagonal(*self._eliminate(), size=self._length)
        return factor.mT if upper else factor

    def _eliminate(self) -> tuple[Tensor, Tensor]:
        diagonal, lower = (list(blocks.unbind(-3)) for blocks in self._args)
        used = self._used_in_last_block()
        diagonal[-1] = diagonal[-1] * (used[:, None] * used) + torch.diag(1 - used)
        lower[-1:] = [block * used[:, None] for block in lower[-1:]]
        roots: list[Tensor] = []
        links, failures = [], []
        for block, coupling in zip(diagonal, (None, *lower), strict=True):
            if coupling is not None:
                links.append(torch.linalg.solve_triangular(roots[-1].mT, coupling, upper=True, left=False))
                block = block - matmul(links[-1], links[-1].mT)
            root, failed = torch.linalg.cholesky_ex(block)
            roots.append(root)
            failures.append(failed.any())
        if torch.stack(failures).any():
            first = int(torch.stack(failures).nonzero()[0])
            raise NotPSDError(
                f"The matrix is not positive definite, or not finite: elimination fails in block {first}."
            )
        return torch.stack(roots, -3), torch.stack(links, -3) if links else self.lower_blocks

    def _used_in_last_block(self) -> Tensor:
        count, width, size = self._layout()
        return (torch.arange((count - 1) * width, count * width, device=self.device) < size).to(self.dtype)

    def _solve_directly(self, rhs: Tensor) -> Tensor:
        return self._cholesky()._cholesky_solve(rhs)

    def _forms_and_determinant(self, rhs: Tensor | None, logdet: bool) -> tuple[Tensor | None, Tensor | None]:
        factor = self._cholesky()
        forms = None if rhs is None else factor.inverse()._matmul(rhs).square().sum(-2)
        return forms, 2 * factor._diagonal().log().sum(-1) if logdet else None

    def _selected_inverse(self) -> "BlockTridiagonalLinearOperator":
        """The inverse's entries within this matrix's blocks, by Takahashi's recursion from the last block back."""
        roots, links = (blocks.unbind(-3) for blocks in self._cholesky()._args)
        diagonal, lower = [torch.cholesky_inverse(roots[-1]) * self._used_in_last_block()], []
        for root, link in zip(roots[-2::-1], links[::-1], strict=True):
            gain = torch.linalg.solve_triangular(root, link, upper=False, left=False)
            lower.append(-matmul(diagonal[-1], gain))
            diagonal.append(torch.cholesky_inverse(root) - matmul(gain.mT, lower[-1]))
        below = torch.stack(lower[::-1], -3) if lower else self.lower_blocks
        return type(self)(torch.stack(diagonal[::-1], -3), below, **self._kwargs)


def _check_symmetric(blocks: Tensor) -> None:
    """Solves read one triangle and products both, so they would silently disagree."""
    if blocks.numel() and (blocks - blocks.mT).abs().max() > 1e-3 * blocks.abs().max():
        raise ValueError("diagonal_blocks must be symmetric, with both of their triangles filled in.")


def from_entries(
    rows: Tensor, columns: Tensor, values: Tensor, size: int, width: int
) -> BlockTridiagonalLinearOperator:
    """From (..., entries) on and under the diagonal, all within the band of blocks. Repeated ones add up."""
    count = -(-size // width)
    block = rows // width
    # Diagonal blocks come first in the storage, and those under them after.
    places = ((block + (columns // width < block) * (count - 1)) * width + rows % width) * width + columns % width
    storage = values.new_zeros(*values.shape[:-1], (2 * count - 1) * width * width)
    storage.scatter_add_(-1, places.expand(values.shape), values)
    halves, lower = storage.unflatten(-1, (-1, width, width)).split([count, count - 1], -3)
    return BlockTridiagonalLinearOperator(halves + halves.tril(-1).mT, lower, size=size)
