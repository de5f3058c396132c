import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.transform import Rotation

import gpytorch_localgrid as lg
from gpytorch_localgrid.cli.tracking import localize_inputs, localize_results, slam_results
from gpytorch_localgrid.io.geo.coordinates import Coordinates
from gpytorch_localgrid.io.scans import open_scans
from gpytorch_localgrid.io.surveys.survey import Columns
from gpytorch_localgrid.occupancy.raster import CellState

from ..io.bags.writing import at, cloud, laser, magnetometer, odometry, pose, static, tf, write
from ..navigation.worlds import circle, lattice, magnetic
from ..reference import gaussian, rbf, rbf_map
from .running import localgrid, outcome, refusal

MOUNT = pose(0.2, -0.1, 0, np.pi, 0, 0.7)
ROBOT = np.array([pose(x, y, yaw=heading) for x, y, heading in circle(16, radius=0.5).tolist()])
FIELD = 10 * magnetic(torch.from_numpy((ROBOT @ MOUNT)[:, :2, 3])).numpy()  # in microtesla
SLAM = "--lengthscale 1 --signal-std 10 --noise-std 2 --position-std 0.02"
LOCALIZE = "--map floor.lgm --particles 200 --position-std 0.03"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for module in (localize_results, slam_results):
        monkeypatch.setattr(module, "figure", lambda *_: None)


def assert_same_map(first, second, tolerance):
    first, second = lg.load(first), lg.load(second)
    points = first.bounds[0] + torch.rand(100, first.bounds.shape[1]) * first.bounds.diff(dim=0)
    assert (first.num_scans, first.num_points) == (second.num_scans, second.num_points)
    assert first.probability(points) == pytest.approx(second.probability(points), abs=tolerance)


def laser_notes(scans):
    """From a laser that hangs upside down, on a robot whose odometry is corrected in tf."""
    notes, correction = [static("base_link", "laser", MOUNT)], pose(3, 1, yaw=0.4)
    for tick, scan in enumerate(scans):
        robot = pose(*scan.pose[:2], roll=np.pi, yaw=scan.pose[2]) @ np.linalg.inv(MOUNT)
        sweep = {"angle_min": -scan.angles[0], "angle_increment": scan.angles[0] - scan.angles[1]}
        notes += [tf(at(tick), "map", "odom", correction), laser(at(tick), scan.ranges, **sweep)]
        notes += [tf(at(tick), "odom", "base_link", np.linalg.inv(correction) @ robot)]
    return notes


def test_a_bag_gives_the_map_of_the_same_carmen_log_also_by_update():
    ranges = " ".join(f"{value:.2f}" for value in np.r_[2 + np.sin(np.arange(178) / 20), 81.9, 81.9])
    lines = [f"FLASER 180 {ranges} {tick / 3} 0.4 {tick} 0 0 0 {tick} host {tick}\n" for tick in range(4)]
    Path("run.log").write_text("".join(lines))
    localgrid("occupancy run.log -o log.lgm")
    notes = laser_notes(open_scans(["run.log"]))
    said = localgrid("occupancy -o bag.lgm", write("first", notes[:7], "mcap"))
    assert "Reading /scan (LaserScan), with the poses of base_link in the frame map from /tf." in said
    localgrid("update bag.lgm --topic scan", write("rest", [notes[0], *notes[7:], laser(at(3), topic="/rear")]))
    assert_same_map("log.lgm", "bag.lgm", 1e-4)


def test_update_refuses_poses_in_another_frame_unless_it_is_named():
    drive = [each for tick in range(2) for each in (odometry(at(tick), pose(tick)), laser(at(tick), frame="base_link"))]
    corrected = write("corrected", [static("map", "odom", pose(3, 1)), *drive], "mcap")
    localgrid("occupancy -o lab.lgm", corrected / "metadata.yaml")
    raw = write("raw", drive)
    assert f"is in the frame map, and the poses in {raw} are in odom" in refusal(f"update lab.lgm {raw}")
    localgrid(f"update lab.lgm {raw} --frame odom")
    localgrid(f"update lab.lgm {corrected}")
    assert lg.load("lab.lgm").num_scans == 6


