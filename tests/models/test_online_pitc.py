"""`OnlinePITC` against dense algebra, on simulated data."""

from pathlib import Path

import gpytorch
import pytest
import torch
from gpytorch import kernels

import gpytorch_localgrid as lg

from ..reference import constant, draw, exact, gaussian, rbf, rbf_map, scaled, tensor, uniform

TWO = torch.Size([2])


def assert_equal(found, expected):
    torch.testing.assert_close(found, expected, atol=1e-8, rtol=0)


def dense_pitc(kernel, support, x, y, noise, queries, size):
    """The mean, covariance and log likelihood of a GP whose covariance is exact only within a slice.

    The queries belong to the slice that is still open.
    """
    count, points = len(x), torch.cat([x, queries])
    slices = torch.arange(len(points)).clamp_max(count) // size
    cross = kernel(support, points).to_dense()
    low_rank = cross.T @ torch.linalg.solve(kernel(support).to_dense(), cross)
    joint = torch.where(slices[:, None] == slices, kernel(points).to_dense(), low_rank)
    data = joint[:count, :count] + torch.diag(noise * torch.ones_like(y))
    gain = torch.linalg.solve(data, joint[:count, count:]).T
    evidence = torch.distributions.MultivariateNormal(0 * y, (data + data.T) / 2).log_prob(y)
    return gain @ y, joint[count:, count:] - gain @ joint[:count, count:], evidence


def assert_dense(gp, x, y, noise, queries, size, mean=0.0):
    centred, covariance, evidence = dense_pitc(gp.covar_module, gp.support, x, y - mean, noise, queries, size)
    posterior = gp(queries)
    assert_equal(posterior.mean, centred + mean)
    assert_equal(posterior.variance, covariance.diagonal())
    assert_equal(posterior.covariance_matrix, covariance)
    assert_equal(gp.log_marginal_likelihood(), evidence)


def problem(count, dims=2, size=8):
    x = uniform(count, [4.0] * dims)
    return uniform(size, [4.0] * dims), x, x.sum(1).sin() + 0.2 * torch.randn(count), uniform(6, [4.0] * dims)


@pytest.mark.parametrize("size", [1, 4, 10])
def test_every_step_equals_offline_pitc_with_the_queries_in_the_open_slice(size):
    (support, x, y, queries), noise = problem(21), torch.linspace(0.01, 0.3, 21, dtype=torch.float64)
    gp = lg.OnlinePITC(rbf(1.2, 2.0), gaussian(0.2), constant(0.7), support=support, slice_size=size)
    for count in range(1, len(x) + 1):
        gp.update(x[count - 1], y[count - 1], noise[count - 1])
        assert_dense(gp, x[:count], y[:count], noise[:count], queries, size, 0.7)


def test_slices_of_one_are_fitc():
    (support, x, y, queries), kernel = problem(50), rbf()
    gp = lg.OnlinePITC(kernel, gaussian(0.2), support=support, slice_size=1).update(x, y)
    inner, cross, out = (kernel(support, points).to_dense() for points in (support, x, queries))
    diagonal = 1 - (cross * torch.linalg.solve(inner, cross)).sum(0) + 0.04
    sigma = torch.linalg.inv(inner + cross / diagonal @ cross.T)
    assert_equal(gp(queries).mean, out.T @ sigma @ cross @ (y / diagonal))
    assert_equal(gp(queries).variance, 1 - (out * ((torch.linalg.inv(inner) - sigma) @ out)).sum(0))


def test_within_the_first_slice_it_is_the_exact_gp():
    support, x, y, queries = problem(9)
    posterior = lg.OnlinePITC(rbf(), gaussian(0.2), support=support).update(x, y)(queries)
    assert_equal((posterior.mean, posterior.covariance_matrix), exact(rbf(), x, y, 0.04, queries))


KERNELS = {
    "matern": (lambda: scaled(kernels.MaternKernel(1.5), 2.0), 1),
    "five axes": (lambda: rbf([1.0, 2.0, 3.0, 4.0, 5.0]), 5),
    "not stationary": (lambda: kernels.LinearKernel() + kernels.PolynomialKernel(2) * kernels.RQKernel(), 2),
    "some axes": (lambda: kernels.RBFKernel(2, active_dims=[0, 3]) * kernels.PeriodicKernel(active_dims=[1]), 4),
    "spectral": (lambda: kernels.SpectralMixtureKernel(2, 2), 2),
}


@pytest.mark.parametrize("name", KERNELS)
def test_any_kernel_in_any_dimension(name, either_settings):
    build, dims = KERNELS[name]
    support, x, y, queries = problem(37, dims, 5)
    gp = lg.OnlinePITC(build().double(), gaussian(0.2), support=support)
    assert_dense(gp.update(x[:13], y[:13]).update(x[13:], y[13:]), x, y, 0.04, queries, 10)


