import copy
import pickle

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood

import gpytorch_localgrid as lg

from ..reference import STENCIL, assert_alike, gaussian, rbf, scaled, tensor, uniform
from .models import Model, assert_same_predictions, base, dense_settings, pair, survey


@pytest.fixture
def queries():
    return uniform(30, (10, 10)) - 1


@pytest.mark.parametrize("fast", [False, True])
def test_it_predicts_as_the_exact_gp(fast, queries, either_settings):
    mean = gpytorch.means.LinearMean(2).double()
    ours, dense = pair(*survey(), mean=mean)
    with gpytorch.settings.fast_pred_var(fast):
        assert_same_predictions(ours, dense, torch.cat([queries, queries + 1e4]))
        found, expected = (model.likelihood(model(queries)).covariance_matrix for model in (ours, dense))
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=0.02)


def test_another_kernel():
    kernel = base(kernels.MaternKernel, (1.0,))
    assert_same_predictions(*pair(*survey(200, (30,), kernel), kernel), uniform(30, (30,)), STENCIL)


def test_without_lazy_kernels_and_without_variances(queries):
    ours, dense = pair(*survey())
    with gpytorch.settings.lazily_evaluate_kernels(False):
        assert_same_predictions(ours, dense, queries)
    with gpytorch.settings.skip_posterior_variances():
        torch.testing.assert_close(ours(queries).mean, dense(queries).mean, atol=1e-3, rtol=0)


def test_gradients_reach_the_query(queries):
    gradients = []
    for model in pair(*survey(), features=torch.nn.Linear(2, 2).double()):
        posterior = model.eval()(queries.requires_grad_())
        gradients.append(torch.autograd.grad((posterior.mean + posterior.variance).sum(), queries)[0])
    assert (gradients[0] - gradients[1]).norm() < 0.01 * gradients[1].norm()


@pytest.mark.parametrize("shape", [(), (2,), (3, 1), (3, 2)])
def test_a_batch_of_models_and_of_queries(shape):
    x, y = survey(100)
    kernel = base(batch_shape=torch.Size([2])).initialize(lengthscale=tensor([[[1.0, 1.5]], [[2.0, 1.0]]]))
    ours, dense = pair(x, torch.stack([y, -y]), kernel)
    queries = 8 * torch.rand(*shape, 5, 2, dtype=torch.float64)
    assert_same_predictions(ours, dense, queries)
    for cut in (..., (..., slice(1, 4))):
        found, expected = (model(queries) if cut is ... else model(queries)[cut] for model in (ours, dense))
        torch.testing.assert_close(found.variance, expected.variance, atol=0, rtol=0.05)
        torch.testing.assert_close(found.covariance_matrix, expected.covariance_matrix, atol=2e-3, rtol=0.05)


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize(("inputs", "targets"), [((), ()), ((), (3,)), ((3,), (3,))])
def test_fantasies_equal_a_model_of_all_the_data(inputs, targets, fixed, queries):
    (x, y), noise = survey(100), 0.01 + 0.1 * torch.rand(108, dtype=torch.float64)
    new_x, new_y = 8 * torch.rand(*inputs, 8, 2, dtype=torch.float64), 0.3 * torch.randn(*targets, 8).double()
    ours, _ = pair(x, y, likelihood=FixedNoiseGaussianLikelihood(noise[:100]) if fixed else None)
    before, fantasy = ours.eval()(queries).mean, ours
    for rows in (slice(0, 3), slice(3, 8)):
        options = {"noise": noise[100:][rows]} if fixed else {}
        fantasy = fantasy.get_fantasy_model(new_x[..., rows, :], new_y[..., rows], **options)
    all_x = torch.cat([x.expand(*targets, -1, -1), new_x.expand(*targets, -1, -1)], -2)
    all_y = torch.cat([y.expand(*targets, -1), new_y], -1)
    _, dense = pair(all_x, all_y, likelihood=FixedNoiseGaussianLikelihood(noise) if fixed else None)
    assert_same_predictions(fantasy, dense, queries, (0.05, 0.05))
    assert torch.equal(ours(queries).mean, before)


def test_masked_targets_are_left_out(queries):
    x, y = survey()
    ours, _ = pair(x, torch.cat([y[:300], y[300:] * torch.nan]))
    with gpytorch.settings.observation_nan_policy("mask"):
        assert_same_predictions(ours, pair(x[:300], y[:300])[1], queries)


