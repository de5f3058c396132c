"""Readings taken close together share the map's error, so each counts for a part of a reading."""

from typing import Any

import torch
from torch import Tensor

from .motion import MotionModel
from .surveyed import SurveyedObservation


class TemperedObservation:
    """One filter's observation model in a surveyed map. It keeps the distance since each field was last read."""

    def __init__(self, model: SurveyedObservation, motion: MotionModel) -> None:
        self.model, self.survey, self.motion = model, model._survey, motion
        self._positions: Tensor | None = None
        self._distances: Tensor | None = None  # (k,) in lengthscales, as expected at the next step
        self._stride: Tensor | float = 0.0

    def shares(self, reading: Tensor) -> Tensor:
        """(k,): (1 - r) / (1 + r), the worth of one of many readings whose neighbours have the correlation r."""
        present, length = (~reading.isnan()).to(reading), self.model.correlation_length.to(reading)
        if self._distances is None or length == 0:
            return present
        return present * (self._distances / (2 * length)).tanh()

    def log_likelihood(self, states: Tensor, reading: Tensor) -> Tensor:
        return self.model(self.motion, states, reading) @ self.shares(reading)

    @torch.no_grad()
    def advance(
        self, states: Tensor, log_weights: Tensor, control: Any, reading: Tensor, generator: torch.Generator
    ) -> None:
        if self.survey.lengths is None:
            return
        positions = self.motion.positions(states).detach()
        if self._positions is not None:
            strides = ((positions - self._positions) / positions.new_tensor(self.survey.lengths)).norm(dim=1)
            self._stride = log_weights.exp() @ strides
        before = torch.zeros_like(reading) if self._distances is None else self._distances
        self._positions, self._distances = positions, torch.where(reading.isnan(), before, 0) + self._stride

    def select(self, indices: Tensor) -> None:
        if self._positions is not None:
            self._positions = self._positions[indices]

    def jump(self, states: Tensor) -> None:
        """The particles start from here, which is no distance travelled."""
        self._positions = self.motion.positions(states)
