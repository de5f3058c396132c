import copy

import numpy as np
import pytest
import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid.occupancy import beams, sampling

from ..reference import tensor, uniform
from .scenes import ANGLES, CAMERA, camera, laser, room

FAN = np.linspace(-0.3, 0.3, 60)


def assert_same_sums(one, other, rtol=1e-7):
    at = one.bounds[0] + uniform(200, (one.bounds[1] - one.bounds[0]).tolist())
    assert one.num_points == other.num_points
    torch.testing.assert_close(one.information(at), other.information(at), rtol=rtol, atol=1e-6)


def test_walls_are_thin_and_the_room_is_open():
    line = torch.stack([torch.arange(-3, 7, 0.02), torch.full((500,), 4.0)], 1).double()
    states, x = room().state(line), line[:, 0]
    assert (states[(x > -0.8) & (x < 4.8)] == lg.CellState.FREE).all()
    assert (states[(x < -1.25) | (x > 5.25)] == lg.CellState.UNSEEN).all()
    for wall in (-1, 5):
        assert (states[(x - wall).abs() < 0.03] == lg.CellState.OCCUPIED).all()
        assert 0.02 * ((states == lg.CellState.OCCUPIED) & ((x - wall).abs() < 1)).sum() < 0.3


@pytest.mark.parametrize("dims", [2, 3])
def test_hits_are_the_means_of_their_boxes_and_free_samples_lie_evenly_on_the_beams(dims):
    rng = np.random.default_rng(0)
    origin, vectors = rng.normal(size=dims), 3 + 0.2 * rng.normal(size=(2000, dims))
    found = sampling.sample(beams.Beams(origin, vectors, vectors[:0]), lg.SensorModel(free_weight=0.3), 0.1)
    _, box = np.unique(
        ((origin + vectors) / (0.05 if dims == 2 else 0.1) + sampling._GOLDEN) // 1, axis=0, return_inverse=True
    )
    means = np.stack([np.bincount(box, column) / np.bincount(box) for column in vectors.T], 1)
    hits, free = found.x[found.labels > 0] - origin, found.x[found.labels < 0] - origin
    np.testing.assert_allclose(hits[hits[:, 0].argsort()], means[means[:, 0].argsort()], atol=1e-12)
    lengths, reaches = np.linalg.norm(hits, axis=1), np.linalg.norm(free, axis=1)
    cosines = (free / reaches[:, None]) @ (hits / lengths[:, None]).T
    assert cosines.max(1).min() > 1 - 1e-12
    assert (reaches <= lengths[cosines.argmax(1)] - 0.1).all()
    np.testing.assert_allclose(np.histogram(reaches, 12, (0, 3))[0], len(hits) * 0.25 / 0.5, rtol=0.1)
    assert (found.weights == np.where(found.labels > 0, 1, 0.3)).all()


def test_samples_follow_the_seed_and_the_scan_but_not_the_order():
    scans = [laser((x, 4, x)) for x in (0, 1, 2)]
    maps = [lg.OccupancyGP(sensor=lg.SensorModel(seed=seed)) for seed in (0, 0, 0, 1)]
    for gp, part in zip(maps, (scans, scans[:0:-1], scans[:1], scans), strict=True):
        for scan in part:
            gp.update_ranges(*scan)
    assert_same_sums(maps[0], maps[1].merge(maps[2]))
    assert maps[1].num_scans == 3
    with pytest.raises(AssertionError):
        assert_same_sums(maps[0], maps[3])


def test_every_form_of_a_laser_scan_gives_the_same_map():
    ranges, angles, (x, y, heading) = scan = laser((1.03, 3.21, 0.7))
    local = np.c_[np.cos(angles), np.sin(angles)] * ranges[:, None]
    matrix = np.array([[np.cos(heading), -np.sin(heading), x], [np.sin(heading), np.cos(heading), y], [0, 0, 1]])
    expected = lg.OccupancyGP().update_ranges(*scan)
    assert_same_sums(lg.OccupancyGP().update_scan(local, pose=scan[2]), expected)
    assert_same_sums(lg.OccupancyGP().update_scan(tensor(local).requires_grad_(), pose=matrix), expected)
    assert_same_sums(lg.OccupancyGP().update_scan(local @ matrix[:2, :2].T + (x, y), [x, y]), expected)


