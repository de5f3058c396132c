import math

import gpytorch
import numpy as np
import pytest
import scipy.stats
import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid.models.rotations import as_rotations
from gpytorch_localgrid.navigation import raster
from gpytorch_localgrid.navigation.pose_motion import PoseMotion
from gpytorch_localgrid.navigation.surveyed import SurveyedObservation

from ..reference import gaussian, rbf, rbf_map, scaled, tensor, uniform
from .worlds import circle, fields, floor, follow, lattice, magnetic, magnetic_map, misses, noisy, steps


def test_it_is_the_grid_filter_of_the_documented_likelihood():
    x, grid = lattice(8), np.linspace(-1, 9, 1001)
    gp, path = rbf_map().update(x, fields(x)[:, 0]), torch.linspace(1, 6, 21, dtype=torch.float64)[:, None]
    posterior, noise = gp(grid), 0.1**2 + 0.15**2
    core = scipy.stats.t(4, posterior.mean.numpy(), (posterior.variance.numpy() + noise) ** 0.5)
    readings = noisy(fields(path)[:, 0], 0.1)
    readings[8], readings[12] = 7.0, math.nan
    localizer = lg.GPLocalize(gp, lg.IncrementMotion(0.05), [0.75], num_particles=20_000, recover=False)
    belief = np.isclose(grid, 0.75).astype(float)
    transitions = scipy.stats.norm.pdf(grid[:, None] - grid, 0.25, 0.05)
    for row, reading in enumerate(readings.tolist()):
        belief = transitions @ belief
        if not math.isnan(reading):
            share = 1 if row == 0 else math.tanh(0.25 * (1 + (row == 13)) / (2 * 0.25))
            belief *= (0.95 * core.pdf(reading) + 0.05 * (2 * math.pi * math.e * (1 + noise)) ** -0.5) ** share
        belief /= belief.sum()
        mean, covariance, _ = localizer.step(0.25, reading)
        std = (belief @ (grid - belief @ grid) ** 2) ** 0.5
        assert mean.item() == pytest.approx(belief @ grid, abs=0.06 * std)
        assert covariance.item() ** 0.5 == pytest.approx(std, rel=0.04)


@pytest.mark.parametrize("dims", [1, 2, 3])
def test_the_raster_answers_like_the_map(dims):
    sides = {1: [12.0], 2: [3.0, 2.0], 3: [0.8, 0.8, 0.4]}[dims]
    x, points = 5e6 + lattice(*sides), 5e6 + 1.2 * uniform(60, sides)
    gp = rbf_map(noise_std=0.2).update(x, fields(x)[:, :2] if dims < 3 else fields(x)[:, 0])
    cached = raster.FieldRaster(gp, np.full(dims, 1 / 6))
    cached(points[:3])
    (mean, variance), (true_mean, true_variance) = cached(points), raster.query(gp, points)
    torch.testing.assert_close(mean, true_mean, atol=0.03, rtol=0)
    torch.testing.assert_close(variance.sqrt(), true_variance.sqrt(), atol=0.03, rtol=0)


def test_the_raster_follows_an_update_and_bounds_its_memory(monkeypatch):
    gp, point = rbf_map().update([0.0], [1.0]), tensor([[3.0]])
    cached = raster.FieldRaster(gp, np.array([0.1]))
    assert cached(point)[0].item() < 0.1
    gp.update([3.0], [2.0])
    assert cached(point)[0].item() == pytest.approx(2, abs=0.05)
    gp.update([200.0], [0.0])
    monkeypatch.setattr(raster, "_MOST_BYTES", 5000)
    for far in range(20):
        cached(point + 10 * far)
    assert cached._values.nbytes < 10_000
    assert cached(point)[0].item() == pytest.approx(2, abs=0.05)


MAPS = {
    "scalar": lambda: (rbf_map(), fields, 1),
    "gmrf": lambda: (lg.GMRF(scaled(lg.WhittleMaternKernel(2), 1.5), gaussian(0.1), spacing=0.3), fields, 3),
    "sparse": lambda: (lg.OnlinePITC(rbf(), gaussian(0.1), support=lattice(8, 8, step=1.0)), fields, 3),
    "noisy inputs": lambda: (lg.NoisyInputMap(rbf(), noisy_inputs()), fields, 1),
    "horizontal field": lambda: (lg.MagneticFieldGP(rbf(), gaussian(0.2)), magnetic, 2),
}


