import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import gpytorch_localgrid as lg
from gpytorch_localgrid.models.rotations import as_rotations

FIELD = np.array([18.0, 0.0, -24.0 * 2**0.5])
STRENGTH = np.linalg.norm(FIELD)


def tumbling(count):
    return Rotation.from_quat(np.random.default_rng(0).normal(size=(count, 4)))


def simulate(turns, noise):
    """Readings of four magnetometers, with their distortions and biases. The last has a reversed axis."""
    rng = np.random.default_rng(1)
    distortion, bias = np.eye(3) + 0.08 * rng.normal(size=(4, 3, 3)), 30 * rng.normal(size=(4, 3))
    distortion[3, 2] *= -1
    readings = np.einsum("sij,nj->nsi", distortion, turns.inv().apply(FIELD)) + bias
    return readings + noise * rng.normal(size=readings.shape), distortion, bias


@pytest.mark.parametrize("order", [None, "xyzw", "wxyz"])
def test_positions_are_centres_plus_turned_offsets(order):
    turns, centres, offsets = tumbling(5), 5e6 + np.arange(15.0).reshape(5, 3), torch.randn(4, 3)
    given = {None: turns.as_matrix(), "xyzw": turns.as_quat(), "wxyz": np.roll(turns.as_quat(), 1, 1)}[order]
    expected = np.stack([centres + turns.apply(offset) for offset in offsets.double().numpy()], 1)
    positions = lg.sensor_positions(centres, given, offsets, quaternion_order=order)
    np.testing.assert_allclose(positions, expected, rtol=0, atol=1e-8)


def test_headings_turn_from_x_towards_y():
    positions = lg.sensor_positions([[0, 0], [5, 0]], [math.pi / 2, math.pi], [[1, 0]])
    np.testing.assert_allclose(positions, [[[0, 1]], [[4, 0]]], atol=1e-15)
    assert lg.sensor_positions([[1], [2]], None, [[-1], [1]]).tolist() == [[[0], [2]], [[1], [3]]]


def test_rounded_matrices_become_rotations():
    rotations = as_rotations(tumbling(50).as_matrix().round(3), 3)
    np.testing.assert_allclose(rotations @ rotations.mT, np.tile(np.eye(3), (50, 1, 1)), atol=1e-14)


@pytest.mark.parametrize(
    ("orientations", "order", "message"),
    [
        ([[1, 0, 0, 0]] * 2, None, "quaternion_order"),
        ([[1, 0, 0, 0], [0, 0, 0, 0]], "wxyz", "row 1 is not a quaternion of length 1"),
        ([[1, 0, 0, 0]] * 3, "wxyz", "one per pose"),
        ([np.eye(3), 2 * np.eye(3)], None, "row 1 is not an orthonormal"),
        ([np.eye(3), np.full((3, 3), np.nan)], None, "row 1 is not an orthonormal"),
        ([-np.eye(3), np.eye(3)], None, "row 0 .* reflection"),
        ([0.1, 0.2], None, "rotation matrices"),
    ],
)
def test_what_is_no_rotation_is_refused(orientations, order, message):
    with pytest.raises(ValueError, match=message):
        lg.sensor_positions(np.zeros((2, 3)), orientations, np.eye(3), quaternion_order=order)


def test_calibrated_sensors_agree_and_see_the_field_turn():
    turns = tumbling(60)
    readings, _, bias = simulate(turns, 0)
    calibration = lg.calibrate_magnetometers(readings, field_strength=STRENGTH)
    fields, body = calibration.apply(readings).numpy(), turns.inv().apply(FIELD)
    np.testing.assert_allclose(calibration.bias, bias, atol=1e-9)
    np.testing.assert_allclose(fields, fields[:, [0, 0, 0, 0]], atol=1e-9)
    np.testing.assert_allclose(fields[:, 0] @ fields[:, 0].T, body @ body.T, atol=1e-7)


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-10), (0.3, 2e-3)])
def test_known_orientations_give_the_body_frame(noise, tolerance):
    turns = tumbling(1000)
    readings, distortion, bias = simulate(turns, noise)
    calibration = lg.calibrate_magnetometers(readings, field_strength=STRENGTH, orientations=turns.as_matrix())
    np.testing.assert_allclose(calibration.distortion, distortion, atol=tolerance)
    np.testing.assert_allclose(calibration.bias, bias, atol=tolerance * STRENGTH)


def test_noise_does_not_bias_a_fit_to_half_the_directions():
    turns = tumbling(200_000)
    readings, distortion, bias = simulate(turns[turns.inv().apply(FIELD)[:, 2] > 0], 2.0)
    calibration = lg.calibrate_magnetometers(readings[:, 0], field_strength=STRENGTH)
    np.testing.assert_allclose(calibration.bias, bias[0], atol=0.3)
    squared = calibration.distortion @ calibration.distortion.T
    np.testing.assert_allclose(squared, distortion[0] @ distortion[0].T, atol=0.015)
    assert calibration.noise_std == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("noise", [0, 0.05, 1])
@pytest.mark.parametrize("motion", ["still", "one axis", "two axes in turn"])
def test_too_few_directions_are_refused(motion, noise):
    angles = np.zeros((2000, 3))
    angles[:, 2] = np.linspace(0, 20, 2000) * (motion != "still")
    if motion == "two axes in turn":
        angles[1000:] = angles[1000:, ::-1]
    with pytest.raises(ValueError, match="do not cover enough directions"):
        lg.calibrate_magnetometers(simulate(Rotation.from_rotvec(angles), noise)[0])


def test_readings_that_do_not_belong_together_are_refused():
    turns = tumbling(200)
    readings = simulate(turns, 0.1)[0]
    with pytest.raises(ValueError, match="body axes into world axes"):
        lg.calibrate_magnetometers(readings, orientations=turns.inv().as_matrix())
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 4, 3\)"):
        lg.calibrate_magnetometers(readings).apply(readings[:, :1])
    readings[:, 2] = readings[::-1, 2]
    with pytest.raises(ValueError, match="Sensor 2 differs"):
        lg.calibrate_magnetometers(readings)
    readings[7, 1, 0] = np.nan
    with pytest.raises(ValueError, match="row 7"):
        lg.calibrate_magnetometers(readings)


@pytest.mark.parametrize("factor", [0, 1.5, 3, 100])
def test_a_glitch_does_not_bend_the_fit_unnoticed(factor):
    readings, _, bias = simulate(tumbling(500), 0.2)
    readings[17, 1] = bias[1] + factor * (readings[17, 1] - bias[1])
    with pytest.raises(ValueError, match=r"Sensor 1 .* row 17" if factor < 100 else "outliers"):
        lg.calibrate_magnetometers(readings)


def test_results_follow_the_device_and_dtype(device):
    turns = tumbling(40)
    readings, rotations = (torch.tensor(part).float().to(device) for part in (simulate(turns, 0)[0], turns.as_matrix()))
    fields = lg.calibrate_magnetometers(readings, field_strength=STRENGTH, orientations=rotations).apply(readings)
    positions = lg.sensor_positions(readings[:, 0], rotations, torch.eye(3))
    assert (fields.device, fields.dtype) == (positions.device, positions.dtype) == (device, torch.float32)
    np.testing.assert_allclose(fields[:, 3].cpu(), turns.inv().apply(FIELD), atol=1e-3)
