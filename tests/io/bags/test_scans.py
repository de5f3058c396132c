import math

import numpy as np
import pytest

from gpytorch_localgrid.io.scan_files.records import BagOptions, ScanOptions
from gpytorch_localgrid.io.scans import open_scans

from .writing import at, cloud, header, laser, odometry, pose, static, tf, write

pytestmark = pytest.mark.filterwarnings("error")

MOUNT = [static("base_link", "laser", pose(0.25))]
SCAN = [laser(at(1))]
ENDS = (0, 2)  # the robot is at x = tick, and the scan halfway


def moving(parent, child, y=0, **topic):
    return [tf(at(tick), parent, child, pose(tick, y), **topic) for tick in ENDS]


def driving(y=0, **names):
    return [odometry(at(tick), pose(tick, y), **names) for tick in ENDS]


TF = moving("odom", "base_link")
CORRECTION = [tf(at(tick), "map", "odom", pose(0, 10 * tick)) for tick in ENDS]
INVERSE = [tf(at(tick), "/base_link", "/odom", pose(-tick)) for tick in ENDS]


@pytest.fixture
def read(tmp_path):
    def scans(notes, **options):
        path = write(tmp_path / f"run{len(list(tmp_path.iterdir()))}", notes)
        return open_scans([path], ScanOptions(bag=BagOptions(**options)))

    return scans


@pytest.mark.parametrize(
    ("notes", "options", "y", "said"),
    [
        (TF, {}, 0, "base_link in the frame odom from /tf."),
        ([note._replace(kind="tf/msg/tfMessage") for note in TF], {}, 0, "from /tf."),
        (driving(), {}, 0, "base_link in the frame odom from /odom."),
        (driving(child=""), {}, 0, "base_link in the frame odom"),
        (INVERSE, {}, 0, "base_link in the frame odom"),
        (TF + CORRECTION, {}, 10, "frame map from /tf."),
        (TF + CORRECTION, {"frame": "/odom"}, 0, "frame odom"),
        (driving() + CORRECTION, {}, 10, "frame map from /odom and /tf."),
        (TF + driving(5) + driving(6, topic="/wheels"), {}, 0, "from /tf."),
        (TF + CORRECTION + driving(5), {"pose_topic": "odom"}, 5, "frame odom from /odom."),
        (TF + CORRECTION + driving(5), {"pose_topic": "odom", "frame": "map"}, 15, "frame map"),
        (TF + driving(5, parent="map", topic="/filtered"), {}, 5, "frame map from /filtered."),
        (TF + driving(5, parent="map"), {"pose_topic": "/tf"}, 0, "frame odom from /tf."),
        (TF + driving(5, parent="map", child="other_robot"), {}, 0, "frame odom from /tf."),
        (TF + moving("odom", "base_link", 5, topic="/other/tf"), {}, 0, "from /tf."),
        (moving("camera_init", "base_link"), {}, 0, "frame camera_init"),
        (driving() + moving("base_link", "wheel"), {}, 0, "from /odom."),
        ([static("map", "base_link", pose(1, 3))], {}, 3, "standing still in the frame map"),
    ],
)
def test_the_poses_are_found_and_named(read, notes, options, y, said):
    scans = read(notes + MOUNT + SCAN, **options)
    assert [scan.pose.tolist() for scan in scans] == [pytest.approx([1.25, y, 0])]
    assert said in scans.notes[0]


@pytest.mark.parametrize(
    ("notes", "options", "message"),
    [
        (TF + MOUNT, {}, r"no LaserScan or PointCloud2 messages. Its topics are /tf \(TFMessage\)"),
        ([*TF, *SCAN, cloud(at(1), [])], {}, r"/points \(PointCloud2\), /scan \(LaserScan\). Choose one with --topic"),
        (TF + SCAN, {"topic": "/tf"}, "--topic takes /scan"),
        (TF + SCAN, {"pose_topic": "/pose"}, "--pose-topic takes /tf"),
        (driving() + driving(topic="/ekf") + MOUNT + SCAN, {}, "/ekf.*Choose one with --pose-topic"),
        (TF + SCAN, {}, "does not say where the sensor's frame 'laser' is on base_link.*--mount"),
        (driving() + SCAN, {}, "does not say where.*--mount"),
        (SCAN, {}, "has no poses.*--frame laser"),
        (MOUNT + SCAN, {}, "no poses that lead from.*to a fixed frame. It has base_link -> laser"),
        (moving("base_link", "laser") + SCAN, {}, "no poses that lead from"),
        (TF + MOUNT + SCAN, {"frame": "map"}, "to the frame map"),
        ([*TF, *MOUNT, laser(5 * 10**9)], {}, "stamped from 5.00 to 5.00 s, and odom -> base_link on /tf from 17"),
        ([*TF, cloud(at(1), [[1, 2, 3]], width=2**32 - 1, height=2**32 - 1)], {}, "message 1 of /points claims"),
        ([cloud(at(1), [[1, 2, 3]], "map"), static("a", "b", pose())], {}, "which frame is the robot's"),
    ],
)
def test_what_is_missing_or_ambiguous_is_refused(read, notes, options, message):
    with pytest.raises(ValueError, match=message):
        read(notes, **options)


