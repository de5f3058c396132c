"""All that a map keeps of its measurements: for each cell with data, the sum of v v^T / noise over them.

Here v is the weights of the cell's corners followed by the measurement less the prior mean. So a cell's sums hold its
part of the information matrix, of the information vector and of the measurements' squares.
"""

import torch
from torch import Tensor

from .. import _undo
from .space import CHUNK, Space, lower_triangle

_LEAST_WAITING = 256


class Sums:
    """Rows are added at a constant cost. Those of one cell are joined once they outnumber the rest, or are read."""

    def __init__(self, cells: Tensor, moments: Tensor, width: int) -> None:
        """`moments` are the lower triangles of (n, width, width) matrices, and `cells` are distinct and sorted."""
        self._parts, self._width, self._waiting, self._loose = [(cells, moments)], width, 0, 0

    @classmethod
    def of(cls, cells: Tensor, weights: Tensor, errors: Tensor, noise: Tensor) -> "Sums":
        vectors = torch.cat([weights, errors[:, None]], 1) * noise.rsqrt()[:, None]
        one, other = lower_triangle(vectors)
        distinct, places = _distinct(cells)
        moments = vectors.new_zeros(len(distinct), len(one))
        for rows, part in zip(places.split(CHUNK), vectors.split(CHUNK), strict=True):
            moments.index_add_(0, rows, part[:, one] * part[:, other])
        return cls(distinct, moments, vectors.shape[1])

    def add(self, other: "Sums") -> None:
        _undo.keep(vars(self))
        self._parts = [*self._parts, other.joined()]
        self._waiting, self._loose = self._waiting + len(self._parts[-1][0]), self._loose + 1
        if self._waiting > max(_LEAST_WAITING, len(self._parts[0][0])):
            self.joined()
        elif self._loose == _LEAST_WAITING:  # tensors of one row take many times the memory of their numbers
            self._parts[-self._loose :], self._loose = [_join(self._parts[-self._loose :])], 0

    def joined(self) -> tuple[Tensor, Tensor]:
        """The cells and their moments. These tensors are never changed."""
        if len(self._parts) > 1:
            self._parts, self._waiting, self._loose = [_join(self._parts)], 0, 0
        return self._parts[0]

    def to(self, device: torch.device) -> "Sums":
        cells, moments = self.joined()
        return Sums(cells.to(device), moments.to(device), self._width)

    def shifted(self, offsets: Tensor) -> "Sums":
        """As if a function with these (cells, corners) values had been added to the measurements."""
        cells, moments = self.joined()
        if not offsets.any():
            return Sums(cells, moments, self._width)
        change = torch.eye(self._width, dtype=moments.dtype, device=moments.device).repeat(len(cells), 1, 1)
        change[:, -1, :-1] = offsets
        one, other = lower_triangle(change[:, 0])
        return Sums(cells, (change @ self._squares(moments) @ change.mT)[:, one, other], self._width)

    def capped(self, most: float) -> "Sums":
        """With the noise in each cell raised, where need be, until its measurements weigh no more than this."""
        cells, moments = self.joined()
        weights = moments[:, [corner * (corner + 3) // 2 for corner in range(self._width - 1)]].sum(1)
        if not (weights > most).any():
            return self
        return Sums(cells, moments * (most / weights).clamp(max=1)[:, None], self._width)

    def information(self, space: Space) -> tuple[Tensor, Tensor, Tensor]:
        """B^T R^-1 B on the pattern, B^T R^-1 y and y^T R^-1 y."""
        cells, moments = self.joined()
        matrix, vector = moments.new_zeros(len(space.pattern)), moments.new_zeros(space.size)
        for own, part in zip(cells.split(CHUNK), moments.split(CHUNK), strict=True):
            nodes, weights = space.at_corners(own)
            products, (one, other) = self._squares(part)[:, :, :-1] @ weights, lower_triangle(nodes)
            blocks = weights.mT @ products[:, :-1]
            matrix.index_add_(0, space.places(nodes).flatten(), blocks[:, one, other].flatten())
            vector.index_add_(0, nodes.flatten(), products[:, -1].flatten())
        return matrix, vector, moments[:, -1].sum()

    def _squares(self, moments: Tensor) -> Tensor:
        steps = torch.arange(self._width, device=moments.device)
        later, earlier = steps[:, None].maximum(steps), steps[:, None].minimum(steps)
        return moments[:, later * (later + 1) // 2 + earlier]


def _join(parts: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    cells, moments = (torch.cat(own) for own in zip(*parts, strict=True))
    distinct, places = _distinct(cells)
    return distinct, moments.new_zeros(len(distinct), moments.shape[1]).index_add_(0, places, moments)


def _distinct(cells: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows in order, and each row's place among them. It is many times faster than ``unique(dim=0)``."""
    values, keys = cells[:, 0].unique(return_inverse=True)
    if cells.shape[1] == 1:
        return values[:, None], keys
    others, ranks = cells[:, 1].unique(return_inverse=True)
    keys, places = (keys * len(others) + ranks).unique(return_inverse=True)
    return torch.stack([values[keys // len(others)], others[keys % len(others)]], 1), places
