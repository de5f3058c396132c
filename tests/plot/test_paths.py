import numpy as np
import torch

from gpytorch_localgrid.plot.paths import FieldImage, Samples, paths_figure

from ..reference import rbf_map, uniform

PATH = torch.tensor([[0.0, 0, 5], [1, 2, 5], [3, 1, 5]])


def test_every_path_is_drawn_under_its_name():
    lines = paths_figure(PATH, {"filter": PATH + 1, "smoother": PATH.numpy() + 2}).axes[0].lines
    assert [line.get_label() for line in lines] == ["odometry", "filter", "smoother", "start"]
    assert [line.get_xydata().tolist() for line in lines[:3]] == [(PATH[:, :2] + k).tolist() for k in range(3)]


def test_a_map_is_drawn_the_right_way_up():
    x = uniform(300, [6.0, 4.0])
    image = paths_figure(PATH, {}, rbf_map().update(x, x[:, 1] / 4)).axes[0].images[0]
    low, high = image.get_extent()[2:]
    column = image.get_array()[:, 20]
    assert image.origin == "lower"
    np.testing.assert_allclose(column, np.linspace(low, high, len(column)) / 4, atol=0.1)


def test_samples_are_drawn_by_magnitude_and_an_empty_raster_not_at_all():
    drawn = paths_figure(PATH, {}, Samples(PATH, [[3, 4], [0, 1], [6, 8]])).axes[0].collections[0]
    assert drawn.get_array().tolist() == [5, 1, 10]
    assert not paths_figure(PATH, {}, FieldImage(np.full((2, 2), np.nan), [[0, 0], [1, 1]])).axes[0].images


def test_a_path_along_a_line_is_drawn_against_the_row():
    assert paths_figure(PATH[:, :1], {}).axes[0].lines[0].get_xydata().tolist() == [[0, 0], [1, 1], [2, 3]]
