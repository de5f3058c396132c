"""The particle filter."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _undo
from .._errors import LARGEST
from ..models.base_map import BaseMap
from ..models.coupled.magnetic_field_gp import MagneticFieldGP
from ..models.inputs import as_tensor
from ..models.pitc.online_pitc import OnlinePITC
from .inputs import read_seed, read_whole, warn_if_rounded
from .learned_fields import LearnedFields
from .motion import MotionModel, check_motion, summarize
from .observation import ObservationModel
from .particles import Particles
from .recovery import Recovery
from .surveyed import SurveyedObservation
from .surveyed_map import least_lengthscale
from .tempering import TemperedObservation
from .unsurveyed import online_observation

_PARTICLES = 1000


class Estimate(NamedTuple):
    """What a step of the particle filter returns.

    Attributes:
        state: (s,), the particles' weighted mean, or the motion model's own summary.
        covariance: (s, s), unless the motion model says otherwise.
        effective_sample_size: of the weights before resampling, from 1 to the number of particles.
    """

    state: Tensor
    covariance: Tensor
    effective_sample_size: float


class GPLocalize:
    """Tracks a robot by its readings of fields, in a surveyed map or in one that it learns as it goes.

    Args:
        fields: a map with data, or a `SurveyedObservation` of one; an `OnlinePITC` to learn; or an observation model
            of your own. The filter computes on a map's device.
        motion: a motion model, such as `IncrementMotion`, `OdometryMotion` or `PoseMotion`.
        start: the first state (s,), or one per particle (n, s). None searches a surveyed map for it.
        num_particles: by default 1,000, or as many as `start` has. A search takes more until they agree.
        learn: whether to learn an `OnlinePITC`'s fields on the way. By default, if it has no data.
        form: when learning, "particles" (the default) for a summary in each particle, or the paper's sample "paths".
        num_paths: how many sample paths there are, with `form="paths"` only.
        recover: in a surveyed map, search for the robot whenever the readings stop fitting.
        seed: of the filter's own random numbers.

    Attributes:
        observation: the observation model.
        motion: the motion model.

    Raises:
        TypeError: if `fields` or `motion` is of another kind.
        ValueError: for an empty map or one of occupancy, or for no `start` where the map cannot be searched.

    Example:
        >>> import gpytorch, torch
        >>> import gpytorch_localgrid as lg
        >>> x = torch.linspace(0, 10, 200)
        >>> gp = lg.LocalGridGP(gpytorch.kernels.RBFKernel(), gpytorch.likelihoods.GaussianLikelihood())
        >>> localizer = lg.GPLocalize(gp.update(x, 5 * x), lg.IncrementMotion(0.5), start=[3.0])
        >>> localizer.step(control=[0.5], reading=[20.0]).state.round().tolist()
        [4.0]
    """

    def __init__(
        self, fields: Any, motion: MotionModel, start: Any = None, *, num_particles: int | None = None,
        learn: bool | None = None, form: str | None = None, num_paths: int = 400, recover: bool = True, seed: int = 0,
    ) -> None:  # fmt: skip
        check_motion(motion)
        count = None if num_particles is None else read_whole(num_particles, "num_particles", 1)
        self.motion, self._generator = motion, torch.Generator("cpu").manual_seed(read_seed(seed))
        learn = _learns(fields, learn, form)
        if isinstance(fields, BaseMap) and not learn:
            fields = SurveyedObservation(fields)
        gp = _map_of(fields)
        states = None if start is None else _start_states(start, count, gp)
        if states is not None and gp is not None:
            warn_if_rounded(motion.positions(states), as_tensor(start, "start").dtype, least_lengthscale(gp))
        self._magnetic = isinstance(gp, MagneticFieldGP)
        self._num_fields = 1 if gp is None else gp._shape()[1] or 1

        self.observation: ObservationModel = fields
        self._recovery: Recovery | None = None
        self._recovers = recover
        if isinstance(fields, SurveyedObservation):
            self.observation = tempered = TemperedObservation(fields, motion)
            if hasattr(motion, "states_at"):
                count = (count or _PARTICLES) if states is None else len(states)
                self._recovery = Recovery(tempered, count, self._generator)
        self._particles: Particles = self._searcher().anywhere(None) if states is None else Particles.even(states)
        if isinstance(self.observation, TemperedObservation):
            self.observation.jump(self.states)
        elif learn:
            self.observation = online_observation(
                fields, motion, self.states, form=form, num_paths=num_paths, generator=self._generator
            )

    @property
    def states(self) -> Tensor:
        """The particles, (n, s)."""
        return self._particles.states

    @property
    def weights(self) -> Tensor:
        """The particles' weights, (n,), which sum to 1."""
        return self._particles.weights

    @property
    def lost(self) -> bool:
        """Whether recent readings have not fitted a surveyed map, or the particles have left its area."""
        return self._recovery is not None and self._recovery.in_doubt

    @property
    def num_recoveries(self) -> int:
        """How often a search has replaced the particles."""
        return self._recovery.takeovers if self._recovery else 0

    @torch.no_grad()
    def step(self, control: Any, reading: Any) -> Estimate:
        """Move, then read. A step that is refused changes nothing.

        Args:
            control: what the motion model takes for one step.
            reading: one number for each of the k fields, NaN where missing. None means that all are missing, and in
                a magnetic map so do zeros in all components.

        Returns:
            The state, its covariance, and the effective sample size.

        Raises:
            ValueError: if the control or the reading has another shape or is infinite, or the map was rebuilt.
        """
        return _undo.transaction(self._whole_step, control, reading)

    @torch.no_grad()
    def search(self) -> None:
        """Forget the position and the heading, and look for them all over the surveyed map.

        Raises:
            ValueError: without a surveyed map, or with a motion model that lacks `states_at`.
        """
        recovery = self._searcher()
        self._particles = recovery.anywhere(summarize(self.motion, self.states, self.weights)[0])
        recovery.restart(self.states)

    def _whole_step(self, control: Any, reading: Any) -> Estimate:
        """The filter's own parts replace their tensors and never write to them, so their attributes are their state."""
        _undo.on_failure(self._generator.set_state, self._generator.get_state())
        parts = (self, self._recovery, self.observation)
        own = GPLocalize | Recovery | TemperedObservation | LearnedFields
        _undo.keep(*(vars(part) for part in parts if isinstance(part, own)))
        return self._step(control, _read_reading(reading, self._num_fields, self.states))

    def _step(self, control: Any, reading: Tensor) -> Estimate:
        """Differentiable in the parameters of the motion and observation models."""
        if self._magnetic:  # drivers write zeros for a sample that they did not get
            reading = reading.where(reading.any(), torch.nan)
        moved = self._particles._replace(states=self.motion.sample(self.states, control, self._generator))
        particles, evidence = moved.weighed(self.observation.log_likelihood(moved.states, reading))
        if self._recovery:
            particles = self._recovery.review(particles, float(evidence.detach()), control, reading, self._recovers)
        self.observation.advance(particles.states, particles.log_weights, control, reading, self._generator)
        state, covariance = summarize(self.motion, particles.states, particles.weights)
        self._particles = self._resampled(particles) if particles.depleted else particles
        return Estimate(state, covariance, particles.effective_size)

    def _resampled(self, particles: Particles) -> Particles:
        count = self._recovery.needed(particles) if self._recovery else None
        particles, ancestors = particles.resampled(self._generator, count)
        self.observation.select(ancestors)
        return particles

    def _searcher(self) -> Recovery:
        if self._recovery is None:
            raise ValueError("A search needs a surveyed map, and a motion model with states_at. Give a start.")
        return self._recovery


