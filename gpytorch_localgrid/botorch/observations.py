"""Observations in BoTorch's shapes, and the checks on them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._errors import LARGEST
from ..models import inputs


class Observations(NamedTuple):
    """x is (..., n, d), and y and the noise variances are (..., n, outputs). The leading dimensions broadcast."""

    x: Tensor
    y: Tensor
    noise: Tensor

    @property
    def size(self) -> int:
        return self.x.shape[-2]

    @property
    def batch_shape(self) -> torch.Size:
        return common_batch({"X": self.x.shape[:-2], "Y": self.y.shape[:-2], "noise": self.noise.shape[:-2]})

    @property
    def tracked(self) -> bool:
        return torch.is_grad_enabled() and any(part.requires_grad for part in self)

    def followed_by(self, other: "Observations") -> "Observations":
        common_batch({"the model": self.batch_shape, "the observations": other.batch_shape})
        return Observations(*map(join, self, other))


def common_batch(shapes: dict[str, torch.Size]) -> torch.Size:
    try:
        return torch.broadcast_shapes(*shapes.values())
    except RuntimeError:
        listed = ", ".join(f"{tuple(shape)} for {name}" for name, shape in shapes.items())
        raise ValueError(f"The batch shapes do not broadcast: {listed}.") from None


def join(first: Tensor, second: Tensor) -> Tensor:
    """The rows of one and then of the other, in each entry of their common batch."""
    batch = torch.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    return torch.cat([part.to(second.device).expand(*batch, -1, -1) for part in (first, second)], -2)


def read_points(x: Any, dims: int | None) -> Tensor:
    x = inputs.as_tensor(x, "X")
    if x.dim() < 2:
        raise ValueError(f"X must have shape (..., n, {dims or 'd'}), not {tuple(x.shape)}.")
    return inputs.as_rows(x, dims, "X")


def read_values(y: Any, x: Tensor, outputs: int) -> Tensor:
    y, count = inputs.as_tensor(y, "Y"), x.shape[-2]
    if y.shape[-2:] != (count, outputs):
        raise ValueError(
            f"Y must have shape (..., {count}, {outputs}), a row per point and a column per output, "
            f"not {tuple(y.shape)}."
        )
    for name, values in (("X", x), ("Y", y)):
        _require(values.abs() < LARGEST, f"{name} is NaN, infinite or beyond {LARGEST:g}")
    return y.to(x.device, torch.float64)


def read_noise(noise: Any, name: str, x: Tensor, outputs: int, *, may_be_zero: bool = False) -> Tensor:
    """Variances as (..., n, outputs). A flat tensor is refused, as it could be meant per point or per output."""
    noise, count = inputs.as_tensor(noise, name).to(x.device, torch.float64), x.shape[-2]
    if noise.dim() < 2 and noise.numel() == 1:
        noise = noise.reshape(1, 1)
    if noise.dim() < 2 or noise.shape[-2] not in (1, count) or noise.shape[-1] not in (1, outputs):
        raise ValueError(
            f"{name} must be one variance or have shape (..., {count}, {outputs}), not {tuple(noise.shape)}."
        )
    allowed = noise >= 0 if may_be_zero else noise > 0
    _require(allowed & noise.isfinite(), f"{name} is not a positive, finite variance")
    return noise.expand(*noise.shape[:-2], count, outputs)


def _require(valid: Tensor, fault: str) -> None:
    if not valid.all():
        raise ValueError(f"{fault} in {inputs.name_rows((~valid).movedim(-2, 0).flatten(1).any(1))}.")
