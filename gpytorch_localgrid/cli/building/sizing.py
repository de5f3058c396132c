"""What to tell a user whose map would not fit in memory."""

import bisect
import copy
import itertools
import re
from collections.abc import Sequence

import numpy as np
import torch

from ..._errors import MapSizeError
from ...models.fitting.gmrf_layout import Layout
from ...models.gmrf.gmrf import GMRF
from ...models.hyperparameters import assign
from ...models.surveys import recipes
from ...models.surveys.surveying import AnyMap
from ...spde.fields import Field, fields_of, terms_of

_WIDENING, _MOST_WIDENINGS = 1.1, 400
_SHORT = 4  # cells to a lengthscale, at which a second field still has the cells of the first


def refusal(error: MapSizeError, maps: Sequence[AnyMap], x: np.ndarray) -> str:
    """The error's own spacing suits the kernel at that moment, and a fit goes on to others that take more memory."""
    rough = [gp for gp in maps if isinstance(gp, GMRF)]
    if not rough:
        return f"{error} The options are --lengthscale and --memory-limit."
    message = str(error)
    if recipes.learns(rough[0])[0] and (advice := re.search(r"A spacing of .* would fit\. Or raise", message)):
        spacing = ",".join(dict.fromkeys(f"{step:g}" for step in _spacing_for_any_fit(rough, x)))
        message = message.replace(advice[0], f"A spacing of {spacing} would fit. Or raise" if spacing else "Raise")
    return f"{message} The options are --spacing and --memory-limit."


def _spacing_for_any_fit(maps: list[GMRF], x: np.ndarray) -> list[float]:
    """About the finest of two digits that leaves room for the costliest of these kernels; empty if none does."""
    extent, gp = np.ptp(x, axis=0), maps[0]
    first = np.array(gp._options.spacing or [extent.max() / 1e4] * len(extent))

    def steps_at(power: int) -> list[float]:
        return [float(f"{step * _WIDENING**power:.2g}") for step in first]

    def fits(power: int) -> bool:
        steps = np.array(steps_at(power))
        options = gp._options._replace(spacing=tuple(steps.tolist()))
        layout = Layout(torch.from_numpy(x), options, None, gp.memory_limit, np.ones(len(steps)))
        longest = 2 * max((extent / steps).max(), _SHORT) * steps  # the padding grows with it
        try:
            for each, others in itertools.product(maps, (_SHORT * steps, longest)):
                outputs = _fields_with(each, longest, others)
                layout.domain(outputs, 0, [True] * len(outputs[0]))
        except MapSizeError:
            return False
        return True

    power = bisect.bisect_left(range(_MOST_WIDENINGS), True, lo=1, key=fits)
    return steps_at(power) if power < _MOST_WIDENINGS else []


@torch.no_grad()
def _fields_with(gp: GMRF, first: np.ndarray, others: np.ndarray) -> list[list[Field]]:
    """Each output's, with these lengthscales wherever they are learned."""
    kernel = copy.deepcopy(gp.covar_module).cpu()
    for number, (term, _) in enumerate(terms_of(kernel)):
        if term.raw_lengthscale.requires_grad:
            assign(term, "raw_lengthscale", torch.from_numpy(others if number else first))
    return [fields_of(kernel, output) for output in range(gp._shape()[1] or 1)]
