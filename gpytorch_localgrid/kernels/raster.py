"""Points that fill a regular grid, on which an RBF kernel is a Kronecker product of Toeplitz matrices."""

import math

import torch
from torch import Tensor

from ..grid.footprint import on_device
from ..grid.profile import KernelProfile
from ..operators.kronecker_toeplitz import KroneckerToeplitzLinearOperator
from .gaussian_space import gaussian_parameters

# Each axis is diagonalised, which takes a second or two at this length.
_LONGEST_AXIS = 2500
# How far a point may be from its grid position, in lengthscales.
_SLACK = 1e-5


class Raster:
    """Answers as a `WeightSpace` does, for any order of the points and one noise for all."""

    def __init__(self, profile: KernelProfile, axes: list[Tensor], places: Tensor, noise: Tensor) -> None:
        variance, stretch = gaussian_parameters(profile, noise)
        rates = stretch / on_device(profile.lengths, noise) ** 2 / 2
        columns = [torch.exp(-rate * (axis - axis[0]) ** 2) for rate, axis in zip(rates, axes, strict=True)]
        self._matrix = KroneckerToeplitzLinearOperator(*columns).mul(variance).add_diagonal(noise)
        self._places, self._order = places, places.argsort()

    @classmethod
    def find(cls, profile: KernelProfile, x: Tensor, noise: Tensor) -> "Raster | None":
        if noise.numel() > 1 or x.requires_grad:
            return None
        axes, places = [], x.new_zeros(len(x), dtype=torch.long)
        for column, length in zip(x.T, profile.lengths.tolist(), strict=True):
            values, numbers = column.unique(return_inverse=True)
            if len(values) > min(_LONGEST_AXIS, len(x) // 2):
                return None
            axes.append(torch.linspace(values[0], values[-1], len(values), dtype=x.dtype, device=x.device))
            places = places * len(values) + numbers
            if (axes[-1] - values).abs().max() > _SLACK * length:
                return None
        full = math.prod(map(len, axes)) == len(x) == len(places.unique())
        return cls(profile, axes, places, noise) if full else None

    def solve(self, rhs: Tensor) -> Tensor:
        return self._matrix.solve(rhs[self._order])[self._places]

    def forms_and_determinant(self, rhs: Tensor | None, logdet: bool) -> tuple[Tensor | None, Tensor | None]:
        return self._matrix._forms_and_determinant(None if rhs is None else rhs[self._order], logdet)
