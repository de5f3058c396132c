"""What a particle filter needs to know about readings."""

from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor


@runtime_checkable
class ObservationModel(Protocol):
    """A step calls `log_likelihood`, then `advance`, and then `select` if it resamples."""

    def log_likelihood(self, states: Tensor, reading: Tensor) -> Tensor:
        """(n,), for (n, s) states and a (k,) reading that is NaN where missing. It changes nothing."""

    def advance(
        self, states: Tensor, log_weights: Tensor, control: Any, reading: Tensor, generator: torch.Generator
    ) -> None:
        """Take in a step: the control that led to these states, and their normalised weights given the reading."""

    def select(self, indices: Tensor) -> None:
        """Particle i is now a copy of the former particle `indices[i]`."""
