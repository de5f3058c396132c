"""Submaps equal the global solution where their overlaps make them independent, and say so where they do not."""

import math
import weakref

import gpytorch
import pytest
import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid import fusion
from gpytorch_localgrid.fusion import chain, covariance_submaps, information_submaps

from .helpers import (
    assert_same,
    count_calls,
    double,
    exact,
    markov_precision,
    matern,
    measure,
    raster,
    scaled,
    survey,
    trend,
)

SIZE = (7.0, 5.0)
KERNELS = {
    "nu 1": lambda: matern(1, 1.5),
    "nu 2": lambda: matern(2, 1.5),
    "rotated": lambda: matern(1, [2.0, 0.8], angle=0.6),
    "two scales": lambda: matern(1, 0.8, 0.3) + matern(2, [9.0, 5.0], angle=-0.4),
}


class RasterKernel(gpytorch.kernels.Kernel):
    """Any covariance on the whole-numbered points of a raster."""

    def __init__(self, covariance, strides):
        super().__init__()
        self.covariance, self.strides = covariance, double(strides)

    def forward(self, x1, x2, diag=False, **params):
        one, other = ((x @ self.strides).long() for x in (x1, x2))
        return self.covariance[one if diag else one[:, None], other]


@pytest.fixture
def strips(monkeypatch):
    return count_calls(monkeypatch, information_submaps._Chain, "backward")


@pytest.fixture
def dense_submaps(monkeypatch):
    return count_calls(monkeypatch, covariance_submaps._Submap, "correct")


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("kernel", KERNELS)
def test_information_submaps_equal_the_whole_gmrf(kernel, axis, strips):
    arguments = survey(SIZE), raster(SIZE, (31, 23), margin=9), KERNELS[kernel](), trend(2)
    options = {"spacing": 0.4, "padding": 2}
    found = fusion.sub_gmrf_bf(*arguments, submap_size=2.4, axis=axis, **options)
    assert_same(found, fusion.gmrf_bf(*arguments, **options))
    assert len(strips) > 2


@pytest.mark.parametrize(("size", "overlap"), [(0.25, None), (3.0, 1.0), (1.0, 4.0), (1e9, None), (2.0, 1e9)])
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_any_layout_of_a_line_gives_the_same_map(nu, size, overlap):
    arguments = survey([5.0]), raster([5.0], [60], margin=5), matern(nu, 1.0) + matern(0.5, 30.0)
    found = fusion.sub_gmrf_bf(*arguments, submap_size=size, overlap=overlap, spacing=0.25, padding=1)
    assert_same(found, fusion.gmrf_bf(*arguments, spacing=0.25, padding=1))


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_strips_can_end_anywhere_in_a_gap(nu):
    sources = [measure(start + torch.rand(20, 1).double(), 0.01) for start in (0, 40)]
    arguments = sources, raster([41.0], [300], margin=3), matern(nu, 1.0)
    assert_same(
        fusion.sub_gmrf_bf(*arguments, submap_size=0.25, spacing=0.25), fusion.gmrf_bf(*arguments, spacing=0.25)
    )


def test_strips_run_along_a_pipe_but_not_round_it(strips):
    arguments = survey([3.0, 2 * math.pi]), raster([3.0, 9.0], (12, 20)), matern(1, 0.8)
    options = {"spacing": 0.25, "period": (None, 2 * math.pi), "padding": 1}
    assert_same(fusion.sub_gmrf_bf(*arguments, submap_size=1.0, **options), fusion.gmrf_bf(*arguments, **options))
    assert len(strips) > 2
    with pytest.raises(ValueError, match="periodic axis form a loop"):
        fusion.sub_gmrf_bf(*arguments, axis=1, **options)


@pytest.mark.parametrize(("nu", "least"), [(1, 0.8), (2, 1.2)])
def test_an_overlap_thinner_than_the_precisions_reach_is_refused(nu, least):
    arguments = survey(SIZE), raster(SIZE, (5, 5)), matern(nu, 1.0)
    with pytest.raises(ValueError, match=f"reaches {nu + 1} spacings of 0.4. Use overlap={least} or more"):
        fusion.sub_gmrf_bf(*arguments, submap_size=4, overlap=least - 0.01, spacing=0.4)
    found = fusion.sub_gmrf_bf(*arguments, submap_size=4, overlap=least, spacing=0.4)
    assert_same(found, fusion.gmrf_bf(*arguments, spacing=0.4))


def test_strips_fit_where_the_whole_lattice_does_not(strips):
    arguments = survey([150.0, 4.0], (200, 600, 10)), raster([150.0, 4.0], (99, 3)), matern(1, 1.0)
    expected = fusion.gmrf_bf(*arguments, spacing=0.4)
    with pytest.raises(lg.MapSizeError):
        fusion.gmrf_bf(*arguments, spacing=0.4, memory_limit=4e6)
    assert_same(fusion.sub_gmrf_bf(*arguments, spacing=0.4, memory_limit=4e6), expected)
    assert len(strips) > 3
    with pytest.raises(lg.MapSizeError, match=r"Submaps of .* nodes would take about .* spacing wider than 0.4"):
        fusion.sub_gmrf_bf(*arguments, spacing=0.4, memory_limit=1e5)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("reach", [1, 2])
