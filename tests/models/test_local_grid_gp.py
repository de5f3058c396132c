"""What `LocalGridGP` accepts, refuses and returns."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels, likelihoods

import gpytorch_localgrid as lg
from gpytorch_localgrid.solvers import batch

from ..reference import assert_alike, assert_exact, constant, draw, gaussian, rbf, rbf_map, scaled, tensor, uniform


@pytest.fixture
def mapped():
    x = uniform(200, [6.0, 6.0])
    return rbf_map().update(x, draw(rbf(), x, 0.1))


@pytest.mark.parametrize(
    ("kernel", "reason"),
    [
        (kernels.LinearKernel(), "not a stationary kernel"),
        (kernels.RBFKernel() + kernels.LinearKernel(), "not stationary"),
        (kernels.RBFKernel() * kernels.PolynomialKernel(2), "not stationary"),
        (kernels.PeriodicKernel(), "decays too slowly"),
        (kernels.RQKernel(), "decays too slowly"),
        (kernels.ConstantKernel(), "does not decay"),
        (kernels.RBFKernel(ard_num_dims=4), "1 to 3 input dimensions"),
        (kernels.RBFKernel(active_dims=[0]), "active_dims"),
        (kernels.MultitaskKernel(kernels.RBFKernel(), 2), "couples several outputs"),
    ],
)
def test_kernels_that_cannot_work_are_refused_with_the_reason(kernel, reason):
    with pytest.raises(ValueError, match=reason):
        lg.LocalGridGP(kernel, gaussian(0.1))


def test_likelihoods_that_cannot_work_are_refused():
    with pytest.raises(TypeError, match="Gaussian noise"):
        lg.LocalGridGP(rbf(), likelihoods.BernoulliLikelihood())
    with pytest.raises(ValueError, match="rank=0"):
        lg.LocalGridGP(rbf(), likelihoods.MultitaskGaussianLikelihood(2, rank=1))


def test_flat_inputs():
    x = torch.linspace(0, 5, 20, dtype=torch.float64)
    assert_alike(rbf_map().update(x, x.sin()), rbf_map().update(x[:, None], x.sin()[:, None]), x, (1e-12, 1e-12))
    gp = rbf_map().update([1.0, 2.0], 3.0).update(np.array([1.5, 2.0]), np.float64(3.0))
    assert gp.bounds.tolist() == [[1, 2], [1.5, 2]]
    assert gp([1.2, 2.0]).mean.item() == pytest.approx(3, abs=0.1)


def test_masked_values_are_missing_values():
    with pytest.raises(ValueError, match="row 1"):
        rbf_map().update([0.0, 1.0], np.ma.array([1.0, 2.0], mask=[False, True]))


def test_a_refused_first_batch_fixes_nothing():
    gp = rbf_map()
    with pytest.raises(ValueError, match="too far from the origin"):
        gp.update([[0.0, 1e20]], [1.0])
    gp.covar_module.outputscale = 2.0
    assert gp.update([0.0], [1.0])([50.0]).variance.item() == pytest.approx(2)


def test_fixed_noise_must_come_with_each_batch():
    likelihood = likelihoods.FixedNoiseGaussianLikelihood(torch.ones(3), learn_additional_noise=True).double()
    likelihood.second_noise = 0.02
    gp, x, noise = lg.LocalGridGP(rbf(), likelihood), uniform(50, [9.0]), 0.01 + uniform(50, [0.1])[:, 0]
    with pytest.raises(ValueError, match="noise="):
        gp.update(x, x[:, 0].sin())
    assert_exact(gp.update(x, x[:, 0].sin(), noise), x, x[:, 0].sin(), noise + 0.02, x + 0.1)


def test_replaced_modules_and_options_are_noticed(mapped):
    original, mapped.covar_module = mapped.covar_module, scaled(kernels.MaternKernel(), 1.0)
    with pytest.raises(RuntimeError, match="kind of ScaleKernel"):
        mapped([[1.0, 1.0]])
    mapped.covar_module = original
    mapped.covar_module.base_kernel.lengthscale = 2.0
    with pytest.raises(RuntimeError, match=r"lengthscale \(1 and 2\)"):
        mapped([[1.0, 1.0]])
    x = uniform(30, [5.0])
    assert_exact(mapped.reset().update(x, x[:, 0].sin()), x, x[:, 0].sin(), 0.01, x + 0.1)


def test_state_dict_of_another_kernel_is_refused(mapped):
    other = lg.LocalGridGP(scaled(kernels.MaternKernel(), 1.0), gaussian(0.1)).update([[0.0, 0.0]], [1.0])
    with pytest.raises(ValueError, match="another kernel"):
        other.load_state_dict(mapped.state_dict())
    linear = lg.LocalGridGP(rbf(3.0), gaussian(0.2), gpytorch.means.LinearMean(2)).update([[0.0, 0.0]], [1.0])
    before = linear([[1.0, 1.0]]).mean
    with pytest.raises(ValueError, match="another mean"):
        linear.load_state_dict(mapped.state_dict(), strict=False)
    assert linear([[1.0, 1.0]]).mean == before


def test_state_dict_inside_another_module(mapped):
    outer = torch.nn.ModuleDict({"map": rbf_map(3.0, 0.5)})
    outer.load_state_dict(torch.nn.ModuleDict({"map": mapped}).state_dict())
    assert_alike(outer["map"], mapped, uniform(10, [6.0, 6.0]), (1e-12, 1e-12))


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        (lambda: rbf_map(1.1), "lengthscale"),
        (lambda: rbf_map(variance=1.2), "outputscale"),
        (lambda: rbf_map(spacing=0.5), "spacing"),
        (lambda: rbf_map(prediction=lg.LocalPrediction(1.0)), "prediction"),
        (lambda: lg.LocalGridGP(scaled(kernels.MaternKernel(), 1.0), gaussian(0.1)), "kind of kernel"),
        (lambda: lg.LocalGridGP(rbf(), gaussian(0.1), gpytorch.means.LinearMean(2)), "mean"),
    ],
)
def test_maps_that_cannot_be_merged_say_what_differs(mapped, other, difference):
    with pytest.raises(ValueError, match=difference):
        mapped.merge(other().update([[0.0, 0.0]], [1.0]))
    assert mapped.num_points == 200


def test_other_merges_that_are_refused(mapped):
    with pytest.raises(ValueError, match="2 and 1 input dimensions"):
        mapped.merge(rbf_map().update([0.0], [1.0]))
    with pytest.raises(ValueError, match="twice"):
        mapped.merge(mapped)
    mapped.memory_limit = mapped.nbytes
    with pytest.raises(lg.MapSizeError):
        mapped.merge(rbf_map().update([[100.0, 0.0]], [1.0]))


@pytest.mark.parametrize(("kernel", "size"), [(rbf, [6.0, 6.0]), (lambda: scaled(kernels.MaternKernel(), 1.0), [20.0])])
def test_merging_across_means_and_noises(kernel, size):
    x = uniform(200, size)
    y, noise = 100 + draw(kernel(), x, 0.1), tensor([0.01] * 100 + [0.04] * 100)
    first, second, whole = (
        lg.LocalGridGP(kernel(), gaussian(std), constant(mean), spacing=0.4)
        for std, mean in ((0.1, 100.0), (0.2, -300.0), (0.1, 100.0))
    )
    first.update(x[:100], y[:100]).merge(second.update(x[100:], y[100:]).solve())
    assert_alike(first, whole.update(x, y, noise), 2 * uniform(30, size))


def test_float32_and_float64_modules_make_the_same_lattice():
    x = 5e6 + uniform(40, [2.0, 2.0])
    y = torch.sin(3 * x[:, 0])
    gp = rbf_map(0.3).float().update(x[:20], y[:20]).merge(rbf_map(0.3).update(x[20:], y[20:]))
    assert_alike(gp, rbf_map(0.3).update(x, y), x + 0.05)


def test_the_posterior_works_as_a_gpytorch_distribution(mapped):
    queries = uniform(6, [8.0, 8.0])
    posterior = mapped(queries)
    assert isinstance(posterior, gpytorch.distributions.MultivariateNormal)
    dense = gpytorch.distributions.MultivariateNormal(posterior.mean, posterior.covariance_matrix)
    noisy, values = mapped.likelihood(mapped(queries)), dense.sample()
    torch.testing.assert_close(noisy.variance, dense.variance + 0.01)
    torch.testing.assert_close(noisy.log_prob(values), mapped.likelihood(dense).log_prob(values))
    torch.testing.assert_close(mapped(queries).log_prob(values), dense.log_prob(values))
    torch.testing.assert_close(mapped(queries).confidence_region(), dense.confidence_region())
    torch.testing.assert_close(mapped(queries)[1:4].covariance_matrix, mapped(queries[1:4]).covariance_matrix)
    torch.testing.assert_close((mapped(queries) * 2 + 1).variance, 4 * dense.variance)
    torch.testing.assert_close(mapped(queries).expand(torch.Size([3])).variance, dense.variance.expand(3, -1))


def test_samples_have_the_joint_covariance(mapped):
    posterior = mapped(torch.cat([uniform(5, [8.0, 8.0]), tensor([[1.0, 1.0]] * 2)]))
    samples = posterior.sample(torch.Size([40_000]))
    scale = posterior.stddev * posterior.stddev[:, None]
    assert ((samples.T.cov() - posterior.covariance_matrix) / scale).abs().max() < 0.03


def test_many_samples_keep_their_full_variance():
    x = uniform(2000, [1000.0])
    posterior = rbf_map().update(x, x[:, 0].sin())(uniform(1200, [1000.0]))
    assert ((posterior.sample(torch.Size([50])) - posterior.mean) / posterior.stddev).std() == pytest.approx(
        1, abs=0.03
    )


def test_batches_of_queries(mapped):
    queries = uniform(12, [6.0, 6.0]).reshape(2, 2, 3, 2)
    posterior, last = mapped(queries), mapped(queries[1, 1])
    assert posterior.batch_shape == (2, 2)
    torch.testing.assert_close(posterior.mean[1, 1], last.mean)
    torch.testing.assert_close(posterior.covariance_matrix[1, 1], last.covariance_matrix)


def test_a_joint_covariance_is_that_of_the_moment_of_the_query(mapped):
    queries = uniform(6, [6.0, 6.0])
    expected, lazy = mapped(queries).covariance_matrix, mapped(queries)
    mapped.update(queries, torch.zeros(6))
    torch.testing.assert_close(lazy.covariance_matrix, expected)


def test_a_huge_raster_has_variances_but_no_joint_covariance():
    posterior = rbf_map().update([0.0], [1.0])(torch.linspace(-1e4, 1e4, 300_001, dtype=torch.float64))
    assert posterior.variance.min().item() == pytest.approx(0.01 / 1.01, rel=1e-3)
    with pytest.raises(lg.MapSizeError, match=r"\.variance"):
        posterior.covariance_matrix  # noqa: B018


def test_an_empty_map_is_the_prior():
    gp, queries = rbf_map([1.0, 2.0], variance=3.0, mean=5.0), uniform(4, [3.0, 3.0])
    assert gp(queries).mean.tolist() == [5.0] * 4
    torch.testing.assert_close(gp(queries).covariance_matrix, gp.covar_module(queries).to_dense().detach())
    assert gp.bounds is None


def test_work_is_done_only_where_something_changed(monkeypatch):
    x, solved, solve = uniform(40_000, [100.0, 100.0]), [], batch._conjugate_gradients
    gp = rbf_map().update(x, x[:, 0].sin()).solve()
    monkeypatch.setattr(batch, "_conjugate_gradients", lambda store, tiles: (solved.append(tiles), solve(store, tiles)))
    gp(x[:100])
    assert not solved
    gp.update(50 + uniform(100, [2.0, 2.0]), torch.zeros(100))(x[:100])
    assert np.abs(np.concatenate(solved) * 4.8 - 50).max() < 30


def test_a_region_solved_in_parts_is_the_same(monkeypatch):
    x = uniform(1500, [22.0, 22.0])
    y, reports = draw(rbf(), x, 0.1), []
    monkeypatch.setattr(batch, "_PART_BYTES", 2**19)
    gp = rbf_map().update(x, y).solve(lambda done, total: reports.append((done, total)))
    assert len(reports) > 1
    assert reports[-1][0] == reports[-1][1]
    assert_exact(gp, x, y, 0.01, uniform(100, [22.0, 22.0]))


def test_slices_of_a_large_posterior_stay_lazy():
    x, queries = uniform(50, [9.0]), uniform(60_000, [9.0])
    gp = rbf_map().update(x, torch.cat([x.sin(), x.cos()], 1), torch.cat([0.01 + 0 * x, 0.5 + 0 * x], 1))
    posterior = gp(queries)
    torch.testing.assert_close(posterior[:, 1].variance, posterior.variance[:, 1])
    torch.testing.assert_close(posterior[:, 1][2:5].covariance_matrix, gp(queries[2:5]).covariance_matrix[1::2, 1::2])


@pytest.mark.parametrize("transform", [torch.func.jacfwd, torch.func.grad])
def test_other_ways_to_differentiate_are_refused_and_not_zero(mapped, transform):
    with pytest.raises(NotImplementedError, match=r"autograd\.grad"):
        transform(lambda x: mapped(x).mean.sum())(tensor([[1.0, 1.0]]))
    with torch.autograd.forward_ad.dual_level(), pytest.raises(NotImplementedError):
        mapped(torch.autograd.forward_ad.make_dual(tensor([[1.0, 1.0]]), tensor([[1.0, 0.0]])))


@pytest.mark.parametrize("count", [1, 200])
def test_noise_too_small_for_float64_warns_and_still_interpolates(mapped, count):
    x, y = tensor([[30.3, 1.0]]).expand(count, 2), torch.full((count,), 0.5, dtype=torch.float64)
    before = mapped([[1.0, 1.0]]).variance
    with pytest.warns(lg.AccuracyWarning, match="noise is realistic"):
        mapped.update(x, y, 1e-30)
    assert mapped(x[:1]).mean.item() == pytest.approx(0.5, abs=1e-5)
    torch.testing.assert_close(mapped([[1.0, 1.0]]).variance, before)


def test_changed_batch_statistics_of_a_mean_network_are_noticed():
    x = uniform(20, [5.0])
    gp = lg.LocalGridGP(rbf(), gaussian(0.1), torch.nn.BatchNorm1d(1).double()).update(x, x[:, 0])
    gp.mean_module(x)
    with pytest.raises(RuntimeError, match="running_mean"):
        gp(x)
