"""What the five methods compute, and the call shape that they share."""

import functools
import math

import gpytorch
import numpy as np
import pytest
import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid import fusion

from .helpers import assert_same, double, exact, matern, measure, raster, scaled, survey, trend

SIZE, LATTICE = (6.0, 2.0), {"spacing": 0.5, "padding": 2}
METHODS = {
    "gpbf": fusion.gpbf,
    "naive_gpbf": fusion.naive_gpbf,
    "gmrf_bf": functools.partial(fusion.gmrf_bf, **LATTICE),
    "sub_gpbf": functools.partial(fusion.sub_gpbf, submap_size=2.2),
    "sub_gmrf_bf": functools.partial(fusion.sub_gmrf_bf, submap_size=3, **LATTICE),
}


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]


@pytest.fixture
def case():
    return survey(SIZE, (20, 50, 10)), raster(SIZE, (9, 4)), matern(1, 1.5)


def test_gpbf_is_the_exact_gp_and_the_thesis_fusion_of_a_prior_map(case):
    (coarse, *_), points, kernel = case
    flat, mean = points.flatten(0, 1), trend(2)
    fine = measure(flat[::2], 0.01)
    found = fusion.gpbf([coarse, fine], flat, kernel, mean)
    assert_same(found, exact([coarse, fine], flat, kernel, mean), 1e-10)

    x = torch.cat([coarse[0], flat])
    prior_map = fusion.correlated_fusion(fusion.CovarianceForm(mean(x), kernel(x)), *coarse[1:], slice(20))
    prior_map = prior_map.marginal(slice(20, None))
    fused = fusion.correlated_fusion(prior_map, *fine[1:], slice(None, None, 2))
    assert_same(found, (fused.mean, fused.variance), 1e-10)
    naive = fusion.naive_fusion(prior_map, *fine[1:], slice(None, None, 2))
    assert_same(
        fusion.naive_gpbf([coarse, fine], flat, kernel, mean, prior_source=0), (naive.mean, naive.variance), 1e-10
    )


def test_gpbf_is_exact_across_its_blocks():
    arguments = survey([9.0, 3.0, 2.0], (100, 500, 20)), raster([9.0, 3.0, 2.0], (20, 6, 5))
    kernel = scaled(gpytorch.kernels.RBFKernel(), 1.0) + gpytorch.kernels.LinearKernel().double().requires_grad_(False)
    assert_same(fusion.gpbf(*arguments, kernel), exact(*arguments, kernel))


def test_naive_fusion_weighs_a_measurement_off_the_map_by_the_prior():
    kernel, mean, points = matern(1, 1.0), trend(2), double([[0, 0], [3, 0]])
    nothing, near = (points[:0], [], 1.0), measure(double([[0.4, 0.3]]), 0.1)
    found = fusion.naive_gpbf([nothing, near], points, kernel, mean, prior_source=0)
    assert_same([part[:1] for part in found], exact([near], points[:1], kernel, mean))
    assert_same([part[1:] for part in found], (mean(points[1:]), double([1])))


def test_gmrf_bf_is_a_gmrf_updated_with_each_source(case):
    sources, points, kernel = case
    gp = lg.GMRF(kernel, gpytorch.likelihoods.GaussianLikelihood(), mean := trend(2), **LATTICE)
    for source in sources:
        gp.update(*source)
    assert_same(METHODS["gmrf_bf"](*case, mean), (gp(points).mean, gp(points).variance), 1e-10)


def test_the_default_lattice_is_close_to_the_dense_gp(case):
    found, (mean, variance) = fusion.sub_gmrf_bf(*case), exact(*case)
    assert_same(found, fusion.gmrf_bf(*case))
    assert ((found.mean - mean) / variance.sqrt()).square().mean().sqrt() < 0.1
    assert (found.variance / variance - 1).abs().mean() < 0.05


def test_the_order_of_sources_and_rows_does_not_matter(method, case):
    sources, points, kernel = case
    sources.append(measure(sources[0][0][:10] + 0.1, 0.3))  # as few as another
    backwards = [(x.flip(0), y.flip(0), double(noise).expand(len(y)).flip(0)) for x, y, noise in sources[::-1]]
    assert_same(method(iter(backwards), points, kernel), method(sources, points, kernel), 1e-10)


def test_empty_sources_and_points(method, case):
    sources, points, kernel = case
    empty, mean = (np.empty((0, 2)), [], 1.0), trend(2)
    assert_same(method([empty, *sources, ([], [], [])], points, kernel), method(*case), 1e-12)
    for nothing in ([], [empty]):
        assert_same(method(nothing, points, kernel, mean), (mean(points), torch.ones(9, 4).double()))
    assert method(sources, points[0, :0], kernel).variance.shape == (0,)


def test_one_measurement_and_a_point_far_from_it(method):
    mean, variance = method([([0], [2], 1)], [0, 1e6], matern(1.5, 4.0))
    torch.testing.assert_close((mean, variance), (double([1, 0]), double([0.5, 1])), rtol=0, atol=0.01)