def _map_of(fields: Any) -> BaseMap[Any] | None:
    """None for an observation model of the user's."""
    if isinstance(fields, SurveyedObservation):
        return fields.gp
    if isinstance(fields, BaseMap):
        return fields
    if not isinstance(fields, ObservationModel):
        raise TypeError(
            "fields must be a map, or an observation model with log_likelihood, advance and select, "
            f"not a {type(fields).__name__}."
        )
    return None


def _learns(fields: Any, learn: bool | None, form: str | None) -> bool:
    if learn and not isinstance(fields, OnlinePITC):
        raise ValueError(f"Only an OnlinePITC can be learned on the way, not a {type(fields).__name__}.")
    learn = isinstance(fields, OnlinePITC) and not fields.num_points if learn is None else learn
    if form is not None and not learn:
        raise ValueError("form says how fields are learned, but these are fixed. For an OnlinePITC, pass learn=True.")
    return learn


def _start_states(start: Any, count: int | None, gp: BaseMap[Any] | None) -> Tensor:
    states = torch.atleast_1d(as_tensor(start, "start").detach().double())
    states = states if gp is None else states.to(gp._device())
    if states.dim() > 2 or not states.numel() or not (states.abs() < LARGEST).all():
        raise ValueError("start must be finite, and one state (s,) or one per particle (n, s).")
    if states.dim() == 2 and count not in (None, len(states)):
        raise ValueError(f"start holds {len(states):,} states, but num_particles is {count:,}.")
    return states.clone() if states.dim() == 2 else states.repeat(count or _PARTICLES, 1)


def _read_reading(reading: Any, fields: int, states: Tensor) -> Tensor:
    """None or a bare NaN means that all fields are missing."""
    values = as_tensor(reading, "reading").to(states)
    values = values.expand(fields) if values.dim() == 0 and values.isnan() else torch.atleast_1d(values)
    if values.dim() > 1 or (values.abs() >= LARGEST).any():
        raise ValueError(f"reading must hold one finite number per field, or NaN if missing, not {values.tolist()}.")
    return values
