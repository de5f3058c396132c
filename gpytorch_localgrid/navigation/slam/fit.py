"""The field's hyperparameters from a log whose odometry drifts.

Over a short stretch the odometry is good enough. Each stretch gets its own constant field, which also absorbs the
heading's error, and all share the sensor's bias. Real fields have detail at every scale, so the answer depends on how
densely they are read: the readings are thinned to about the spacing of waypoints, until the two agree.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from ... import _compiled
from ...models.curl_free import gradient_blocks, point_by_point
from .inputs import Recording

_STRETCH, _LEAST_READINGS, _MOST_STRETCHES = 24, 8, 48
_READINGS_PER_LENGTH = 2.5
# A field is mapped no finer than the sensor passes through it: a lengthscale spans at least this many usual steps.
_LEAST_STEPS = 3
_ROUNDS, _AGREEMENT = 10, 0.1
# One pass cannot show how much a second will differ from it, through calibration and detail that the kernel lacks.
# So the fitted noise is at least this share of the anomalies' deviation.
_LEAST_NOISE = 0.25


class FieldScales(NamedTuple):
    """The deviations are of one component, in the readings' unit."""

    lengthscale: float
    signal_std: float
    noise_std: float


def fit_scales(recording: Recording, given: tuple[float | None, float | None, float | None]) -> FieldScales:
    """By maximum likelihood, those that are not given."""
    if None not in given:
        return FieldScales(*given)  # type: ignore[arg-type]
    recording = _without_spikes(recording.part(recording.present))
    steps = recording.positions.diff(dim=0).norm(dim=1)
    _require(len(steps) >= _LEAST_READINGS and bool(steps.any()), "too few readings, or does not move")
    steps = steps[steps > 0].sort().values.cpu()  # CUDA's cumsum is not deterministic
    steps = steps[: len(steps) - len(steps) // 50]  # a few jumps could be most of the path
    usual = float(steps[torch.searchsorted(steps.cumsum(0), steps.sum() / 2)])  # half the path is in shorter ones
    spacing = given[0] / _READINGS_PER_LENGTH if given[0] else usual
    scales = None
    for _ in range(_ROUNDS):
        if (stretches := _stretches(recording, spacing)) is None:
            break
        scales = _fit(stretches, spacing, max(1.5 * spacing, _LEAST_STEPS * usual), given)
        spacing, before = scales.lengthscale / _READINGS_PER_LENGTH, spacing
        if spacing < before * (1 + _AGREEMENT):
            break
    _require(
        scales is not None, f"too short a path for a lengthscale of {given[0]:g}" if given[0] else "too short a path"
    )
    assert scales
    return scales._replace(noise_std=given[2] or max(scales.noise_std, _LEAST_NOISE * scales.signal_std))


def _require(holds: bool, lack: str) -> None:
    if not holds:
        raise ValueError(
            f"The field's hyperparameters cannot be fitted, as the log has {lack}. Give the lengthscale, and the "
            "standard deviations of signal and noise."
        )


def _without_spikes(recording: Recording) -> Recording:
    """Leave out readings that lie far from the median of the five around them."""
    if len(recording.readings) < _LEAST_READINGS:
        return recording
    world = (recording.rotations @ recording.readings[..., None])[..., 0]
    medians = torch.cat([world[2:4], world, world[-4:-2]]).unfold(0, 5, 1).sort(-1).values[..., 2]
    changes = world.diff(dim=0).norm(dim=1)
    usual = changes.sort().values[math.ceil(0.8 * len(changes)) - 1]
    return recording.part((world - medians).norm(dim=1) <= 5 * usual) if usual else recording


def _stretches(recording: Recording, spacing: float) -> Recording | None:
    """Evenly chosen runs of readings that are `spacing` apart, along a new first dimension."""
    places, kept = recording.positions.tolist(), [0]
    for row, place in enumerate(places):
        if math.dist(place, places[kept[-1]]) >= spacing:
            kept.append(row)
    if len(kept) < _LEAST_READINGS:
        return None
    size = min(_STRETCH, len(kept))
    starts = np.linspace(0, len(kept) - size, min(len(kept) // size, _MOST_STRETCHES)).astype(int)
    return recording.part(
        torch.as_tensor(np.array(kept)[starts[:, None] + np.arange(size)], device=recording.positions.device)
    )


def _fit(stretches: Recording, spacing: float, shortest: float, given: tuple[float | None, ...]) -> FieldScales:
    world = stretches.rotations @ stretches.readings[..., None]
    centred = world - world.mean(1, keepdim=True)
    size, spread = float(world.square().mean().sqrt()), float(centred.square().mean().sqrt())
    _require(spread > 1e-12 * size, "readings that never change")
    units = np.array([spacing, spread, spread])
    offsets = (stretches.positions[:, :, None] - stretches.positions[:, None]) / spacing
    columns = torch.cat([stretches.rotations, centred / spread], -1).flatten(1, 2)

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.inference_mode(False), torch.enable_grad():
            values = torch.tensor(logs, device=offsets.device, requires_grad=True)
            length, signal, noise = values.exp()
            total = (
                _deviance(offsets.clone(), columns.clone(), length, signal, noise, (spread / size) ** 2)
                / centred.numel()
            )
            return total.item(), torch.autograd.grad(total, values)[0].cpu().numpy()

    limits = [(shortest / spacing, max(30.0, shortest / spacing)), (1e-3, 30.0), (1e-3, 3.0)]
    bounds = np.log(
        [(value / unit,) * 2 if value else limit for value, unit, limit in zip(given, units, limits, strict=True)]
    )
    start = np.clip(np.log([_READINGS_PER_LENGTH, 0.7, 0.2]), *bounds.T)
    with _compiled.single_threaded_blas():
        best = scipy.optimize.minimize(
            cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-5}
        ).x
    return FieldScales(*(value or float(found) for value, found in zip(given, units * np.exp(best), strict=True)))


def _deviance(
    offsets: Tensor, columns: Tensor, length: Tensor, signal: Tensor, noise: Tensor, bias_precision: float
) -> Tensor:
    """Twice the negative log likelihood. `columns` holds the bias's three effects, then the readings."""
    identity = torch.eye(3).to(offsets)
    blocks = signal**2 * gradient_blocks(offsets / length, identity.diagonal()) + 1e3 * identity
    factor = torch.linalg.cholesky(point_by_point(blocks) + noise**2 * torch.eye(columns.shape[1]).to(offsets))
    whitened = torch.linalg.solve_triangular(factor, columns, upper=False).flatten(0, 1)
    products = whitened.T @ whitened
    about_bias = products[:3, :3] + bias_precision * identity
    misfit = products[3, 3] - products[3, :3] @ torch.linalg.solve(about_bias, products[:3, 3])
    return misfit + about_bias.logdet() + 2 * factor.diagonal(dim1=1, dim2=2).log().sum()
