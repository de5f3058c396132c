import math

import numpy as np
import pytest
import torch

import gpytorch_localgrid as lg

from ..reference import tensor, uniform
from .scenes import ANGLES, CAMERA, camera, laser, room


@pytest.fixture(scope="module")
def gp():
    return room()


def test_a_point_collides_with_walls_and_unless_allowed_with_unseen_space(gp):
    points = [[2.0, 4.0], [5.0, 4.0], [9.0, 4.0], [1e25, 0.0]]
    assert gp.collides(points).tolist() == [False, True, True, True]
    assert gp.collides(points, 0.2, allow_unseen=True).tolist() == [False, True, False, False]
    x = uniform(3000, [8, 6]) + tensor([-2, 1])
    wall, seen = gp.probability(x) > 0.5, gp.state(x) != lg.CellState.UNSEEN
    assert torch.equal(gp.collides(x), wall | ~seen)
    assert torch.equal(gp.collides(x.reshape(30, 100, 2), allow_unseen=True).flatten(), wall & seen)


@pytest.mark.parametrize("radius", [0.0, 0.02, 0.3, 0.75])
def test_a_robot_stops_one_radius_before_the_wall(gp, radius):
    line = torch.stack([torch.arange(2, 6, 0.005), torch.full((800,), 4.0)], 1).double()
    face = line[gp.occupied(line), 0].min().item()
    assert 4.85 < face < 5
    assert line[gp.collides(line, radius), 0].min().item() == pytest.approx(face - radius, abs=0.05)
    assert gp.first_collision([[2, 3], [2, 4], [8, 4]], radius).item() == pytest.approx(face - radius - 1, abs=0.075)


def test_paths_come_in_batches_and_no_wall_slips_between_corners(gp):
    paths = tensor([[[0, 3], [4, 5], [4, 5]], [[2, 4], [2, 4], [2, 40]], [[5, 4], [2, 4], [1, 4]]])
    assert gp.first_collision(paths, allow_unseen=True).tolist() == pytest.approx([math.inf, 1.95, 0], abs=0.06)
    assert gp.first_collision([[2.0, 4.0]]).item() == math.inf
    assert gp.first_collision(paths[:0]).shape == gp.collides(paths[0, :0], 0.2).shape == (0,)
    assert lg.OccupancyGP().first_collision(paths).tolist() == [0, 0, 0]


def test_a_ball_collides_in_three_dimensions():
    depth, _, pose = camera()
    gp = lg.OccupancyGP().update_depth(depth, CAMERA, pose)
    reach = gp.first_collision([[4.0, 4.2, 1.2], [6.0, 4.2, 1.2]], 0.3, allow_unseen=True)
    assert 0.5 < reach < 0.7


def test_the_gradient_is_the_slope_of_the_probability_and_points_at_the_wall(gp):
    x = tensor([4.8, 2.5]) + uniform(40, [0.4, 3])
    with torch.inference_mode():
        gradient = gp.probability_gradient(x.clone())
    steps = 1e-6 * torch.eye(2, dtype=torch.float64)
    slopes = torch.stack([(gp.probability(x + step) - gp.probability(x - step)) / 2e-6 for step in steps], 1)
    torch.testing.assert_close(gradient, slopes, atol=1e-6, rtol=1e-5)
    assert gp.probability_gradient([[4.92, 4.0]])[0, 0] > 3
    assert gp.probability_gradient([[50.0, 4.0]]).tolist() == lg.OccupancyGP().probability_gradient([[0, 0]]).tolist()


@pytest.mark.parametrize("resolution", [None, 0.017])
def test_a_grid_holds_the_answers_at_its_centres(gp, resolution):
    grid = gp.grid([[-2, 3], [6, 3.2]], resolution) if resolution else gp.grid()
    centres = grid.centres()
    states = gp.state(centres)
    assert torch.equal(grid.state.flatten(), states)
    expected = torch.where(states > 0, gp.probability(centres), 0.5), gp.information(centres)
    torch.testing.assert_close([grid.probability.flatten(), grid.information.flatten()], [e.float() for e in expected])
    assert (centres[0] - grid.resolution / 2).tolist() == pytest.approx(grid.origin)


def test_wide_cells_keep_thin_walls(gp):
    grid = gp.grid(resolution=0.7)
    assert (grid.resolution, grid.origin) == (0.7, pytest.approx((-1.4, 1.4)))
    assert grid.state[:, 3].tolist() == [3, 1, 1, 1, 1, 1, 1, 1, 1, 3]


def test_a_slice_and_a_flattened_band():
    depth, _, pose = camera()
    gp = lg.OccupancyGP().update_depth(depth, CAMERA, pose)
    layer, band = (gp.grid([[4, 4, low], [5.5, 4.4, high]]) for low, high in ((1.23, 1.23), (1, 1.5)))
    assert layer.state.shape == (15, 4, 1)
    assert layer.centres()[:, 2].unique().tolist() == pytest.approx([1.23])
    assert band.flattened().state[[3, 10, 14], 2].tolist() == [1, 3, 0]
    assert band.flattened().probability[14, 2] == 0.5


def test_a_closed_room_has_no_frontier_and_an_open_side_has_one(gp):
    assert gp.frontiers() == lg.OccupancyGP().frontiers() == []
    half = lg.OccupancyGP()
    for y in (3.5, 4, 4.5):
        half.update_ranges(*laser((2, y, 0), ANGLES[np.abs(ANGLES) <= np.pi / 2]))
    (frontier,) = half.frontiers()
    assert (frontier.cells[:, 0] - 2).abs().max() < 0.3
    assert np.ptp(frontier.cells[:, 1].numpy()) > 3
    assert frontier.goal.tolist() == pytest.approx([2, 4], abs=0.3)
    assert not half.collides(frontier.goal)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda gp: gp.collides([[0, 0]], -1), "radius"),
        (lambda gp: gp.collides([[0, 0]], 300), "map's unit"),
        (lambda gp: gp.collides([[0, np.nan]]), "row 0"),
        (lambda gp: gp.first_collision([[0, 0], [1e9, 0]]), "too long"),
        (lambda gp: gp.first_collision(np.zeros((0, 2))), "at least one"),
        (lambda gp: gp.grid([[0, 5], [1, 4]]), "least coordinates"),
        (lambda gp: gp.grid(resolution=1e-6), r"would take [\d.,]+ [TP]B"),
        (lambda gp: gp.grid().flattened(), "3-D"),
        (lambda gp: lg.OccupancyGP().grid(), "empty"),
    ],
)
def test_a_bad_question_is_named(gp, use, message):
    with pytest.raises((ValueError, lg.MapSizeError), match=message):
        use(gp)


def test_a_grid_takes_any_mask_of_booleans_and_refuses_other_choices(gp):
    grid = gp.grid()
    walls = grid.state == lg.CellState.OCCUPIED
    assert torch.equal(grid.centres(walls.numpy()), grid.centres()[walls.flatten()])
    for mask in (grid.probability, grid.state, lg.CellState.OCCUPIED):
        with pytest.raises(TypeError, match="booleans"):
            grid.centres(mask)
    with pytest.raises(ValueError, match="min_cells"):
        grid.frontiers(None)
