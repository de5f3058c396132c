import copy
import math
import pickle
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import roma
import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid.io.logs import read_log
from gpytorch_localgrid.navigation.slam.simulation import EARTH_FIELD, laps

from ..interrupts import interrupted
from .walks import FIELD, STD, error, new_slam, walk

SHORT = walk(laps(1, 1.2, 0.25))
FIRST, NEXT = SHORT.log.part(slice(4)), SHORT.log.part(slice(4, 8))


def assert_close(first, second, tolerance=1e-9):
    torch.testing.assert_close(first, second, rtol=0, atol=tolerance)


@pytest.mark.parametrize("increments", ["body", "world"])
def test_steps_are_a_run(increments):
    log, slam = SHORT.log, new_slam(increments=increments)
    run = new_slam(increments=increments).run(*log)
    slam.reset(log.positions[0], log.rotations[0]).step(None, log.readings[0])
    for translation, turn, reading in zip(*log.increments(increments == "body"), log.readings[1:], strict=True):
        pose = slam.step(
            (translation.numpy(), roma.rotmat_to_unitquat(turn)), reading.tolist(), quaternion_order="xyzw"
        )
    for found, expected in zip(pose[:3], (run.positions, run.rotations, run.covariances), strict=True):
        assert_close(found, expected[-1])


@pytest.mark.parametrize("method", ["waypoints", "window"])
def test_without_readings_it_is_dead_reckoning(method):
    slam = new_slam(method=method, position_std=0.1, rotation_std=0.0, drift=0.5)
    for _ in range(4):
        pose = slam.step(([1.0, 0.0], math.pi / 2), [1.0, math.nan, 2.0])
    assert (pose.status, slam.counts["missing"], slam.map.num_points) == ("missing", 4, 0)
    assert_close(pose.position, torch.zeros(3).double())
    assert_close(pose.covariance[:3, :3], (4 * 0.1**2 + (4 * 0.05) ** 2) * torch.eye(3).double(), 1e-8)


@pytest.mark.parametrize("spike", [8.0, 1e12])
def test_an_outlier_is_a_missing_reading(spike):
    spiked, blank = SHORT.log.readings.clone(), SHORT.log.readings.clone()
    spiked[20, 1], blank[20] = spiked[20, 1] + spike, math.inf
    gated, skipped = (new_slam().run(*SHORT.log._replace(readings=readings)) for readings in (spiked, blank))
    assert (gated.statuses[20], skipped.statuses[20]) == ("outlier", "missing")
    assert torch.equal(gated.positions, skipped.positions)
    assert_close(gated.smooth().positions, skipped.smooth().positions, 0.02)


@pytest.mark.parametrize(
    ("rows", "change"),
    [(0, 30), (0, 1e9), (slice(50, None), 30)],
    ids=["a bad first reading", "a spike first", "a new bias"],
)
def test_it_does_not_gate_for_ever(rows, change):
    truth = walk(laps(1.5, 3, 0.25))
    truth.log.readings[rows] += change
    run = new_slam().run(*truth.log)
    assert set(run.statuses[-30:]) == {"used"}
    assert error(run.positions, truth) < 0.3


def test_it_finds_the_bias_and_its_map_is_the_field(tmp_path):
    truth, slam = walk(laps(1.5, 3, 0.25), bias_std=5.0), new_slam()
    slam.run(*truth.log)
    assert_close(slam.sensor_bias, truth.bias, 0.3)
    assert_close(slam.earth_field, torch.tensor(EARTH_FIELD).double(), 1.5)
    lg.save(slam.map, tmp_path / "map.lgm")
    gp = lg.load(tmp_path / "map.lgm")
    assert isinstance(gp, lg.MagneticFieldGP)
    assert gp.metadata["sensor_bias"] == slam.sensor_bias.tolist()
    assert (gp(truth.positions[::4]).mean - truth.fields[::4]).square().mean().sqrt() < 0.3


def test_three_zeros_are_a_missing_reading():
    run = new_slam().run(*FIRST._replace(readings=FIRST.readings * torch.tensor([[0], [1], [0], [1]])))
    assert run.statuses == ["missing", "used"] * 2
    statuses = [new_slam().step(None, reading).status for reading in ([0, 0, 0], math.nan, [0, 0, 1])]
    assert statuses == ["missing", "missing", "used"]


