"""Clouds that are read in the wrong frame get a warning, and others none."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gpytorch_localgrid.io.scan_files.cloud_origin import seen_from_elsewhere
from gpytorch_localgrid.io.scan_files.pcd import PcdFile
from gpytorch_localgrid.io.scans import ScanOptions, open_scans

pytestmark = pytest.mark.filterwarnings("error")

ORIGIN, SENSOR, TURN = np.zeros(3), np.array([3.0, 2.0, 1.0]), Rotation.from_euler("zx", [1.0, 0.1])


def room():
    """A simulated lidar's sweep of a box, in the sensor's frame, with some beams lost."""
    up, around = np.radians(np.mgrid[-30:30:4, 0:360:3]).reshape(2, -1)
    beams = np.stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], 1)
    turned = TURN.apply(beams)
    points = beams * ((np.where(turned > 0, [9, 6, 3], [-2, -1, 0]) - SENSOR) / turned).min(1, keepdims=True)
    points[::50], points[1::50] = np.nan, 0
    return points


def read(folder, points, world_frame, position=SENSOR):
    viewpoint = " ".join(map(str, [*position, *np.roll(TURN.as_quat(), 1)]))
    header = f"FIELDS x y z\nSIZE 8 8 8\nTYPE F F F\nVIEWPOINT {viewpoint}\nPOINTS {len(points)}\nDATA binary\n"
    (folder / "a.pcd").write_bytes(header.encode() + points.astype("<f8").tobytes())
    return list(open_scans([folder], ScanOptions(world_frame=world_frame)))


def in_world(cloud):
    return cloud.points @ cloud.pose[:3, :3].T + cloud.pose[:3, 3]


@pytest.mark.parametrize(("world_frame", "remedy"), [(True, "pass --world-frame"), (False, "drop --world-frame")])
@pytest.mark.parametrize("shuffled_in_utm", [False, True])
def test_the_wrong_frame_gets_a_warning_whose_remedy_works(tmp_path, world_frame, remedy, shuffled_in_utm):
    local = np.random.default_rng(0).permutation(room()) if shuffled_in_utm else room()
    position = SENSOR + shuffled_in_utm * np.array([5e5, 6e6, 0])
    world = TURN.apply(local) + position
    points = world if world_frame else local
    with pytest.warns(UserWarning, match=f"a.pcd seem to be in .*{remedy}"):
        read(tmp_path, points, not world_frame, position)
    (cloud,) = read(tmp_path, points, world_frame, position)
    np.testing.assert_allclose(in_world(cloud), world, rtol=0, atol=1e-6)


@pytest.mark.parametrize("names", ["1", "2", "12"])
def test_public_clouds_in_the_world_frame(public_data, names):
    paths = [public_data / f"robots/sim_structured_{name}.pcd" for name in names]
    with pytest.warns(UserWarning, match="world frame already.*pass --world-frame"):
        list(open_scans(paths))
    for path, cloud in zip(paths, open_scans(paths, ScanOptions(world_frame=True)), strict=True):
        np.testing.assert_allclose(in_world(cloud), PcdFile(path).points(), rtol=0, atol=1e-12)


def false_alarms(points):
    """For poses near and far, with the cloud as it is, shuffled, and thinned to one point in a voxel."""
    random, points = np.random.default_rng(0), points[np.isfinite(points).all(1)]
    thinned = points[np.unique(np.floor(points / 0.1), axis=0, return_index=True)[1]]
    positions = random.normal(size=(12, 3)) * np.geomspace(0.1, 1000, 12)[:, None]
    clouds = points, random.permutation(thinned), thinned
    return sum(seen_from_elsewhere(cloud, ORIGIN, position) for cloud in clouds for position in positions)


def test_simulated_clouds_in_the_sensors_frame_raise_no_alarm():
    wall = np.c_[np.mgrid[-2:2:0.1, -2:2:0.1].reshape(2, -1).T, np.ones(1600)]  # through a wide lens
    assert [false_alarms(points) for points in (room(), wall, np.ones((300, 3)))] == [0, 0, 0]


def test_real_clouds_in_the_sensors_frame_raise_no_alarm(public_data):
    lidar = np.fromfile(public_data / "robots/000000.bin", "<f4").reshape(-1, 4)[:, :3].astype(float)
    frame = next(iter(open_scans([public_data / "depth"])))
    rows, columns = np.indices(frame.depth.shape)
    rays = np.stack([columns, rows, np.ones_like(rows)], -1) @ np.linalg.inv(frame.intrinsics).T
    camera = (rays * frame.depth[..., None])[::3, ::3].reshape(-1, 3)
    assert [false_alarms(points) for points in (lidar, camera)] == [0, 0]
