"""The particle filter."""

from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..models.base_map import BaseMap
from ..models.inputs import LARGEST, as_tensor
from .motion import MotionModel, summarize
from .observation import ObservationModel
from .particles import Particles


class Estimate(NamedTuple):
    """The effective sample size is that of the weights before resampling."""

    state: Tensor
    covariance: Tensor
    effective_sample_size: float


class GPLocalize:
    """Tracks a robot by its readings of fields, in a surveyed map or in one that it learns as it goes.

    Args:
        fields: a map with data; an `OnlinePITC` to learn; or an observation model of your own.
        motion: a motion model, such as `IncrementMotion` or `OdometryMotion`.
        start: the first state (s,), or one per particle (n, s). None searches a surveyed map for it.
        num_particles: by default 1,000, or as many as `start` has.
        learn: whether to learn an `OnlinePITC`'s fields on the way. By default, if it has no data.
        form: when learning, "paths" for the paper's sample paths, or "particles" for a summary in each particle.
        num_paths: how many sample paths.
        seed: of the filter's own random numbers.

    Attributes:
        observation: the observation model.
    """

    def __init__(
        self, fields: Any, motion: MotionModel, start: Any = None, *, num_particles: int | None = None,
        learn: bool | None = None, form: str | None = None, num_paths: int = 400, seed: int = 0,
    ) -> None:  # fmt: skip
        self.motion, self._generator = motion, torch.Generator("cpu").manual_seed(seed)
        self._particles = Particles.even(_start_states(start, num_particles))
        self.observation: ObservationModel = fields
        if isinstance(fields, BaseMap):
            from .unsurveyed import online_observation

            self.observation = online_observation(
                fields, motion, self.states, form=form, num_paths=num_paths, generator=self._generator
            )

    @property
    def states(self) -> Tensor:
        """The particles, (n, s)."""
        return self._particles.states

    @property
    def weights(self) -> Tensor:
        """Theirs, (n,), which sum to 1."""
        return self._particles.weights

    @torch.no_grad()
    def step(self, control: Any, reading: Any) -> Estimate:
        """Move by `control`, and then take in a reading of each field, (k,), with NaN for those that are missing."""
        reading = _read(reading, self.states)
        moved = self._particles._replace(states=self.motion.sample(self.states, control, self._generator))
        particles, _ = moved.weighed(self.observation.log_likelihood(moved.states, reading))
        self.observation.advance(*particles, control, reading, self._generator)
        estimate = Estimate(*summarize(self.motion, particles.states, particles.weights), particles.effective_size)
        if particles.depleted:
            particles, ancestors = particles.resampled(self._generator)
            self.observation.select(ancestors)
        self._particles = particles
        return estimate


def _start_states(start: Any, count: int | None) -> Tensor:
    if count is not None and not (isinstance(count, Integral) and count > 0):
        raise ValueError(f"num_particles must be a positive whole number, not {count!r}.")
    states = torch.atleast_1d(as_tensor(start, "start").detach().double())
    if states.dim() > 2 or not states.numel() or not (states.abs() < LARGEST).all():
        raise ValueError("start must be finite, and one state (s,) or one per particle (n, s).")
    if states.dim() == 2 and count not in (None, len(states)):
        raise ValueError(f"start holds {len(states):,} states, but num_particles is {count:,}.")
    return states.clone() if states.dim() == 2 else states.repeat(count or 1000, 1)


def _read(reading: Any, states: Tensor) -> Tensor:
    values = torch.atleast_1d(as_tensor(reading, "reading")).to(states)
    if values.dim() > 1 or (values.abs() >= LARGEST).any():
        raise ValueError(f"reading must hold one finite number per field, or NaN if missing, not {values.tolist()}.")
    return values