@pytest.mark.parametrize("resolution", [0.1, 0.2])
def test_the_remedies_for_maps_in_different_frames_work(resolution):
    drive = [each for tick in range(2) for each in (odometry(at(tick), pose(tick)), laser(at(tick), frame="base_link"))]
    bag = write("run", [static("map", "odom", pose()), *drive])
    localgrid(f"occupancy {bag} -o a.lgm")
    localgrid(f"occupancy {bag} -o b.lgm --frame odom --resolution {resolution}")
    commands = re.findall("`localgrid (.*?)`", refusal("merge a.lgm b.lgm -o both.lgm"))
    assert commands == [f"update a.lgm BAG --frame {frame}" for frame in ("map", "odom")]
    for command in commands:
        localgrid(command.replace("BAG", str(bag)))
    assert lg.load("a.lgm").num_scans == 6


def test_real_scans_end_in_the_same_places_after_passing_through_a_bag(public_data):
    scans = list(open_scans([next((public_data / "laser").glob("*ntel*"))]))[:100]
    for scan, read in zip(scans, open_scans([write("intel", laser_notes(scans), "lz4")]), strict=True):
        assert read.ranges == pytest.approx(scan.ranges, rel=1e-6)
        assert read.pose[:2] == pytest.approx(scan.pose[:2])
        assert np.abs(np.exp(1j * (read.angles + read.pose[2] - scan.angles - scan.pose[2])) - 1).max() < 1e-6


def test_a_bag_gives_the_map_of_the_same_clouds():
    points = np.random.default_rng(0).uniform(0.5, 1.2, (40, 3))
    header = "ply\nformat ascii 1.0\nelement vertex 40\n" + "".join(f"property double {axis}\n" for axis in "xyz")
    notes = [static("base_link", "lidar", MOUNT)]
    for tick in range(2):
        np.savetxt(f"{tick}.ply", points, header=header + "end_header", comments="")
        np.savetxt(f"{tick}.pose.txt", ROBOT[tick] @ MOUNT)
        notes += [odometry(at(tick), ROBOT[tick]), cloud(at(tick), np.r_[points, [[np.nan] * 3]])]
    localgrid("occupancy 0.ply 1.ply --resolution 0.3 -o files.lgm")
    assert "Skipped 2 beams" in localgrid("occupancy --resolution 0.3 -o bag.lgm", write("run", notes, "sqlite3"))
    assert_same_map("files.lgm", "bag.lgm", 1e-6)


def test_a_beam_with_no_return_clears_no_further_than_the_laser_sees():
    write("run", [laser(at(0), [np.inf] * 50, angle_increment=0.02, range_max=3.0)])
    localgrid("occupancy run.bag --frame laser -o bag.lgm")
    assert lg.load("bag.lgm").state([[2.0, 0], [4, 0]]).tolist() == [CellState.FREE, CellState.UNSEEN]


def magnetic_bag(scale=1e-6, drift=0.0):
    """Also writes the same as log.csv. The readings are recorded out of order, and the map frame is a decoy."""
    odometer = ROBOT + drift * np.arange(16)[:, None, None] * (pose(1, 1) - pose())
    in_body = np.einsum("nji,nj->ni", ROBOT[:, :3, :3], FIELD)
    notes = [static("base_link", "imu", MOUNT), static("map", "odom", pose(50))]
    for tick, reading in enumerate(in_body @ MOUNT[:3, :3]):
        notes += [
            odometry(at(tick), odometer[tick]),
            magnetometer(at(tick), scale * reading)._replace(recorded=at(tick ^ 1)),
        ]
    columns = np.arange(16), (odometer @ MOUNT)[:, :3, 3], Rotation.from_matrix(ROBOT[:, :3, :3]).as_quat(), in_body
    names = ["t", "px", "py", "pz", "qx", "qy", "qz", "qw", "mx", "my", "mz"]
    pd.DataFrame(np.column_stack(columns), columns=names).to_csv("log.csv", index=False)
    return write("run", notes)


def assert_same_path():
    """The bag's is the robot's, and the table's the sensor's."""
    robot, sensor = np.loadtxt("bag.tum"), np.loadtxt("log.tum")
    assert robot[:, 4:] == pytest.approx(sensor[:, 4:], abs=1e-6)
    assert robot[:, 1:4] + Rotation.from_quat(robot[:, 4:]).apply(MOUNT[:3, 3]) == pytest.approx(
        sensor[:, 1:4], abs=1e-6
    )
    stamps = [line.split()[0] for line in Path("bag.tum").read_text().splitlines()]
    assert [int(stamp.replace(".", "")) for stamp in stamps] == [at(tick) for tick in range(16)]


