"""The likelihood of readings in a map that is given, and wrong in places."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._errors import counted
from ..models.base_map import BaseMap
from ..models.coupled.magnetic_field_gp import MagneticFieldGP
from ..models.hyperparameters import noise_variances
from ..models.inputs import as_tensor
from .inputs import log_parameter
from .motion import MotionModel
from .surveyed_map import SurveyedMap

_MISFIT = 0.15  # of the field's deviation: what a map may be off by without knowing
_DEGREES = 4  # of freedom, in Student's t
_STUDENT = math.lgamma((_DEGREES + 1) / 2) - math.lgamma(_DEGREES / 2) - math.log(_DEGREES * math.pi) / 2
_OUTLIERS = 0.05


class SurveyedObservation(nn.Module):
    """How readings differ from a surveyed map. `GPLocalize` makes one of a map; make your own to change or learn it.

    Each field's error has Student's t distribution, scaled by the map's variance plus `noise_std` squared. One
    reading in twenty is taken to have nothing to do with the map.

    Args:
        gp: a map of fields, with data. It is read and never changed, and its parameters are not this module's.
            It follows this module to another device, but keeps its dtype.
        noise_std: the error that the map's variance does not cover: one, or one per field. By default the map's
            noise together with 15% of the field's standard deviation. It is learnable, as `log_noise_std`.
        correlation_length: the distance, in the map's lengthscales, over which errors stay alike. Readings that are
            closer together count for less, and with 0 each counts in full. It is learnable, as
            `log_correlation_length`.

    Raises:
        ValueError: for an empty map, one of occupancy, or no `noise_std` where the map has no noise of its own.
    """

    def __init__(self, gp: BaseMap[Any], *, noise_std: Any = None, correlation_length: float = 0.25) -> None:
        super().__init__()
        self._survey = SurveyedMap(gp)  # which keeps the map from becoming a submodule
        count = len(self._survey.signal_variance)
        if noise_std is None:
            if (noise := noise_variances(gp.likelihood)) is None:
                raise ValueError("The map has no noise for new readings. Pass SurveyedObservation(gp, noise_std=...).")
            noise_std = (_MISFIT**2 * self._survey.signal_variance + noise.detach()).sqrt()
        self.log_noise_std = log_parameter(noise_std, "noise_std", (1, count))
        self.log_correlation_length = log_parameter(correlation_length, "correlation_length", (1,))
        self._bias = _sensor_bias(gp, count)

    @property
    def gp(self) -> BaseMap[Any]:
        """The map."""
        return self._survey.gp

    @property
    def noise_std(self) -> Tensor:
        """(k,): each field's error beyond the map's variance, in the field's unit."""
        return self.log_noise_std.exp().expand(len(self._survey.signal_variance))

    @property
    def correlation_length(self) -> Tensor:
        """The distance over which errors stay alike, in the map's lengthscales."""
        return self.log_correlation_length.exp()[0]

    def forward(self, motion: MotionModel, states: Tensor, reading: Tensor) -> Tensor:
        """Each field's log density at each state, (n, k), and 0 for a field that is missing.

        Args:
            motion: tells the states' positions, and their rotations if it has any.
            states: (n, s).
            reading: (k,), NaN where missing.
        """
        if len(reading) != len(self._bias):
            raise ValueError(f"The map has {counted(len(self._bias), 'field')}, but the reading has {len(reading)}.")
        mean, variance = self._survey.lookup(self._survey.positions(motion, states))
        if isinstance(self.gp, MagneticFieldGP) and hasattr(motion, "rotations"):
            mean, variance = _in_body_frame(mean, variance, motion.rotations(states))
        variance = variance + self.noise_std.to(states).square()
        squares = (reading.nan_to_num() - self._bias.to(states) - mean).square() / variance
        student = _STUDENT - variance.log() / 2 - (_DEGREES + 1) / 2 * (squares / _DEGREES).log1p()
        # Outliers are as likely in one place as in another, so they do not draw particles to where the map is vague.
        outlier = self._typical(unknown=1).to(states)
        mixed = torch.logaddexp(student + math.log(1 - _OUTLIERS), outlier + math.log(_OUTLIERS))
        return torch.where(reading.isnan(), 0, mixed)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """PyTorch's hook for `to`, `cuda` and `cpu`, which would pass over the map as it is no submodule."""
        super()._apply(fn, recurse)
        self._survey.move(fn(torch.zeros(0, device=self.gp._device())).device)
        return self

    def _typical(self, unknown: float) -> Tensor:
        """(k,): the typical log density of a reading where this share of the field's variance is unexplained."""
        signal = self._survey.signal_variance
        variance = unknown * signal + self.noise_std.to(signal).square()
        return -(2 * math.pi * math.e * variance).log() / 2


def _sensor_bias(gp: BaseMap[Any], count: int) -> Tensor:
    bias = as_tensor(gp.metadata.get("sensor_bias", [0.0] * count), "sensor_bias")
    if bias.shape != (count,) or not bias.isfinite().all():
        raise ValueError(f"The map's sensor_bias must be {count} finite numbers, not {bias.tolist()}.")
    return bias


def _in_body_frame(mean: Tensor, variance: Tensor, rotations: Tensor) -> tuple[Tensor, Tensor]:
    """A heading turns the first two components. Correlations between the components are left out."""
    size = min(rotations.shape[-1], mean.shape[1])
    if size < rotations.shape[-1] and rotations[:, 2, 2].abs().mean() < 0.995:
        raise ValueError("The sensor tilts, so it also reads the vertical field. Map all three components.")
    turns = rotations[:, :size, :size]
    return (
        torch.cat([(mean[:, :size, None] * turns).sum(1), mean[:, size:]], 1),
        torch.cat([(variance[:, :size, None] * turns.square()).sum(1), variance[:, size:]], 1),
    )
