import struct
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpytorch_localgrid.io.bags.beams import cloud_points, laser_angles, laser_ranges

CODES = dict(enumerate("bBhHiIfd", 1))
INF, NAN = np.inf, np.nan


def message(layout, data, **sizes):
    fields = [SimpleNamespace(name=name, offset=offset, datatype=kind) for name, offset, kind in layout]
    return SimpleNamespace(fields=fields, data=np.frombuffer(bytes(data), "u1"), **sizes)


@settings(max_examples=60)
@given(
    st.permutations(["x", "y", "z", "ring"]),
    st.lists(st.tuples(st.integers(1, 8), st.integers(0, 3)), min_size=4, max_size=4),
    st.tuples(st.integers(0, 3), st.integers(0, 3), st.integers(0, 5), st.booleans()),
)
def test_any_layout_gives_the_points_that_were_packed(names, kinds, shape):
    (height, width, padding, big), layout, step = shape, [], 0
    for name, (kind, gap) in zip(names, kinds, strict=True):
        layout.append((name, step + gap, kind))
        step += gap + struct.calcsize(f"<{CODES[kind]}")
    row_step, expected = width * step + padding, np.zeros((height, width, 4))
    data, random = bytearray(b"\xff" * height * row_step), np.random.default_rng(step)
    for row, column, place in np.ndindex(expected.shape):
        name, offset, kind = layout[place]
        value = int(random.integers(100)) - 50 * (kind % 2) if kind < 7 else random.choice([NAN, -1.25, 3.5])
        struct.pack_into("<>"[big] + CODES[kind], data, row * row_step + column * step + offset, value)
        expected[row, column, ["x", "y", "z", "ring"].index(name)] = value
    cloud = message(layout, data, height=height, width=width, point_step=step, row_step=row_step, is_bigendian=big)
    np.testing.assert_array_equal(cloud_points(cloud, "here"), expected.reshape(-1, 4)[:, :3])


SIZE = st.sampled_from([0, 1, 2, 4, 8, 12, 24, 2**31, 2**32 - 1])


@settings(max_examples=150)
@given(st.tuples(SIZE, SIZE, SIZE, SIZE), st.tuples(SIZE, st.integers(0, 12)), st.binary(max_size=100))
def test_no_claimed_size_reads_beyond_the_message(sizes, z, data):
    claimed = dict(zip(["height", "width", "point_step", "row_step"], sizes, strict=True))
    cloud = message([("x", 0, 7), ("y", 4, 7), ("z", *z)], data, is_bigendian=False, **claimed)
    try:
        outcome = 8 * len(cloud_points(cloud, "here")) <= len(data)
    except ValueError as error:
        outcome = str(error).startswith("here")
    assert outcome


def test_a_cloud_without_coordinates_lists_its_fields():
    cloud = message([("range", 0, 7)], bytes(4), height=1, width=1, point_step=4, row_step=0, is_bigendian=False)
    with pytest.raises(ValueError, match="no field x; its fields are range"):
        cloud_points(cloud, "here")


@pytest.mark.parametrize(
    ("range_max", "sensor_max", "expected"),
    [
        (5.6, None, [NAN, INF, NAN, NAN, NAN, 2, INF, NAN]),
        (5.6, 5.6, [NAN, INF, NAN, NAN, NAN, 2, INF, INF]),
        (5.6, INF, [NAN, INF, NAN, NAN, NAN, 2, 5.6, 6.6]),
        (0, None, [NAN, INF, NAN, NAN, NAN, 2, 5.6, 6.6]),
    ],
)
def test_ranges_follow_rep_117(range_max, sensor_max, expected):
    ranges = np.float32([NAN, INF, -INF, 0, 0.05, 2, 5.6, 6.6])
    scan = SimpleNamespace(ranges=ranges, range_min=0.1, range_max=float(np.float32(range_max)))
    assert laser_ranges(scan, sensor_max) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(("start", "step"), [(-90, 1), (0, 1), (0, 0), (NAN, 0.01), (0, INF)])
def test_angles_that_are_no_sweep_are_refused(start, step):
    with pytest.raises(ValueError, match="no sweep in radians"):
        laser_angles(SimpleNamespace(ranges=np.ones(180), angle_min=start, angle_increment=step), "here")