def noisy_inputs():
    likelihood = lg.NoisyInputLikelihood(1e-4 * torch.eye(2), shared=False).double()
    likelihood.noise = 0.04
    return likelihood


@pytest.mark.parametrize("kind", MAPS)
def test_every_kind_of_map_corrects_drift(kind):
    x, path = lattice(8, 8, step=0.5), circle(60)[:, :2]
    gp, field, count = MAPS[kind]()
    controls, readings = steps(path), noisy(field(path)[:, :count], 0.1)
    readings[::3, 0] = math.nan
    localizer = lg.GPLocalize(gp.update(x, field(x)[:, :count]), lg.IncrementMotion(0.06), path[0], num_particles=300)
    limit = (0.5 if count == 1 else 0.25) * misses(path[0] + controls.cumsum(0), path).mean()
    assert misses(follow(localizer, controls, readings), path).mean() < limit


def test_body_frame_readings_correct_a_drifting_heading():
    poses = circle(80)
    readings = magnetic(poses[:, :2])
    readings[:, :2] = (readings[:, None, :2] @ as_rotations(poses[:, 2], 2))[:, 0]
    controls = lg.OdometryMotion.controls(poses) + tensor([0.01, 0, 0])
    localizer = lg.GPLocalize(magnetic_map(), lg.OdometryMotion(0.02), poses[0], num_particles=300)
    states = follow(localizer, controls, noisy(readings[1:], 0.1))
    assert misses(states, poses[1:, :2]).mean() < 0.1
    assert (states[:, 2] - poses[1:, 2]).cos().min() > math.cos(0.12)


def test_a_tilted_sensor_with_a_bias_is_likeliest_at_its_true_pose_in_space():
    x, motion = lattice(0.5, 0.5, 0.5, step=0.25), PoseMotion(0, 0)
    gp = lg.MagneticFieldGP(rbf(), gaussian(0.3)).update(x, magnetic(x))
    gp.metadata["sensor_bias"] = [3.0, -2.0, 1.0]
    states = tensor([[0.1, 0.2, 0.3, 0.5, 0.5, 0.5, 0.5]]).repeat(3, 1)
    states[1, 3:6], states[2, :3] = -0.5, tensor([0.5, 0.5, 0.0])
    reading = magnetic(states[:1, :3])[0] @ motion.rotations(states)[0] + tensor([3, -2, 1])
    true, inverted, moved = SurveyedObservation(gp)(motion, states, reading).sum(1).tolist()
    assert true > max(inverted + 5, moved, -0.5)


def test_a_map_that_is_wrong_in_one_place_does_not_lose_the_robot():
    path = circle(80)[:, :2]
    readings = noisy(fields(path), 0.1)
    readings[25:45] += tensor([1.5, -2.0, 30.0])
    localizer = lg.GPLocalize(floor(), lg.IncrementMotion(0.04), path[0], num_particles=300)
    controls = steps(path, bias=0.005)
    during = misses(follow(localizer, controls[:45], readings[:45]), path[:45])
    assert localizer.lost
    after = misses(follow(localizer, controls[45:], readings[45:]), path[45:])
    assert (localizer.num_recoveries, localizer.lost) == (0, False)
    assert during.max() < 0.6
    assert after[-20:].mean() < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_with_no_start_it_joins_a_filter_that_had_one(seed):
    path = circle(30, first=2.0 * seed)[:, :2]
    localizer = lg.GPLocalize(floor(), lg.IncrementMotion(0.05), num_particles=300, seed=seed)
    assert localizer.states.std(0).min() > 2
    informed = lg.GPLocalize(floor(), lg.IncrementMotion(0.05), path[0], seed=seed)
    log = steps(path), noisy(fields(path), 0.1)
    assert misses(follow(localizer, *log), follow(informed, *log))[-10:].mean() < 0.05
    assert len(localizer.states) == 300


@pytest.mark.parametrize(("recover", "believed"), [(True, [1.5, 4]), (True, [40, 40]), (False, [1.5, 4])], ids=str)
def test_a_kidnapped_robot_is_found_again(recover, believed):
    """It is taken from its circle to the opposite side, or believes itself far beyond the survey."""
    before, path = tensor([believed] * 5), circle(60)[:, :2]
    localizer = lg.GPLocalize(floor(), lg.IncrementMotion(0.05), believed, num_particles=300, recover=recover)
    follow(localizer, steps(before), fields(before))
    error = misses(follow(localizer, steps(path), noisy(fields(path), 0.1)), path)[-10:].mean()
    assert (localizer.num_recoveries, localizer.lost) == (int(recover), not recover)
    assert error < 0.15 if recover else error > 2


