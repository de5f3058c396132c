"""Observation models that learn the fields as they go, along the paper's sample paths or along each particle's own."""

import math
from typing import Any, Protocol, Self

import torch
from torch import Tensor

from ..models.pitc.belief import WORKING_SIZE, Recent
from .motion import MotionModel
from .particles import systematic


class FieldBelief(Protocol):
    """What each of some paths believes about the fields, as `Belief` does."""

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]: ...
    def extended(self, readings: Recent) -> Self: ...
    def selected(self, paths: Tensor) -> Self: ...


class LearnedFields:
    """`noise` holds each field's variance."""

    def __init__(self, belief: FieldBelief, noise: Tensor, motion: MotionModel) -> None:
        self.belief, self.noise, self.motion = belief, noise, motion

    def _has_values(self, reading: Tensor) -> bool:
        if reading.shape != self.noise.shape:
            raise ValueError(
                f"A reading must hold one number for each field, ({len(self.noise)},), not {tuple(reading.shape)}. "
                "To learn several fields, give the OnlinePITC a kernel or a likelihood with that batch_shape."
            )
        return not reading.isnan().all()

    def _log_density(self, points: Tensor, reading: Tensor) -> Tensor:
        """(fields, paths, n); zero for a field without a reading."""
        mean, variance = self.belief.predict(points.to(self.noise))
        reading, variance = reading.to(self.noise)[:, None, None], variance + self.noise[:, None, None]
        misfit = (reading.nan_to_num() - mean).square() / variance + (2 * math.pi * variance).log()
        return misfit * (reading.isnan().to(misfit) - 1) / 2

    def _learn(self, states: Tensor, reading: Tensor) -> None:
        points, values = self.motion.positions(states).detach().to(self.noise), reading.detach().to(self.noise)
        self.belief = self.belief.extended(Recent(points[:, None], values[:, None], self.noise[:, None]))


class ParticleFields(LearnedFields):
    """The Rao-Blackwellized form: each particle has the belief that follows from where it and its ancestors were."""

    def log_likelihood(self, states: Tensor, reading: Tensor) -> Tensor:
        if not self._has_values(reading):
            return states.new_zeros(len(states))
        return self._log_density(self.motion.positions(states)[:, None], reading).sum(0)[:, 0].to(states)

    def advance(
        self, states: Tensor, log_weights: Tensor, control: Any, reading: Tensor, generator: torch.Generator
    ) -> None:
        if self._has_values(reading):
            self._learn(states, reading)

    def select(self, indices: Tensor) -> None:
        self.belief = self.belief.selected(indices.to(self.noise.device))


class PathFields(LearnedFields):
    """Eq. 9 of Xu et al. (2014): the likelihood is a mean over paths that follow the motion model alone.

    Args:
        ends: the state at which each path starts.
        slice_size: after this many readings, the paths go on from states drawn from the particles (remark 3).
        taken: the readings already in the open slice.
    """

    def __init__(
        self, belief: FieldBelief, noise: Tensor, motion: MotionModel, ends: Tensor, slice_size: int, taken: int = 0
    ) -> None:
        super().__init__(belief, noise, motion)
        self.ends, self._slice_size, self._taken = ends, slice_size, taken

    def log_likelihood(self, states: Tensor, reading: Tensor) -> Tensor:
        if not self._has_values(reading):
            return states.new_zeros(len(states))
        rows = max(1, WORKING_SIZE // (len(self.noise) * len(self.ends) * self._slice_size))
        parts = [
            # Given a path the fields are independent, so their product is taken inside the mean.
            self._log_density(points[None], reading).sum(0).logsumexp(0)
            for points in self.motion.positions(states).split(rows)
        ]
        return (torch.cat(parts) - math.log(len(self.ends))).to(states)

    def advance(
        self, states: Tensor, log_weights: Tensor, control: Any, reading: Tensor, generator: torch.Generator
    ) -> None:
        ends = self.motion.sample(self.ends, control, generator).detach()
        if self._has_values(reading):
            self._learn(ends, reading)
            self._taken = (self._taken + 1) % self._slice_size
            if not self._taken:
                ends = draw_states(states, log_weights.exp(), len(ends), generator)
        self.ends = ends

    def select(self, indices: Tensor) -> None:
        """The paths do not belong to particles."""


def draw_states(states: Tensor, weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """In random order, so that a path's new start does not depend on its old one."""
    order = torch.randperm(count, generator=generator, device=generator.device).to(states.device)
    return states.detach()[systematic(weights.detach(), count, generator)[order]]
