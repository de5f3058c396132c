"""Adam with steps that mean the same in any unit of length or of the values."""

from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from torch import Tensor

from ..models.fitting.free_parameters import LEAST_ALPHA, LEAST_NOISE, Free, as_they_are
from ..models.fitting.patch_likelihood import named_modules


class RelativeAdam(torch.optim.Adam):
    """Steps a map's hyperparameters in units of their own size, and any other parameters as Adam does.

    GPyTorch's raw form of a large positive number is the number itself, so plain Adam would move a lengthscale of
    300 m by centimetres. Here a step of 0.01 changes a positive value by 1%, and a mean by 1% of the field's
    standard deviation.

    Args:
        reach: gives the size of the coordinates along each axis, which is the lever of a linear mean's slopes.
        variance: gives that of each output, where it is not the kernel's.
    """

    def __init__(
        self,
        groups: list[dict[str, Any]],
        gp: Any,
        reach: Callable[[], list[float]],
        variance: Callable[[], Tensor] | None = None,
    ) -> None:
        super().__init__(groups)
        self._gp, self._reach, self._variance = gp, reach, variance

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        own = {id(parameter) for group in self.param_groups for parameter in group["params"]}
        unique = {id(free.raw): free for free in as_they_are(named_modules(self._gp)) if free.raw.grad is not None}
        moves = self._moves([free for key, free in unique.items() if key in own])
        try:
            for move in moves:
                move.begin()
            super().step()
        finally:
            for move in moves:
                move.end()
        return loss

    @torch.no_grad()
    def _moves(self, parameters: list[Free]) -> list["_Move"]:
        if not parameters:
            return []
        reach = parameters[0].raw.new_tensor(self._reach())
        origin = torch.zeros_like(reach)[None]
        variance = self._variance() if self._variance else self._gp.covar_module(origin).to_dense().flatten()
        return [_Move(free, variance, reach) for free in parameters]


class _Move:
    """Shows Adam a parameter that is zero and has a gradient without a unit, and then applies the step it took."""

    def __init__(self, free: Free, variance: Tensor, reach: Tensor) -> None:
        self.raw, self.start, self.high = free.raw, free.raw.detach().clone(), free.high
        self.constraint: Any = free.owner._modules.get(f"{free.name}_constraint")
        least = {"noise": LEAST_NOISE * variance, "alpha": LEAST_ALPHA}.get(free.role, -torch.inf)
        self.low = free.low.maximum(free.shaped(least, torch.min))
        self.relative = bool(free.low.isfinite().all()) and self.constraint is not None and not self._is_logit()
        self.unit = self._relative_unit() if self.relative else self._linear_unit(free, variance.sqrt(), reach)

    @torch.no_grad()
    def begin(self) -> None:
        assert self.raw.grad is not None
        self.raw.grad.mul_(self.unit)
        self.raw.zero_()

    @torch.no_grad()
    def end(self) -> None:
        moved = self.start + self.unit * (self.raw.expm1() if self.relative else self.raw)
        old, new = self._value(self.start), self._value(moved)
        allowed = (new >= self.low.minimum(old)) & (new <= self.high.maximum(old))
        self.raw.copy_(moved.where(allowed, self.start))

    def _value(self, raw: Tensor) -> Tensor:
        return raw if self.constraint is None else self.constraint.transform(raw)

    def _is_logit(self) -> bool:
        """The raw form of a value between two bounds has no unit as it is."""
        return self.constraint.enforced and bool(self.constraint.upper_bound.isfinite().all())

    def _relative_unit(self) -> Tensor:
        """The change of the raw form that multiplies the distance from the lower bound by e, to first order."""
        with torch.enable_grad():
            raw = self.start.clone().requires_grad_()
            excess = self._value(raw) - self.constraint.lower_bound
            (slope,) = torch.autograd.grad(excess.sum(), raw)
        return (excess.detach() / slope).nan_to_num(1.0, 1.0, 1.0)

    def _linear_unit(self, free: Free, spread: Tensor, reach: Tensor) -> Tensor:
        if self.constraint is not None and self._is_logit():
            return torch.ones_like(self.start)
        if isinstance(free.owner, gpytorch.means.LinearMean) and free.role == "weights":
            batched = free.raw.dim() == 3 and len(free.raw) == len(spread)
            return (spread[:, None, None] if batched else spread.min()) / reach[:, None]
        if isinstance(free.owner, gpytorch.means.ConstantMean | gpytorch.means.LinearMean):
            return free.shaped(spread, torch.min)
        return torch.ones_like(self.start)
