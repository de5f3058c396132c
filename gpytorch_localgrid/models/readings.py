"""A field's answer at some points, as of the moment it was asked. Only the mean is worked out at once."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..grid.groups import group_by_tile
from ..grid.store import InformationStore
from ..solvers import local_prediction
from ..solvers.cholesky import with_enough_jitter
from ..solvers.joint import joint_correlations
from ..solvers.streaming import StreamingSolver
from ..solvers.tracking import TrackingSolver
from ..solvers.variance import HeldWindows, variances


class Reading(ABC):
    mean: Tensor

    @abstractmethod
    def variance(self) -> Tensor: ...

    @abstractmethod
    def covariance(self, rows: Tensor) -> Tensor:
        """Among some of the points."""

    def covariances(self, sets: Tensor, width: int) -> Tensor:
        """Between the points of each of (sets, size) rows and its first `width`, as (sets, size, width)."""
        return torch.stack([self.covariance(rows)[:, :width] for rows in sets])

    def samples(self, count: int) -> Tensor | None:
        """(count, n) zero-mean draws, if there is a way to them that needs no dense covariance."""
        return None

    def detach(self) -> None:  # noqa: B027 (most readings have nothing to do)
        """The field is about to change: keep whatever of it is still needed."""


class OpenReadings(weakref.WeakSet[Reading]):
    """Those that are still in use and may yet look at the sums. A copy of a map has none."""

    def __reduce__(self) -> tuple[type["OpenReadings"], tuple[()]]:
        return OpenReadings, ()

    def detach(self) -> None:
        """Before the sums change or move."""
        if self:
            for reading in self:
                reading.detach()
            self.clear()


class BatchReading(Reading):
    """A reading that answers for many sets of points at once."""

    @abstractmethod
    def covariances(self, sets: Tensor, width: int) -> Tensor: ...

    def covariance(self, rows: Tensor) -> Tensor:
        return self.covariances(rows[None], len(rows))[0]


class WindowReading(BatchReading):
    """The default answer, at (n, d) points in lattice coordinates."""

    def __init__(self, solver: StreamingSolver, points: Tensor) -> None:
        self._store, self._points = solver.store, points
        self._held: HeldWindows | None = solver.window
        self._variance: Tensor | None = None
        groups = group_by_tile(points)
        self.mean, self._tiles = groups.unsort(self._store.basis.combine(groups, self._store.nodes)), groups.tiles

    def variance(self) -> Tensor:
        if self._variance is None:
            self._variance = with_enough_jitter(self._store, lambda: variances(self._store, self._points, self._held))
        return self._variance

    def covariances(self, sets: Tensor, width: int) -> Tensor:
        """Scaled to have the diagonal that `variance` gives."""
        store = self._store
        correlations = with_enough_jitter(store, lambda: joint_correlations(store, self._points, sets, width))
        scale = self.variance()[sets].sqrt()
        return correlations * scale[:, :, None] * scale[:, None, :width]

    def detach(self) -> None:
        if self._held:
            self._store, self._held = _excerpt(self._store, self._tiles), None


class PointReading(Reading):
    """The compiled twin of `WindowReading`, for one point. Its mean includes `offset`."""

    def __init__(self, solver: TrackingSolver, point: list[float], offset: float) -> None:
        self._solver, self._point = solver, point
        self._variance: Tensor | None = None
        self._copy: InformationStore | None = None
        self.mean = torch.from_numpy(np.array([solver.mean_at(point) + offset]))

    def variance(self) -> Tensor:
        if self._variance is None and (copy := self._copy):
            self._variance = with_enough_jitter(
                copy, lambda: variances(copy, torch.from_numpy(np.array([self._point])))
            )
        elif self._variance is None:
            variance = with_enough_jitter(self._solver.store, lambda: self._solver.variance_at(self._point))
            self._variance = torch.from_numpy(np.array([variance]))
        return self._variance

    def covariance(self, rows: Tensor) -> Tensor:
        return self.variance()[:, None]

    def detach(self) -> None:
        if self._variance is not None or self._copy:
            return
        if self._solver.holds(self._point):  # then the answer is cheaper than a copy
            self.variance()
        else:
            self._copy = _excerpt(self._solver.store, np.array([self._solver.tile_of(self._point)]))


def _excerpt(store: InformationStore, tiles: np.ndarray) -> InformationStore:
    """Enough for the windows of these tiles and of their neighbours, which a blend may use."""
    basis = store.basis
    neighbours = (tiles[:, None] + store.neighbours).reshape(-1, basis.dims)
    halo = basis.halo(store.peaks(neighbours).max())
    return store.excerpt(tiles, basis.tile_side + max(halo, basis.tile_side, *basis.wider_halos(halo)))


class PublishedReading(Reading):
    """Eq. (12) of the paper, whose mean and variance come from one solve."""

    def __init__(self, store: InformationStore, points: Tensor, settings: local_prediction.LocalPrediction) -> None:
        self.mean, self._variance = with_enough_jitter(store, lambda: local_prediction.predict(store, points, settings))

    def variance(self) -> Tensor:
        return self._variance

    def covariance(self, rows: Tensor) -> Tensor:
        if len(self._variance[rows]) > 1:
            raise NotImplementedError(
                "LocalPrediction answers each query from its own window, so it has no joint covariance. "
                "Use .mean and .variance, or the default prediction."
            )
        return self._variance[rows, None]


class PriorReading(BatchReading):
    """The answer of a map without data, given its kernel as a function of offsets."""

    def __init__(self, kernel: Callable[[Tensor], Tensor], x: Tensor) -> None:
        self._kernel, self._x = kernel, x.clone()
        self.mean = 0 * x[:, 0]  # keeps the result attached to x, with a zero gradient

    def variance(self) -> Tensor:
        return self._kernel(self._x.new_zeros(1, self._x.shape[1])) + self.mean

    def covariances(self, sets: Tensor, width: int) -> Tensor:
        x = self._x[sets]
        return self._kernel(x[:, :, None] - x[:, None, :width])
