"""Steps in a field's angle.

Two lengthscales and an angle are polar coordinates: near a circle, a search in them turns slowly and stalls. So a step
is read as the stretch and shear of the ellipse that it equals to first order, and is taken as that.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .free_parameters import Free

_SHEAR_UNIT = 0.5
_MOST_TURN = 0.4  # radians at a time, for an ellipse whose shape is held


class Turn(NamedTuple):
    """One angle of a kernel's batch, with its place among the free parameters and that of its first lengthscale."""

    kernel: Any
    entry: int
    angle: int
    lengths: int | None  # None if they are held

    def unit(self) -> float:
        """The radians that shear the ellipse by one unit."""
        first, second = self.kernel.lengthscale.reshape(-1, 2)[self.entry].tolist()
        radians = _SHEAR_UNIT / max(abs(math.sinh(math.log(first / second))), 1e-3)
        return min(radians, _MOST_TURN) if self.lengths is None else radians

    def as_shear(self, here: np.ndarray, there: np.ndarray) -> None:
        """Change `there`, the end of a step. Lengthscales are held as logarithms."""
        if self.lengths is None:
            return
        own = slice(self.lengths, self.lengths + 2)
        shear = (there[self.angle] - here[self.angle]) * math.sinh(here[own][0] - here[own][1])
        axes = np.exp(here[own])[:, None] * scipy.linalg.expm(np.diag(there[own] - here[own]) + shear * (1 - np.eye(2)))
        directions, lengths, _ = np.linalg.svd(axes)
        first = int(np.abs(directions[0]).argmax())  # the axis that is nearer to the first one so far
        there[own] = np.log(lengths[[first, 1 - first]])
        there[self.angle] = here[self.angle] + math.atan(directions[1, first] / directions[0, first])


def turns_of(free: list[Free]) -> list[Turn]:
    starts = np.cumsum([0, *(each.raw.numel() for each in free)]).tolist()
    places = {(id(each.owner), each.role): start for each, start in zip(free, starts, strict=False)}
    return [
        Turn(each.owner, entry, start + entry, None if lengths is None else lengths + 2 * entry)
        for each, start in zip(free, starts, strict=False)
        if each.role == "angle"
        for lengths in [places.get((id(each.owner), "lengthscale"))]
        for entry in range(each.raw.numel())
    ]


def one_shape(turns: list[Turn], size: int) -> tuple[np.ndarray, np.ndarray]:
    """For fields that keep the first one's ellipse, each at a size of its own. A third field also keeps its area.

    Returns the parameters that are searched, and the (size, searched) matrix that makes a step in all from theirs.
    """
    spread, searched = np.eye(size), np.ones(size, bool)
    for entry in {turn.entry for turn in turns}:
        places = [(turn.angle, turn.lengths) for turn in turns if turn.entry == entry and turn.lengths is not None]
        for number, (angle, first) in enumerate(places[1:], 2):
            narrowing = spread[places[0][1] + 1] - spread[places[0][1]]
            spread[angle] = spread[places[0][0]]
            spread[first] = spread[first] if number < 3 else -narrowing / 2
            spread[first + 1] = spread[first] + narrowing
            searched[[angle, first, first + 1]] = False, number < 3, False
    return searched, spread[:, searched]
