"""A kernel, read as a sum of independent Matern fields."""

import math
from typing import NamedTuple

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, MaternKernel, ScaleKernel
from torch import Tensor

from .matern import WhittleMaternKernel, correlation, rotation

_MARKOV = {1: (0.5, 1.5, 2.5), 2: (1.0, 2.0)}


class Field(NamedTuple):
    """Its tensors are float64, and differentiable in the kernel's parameters."""

    variance: Tensor
    axes: Tensor  # (d, d). The columns are the lengthscales over sqrt(2 nu), as vectors
    nu: float
    rotated: bool

    @property
    def order(self) -> int:
        """The SPDE's alpha: how many nodes away the precision reaches."""
        return round(self.nu + len(self.axes) / 2)

    @property
    def diffusion(self) -> Tensor:
        """H."""
        return self.axes @ self.axes.T

    @property
    def lengths(self) -> Tensor:
        """How far the ellipse of lengthscales reaches along each input axis."""
        return (2 * self.nu * self.axes.square().sum(1)).sqrt()

    @property
    def chords(self) -> Tensor:
        """The lengthscale along a line parallel to each input axis. Rotation makes it shorter than `lengths`."""
        return (2 * self.nu / self._inverse().square().sum(0)).sqrt()

    @property
    def forcing(self) -> Tensor:
        """The variance of the white noise: eq. (E.2) of the thesis, solved for 1 / tau^2."""
        constant = math.gamma(self.order) * (4 * math.pi) ** (len(self.axes) / 2) / math.gamma(self.nu)
        return constant * self.variance * self._determinant().abs()

    def in_units(self, steps: Tensor) -> "Field":
        return self._replace(axes=self.axes / steps[:, None])

    def correlation(self, offsets: Tensor) -> Tensor:
        """(..., d) -> (...)."""
        return correlation(self.nu, (offsets @ self._inverse().T).square().sum(-1))

    def midpoint_error(self, axis: int, widths: Tensor) -> Tensor:
        """The variance of the field halfway between two nodes on an axis, about the mean of its values at them."""
        squares = widths.square() * self._inverse()[:, axis].square().sum()
        share = 1.5 - 2 * correlation(self.nu, squares / 4) + correlation(self.nu, squares) / 2
        return self.variance * share.clamp(0, 1 / len(self.axes))

    def _determinant(self) -> Tensor:
        a = self.axes
        return a[0, 0] if len(a) == 1 else a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]

    def _inverse(self) -> Tensor:
        a = self.axes
        if len(a) == 1:
            return 1 / a
        return torch.stack([a[1, 1], -a[0, 1], -a[1, 0], a[0, 0]]).view(2, 2) / self._determinant()


def terms_of(kernel: Kernel, scales: tuple[Kernel, ...] = ()) -> list[tuple[Kernel, tuple[Kernel, ...]]]:
    """Each Matern kernel in a sum, with the `ScaleKernel`s around it."""
    if type(kernel) is ScaleKernel:
        return terms_of(kernel.base_kernel, (*scales, kernel))
    if type(kernel) is AdditiveKernel:
        return [term for part in kernel.kernels for term in terms_of(part, scales)]
    if type(kernel) not in (WhittleMaternKernel, MaternKernel):
        raise TypeError(
            f"A GMRF holds Matern kernels, scaled and added, and not a {type(kernel).__name__}. "
            "Use lg.WhittleMaternKernel, with any trend in the mean, or a LocalGridGP for other kernels."
        )
    return [(kernel, scales)]


def dims_of(kernel: Kernel) -> int:
    """The number of input dimensions in which all its terms are Markov."""
    terms = [term for term, _ in terms_of(kernel)]
    for dims, allowed in _MARKOV.items():
        if all(term.nu in allowed and (term.ard_num_dims or dims) in (1, dims) for term in terms):
            return dims
    raise ValueError(
        "A Matern field is Markov with nu = 1 or 2 in 2-D (use lg.WhittleMaternKernel), and with nu = 0.5, 1.5 or 2.5 "
        f"in 1-D. This kernel has nu = {', '.join(f'{term.nu:g}' for term in terms)} and "
        f"ard_num_dims = {', '.join(str(term.ard_num_dims) for term in terms)}."
    )


def fields_of(kernel: Kernel, output: int = 0) -> list[Field]:
    """For one entry of the kernel's batch, if it has one."""

    def own(values: Tensor, trailing: int) -> Tensor:
        entries = values.double().reshape(-1, *values.shape[values.dim() - trailing :])
        return entries[output if len(entries) > 1 else 0]

    dims, fields = dims_of(kernel), []
    for term, scales in terms_of(kernel):
        lengths, rotated = own(term.lengthscale, 2)[0].expand(dims), getattr(term, "rotated", False)
        variance = math.prod((own(scale.outputscale, 0) for scale in scales), start=lengths.new_ones(()))
        axes = rotation(own(term.angle, 0)) * lengths if rotated else torch.diag(lengths)
        if not (axes.isfinite().all() and lengths.min() > 0 and 0 < variance < math.inf):
            raise ValueError(
                f"A field's lengthscales ({lengths.tolist()}) and variance ({variance.item()}) must be positive and "
                "finite, and its angle finite."
            )
        fields.append(Field(variance, axes / math.sqrt(2 * term.nu), term.nu, rotated))
    return fields