def test_held_readings_do_not_spoil_the_fit():
    stuck, blank = SHORT.log.readings.clone(), SHORT.log.readings.clone()
    stuck[10:20], blank[10:20] = stuck[9], math.nan
    first, second = (lg.MagneticSLAM.from_log(*SHORT.log[:2], readings, **STD) for readings in (stuck, blank))
    assert torch.equal(first._constants().lengths, second._constants().lengths)


def test_a_fit_that_finds_only_noise_warns():
    with pytest.warns(lg.AccuracyWarning, match="little drift will be removed"):
        lg.MagneticSLAM.from_log(SHORT.positions, None, torch.randn_like(SHORT.positions), lengthscale=1.0, **STD)


def test_an_interrupted_run_and_a_refused_state_change_nothing():
    def interrupt(*_):
        raise KeyboardInterrupt

    slam, unbroken, other = new_slam(), new_slam(), new_slam().state_dict()
    del other["likelihood.noise_covar.raw_noise"]
    for part in (FIRST, NEXT):
        with pytest.raises(KeyboardInterrupt):
            slam.run(*part, progress=interrupt)
        with pytest.raises(RuntimeError, match="raw_noise"):
            slam.load_state_dict(other)
        assert torch.equal(slam.run(*part).covariances, unbroken.run(*part).covariances)


@pytest.mark.parametrize("options", [{"capacity": 16}, {"method": "window", "window": 1.5}])
def test_ctrl_c_leaves_the_filter_as_before_or_as_after_the_step(options):
    log, slam = walk(laps(2, 3.0, 0.5)).log, new_slam(**options)
    steps = list(zip(zip(*log.increments(True), strict=True), log.readings[1:], strict=True))
    for odometry, reading in steps[:-4]:
        slam.step(odometry, reading)

    def finished(slam):
        for odometry, reading in steps[sum(slam.counts.values()) :]:
            pose = slam.step(odometry, reading)
        return pose.position, pose.covariance

    expected = finished(copy.deepcopy(slam))
    for stopped in interrupted(lambda: copy.deepcopy(slam), lambda slam: slam.step(*steps[-4])):
        assert_close(finished(stopped), expected)


def test_filters_made_or_copied_under_inference_mode_go_on_outside_it():
    with torch.inference_mode():
        slam = new_slam()
        slam.run(*FIRST)
        twin = copy.deepcopy(slam)
    slam.load_state_dict(slam.state_dict())
    step = [0.2, 0.0, 0.0], NEXT.readings[0]
    assert torch.equal(twin.step(*step).position, slam.step(*step).position)


def test_a_log_is_not_misread_in_silence():
    with pytest.raises(ValueError, match="was given another"):
        new_slam().reset([10, 20]).run(*FIRST)
    with pytest.raises(ValueError, match="was given another"):
        new_slam().reset(orientation=1.0).run(*FIRST)
    with pytest.raises(ValueError, match="looks like degrees"):
        new_slam().run(FIRST.positions, [0, 10, 20, 30], FIRST.readings)
    with pytest.warns(lg.AccuracyWarning, match="float32"):
        new_slam().run((FIRST.positions + 6e6).float(), *FIRST[1:])
    slam = new_slam().reset(NEXT.positions[0], NEXT.rotations[0])
    assert torch.equal(slam.run(*NEXT).positions[0], NEXT.positions[0])
    with pytest.warns(lg.AccuracyWarning, match="To start anew"):
        slam.run(*NEXT)


def test_a_sensor_at_rest_makes_one_waypoint_and_no_graph():
    slam, reading = new_slam(), torch.tensor([1.0, 2.0, 3.0], requires_grad=True)
    with torch.inference_mode():
        slam.step(None, [1.0, 2.0, 3.0])
    poses = [slam.step(torch.zeros(3, requires_grad=True), reading) for _ in range(100)]
    assert (slam.counts["used"], slam.counts["redundant"], slam.map.num_points) == (6, 95, 1)
    assert not any(part.requires_grad for part in poses[-1][:3])


def saved(slam, folder):
    lg.save(slam, folder / "filter.lgm")
    return lg.load(folder / "filter.lgm")


def through_state_dict(slam, _):
    other = new_slam(lengthscale=3.0, position_std=1.0)
    other.step(None, [1.0, 2.0, 3.0])
    other.load_state_dict(slam.state_dict())
    return other