def test_copies_new_data_and_loaded_values_are_followed(queries):
    ours, dense = pair(*survey())
    with torch.inference_mode():
        ours.eval()(queries)
    for twin in (ours, copy.deepcopy(ours), pickle.loads(pickle.dumps(ours))):
        assert_same_predictions(twin, dense, queries)
    other, other_dense = pair(*survey(50), base(lengthscale=(2.0, 2.0)))
    ours.set_train_data(*other.train_inputs, other.train_targets, strict=False)
    ours(queries)
    ours.load_state_dict(other.state_dict())
    assert_same_predictions(ours, other_dense, queries)


def test_a_changed_hyperparameter_is_never_answered_from_the_old_map(queries):
    ours, dense = pair(*survey())
    for (name, mine), theirs in zip(ours.named_parameters(), dense.parameters(), strict=True):
        if name.startswith("mean"):
            continue
        ours.eval()(queries)
        mine.data += 0.1
        theirs.data += 0.1
        with pytest.raises(RuntimeError, match=r"train\(\)"):
            ours(queries)
        assert_same_predictions(ours.train(), dense.train(), queries)


@pytest.mark.parametrize("fantasy", [False, True])
@pytest.mark.parametrize("changed", ["constant", "linear", "features"])
def test_a_mean_or_network_changed_in_eval_mode_rebuilds_the_map(changed, fantasy, queries):
    features = torch.nn.Linear(2, 2).double()
    torch.nn.init.eye_(features.weight)
    mean = None if changed == "constant" else gpytorch.means.LinearMean(2).double()
    models, more = pair(*survey(150), mean=mean, features=features), survey(5)
    with torch.inference_mode(not fantasy):
        models[0].eval()(queries)
    for model in models:
        for parameter in (model.features if changed == "features" else model.mean_module).parameters():
            parameter.data += 0.2
    if fantasy:
        with torch.no_grad():
            models[1].eval()(queries)
            models = [model.get_fantasy_model(*more) for model in models]
    assert_same_predictions(*models, queries)
    maps = models[0].prediction_strategy._maps
    models[0](queries[:7].expand(3, -1, -1))
    assert models[0].prediction_strategy._maps is maps


@pytest.mark.skipif(torch.__version__ < "2.5", reason="torch 2.4 cannot compile an ExactGP with any kernel")
def test_a_prediction_runs_under_torch_compile(queries):
    model = pair(*survey(50))[0].eval()

    def answer(at):
        posterior = model(at)
        return posterior.mean + posterior.stddev

    torch.compiler.reset()
    with torch.no_grad():
        torch.testing.assert_close(torch.compile(answer, backend="eager")(queries), answer(queries))


def test_a_changed_fixed_noise_is_noticed(queries):
    model = pair(*survey(20), likelihood=FixedNoiseGaussianLikelihood(torch.ones(20).double()))[0].eval()
    model(queries)
    model.likelihood.noise = torch.full((20,), 0.1)
    with pytest.raises(RuntimeError, match=r"train\(\)"):
        model(queries)


def test_a_product_over_different_columns(queries):
    kernel = base(lengthscale=(1.0,), active_dims=[0]) * base(lengthscale=(2.0,), active_dims=[1])
    assert_same_predictions(*pair(*survey(kernel=kernel), kernel), queries)


@pytest.mark.parametrize("count", [0, 1])
def test_hardly_any_training_points(count, queries):
    ours, dense = pair(*(part[:count] for part in survey(2)))
    densities = [
        model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets)
        for model in (ours, dense)[: 1 + count]
    ]
    torch.testing.assert_close(densities[0], densities[-1] * count, atol=1e-6, rtol=0)
    assert_same_predictions(ours, dense, queries)


