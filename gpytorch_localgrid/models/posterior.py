"""The distribution that a map returns."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

from ..operators.lazy_covariance import LazyCovariance
from .readings import Reading

Readings = Sequence[Reading]


class _Unclamped(MultivariateNormal):
    @property
    def variance(self) -> Tensor:
        """GPyTorch raises variances to at least 1e-6 (1e-10 in float64), which is wrong for small units."""
        if not self.islazy or not getattr(self, "_interleaved", True):
            return super().variance
        return self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).expand(self.loc.shape).reshape(self.mean.shape)


class MapNormal(_Unclamped):
    """The posterior of one output."""

    @classmethod
    def deferred(cls, mean: Tensor, source: "_Covariances") -> "MapNormal":
        """GPyTorch's constructor takes a fifth of a streaming step, and `mean` and `variance` do not need it."""
        normal = cls.__new__(cls)
        normal.__dict__.update(loc=mean, _source=source)
        return normal

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or (source := self.__dict__.pop("_source", None)) is None:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        super().__init__(self.loc, LazyCovariance(self.loc, source=source))
        return getattr(self, name)

    @property
    def variance(self) -> Tensor:
        source = self.__dict__.get("_source")
        return super().variance if source is None else source.diagonal()


class MultitaskMapNormal(_Unclamped, MultitaskMultivariateNormal):
    """The posterior of several outputs, interleaved."""


class _Covariances:
    """Arranges the outputs' readings as GPyTorch does. They are worked out in the grad mode of the query."""

    def __init__(self, readings: Readings, mean: Tensor, tracked: bool) -> None:
        self._readings, self._tracked = readings, tracked
        self._shape, self._dtype, self._device = mean.shape, mean.dtype, mean.device
        self._diagonal: Tensor | None = None
        self._dense: Tensor | None = None

    def diagonal(self) -> Tensor:
        if self._diagonal is None:
            self._diagonal = self._in_query_mode(self._variances)
        return self._diagonal

    def dense(self) -> Tensor:
        if self._dense is None:
            self._dense = self._in_query_mode(self._covariances)
        return self._dense

    def _in_query_mode(self, work: Callable[[], Tensor]) -> Tensor:
        if not self._tracked:
            result = work()
            return (
                result
                if (result.dtype, result.device) == (self._dtype, self._device)
                else result.to(self._device, self._dtype)
            )
        with torch.inference_mode(False), torch.enable_grad():
            return work().to(self._device, self._dtype)

    def _variances(self) -> Tensor:
        parts = [reading.variance() for reading in self._readings]
        variances = parts[0] if len(parts) == 1 else torch.stack(parts, -1)
        return variances if variances.shape == self._shape else variances.reshape(self._shape)

    def _covariances(self) -> Tensor:
        outputs, size = len(self._readings), self._shape[-1]
        count, matrices = size // outputs, []
        for batch in range(self._shape[:-1].numel()):
            blocks = [reading.covariance(slice(batch * count, (batch + 1) * count)) for reading in self._readings]
            matrices.append(torch.diag_embed(torch.stack(blocks, -1)).transpose(1, 2).reshape(size, size))
        return torch.stack(matrices).reshape(*self._shape, size)


def posterior(mean: Tensor, readings: Readings, tracked: bool) -> MultivariateNormal:
    """`mean` is (..., n) for one reading and (..., n, outputs) for several."""
    if len(readings) == 1:
        return MapNormal.deferred(mean, _Covariances(readings, mean, tracked))
    flat = mean.flatten(-2)
    return MultitaskMapNormal(mean, LazyCovariance(flat, source=_Covariances(readings, flat, tracked)))