@pytest.mark.parametrize(
    ("options", "path"),
    [({"capacity": 32}, laps(4, 1.2, 0.55)), ({"method": "window", "window": 1.5}, laps(1, 1.2, 0.3))],
    ids=["waypoints", "window"],
)
def test_a_copy_resumes_exactly(options, path, tmp_path):
    log, slam, cut = walk(path).log, new_slam(**options), 3 * len(path) // 4
    whole = new_slam(**options).run(*log)
    slam.run(*log.part(slice(cut)))
    copies = [
        saved(slam, tmp_path),
        through_state_dict(slam, tmp_path),
        copy.deepcopy(slam),
        pickle.loads(pickle.dumps(slam)),
    ]
    for other in [*copies, slam]:
        rest = other.run(*log.part(slice(cut, None)))
        assert torch.equal(rest.positions, whole.positions[cut:])
        assert torch.equal(rest.covariances, whole.covariances[cut:])
        assert torch.equal(rest._waypoints.fields, whole._waypoints.fields)


@pytest.mark.parametrize("method", ["waypoints", "window"])
def test_filters_of_format_1_keep_opening(method):
    """Each went along x in exact steps of 2, with a deviation of 0.01 and no drift, reading (3, 0, -7)."""
    slam = lg.load(Path(__file__).parents[1] / "io" / "maps" / f"v1-slam-{method}.lgm")
    steps = slam.counts["used"]
    pose = slam.step([2.0, 0.0, 0.0], [3.0, 0.0, -7.0])
    assert pose.position.tolist() == pytest.approx([2 * steps, 0, 0])
    assert pose.covariance[0, 0].item() == pytest.approx(steps * 1e-4)
    assert slam.map.num_points == steps + 1


def test_units_and_the_origin_do_not_matter():
    log, origin = walk(laps(2, 1.5, 0.25)).log, torch.tensor([5e8, 5e9, 1e5]).double()
    plain = lg.MagneticSLAM.from_log(*log, **STD)
    scaled = log._replace(positions=1e3 * log.positions + origin, readings=1e-6 * log.readings)
    other = lg.MagneticSLAM.from_log(*scaled, **STD | {"position_std": 1e3 * np.array(STD["position_std"])})
    first, second = plain.run(*log), other.run(*scaled)
    assert_close((second.positions - origin) / 1e3, first.positions, 1e-4)
    assert_close((second.smooth().positions - origin) / 1e3, first.smooth().positions, 1e-4)


def test_the_fit_recovers_the_field_despite_bias_spikes_and_gaps():
    log = walk(laps(15, 0.9), bias_std=5.0, noise_std=0.3).log
    log.positions[100] += 1e6
    log.readings[::37], log.readings[5::50] = 500, math.nan
    constants = lg.MagneticSLAM.from_log(*log, **STD)._constants()
    found = [constants.lengths[0].item(), constants.anomaly.item() ** 0.5, constants.noise.item() ** 0.5]
    assert found == pytest.approx([1, 1, 0.3], rel=0.2)
    assert lg.MagneticSLAM.from_log(*log, lengthscale=1.5, **STD)._constants().lengths.tolist() == pytest.approx(
        [1.5] * 3
    )


def test_it_follows_the_device(device):
    log = walk(laps(4, 1.05, 0.6)).log
    slam = new_slam(capacity=32)
    slam.run(*log.part(slice(38)))
    expected = copy.deepcopy(slam).run(*log.part(slice(38, None)))
    run = slam.to(device).run(*(part.to(device) for part in log.part(slice(38, None))))
    assert run.positions.device == device
    assert_close(run.positions.cpu(), expected.positions)


def test_changed_hyperparameters_are_an_error_until_a_reset():
    slam = new_slam()
    slam.step(None, [1.0, 2.0, 3.0])
    slam.covar_module.base_kernel.lengthscale = 2.0
    with pytest.raises(RuntimeError, match="lengths was 1, 1, 1 and is 2"):
        slam.step(None, [1.0, 2.0, 3.0])
    assert slam.reset().step(None, [1.0, 2.0, 3.0]).status == "used"
    with pytest.raises(RuntimeError, match="Go on with step"):
        slam.run(*SHORT.log)


