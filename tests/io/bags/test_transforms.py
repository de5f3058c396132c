from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from gpytorch_localgrid.io.bags.transforms import Edge, Tree, poses_along

from .writing import at, pose


def edge_of(parent, child, stamps, poses, signs=None):
    edge = Edge(parent, child, "/tf")
    for row, (stamp, matrix) in enumerate(zip(stamps, poses, strict=True)):
        quaternion = Rotation.from_matrix(matrix[:3, :3]).as_quat() * (1 if signs is None else signs[row])
        position, turn = (
            SimpleNamespace(**dict(zip("xyzw", each, strict=False))) for each in (matrix[:3, 3], quaternion)
        )
        edge.add(SimpleNamespace(stamp=SimpleNamespace(sec=stamp // 10**9, nanosec=stamp % 10**9)), 1, position, turn)
    return edge


def steady_motion(random):
    """Interpolation is exact for it."""
    start, (speed, spin) = pose(*random.uniform(-3, 3, 6)), random.uniform(-0.5, 0.5, (2, 3)) * random.integers(2)

    def matrix(tick):
        result = start.copy()
        result[:3, :3] = start[:3, :3] @ expm(tick * np.cross(np.eye(3), spin))
        result[:3, 3] += tick * speed
        return result

    return matrix


@settings(max_examples=40)
@given(st.integers(2, 7), st.integers(0, 2**32))
def test_a_lookup_in_any_tree_is_the_product_of_its_matrices(count, seed):
    random, edges = np.random.default_rng(seed), []
    asked = np.r_[0, 6, random.integers(600, size=3) / 100]
    in_root = [np.tile(np.eye(4), (len(asked), 1, 1))]
    for frame in range(1, count):
        other, motion, ticks = random.integers(frame), steady_motion(random), random.permutation([0, 1, 2.5, 2.5, 5, 6])
        names, relative = [str(other), str(frame)], np.array([motion(tick) for tick in asked])
        if random.integers(2):
            names, relative = names[::-1], np.linalg.inv(relative)
        edges.append(edge_of(*names, map(at, ticks), map(motion, ticks), random.choice([-1, 1], 6)))
        in_root.append(in_root[other] @ relative)
    start, end = random.integers(count, size=2)
    found = poses_along(Tree(edges).chains(str(start))[str(end)], np.array([at(tick) for tick in asked]))
    assert found == pytest.approx(np.linalg.inv(in_root[end]) @ in_root[start], abs=1e-9)


@pytest.mark.parametrize(
    ("ticks", "asked", "known"),
    [
        ([0, 1, 2, 3, 9, 10], [-1e-8, 0, 2.5, 3, 3 + 1e-8, 6, 9, 10, 10 + 1e-8], "-+++--++-"),
        ([0, 10, 20, 30, 80], [5, 25, 50], "++-"),
        ([0, 100], [0, 50, 100], "+-+"),
        ([0], [-1, 0, 1], "-+-"),
    ],
)
def test_nothing_is_extrapolated_and_no_long_gap_is_bridged(ticks, asked, known):
    edge = edge_of("odom", "base_link", map(at, ticks), map(pose, ticks))
    expected = np.where(np.array(list(known)) == "+", asked, np.nan)
    assert edge.at(np.array([at(tick) for tick in asked]))[:, 0, 3] == pytest.approx(expected, nan_ok=True)


def test_a_repeated_mounting_holds_at_all_times_but_parked_odometry_does_not():
    stamps, late = [at(0), at(10)], np.array([at(99)])
    assert edge_of("base_link", "laser", stamps, [pose(1)] * 2).at(late)[0, 0, 3] == 1
    assert np.isnan(edge_of("odom", "base_link", stamps, [pose(1)] * 2).at(late)).all()


def test_a_pose_that_is_no_rotation_is_left_out():
    edge = edge_of("odom", "base_link", map(at, range(4)), map(pose, [0, 7, np.nan, 3]), [1, 0, 1, 1])
    with pytest.warns(UserWarning, match="Left out 2 poses of odom -> base_link"):
        assert edge.at(np.array([at(1)]))[0, 0, 3] == pytest.approx(1)
    with pytest.raises(ValueError, match="Every pose"):
        edge_of("odom", "base_link", [at(0)], [pose()], [0]).at(np.array([at(0)]))


def test_a_clock_that_is_reset_is_refused_but_one_stray_stamp_is_not():
    edge = edge_of("odom", "base_link", map(at, [*range(40), *range(40)]), map(pose, range(80)))
    with pytest.raises(ValueError, match="go back from"):
        edge.at(np.array([at(1)]))
    edge = edge_of("odom", "base_link", map(at, [0, 1, 2, 9999, 4, 5, 6]), map(pose, range(7)))
    assert edge.at(np.array([at(3)]))[0, 0, 3] == pytest.approx(3)
