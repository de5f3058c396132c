"""A GMRFKernel's predictions, the maps that it becomes, and those maps under BoTorch and Lightning."""

import copy

import gpytorch
import pytest
import torch
from torch.testing import assert_close

import gpytorch_localgrid as lg

from ..reference import assert_within, draw, errors, gaussian, scaled, tensor, uniform
from .gmrf_models import CASES, case, dense_posterior, matern, model_of, rough_survey, trend_for
from .models import Model, dense_settings, likelihood_of

TIGHT = {"atol": 1e-8, "rtol": 1e-8}


def near_and_far(name):
    span = CASES[name][1]
    return torch.cat([uniform(6, span), 6 * uniform(6, span) - 2 * tensor(span), 1e4 + uniform(2, span)])


def assert_same(found, mean, covariance):
    assert_close(found.mean, mean, **TIGHT)
    assert_close(found.variance, covariance.diagonal(dim1=-2, dim2=-1), **TIGHT)
    assert_close(found.covariance_matrix, covariance, **TIGHT)


@pytest.mark.parametrize("name", CASES)
def test_the_model_its_map_and_the_file_give_the_dense_posterior(name, tmp_path):
    model, queries = case(name, mean=trend_for(name)), near_and_far(name)
    expected, gp = dense_posterior(model, queries), lg.GMRF.from_exact_gp(model)
    assert gp.log_marginal_likelihood().item() == pytest.approx(60 * likelihood_of(model).item(), abs=1e-7)
    lg.save(gp, tmp_path / "site.lgm")
    for each in (model.eval(), gp, lg.load(tmp_path / "site.lgm")):
        assert_same(each(queries), *expected)


def test_noise_for_each_point(either_settings):
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(0.01 + torch.rand(60, dtype=torch.float64))
    model, queries = case("plain", likelihood=likelihood).eval(), near_and_far("plain")
    for each in (model, lg.GMRF.from_exact_gp(model)):
        assert_same(each(queries), *dense_posterior(model, queries))


def test_it_is_near_the_continuous_kernels_posterior():
    x, queries = uniform(300, (8, 8)), uniform(100, (10, 10)) - 1
    y = draw(matern(), x, 0.2)
    dense = Model(x, y, gaussian(0.2), scaled(matern(), variance=1.3)).eval()
    with dense_settings():
        expected = dense(queries)
    for found in (model_of(x, y).eval()(queries), lg.GMRF.from_exact_gp(dense)(queries)):
        assert_within(errors(found.mean, found.stddev, expected.mean, expected.stddev), (0.1, 0.1))


def test_float32_and_the_gradient_of_a_query():
    model, at = case("rotated").eval(), uniform(3, (4, 3)).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: (model(x).mean, model(x).variance), at, atol=1e-6)
    found = copy.deepcopy(model).float()(at.float())
    assert found.mean.dtype == found.variance.dtype == torch.float32
    assert_close(found.mean, model(at).mean.float(), atol=1e-5, rtol=0)


def test_posterior_samples():
    model, queries = case("two scales").eval(), near_and_far("two scales")
    mean, covariance = dense_posterior(model, queries)
    samples = model(queries).sample(torch.Size([2000])) - mean
    white = torch.linalg.solve_triangular(torch.linalg.cholesky(covariance), samples.T, upper=False)
    assert_close(white @ white.T / 2000, torch.eye(len(queries), dtype=torch.float64), atol=0.12, rtol=0)


def test_fantasies():
    (x, y), queries = rough_survey(), uniform(5, (6, 3))
    model, new_x, new_y = model_of(x, y, spacing=0.4).eval(), uniform(3, (7, 3)), torch.randn(2, 3).double()
    before = model(queries).mean
    found = model.get_fantasy_model(new_x, new_y)(queries)
    for index, values in enumerate(new_y):
        mean, covariance = dense_posterior(
            model_of(torch.cat([x, new_x]), torch.cat([y, values]), spacing=0.4), queries
        )
        assert_close((found.mean[index], found.covariance_matrix[index]), (mean, covariance), **TIGHT)
    assert_close(model(queries).mean, before)


@pytest.mark.parametrize("count", [0, 1])
def test_hardly_any_data(count):
    model = model_of(*rough_survey(count)).eval()
    assert model(tensor([[50.0, 50.0]])).variance.item() == pytest.approx(1.3)
    assert model(uniform(0, (1, 1))).mean.shape == (0,) if count else lg.GMRF.from_exact_gp(model).num_points == 0


def test_a_batch_becomes_outputs():
    x, y = rough_survey()
    model = model_of(x, torch.stack([y, -y]), matern(1, [[[0.8]], [[2.0]]], batch_shape=torch.Size([2])), spacing=0.4)
    assert_close(lg.GMRF.from_exact_gp(model)(x[:4]).mean.T, model.eval()(x[:4]).mean, **TIGHT)


def test_a_map_takes_the_kernels_options_and_shares_its_parameters():
    kernel = scaled(lg.GMRFKernel(base := matern(), spacing=0.4, period=(None, 6.0), padding=2, memory_limit=1e9))
    gp = lg.GMRF(kernel, gaussian(0.2))
    assert (tuple(gp._options), gp.memory_limit) == (((0.4, 0.4), (None, 6.0), 2.0), 1e9)
    assert gp.covar_module.base_kernel is base
    assert gp.covar_module.raw_outputscale is kernel.raw_outputscale
    assert lg.GMRF(kernel, gaussian(0.2), spacing=0.2).spacing == (0.2, 0.2)
    assert lg.GMRF.from_exact_gp(case("plain"), spacing=0.3).spacing == (0.3, 0.3)


class TestBoTorch:
    @pytest.fixture(autouse=True)
    def _installed(self):
        pytest.importorskip("botorch")

    def test_a_fantasy_of_a_map_is_its_update(self):
        gp, queries = lg.GMRF.from_exact_gp(case("two scales")), uniform(4, (4, 3))
        model, x, y = lg.botorch.MapModel(gp), 1 + uniform(3, (2, 1)), torch.randn(2, 3, 1, dtype=torch.float64)
        found = model.condition_on_observations(x, y).posterior(queries).distribution
        for index, values in enumerate(y):
            expected = copy.deepcopy(gp).update(x, values)(queries)
            assert_close(found.mean[index], expected.mean, **TIGHT)
            assert_close(found.covariance_matrix[index], expected.covariance_matrix, **TIGHT)
            plain = model.condition_on_observations(x, values).posterior(queries).distribution
            assert_same(plain, expected.mean, expected.covariance_matrix)

    def test_acquisition_functions_of_a_map_have_their_gradients(self):
        from botorch.acquisition import qNegIntegratedPosteriorVariance, qUpperConfidenceBound

        model, at = lg.botorch.MapModel(lg.GMRF.from_exact_gp(case("plain"))), uniform(4, (4, 3)).reshape(2, 2, 2)
        for function in (qUpperConfidenceBound(model, 2.0), qNegIntegratedPosteriorVariance(model, uniform(5, (4, 3)))):
            assert torch.autograd.gradcheck(function, at.requires_grad_(), atol=1e-6)

    @pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
    def test_the_kernel_in_a_single_task_gp(self):
        from botorch.fit import fit_gpytorch_mll
        from botorch.models import SingleTaskGP

        x, y = rough_survey(span=(9,))
        model = SingleTaskGP(x, y[:, None], covar_module=scaled(lg.GMRFKernel(matern(1.5), spacing=0.1)))
        fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
        at = uniform(6, (9,)).reshape(3, 2, 1)
        assert_close(model.posterior(at).mean, at.sin(), atol=0.3, rtol=0)
