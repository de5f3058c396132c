import bz2
import gzip
import lzma

import numpy as np
import pytest

from gpytorch_localgrid.io.scans import ScanOptions, open_scans

ODOM = "ODOM 0 0 0 0 0 0 1.5 host 1.5\n"


def flaser(ranges=(1, 2, 3, 4), tail=" 0 0 0 1.5 host 1.5", name="FLASER"):
    return f"{name} {len(ranges)} {' '.join(map(str, ranges))} 1.25 2.25 0.125{tail}\n"


def robotlaser(ranges=(1, 2, 3, 4), maximum=30, remissions="2 7 7 ", turn=" 0", angles="-1 1.5 0.5"):
    readings = f"{len(ranges)} {' '.join(map(str, ranges))} {remissions}"
    return f"ROBOTLASER1 0 {angles} {maximum} 0.01 0 {readings}1.25 2.25 0.125 9 9 9 0 0 0 0{turn} 1.5 host 1.5\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "run.log").write_bytes(content.encode() if isinstance(content, str) else content)
        return open_scans([tmp_path / "run.log"], ScanOptions(**options))

    return read


@pytest.mark.parametrize(("name", "count", "misses"), [("intel", 910, 4172), ("freiburg-campus", 2008, None)])
def test_real_logs(public_data, name, count, misses):
    path = public_data / "laser" / f"{name}.log.gz"
    scans = open_scans([path])
    with gzip.open(path, "rt") as file:
        rows = np.array([line.split()[2:-6] for line in file if line.startswith("FLASER")], float)
    ranges = np.array([scan.ranges for scan in scans])
    assert (scans.dims, len(scans), len(scans.notes)) == (2, count, 1)
    np.testing.assert_array_equal(ranges, np.where(rows[:, :-3] >= 80, np.inf, rows[:, :-3]))
    np.testing.assert_array_equal([scan.pose for scan in scans], rows[:, -3:])
    assert misses in (None, np.isinf(ranges).sum())


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress], ids=["plain", "gz", "bz2", "xz"])
def test_untidy_text(read, pack):
    text = (ODOM + flaser() + flaser((1, 2, 3), name="RLASER")).replace(" ", " \t").replace("\n", "\r\n")
    front, rear = read(pack(b"\xef\xbb\xbf# caf\xe9\n\n" + text.encode()))
    assert front.where.endswith("run.log, line 4")
    np.testing.assert_allclose(np.degrees(front.angles), [-90, -45, 0, 45])
    np.testing.assert_allclose(np.degrees(rear.angles), [-90, 0, 90])
    assert front.pose.tolist() == [1.25, 2.25, 0.125]


@pytest.mark.parametrize(
    "form", [{}, {"remissions": "0 "}, {"remissions": "", "turn": ""}], ids=["full", "bare", "old"]
)
def test_robotlaser(read, form):
    (scan,) = read(robotlaser((1, 2, 30, 4), **form))
    assert [scan.ranges.tolist(), scan.angles.tolist()] == [[1, 2, np.inf, 4], [-1, -0.5, 0, 0.5]]
    assert scan.pose.tolist() == [1.25, 2.25, 0.125]


@pytest.mark.parametrize("name", ["FLASER", "RLASER"])
@pytest.mark.parametrize("count", [400, 401])
def test_400_beams_span_100_degrees(read, name, count):
    (scan,) = scans = read(flaser([2] * count, name=name))
    np.testing.assert_allclose(np.degrees(scan.angles), -50 + 0.25 * np.arange(count), atol=1e-12)
    assert f"{count} beams are taken to span 100 degrees" in scans.notes[-1]


def test_a_rounded_step_does_not_bend_the_scan(read):
    (scan,) = read(robotlaser([2] * 361, angles="-1.5708 3.1416 0.0087"))
    assert scan.angles[-1] == pytest.approx(1.5708)


