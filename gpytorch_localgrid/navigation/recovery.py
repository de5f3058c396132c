"""Find a robot in a surveyed map: at the start, and after losing track."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .motion import summarize
from .particles import Particles, moments, uniform
from .tempering import TemperedObservation

_PER_CELL, _MOST = 100, 50_000  # searching particles per lengthscale^d and heading, and in all
_HEADINGS = 8
_MOST_CELLS = {1: 10_000, 2: 10_000, 3: 1000}  # in one search
_MARGIN = 0.25  # a filter on track beats having no map by at least this share of what a perfect map would
_UNMAPPED = 0.7  # the share of the variance that is unknown beyond the survey
_DOUBT = 4.0  # the nats by which it may fall short before a search starts
_PROOF = 10.0  # the log odds at which a search takes over, or is given up
_PATIENCE = 100.0  # readings, after which an undecided search starts afresh


class Recovery:
    """When readings stop fitting, scouts search the whole map beside the filter's own particles.

    They take over once they have predicted the readings far better than both those particles and chance. So where the
    map is merely wrong, and no other stretch of it fits the readings either, the filter keeps its track.
    """

    def __init__(self, observation: TemperedObservation, count: int, generator: torch.Generator) -> None:
        self._observation, self._count, self._generator = observation, count, generator
        self._model, self._survey, self._motion = observation.model, observation.survey, observation.motion
        self._searched: tuple[Any, ...] | None = None
        self._places = torch.empty(0)
        self._scouts: Particles | None = None
        self._doubt = self._odds = self._age = 0.0
        self.takeovers = 0

    @property
    def in_doubt(self) -> bool:
        return self._doubt >= _DOUBT

    def anywhere(self, like: Tensor | None) -> Particles:
        """Spread evenly over the surveyed area, or in a very large map over the part around the estimate `like`."""
        self._survey.check_same_fields()
        region, gp = self._region(like), self._survey.gp
        if (survey := (region.tolist(), gp._content, gp.num_points)) != self._searched:
            self._places, self._searched = self._surveyed_places(region), survey
        return self._at(self._places, like)

    def needed(self, particles: Particles) -> int:
        """A search's many particles are kept until they agree to within a lengthscale."""
        if len(particles.states) <= self._count or self._survey.lengths is None:
            return self._count
        _, covariance = moments(self._motion.positions(particles.states), particles.weights)
        spread = covariance.diagonal() > covariance.new_tensor(self._survey.lengths).square()
        return len(particles.states) if spread.any() else self._count

    def review(self, particles: Particles, evidence: float, control: Any, reading: Tensor, search: bool) -> Particles:
        """The particles to go on with, after a step in which these had this log evidence."""
        shares = self._observation.shares(reading).detach()
        self._doubt = min(max(self._doubt + self._shortfall(particles, evidence, shares), 0), 2 * _DOUBT)
        if self._scouts is None and not (search and self.in_doubt):
            return particles
        estimate = summarize(self._motion, particles.states, particles.weights)[0]
        if self._scouts is None:
            self._scouts, self._odds, self._age = self.anywhere(estimate), 0.0, 0.0
            return particles

        moved = self._scouts._replace(states=self._motion.sample(self._scouts.states, control, self._generator))
        scouts, theirs = moved.weighed(self._observation.log_likelihood(moved.states, reading))
        self._odds += float(theirs) - max(evidence, self._chance(reading, shares, estimate))
        self._age += float(shares.max())
        if self._odds > _PROOF:
            self.takeovers += 1
            self.restart(self._scouts.states)
            return scouts
        if self._odds < -_PROOF or self._age > _PATIENCE or self._doubt == 0:
            self._scouts = None
        else:
            self._scouts = scouts.resampled(self._generator, self.needed(scouts))[0] if scouts.depleted else scouts
        return particles

    def restart(self, states: Tensor) -> None:
        """The filter's particles are replaced by these."""
        self._scouts, self._doubt = None, 0.0
        self._observation.jump(states)

    @torch.no_grad()
    def _shortfall(self, particles: Particles, evidence: float, shares: Tensor) -> float:
        """Of the log evidence. Beyond the survey almost any reading fits, so being there is a doubt of its own."""
        expected = torch.lerp(self._model._typical(unknown=1), self._model._typical(unknown=0), _MARGIN)
        shortfall = float(shares @ expected.to(shares)) - evidence
        best = self._motion.positions(particles.states[particles.log_weights.argmax()[None]])
        return max(shortfall, float(shares.max())) if self._survey.unknown(best) > _UNMAPPED else shortfall

    def _chance(self, reading: Tensor, shares: Tensor, estimate: Tensor) -> float:
        """The log evidence of a robot that is somewhere else at every reading."""
        anywhere = self._at(self._places[:1000], estimate)
        evidence = anywhere.weighed(self._model(self._motion, anywhere.states, reading).sum(1))[1]
        return float(evidence * shares.sum() / (~reading.isnan()).sum().clamp(min=1))

    def _at(self, places: Tensor, like: Tensor | None) -> Particles:
        return Particles.even(self._motion.states_at(places, like, self._generator))  # type: ignore[attr-defined]

    def _region(self, like: Tensor | None) -> Tensor:
        """(2, d)."""
        bounds = self._survey.gp.bounds
        assert bounds is not None
        cells, most = self._cells(bounds), _MOST_CELLS.get(bounds.shape[1], np.inf)
        if cells.prod() <= most:
            return bounds
        if like is None:
            raise ValueError(
                f"The map spans {' x '.join(f'{count:,.0f}' for count in cells)} lengthscales, which is too much to "
                "search. Give a start, or particles spread over where the robot may be."
            )
        share = 1.0
        while np.minimum(cells, share * cells.max()).prod() > most:
            share *= 0.9
        half = bounds.new_tensor(np.minimum(1, share * cells.max() / cells)) * (bounds[1] - bounds[0]) / 2
        centre = self._motion.positions(like[None])[0].detach().clamp(bounds[0] + half, bounds[1] - half)
        return torch.stack([centre - half, centre + half])

    def _cells(self, region: Tensor) -> np.ndarray:
        """Its size on each axis, in lengthscales and at least 1."""
        lengths = np.inf if self._survey.lengths is None else self._survey.lengths
        return np.maximum((region[1] - region[0]).cpu().numpy() / lengths, 1)

    def _surveyed_places(self, region: Tensor) -> Tensor:
        """In random order, and where the map knows at least half as much as at its best."""
        wanted = _PER_CELL * self._cells(region).prod() * (_HEADINGS if hasattr(self._motion, "rotations") else 1)
        count = min(max(int(wanted), 4 * self._count), 2 * _MOST)
        points = region[0] + (region[1] - region[0]) * uniform(region[0].expand(count, -1), self._generator)
        unknown = self._survey.unknown(self._survey.positions(self._motion, self._at(points, None).states))
        points = points[unknown <= (1 + unknown.min()).clamp(min=2 * unknown.min()) / 2]
        count = max(self._count, min(int(wanted * len(points) / count), _MOST))
        return points[torch.arange(count, device=points.device) % len(points)]
