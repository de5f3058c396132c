import numpy as np
import pytest
import torch
from scipy.stats import chi2

from gpytorch_localgrid import _compiled
from gpytorch_localgrid.navigation.slam.core import Constants, Innovation
from gpytorch_localgrid.navigation.slam.field import interpolate
from gpytorch_localgrid.navigation.slam.parents import condition_on_parents
from gpytorch_localgrid.navigation.slam.simulation import corridors, laps
from gpytorch_localgrid.navigation.slam.update import kalman_terms
from gpytorch_localgrid.solvers.least_squares import Residuals, least_squares

from .dense_ekf import LatticeEKF, WaypointEKF
from .walks import STD, error, new_slam, surprise, walk

ODOMETRY = STD["position_std"] + STD["rotation_std"]
PRIORS = {"earth_std": 3.0, "bias_std": 3.0, "gate": 1.0}


def assert_same(run, reference, tolerance):
    positions, covariances = reference.run()
    np.testing.assert_allclose(run.positions, positions, rtol=0, atol=tolerance)
    scales = np.outer(ODOMETRY, ODOMETRY)
    np.testing.assert_allclose(run.covariances.numpy() / scales, covariances / scales, rtol=0, atol=100 * tolerance)


@pytest.mark.parametrize("increments", ["body", "world"])
def test_the_waypoint_filter_is_a_dense_ekf_until_it_archives(increments):
    log = walk(laps(1.5, 1.5, 0.25), body_frame=increments == "body").log
    run = new_slam(increments=increments, **PRIORS).run(*log)
    assert_same(run, WaypointEKF(log, ODOMETRY, 0.1, increments == "body"), 1e-7)


def test_the_published_filter_is_a_dense_ekf_while_its_window_holds_the_map():
    log = walk(laps(0.5, 1.6)).log
    assert_same(new_slam(method="window", window=4.0, **PRIORS).run(*log), LatticeEKF(log, ODOMETRY, 0.1, True), 1e-6)


def test_the_published_filter_keeps_every_entry_that_a_window_needs():
    log = walk(laps(1.2, 1.3, 0.4), body_frame=False).log
    run = new_slam(method="window", window=2.5, increments="world", **PRIORS).run(*log)
    assert_same(run, LatticeEKF(log, ODOMETRY, 0.1, False, window=2.5), 1e-6)


def test_waypoints_estimate_what_a_dense_ekf_on_the_lattice_does():
    truth = walk(laps(1.2, 3, 0.25))
    run = new_slam(**PRIORS).run(*truth.log)
    positions, _ = LatticeEKF(truth.log, ODOMETRY, 0.1, True).run()
    deviations = run.covariances[:, :3, :3].diagonal(dim1=1, dim2=2).sum(1).sqrt()
    assert (run.positions - torch.from_numpy(positions)).norm(dim=1).mean() < 0.5 * deviations.mean()
    assert error(run.positions, truth) < 1.2 * error(torch.from_numpy(positions), truth)


def test_archiving_changes_little_and_closes_the_loop():
    truth = walk(laps(6, 1.6, 0.3), seed=1)
    whole, small = new_slam(capacity=256), new_slam(capacity=32)
    dense, run = whole.run(*truth.log), small.run(*truth.log)
    assert not whole._tracker.filter.archive.held
    assert len(small._tracker.filter.archive.held) > 25
    assert small._tracker.filter.covariance.shape == (18 + 6 * 32,) * 2
    spread, own = (each.covariances[1:, :3, :3].diagonal(dim1=1, dim2=2).sum(1).sqrt() for each in (dense, run))
    assert ((run.positions - dense.positions)[1:].norm(dim=1) / spread).mean() < 0.2
    assert 0.9 < (own / spread).min() <= (own / spread).max() < 1.2
    assert own[130:140].mean() < 0.6 * own[100:110].mean()
    first = [each._waypoints.places[:50] for each in (dense, run)]
    assert (first[0] - first[1]).norm(dim=1).mean() < 0.2 * spread.mean()


def test_the_truth_is_in_the_95_percent_region():
    walks = [walk(corridors(1, 5, 0.35), seed) for seed in range(10)] + [
        walk(laps(12, 0.45, 0.35), seed) for seed in range(6)
    ]
    distances = torch.cat([surprise(new_slam(capacity=32).run(*truth.log), truth) for truth in walks])
    assert (distances < chi2.ppf(0.95, 3)).double().mean() >= 0.85
    assert 2 < distances.mean() < 4.5


