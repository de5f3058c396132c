"""A covariance whose diagonal is cheap and whose other entries are worked out only if something needs them."""

from typing import Any, Protocol

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator, RootLinearOperator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._precision import matmul

# The share of the variances beyond which a failed factorisation is no longer put down to rounding.
_MOST_JITTER = 1e-4


class CovarianceSource(Protocol):
    """`diagonal` and `dense` are expected to remember their result.

    A source may also have ``samples(count)``, which gives draws without the dense matrix, or None if it cannot.
    """

    def diagonal(self) -> Tensor: ...
    def dense(self) -> Tensor: ...
    def subset(self, index: tuple[Any, ...]) -> "CovarianceSource": ...


class LazyCovariance(LinearOperator):
    """Stands in for ``source.dense()``, the way GPyTorch's lazily evaluated kernels stand in for theirs.

    Args:
        like: a (..., n) tensor that gives the shape, dtype and device.
    """

    def __init__(self, like: Tensor, *, source: CovarianceSource) -> None:
        super().__init__(like, source=source)
        self.source = source
        self._shape = like.shape + like.shape[-1:]

    def _size(self) -> torch.Size:
        return self._shape

    def _diagonal(self) -> Tensor:
        return self.source.diagonal()

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        index = (*batch_indices, row_index)
        if (
            isinstance(col_index, slice)
            and all(isinstance(part, slice | int) for part in index)
            and row_index == col_index
        ):
            return LazyCovariance(self._args[0][index], source=self.source.subset(index))
        return self.evaluate_kernel()._getitem(row_index, col_index, *batch_indices)

    def to_dense(self) -> Tensor:
        return self.source.dense()

    def evaluate_kernel(self) -> LinearOperator:
        return DenseLinearOperator(self.source.dense())

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """Always a full Cholesky factor: the default turns to a low-rank one, whose samples are too calm."""
        return RootLinearOperator(jittered_root(self.source.dense(), self.dtype))

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        if (samples := getattr(self.source, "samples", lambda _: None)(num_samples)) is not None:
            return samples
        root = self.root_decomposition().root.to_dense()
        white = torch.randn(*root.shape[:-1], num_samples, dtype=root.dtype, device=root.device)
        return matmul(root, white).movedim(-1, 0)


def jittered_root(covariance: Tensor, dtype: torch.dtype) -> Tensor:
    """The jitter is relative, so that it suits any unit. It grows only for those matrices of a batch that need more."""
    dense = covariance.double()
    jitter = dense.new_full((*dense.shape[:-2], 1), max(1e-10, dense.shape[-1] * torch.finfo(dtype).eps / 4))
    while True:
        root, failed = torch.linalg.cholesky_ex(dense + torch.diag_embed(jitter * dense.diagonal(dim1=-2, dim2=-1)))
        if not failed.any():
            return root.to(dtype)
        if jitter.max() > _MOST_JITTER:
            raise NotPSDError("The joint covariance is not positive definite, so it cannot be sampled.")
        jitter = torch.where(failed[..., None] > 0, 10 * jitter, jitter)


def _through_dense(name: str) -> Any:
    def method(self: LazyCovariance, *args: Any, **kwargs: Any) -> Any:
        return getattr(self.evaluate_kernel(), name)(*args, **kwargs)

    return method


# The base class would rebuild the operator from changed arguments, which the source would not follow.
for _name in (
    "_matmul", "_get_indices", "_expand_batch", "_permute_batch", "_unsqueeze_batch",
    "_bilinear_derivative", "representation", "representation_tree", "clone", "detach", "to", "type", "cpu", "cuda",
):  # fmt: skip
    setattr(LazyCovariance, _name, _through_dense(_name))
