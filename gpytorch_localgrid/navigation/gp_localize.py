"""The particle filter."""

from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..models.base_map import BaseMap
from ..models.inputs import LARGEST, as_tensor
from ..models.pitc.online_pitc import OnlinePITC
from .motion import MotionModel, summarize
from .observation import ObservationModel
from .particles import Particles
from .recovery import Recovery
from .surveyed import SurveyedObservation, warn_if_rounded
from .tempering import TemperedObservation
from .unsurveyed import online_observation

_PARTICLES = 1000


class Estimate(NamedTuple):
    """The effective sample size is that of the weights before resampling."""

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
        form: when learning, "paths" for the paper's sample paths, or "particles" for a summary in each particle.
        num_paths: how many sample paths.
        recover: in a surveyed map, search for the robot whenever the readings stop fitting.
        seed: of the filter's own random numbers.

    Attributes:
        observation: the observation model.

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
        _check_arguments(motion, num_particles, seed)
        self.motion, self._generator = motion, torch.Generator("cpu").manual_seed(int(seed))
        learn = _learns(fields, learn, form)
        if isinstance(fields, BaseMap) and not learn:
            fields = SurveyedObservation(fields)
        gp = fields.gp if isinstance(fields, SurveyedObservation) else fields
        states = None if start is None else _start_states(start, num_particles, gp)
        count = (num_particles or _PARTICLES) if states is None else len(states)
        if states is not None and isinstance(gp, BaseMap):
            warn_if_rounded(motion.positions(states), as_tensor(start, "start").dtype, gp)

        self._recovery: Recovery | None = None
        self._recovers = recover
        if isinstance(fields, SurveyedObservation):
            fields = TemperedObservation(fields, motion)
            self._recovery = Recovery(fields, count, self._generator) if hasattr(motion, "states_at") else None
        self._particles = self._searcher().anywhere(None) if states is None else Particles.even(states)
        if isinstance(fields, TemperedObservation):
            fields.jump(self.states)
        if learn:
            fields = online_observation(
                fields, motion, self.states, form=form, num_paths=num_paths, generator=self._generator
            )
        if not isinstance(fields, ObservationModel):
            raise TypeError(
                "fields must be a map, or an observation model with log_likelihood, advance and select, "
                f"not a {type(fields).__name__}."
            )
        self.observation: ObservationModel = fields

    @property
    def states(self) -> Tensor:
        """The particles, (n, s)."""
        return self._particles.states

    @property
    def weights(self) -> Tensor:
        """Theirs, (n,), which sum to 1."""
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
        """Move by `control`, and then take in a reading of each field, (k,), with NaN for those that are missing.

        A control or a reading that is refused leaves the filter as it was.
        """
        before = self._generator.get_state()
        try:
            return self._step(control, _read(reading, self.states))
        except (TypeError, ValueError):
            self._generator.set_state(before)
            raise

    @torch.no_grad()
    def search(self) -> None:
        """Forget the position and the heading, and look for them all over the surveyed map."""
        recovery = self._searcher()
        self._particles = recovery.anywhere(summarize(self.motion, self.states, self.weights)[0])
        recovery.restart(self.states)

    def _step(self, control: Any, reading: Tensor) -> Estimate:
        """Differentiable in the parameters of the motion and observation models."""
        moved = self._particles._replace(states=self.motion.sample(self.states, control, self._generator))
        particles, evidence = moved.weighed(self.observation.log_likelihood(moved.states, reading))
        if self._recovery:
            particles = self._recovery.review(particles, float(evidence.detach()), control, reading, self._recovers)
        self.observation.advance(*particles, control, reading, self._generator)
        estimate = Estimate(*summarize(self.motion, particles.states, particles.weights), particles.effective_size)
        if particles.depleted:
            count = self._recovery.needed(particles) if self._recovery else None
            particles, ancestors = particles.resampled(self._generator, count)
            self.observation.select(ancestors)
        self._particles = particles
        return estimate

    def _searcher(self) -> Recovery:
        if self._recovery is None:
            raise ValueError("A search needs a surveyed map, and a motion model with states_at. Give a start.")
        return self._recovery


def _check_arguments(motion: Any, count: Any, seed: Any) -> None:
    if isinstance(motion, type):
        raise TypeError(f"motion must be an instance, as in {motion.__name__}(...), and not the class.")
    if not (hasattr(motion, "sample") and hasattr(motion, "positions")):
        raise TypeError(f"motion must have the methods sample and positions, which a {type(motion).__name__} lacks.")
    if count is not None and not (isinstance(count, Integral) and int(count) > 0):
        raise ValueError(f"num_particles must be a positive whole number, not {count!r}.")
    if not (isinstance(seed, Integral) and 0 <= int(seed) < 2**63):
        raise ValueError(f"seed must be a whole number from 0 to 2^63 - 1, not {seed!r}.")


def _learns(fields: Any, learn: bool | None, form: str | None) -> bool:
    if learn and not isinstance(fields, OnlinePITC):
        raise ValueError(f"Only an OnlinePITC can be learned on the way, not a {type(fields).__name__}.")
    learn = isinstance(fields, OnlinePITC) and not fields.num_points if learn is None else learn
    if form is not None and not learn:
        raise ValueError("form says how fields are learned, but these are fixed. For an OnlinePITC, pass learn=True.")
    return learn


def _start_states(start: Any, count: int | None, gp: Any) -> Tensor:
    states = torch.atleast_1d(as_tensor(start, "start").detach().double())
    states = states.to(gp._device()) if isinstance(gp, BaseMap) else states
    if states.dim() > 2 or not states.numel() or not (states.abs() < LARGEST).all():
        raise ValueError("start must be finite, and one state (s,) or one per particle (n, s).")
    if states.dim() == 2 and count not in (None, len(states)):
        raise ValueError(f"start holds {len(states):,} states, but num_particles is {count:,}.")
    return states.clone() if states.dim() == 2 else states.repeat(count or _PARTICLES, 1)


def _read(reading: Any, states: Tensor) -> Tensor:
    values = torch.atleast_1d(as_tensor(reading, "reading")).to(states)
    if values.dim() > 1 or (values.abs() >= LARGEST).any():
        raise ValueError(f"reading must hold one finite number per field, or NaN if missing, not {values.tolist()}.")
    return values