def test_scans_in_both_formats_count_once(read):
    scans = read(
        flaser() + robotlaser((1.004, 2, 3, 4)) + flaser((5, 5, 5, 4)) + flaser((2, 1)) + robotlaser((5, 5, 5, 4))
    )
    assert [scan.where[-1] for scan in scans] == ["2", "4", "5"]
    assert len(scans) == 3


WALL = np.linspace(4, 7.9, 40).round(2).tolist()
MAXIMA = {
    "sick": (flaser((1, 81.83, 79)), None, 1),
    "given": (flaser((1, 81.83, 79)), 50, 2),
    "off": (flaser((1, 81.83, 79)), np.inf, 0),
    "given above stated": (robotlaser((1, 31, 41)), 40, 1),
    "parameter": (flaser((1, 50, 49)) + "PARAM robot_front_laser_max 50\n", None, 1),
    "other laser's parameter": ("PARAM robot_rear_laser_max 50\n" + flaser((1, 50, 49)), None, 0),
    "saturated": (flaser(WALL + [8] * 10), None, 10),
    "too near": (flaser([1, 2] + [5] * 10), None, 0),
    "round room": (flaser([8] * 10), None, 0),
    "parked": (flaser([*WALL, 8, 8]) * 30, None, 0),
    "not adjacent": (flaser([1, 8] * 10), None, 0),
}


@pytest.mark.parametrize(("text", "given", "misses"), MAXIMA.values(), ids=MAXIMA)
def test_sensor_maximum(read, text, given, misses):
    scans = read(text, sensor_max=given)
    assert sum(np.isinf(scan.ranges).sum() for scan in scans) == misses
    assert "--sensor-max" in scans.notes[0]


def test_invalid_ranges_are_passed_on(read):
    ranges = [np.nan, np.inf, -np.inf, 0, -1, 2]
    np.testing.assert_array_equal(next(iter(read(flaser(ranges)))).ranges, ranges)


FAULTS = {
    "count high": flaser().replace("R 4", "R 5"),
    "count low": flaser().replace("R 4", "R 3"),
    "count huge": flaser().replace("R 4", "R 4000000000000"),
    "count negative": flaser().replace("R 4", "R -4"),
    "text": flaser((1, "x", 3)),
    "underscore": flaser((1, "1_5", 3)),
    "pose": flaser().replace("2.25", "nan"),
    "short": flaser(tail=""),
    "wrapped": "1.5 2.5\n",
    "joined": "ODOM 0 0" + flaser(),
    "zeros": "\0\0\0\n",
    "degrees": robotlaser(angles="-90 180 60"),
}


@pytest.mark.parametrize("line", FAULTS.values(), ids=FAULTS)
def test_a_fault_names_its_line(read, line):
    with pytest.raises(ValueError, match=r"run\.log, line 3"):
        read(flaser() + ODOM + line + flaser())


@pytest.mark.parametrize("last", [flaser(), flaser(tail=""), robotlaser(), ODOM], ids=["old", "short", "new", "odom"])
def test_a_cut_last_line(read, last):
    whole = len(last) - (3 if "host" in last else 1)  # a cut in the last time loses nothing that is used
    for end in range(1, whole):
        with pytest.raises(ValueError, match=r"run\.log, line 3"):
            read(flaser(name="RLASER") + last + last[:end])
    assert "no line break" in read(flaser(name="RLASER") + last + last[:-1]).notes[0]


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress], ids=["gz", "bz2", "xz"])
def test_cut_compression(read, pack):
    with pytest.raises(ValueError, match=r"run\.log, line \d+: the file is cut off"):
        read(pack(flaser().encode() * 50)[:-6])


def test_guessed_angles_are_noted(read):
    assert "line 2 states no angles, and its 401 beams" in read(flaser([2] * 181) + flaser([2] * 401)).notes[-1]
    assert not any("no angles" in note for note in read(flaser([2] * 360) + flaser() + robotlaser()).notes)


def test_ranges_in_centimetres_are_not_taken_for_open_space_in_silence(read):
    with pytest.warns(UserWarning, match="90% of the readings count as no return.*metres"):
        list(read(flaser(range(70, 170, 10))))