def test_large_batches_and_queries_go_in_parts(monkeypatch):
    monkeypatch.setattr("gpytorch_localgrid.models.pitc.belief.WORKING_SIZE", 100)
    support, x, y, queries = problem(47)
    assert_dense(lg.OnlinePITC(rbf(), gaussian(0.2), support=support).update(x, y), x, y, 0.04, queries, 10)


@pytest.mark.parametrize("shared", [True, False])
def test_paths_and_fields_are_separate_maps(shared, tmp_path):
    support, x, y, queries = problem(24)
    paths, values = x + 0.3 * torch.randn(3, *x.shape), torch.stack([y, y.cos()], 1)
    queries = queries if shared else queries + torch.randn(3, *queries.shape)
    kernel = kernels.RBFKernel(batch_shape=TWO).double().initialize(lengthscale=tensor([[[0.8]], [[1.5]]]))
    gp = lg.OnlinePITC(kernel, gaussian(0.2), support=support, num_paths=3).update(paths, values)
    lg.save(gp, tmp_path / "map.lgm")
    posterior, total = lg.load(tmp_path / "map.lgm")(queries), torch.zeros(3, dtype=torch.float64)
    for path in range(3):
        for field, length in enumerate((0.8, 1.5)):
            at = queries if shared else queries[path]
            mean, covariance, evidence = dense_pitc(rbf(length), support, paths[path], values[:, field], 0.04, at, 10)
            assert_equal(posterior.mean[path, :, field], mean)
            assert_equal(posterior.variance[path, :, field], covariance.diagonal())
            assert_equal(posterior.covariance_matrix[path, field::2, field::2], covariance)
            total[path] += evidence
    assert_equal(gp.log_marginal_likelihood(), total)
    with pytest.raises(ValueError, match="per path"):
        gp.update(x, values)
    with pytest.raises(ValueError, match="With 3 paths"):
        gp(paths[:2])


def test_a_batch_of_queries_is_answered_set_by_set():
    support, x, y, _ = problem(24)
    gp, sets = lg.OnlinePITC(rbf(), gaussian(0.2), support=support).update(x, y), uniform(12, [4.0] * 2).view(3, 4, 2)
    assert_equal(gp(sets).covariance_matrix, torch.stack([gp(each).covariance_matrix for each in sets]))


def test_an_outlier_does_not_spoil_its_slice():
    support, x, y, queries = problem(15)
    maps = [lg.OnlinePITC(rbf(), gaussian(0.2), support=support) for _ in range(2)]
    for gp, distance in zip(maps, (1e2, 1e9), strict=True):
        x[[3, 12], 0] = distance
        gp.update(x, y)
    assert_equal(maps[0](queries).mean, maps[1](queries).mean)


def test_merging_adds_the_slices_of_both():
    support, x, y, queries = problem(43)
    first, second = (lg.OnlinePITC(rbf(), gaussian(0.2), support=support) for _ in range(2))
    first.update(x[20:], y[20:]).merge(second.update(x[:20], y[:20]))
    assert_dense(first, x, y, 0.04, queries, 10)
    short = lg.OnlinePITC(rbf(), gaussian(0.2), support=support, slice_size=30).update(x[:10], y[:10])
    third = lg.OnlinePITC(rbf(), gaussian(0.2), support=support).update(x[10:], y[10:])
    assert_dense(third.merge(short), x, y, 0.04, queries, 10)


def test_maps_that_differ_are_not_merged():
    support, x, y, _ = problem(12)
    gp = lg.OnlinePITC(rbf(), gaussian(0.2), support=support).update(x, y)
    for fault, other in {
        "support sets": lg.OnlinePITC(rbf(), gaussian(0.2), support=support + 1).update(x, y),
        "lengthscale": lg.OnlinePITC(rbf(2.0), gaussian(0.2), support=support).update(x, y),
        "constant": lg.OnlinePITC(rbf(), gaussian(0.2), constant(1.0), support=support).update(x, y),
        "num_paths": lg.OnlinePITC(rbf(), gaussian(0.2), support=support, num_paths=1).update(x[None], y),
    }.items():
        with pytest.raises(ValueError, match=fault):
            gp.merge(other)
    with pytest.raises(TypeError, match="Only another OnlinePITC"):
        gp.merge(rbf_map())
    assert gp.num_points == 12


def test_bad_arguments_are_named():
    for fault, options in {
        "slice_size": {"support": [0.0], "slice_size": 0},
        "num_paths": {"support": [0.0], "num_paths": 2.5},
        "support must be points": {"support": []},
        "support is NaN or infinite in row 1": {"support": [0.0, torch.nan]},
    }.items():
        with pytest.raises(ValueError, match=fault):
            lg.OnlinePITC(rbf(), gaussian(0.2), **options)
    with pytest.raises(ValueError, match="ties 2 outputs"):
        lg.OnlinePITC(kernels.MultitaskKernel(rbf(), 2), gaussian(0.2), support=[0.0])


