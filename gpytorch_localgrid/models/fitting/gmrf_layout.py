"""The nodes that a GMRF is fitted on. They start from the data, and follow the hyperparameters as those are learned."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...spde.elements import Domain
from ...spde.fields import Field
from ...spde.sampling import layout_from_data, plaid
from ...spde.spacing import LatticeOptions
from ..gmrf.fields import widths_of

_CELLS = 3  # of a coarser field, to its lengthscale
# On a lattice of this size or more, the cells of a second field are at least so many times as wide as the first's.
_LARGE, _LEAST_MULTIPLE = 20_000, 4


class Layout:
    """On a `mesh` there is nothing to choose, and `steps` only say how far apart the measurements are."""

    def __init__(
        self, x: Tensor, options: LatticeOptions, mesh: Domain | None, memory_limit: float, aspect: np.ndarray
    ) -> None:
        self.mesh, self.aspect, self._coarsening = mesh, aspect, 1.0
        self._x, self._host_x, self._options, self._memory_limit = x, x.cpu().numpy(), options, memory_limit
        self.memory_share = 0.0  # of the limit, that the last lattice would take
        self._lay_out()

    @property
    def nodes(self) -> float:
        """About those of the finest field, without its padding; 0 on a mesh."""
        return math.prod(np.diff(runs).sum() for runs in self._runs) if self._runs else 0

    def rows_on(self, nodes: int, bands: int) -> np.ndarray:
        """Those of the measurements that about so many nodes cover, or all if that would save less than half."""
        share = nodes / max(self.nodes, 1)
        return plaid(self._host_x / self.steps, share, bands) if share < 0.5 else np.arange(len(self._x))

    def domain(self, outputs: list[list[Field]], finest: int, learned: list[bool]) -> Domain:
        """If the spacing is ours to choose, it is widened until the map fits in memory.

        Args:
            finest: the field that has the narrowest cells.
            learned: whether each field's lengthscale is.
        """
        while self.mesh is None:
            multiples = 2 ** np.floor(np.log2(widths_of(outputs) / self.steps / _CELLS).clip(0, 40)).astype(int)
            multiples[learned] = multiples[learned].clip(_LEAST_MULTIPLE if self.nodes > _LARGE else 1)
            multiples[finest] = 1
            domain = self._options.domain(self.steps.tolist(), multiples.tolist(), self._origin)
            fields = [domain.local_field(field) for field in outputs[0]]
            self.memory_share = len(outputs) * domain.needed_bytes(self._runs, fields) / max(self._memory_limit, 1)
            if self.memory_share < 0.8 or self._options.spacing or self.nodes < 100:
                domain.check_size(self._runs, fields, self._memory_limit, len(outputs))
                return domain
            self._coarsening *= 1.2
            self._lay_out()
        self.mesh.check_size([], outputs[0], self._memory_limit, len(outputs))
        return self.mesh

    def adapt(self, outputs: list[list[Field]], noise: list[float]) -> bool:
        """Reshape the cells if the field is far from round in them, or widen them if it is smooth beside its noise.

        Returns whether they changed.
        """
        if self.mesh or self._options.spacing:
            return False
        before, widths = self.steps, widths_of(outputs).min(0)
        room = np.array(self._options.domain_for(outputs, [each / 4 for each in noise]).steps) / self.steps
        if (widths / self.steps).max() > 4 * (widths / self.steps).min():
            self.aspect = widths / widths.max()
        elif room.min() >= 1.5:
            self._coarsening *= room.min()
        else:
            return False
        self._lay_out()
        return not np.array_equal(before, self.steps)

    @torch.no_grad()
    def _lay_out(self) -> None:
        self._origin, steps = layout_from_data(self._host_x, self._options, self.aspect.tolist(), self._coarsening)
        domain = self._options.domain(steps, [[1] * len(steps)], self._origin)
        self.steps = np.array(domain.steps)
        self._runs: list[Any] = [] if self.mesh else domain.widened([], domain.locate(domain.local(self._x))[0])
