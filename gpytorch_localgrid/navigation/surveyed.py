"""The likelihood of readings in a map that is given, and wrong in places."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._errors import counted
from ..kernels.graph_kernel import GraphKernel
from ..models.base_map import BaseMap
from ..models.coupled.coupled_map import CoupledMap
from ..models.coupled.magnetic_field_gp import MagneticFieldGP
from ..models.gmrf.gmrf import GMRF
from ..models.hyperparameters import float64_copy, noise_variances
from ..models.inputs import as_tensor, warn_if_coarse
from ..models.local_grid_gp import LocalGridGP
from ..models.occupancy.occupancy_map import OccupancyMap
from ..models.surveys.surveying import anomaly_std, shortest_lengths
from .motion import MotionModel, log_parameter
from .raster import FieldRaster, query, query_nodes

_NODES_PER_LENGTH = 6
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
        noise_std: the error that the map's variance does not cover: one, or one per field. By default the map's
            noise together with 15% of the field's standard deviation. It is learnable, as `log_noise_std`.
        correlation_length: the distance, in the map's lengthscales, over which errors stay alike. Readings that are
            closer together count for less, and with 0 each counts in full. It is learnable, as
            `log_correlation_length`.
    """

    def __init__(self, gp: BaseMap[Any], *, noise_std: Any = None, correlation_length: float = 0.25) -> None:
        super().__init__()
        check_map(gp)
        self._maps = (gp,)  # in a tuple, so that it is no submodule
        self._content = gp._content
        self.lengths, self._signal_variance = map_lengthscales(gp), signal_variance(gp)
        direct = functools.partial(query_nodes if _is_on_graph(gp) else query, gp)
        self._lookup = direct if (steps := _steps(gp)) is None else FieldRaster(gp, steps)
        count = len(self._signal_variance)
        if noise_std is None:
            if (noise := noise_variances(gp.likelihood)) is None:
                raise ValueError("The map has no noise for new readings. Pass SurveyedObservation(gp, noise_std=...).")
            noise_std = (_MISFIT**2 * self._signal_variance + noise.detach()).sqrt()
        self.log_noise_std = log_parameter(noise_std, "noise_std", (1, count))
        self.log_correlation_length = log_parameter(correlation_length, "correlation_length", (1,))
        self._bias = _sensor_bias(gp, count)

    @property
    def gp(self) -> BaseMap[Any]:
        return self._maps[0]

    @property
    def noise_std(self) -> Tensor:
        return self.log_noise_std.exp().expand(len(self._signal_variance))

    @property
    def correlation_length(self) -> Tensor:
        return self.log_correlation_length.exp()[0]

    def forward(self, motion: MotionModel, states: Tensor, reading: Tensor) -> Tensor:
        """(n, k): each field's log density at each state, and 0 for a field that is missing."""
        if len(reading) != len(self._bias):
            raise ValueError(f"The map has {counted(len(self._bias), 'field')}, but the reading has {len(reading)}.")
        mean, variance = self._lookup(self._positions(motion, states))
        if isinstance(self.gp, MagneticFieldGP) and hasattr(motion, "rotations"):
            mean, variance = _in_body_frame(mean, variance, motion.rotations(states))
        variance = variance + self.noise_std.to(states).square()
        squares = (reading.nan_to_num() - self._bias.to(states) - mean).square() / variance
        student = _STUDENT - variance.log() / 2 - (_DEGREES + 1) / 2 * (squares / _DEGREES).log1p()
        # Outliers are as likely in one place as in another, so they do not draw particles to where the map is vague.
        outlier = self.typical(unknown=1).to(states)
        mixed = torch.logaddexp(student + math.log(1 - _OUTLIERS), outlier + math.log(_OUTLIERS))
        return torch.where(reading.isnan(), 0, mixed)

    def typical(self, unknown: float) -> Tensor:
        """(k,): the typical log density of a reading where this share of the field's variance is unexplained."""
        variance = unknown * self._signal_variance + self.noise_std.to(self._signal_variance).square()
        return -(2 * math.pi * math.e * variance).log() / 2

    def unknown(self, positions: Tensor) -> Tensor:
        """(n,): the share of the fields' variance that the map leaves unexplained."""
        return (self._lookup(positions)[1] / self._signal_variance.to(positions)).mean(1)

    def _positions(self, motion: MotionModel, states: Tensor) -> Tensor:
        self._check_same_fields()
        positions, dims = motion.positions(states), self.gp._shape()[0]
        if positions.shape != (len(states), dims):
            raise ValueError(f"The map is {dims}-D, but the motion model's positions are {positions.shape[-1]}-D.")
        return positions

    def _check_same_fields(self) -> None:
        """More data are welcome, but the scales were taken from the kernel that the map had at first."""
        if self.gp._content is self._content:
            return
        check_map(self.gp)
        lengths, variance = map_lengthscales(self.gp), signal_variance(self.gp)
        for old, new in ((self.lengths, lengths), (self._signal_variance.cpu(), variance.cpu())):
            before, now = (np.array([] if each is None else each.tolist()) for each in (old, new))
            if before.shape != now.shape or not np.allclose(before, now, atol=0):
                raise ValueError(
                    "The map was rebuilt with other hyperparameters or fields. Make a new GPLocalize of it; "
                    "start=localizer.states carries the particles over."
                )
        self._content = self.gp._content