def test_data_too_precise_for_float64_warn_and_stay_finite():
    gp = lg.OnlinePITC(rbf(), gaussian(1e-9), support=[0.0, 0.5, 0.5, 1.0])
    with pytest.warns(lg.AccuracyWarning, match="Raise the noise"):
        gp.update(torch.full((50_000,), 0.5), torch.ones(50_000))
    assert gp([0.5]).mean.item() == pytest.approx(1, abs=1e-6)
    assert (gp([0.5, 0.7]).variance > 0).all()


def test_a_long_stream_does_not_drift():
    """Readings at support points leave nothing unexplained, so the answer is the exact GP's for their means."""
    support = torch.linspace(0, 6, 10, dtype=torch.float64)[:, None]
    gp, y = lg.OnlinePITC(rbf(), gaussian(0.05), support=support), support.T.sin() + 0.05 * torch.randn(500, 10)
    for values in y:
        gp.update(support, values)
    posterior = gp(support + 0.3)
    assert_equal((posterior.mean, posterior.covariance_matrix), exact(rbf(), support, y.mean(0), 5e-6, support + 0.3))


def test_each_greedy_point_explains_the_most_variance():
    kernel, candidates = rbf(), uniform(40, [4.0, 4.0])
    chosen, full = lg.OnlinePITC.greedy_support(kernel, candidates, 5), kernel(candidates).to_dense()
    rows = []
    for point in chosen:
        options = [[*rows, row] for row in range(40) if row not in rows]
        rows = max(options, key=lambda each: (full[each] * torch.linalg.solve(full[each][:, each], full[each])).sum())
        assert torch.equal(point, candidates[rows[-1]])
    assert len(rows) == 5
    assert len(lg.OnlinePITC.greedy_support(kernel, candidates[:3].repeat(600, 1), 10)) == 3


def test_the_marginal_likelihood_has_the_dense_gradient():
    support, x, y, _ = problem(27)
    gp = lg.OnlinePITC(rbf([1.0, 1.5]), gaussian(0.2), constant(0.3), support=support)
    found = gp.log_marginal_likelihood(x, y)
    expected = dense_pitc(gp.covar_module, support, x, y - gp.mean_module.constant, gp.likelihood.noise, x, 10)[2]
    assert_equal(found, expected)
    assert_equal(*(torch.autograd.grad(value, list(gp.parameters())) for value in (found, expected)))
    assert gp.num_points == 0


def test_hyperparameters_are_learned_from_a_stream():
    kernel, likelihood = kernels.ScaleKernel(kernels.RBFKernel()), gpytorch.likelihoods.GaussianLikelihood()
    gp = lg.OnlinePITC(kernel, likelihood, support=torch.linspace(0, 20, 25))
    optimizer = torch.optim.Adam(gp.parameters(), lr=0.2, betas=(0.8, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 80)
    for _ in range(80):
        x = uniform(100, [20.0])
        optimizer.zero_grad()
        (-gp.log_marginal_likelihood(x, 1 + draw(rbf(2.0, 1.5), x, 0.3))).backward()
        optimizer.step()
        schedule.step()
    learned = kernel.base_kernel.lengthscale, kernel.outputscale.sqrt(), likelihood.noise.sqrt()
    assert [value.item() for value in learned] == pytest.approx([2.0, 1.5**0.5, 0.3], rel=0.15)


def test_files_of_format_1_keep_opening():
    """It holds three readings of 3 at (0.3, 0.3), under mean 1, variance 4 and noise 1. The third is recent."""
    gp, spot = lg.load(Path(__file__).parents[1] / "io/maps/v1-pitc.lgm"), tensor([[0.3, 0.3]])
    for count in (3, 4):
        variance = 4 / (4 * count + 1)
        assert (gp(spot).mean.item(), gp(spot).variance.item()) == pytest.approx((1 + 2 * count * variance, variance))
        gp.update(spot, tensor([3.0]))


@pytest.mark.parametrize("kind", [gpytorch.kernels.PeriodicKernel, gpytorch.kernels.PiecewisePolynomialKernel])
def test_kernels_that_gpytorch_does_not_centre_work_in_utm_coordinates(kind):
    x = (1024 * torch.rand(60, 2, dtype=torch.float64)).round() / 512
    answers = []
    for points in (x, x + 5e6):
        kernel = gpytorch.kernels.ScaleKernel(kind())
        support = lg.OnlinePITC.greedy_support(kernel, points, 30)
        gp = lg.OnlinePITC(kernel, gpytorch.likelihoods.GaussianLikelihood(), support=support)
        posterior = gp.update(points[:55], x[:55, 0].sin())(points)
        answers.append((posterior.mean, posterior.covariance_matrix))
    torch.testing.assert_close(*answers, atol=1e-8, rtol=0)