def test_the_parents_of_a_random_walk_are_its_neighbours():
    times = torch.arange(1.0, 31, dtype=torch.float64)
    covariance = torch.block_diag(torch.zeros(2, 2), torch.kron(times.minimum(times[:, None]), torch.eye(6)))
    rows = 2 + torch.arange(180).view(30, 6)
    others = [1, 4, 8, 12, 13, 14, 15, 25]
    chosen, gain, left = condition_on_parents(
        covariance, 68, range(2), rows[others, 0].tolist(), torch.ones(6).double()
    )
    assert [others[place] for place in chosen[:2]] == [12, 8]
    expected = torch.kron(torch.tensor([[0.75, 0.25, 0, 0]]), torch.eye(6)).double()
    torch.testing.assert_close(gain[:, 2:], expected, rtol=0, atol=1e-7)
    torch.testing.assert_close(left, 0.75 * torch.eye(6).double(), rtol=0, atol=1e-7)


def test_parents_are_those_of_a_dense_greedy_search():
    root = torch.randn(57, 70, dtype=torch.float64)
    covariance, rows, always = root @ root.T, torch.arange(54).view(9, 6), torch.arange(54, 57)

    def given(blocks):
        known = torch.cat([always, *rows[1:][blocks]])
        gain = torch.linalg.solve(covariance[known][:, known], covariance[known, :6]).T
        return gain, covariance[:6, :6] - gain @ covariance[known, :6]

    expected = []
    for _ in range(4):
        expected.append(min(set(range(8)) - set(expected), key=lambda each: given([*expected, each])[1].logdet()))
    chosen, *found = condition_on_parents(covariance, 0, range(54, 57), rows[1:, 0].tolist(), torch.ones(6).double())
    assert chosen == expected
    torch.testing.assert_close(tuple(found), given(expected), rtol=0, atol=1e-7)


@pytest.mark.parametrize("count", [0, 1, 12])
def test_the_compiled_interpolation_is_torchs(count):
    offsets, values = torch.randn(2, count, 3, dtype=torch.float64)
    lengths, potential = torch.tensor([0.7, 1.0, 1.6], dtype=torch.float64), torch.tensor(2.5, dtype=torch.float64)
    given = offsets, values, 0.1 * torch.rand(count, dtype=torch.float64), Constants(lengths, potential, *[None] * 3)
    compiled = interpolate(*given)
    with _compiled.disabled():
        torch.testing.assert_close(compiled, interpolate(*given), rtol=0, atol=1e-11)


@pytest.mark.parametrize("body_frame", [False, True])
def test_the_compiled_update_is_torchs(body_frame):
    root = torch.randn(39, 50, dtype=torch.float64)
    joint = root @ root.T
    given = joint[3:, 3:], joint[:3, 3:], Innovation(root[:3, 0], joint[:3, :3]), body_frame
    compiled = kalman_terms(*given)
    with _compiled.disabled():
        torch.testing.assert_close(compiled, kalman_terms(*given), rtol=0, atol=1e-11)


def test_sparse_least_squares_equals_the_dense_solution():
    slopes, values = torch.randn(60, 2, 5).double(), torch.randn(60, 2).double()
    columns = torch.cat([torch.tensor([[0, 1]]).expand(60, 2), torch.randint(2, 20, (60, 3))], 1)
    dense = torch.zeros(60, 2, 20).double().scatter_add(2, columns[:, None].expand(-1, 2, -1), slopes).flatten(0, 1)
    expected = torch.linalg.lstsq(dense, values.flatten()).solution
    torch.testing.assert_close(least_squares([Residuals(values, slopes, columns)], 20, 2), expected, rtol=0, atol=1e-10)


def test_the_smoother_beats_the_filter_which_beats_the_odometry():
    errors = []
    for seed in range(3):
        truth = walk(laps(2, 4, 0.3), seed, drift=0.2)
        run = new_slam().run(*truth.log)
        smoothed = run.smooth()
        torch.testing.assert_close(smoothed.positions[0], truth.positions[0], rtol=0, atol=1e-6)
        errors.append([error(path.positions, truth) for path in (truth.log, run, smoothed)])
    odometry, online, smoothed = np.mean(errors, 0)
    assert online < 0.5 * odometry
    assert smoothed < 0.85 * online