def test_a_mounting_can_be_given_and_overrides_the_bags(read):
    for notes in (TF, TF + MOUNT, driving()):
        assert next(iter(read(notes + SCAN, mount=(0, 2, 0, 0, 0, 1)))).pose == pytest.approx([1, 2, 1])
    assert next(iter(read(SCAN, frame="laser"))).pose.tolist() == [0, 0, 0]


def test_two_sensors_on_one_topic_have_their_own_mountings(read):
    notes = [*TF, *MOUNT, *SCAN, static("base_link", "rear", pose(-1)), laser(at(2), frame="rear")]
    assert [scan.pose[0] for scan in read(notes)] == [1.25, 1]


@pytest.mark.parametrize(
    ("notes", "message"),
    [
        ([static("map", "elsewhere", pose())], "Nothing joins the sensor with map"),
        ([static("base_link", "laser", pose(9))], "static transform base_link -> laser on /tf_static changes"),
        ([laser(at(3))], "Left out 1 of 2 messages: 1 before the first pose, after the last or in a long gap"),
        ([laser(0)._replace(recorded=at(1))], "1 with no stamp"),
    ],
)
def test_doubts_are_warned_of(read, notes, message):
    with pytest.warns(UserWarning, match=message):
        assert [scan.pose[0] for scan in read(notes + TF + MOUNT + SCAN)] == [1.25]


def test_zero_stamps_are_a_simulations_start_or_give_way_to_the_recorders_clock(read):
    with pytest.warns(UserWarning, match="has no stamps"):
        assert next(iter(read([*TF, *MOUNT, laser(at(1), header=header(0, "laser"))]))).pose[0] == 1.25
    notes = [note for tick in range(3) for note in (odometry(tick * 10**8, pose(tick)), laser(tick * 10**8))]
    assert [scan.pose[0] for scan in read(notes + MOUNT)] == [0.25, 1.25, 2.25]


def ends(scan):
    if hasattr(scan, "points"):
        return scan.points @ scan.pose[:3, :3].T + scan.pose[:3, 3]
    angles = scan.angles + scan.pose[2]
    return scan.pose[:2] + scan.ranges[:, None] * np.c_[np.cos(angles), np.sin(angles)]


@pytest.mark.parametrize("step", [0.5, -0.5])
@pytest.mark.parametrize(("roll", "pitch", "dims"), [(0, 0, 2), (math.pi, 0, 2), (0.02, math.pi, 2), (0, 0.8, 3)])
def test_beams_end_where_the_mounting_puts_them(read, step, roll, pitch, dims):
    mount, angles = pose(0.25, 0.5, 1, roll, pitch, 2), -0.5 + step * np.arange(3)
    scans = read([*TF, static("base_link", "laser", mount), laser(at(1), angle_increment=step)])
    local = np.c_[[1, 2, 3] * np.cos(angles), [1, 2, 3] * np.sin(angles), np.zeros(3), np.ones(3)]
    assert scans.dims == dims
    assert ends(next(iter(scans))) == pytest.approx((local @ (pose(1) @ mount).T)[:, :dims])


def test_a_scan_taken_on_a_bump_is_left_out(read):
    notes = [note for tick in range(3) for note in (odometry(at(tick), pose(tick, pitch=tick == 1)), laser(at(tick)))]
    scans = read(notes + MOUNT)
    assert [scan.pose[0] for scan in scans] == [0.25, 2.25]
    assert "Left out 1 scan tilted" in scans.notes[-1]


@pytest.mark.parametrize("frame", ["odom", "camera_init"])
def test_a_cloud_in_a_fixed_frame_stays_put_and_is_seen_from_the_robot(read, frame):
    turned = [tf(at(tick), frame, "body", pose(tick, yaw=1)) for tick in ENDS]
    notes = [*turned, cloud(at(1), [[4, 5, 6], [0, 0, 0], [math.inf, 0, 0]], frame)]
    with pytest.warns(UserWarning, match="beams are taken to start at body"):
        (scan,) = read(notes)
    assert scan.pose[:3, 3].tolist() == [1, 0, 0]
    assert ends(scan) == pytest.approx(np.array([[4, 5, 6], [math.nan] * 3, [math.nan] * 3]), nan_ok=True)
    (scan,) = read([*notes, static("map", frame, pose(10, yaw=math.pi / 2))], mount=(0, 0, 2, 0, 0, 0))
    assert np.r_[scan.pose[:3, 3], ends(scan)[0]] == pytest.approx([10, 1, 2, 5, 4, 6])


@pytest.mark.parametrize("topic", ["/tf_static", "/tf"])
@pytest.mark.parametrize("parents", ["base_link mast", "mast base_link", "mast base_link mast"])
def test_a_static_frame_takes_its_latest_parent(read, topic, parents):
    *_, former, latest = parents = parents.split()
    mountings = [tf(at(tick), parent, "laser", pose(0.25), topic) for tick, parent in enumerate(parents)]
    with pytest.warns(UserWarning, match=f"laser changes its parent from {former} to {latest}"):
        (scan,) = read([*TF, static("base_link", "mast", pose(0, 3)), *mountings, *SCAN])
    assert scan.pose.tolist() == pytest.approx([1.25, 3 if latest == "mast" else 0, 0])


def test_a_new_parent_of_an_unused_frame_is_no_cause_for_a_warning(read):
    camera = [static(parent, "camera", pose(1)) for parent in ("base_link", "laser")]
    (scan,) = read(TF + MOUNT + camera + SCAN)
    assert scan.pose.tolist() == pytest.approx([1.25, 0, 0])
