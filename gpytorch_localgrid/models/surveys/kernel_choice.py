"""Whether a smooth or a rough kernel suits some measurements better, and the reason in words."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr

from ..fitting.patch_likelihood import named_modules, patch_term
from ..gmrf.gmrf import GMRF
from .recipes import empty_like
from .repeated_readings import place_means
from .surveying import AnyMap, Measurements, answers


class Choice(NamedTuple):
    name: str
    reason: str


def choose(maps: dict[str, AnyMap], rows: dict[str, Measurements], held: np.ndarray) -> Choice:
    """Between two maps, by name. Each has its own view of the rows' noise, and lacks the `held` ones.

    A survey with none held out is small enough for the dense likelihood.
    """
    if count := len(held):
        scores = {name: _crps(gp, rows[name].rows(held)) for name, gp in maps.items()}
        best, other = sorted(scores, key=lambda name: np.log(scores[name]).sum())
        gain = 1 - math.exp(np.log(scores[best] / scores[other]).mean())
        reason = f"it predicts {count:,} held-out rows better than {other}, with {gain:.1%} less error (CRPS)"
        return Choice(best, reason)
    evidence = {name: _log_likelihood(gp, place_means(gp, rows[name])) - _parameters(gp) for name, gp in maps.items()}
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
        twin = empty_like(gp)
        with warnings.catch_warnings(action="ignore"):  # the map itself has given them
            return twin.update(*rows).log_marginal_likelihood().item()
    x, y = (torch.from_numpy(values).to(gp._device())[None] for values in (rows.x, rows.y))
    noise = None if rows.noise is None else torch.from_numpy(rows.noise).to(x).reshape(1, len(rows.x), -1)
    return -patch_term(named_modules(gp), x, y, noise)[0] - y.numel() * math.log(2 * math.pi) / 2


def _parameters(gp: AnyMap) -> int:
    return sum(parameter.numel() for parameter in gp.parameters() if parameter.requires_grad)
