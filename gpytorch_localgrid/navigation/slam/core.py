"""What every SLAM filter shares: its constants, the states other than the map, and how odometry moves them.

The core is six vectors, and its errors are 18 numbers in the same order. All but the bias are in world axes; the true
rotation is exp(error) times the estimate.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..poses import cross_matrices

POSITION, ROTATION, EARTH, BIAS, POSITION_DRIFT, ROTATION_DRIFT = range(6)
CORE = 18
POSE = 6

# In lengthscales. Readings that are closer than this share their errors, so together they count as one.
_SHARED_ERRORS = 0.5
# A reading closer than this to the last one used is passed over, and its weight goes to the next.
_LEAST_TRAVEL = 0.1
# A step counts as at least this long, so that a sensor at rest is still read now and then.
_LEAST_STEP = 0.005


class Constants(NamedTuple):
    """In float64. They carry a graph only while a `SLAMModule` trains."""

    lengths: Tensor  # (3,)
    potential: Tensor  # its variance
    noise: Tensor  # the variance of a reading's component
    odometry_std: Tensor  # (6,) per step: position, then rotation
    body_frame: bool  # whether translations are given in it

    @property
    def anomaly(self) -> Tensor:
        """The prior variance of the field, averaged over its components."""
        return self.potential * self.lengths.pow(-2).mean()


class Innovation(NamedTuple):
    """A reading minus its prediction, in world axes, and the covariance of that."""

    residual: Tensor
    covariance: Tensor

    def distance(self) -> Tensor:
        """Mahalanobis's, squared."""
        return self.residual @ torch.linalg.solve(self.covariance, self.residual)


class Core:
    """Attributes: `vectors` (6, 3), whose ROTATION row stays zero, and the body-to-world `rotation`."""

    def __init__(self, vectors: Tensor, rotation: Tensor) -> None:
        self.vectors, self.rotation = vectors, rotation
        self.identity = torch.eye(3, dtype=vectors.dtype, device=vectors.device)
        self._kept = (torch.arange(6, device=vectors.device) != ROTATION)[:, None]
        self._transition = torch.eye(POSE, CORE, dtype=vectors.dtype, device=vectors.device)
        self._transition[:, 3 * POSITION_DRIFT :] = self._transition[:, :POSE].clone()

    @property
    def position(self) -> Tensor:
        return self.vectors[POSITION]

    def move(self, translation: Tensor, turn: Tensor, body_frame: bool) -> Tensor:
        """Apply one step of odometry. Returns how the pose's new errors follow from the core's old ones, (6, 18)."""
        transition = self._transition
        if body_frame:
            translation = self.rotation @ translation
            transition = transition.clone()
            transition[:3, 3:POSE] = -cross_matrices(translation)
        moved = self.position + translation + self.vectors[POSITION_DRIFT]
        self.vectors = torch.cat([moved[None], self.vectors[1:]])
        self.rotation = self._turned(self.vectors[ROTATION_DRIFT]) @ turn
        return transition

    def residual(self, reading: Tensor, anomaly: Tensor) -> tuple[Tensor, Tensor]:
        """The innovation in world axes, and its (3, 9) slopes in the errors of rotation, Earth's field and bias."""
        field = self.vectors[EARTH] + anomaly
        slopes = torch.cat([cross_matrices(field), self.identity, self.rotation], 1)
        return self.rotation @ (reading - self.vectors[BIAS]) - field, slopes

    def correct(self, errors: Tensor) -> None:
        """Add (6, 3) estimated errors."""
        self.vectors = self.vectors + errors * self._kept
        rotation = self._turned(errors[ROTATION])
        self.rotation = 1.5 * rotation - 0.5 * rotation @ rotation.T @ rotation  # or rounding would add up

    def _turned(self, vector: Tensor) -> Tensor:
        """By Cayley's map, which is the exponential up to the cube of the angle, at a fifth of the cost."""
        half = cross_matrices(vector / 2)
        return self.rotation + (half + half @ half) @ self.rotation * (8 / (4 + vector @ vector))


class Thinning:
    """Which readings are worth using, and how many like each are worth one independent reading."""

    def __init__(self, travelled: float = _SHARED_ERRORS) -> None:
        self.travelled = travelled  # in lengthscales, since the last reading that was used

    def advance(self, distance: float) -> None:
        self.travelled += max(distance, _LEAST_STEP)

    @property
    def due(self) -> bool:
        return self.travelled >= _LEAST_TRAVEL

    @property
    def redundancy(self) -> float:
        return max(_SHARED_ERRORS / self.travelled, 1.0)