def test_numpy_integers_and_float32_work_and_give_float64(method):
    x, points, kernel = torch.randint(7, (30, 2)), raster((6, 6), (7, 7)).round(), matern(1, 1.5).float()
    expected = method([(x.double(), x.sum(1).double(), 2.0)], points, kernel)
    for source, queries in (
        ((x.numpy(), x.sum(1).tolist(), 2), points.long().numpy()),
        ((x.float(), x.sum(1), 2), points.float()),
    ):
        assert_same(method([source], queries, kernel), expected, 1e-12)
    assert expected.mean.dtype == torch.float64
    assert kernel.outputscale.dtype == torch.float32


def test_utm_coordinates_survive_in_float64_and_warn_in_float32(method, case):
    sources, points, kernel = case
    origin = double([500_000, 6_000_000])
    moved = [(x + origin, y, noise) for x, y, noise in sources]
    assert_same(method(moved, points + origin, kernel), method(*case), 1e-6)
    with pytest.warns(lg.AccuracyWarning, match="float32"):
        method(moved, (points + origin).float(), kernel)


def test_a_parked_sensor_and_noise_of_any_size(method, case):
    sources, points, kernel = case
    parked = (points[4, 2].expand(30, 2), torch.ones(30), torch.logspace(-20, 10, 30))
    mean, variance = method([*sources, parked], points, kernel)
    assert mean.isfinite().all()
    assert variance.min() > 0
    assert abs(mean[4, 2] - 1) < 0.1


def test_no_graph_is_kept(method, case):
    sources, points, kernel = case
    sources[0][0].requires_grad_()
    found = method(sources, points.requires_grad_(), kernel.requires_grad_(), gpytorch.means.ConstantMean())
    assert not any(part.requires_grad for part in found)
    with torch.inference_mode():
        assert_same(method(sources, points, kernel), found, 1e-12)


def test_the_device_is_that_of_the_inputs(method, case, device):
    sources, points, kernel = case
    found = method([(x.to(device), y, noise) for x, y, noise in sources], points, kernel, mean := trend(2))
    assert found.mean.device == found.variance.device == device
    assert_same([part.cpu() for part in found], method(*case, mean))


def test_the_default_device_is_not_used(method, case):
    with torch.device("meta"):
        found = method(*case)
    assert_same(found, method(*case), 1e-12)


X, Y = np.arange(6.0).reshape(3, 2), np.ones(3)
REFUSALS = [
    ({"sources": (X, Y, 1.0)}, TypeError, "list of .* triples, even if there is only one"),
    ({"sources": [(X, Y)]}, TypeError, "source 0 is not such a triple"),
    ({"sources": [(X, Y, None)]}, TypeError, "source 0 is not such a triple"),
    ({"sources": [(X, ["a"] * 3, 1)]}, TypeError, "y of source 0 must be .* real numbers"),
    ({"sources": [(X, Y, 1), (X, [1, math.nan, 1], 1)]}, ValueError, r"In source 1: y is NaN.* in row 1\.$"),
    ({"sources": [(X, Y, [1, 0, -1])]}, ValueError, "not a positive, finite variance in rows 1, 2"),
    ({"sources": [(X, Y[:2], 1)]}, ValueError, "In source 0: x holds 3 points"),
    ({"sources": [(X, X, 1)]}, ValueError, "1 output"),
    ({"sources": [(X, Y, 1), (np.eye(3), Y, 1)]}, ValueError, r"In source 1: .*shape \(n, 2\)"),
    ({"points": np.eye(3)}, ValueError, r"In points: .*shape \(n, 2\)"),
    ({"points": [[0, 0], [math.inf, 0]]}, ValueError, "points is NaN.* row 1"),
    ({"covar_module": "matern"}, TypeError, "GPyTorch kernel"),
    ({"covar_module": lg.LocalGridKernel(gpytorch.kernels.RBFKernel())}, TypeError, "base_kernel"),
    ({"covar_module": lg.WhittleMaternKernel(batch_shape=torch.Size([2]))}, ValueError, "one output"),
    ({"covar_module": lg.CurlFreeKernel()}, ValueError, "one output, but the kernel couples 2"),
    ({"memory_limit": 100}, lg.MapSizeError, "would .*take about"),
]


def test_bad_input_is_refused(method):
    for changes, error, message in REFUSALS:
        with pytest.raises(error, match=message):
            method(**{"sources": [(X, Y, 1.0)], "points": X, "covar_module": matern(1, 1.5)} | changes)


@pytest.mark.parametrize("name", ["sub_gpbf", "sub_gmrf_bf"])
@pytest.mark.parametrize(("option", "value"), [("axis", 2), ("overlap", 0), ("submap_size", math.nan)])
def test_a_bad_layout_is_refused(name, option, value, case):
    with pytest.raises(ValueError, match=f"{option} must be"):
        METHODS[name](*case, **{option: value})


@pytest.mark.parametrize("name", ["gmrf_bf", "sub_gmrf_bf"])
def test_a_lattice_refuses_a_kernel_that_is_not_markov(name, case):
    with pytest.raises(ValueError, match="Markov in 1-D, and the points are 2-D"):
        METHODS[name](*case[:2], gpytorch.kernels.MaternKernel(1.5))
    with pytest.raises(TypeError, match="not a RBFKernel"):
        METHODS[name](*case[:2], gpytorch.kernels.RBFKernel())
