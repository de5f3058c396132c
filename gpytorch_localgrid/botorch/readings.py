"""A map's readings as they would be after some more observations, or with measurement noise."""

import torch
from torch import Tensor

from ..models.base_map import BaseMap
from ..models.posterior import Readings, readings_of
from ..models.readings import BatchReading, Reading
from .observations import Observations, common_batch, join

# As shares of the map's variance at a point: float64 would lose a smaller noise, or a smaller remainder, beside it.
_LEAST_NOISE, _LEAST_REMAINDER = 1e-10, 1e-14


def read_map(gp: BaseMap, x: Tensor, observed: Observations | None) -> tuple[Tensor, Readings]:
    """The mean at (..., q, d) points as (..., q, outputs), and a reading per output.

    The leading dimensions are those of `x` and of the observations, broadcast.
    """
    if observed is not None:
        batch = common_batch({"X": x.shape[:-2], "the model": observed.batch_shape})
        if observed.size and x.numel():
            return _read_conditioned(gp, x, observed)
        x = x.expand(*batch, -1, -1)
    normal = gp(x)
    readings = readings_of(normal)
    return normal.mean.reshape(*x.shape[:-1], len(readings)), readings


def _read_conditioned(gp: BaseMap, x: Tensor, observed: Observations) -> tuple[Tensor, Readings]:
    """The map is asked about each point once, however many entries of the batch it is broadcast to."""
    parts = x, observed.x.to(x.device)
    mean, bases = read_map(gp, torch.cat([part.flatten(0, -2) for part in parts]), None)
    like = bases[0].mean
    rows = torch.arange(len(mean), device=like.device).split([part.shape[:-1].numel() for part in parts])
    asked, seen = (own.reshape(*part.shape[:-1], 1) for own, part in zip(rows, parts, strict=True))
    sets = join(seen, asked)[..., 0]
    columns = (part.to(like).unbind(-1) for part in (mean.to(like)[sets], observed.y, observed.noise))
    readings = [ConditionedReading(base, sets, *own) for base, *own in zip(bases, *columns, strict=True)]
    return torch.stack([reading.batched_mean for reading in readings], -1).to(x), readings


class ConditionedReading(BatchReading):
    """One output, conditioned on k observations through its joint covariance with them.

    Its points are the q queries of each entry of the common batch, in order. Only those of one entry can be in a set.

    Args:
        base: the map's reading, at the observations and at the queries.
        sets: (..., k + q) rows of `base`, those of the observations first.
        mean: (..., k + q), the map's mean at those rows.
        values, noise: (..., k), what was observed and its variance.
    """

    def __init__(self, base: Reading, sets: Tensor, mean: Tensor, values: Tensor, noise: Tensor) -> None:
        self._base, self._sets, self._noise, self._observed = base, sets, noise, values.shape[-1]
        observed = self._observed
        root, self._whitened = self._whiten(self._joint(observed))
        surprise = torch.linalg.solve_triangular(root, (values - mean[..., :observed])[..., None], upper=False)
        self.batched_mean = mean[..., observed:] + torch.einsum("...kq,...k->...q", self._whitened, surprise[..., 0])
        self.mean = self.batched_mean.flatten()

    def variance(self) -> Tensor:
        return self._remaining(self._whitened).expand_as(self.batched_mean).flatten()

    def covariances(self, sets: Tensor, width: int) -> Tensor:
        """Scaled to have the diagonal that `variance` gives, as the map's are."""
        joint, observed, size = self._joint(self._sets.shape[-1]), self._observed, self.batched_mean.shape[-1]
        whitened = self._whiten(joint)[1]
        scale = (self._remaining(self._whitened) / self._remaining(whitened)).sqrt()
        matrices = (joint[..., observed:, observed:] - whitened.mT @ whitened) * scale[..., None] * scale[..., None, :]
        matrices, rows = matrices.expand(*self.batched_mean.shape, size).reshape(-1, size, size), sets % size
        return matrices[sets[:, :1, None] // size, rows[:, :, None], rows[:, None, :width]]

    def _joint(self, width: int) -> Tensor:
        sets = self._sets
        return self._base.covariances(sets.reshape(-1, sets.shape[-1]), width).reshape(*sets.shape, width)

    def _whiten(self, joint: Tensor) -> tuple[Tensor, Tensor]:
        """L, the root of the observations' covariance, and L^-1 times their covariance with the queries."""
        observed = self._observed
        among = joint[..., :observed, :observed]
        noise = torch.maximum(self._noise, _LEAST_NOISE * among.diagonal(dim1=-2, dim2=-1))
        root = torch.linalg.cholesky(among + torch.diag_embed(noise))
        return root, torch.linalg.solve_triangular(root, joint[..., observed:, :observed].mT, upper=False)

    def _remaining(self, whitened: Tensor) -> Tensor:
        before = self._base.variance()[self._sets[..., self._observed :]]
        return torch.maximum(before - whitened.square().sum(-2), _LEAST_REMAINDER * before)


class NoisyReading(BatchReading):
    """Of measurements at a reading's points, each with an independent noise of the given variance."""

    def __init__(self, base: Reading, noise: Tensor) -> None:
        self._base, self._noise, self.mean = base, noise.to(base.mean.device), base.mean

    def variance(self) -> Tensor:
        return self._base.variance() + self._noise

    def covariances(self, sets: Tensor, width: int) -> Tensor:
        return self._base.covariances(sets, width) + torch.diag_embed(self._noise[sets])[..., :width]
