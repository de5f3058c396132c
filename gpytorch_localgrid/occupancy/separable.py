"""A stationary kernel that is a product over the axes (assumption 1 of Guo and Atanasov), split into its factors."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

_PROBES = 512
_AGREEMENT = 1e-7


class SeparableKernel:
    """Splits a float64 kernel by evaluating it, so that it does not matter how it was written.

    Args:
        steps: the cell's side on each axis. The kernel is checked from a fraction of that to the `extents`.
    """

    def __init__(self, kernel: nn.Module, steps: Sequence[float], extents: Sequence[float], device: torch.device):
        self._kernel, self.dims = kernel, len(steps)
        origin = torch.zeros(1, self.dims, dtype=torch.float64, device=device)
        self._check_dims(origin)
        self.variance: float = self._at(origin).item()
        places, offsets = (part.to(device) for part in _probes(steps, extents))
        values = self._at(offsets)
        if not (0 < self.variance < math.inf and self._agree(kernel(places, places + offsets, diag=True), values)):
            raise ValueError(
                "IFOM needs a stationary kernel with a positive, finite variance: one that depends only on the "
                f"difference between two points. This {type(kernel).__name__} is not one."
            )
        factors = torch.stack([self.factor(axis, offsets[:, axis]) for axis in range(self.dims)])
        if not self._agree(self.variance * factors.prod(0), values):
            product = " * ".join(f"MaternKernel(nu=1.5, active_dims=[{axis}])" for axis in range(self.dims))
            raise ValueError(
                f"IFOM needs a kernel that is a product over the axes, and this {type(kernel).__name__} is not. "
                f"Use an RBFKernel, or multiply one kernel per axis: {product}."
            )

    def factor(self, axis: int, offsets: Tensor) -> Tensor:
        """The correlation at offsets of any shape along one axis; differentiable."""
        column = offsets.reshape(-1, 1)
        return self._at(nn.functional.pad(column, (axis, self.dims - 1 - axis))).reshape(offsets.shape) / self.variance

    def _at(self, offsets: Tensor) -> Tensor:
        # A Matern kernel centres on the mean of its first argument, where one far offset would round off the others.
        return self._kernel(torch.zeros_like(offsets), offsets, diag=True)

    def _agree(self, one: Tensor, other: Tensor) -> bool:
        return bool(((one - other).abs() <= _AGREEMENT * self.variance).all())

    def _check_dims(self, origin: Tensor) -> None:
        for part in self._kernel.modules():
            active = getattr(part, "active_dims", None)
            if active is not None and not all(0 <= axis < self.dims for axis in active.tolist()):
                raise ValueError(f"The bounds are {self.dims}-D, but the kernel has active_dims={active.tolist()}.")
        try:
            self._at(origin)
        except RuntimeError as error:
            raise ValueError(f"The bounds are {self.dims}-D, and the kernel refuses such points: {error}") from None


def _probes(steps: Sequence[float], extents: Sequence[float]) -> tuple[Tensor, Tensor]:
    """Seeded places, and offsets of every size."""
    step, extent = torch.tensor([steps, extents], dtype=torch.float64, device="cpu")
    generator = torch.Generator().manual_seed(0)
    draws = torch.rand(3, _PROBES, len(steps), generator=generator, dtype=torch.float64, device="cpu")
    sizes = 0.01 * step * (400 * extent / step) ** draws[2, :, :1]
    return extent * (2 * draws[0] - 1), sizes * (2 * draws[1] - 1)
