"""What a fit says about its result when that cannot be trusted."""

from collections.abc import Iterator

import torch

from ..hyperparameters import mean_values, show
from .free_parameters import ON_BOUND, Free, FreeModules

_MANY_COPIES = 0.05  # of the rows
_UNLIKE = 3.0  # the ratio between the spreads of outputs beyond which one signal variance cannot serve both

# By role, and by whether it is the upper bound.
_MEANINGS = {
    ("lengthscale", False): "The measurements are too far apart to show this field, so the map is little but its mean.",
    ("lengthscale", True): "The field hardly varies along that axis in this area, or it is mostly a trend.",
    ("outputscale", False): "The values look like noise, so the map is little but its mean.",
    ("outputscale", True): "The field is far smoother than the area is wide, or it is mostly a trend.",
    ("noise", False): "The values look exact, so the error bars are too narrow for any reading that is not.",
    ("noise", True): "The values look like noise, so the map is little but its mean.",
}


def bounds_reached(model: FreeModules) -> Iterator[str]:
    for free in model.learned:
        if free.path not in model.searched or not free.positive:
            continue
        for upper, end, own in zip((False, True), model.searched[free.path], (free.low, free.high), strict=True):
            reached = model.on_bound(free, upper)
            if not reached.any() or _is_expected(model, free, upper):
                continue
            name, value = _as_printed(free, free.value[reached])
            meaning = _MEANINGS.get((free.role, upper), "")
            if free.role != "noise" and len(model.with_role(free.role)) > 1:
                meaning = "The data do not settle that part of the kernel, which matters little if the others suffice."
            if ((end - own.log()).abs() < ON_BOUND)[reached].any():
                meaning = "Its constraint or prior stopped it there."
            side = "highest" if upper else "lowest"
            yield f"The fit ended on a bound: the {name} is at its {side}, {value}. {meaning}".rstrip()


def _is_expected(model: FreeModules, free: Free, upper: bool) -> bool:
    """One part of a noise that has others may well be zero."""
    scattered = model.repeats is not None and bool((model.repeats.scatter > 0).all())
    parts = len(model.with_role("noise")) + scattered + (model.data.noise is not None)
    return free.role == "noise" and not upper and parts > 1


def _as_printed(free: Free, values: torch.Tensor) -> tuple[str, str]:
    names = {"noise": "noise std", "outputscale": "signal std"}
    values = values.sqrt() if free.role in names else values
    return names.get(free.role, free.role), ", ".join(f"{value:.3g}" for value in values[:6].tolist())


@torch.no_grad()
def unlike_outputs(model: FreeModules) -> Iterator[str]:
    """Outputs that share a learned module although their levels or their spreads are far apart."""
    y, count = model.data.y, model.data.y.shape[1]
    if count == 1:
        return
    spreads = (y - mean_values(model.modules["mean"], model.data.x)).std(0)
    constants, scales = ([free.raw.numel() for free in model.with_role(role)] for role in ("constant", "outputscale"))
    remedy = f"batch_shape=torch.Size([{count}])"
    if constants == [1] and levels_differ(y):
        yield (
            f"The outputs share one mean, but their levels are {show(y.mean(0))}, so the map of at least one is poor. "
            f"Give the mean {remedy}."
        )
    if set(scales) == {1} and spreads.max() > _UNLIKE * spreads.min():
        yield (
            f"The outputs share one signal variance, but their standard deviations are {show(spreads)}, so the map of "
            f"at least one is poor. Give the kernel {remedy}, and use a MultitaskGaussianLikelihood."
        )


def many_copies(copies: int, rows: int) -> Iterator[str]:
    if copies > _MANY_COPIES * rows:
        yield (
            f"{copies:,} of the {rows:,} rows are exact copies of others. The fit allowed for that, but the map counts "
            "every row that it is given, so drop them unless they are separate readings."
        )


def levels_differ(y: torch.Tensor) -> bool:
    """Whether one constant would be further from some output's mean than that output's standard deviation."""
    return y.shape[1] > 1 and bool(((y.mean(0) - y.mean()).abs() > y.std(0)).any())
