"""The figures that the manual gives for how slowly a static map sees a new obstacle."""

import pytest
import torch

import gpytorch_localgrid as lg


@pytest.mark.parametrize(("free_scans", "delay"), [(100, 20), (600, 100)])
def test_a_new_obstacle_must_outweigh_the_beams_that_passed_there(free_scans, delay):
    gp, angles = lg.OccupancyGP(resolution=0.1), torch.linspace(-1.2, 1.2, 240).double()
    wall = 3 / angles.cos()
    with_box = torch.where((1.5 * angles.tan()).abs() < 0.25, wall / 2, wall)
    for _ in range(free_scans):
        gp.update_ranges(wall, angles, pose=(0, 0, 0))
    unnoticed = 0
    while gp.state([[1.5, 0.0]])[0] != lg.CellState.OCCUPIED and unnoticed < 2 * delay:
        gp.update_ranges(with_box, angles, pose=(0, 0, 0))
        unnoticed += 1
    assert unnoticed == pytest.approx(delay, rel=0.15)
