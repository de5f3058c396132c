"""A GMRFKernel's likelihood, entries and samples, and how its nodes behave in training."""

import copy
import pickle

import gpytorch
import pytest
import pytorch_lightning as pl
import torch
from gpytorch.distributions import MultivariateNormal
from torch.testing import assert_close

import gpytorch_localgrid as lg
from gpytorch_localgrid.kernels import gmrf_layout

from ..reference import draw, gaussian, scaled, tensor, uniform
from .gmrf_models import (
    CASES,
    case,
    dense_likelihood,
    matern,
    mesh,
    model_of,
    on_nodes,
    rough_survey,
    trend_for,
    two_scales,
)
from .models import Model, dense_settings, likelihood_of, with_gradient

TIGHT = {"atol": 1e-9, "rtol": 1e-8}


def assert_dense_likelihood(model, *inputs):
    value, gradient = with_gradient(model, *inputs)
    expected = dense_likelihood(model)
    slopes = torch.autograd.grad(expected, [*model.parameters(), *inputs])
    assert_close(value, expected, **TIGHT)
    assert_close(gradient, torch.cat([part.flatten() for part in slopes]), **TIGHT)


@pytest.fixture
def built(monkeypatch):
    """The sizes of the spaces that kernels make."""
    sizes, original = [], gmrf_layout.Space

    def counted(*args):
        sizes.append((space := original(*args)).size)
        return space

    monkeypatch.setattr(gmrf_layout, "Space", counted)
    return sizes


class TestLikelihood:
    @pytest.mark.parametrize("name", CASES)
    def test_it_and_all_its_gradients_are_exact(self, name):
        model = case(name, mean=trend_for(name))
        assert_dense_likelihood(model, model.train_inputs[0].requires_grad_(), model.train_targets.requires_grad_())

    def test_beyond_the_size_of_a_dense_factor(self, either_settings):
        model = model_of(*rough_survey(810), spacing=0.4, padding=1)
        assert_dense_likelihood(model)

    def test_many_points_need_no_dense_matrix_and_no_random_numbers(self, either_settings):
        model, state = model_of(*rough_survey(70_000), spacing=0.4), torch.get_rng_state()
        value, gradient = with_gradient(model)
        assert torch.equal(state, torch.get_rng_state())
        assert value.item() == pytest.approx(
            lg.GMRF.from_exact_gp(model).log_marginal_likelihood().item() / 70_000, abs=1e-10
        )
        values = []
        for step in (1e-5, -2e-5):
            model.likelihood.raw_noise.data += step
            values.append(likelihood_of(model).item())
        assert gradient[0].item() == pytest.approx((values[0] - values[1]) / 2e-5, abs=1e-7)

    def test_noise_for_each_point(self):
        noise = 10 ** (-3 * torch.rand(60, dtype=torch.float64))
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise, learn_additional_noise=True).double()
        assert_dense_likelihood(case("plain", likelihood=likelihood))

    @pytest.mark.parametrize(("nu", "span"), [(1, (8, 8)), (2, (8, 8)), (1.5, (40,))])
    def test_it_is_near_the_continuous_kernels(self, nu, span):
        x = uniform(300, span)
        y = draw(matern(nu), x, 0.2)
        ours, dense = model_of(x, y, matern(nu)), Model(x, y, gaussian(0.2), scaled(matern(nu), variance=1.3))
        found = with_gradient(ours)
        with dense_settings():
            assert_close(found, with_gradient(dense), atol=0.02, rtol=0)

    def test_float32(self):
        single = case("two scales").float()
        found = with_gradient(single)
        assert found[0].dtype == torch.float32
        assert_close(found, with_gradient(single.double()), atol=1e-5, rtol=0, check_dtype=False)

    def test_a_batch_is_its_entries(self):
        (x, y), two, lengths = rough_survey(), torch.Size([2]), [0.8, 2.0]
        x, y = torch.stack([x, 1.5 * x]), torch.stack([y, -y])
        batch = model_of(x, y, matern(1, [[[length]] for length in lengths], batch_shape=two), spacing=0.4)
        singles = [model_of(*data, matern(1, length), spacing=0.4) for *data, length in zip(x, y, lengths, strict=True)]
        assert_close(likelihood_of(batch), torch.stack([likelihood_of(single) for single in singles]), **TIGHT)
        queries = uniform(4, (4, 3))
        answers, found = [single.eval()(queries) for single in singles], batch.eval()(queries)
        assert_close(found.mean, torch.stack([answer.mean for answer in answers]), **TIGHT)
        assert_close(found.variance, torch.stack([answer.variance for answer in answers]), **TIGHT)

    def test_masked_targets_are_left_out_of_the_layout_too(self):
        x, y = rough_survey(span=(9,))
        masked, short = (
            model_of(x, y.index_fill(0, torch.arange(30), torch.nan), matern(1.5)),
            model_of(x[30:], y[30:], matern(1.5)),
        )
        with gpytorch.settings.observation_nan_policy("mask"):
            assert_close(2 * likelihood_of(masked), likelihood_of(short), **TIGHT)
            assert_close(masked.eval()(x[:5]).mean, short.eval()(x[:5]).mean, **TIGHT)

    @pytest.mark.parametrize("inside", [False, True])
    def test_active_dims(self, inside):
        x, y = rough_survey(span=(4, 50, 3))
        chosen = {"active_dims": [0, 2]}
        model = model_of(x, y, matern(**chosen if inside else {}), spacing=0.4, **{} if inside else chosen)
        plain = model_of(x[:, [0, 2]], y, spacing=0.4)
        assert_close(likelihood_of(model), likelihood_of(plain), **TIGHT)
        gp = lg.GMRF.from_exact_gp(model, on_features=True)
        assert_close(gp(x[:3, [0, 2]]).mean, model.eval()(x[:3]).mean, **TIGHT)

    def test_coordinates_far_from_the_origin(self):
        x, y = rough_survey()
        far = model_of(x + tensor([5e5, 6e6]), y, spacing=0.25)
        assert_close(with_gradient(far), with_gradient(model_of(x, y, spacing=0.25)), atol=1e-7, rtol=0)

    def test_a_lengthscale_of_very_many_measurements(self):
        x = torch.linspace(0, 1, 400, dtype=torch.float64)[:, None]
        y = draw(matern(2.5, 2.0), x, 0.2)
        with dense_settings():
            expected = with_gradient(Model(x, y, gaussian(0.2), scaled(matern(2.5, 2.0), variance=1.3)))
        assert_close(with_gradient(model_of(x, y, matern(2.5, 2.0))), expected, atol=1e-4, rtol=0)

    @pytest.mark.parametrize("name", ["two scales", "mesh"])
    def test_it_follows_the_device(self, name, device):
        model, queries = case(name), uniform(3, (4, 3))
        expected = (*with_gradient(model), model.eval()(queries).variance, model.covar_module(queries).to_dense())
        model, queries = model.train().to(device), queries.to(device)
        found = (*with_gradient(model), model.eval()(queries).variance, model.covar_module(queries).to_dense())
        assert {part.device for part in found} == {device}
        assert_close([part.cpu() for part in found], list(expected))