def test_a_parked_robot_does_not_grow_certain():
    start = tensor([4, 4]) + 0.1 * torch.randn(500, 2)
    localizer = lg.GPLocalize(floor(), lg.IncrementMotion(0), start)
    first, *_, last = (localizer.step([0, 0], fields(tensor([[4, 4]]))[0]) for _ in range(10))
    torch.testing.assert_close(last.covariance, first.covariance, atol=0.05 * first.covariance.max(), rtol=0)


def test_a_vast_map_is_searched_only_around_the_estimate():
    x = tensor([[0.0], [0.5], [1e6]])
    gp = rbf_map().update(x, fields(x)[:, 0])
    with pytest.raises(ValueError, match="1,000,000 lengthscales, which is too much to search"):
        lg.GPLocalize(gp, lg.IncrementMotion(0.1))
    localizer = lg.GPLocalize(gp, lg.IncrementMotion(0.1), [50.0])
    localizer.search()
    assert localizer.states.max() < 2


def test_a_map_without_a_noise_needs_one():
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.ones(1))
    gp = lg.LocalGridGP(rbf(), likelihood).update([0.0], [1.0], 0.1)
    with pytest.raises(ValueError, match="noise_std="):
        SurveyedObservation(gp)
    assert SurveyedObservation(gp, noise_std=0.5).noise_std.tolist() == [0.5]


def test_particles_scattered_far_from_the_survey_take_no_tiles():
    gp = rbf_map().update([0.0], [1.0])
    cached, points = raster.FieldRaster(gp, np.array([0.1])), tensor([[50.0], [0.0], [-1e3], [1e9]]).requires_grad_()
    for found, expected in zip(cached(points), raster.query(gp, points), strict=True):
        torch.testing.assert_close(found, expected)
    assert len(cached._index) == 1


def test_a_search_covers_what_was_surveyed_since_the_last():
    gp = rbf_map().update([0.0, 20.0], [1.0, -1.0])
    localizer = lg.GPLocalize(gp, lg.IncrementMotion(0.1))
    assert not ((localizer.states - 10).abs() < 5).any()
    gp.update(lattice(20), fields(lattice(20))[:, 0])
    localizer.search()
    assert ((localizer.states - 10).abs() < 5).double().mean().item() == pytest.approx(0.5, abs=0.05)


def test_a_map_that_is_rebuilt_mid_run_must_keep_its_scales():
    gp = rbf_map().update([0.0], [1.0])
    localizer = lg.GPLocalize(gp, lg.IncrementMotion(0.0), [0.0])
    gp.reset()
    for call in (localizer.search, lambda: localizer.step([0.1], [1.0])):
        with pytest.raises(ValueError, match="holds no measurements"):
            call()
    gp.update([0.0], [1.0])
    assert localizer.step([0.1], [1.0]).state.item() == pytest.approx(0.1)
    gp.reset()
    gp.covar_module.outputscale = 100.0
    gp.update([0.0], [10.0])
    with pytest.raises(ValueError, match="rebuilt with other hyperparameters"):
        localizer.step([0.1], [10.0])


def test_a_motion_model_that_cannot_search_the_map_is_named():
    with pytest.raises(ValueError, match="The map is 2-D, but the motion model's positions are 3-D"):
        lg.GPLocalize(floor(), PoseMotion(0.1, 0.1))
    with pytest.raises(TypeError, match="not the class"):
        lg.GPLocalize(floor(), PoseMotion)


def test_a_start_that_float32_has_rounded_warns():
    gp = rbf_map().update([5e6], [1.0])
    with pytest.warns(lg.AccuracyWarning, match="float32"):
        lg.GPLocalize(gp, lg.IncrementMotion(0.1), torch.tensor([5e6 + 0.2], dtype=torch.float32))
    assert lg.GPLocalize(gp, lg.IncrementMotion(0.1), [5e6 + 0.2]).states[0].item() == 5e6 + 0.2


def test_a_magnetometer_that_reads_zeros_is_missing():
    estimates = []
    for value in (0.0, math.nan):
        localizer = lg.GPLocalize(magnetic_map(), lg.OdometryMotion(0.05), tensor([2, 2, 0]), num_particles=50)
        estimates.append([localizer.step([0.0, 0.2, 0.0], [value] * 3) for _ in range(5)][-1])
    torch.testing.assert_close(estimates[0].state, estimates[1].state, rtol=0, atol=0)
