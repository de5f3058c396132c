"""The distribution that a map returns."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

from ..operators.lazy_covariance import LazyCovariance
from .guards import Lock, exclusive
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
    """Arranges the outputs' readings as GPyTorch does. They are worked out in the grad mode of the query.

    Args:
        like: gives the shape, dtype and device.
        lock: that of the map, whose sums the readings may still look at.
        entries: for a slice, its places among all the interleaved outputs at all the points.
    """

    def __init__(
        self, readings: Readings, like: Tensor, tracked: bool, lock: Lock, entries: Tensor | None = None
    ) -> None:
        self._lock = lock
        self._readings, self._like, self._tracked, self._entries = readings, like, tracked, entries
        self._diagonal: Tensor | None = None
        self._dense: Tensor | None = None

    @exclusive
    def diagonal(self) -> Tensor:
        if self._diagonal is None:
            self._diagonal = self._in_query_mode(self._variances)
        return self._diagonal

    @exclusive
    def dense(self) -> Tensor:
        if self._dense is None:
            self._dense = self._in_query_mode(self._covariances)
        return self._dense

    @exclusive
    def samples(self, count: int) -> Tensor | None:
        if self._like.dim() > 1:  # the entries of a batch are independent
            return None
        with torch.set_grad_enabled(self._tracked and torch.is_grad_enabled()):
            parts = [part for reading in self._readings if (part := reading.samples(count)) is not None]
            return torch.stack(parts, -1).flatten(1)[:, self._places()].to(self._like) if parts else None

    def subset(self, index: tuple[Any, ...]) -> "_Covariances":
        return _Covariances(self._readings, self._like[index], self._tracked, self._lock, self._places()[index])

    def _places(self) -> Tensor:
        if self._entries is not None:
            return self._entries
        return torch.arange(self._like.numel(), device=self._readings[0].mean.device).reshape(self._like.shape)

    def _in_query_mode(self, work: Callable[[], Tensor]) -> Tensor:
        if not self._tracked:
            result, like = work(), self._like
            return result if result.dtype is like.dtype and result.is_cpu and like.is_cpu else result.to(like)
        with torch.inference_mode(False), torch.enable_grad():
            return work().to(self._like)

    def _variances(self) -> Tensor:
        parts = [reading.variance() for reading in self._readings]
        variances = parts[0] if len(parts) == 1 else torch.stack(parts, -1).flatten()
        if self._entries is not None:
            return variances[self._entries]
        return variances if self._like.dim() == 1 else variances.reshape(self._like.shape)

    def _covariances(self) -> Tensor:
        outputs, size = len(self._readings), self._like.shape[-1]
        if self._like.numel() == 0:
            return self._like.new_zeros(*self._like.shape, size)
        # A place belongs to the same output in every entry of the batch.
        places = self._places().reshape(-1, size)
        own = [(places[0] % outputs == output).nonzero()[:, 0] for output in range(outputs)]
        blocks = [
            (rows, _within_sets(reading, places[:, rows] // outputs))
            for reading, rows in zip(self._readings, own, strict=True)
            if len(rows)
        ]
        matrices = blocks[0][1]
        if len(blocks) > 1:
            matrices = matrices.new_zeros(len(places), size, size)
            for rows, block in blocks:
                matrices[:, rows[:, None], rows] = block
        return matrices.reshape(*self._like.shape, size)


def _within_sets(reading: Reading, sets: Tensor) -> Tensor:
    size = sets.shape[1]
    return reading.variance()[sets][..., None] if size == 1 else reading.covariances(sets, size)


def posterior(mean: Tensor, readings: Readings, tracked: bool, lock: Lock) -> MultivariateNormal:
    """`mean` is (..., n) for one reading and (..., n, outputs) for several."""
    if len(readings) == 1:
        return MapNormal.deferred(mean, _Covariances(readings, mean, tracked, lock))
    flat = mean.flatten(-2)
    return MultitaskMapNormal(mean, LazyCovariance(flat, source=_Covariances(readings, flat, tracked, lock)))


def interleaved_posterior(
    mean: Tensor, reading: Reading, outputs: int, tracked: bool, lock: Lock
) -> MultivariateNormal:
    """For outputs that depend on each other, and so come from one reading."""
    if outputs == 1:
        return posterior(mean, [reading], tracked, lock)
    flat = mean.flatten(-2)
    return MultitaskMapNormal(mean, LazyCovariance(flat, source=_Covariances([reading], flat, tracked, lock)))


def readings_of(normal: MultivariateNormal) -> Readings:
    """What a result of `posterior` was made from: one reading per output, over all its points in order."""
    return (normal.__dict__.get("_source") or normal.lazy_covariance_matrix.source)._readings