class TestOperator:
    def test_a_solve_and_its_gradient(self):
        model, rhs = case("two scales"), torch.randn(60, 3, dtype=torch.float64, requires_grad=True)
        x, sources = model.train_inputs[0], [*model.covar_module.parameters(), rhs]
        found = model.covar_module(x).evaluate_kernel().add_jitter(0.125).solve(rhs)
        expected = torch.linalg.solve(on_nodes(model, x) + 0.125 * torch.eye(60), rhs)
        assert_close(found, expected, **TIGHT)
        assert_close(*(torch.autograd.grad(each.square().sum(), sources) for each in (found, expected)), **TIGHT)

    @pytest.mark.parametrize("name", ["two scales", "pipe", "mesh"])
    def test_entries(self, name):
        model, x = case(name), uniform(12, (7, 7))
        kernel, sources = model.covar_module, list(model.covar_module.parameters())
        if name == "mesh":
            expected = on_nodes(model, x)
        else:
            images = [x + tensor([0, 5.0 * turns]) for turns in (range(-6, 7) if name == "pipe" else [0])]
            expected = kernel.outputscale * sum(kernel.base_kernel.base_kernel(x, each).to_dense() for each in images)
        found = kernel(x).to_dense()
        assert_close(found, expected, **TIGHT)
        assert_close(*(torch.autograd.grad(each.square().sum(), sources) for each in (found, expected)), **TIGHT)
        assert_close(kernel(x[:5], x[3:]).to_dense(), found[:5, 3:], **TIGHT)
        assert_close(kernel(x, diag=True), found.diagonal(), **TIGHT)
        assert_close(kernel(x[:5], x) @ x, found[:5] @ x, **TIGHT)

    @pytest.mark.parametrize("count", [40, 1100])
    def test_prior_samples_are_as_rough_as_the_field(self, count, either_settings):
        model, draws = model_of(*rough_survey(count), two_scales(), spacing=0.2, padding=1), 44_000 // count
        x = model.train_inputs[0]
        samples = model(x).sample(torch.Size([draws])) - model.mean_module(x)
        covariance = on_nodes(model, x) if count > 1000 else model.covar_module(x).to_dense()
        white = torch.linalg.solve_triangular(torch.linalg.cholesky(covariance), samples.T, upper=False)
        assert white.square().mean().item() == pytest.approx(1, abs=0.03)

    def test_the_gradient_of_prior_samples_is_unbiased(self):
        model = model_of(*rough_survey(1100), spacing=0.4, padding=1)
        x, sources = model.train_inputs[0], list(model.covar_module.parameters())
        samples = MultivariateNormal(0 * x[:, 0], model.covar_module(x)).rsample(torch.Size([300]))
        covariance = on_nodes(model, x)
        expected = torch.autograd.grad(covariance.diagonal().mean() - covariance.mean(), sources)
        assert_close(torch.autograd.grad(samples.var(1).mean(), sources), expected, atol=0, rtol=0.1)