def warn_if_rounded(positions: Tensor, given: torch.dtype, gp: BaseMap[Any]) -> None:
    """For (n, d) positions that came in the precision `given`."""
    if given.is_floating_point and (lengths := map_lengthscales(gp)) is not None:
        size = float(positions.detach().nan_to_num().abs().max())
        warn_if_coarse(size, torch.finfo(given).eps, float(lengths.min()) / 2)


def check_map(gp: Any) -> None:
    if isinstance(gp, OccupancyMap):
        raise ValueError(
            "An occupancy map predicts no reading at the robot's own position, and range scans need a scan matcher. "
            "Localize in a map of a field, such as a magnetic one or WiFi signal strength."
        )
    if not isinstance(gp, BaseMap):
        raise TypeError(f"A map of this library is needed, not a {type(gp).__name__}.")
    if not gp.num_points:
        raise ValueError("The map holds no measurements. Update it first, or give an OnlinePITC to learn on the way.")
    if getattr(gp, "_num_paths", None):
        raise ValueError("An OnlinePITC with num_paths is many maps. Localize in one that was made without it.")


def _is_on_graph(gp: Any) -> bool:
    return any(isinstance(part, GraphKernel) for part in gp.covar_module.modules())


def map_lengthscales(gp: Any) -> np.ndarray | None:
    """The shortest lengthscale on each axis; None for a kernel without one, or on a graph, whose inputs only name."""
    if _is_on_graph(gp):
        return None
    if isinstance(gp, LocalGridGP) and gp._content:
        return np.min([field.basis.profile.lengths for field in gp._content.fields], axis=0)
    if isinstance(gp, GMRF | CoupledMap):
        return shortest_lengths(gp)
    parts = [part for part in gp.covar_module.modules() if getattr(part, "has_lengthscale", False)]
    dims = gp._shape()[0]
    lengths = [part.lengthscale.detach().flatten(0, -2).amin(0).tolist() for part in parts]
    return np.min([np.resize(each, dims) for each in lengths], axis=0) if lengths else None


def _steps(gp: Any) -> np.ndarray | None:
    """Between a raster's nodes. A sparse GP needs none, and its inputs may not be places."""
    if not isinstance(gp, LocalGridGP | GMRF | CoupledMap) or (lengths := map_lengthscales(gp)) is None:
        return None
    if isinstance(gp, GMRF) and gp.spacing:  # its mean has a kink at each of its own nodes
        return np.minimum(lengths / _NODES_PER_LENGTH, np.array(gp.spacing) / 2)
    return lengths / _NODES_PER_LENGTH


@torch.no_grad()
def signal_variance(gp: Any) -> Tensor:
    """(k,): the prior's, without a constant field or a trend."""
    centre, count = gp.bounds.mean(0, keepdim=True), gp._shape()[1]
    if isinstance(gp, MagneticFieldGP):
        return centre.new_full((count,), anomaly_std(gp) ** 2)
    if isinstance(gp, GMRF) and gp._content:
        return centre.new_tensor([sum(field.variance.item() for field in fields) for fields in gp._content.fields])
    return float64_copy(gp.covar_module)(gp.bounds[:1], diag=True).flatten().expand(count).clone()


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
