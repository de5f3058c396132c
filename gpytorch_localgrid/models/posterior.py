"""The distribution that a map returns."""

from collections.abc import Callable, Sequence

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

from ..operators.lazy_covariance import LazyCovariance
from .field import Reading


class PriorReading:
    """A `Reading` of a map without data."""

    def __init__(self, covariance: Callable[[Tensor], Tensor], x: Tensor) -> None:
        self._covariance, self._x = covariance, x.clone()

    def variance(self) -> Tensor:
        return self._covariance(self._x.new_zeros(1, self._x.shape[1])) + 0 * self._x[:, 0]

    def covariance(self, rows: slice) -> Tensor:
        x = self._x[rows]
        return self._covariance(x[:, None] - x) if len(x) else x.new_zeros(0, 0)


Readings = Sequence[Reading | PriorReading]


class _Unclamped(MultivariateNormal):
    @property
    def variance(self) -> Tensor:
        """GPyTorch raises variances to at least 1e-6 (1e-10 in float64), which is wrong for small units."""
        if not self.islazy:
            return super().variance
        covariance, shape = self.lazy_covariance_matrix, self.mean.shape
        if isinstance(covariance, LazyCovariance):
            variance = covariance.source.diagonal()
        else:
            variance = covariance.diagonal(dim1=-2, dim2=-1).expand(self.loc.shape)
        return variance if variance.shape == shape else variance.reshape(shape)


class MapNormal(_Unclamped):
    """The posterior of one output."""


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
            return work().to(self._device, self._dtype)
        with torch.inference_mode(False), torch.enable_grad():
            return work().to(self._device, self._dtype)

    def _variances(self) -> Tensor:
        parts = [reading.variance() for reading in self._readings]
        return (parts[0] if len(parts) == 1 else torch.stack(parts, -1)).reshape(self._shape)

    def _covariances(self) -> Tensor:
        outputs, size = len(self._readings), self._shape[-1]
        count, matrices = size // outputs, []
        for batch in range(self._shape[:-1].numel()):
            blocks = [reading.covariance(slice(batch * count, (batch + 1) * count)) for reading in self._readings]
            matrices.append(torch.diag_embed(torch.stack(blocks, -1)).transpose(1, 2).reshape(size, size))
        return torch.stack(matrices).reshape(*self._shape, size)


def posterior(mean: Tensor, readings: Readings, tracked: bool) -> MultivariateNormal:
    """`mean` is (..., n) for one reading and (..., n, outputs) for several."""
    flat = mean if len(readings) == 1 else mean.flatten(-2)
    covariance = LazyCovariance(flat, source=_Covariances(readings, flat, tracked))
    return MapNormal(mean, covariance) if len(readings) == 1 else MultitaskMapNormal(mean, covariance)