def save_floor(scale):
    kernel, noise = rbf(), gaussian(2 * scale)
    kernel.outputscale = (10 * scale) ** 2
    x = lattice(2.4, 2.4) + 2.8
    lg.save(lg.MagneticFieldGP(kernel, noise).update(x, 10 * scale * magnetic(x)), "floor.lgm")


def test_slam_follows_a_bag_as_it_does_the_same_table():
    said = localgrid(f"slam {magnetic_bag(drift=0.01)} -o bag.tum {SLAM}")
    assert "in the frame odom from /odom" in said
    assert "tesla to microtesla" in said
    localgrid(f"slam log.csv -o log.tum {SLAM}")
    assert_same_path()


def test_localize_follows_a_bag_as_it_does_the_same_table():
    save_floor(1)
    assert not outcome(f"localize {magnetic_bag(drift=0.01)} -o bag.tum {LOCALIZE}").stderr
    localgrid(f"localize log.csv -o log.tum {LOCALIZE}")
    assert_same_path()


@pytest.mark.parametrize(("bag_unit", "map_unit"), [(1e-6, 1e3), (1e-6, 1e-2), (1, 1), (1e-2, 1)])
@pytest.mark.filterwarnings("ignore:.*cannot be tesla")
def test_readings_are_put_in_the_unit_of_the_map(bag_unit, map_unit):
    save_floor(map_unit)
    _, log = localize_inputs.read(magnetic_bag(bag_unit), Path("floor.lgm"), None, "cpu")
    assert (log.rotations @ log.readings[:, :, None])[:, :, 0].numpy() == pytest.approx(map_unit * FIELD)


def test_a_map_of_the_magnitude_takes_a_bag_and_no_map_uses_it_too():
    x = lattice(2.4, 2.4) + 2.8
    lg.save(rbf_map().update(x, magnetic(x).norm(dim=1) / 10), "floor.lgm")
    assert "a bag gives mx, my, mz and magnitude" in refusal(f"localize {magnetic_bag()} -o bag.tum {LOCALIZE}")
    for map_file, target, unit in ((Path("floor.lgm"), "magnitude", 0.01), (None, None, 1)):
        _, log = localize_inputs.read(Path("run.bag"), map_file, target, "cpu")
        assert log.readings[:, 0].numpy() == pytest.approx(unit * np.linalg.norm(FIELD, axis=1))


def test_maps_that_a_log_cannot_be_matched_with_are_refused():
    save_floor(30)
    assert "no change of unit explains" in refusal(f"localize {magnetic_bag()} -o bag.tum {LOCALIZE}")
    gp = lg.load("floor.lgm")
    gp.metadata = Coordinates.choose(["lon", "lat"], [[15, 60]]).as_metadata()
    gp.metadata |= Columns(["lon", "lat"], ["mx", "my", "mz"]).as_metadata()
    lg.save(gp, "floor.lgm")
    assert "made from longitude and latitude" in refusal(f"localize log.csv -o log.tum {LOCALIZE}")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("slam log.csv -o p.tum --topic /mag", "--topic can only be given for a bag"),
        ("slam run.bag -o p.tum --encoding cp1252", "--encoding can only be given for a table"),
        ("slam run.bag -o p.tum --target a,b,c", "with --topic"),
        ("slam run.bag log.csv -o p.tum", "Only a bag can be given as several files"),
        ("slam run.bag absent.bag -o p.tum", "absent.bag: No such file"),
        ("slam run.bag -o run.bag", "would overwrite"),
        ("slam . -o run.bag", "would overwrite"),
        ("slam run.bag -o p.tum --mount 0,0,0,0,0,90", "looks like degrees"),
        ("localize run.bag -o p.tum --mount 1,2", "--mount takes x,y,z"),
        ("occupancy run.bag -o m.lgm", "no LaserScan or PointCloud2"),
        ("occupancy run.bag -o m.lgm --world-frame", "--world-frame applies to point clouds, but only ROS bags"),
        ("occupancy log.csv -o m.lgm --frame map", "--frame applies to ROS bags"),
    ],
)
def test_options_that_do_not_fit_are_refused(command, message):
    magnetic_bag(1e-6)
    assert message in refusal(command)
