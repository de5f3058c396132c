"""Each magnetometer's bias and distortion, from readings taken while the array turns in a uniform field."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._precision import matmul
from ..inputs import as_tensor, name_rows
from ..rotations import as_rotations
from .ellipsoid import Ellipsoid, fit_ellipsoid

_LEAST_SAMPLES = 20
# As shares of the field's strength: a calibration's standard error, the scatter about the ellipsoid, and how much
# more than that scatter the sensors may disagree with each other or with the orientations.
_MOST_UNCERTAINTY, _MOST_SCATTER, _MOST_DISAGREEMENT = 0.02, 0.15, 0.1
_OUTLIER = 10  # median distances from the ellipsoid, or nearly 7 standard deviations


@dataclass(frozen=True, eq=False)
class MagnetometerCalibration:
    """reading = distortion @ field + bias. A single magnetometer's calibration has no dimension for sensors.

    Attributes:
        bias: (sensors, 3).
        distortion: (sensors, 3, 3), including each sensor's rotation from the common frame.
        field_strength: the magnitude of the calibrated readings that this was made from.
        noise_std: (sensors,), the scatter of the raw readings about their ellipsoid.
    """

    bias: Tensor
    distortion: Tensor
    field_strength: float
    noise_std: Tensor

    def apply(self, readings: Any) -> Tensor:
        """Remove the bias and the distortion.

        Args:
            readings: raw ones, (..., sensors, 3), or (..., 3) for a single magnetometer.

        Returns:
            Field vectors of the same shape, in the common frame. Their norm is eq. 14 of Edridge and Kok.
        """
        readings = as_tensor(readings, "readings")
        if readings.shape[-self.bias.dim() :] != self.bias.shape:
            shape = ", ".join(map(str, self.bias.shape))
            raise ValueError(f"readings must have shape (..., {shape}), not {tuple(readings.shape)}.")
        inverse = torch.linalg.inv(self.distortion).to(readings)
        return matmul(inverse, (readings - self.bias.to(readings))[..., None])[..., 0]


def calibrate_magnetometers(
    readings: Any, *, field_strength: float | None = None, orientations: Any = None, quaternion_order: str | None = None
) -> MagnetometerCalibration:
    """Fit an ellipsoid to each magnetometer's readings, and align the sensors with each other.

    Args:
        readings: (samples, sensors, 3), each row taken at one time, or (samples, 3) for a single magnetometer. The
            array must turn about all its axes, in a field that is the same everywhere.
        field_strength: that field's magnitude. By default the readings keep their unit, with an average gain of 1.
        orientations: the array's, from body to world, one per sample. With them the common frame is the body's.
            Without, it is the first magnetometer's.
        quaternion_order: "wxyz" or "xyzw", if the orientations are quaternions.

    Returns:
        The calibration, in the dtype of the readings.

    Raises:
        ValueError: there are fewer than 20 samples, they cover too few directions or hold outliers, or the sensors
            disagree with each other or with the orientations.
    """
    given = as_tensor(readings, "readings").detach()
    readings = _read(given)
    if field_strength is not None and not 0 < field_strength < math.inf:
        raise ValueError(f"field_strength must be positive and finite, not {field_strength}.")
    fits = [_ellipsoid(readings[:, sensor], sensor) for sensor in range(readings.shape[1])]
    bias, shapes = torch.stack([fit.centre for fit in fits]), torch.stack([fit.shape for fit in fits])
    noise, radii = readings.new_tensor([fit.noise_std for fit in fits]), torch.linalg.det(shapes) ** (1 / 3)
    allowed = _MOST_DISAGREEMENT + 3 * float((noise / radii).max())

    directions = torch.einsum("sij,nsj->nsi", torch.linalg.inv(shapes), readings - bias)
    turns = _alignments(directions, allowed)
    distortion = shapes @ turns.mT
    if orientations is not None:
        rotations = as_rotations(orientations, 3, quaternion_order).detach().to(readings)
        common = torch.einsum("sij,nsj->ni", turns, directions) / len(fits)
        distortion, bias = _regress(readings, _body_directions(common, rotations, allowed))

    strength = float(radii.mean() if field_strength is None else field_strength)
    parts = [(part if given.dim() == 3 else part[0]).to(given.dtype) for part in (bias, distortion / strength, noise)]
    return MagnetometerCalibration(parts[0], parts[1], strength, parts[2])


def _read(given: Tensor) -> Tensor:
    if given.dim() not in (2, 3) or given.shape[-1] != 3 or 0 in given.shape[1:]:
        raise ValueError(f"readings must have shape (samples, sensors, 3) or (samples, 3), not {tuple(given.shape)}.")
    if len(given) < _LEAST_SAMPLES:
        raise ValueError(f"A calibration needs at least {_LEAST_SAMPLES} samples, not {len(given)}.")
    if (bad := ~given.isfinite().flatten(1).all(1)).any():
        raise ValueError(f"readings is NaN or infinite in {name_rows(bad)}. Remove those samples.")
    return given.double().reshape(len(given), -1, 3)


def _ellipsoid(points: Tensor, sensor: int) -> Ellipsoid:
    fit = fit_ellipsoid(points)
    if fit is None or fit.uncertainty > _MOST_UNCERTAINTY:
        found = "fit no single ellipsoid" if fit is None else f"leave its calibration {fit.uncertainty:.1%} uncertain"
        raise ValueError(
            f"The rotations do not cover enough directions: the readings of sensor {sensor} {found}. Turning about one "
            "axis, or about two in turn, is not enough. Tumble the array through all orientations, in a uniform field, "
            "and remove any outliers."
        )
    # Least squares on a quadric weighs a reading by its distance to the fourth power, so one glitch can bend the fit.
    misses = (((points - fit.centre) @ torch.linalg.inv(fit.shape)).norm(dim=1) - 1).abs()
    if (bad := misses > max(_MOST_DISAGREEMENT, _OUTLIER * float(misses.quantile(0.5)))).any():
        raise ValueError(f"Sensor {sensor} reads far off its ellipsoid in {name_rows(bad)}. Remove those samples.")
    if (scatter := fit.noise_std / float(torch.linalg.det(fit.shape)) ** (1 / 3)) > _MOST_SCATTER:
        raise ValueError(
            f"The readings of sensor {sensor} scatter about their ellipsoid by {scatter:.0%} of its radius. "
            "Remove outliers, and record where the field is uniform."
        )
    return fit


def _nearest_orthogonal(matrices: Tensor) -> Tensor:
    left, _, right = torch.linalg.svd(matrices)
    return left @ right


def _alignments(directions: Tensor, allowed: float) -> Tensor:
    """(sensors, 3, 3), from each sensor's frame to the first's. They mirror a sensor that has a reversed axis."""
    turns = _nearest_orthogonal(torch.einsum("ni,nsj->sij", directions[:, 0], directions))
    misses = (torch.einsum("sij,nsj->nsi", turns, directions) - directions[:, :1]).square().sum(2).mean(0).sqrt()
    if misses.max() > allowed:
        raise ValueError(
            f"Sensor {int(misses.argmax())} differs from sensor 0 by {float(misses.max()):.0%} of the field even when "
            "aligned. Each row must hold readings taken at one time, by sensors that are fixed to each other."
        )
    return turns


def _body_directions(directions: Tensor, rotations: Tensor, allowed: float) -> Tensor:
    """The field's direction in body axes, for the mounting Q under which R Q u is most nearly constant."""
    if rotations.shape[:-2] != (len(directions),):
        raise ValueError(f"There are {len(directions):,} samples, but {rotations.shape[:-2].numel():,} orientations.")
    terms = torch.einsum("nij,nk->nijk", rotations, directions).flatten(2)
    varying = (terms - terms.mean(0)).flatten(0, 1)
    mounting = _nearest_orthogonal(torch.linalg.eigh(varying.T @ varying)[1][:, 0].reshape(3, 3))
    # The field could as well be reversed along with all axes, so the first sensor is taken to be right-handed.
    world = terms @ (mounting * torch.linalg.det(mounting).sign()).flatten()
    field = torch.nn.functional.normalize(world.mean(0), dim=0)
    if (miss := float((world - field).square().sum(1).mean().sqrt())) > allowed:
        raise ValueError(
            f"Turned into world axes, the readings still vary by {miss:.0%} of the field. The orientations must turn "
            "body axes into world axes at the times of the readings; check that, and any quaternion_order."
        )
    return field @ rotations


def _regress(readings: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """Known directions make the problem linear, with all the noise on one side."""
    centred = directions - directions.mean(0)
    distortion = torch.einsum("nsi,nj->sij", readings, centred) @ torch.linalg.inv(centred.T @ centred)
    return distortion, readings.mean(0) - distortion @ directions.mean(0)
