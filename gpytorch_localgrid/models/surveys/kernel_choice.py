"""Whether a smooth or a rough kernel suits some measurements better, and the reason in words."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr

from ..fitting.patch_likelihood import named_modules, patch_term
from ..gmrf.gmrf import GMRF
from .surveying import AnyMap, Measurements, answers

# With fewer rows held out their score is too noisy, and there are few enough in all for the dense likelihood.
_LEAST_HELD = 200


class Choice(NamedTuple):
    name: str
    reason: str


def choose(maps: dict[str, AnyMap], training: dict[str, Measurements], held: dict[str, Measurements]) -> Choice:
    """Between two maps of the training rows, by name. Each has its own view of the rows' noise."""
    count = len(next(iter(held.values())).x)
    if count >= _LEAST_HELD:
        scores = {name: _crps(gp, held[name]) for name, gp in maps.items()}
        best, other = sorted(scores, key=lambda name: np.log(scores[name]).sum())
        gain = 1 - math.exp(np.log(scores[best] / scores[other]).mean())
        reason = f"it predicts {count:,} held-out rows better than {other}, with {gain:.1%} less error (CRPS)"
        return Choice(best, reason)
    evidence = {name: _log_likelihood(gp, training[name]) - _parameters(gp) for name, gp in maps.items()}
    other, best = sorted(evidence, key=evidence.__getitem__)
    margin = evidence[best] - evidence[other]
    return Choice(best, f"its log likelihood, less 1 for each fitted number, is {margin:.1f} above that of {other}")


def _crps(gp: AnyMap, rows: Measurements) -> np.ndarray:
    """Each output's continuous ranked probability score: like the absolute error, but it also judges the error bars."""
    mean, _, std = answers(gp, rows.x, rows.noise)
    z = (rows.y - mean) / std
    return (std * (z * (2 * ndtr(z) - 1) + math.sqrt(2 / math.pi) * np.exp(-z * z / 2) - math.pi**-0.5)).mean(0)


@torch.no_grad()
def _log_likelihood(gp: AnyMap, rows: Measurements) -> float:
    if isinstance(gp, GMRF):
        return gp.log_marginal_likelihood().item()
    x, y = (torch.from_numpy(values).to(gp._device())[None] for values in (rows.x, rows.y))
    noise = None if rows.noise is None else torch.from_numpy(rows.noise).to(x).reshape(1, len(rows.x), -1)
    return -patch_term(named_modules(gp), x, y, noise)[0] - y.numel() * math.log(2 * math.pi) / 2


def _parameters(gp: AnyMap) -> int:
    return sum(parameter.numel() for parameter in gp.parameters() if parameter.requires_grad)
