"""Conjugate gradients for several columns at once, with the Lanczos matrices that they imply."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from .._errors import AccuracyWarning

_MOST_ITERATIONS = 500


def conjugate_gradients(
    product: Callable[[Tensor], Tensor], columns: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    """The (n, p) solutions, to this relative residual, and a (p, k, k) tridiagonal matrix for the k iterations.

    linear_operator's own guards its divisions in a way that stalls near 1e-5, and always takes ten iterations.
    """
    solution, remaining, direction = torch.zeros_like(columns), columns, columns
    start = error = columns.square().sum(0)
    steps, ratios = [], []
    for _ in range(_MOST_ITERATIONS):
        image = product(direction)
        steps.append((error / (direction * image).sum(0)).nan_to_num(0.0, 0.0, 0.0))
        solution, remaining = solution + steps[-1] * direction, remaining - steps[-1] * image
        before, error = error, remaining.square().sum(0)
        ratios.append((error / before).nan_to_num(0.0, 0.0, 0.0))
        direction = remaining + ratios[-1] * direction
        if (error <= tolerance**2 * start).all():
            break
    else:
        warnings.warn(
            "Conjugate gradients did not converge, so the likelihood is unreliable. Raise the noise, or use "
            "solver='direct'.",
            AccuracyWarning,
            stacklevel=2,
        )
    pivots, gains = torch.stack(steps, 1).reciprocal(), torch.stack(ratios, 1).sqrt()
    root = torch.diag_embed(torch.ones_like(pivots)) + torch.diag_embed(gains[:, :-1], -1)
    return solution, root * pivots[:, None] @ root.mT