class TestTraining:
    def test_the_nodes_are_made_once_while_the_lengthscales_stay_near(self, built):
        model = case("two scales")
        for _ in range(4):
            with_gradient(model)
            for parameter in model.parameters():
                parameter.data += 0.004
        assert len(built) == 1

    def test_the_likelihood_hardly_jumps_where_the_padding_changes(self, built):
        x = uniform(300, (8, 8))
        model, values = model_of(x, draw(matern(), x, 0.2), spacing=0.125), []
        for side in (1 - 1e-9, 1 + 1e-9):
            model.covar_module.base_kernel.base_kernel.lengthscale = tensor(2**0.25 * side)
            values.append(300 * likelihood_of(model).item())
        assert len(built) == 2
        assert values[0] == pytest.approx(values[1], abs=0.02)

    def test_copies_find_the_same_nodes_and_keep_no_plan(self):
        model, fresh, queries = case("two scales"), case("two scales"), uniform(3, (4, 3))
        size = len(pickle.dumps(model))
        with_gradient(model)
        model.covar_module.base_kernel.base_kernel.kernels[1].base_kernel.lengthscale = tensor(50.0)
        value = likelihood_of(model)
        assert len(pickle.dumps(model)) < 1.1 * size
        fresh.set_train_data(model.train_inputs, model.train_targets)
        fresh.load_state_dict(model.state_dict())
        with torch.no_grad():
            mean = model.eval()(queries).mean
        for other in (fresh, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
            assert_close(other.eval()(queries).mean, mean, **TIGHT)
            assert_close(likelihood_of(other.train()), value, **TIGHT)

    def test_new_data_and_options_are_followed(self):
        model = case("plain")
        likelihood_of(model)
        model.train_inputs[0].mul_(0.99)
        assert_dense_likelihood(model)
        model.covar_module.base_kernel.spacing = 0.3
        assert_dense_likelihood(model)

    @pytest.mark.parametrize("name", ["two scales", "mesh", "chain"])
    def test_after_inference_mode(self, name):
        model = case(name)
        expected = with_gradient(copy.deepcopy(model))
        with torch.inference_mode():
            likelihood_of(model)
            model.eval()(model.train_inputs[0][:3]).variance.sum()
        assert_close(with_gradient(model.train()), expected)

    def test_lbfgs_finds_what_the_dense_kernel_finds(self):
        x = uniform(250, (6, 6))
        y, found = draw(matern(1, [2.5, 0.8], 0.6), x, 0.1), []
        for wrap in (lambda base: lg.GMRFKernel(base, spacing=0.15), lambda base: base):
            model = Model(x, y, gaussian(0.2), scaled(wrap(base := matern(1, [1.2, 1.0], 0.3))))
            optimizer = torch.optim.LBFGS(model.parameters(), max_iter=15, line_search_fn="strong_wolfe")

            def closure(model=model, optimizer=optimizer):
                optimizer.zero_grad()
                (loss := -likelihood_of(model)).backward()
                return loss

            optimizer.step(closure)
            found.append(torch.cat([base.lengthscale[0], base.angle[None]]).detach())
        assert_close(*found, atol=0, rtol=0.15)

    def test_under_a_plain_lightning_module(self):
        class Module(pl.LightningModule):
            def __init__(self, model):
                super().__init__()
                self.model = model

            def training_step(self, batch):
                return -likelihood_of(self.model)

            def configure_optimizers(self):
                return torch.optim.Adam(self.parameters(), lr=0.1)

        model = model_of(*rough_survey(), mesh=mesh())
        before = likelihood_of(model).item()
        quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
        pl.Trainer(max_epochs=8, accelerator="cpu", **quiet).fit(Module(model), torch.utils.data.DataLoader([0]))
        assert likelihood_of(model).item() > before + 0.05