def test_every_form_of_a_depth_image_gives_the_same_map():
    depth, points, pose = camera((3.03, 4.01, 1.22))
    (fx, fy, cx, cy), millimetres = CAMERA, np.round(1000 * depth).astype(np.uint16)
    expected = lg.OccupancyGP().update_depth(depth, CAMERA, pose)
    assert_same_sums(lg.OccupancyGP().update_scan(points, pose[:3, 3]), expected)
    assert_same_sums(lg.OccupancyGP().update_depth(depth, [[fx, 0, cx], [0, fy, cy], [0, 0, 1]], pose[:3]), expected)
    rounded = lg.OccupancyGP().update_depth(millimetres / 1000, CAMERA, pose)
    assert_same_sums(lg.OccupancyGP().update_depth(millimetres, CAMERA, pose), rounded)
    fifths = torch.tensor(5 * millimetres.astype(np.int32))
    assert_same_sums(lg.OccupancyGP().update_depth(fifths, CAMERA, pose, scale=5000), rounded)
    assert expected.state([[4.2, 4.2, 1.2], [5.01, 4.2, 1.2], [5.6, 4.2, 1.2]]).tolist() == [1, 3, 0]


@pytest.mark.parametrize("bad", [np.nan, -np.inf, 0.0, -2.0])
def test_failed_readings_change_nothing(bad):
    gp = lg.OccupancyGP(sensor=lg.SensorModel(max_range=5)).update_ranges(np.full(60, bad), FAN, (0, 0, 0))
    assert (gp.num_points, gp.num_skipped, gp.num_scans) == (0, 60, 1)
    gp = lg.OccupancyGP().update_depth(np.full((60, 80), bad), CAMERA, np.eye(4))
    assert (gp.num_points, gp.num_skipped) == (0, 4800)


def test_points_and_pixels_without_a_position_change_nothing():
    gp = lg.OccupancyGP(sensor=lg.SensorModel(max_range=5, min_range=0.3))
    points = [[np.nan, 1, 1], [np.inf, 0, 0], [0, 0, 0], [0.2, 0, 0], [3.4e38, 0, 0]]
    gp.update_scan(points, [0, 0, 0]).update_scan(points, pose=np.eye(4)).update_scan(np.zeros((0, 3)), [0, 0, 0])
    gp.update_depth(np.tile(np.array([0, 65535], np.uint16), (60, 40)), CAMERA, np.eye(4))
    assert (gp.num_points, gp.num_skipped) == (0, 4810)


@pytest.mark.parametrize(
    ("reading", "sensor_max", "options", "cleared"),
    [
        (np.inf, np.inf, {}, 10),
        (np.inf, np.inf, {"max_range": 4}, 4),
        (np.float32(81.83), 81.83, {"clear_range": 3}, 3),
        (6.0, 6, {}, 6),
        (np.inf, 6, {"clear_range": 8}, 6),
        (4.0, np.inf, {"max_range": 4}, 4),
        (7.0, np.inf, {"max_range": 4, "clear_range": 0}, 4),
    ],
)
def test_beams_without_a_hit_clear_space_and_make_no_wall(reading, sensor_max, options, cleared):
    gp = lg.OccupancyGP(sensor=lg.SensorModel(**options))
    for x in (0, 0.01, 0.02):
        gp.update_ranges(np.full(60, reading), FAN / 3, (x, 0, 0), sensor_max=sensor_max)
    assert gp.state([[cleared - 0.5, 0], [cleared + 0.5, 0]]).tolist() == [lg.CellState.FREE, lg.CellState.UNSEEN]
    assert gp.grid().probability.max() == 0.5


def test_clearing_can_be_turned_off_and_works_for_pixels():
    assert lg.OccupancyGP().update_ranges([np.inf], [0], (0, 0, 0), sensor=lg.SensorModel(clear_range=0)).bounds is None
    gp = lg.OccupancyGP(sensor=lg.SensorModel(max_range=1.5)).update_depth(np.full((60, 80), np.inf), CAMERA, np.eye(4))
    assert gp.state([[0, 0, 1.0], [0, 0, 2.0]]).tolist() == [lg.CellState.FREE, lg.CellState.UNSEEN]
    assert gp.num_skipped == 0


def test_a_mixed_scan_keeps_each_beam_to_itself():
    ranges = np.select([ANGLES < -1.6, ANGLES < 0, ANGLES < 1.6], [np.nan, np.inf, 2.0], 0.0)
    gp = lg.OccupancyGP(sensor=lg.SensorModel(max_range=4)).update_ranges(ranges, ANGLES, (0, 0, 0))
    side = 2**0.5
    assert gp.state([[-side, -side], [side, -side], [side, side], [-side, side]]).tolist() == [0, 1, 3, 0]