def test_covariance_submaps_equal_the_dense_gp_for_a_markov_prior(reach, axis, dense_submaps):
    shape, strides = ((18, 5), (5, 1)) if axis == 0 else ((5, 18), (1, 5))
    kernel = RasterKernel(markov_precision(18, 5, reach).inverse(), strides)
    points = raster([n - 1 for n in shape], shape).round()
    sources = [
        measure(points.flatten(0, 1)[torch.randperm(90)[:count]], noise) for count, noise in ((30, 0.5), (60, 0.01))
    ]
    found = fusion.sub_gpbf(sources, points, kernel, mean := trend(2), submap_size=5, overlap=reach)
    assert_same(found, exact(sources, points, kernel, mean))
    assert len(dense_submaps) == 4
    if reach > 1:
        with pytest.warns(lg.AccuracyWarning, match="overlap of 1 leaves a correlation") as caught:
            fusion.sub_gpbf(sources, points, kernel, submap_size=5, overlap=1)
        assert caught[0].filename == __file__


@pytest.mark.parametrize("overlap", [1e-9, 0.5, 7.0, None])
def test_any_overlap_is_exact_for_the_exponential_kernel_on_a_line(overlap, dense_submaps):
    sources = [*survey([20.0]), measure(60 + torch.rand(10, 1).double(), 0.1)]
    points = torch.cat([raster([61.0], [50], margin=2), sources[0][0]])
    kernel = scaled(gpytorch.kernels.MaternKernel(0.5), 3.0)
    found = fusion.sub_gpbf(sources, points, kernel, submap_size=3.0, overlap=overlap)
    assert_same(found, exact(sources, points, matern(0.5, 3.0)))
    assert len(dense_submaps) > 6


@pytest.mark.parametrize("kernel", ["rough", "smooth"])
def test_the_default_overlap_is_close_for_a_prior_that_is_not_markov(kernel, dense_submaps):
    kernel = matern(1, 1.5) if kernel == "rough" else scaled(gpytorch.kernels.RBFKernel(), 1.5)
    arguments = survey([16.0, 3.0], (100, 400, 20)), raster([16.0, 3.0], (40, 8)), kernel
    found, (mean, variance) = fusion.sub_gpbf(*arguments, submap_size=4.5), exact(*arguments)
    assert ((found.mean - mean) / variance.sqrt()).abs().max() < 0.05
    assert (found.variance / variance - 1).abs().max() < 0.01
    assert len(dense_submaps) == 4


def test_the_default_submaps_do_not_depend_on_the_points(dense_submaps):
    sources, points, kernel = survey([90.0, 1.0], (200, 1100, 10)), raster([90.0, 1.0], (60, 2)), matern(1, 0.5)
    whole = fusion.sub_gpbf(sources, points, kernel)
    assert len(dense_submaps) == 2
    assert_same(fusion.sub_gpbf(sources, points[45], kernel), [part[45] for part in whole], 1e-12)


def test_a_smooth_kernel_with_next_to_no_noise_warns():
    sources = [measure(20 * torch.rand(200, 1).double(), 1e-10)]
    with pytest.warns(lg.AccuracyWarning, match="float64 shares an overlap only") as caught:
        fusion.sub_gpbf(sources, [1.0], scaled(gpytorch.kernels.RBFKernel(), 1.0), submap_size=7)
    assert caught[0].filename == __file__


def test_dense_submaps_fit_where_the_dense_gp_does_not():
    arguments = survey([90.0], (200, 900, 10)), raster([90.0], [50]), matern(0.5, 1.0)
    with pytest.raises(lg.MapSizeError, match=r"1,110 measurements would take about 33.4 MB.* sub_gpbf"):
        fusion.gpbf(*arguments, memory_limit=1e7)
    assert_same(fusion.sub_gpbf(*arguments, submap_size=10, memory_limit=1e7), exact(*arguments))
    with pytest.raises(lg.MapSizeError, match=r"submap with .* measurements would take about .* sub_gmrf_bf"):
        fusion.sub_gpbf(*arguments, submap_size=80, memory_limit=1e7)


@pytest.mark.parametrize("module", [covariance_submaps, information_submaps], ids=["covariance", "information"])
def test_one_submap_is_alive_at_a_time_and_dropped_messages_are_recomputed(module, monkeypatch):
    method = fusion.sub_gpbf if module is covariance_submaps else fusion.sub_gmrf_bf
    arguments, made, make = (survey([20.0]), raster([20.0], [50]), matern(0.5, 3.0)), [], module._Submap.__init__

    def watched(submap, *args):
        assert not any(earlier() for earlier in made)
        made.append(weakref.ref(submap))
        make(submap, *args)

    monkeypatch.setattr(module._Submap, "__init__", watched)
    expected, count = method(*arguments, submap_size=2.0), len(made)
    monkeypatch.setattr(chain, "_MOST_KEPT", 0)
    assert_same(method(*arguments, submap_size=2.0), expected, 1e-13)
    assert 2 * count < len(made) < 2.5 * count


@pytest.mark.parametrize(("count", "stride"), [(1, 1), (1, 3), (5, 1), (9, 3), (10, 3), (100, 11)])
def test_the_backward_pass_gets_each_message_and_few_are_kept(count, stride):
    alive = weakref.WeakSet()

    def forward(number, message):
        assert len(alive) <= count // stride + stride
        alive.add(result := torch.tensor(1) if message is None else message + 1)
        return result

    found = [
        (number, 0 if message is None else int(message)) for number, message in chain.backwards(forward, count, stride)
    ]
    assert found == [(number, number) for number in reversed(range(count))]
