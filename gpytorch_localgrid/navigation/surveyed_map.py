"""What a particle filter asks of a map of any kind: its scales, and its moments at many places."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.graph_kernel import GraphKernel
from ..models.base_map import BaseMap
from ..models.coupled.coupled_map import CoupledMap
from ..models.coupled.magnetic_field_gp import MagneticFieldGP
from ..models.gmrf.gmrf import GMRF
from ..models.hyperparameters import float64_copy
from ..models.local_grid_gp import LocalGridGP
from ..models.occupancy.occupancy_map import OccupancyMap
from ..models.surveys.surveying import anomaly_std, shortest_lengths
from .motion import MotionModel
from .raster import FieldRaster, query, query_nodes

_NODES_PER_LENGTH = 6


class SurveyedMap:
    """A map of k fields, which may go on taking data.

    Attributes:
        lengths: its `map_lengthscales`.
        signal_variance: (k,), of its prior.
        lookup: gives the mean and the variance, each (n, k), at (n, d) positions.
    """

    def __init__(self, gp: BaseMap[Any]) -> None:
        check_map(gp)
        self.gp, self._content = gp, gp._content
        self.lengths, self.signal_variance = map_lengthscales(gp), signal_variance(gp)
        direct = functools.partial(query_nodes if is_on_graph(gp) else query, gp)
        self.lookup = direct if (steps := _steps(gp)) is None else FieldRaster(gp, steps)

    def move(self, device: torch.device) -> None:
        if device == self.gp._device():
            return
        self.gp.to(device)
        self.signal_variance = self.signal_variance.to(device)
        if isinstance(self.lookup, FieldRaster):
            self.lookup.clear()  # frees the memory on the old device

    def positions(self, motion: MotionModel, states: Tensor) -> Tensor:
        """(n, d): those of the states, if they and the map still suit each other."""
        self.check_same_fields()
        positions, dims = motion.positions(states), self.gp._shape()[0]
        if positions.shape != (len(states), dims):
            raise ValueError(f"The map is {dims}-D, but the motion model's positions are {positions.shape[-1]}-D.")
        return positions

    def unknown(self, positions: Tensor) -> Tensor:
        """(n,): the share of the fields' variance that the map leaves unexplained."""
        return (self.lookup(positions)[1] / self.signal_variance.to(positions)).mean(1)

    def check_same_fields(self) -> None:
        """More data are welcome, but the scales were taken from the kernel that the map had at first."""
        if self.gp._content is self._content:
            return
        check_map(self.gp)
        lengths, variance = map_lengthscales(self.gp), signal_variance(self.gp)
        for old, new in ((self.lengths, lengths), (self.signal_variance.cpu(), variance.cpu())):
            before, now = (np.array([] if each is None else each.tolist()) for each in (old, new))
            if before.shape != now.shape or not np.allclose(before, now, atol=0):
                raise ValueError(
                    "The map was rebuilt with other hyperparameters or fields. Make a new GPLocalize of it; "
                    "start=localizer.states carries the particles over."
                )
        self._content = self.gp._content


def check_map(gp: Any) -> None:
    if isinstance(gp, OccupancyMap):
        raise ValueError(
            "An occupancy map predicts no reading at the robot's own position, and range scans need a scan matcher. "
            "Localize in a map of a field, such as a magnetic one or WiFi signal strength."
        )
    if not isinstance(gp, BaseMap):
        raise TypeError(f"A map of this library is needed, not a {type(gp).__name__}.")
    if not gp.num_points:
        raise ValueError("The map holds no measurements. Update it first, or let GPLocalize learn an OnlinePITC.")
    if getattr(gp, "_num_paths", None):
        raise ValueError("An OnlinePITC with num_paths is many maps. Localize in one that was made without it.")


def is_on_graph(gp: Any) -> bool:
    return any(isinstance(part, GraphKernel) for part in gp.covar_module.modules())


def map_lengthscales(gp: Any) -> np.ndarray | None:
    """The shortest lengthscale on each axis; None for a kernel without one, or on a graph, whose inputs only name."""
    if is_on_graph(gp):
        return None
    if isinstance(gp, LocalGridGP) and gp._content:
        return np.min([field.basis.profile.lengths for field in gp._content.fields], axis=0)
    if isinstance(gp, GMRF | CoupledMap):
        return shortest_lengths(gp)
    parts = [part for part in gp.covar_module.modules() if getattr(part, "has_lengthscale", False)]
    dims = gp._shape()[0]
    lengths = [part.lengthscale.detach().flatten(0, -2).amin(0).tolist() for part in parts]
    return np.min([np.resize(each, dims) for each in lengths], axis=0) if lengths else None


def least_lengthscale(gp: Any) -> float | None:
    lengths = map_lengthscales(gp)
    return None if lengths is None else float(lengths.min())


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