def test_a_parked_robot_keeps_its_map_sound():
    gp, rng = lg.OccupancyGP(), np.random.default_rng(0)
    ranges, angles, pose = laser((4, 5, 0), FAN)
    for _ in range(20):
        gp.update_ranges(ranges + 0.01 * rng.normal(size=60), angles, pose)
    for _ in range(14):  # as if it had taken 330,000 scans
        gp.merge(copy.deepcopy(gp))
    assert gp.state([[4.5, 5], [5.01, 5], [7, 5]]).tolist() == [1, 3, 0]


def test_utm_poses_keep_their_walls_and_float32_ones_warn():
    ranges, angles, _ = laser((2, 4, 0))
    gp = lg.OccupancyGP().update_ranges(ranges.astype(np.float32), angles, (500_002.0, 5_400_004.0, 0))
    assert gp.state([[500_004.8, 5_400_004], [500_005.0, 5_400_004]]).tolist() == [1, 3]
    with pytest.warns(lg.AccuracyWarning, match="float64"):
        gp.update_ranges(ranges, angles, torch.tensor([500_002.0, 5_400_004.0, 0]))


SHIFTED = np.eye(4) + np.eye(4, k=3)
DEPTH = np.ones((60, 80))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda gp: gp.update_scan([[1, 1]]), "either origin"),
        (lambda gp: gp.update_scan([1, 1], [0, 0]), "points must have shape"),
        (lambda gp: gp.update_scan([[1, 1]], [0, np.nan]), "origin must be"),
        (lambda gp: gp.update_scan([[1, 1, 1]], [0, 0, 0]), "is 2-D"),
        (lambda gp: gp.update_scan([[1e12, 1]], [0, 0]), "maximum range"),
        (lambda gp: gp.update_scan([[1, 1]], pose=(1e20, 0, 0)), "too far"),
        (lambda gp: gp.update_ranges([1, 1], [0], (0, 0, 0)), "both have shape"),
        (lambda gp: gp.update_ranges([1, 1], [0, 90], (0, 0, 0)), "radians"),
        (lambda gp: gp.update_ranges([1], [0], (0, 0, np.inf)), "pose is NaN"),
        (lambda gp: gp.update_ranges([1], [0], (0, 0)), "heading"),
        (lambda gp: gp.update_ranges([1], [0], (0, 0, 0), sensor=30), "SensorModel"),
        (lambda gp: gp.update_depth(DEPTH, CAMERA, SHIFTED.T), "transposed"),
        (lambda gp: gp.update_depth(DEPTH, CAMERA, np.diag([1, 1, -1, 1])), "mirrors"),
        (lambda gp: gp.update_depth(DEPTH, (585, 585, 320, 240), SHIFTED), "resized"),
        (lambda gp: gp.update_depth(DEPTH, [[60, 0, 0], [0, 60, 0], [40, 30, 1]], SHIFTED), "intrinsics must be"),
        (lambda gp: gp.update_depth(DEPTH.astype(np.uint8), CAMERA, SHIFTED), "8-bit"),
        (lambda gp: gp.update_depth(DEPTH[None], CAMERA, SHIFTED), "one image"),
        (lambda gp: lg.SensorModel(max_range=np.nan), "min_range < max_range"),
        (lambda gp: lg.SensorModel(free_step=0), "free_step"),
    ],
)
def test_a_bad_scan_is_named_and_changes_nothing(use, message):
    gp = lg.OccupancyGP().update([[0, 0]], [1])
    with pytest.raises((ValueError, TypeError, lg.MapSizeError), match=message):
        use(gp)
    assert (gp.num_points, gp.num_scans, gp.num_skipped) == (1, 0, 0)


def test_scans_reach_a_map_on_another_device(device):
    moved, expected = lg.OccupancyGP(resolution=0.3).to(device), lg.OccupancyGP(resolution=0.3)
    ranges, angles, pose = laser((2, 4, 0))
    moved.update_ranges(tensor(ranges).to(device), angles, pose)
    expected.update_ranges(ranges, angles, pose)
    path = tensor([[2.0, 4.0], [9.0, 4.0]])
    grid, reach = moved.grid(), moved.first_collision(path.to(device), 0.3)
    assert {grid.state.device, reach.device, grid.centres().device} == {device}
    assert reach.item() == expected.first_collision(path, 0.3).item()
    torch.testing.assert_close(grid.probability.cpu(), expected.grid().probability, atol=1e-3, rtol=0)
    assert len(moved.frontiers()) == len(expected.frontiers())
