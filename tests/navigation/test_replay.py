import math

import pytest
import torch

from gpytorch_localgrid.navigation.replay import default_position_std, jumps, observation_for

from .worlds import circle, fields, floor_map, noisy, steps


def test_the_odometrys_default_covers_its_jitter_or_else_a_tenth_of_a_step():
    jittery = steps(circle(3000, radius=50.0)[:, :2], std=0.1).cumsum(0)
    assert default_position_std(jittery) == pytest.approx([0.15, 0.15], rel=0.06)
    straight = torch.arange(10.0)[:, None] * torch.tensor([2.0, 0, 0])
    assert default_position_std(straight) == pytest.approx([0.2, 0.2, 0])


@pytest.mark.parametrize(("white", "share"), [(0.0, 0.0), (0.3, 0.36), (2.0, 0.6)])
def test_white_noise_shortens_the_correlation_length_by_its_share(white, share):
    readings = noisy(fields(circle(2000)[:, :2] / 10), white)
    readings[::7] = math.nan
    observation = observation_for(floor_map(), readings, False, [0.5])
    assert observation.correlation_length.item() == pytest.approx(0.25 * (1 - share), rel=0.05)


def test_the_odometrys_default_ignores_a_glitch_and_covers_a_single_step():
    straight = torch.arange(30.0)[:, None] * torch.tensor([2.0, 0, 0])
    assert default_position_std(straight[:2]) == pytest.approx([0.2, 0.2, 0])
    straight[10] += 500
    assert default_position_std(straight) == pytest.approx([0.2, 0.2, 0])


def test_a_short_drive_after_a_long_jittery_stop_is_no_jump():
    lengths = torch.full((300, 1), 1e-4)
    lengths[200:210], lengths[50] = 0.2, 9.0
    assert jumps(lengths.cumsum(0)).nonzero().tolist() == [[49]]