@pytest.mark.parametrize(
    ("odometry", "reading", "message"),
    [
        ([math.nan, 0, 0], [1, 2, 3], "2 or 3 finite numbers"),
        (([1, 0, 0], [1, 0, 0, 0]), [1, 2, 3], "quaternion_order"),
        (([1, 0, 0], [0.0, 0.0, 0.1]), [1, 2, 3], "one angle about z"),
        (([1, 0, 0], 2 * np.eye(3)), [1, 2, 3], "orthonormal"),
        ([1, 0, 0], [1, 2], "3 components"),
    ],
)
def test_a_bad_step_changes_nothing(odometry, reading, message):
    slam = new_slam()
    slam.step(None, [1.0, 2.0, 3.0])
    with pytest.raises(ValueError, match=message):
        slam.step(odometry, reading)
    assert slam.step(None, None).position.tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    "options",
    [
        {"increments": "map"},
        {"method": "ekf"},
        {"gate": 3},
        {"capacity": 4},
        {"bias_std": -1},
        {"position_std": [1, 1]},
        {"noise_std": 0},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        new_slam(**options)


def test_other_kernels_and_logs_that_cannot_be_fitted_are_refused():
    with pytest.raises(ValueError, match="RBFKernel"):
        lg.MagneticSLAM(gpytorch.kernels.MaternKernel(), gpytorch.likelihoods.GaussianLikelihood(), **STD)
    with pytest.raises(ValueError, match="too few readings"):
        lg.MagneticSLAM.from_log(*SHORT.log.part(slice(5)), **STD)
    with pytest.raises(ValueError, match="never change"):
        lg.MagneticSLAM.from_log(SHORT.positions, None, torch.ones_like(SHORT.positions), **STD)


def test_a_tablet_with_a_biased_sensor_halves_its_error(public_data):
    log = read_log(public_data / "slam" / "square.csv")
    truth = SHORT._replace(positions=torch.from_numpy(np.loadtxt(public_data / "slam" / "square.truth.tum")[:, 1:4]))
    slam = lg.MagneticSLAM.from_log(*log[1:4], position_std=[0.01, 0.01, 0.002], rotation_std=[1e-4, 1e-4, 0.004])
    run = slam.run(*log[1:4])
    assert error(run.smooth().positions, truth) < error(run.positions, truth) < 0.5 * error(log.positions, truth)


def level(log):
    """Its rotations without the sway."""
    headings = torch.atan2(log.rotations[:, 1, 0], log.rotations[:, 0, 0])
    return roma.euler_to_rotmat("z", headings[:, None])


@pytest.mark.parametrize("mount", [[0, 1, 2], [1, 2, 0]])
def test_a_level_sensor_maps_the_field_that_it_reads(mount):
    truth = walk(laps(2, 4), rotation_std=[0, 0, 0.003], bias_std=0)
    readings = (truth.fields[:, None] @ level(truth))[:, 0, mount] + 0.1 * torch.randn_like(truth.fields)
    log = truth.log.positions, level(truth.log)[..., mount], readings
    options = FIELD | STD | {"rotation_std": 0.01}
    run = lg.MagneticSLAM.from_log(*log, **options).run(*log)
    for path in (run, run.smooth()):
        assert abs((path.map(path.positions).mean - truth.fields)[:, 2].mean()) < 0.2
    with pytest.warns(lg.AccuracyWarning, match="hardly tilts"):
        lg.MagneticSLAM.from_log(*log, **options, bias_std=None).run(*log).smooth()


def test_the_drift_over_a_stretch_has_one_prior_at_any_high_rate():
    spreads = []
    for rows in (40, 640):
        log = torch.linspace(0, 1, rows + 1).double()[:, None] * torch.eye(3)[0], None, torch.zeros(rows + 1, 3)
        slam = lg.MagneticSLAM.from_log(*log, **FIELD, position_std=0.1 / rows**0.5, rotation_std=0.0)
        spreads.append(slam.run(*log).covariances[-1, 0, 0].item())
    assert spreads == pytest.approx([0.1**2 * (1 + 20 * 0.1**2)] * 2)


def test_a_bias_prior_per_axis_is_saved(tmp_path):
    slam = new_slam(bias_std=(None, np.float32(2), 0))
    slam.run(*FIRST)
    lg.save(slam, tmp_path / "filter.lgm")
    loaded = lg.load(tmp_path / "filter.lgm")
    assert_close(loaded.run(*NEXT).positions, slam.run(*NEXT).positions, 0)
    assert loaded.sensor_bias[2] == 0 != loaded.sensor_bias[0]
    with pytest.raises(ValueError, match="one, or three"):
        new_slam(bias_std=[1, 1])


def test_odometry_that_restarts_elsewhere_warns():
    slam = new_slam()
    slam.run(*FIRST)
    with pytest.warns(lg.AccuracyWarning, match="from the end of the last"):
        slam.run(NEXT.positions + 5, *NEXT[1:])
