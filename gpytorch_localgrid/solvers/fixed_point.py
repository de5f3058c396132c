"""Solve x = step(x) in few calls of an expensive step, also where plain repetition would oscillate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# Earlier steps that are mixed: up to this many, while their points hold no more entries than this.
_MEMORY, _ENTRIES = 20, 2**23
_LEAST_DAMPING = 0.25


class Convergence(NamedTuple):
    """How an iteration ended: `error` is |step(x) - x| / |step(x)| after `iterations` calls of the step."""

    converged: bool
    iterations: int
    error: float


def iterate(
    step: Callable[[Tensor], Tensor], start: Tensor, tolerance: float, max_iterations: int
) -> tuple[Tensor, Convergence]:
    """Damped iteration with Anderson mixing.

    Returns:
        The last argument given to `step`, so that whatever the step left behind belongs to it, and how it ended.
    """
    if not tolerance > 0 or max_iterations < 1:
        raise ValueError(f"tolerance and max_iterations must be positive, not {tolerance} and {max_iterations}.")
    point, damping = start, 1.0
    memory = min(max(_ENTRIES // max(start.numel(), 1), 2), _MEMORY)
    history: list[tuple[Tensor, Tensor]] = []
    for count in range(1, max_iterations + 1):
        image = step(point).detach()
        residual = image - point
        change, size = float(residual.norm()), float(image.norm())
        error = 0.0 if change == 0 else change / size if size else math.inf
        if error <= tolerance or count == max_iterations or not math.isfinite(change):
            break
        # Mixing often overshoots a little on its way in; only a clear setback shows that the history misleads.
        if history and change > 2 * float(history[-1][1].norm()):
            history, damping = [], max(damping / 2, _LEAST_DAMPING)
        else:
            damping = min(1.3 * damping, 1.0)
        history = [*history[-memory:], (point, residual)]
        point = _mixed(history, damping)
    return point, Convergence(error <= tolerance, count, error)


def _mixed(history: list[tuple[Tensor, Tensor]], damping: float) -> Tensor:
    """A damped step from the combination of recent points that has the least residual."""
    point, residual = history[-1]
    if len(history) == 1:
        return point + damping * residual
    moves, changes = (torch.stack(part).flatten(1).diff(dim=0) for part in zip(*history, strict=True))
    gram = (changes @ changes.T).double()
    ridge = torch.diag(1e-6 * gram.diagonal() + torch.finfo(gram.dtype).tiny)
    weights = torch.linalg.solve(gram + ridge, (changes @ residual.flatten()).double()).to(point)
    return point + damping * residual - (weights @ (moves + damping * changes)).view_as(point)
