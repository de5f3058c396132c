"""The Matern covariance with whole smoothness and rotated axes, neither of which GPyTorch's has."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

SMOOTHNESSES = (0.5, 1.0, 1.5, 2.0, 2.5)


class _Bessel(torch.autograd.Function):
    """r^n K_n(r) for n = 0 or 1. Torch has the functions, but not their derivatives."""

    @staticmethod
    def forward(ctx: Any, r: Tensor, order: int) -> Tensor:
        ctx.save_for_backward(r)
        ctx.order = order
        return r * torch.special.modified_bessel_k1(r) if order else torch.special.modified_bessel_k0(r)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (r,) = ctx.saved_tensors
        return -gradient * _Bessel.apply(r, 1 - ctx.order) * (r if ctx.order else 1 / r), None


def correlation(nu: float, squares: Tensor) -> Tensor:
    """At squared distances in units of lengthscale / sqrt(2 nu)."""
    r = squares.clamp(1e-24, 1e8).sqrt()
    if nu == 1:
        return _Bessel.apply(r, 1)
    if nu == 2:
        return _Bessel.apply(r, 1) + r.square() / 2 * _Bessel.apply(r, 0)
    return (-r).exp() * (1 + (nu > 1) * r + (nu > 2) * r.square() / 3)


def rotation(angle: Tensor) -> Tensor:
    """(...) -> (..., 2, 2), whose columns are the turned axes."""
    cosine, sine = angle.cos(), angle.sin()
    return torch.stack([cosine, -sine, sine, cosine], -1).unflatten(-1, (2, 2))


class WhittleMaternKernel(Kernel):
    """A Matern kernel that also has the whole values of ``nu``, which are the ones that a `GMRF` can hold in 2-D.

    The lengthscale means what it does in GPyTorch's `MaternKernel`. The correlation falls to about 0.14 at twice that
    distance, which geostatisticians call the range. Used by itself, this is an ordinary dense kernel.

    Args:
        nu: the smoothness: 1 or 2, or 0.5, 1.5 or 2.5.
        rotated: in 2-D, give it two lengthscales and an `angle`: the radians from the first input's axis towards the
            second's at which the first lengthscale lies.
        **kwargs: as for any GPyTorch kernel, such as ``ard_num_dims`` and ``lengthscale_prior``.

    Example:
        >>> import math, torch
        >>> import gpytorch_localgrid as lg
        >>> kernel = lg.WhittleMaternKernel(nu=1, rotated=True)
        >>> kernel.lengthscale, kernel.angle = torch.tensor([4.0, 1.0]), math.pi / 4
        >>> along, across = kernel(torch.zeros(1, 2), torch.tensor([[1.0, 1.0], [1.0, -1.0]])).to_dense()[0].tolist()
        >>> round(along, 2), round(across, 2)
        (0.83, 0.28)
    """

    has_lengthscale = True

    def __init__(self, nu: float = 1, *, rotated: bool = False, **kwargs: Any) -> None:
        if nu not in SMOOTHNESSES:
            raise ValueError(f"nu must be 1 or 2, or 0.5, 1.5 or 2.5, not {nu!r}.")
        if rotated and kwargs.get("ard_num_dims") not in (None, 2):
            raise ValueError(f"A rotated kernel has 2 dimensions, not ard_num_dims={kwargs['ard_num_dims']}.")
        super().__init__(**kwargs | ({"ard_num_dims": 2} if rotated else {}))
        self.nu, self.rotated = float(nu), bool(rotated)
        if rotated:
            self.register_parameter("raw_angle", nn.Parameter(torch.zeros(self.batch_shape)))

    @property
    def angle(self) -> Tensor:
        """In radians, of shape ``batch_shape``. It can be set and learned if the kernel is rotated, and is else 0."""
        return self.raw_angle if self.rotated else self.raw_lengthscale.new_zeros(self.batch_shape)

    @angle.setter
    def angle(self, value: Any) -> None:
        if not self.rotated:
            raise ValueError("Only a kernel made with rotated=True has an angle to set.")
        self.raw_angle.data.copy_(torch.as_tensor(value, dtype=self.raw_angle.dtype, device=self.raw_angle.device))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """The (..., n, m) covariance between (..., n, d) and (..., m, d) points, or with `diag` its diagonal."""
        if params.get("last_dim_is_batch"):
            raise NotImplementedError("A WhittleMaternKernel takes no last_dim_is_batch. Use a batch_shape.")
        # GPyTorch checks this only in debug mode, which importing BoTorch turns off.
        if self.ard_num_dims not in (None, 1, x1.shape[-1]):
            raise ValueError(f"The kernel has {self.ard_num_dims} lengthscales, but the points are {x1.shape[-1]}-D.")
        # Points are subtracted before they are turned or scaled, so neither a far origin nor an outlier rounds them.
        columns = zip(x1.unbind(-1), x2.unbind(-1), strict=True)
        offsets = [one[..., None] - (other[..., None] if diag else other[..., None, :]) for one, other in columns]
        if self.rotated:
            cosine, sine = self.angle.cos()[..., None, None], self.angle.sin()[..., None, None]
            offsets = [cosine * offsets[0] + sine * offsets[1], cosine * offsets[1] - sine * offsets[0]]
        lengths = self.lengthscale.expand(*self.lengthscale.shape[:-1], len(offsets)).split(1, -1)
        squares = sum((offset / length).square() for offset, length in zip(offsets, lengths, strict=True))
        result = correlation(self.nu, 2 * self.nu * squares)  # type: ignore[arg-type]
        return result[..., 0] if diag else result
