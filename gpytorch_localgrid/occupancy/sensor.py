"""How a range sensor's beams become labelled points."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

# In cells: how far a beam with no return clears space. Indoors, longer ones mostly pass through glass.
_USUAL_CLEARING = 100


@dataclass(frozen=True, kw_only=True)
class SensorModel:
    """A beam's end is occupied, and points sampled along it are free. Ranges are in the unit of the map.

    Args:
        max_range: a beam this long or longer makes no wall, and is cut to this length.
        min_range: a beam this short or shorter is ignored, as when it hit the robot.
        clear_range: how far a beam with no return clears space, up to `max_range` and the laser's own `sensor_max`.
            By default 100 cells. Zero suits glass and black walls, which also return nothing.
        free_step: the distance between free samples along a beam, in cells.
        free_weight: what a free sample counts for, where a hit counts 1. More makes walls thinner and wipes out
            passers-by sooner, and table legs too.
        seed: for the free samples. They depend on this and on the scan alone, so the order of scans does not matter.
    """

    max_range: float = math.inf
    min_range: float = 0.0
    clear_range: float | None = None
    free_step: float = 5.0
    free_weight: float = 0.25
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("max_range", "min_range", "clear_range", "free_step", "free_weight"):
            if isinstance(value := getattr(self, name), Real):
                object.__setattr__(self, name, float(value))
            elif not (name == "clear_range" and value is None):
                raise TypeError(f"{name} must be a number, not {value!r}.")
        if not (isinstance(self.seed, Integral) and self.seed >= 0):
            raise ValueError(f"seed must be a whole number from 0 up, not {self.seed!r}.")
        object.__setattr__(self, "seed", int(self.seed))
        if not 0 <= self.min_range < self.max_range:
            raise ValueError(f"Ranges need 0 <= min_range < max_range, but are {self.min_range} and {self.max_range}.")
        if self.clear_range is not None and not 0 <= self.clear_range < math.inf:
            raise ValueError(f"clear_range must be finite and not negative, not {self.clear_range}.")
        for name in ("free_step", "free_weight"):
            if not 0 < getattr(self, name) < math.inf:
                raise ValueError(f"{name} must be positive and finite, not {getattr(self, name)}.")

    def _clearing(self, resolution: float) -> float:
        return min(_USUAL_CLEARING * resolution if self.clear_range is None else self.clear_range, self.max_range)
