"""A map's means and variances for thousands of particles at every step."""

import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..grid.index import TileIndex
from ..models.base_map import BaseMap
from ..models.lasting import lasting
from ..models.surveys.surveying import compact_parts

_CELLS = {1: 64, 2: 16, 3: 8}  # along a tile's side
_MOST_BYTES = 5e8
_REACH = 120  # nodes beyond the survey


def query(gp: BaseMap[Any], positions: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance, each (n, k), straight from the map."""
    posterior = gp(positions)
    return posterior.mean.reshape(len(positions), -1), posterior.variance.reshape(len(positions), -1)


def query_nodes(gp: BaseMap[Any], positions: Tensor) -> tuple[Tensor, Tensor]:
    """Likewise on a graph, where many particles share a node."""
    nodes, places = positions.unique(dim=0, return_inverse=True)
    mean, variance = query(gp, nodes)
    return mean[places], variance[places]


class FieldRaster:
    """Interpolates between nodes `steps` apart. It asks the map for a tile of them when a position first falls there.

    It starts afresh when the map has changed, and when it has outgrown its memory. Far from the survey it asks the
    map directly, as particles that scatter there would each need a tile at every step.
    """

    def __init__(self, gp: BaseMap[Any], steps: np.ndarray) -> None:
        assert gp._content
        self._gp, self._steps, self._cells = gp, steps, _CELLS[len(steps)]
        # A map of one floor then lies within one layer of tiles.
        self._origin = (np.array(gp._content.low) + gp._content.high - self._cells * steps) / 2
        self._corners = list(itertools.product((0, 1), repeat=len(steps)))
        self.clear()

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Like `query`, and differentiable in the positions within reach of the survey."""
        if self._source != self._version() or self._values.nbytes > _MOST_BYTES:
            self.clear()
        content, reach = self._gp._content, _REACH * self._steps
        assert content
        low, high = positions.new_tensor(content.low - reach), positions.new_tensor(content.high + reach)
        if not (far := ((positions < low) | (positions > high)).any(1)).any():
            return self._interpolated(positions)
        mean, variance = self._interpolated(torch.where(far[:, None], (low + high) / 2, positions))
        with torch.no_grad():
            far_mean, far_variance = query(self._gp, positions[far].detach())
        return mean.index_put((far,), far_mean.to(mean)), variance.index_put((far,), far_variance.to(variance))

    def _interpolated(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        scaled = (positions - positions.new_tensor(self._origin)) / positions.new_tensor(self._steps)
        cells = scaled.detach().floor().long()
        rows = self._rows((cells // self._cells).cpu().numpy())
        corners, side = cells.new_tensor(self._corners), self._cells + 1
        strides = cells.new_tensor([side**axis for axis in reversed(range(len(self._steps)))])
        first = rows.to(cells.device) * side ** len(strides) + (cells % self._cells * strides).sum(1)
        values = self._values[first + (corners * strides).sum(1, keepdim=True)]
        for share in (scaled - cells).unbind(1):
            below, above = values.chunk(2)
            values = torch.lerp(below, above, share[:, None])
        mean, std = values[0].chunk(2, 1)
        return mean, std.square()

    def _version(self) -> tuple[Any, ...]:
        return self._gp._content, self._gp.num_points, self._gp._device()

    def clear(self) -> None:
        self._source, self._index = self._version(), TileIndex(len(self._steps))
        self._values = torch.zeros(0, 2 * (self._gp._shape()[1] or 1), dtype=torch.float64, device=self._gp._device())

    def _rows(self, tiles: np.ndarray) -> Tensor:
        slots = self._index.find(tiles)
        if not slots.all():
            new = np.unique(tiles[slots == 0], axis=0)
            with lasting():
                self._append(self._evaluate(new))
            self._index.insert(new)
            slots = self._index.find(tiles)
        return torch.from_numpy(slots - 1)

    def _append(self, values: Tensor) -> None:
        used = len(self._index) * (self._cells + 1) ** len(self._steps)
        if used + len(values) > len(self._values):
            spare = values.new_zeros(max(len(values), used // 2), values.shape[1])
            self._values = torch.cat([self._values[:used], spare])
        self._values[used : used + len(values)] = values

    def _evaluate(self, tiles: np.ndarray) -> Tensor:
        """(tiles x nodes, 2 k): the means and the deviations. In 3-D those are dear, and taken at every other node."""
        means = self._on_nodes(tiles, 1, "mean")
        if len(self._steps) < 3:
            deviations = self._on_nodes(tiles, 1, "stddev")
        else:
            coarse = self._on_nodes(tiles, 2, "stddev").movedim(-1, 1).log()
            fine = torch.nn.functional.interpolate(coarse, means.shape[1:-1], mode="trilinear", align_corners=True)
            deviations = fine.exp().movedim(1, -1)
        return torch.cat([means, deviations], -1).flatten(0, -2)

    def _on_nodes(self, tiles: np.ndarray, stride: int, moment: str) -> Tensor:
        """(tiles, nodes on each axis..., k)."""
        dims, side = len(self._steps), self._cells // stride + 1
        nodes = (self._cells * tiles[:, None] + stride * np.indices([side] * dims).reshape(dims, -1).T).reshape(
            -1, dims
        )
        points = self._values.new_tensor(self._origin + nodes * self._steps)
        values = points.new_zeros(len(points), self._values.shape[1] // 2)
        for rows in map(torch.from_numpy, compact_parts(nodes, None)):
            values[rows] = getattr(self._gp(points[rows]), moment).reshape(len(rows), -1)
        return values.reshape(len(tiles), *[side] * dims, -1)