class TestConversion:
    @pytest.mark.parametrize(("ard", "height"), [(True, 12), (False, 12), (False, 18)])
    def test_from_kiss_gp_with_the_lengthscales_in_effect(self, ard, height, queries):
        model, _ = pair(*survey())
        held = base() if ard else kernels.RBFKernel().initialize(lengthscale=1.5)
        model.covar_module.base_kernel = kernels.GridInterpolationKernel(held, 100, 2, [(-4, 12), (-4, height)])
        expected = model.double().eval().covar_module(queries[:40]).to_dense()  # which leaves a cache
        gp = lg.LocalGridGP.from_exact_gp(model)
        assert gp.num_points == 400
        torch.testing.assert_close(gp.covar_module(queries[:40]).to_dense(), expected, atol=2e-3, rtol=0)

    def test_from_kiss_gp_of_a_plain_rbf_only(self):
        model, _ = pair(*survey())
        model.covar_module.base_kernel = kernels.GridInterpolationKernel(base(), [30, 40], 2).double()
        with pytest.raises(ValueError, match="grid sizes differ"):
            lg.LocalGridGP.from_exact_gp(model)
        model.covar_module.base_kernel.base_kernel = base(kernels.MaternKernel)
        with pytest.raises(ValueError, match="each axis"):
            lg.LocalGridGP.from_exact_gp(model)

    def test_what_no_map_can_be_made_from(self):
        x, y = survey(50)
        with pytest.raises(ValueError, match="Build a map, and update"):
            lg.LocalGridGP.from_exact_gp(pair(x, y.index_fill(0, torch.tensor(3), torch.nan))[1])
        model = pair(x, y)[1]
        model.covar_module = kernels.InducingPointKernel(model.covar_module, x[:5], model.likelihood)
        with pytest.raises(ValueError, match="inducing points"):
            lg.LocalGridGP.from_exact_gp(model)

    def test_from_botorch_without_transforms_only(self, queries):
        models = pytest.importorskip("botorch.models")
        x, y = survey(50)
        plain = models.SingleTaskGP(x / 8, y[:, None], outcome_transform=None)
        assert_alike(lg.LocalGridGP.from_exact_gp(plain), plain.eval(), queries / 8)
        for options in ({}, {"outcome_transform": None, "input_transform": models.transforms.Normalize(2)}):
            with pytest.raises(ValueError, match="_transform=None"):
                lg.LocalGridGP.from_exact_gp(models.SingleTaskGP(x / 8, y[:, None], **options), on_features=True)

    @pytest.mark.parametrize("which", [0, 1], ids=["swapped", "plain"])
    def test_the_map_answers_alike_goes_on_and_saves(self, which, queries, tmp_path):
        x, y = survey()
        model = pair(x[:300], y[:300], mean=gpytorch.means.LinearMean(2).double())[which]
        gp = lg.LocalGridGP.from_exact_gp(model)
        assert model.training
        assert_alike(gp, model.eval(), queries)
        model.set_train_data(x, y, strict=False)
        lg.save(gp.update(x[300:], y[300:]), tmp_path / "map.lgm")
        assert_alike(lg.load(tmp_path / "map.lgm"), model, queries)
        model.likelihood.noise = 1.0
        assert gp(queries).mean.isfinite().all()

    def test_fixed_and_learned_noise(self, queries):
        likelihood = FixedNoiseGaussianLikelihood(torch.logspace(-2, 0, 400), learn_additional_noise=True).double()
        ours, dense = pair(*survey(), likelihood=likelihood)
        gp = lg.LocalGridGP.from_exact_gp(ours)
        assert_alike(gp, dense.eval(), queries)
        assert gp.likelihood.noise_covar.noise.numel() == 0

    def test_a_batch_becomes_outputs(self, queries):
        x, y = survey()
        kernel = base(batch_shape=torch.Size([2])).initialize(lengthscale=tensor([[[1.0, 1.5]], [[2.0, 1.0]]]))
        ours, dense = pair(x, torch.stack([y, x[:, 0].sin()]), kernel)
        with dense_settings():
            expected = dense.eval()(queries).mean.T
        torch.testing.assert_close(lg.LocalGridGP.from_exact_gp(ours)(queries).mean, expected, atol=5e-3, rtol=0)

    def test_transformed_inputs_must_be_asked_for(self, queries):
        (x, y), layer = survey(), torch.nn.Linear(2, 2).double()
        selected = scaled(lg.LocalGridKernel(base(lengthscale=(1.0,), active_dims=[1])))
        cases = [(pair(x, y, features=layer)[0], layer), (Model(x, y, gaussian(1.0), selected), lambda x: x[:, 1:])]
        for model, transform in cases:
            with pytest.raises(ValueError, match="on_features=True"):
                lg.LocalGridGP.from_exact_gp(model)
            gp = lg.LocalGridGP.from_exact_gp(model, on_features=True)
            assert_alike(lambda x, gp=gp, transform=transform: gp(transform(x)), model.eval(), queries)

    def test_a_mean_that_is_not_a_module_is_refused(self):
        model = pair(*survey())[0]
        del model.mean_module
        model.mean_module = lambda x: x[:, 0]
        with pytest.raises(ValueError, match="mean_module"):
            lg.LocalGridGP.from_exact_gp(model)

    def test_a_map_takes_the_wrapped_kernel_too(self, queries, tmp_path):
        x, y = survey()
        gp = lg.LocalGridGP(scaled(lg.LocalGridKernel(rbf().base_kernel)), gaussian(0.1)).update(x, y)
        lg.save(gp, tmp_path / "map.lgm")
        assert_alike(lg.load(tmp_path / "map.lgm"), lg.LocalGridGP(rbf(), gaussian(0.1)).update(x, y), queries)
