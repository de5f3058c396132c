import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.transform import Rotation

from gpytorch_localgrid.io.logs import read_log
from gpytorch_localgrid.io.scan_files.poses import read_trajectory
from gpytorch_localgrid.io.tables import TableOptions
from gpytorch_localgrid.io.trajectories import write_tum

QUARTER_TURN = torch.tensor([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]], dtype=torch.float64)


@pytest.fixture
def read(tmp_path):
    def written(text, *columns):
        (tmp_path / "log.csv").write_text(text, "utf-8")
        return read_log(tmp_path / "log.csv", *columns)

    return written


def test_a_plain_log_keeps_its_digits_and_its_missing_readings(read):
    log = read("t,px,py,a,note,b\n1700000000.000001,500000.001,2,,hi,4\n1700000000.1,1,3,5,,NaN\n")
    assert log.times.tolist() == [1700000000.000001, 1700000000.1]
    assert log.positions.tolist() == [[500000.001, 2], [1, 3]]
    assert (log.rotations, log.field_names) == (None, ["a", "b"])
    assert log.readings.nan_to_num(-1).tolist() == [[-1, 4], [5, -1]]


@pytest.mark.parametrize(
    "text",
    [
        "t,x,y,a\n2024-03-13T10:00:01.5Z,1,2,3.5\n",
        "Recorded,x,y,a\n2024-03-13T11:00:01.5+01:00,1,2,3.5\n",
        "Date;Time;x;y;a\n13.03.2024;10:00:01.5;1;2;3,5\n",
    ],
)
def test_dates_are_seconds_since_1970(read, text):
    log = read(text)
    assert (log.times.tolist(), log.readings.tolist()) == ([1710324001.5], [[3.5]])
    assert any("seconds since 1970" in note for note in log.notes)


def test_the_options_for_tables_apply_and_empty_rows_are_counted(read):
    log = read("t,x,y,a\n0,1,2,-9999\n,,,\n1,1,2,5\n", None, None, TableOptions(missing=("-9999",)))
    assert log.readings.nan_to_num(-1).tolist() == [[-1], [5]]
    assert log.notes[-1].endswith("passed over 1 empty row.")


def test_a_parquet_log_has_its_readings_found(tmp_path):
    columns = {"t": pd.to_datetime([0, 1], unit="s"), "x": [1, 2], "y": [0.5, 1], "a": [None, 2.0], "b": [math.nan] * 2}
    pd.DataFrame(columns).to_parquet(tmp_path / "log.parquet")
    log = read_log(tmp_path / "log.parquet")
    assert (log.times.tolist(), log.field_names) == ([0, 1], ["a"])


def test_fields_come_in_the_order_asked_for_and_are_never_the_pose(read):
    log = read("Time (s),X,Y,z,b\n0,1,2,3,4\n", ["b", "z"])
    assert (log.positions.tolist(), log.readings.tolist()) == ([[1, 2]], [[4, 3]])


def test_a_second_position_is_neither_the_odometry_nor_a_reading(read):
    log = read("t,x,y,px,py,a\n0,1,2,3,4,5\n")
    assert (log.positions.tolist(), log.field_names) == ([[3, 4]], ["a"])


def test_a_position_may_have_a_maps_names(read):
    assert read("t,north,east,a\n0,1,2,3\n", ["a"], ["east", "north"]).positions.tolist() == [[2, 1]]


@pytest.mark.parametrize("spelling", ["q{}", "Q_{}", "quat_{}", "pose.orientation.{}", "q_RS_{} []"])
@pytest.mark.parametrize("order", ["wxyz", "xyzw", "zwyx"])
def test_quaternions_are_found_by_name(read, spelling, order):
    parts = dict(zip("xyzw", Rotation.from_rotvec([0.3, -0.5, 1.0]).as_quat().tolist(), strict=True))
    names, values = ",".join(map(spelling.format, order)), ",".join(str(parts[part]) for part in order)
    log = read(f"t,px,py,{names},m\n0,1,2,{values},7\n")
    np.testing.assert_allclose(log.rotations[0], Rotation.from_rotvec([0.3, -0.5, 1.0]).as_matrix(), atol=1e-12)
    assert (log.positions.tolist(), log.field_names) == ([[1, 2, 0]], ["m"])


