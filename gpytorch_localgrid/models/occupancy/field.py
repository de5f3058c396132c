"""The latent field of an `OccupancyGP`: a `Field` on a lighter basis, solved only where it is read."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _undo
from ...grid.coarse_gaussian import CoarseGaussianBasis
from ...grid.groups import group_by_tile
from ...grid.profile import KernelProfile
from ...solvers.cholesky import with_enough_jitter
from ...solvers.local_prediction import LocalPrediction
from ..content import Content
from ..field import Field, lattice_points
from ..inputs import Batch

_MOST_WAITING = 2**14


class OccupancyField(Field):
    basis: CoarseGaussianBasis
    few_points = 0

    def information(self, x: Tensor) -> Tensor:
        groups = group_by_tile(lattice_points(self.basis, x))
        return groups.unsort(self.basis.information(groups, self.store.information))

    @staticmethod
    def _basis(profile: KernelProfile, steps: np.ndarray, prediction: LocalPrediction | None) -> CoarseGaussianBasis:
        return CoarseGaussianBasis(profile, steps)

    def _settle_for(self, points: Tensor) -> None:
        if not self.solver.settled:
            tiles = group_by_tile(points.detach()).tiles
            with_enough_jitter(self.store, lambda: self.solver.settle_near(tiles, self.basis.solved_margin))

    def _watch_resolution(self, tiles: np.ndarray) -> None:
        """Labels are no precise measurements of a smooth field, so a lattice that rounds it off is no fault."""


class OccupancyContent(Content):
    """Small batches wait, and go into the sums together or as soon as anything looks at those.

    Successive scans cover much the same tiles, and one scan's cost is mostly per tile.
    """

    field_type = OccupancyField

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._waiting: list[Tensor] = []  # rows of position, label and noise
        self._waiting_rows = 0

    @property
    def field(self) -> OccupancyField:
        """With all measurements in its sums."""
        self.flush()
        return self.fields[0]  # type: ignore[return-value]

    def flush(self) -> None:
        """The updates that these rows came from have returned, so stopping a later call must not lose them."""
        if self._waiting:
            _undo.transaction(self._add_waiting)

    def _add_waiting(self) -> None:
        _undo.keep(vars(self))
        rows, self._waiting, self._waiting_rows = torch.cat(self._waiting), [], 0
        self.fields[0].add(rows[:, :-2], rows[:, -2], 0.0, rows[:, -1])

    def check_batch(self, batch: Batch, memory_limit: float) -> None:
        if self.nbytes + (self._waiting_rows + len(batch.x)) * self.fields[0].store.point_bytes > memory_limit:
            self.flush()
        super().check_batch(batch, memory_limit)

    def add(self, batch: Batch) -> None:
        if len(batch.x) >= _MOST_WAITING:
            return super().add(batch)
        assert self.fixed.noise
        noise = torch.full_like(batch.y, self.fixed.noise[0]) if batch.noise is None else batch.noise
        _undo.keep(vars(self))
        _undo.on_failure(self._waiting.__delitem__, slice(len(self._waiting), None))
        self._waiting.append(torch.cat([batch.x, batch.y, noise], 1))
        self._waiting_rows += len(batch.x)
        self.count_in(len(batch.x), batch.low, batch.high)
        if self._waiting_rows >= _MOST_WAITING:
            self.flush()

    def check_merge(self, other: Content, memory_limit: float) -> None:
        assert isinstance(other, OccupancyContent)
        self.flush()
        other.flush()
        super().check_merge(other, memory_limit)

    def move(self, device: torch.device) -> None:
        self.flush()
        super().move(device)

    def state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        self.flush()
        return super().state()
