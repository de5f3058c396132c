"""What every map holds once it has data, whatever its sums are."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from operator import lt
from typing import Any

import torch

from .. import _undo
from .hyperparameters import Hyperparameters


class MapContent(ABC):
    """The hyperparameters that the first data fixed, and the number and the bounds of the measurements.

    Attributes:
        low: the least coordinate measured on each axis.
        high: the greatest.
    """

    def __init__(self, fixed: Hyperparameters, dims: int, outputs: int, device: torch.device) -> None:
        self.fixed, self.dims, self.outputs, self.device = fixed, dims, outputs, device
        self.count, self.low, self.high = 0, [math.inf] * dims, [-math.inf] * dims

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def move(self, device: torch.device) -> None: ...

    def count_in(self, count: int, low: Sequence[float], high: Sequence[float]) -> None:
        _undo.keep(vars(self))
        self.count += count
        if any(map(lt, low, self.low)) or any(map(lt, self.high, high)):
            self.low, self.high = list(map(min, self.low, low)), list(map(max, self.high, high))

    def counts(self) -> dict[str, Any]:
        """As JSON data, which `stored.check_counts` checks and `restore_counts` takes back."""
        return {"count": self.count, "low": list(self.low), "high": list(self.high)}

    def restore_counts(self, summary: dict[str, Any]) -> None:
        self.count, self.low, self.high = summary["count"], list(summary["low"]), list(summary["high"])


def check_mergeable(differences: list[str], settings: str) -> None:
    """Refuse a merge if there are any. `settings` names what the two maps must share."""
    if differences:
        raise ValueError(
            f"The maps cannot be merged, because they differ in {'; '.join(dict.fromkeys(differences))}. "
            f"Build both with the same {settings}."
        )
