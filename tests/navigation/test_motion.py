import math

import pytest
import roma
import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid.navigation.particles import systematic
from gpytorch_localgrid.navigation.pose_motion import PoseMotion
from gpytorch_localgrid.navigation.replay import default_position_std

from ..reference import tensor


def sampled(motion, state, control, count=20_000):
    return motion.sample(tensor(state).repeat(count, 1), control, torch.Generator().manual_seed(0))


def test_increments_have_the_deviation_of_each_axis():
    states = sampled(lg.IncrementMotion([0.1, 0.3, 0.0]), [1, 2, 3], [1, 0, -1]).detach()
    torch.testing.assert_close(states.mean(0), tensor([2, 2, 2]), atol=0.01, rtol=0)
    torch.testing.assert_close(states.std(0), tensor([0.1, 0.3, 0]), atol=0, rtol=0.02)


def test_odometry_has_thruns_variances():
    x, y, heading = sampled(lg.OdometryMotion([0.01, 0.002, 0.003, 0.04]), [0, 0, 0.2], [0.3, 2, -0.5]).detach().T
    found = torch.stack([y.atan2(x) - 0.2, x.hypot(y), heading - y.atan2(x)])
    torch.testing.assert_close(found.mean(1), tensor([0.3, 2, -0.5]), atol=0.005, rtol=0)
    expected = tensor([0.01 * 0.09 + 0.002 * 4, 0.003 * 4 + 0.04 * 0.34, 0.01 * 0.25 + 0.002 * 4])
    torch.testing.assert_close(found.var(1), expected, atol=0, rtol=0.04)


def test_odometry_controls_retrace_the_poses_and_reverse_without_turning():
    poses = tensor([[0, 0, 0], [-1, 0, 0], [-1, 0, 3], [2, 1, -3], [0, 5, 1]])
    controls = lg.OdometryMotion.controls(poses)
    assert controls[:2].tolist() == [[0, -1, 0], [0, 0, 3]]
    for before, control, after in zip(poses.tolist(), controls, poses[1:], strict=False):
        torch.testing.assert_close(sampled(lg.OdometryMotion(0), before, control, 1)[0], after)


def test_a_parked_robot_has_finite_gradients():
    motion = lg.OdometryMotion(0.1)
    sampled(motion, [0, 0, 0], [0, 0, 0], 5).sum().backward()
    assert motion.log_alphas.grad.tolist() == [0]


def test_headings_are_averaged_across_the_half_turn():
    mean, covariance = lg.OdometryMotion(0).summarize(tensor([[0, 0, 3.1], [2, 0, -3.1]]), tensor([0.5, 0.5]))
    torch.testing.assert_close(mean.abs(), tensor([1, 0, math.pi]))
    assert covariance[2, 2].item() == pytest.approx((math.pi - 3.1) ** 2)


@pytest.mark.parametrize("increments", ["body", "world"])
def test_pose_controls_retrace_the_poses_and_only_body_steps_follow_a_turn(increments):
    motion = PoseMotion(0, 0, increments=increments)
    poses = motion.states(torch.randn(2, 3), roma.random_rotmat(2, dtype=torch.float64))
    (control,) = motion.controls(poses)
    torch.testing.assert_close(sampled(motion, poses[0].tolist(), control, 1)[0], poses[1])
    turned = sampled(motion, [0, 0, 0, 0, 0, 0.5**0.5, 0.5**0.5], [1, 0, 0, 0, 0, 0, 1], 1)
    torch.testing.assert_close(turned[0, :3], tensor([0, 1, 0] if increments == "body" else [1, 0, 0]))


def test_pose_errors_are_about_world_axes_whatever_the_quaternions_sign():
    motion, state = PoseMotion([0.1, 0.2, 0.3], [0.01, 0.02, 0.05]), [1, 2, 3, 0.5, 0.5, 0.5, 0.5]
    states = sampled(motion, state, [0, 0, 0, 0, 0, 0, 1]).detach()
    states[1::2, 3:] *= -1
    mean, covariance = motion.summarize(states, torch.full_like(states[:, 0], 1 / len(states)))
    torch.testing.assert_close(mean, tensor(state), atol=0.01, rtol=0)
    torch.testing.assert_close(
        covariance.diagonal().sqrt(), tensor([0.1, 0.2, 0.3, 0.01, 0.02, 0.05]), atol=0, rtol=0.02
    )


def test_a_search_keeps_the_tilt_and_tries_every_heading():
    motion, like = PoseMotion(0, 0, dims=2), tensor([1, 2, 3, 0.5, 0.5, 0.5, 0.5])
    states = motion.states_at(torch.zeros(2000, 2, dtype=torch.float64), like, torch.Generator().manual_seed(0))
    assert states[:, :3].unique(dim=0).tolist() == [[0, 0, 3]]
    torch.testing.assert_close(
        motion.rotations(states).mean(0), tensor([[0] * 3, [0] * 3, [0, 1, 0]]), atol=0.05, rtol=0
    )


@pytest.mark.parametrize("std", [-1, math.nan, [1, 1, 1, 1], [[1, 1]]], ids=str)
def test_an_impossible_deviation_is_refused(std):
    with pytest.raises(ValueError, match="std takes 1 or 2 or 3"):
        lg.IncrementMotion(std)


def test_resampling_rounds_each_share_up_or_down():
    weights = torch.rand(50, dtype=torch.float64) * (torch.arange(50) % 3 > 0)
    counts = systematic(weights, 400, torch.Generator().manual_seed(0)).bincount(minlength=50)
    assert ((counts - 400 * weights / weights.sum()).abs() < 1).all()


def test_a_standstill_does_not_shrink_the_assumed_odometry_error():
    path = torch.randn(50, 2, dtype=torch.float64).cumsum(0)
    assert default_position_std(torch.cat([path, path[-1:].expand(500, 2)])) == default_position_std(path)


def test_headings_in_degrees_are_refused():
    poses = tensor([[0, 0, 0], [1, 0, 45], [2, 1, 90]])
    with pytest.raises(ValueError, match="looks like degrees"):
        lg.OdometryMotion.controls(poses)
    with pytest.raises(ValueError, match="looks like degrees"):
        PoseMotion.states(poses[:, :2], poses[:, 2])


def test_poses_are_read_as_slam_reads_them():
    expected = tensor([[1, 2, 0, 0, 0, 0.6, 0.8]])
    for orientations, order in [([2 * math.asin(0.6)], None), ([[0.8, 0, 0, 0.6]], "wxyz")]:
        torch.testing.assert_close(PoseMotion.states([[1, 2]], orientations, quaternion_order=order), expected)
    with pytest.raises(ValueError, match="NaN or infinite in row 0"):
        PoseMotion.states([[1, math.nan]], None)
    motion = PoseMotion(0.1, [0, 0, 0.02])
    assert [*motion.position_std.tolist(), *motion.rotation_std.tolist()] == pytest.approx([0.1] * 3 + [0, 0, 0.02])