def test_headings_turn_about_z(read):
    flat = read(f"t,x,y,heading,a\n0,0,0,{math.pi / 2},1\n")
    torch.testing.assert_close(flat.rotations[0], QUARTER_TURN[:2, :2])
    torch.testing.assert_close(read("t,x,y,z,yaw (deg),a\n0,0,0,0,90,1\n").rotations[0], QUARTER_TURN)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,x,y,qw,qx,qy,qz\n0,0,0,1,0,0,0\n1,0,0,2,0,0,0\n", "line 3: the quaternion qw, qx, qy, qz has the length 2"),
        ("t,x,y\n0,0,0\n\n2,0,0\n1,0,0\n", "line 5: time runs backwards, from 2 to 1"),
        ("t,x,y\n0,0,0\n1,,0\n", "line 3, column 'x' is missing"),
        ("t,x,y,a\n0,0,0,1\n1,0,0,oops\n", "line 3, column 'a': 'oops' is not a number"),
        ("t,x,y,q0,q1,q2,q3\n0,0,0,1,0,0,0\n", "q0, q1, q2, q3, which do not tell"),
        ("t,x,y,qx,qy,qz\n0,0,0,1,0,0\n", "qx, qy, qz, which do not tell"),
        ("t,x,y,roll,pitch,yaw\n0,0,0,1,0,0\n", "roll, pitch, which do not tell"),
        ("t,x,y,yaw\n0,0,0,85\n1,0,0,90\n", "line 3: yaw is 90, which looks like degrees"),
        ("t,time,x,y\n0,0,0,0\n", "t and time, which mean the same"),
        ("x,y,a\n0,0,0\n", "no time column; its columns are x, y, a"),
        ("t,px,a\n0,0,0\n", "no position; its columns are t, px, a"),
        ("t,x,y\n", "a header but no rows"),
    ],
)
def test_a_faulty_log_is_refused_with_its_place(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_missing_fields_are_listed_with_the_columns(read):
    with pytest.raises(ValueError, match="no column mx, my; its columns are t, x, y, a"):
        read("t,x,y,a\n0,0,0,1\n", ["mx", "a", "my"])


def test_a_trajectory_reads_back_exactly(tmp_path):
    times, positions = 1.7e9 + torch.rand(5, dtype=torch.float64), 5e6 + torch.rand(5, 3, dtype=torch.float64)
    rotations = Rotation.random(5, random_state=0).as_matrix()
    write_tum(tmp_path / "path.tum", times, positions, rotations)
    found = read_trajectory(tmp_path / "path.tum")
    assert (found.times.tolist(), found.poses[:, :3, 3].tolist()) == (times.tolist(), positions.tolist())
    np.testing.assert_allclose(found.poses[:, :3, :3], rotations, atol=1e-12)


def test_a_flat_trajectory_is_written_in_space_and_a_broken_one_not_at_all(tmp_path):
    path = tmp_path / "path.tum"
    write_tum(path, [0.5], [[1, 2]], QUARTER_TURN[None, :2, :2])
    np.testing.assert_allclose(np.loadtxt(path), [0.5, 1, 2, 0, 0, 0, 0.5**0.5, 0.5**0.5])
    write_tum(path, [0.5], [[1, 2]], None)
    for positions, message in (([[math.nan, 0]], "NaN or infinite in row 0"), ([[0, 0], [1, 1]], "takes")):
        with pytest.raises(ValueError, match=message):
            write_tum(path, [0.5], positions, None)
    assert path.read_text() == "0.5 1.0 2.0 0.0 0.0 0.0 0.0 1.0\n"


def test_the_public_logs_are_read(public_data):
    log = read_log(public_data / "slam" / "foot.csv")
    assert (log.field_names, int(log.readings.isnan().any(1).sum())) == (["mx", "my", "mz"], 113)
    assert log.rotations.shape == (len(log.times), 3, 3)


def test_degrees_that_change_slowly_are_told_from_unwrapped_radians_by_the_path(read):
    def turning(name, angles, unit):
        rows = np.column_stack([np.arange(len(angles)), np.sin(angles), -np.cos(angles), angles * unit])
        return read(f"t,x,y,{name}\n" + "\n".join(",".join(map(str, row)) for row in rows))

    with pytest.raises(ValueError, match="looks like degrees"):
        turning("yaw", np.radians(np.arange(91.0)), 180 / math.pi)
    assert turning("yaw", np.linspace(0, 20, 90), 1).rotations[-1, 0, 0].item() == pytest.approx(math.cos(20))
    stated = turning("yaw_rad", np.radians(np.arange(91.0)), 180 / math.pi)
    assert stated.rotations[-1, 0, 0].item() == pytest.approx(math.cos(90))
