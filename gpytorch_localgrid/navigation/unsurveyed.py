"""Localization with no surveyed map: the fields to learn, and the observation model that learns them."""

from typing import Any

import gpytorch
import numpy as np
import torch
from torch import Tensor

from .._errors import LARGEST, counted
from ..models.fitting.fit import fit_with
from ..models.fitting.patch_search import Search
from ..models.inputs import as_tensor, name_rows
from ..models.local_grid_gp import LocalGridGP
from ..models.pitc.content import check_room
from ..models.pitc.online_pitc import OnlinePITC
from ..models.pitc.pitc_inputs import read_count, read_places
from .learned_fields import ParticleFields, PathFields, draw_states
from .motion import MotionModel
from .observation import ObservationModel

_STRETCH = 100
FEWEST_READINGS = 10


def online_observation(
    fields: OnlinePITC, motion: MotionModel, start_states: Tensor, *,
    form: str | None = None, num_paths: int = 400, generator: torch.Generator,
) -> ObservationModel:  # fmt: skip
    """It starts from whatever `fields` holds, and leaves that as it is."""
    if not isinstance(fields, OnlinePITC):
        raise TypeError(f"Only an OnlinePITC can be learned on the way, not a {type(fields).__name__}.")
    if form not in (None, "particles", "paths"):
        raise ValueError(f'form must be "particles" or "paths", not {form!r}.')
    if fields._num_paths:
        raise ValueError("The filter makes its own paths, so build the OnlinePITC without num_paths.")
    content = fields._checked_content() or fields._new_content()
    if content.fixed.noise is None:
        raise ValueError("The filter's readings bring no noise of their own, so the fields need a GaussianLikelihood.")
    if (dims := motion.positions(start_states).shape[1]) != content.dims:
        raise ValueError(f"The motion model's positions have {dims} dimensions, but the support set {content.dims}.")
    count = read_count(num_paths, "num_paths") if form == "paths" else len(start_states)
    support, size = content.belief.prior.support, content.belief.slice_size
    check_room(content.outputs, count, support, size, fields.memory_limit)
    # A prior of its own, which stays where it is if the map is moved to another device.
    own = fields._new_content(content.outputs)
    own.restore(content.counts(), content.tensors())
    belief = own.belief.selected(support.new_zeros(count, dtype=torch.long))
    noise = support.new_tensor(content.fixed.noise)
    if form != "paths":
        return ParticleFields(belief, noise, motion)
    starts = draw_states(start_states, torch.ones_like(start_states[:, 0]), count, generator)
    return PathFields(belief, noise, motion, starts, size, belief.recent.points.shape[1])


def online_fields(positions: Any, readings: Any, support_size: int = 40) -> OnlinePITC:
    """An empty map to learn along a log, from its dead-reckoned (n, d) positions and (n, k) readings, NaN if missing.

    Each field gets an RBF kernel, a noise and a mean of its own. The support set is chosen along the track.
    """
    positions, readings = read_places(positions, "positions", None), as_tensor(readings, "readings").detach()
    if readings.dim() not in (1, 2) or len(readings) != len(positions) or not readings.numel():
        raise ValueError(f"readings must be ({len(positions)}, fields), like positions, not {tuple(readings.shape)}.")
    readings = readings.reshape(len(positions), -1).to(positions)
    if (bad := (readings.abs() >= LARGEST).any(1)).any():
        raise ValueError(f"readings is infinite or beyond {LARGEST:g} in {name_rows(bad)}. Mark missing ones with NaN.")
    fitted = [_fitted(positions, values, field) for field, values in enumerate(readings.T)]
    modules = _modules(torch.Size([len(fitted)]), positions)
    for module, singles in zip(modules, zip(*fitted, strict=True), strict=True):
        for joint, *parts in zip(module.parameters(), *(single.parameters() for single in singles), strict=True):
            joint.data.copy_(torch.stack(parts))
    return OnlinePITC(*modules, support=OnlinePITC.greedy_support(modules[0], positions, support_size))


class _AlongTrack(Search):
    """Fits to stretches of successive rows. Dead reckoning holds within one, but not from one visit to the next."""

    follows_track = True

    def _patches(self, scales: np.ndarray, count: int, thinning: float = 1.0) -> np.ndarray:
        size = min(_STRETCH, len(self.x))
        rows = np.arange(size) * min(round(thinning), len(self.x) // size)
        starts = np.linspace(0, len(self.x) - 1 - rows[-1], min(count, -(-len(self.x) // (rows[-1] + 1))))
        return starts.astype(int)[:, None] + rows


def _fitted(positions: Tensor, values: Tensor, field: int) -> tuple[Any, Any, Any]:
    present, modules = ~values.isnan(), _modules(torch.Size(), positions)
    if (count := int(present.sum())) < FEWEST_READINGS:
        raise ValueError(f"Field {field + 1} has {counted(count, 'reading')}, and fitting takes {FEWEST_READINGS}.")
    try:
        with torch.inference_mode(False), torch.enable_grad():
            fit_with(_AlongTrack, LocalGridGP(*modules), positions[present], values[present], None)
    except ValueError as error:
        raise ValueError(f"Field {field + 1} cannot be fitted. {error}") from None
    return modules


def _modules(shape: torch.Size, like: Tensor) -> tuple[Any, Any, Any]:
    with torch.inference_mode(False), torch.device("cpu"):
        kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(batch_shape=shape), batch_shape=shape)
        positive = gpytorch.constraints.Positive()
        likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=shape, noise_constraint=positive)
        return kernel.to(like), likelihood.to(like), gpytorch.means.ConstantMean(batch_shape=shape).to(like)
