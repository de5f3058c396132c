"""What the steps learn."""

import copy

import gpytorch
import pytest
import torch
from gpytorch import kernels, priors
from torch import nn

import gpytorch_localgrid as lg
from gpytorch_localgrid.lightning import MapDataModule, MapModule
from gpytorch_localgrid.lightning.objective import batch_loss
from gpytorch_localgrid.models.inputs import read_batch

from ..reference import assert_within, constant, draw, errors, exact, gaussian, rbf, rbf_map, scaled, tensor, uniform
from .helpers import assert_map_of, default_map, loader, rough_module, survey, trainer, values


def dense_loss(gp, x, y, noise):
    covariance = gp.covar_module(x).to_dense() + torch.diag(noise.expand(len(x)))
    return -torch.distributions.MultivariateNormal(gp.mean_module(x), covariance).log_prob(y)


def as_batch(x, y, noise=None):
    return read_batch(x, y, noise, None, None, x.device, False)._replace(x=x)


@pytest.mark.parametrize("given", [False, True], ids=["learned noise", "given noise"])
def test_the_loss_and_its_gradients_are_the_dense_ones(given, either_settings):
    x, y = survey(60)
    x.requires_grad_()
    base = kernels.MaternKernel(ard_num_dims=2, lengthscale_prior=priors.GammaPrior(3.0, 2.0))
    gp = lg.LocalGridGP(scaled(base, [0.8, 1.4], 2.0), gaussian(0.2), constant(0.3))
    noise = 0.01 + torch.rand(60, dtype=torch.float64) if given else None
    found = batch_loss(gp, as_batch(x, y, noise), total=500)
    prior = base.lengthscale_prior.log_prob(base.lengthscale).sum()
    wanted = dense_loss(gp, x, y, noise if given else gp.likelihood.noise) / 60 - prior / 500
    assert found.item() == pytest.approx(wanted.item(), rel=1e-7)
    inputs = [x, *gp.parameters()]
    slopes = [torch.autograd.grad(loss, inputs, materialize_grads=True) for loss in (found, wanted)]
    torch.testing.assert_close(*slopes, rtol=1e-5, atol=1e-8)


def test_a_large_batch_is_cut_into_patches_that_leave_no_point_out():
    (near, first), (far, second) = survey(150), survey(151)
    gp, far, order = rbf_map(), far + 100, torch.randperm(301)
    wanted = (dense_loss(gp, near, first, tensor(0.01)) + dense_loss(gp, far, second, tensor(0.01))) / 301
    found = batch_loss(gp, as_batch(torch.cat([near, far])[order], torch.cat([first, second])[order]), 301)
    assert found.item() == pytest.approx(wanted.item(), abs=1e-7)


@pytest.mark.parametrize("items", ["points", "batches"])
def test_the_priors_count_once_an_epoch(items):
    x, y = survey(90)
    base = kernels.RBFKernel(lengthscale_prior=priors.GammaPrior(3.0, 20.0))
    gp = lg.LocalGridGP(scaled(base, 1.0), gaussian(0.1), constant(0.0))
    batches = torch.utils.data.DataLoader(list(zip(x.split(60), y.split(60), strict=True)), batch_size=None)
    run = trainer(max_epochs=1)
    run.fit(MapModule(gp, lr=0, initialize=False), loader(x, y, batch_size=60) if items == "points" else batches)
    wanted = dense_loss(gp, x[60:], y[60:], tensor(0.01)) / 30 - base.lengthscale_prior.log_prob(tensor(1.0)) / 90
    assert run.callback_metrics["train_loss"].item() == pytest.approx(wanted.item(), rel=1e-5)


def test_training_reaches_the_optimum_that_fit_finds():
    x, y = survey(120)
    module = rough_module(lr=0.08)
    trainer(max_epochs=100).fit(module, loader(x, y, batch_size=120))
    torch.testing.assert_close(values(module.gp), values(lg.fit(rbf_map(), x, y)), rtol=0.02, atol=0.005)


def test_default_float32_modules_suit_real_units():
    x, y = survey(400, (12.0, 12.0))
    x, y = 300 * x + tensor([5e5, 6e6]), 5000 + 40 * y
    module, data, run = MapModule(default_map()), MapDataModule(x, y, batch_size=100), trainer(max_epochs=2)
    run.fit(module, data)
    assert module.gp.covar_module.base_kernel.lengthscale.item() == pytest.approx(300, rel=0.1)
    assert module.gp.likelihood.noise.sqrt().item() == pytest.approx(4, rel=0.15)
    assert_map_of(module.gp, *data.train_dataloader().dataset.tensors)
    lg.save(module.gp, "site.lgm")
    torch.testing.assert_close(lg.load("site.lgm")(x[:9]).mean, module(x[:9]).mean)


@pytest.mark.parametrize(("length", "size"), [(300.0, 1e4), (1e-3, 1e-4)])
def test_training_takes_the_same_course_in_any_unit(length, size):
    (x, y), found = survey(), []
    for one, two in ((1.0, 1.0), (length, size)):
        mean = gpytorch.means.LinearMean(2).double().initialize(weights=tensor([[0.0], [0.0]]), bias=tensor([two]))
        gp = lg.LocalGridGP(rbf(2 * one, 3 * two**2), gaussian(0.3 * two), mean)
        trainer(max_epochs=3).fit(MapModule(gp, lr=0.05, initialize=False), loader(one * x, two * y))
        found.append(values(gp) / tensor([two**2, one, two**2, two / one, two / one, two]))
    assert found[0][1] < 1.7
    torch.testing.assert_close(*found, rtol=0.01, atol=1e-3)


def test_values_are_kept_if_asked_and_are_derived_only_once():
    x, y = survey()
    kept, derived = rough_module(lr=0), MapModule(rbf_map(1.3, 0.2), lr=0)
    before = values(kept.gp)
    for module in (kept, derived):
        trainer(max_epochs=1).fit(module, loader(x, y))
    assert torch.equal(values(kept.gp), before)
    torch.testing.assert_close(values(derived.gp), values(lg.fit(rbf_map(), x, y)))
    derived.gp.covar_module.base_kernel.lengthscale = 2.0
    trainer(max_epochs=1).fit(derived, loader(x, y))
    assert derived.gp.covar_module.base_kernel.lengthscale.item() == pytest.approx(2)
    assert_map_of(derived.gp, x, y)


@pytest.mark.parametrize(
    "limit",
    [
        lambda: {"lengthscale_constraint": gpytorch.constraints.Interval(0.4, 0.6)},
        lambda: {"lengthscale_prior": priors.UniformPrior(0.4, 0.6)},
    ],
    ids=["constraint", "prior"],
)
def test_bounds_and_frozen_parameters_hold(limit):
    gp = lg.LocalGridGP(scaled(kernels.RBFKernel(**limit()), 0.5), gaussian(0.3).requires_grad_(False))
    trainer(max_epochs=6).fit(MapModule(gp, lr=0.1, initialize=False), loader(*survey()))
    assert 0.55 < gp.covar_module.base_kernel.lengthscale.item() < 0.6
    assert gp.likelihood.noise.item() == pytest.approx(0.09)


def test_per_point_noise_replaces_the_likelihoods():
    x, std = uniform(200, [20.0]), tensor([0.05, 3.0] * 100)
    y, module = draw(rbf(), x, std), MapModule(rbf_map(5.0, 0.7))
    trainer(max_epochs=2).fit(module, loader(x, y, std**2, shuffle=True))
    assert module.gp.likelihood.noise.item() == pytest.approx(0.49)
    assert module.gp.covar_module.base_kernel.lengthscale.item() == pytest.approx(1, rel=0.2)
    assert_map_of(module.gp, x, y, std**2)


def test_outputs_of_very_different_scales():
    (x, y), two = survey(), torch.Size([2])
    kernel = kernels.ScaleKernel(kernels.RBFKernel(batch_shape=two), batch_shape=two)
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(2)
    gp, y = (
        lg.LocalGridGP(kernel, likelihood, gpytorch.means.ConstantMean(batch_shape=two)),
        y[:, None] * tensor([1, 1e3]),
    )
    trainer(max_epochs=3).fit(MapModule(gp), MapDataModule(x, y, validation=0))
    noise, posterior = (likelihood.noise + likelihood.task_noises).detach(), gp(x[:20] + 0.1)
    assert noise.sqrt().tolist() == pytest.approx([0.1, 100], rel=0.2)
    for output, offset in enumerate(gp.mean_module.constant.tolist()):
        own = rbf(kernel.base_kernel.lengthscale[output].item(), kernel.outputscale[output].item())
        mean, covariance = exact(own, x, y[:, output] - offset, noise[output], x[:20] + 0.1)
        found = posterior.mean[:, output], posterior.stddev[:, output]
        assert_within(errors(*found, mean + offset, covariance.diagonal().sqrt()), (0.02, 0.05))


def test_a_network_learns_the_direction_that_matters():
    x = torch.randn(400, 6)
    y = 100 + 10 * torch.sin(1.5 * (x[:, 0] + x[:, 1])) + torch.randn(400)
    network = nn.Sequential(nn.Linear(6, 16), nn.Dropout(0.01), nn.Tanh(), nn.Linear(16, 2))
    module, data = (
        MapModule(default_map(), feature_extractor=network, lr=0.05, feature_lr=0.01),
        MapDataModule(x, y, batch_size=60),
    )
    run = trainer(max_epochs=20, check_val_every_n_epoch=20)
    run.fit(module, data)
    assert run.callback_metrics["val_rmse"] < 2 < 6 < y.std()
    assert network.training
    inputs, targets = data.train_dataloader().dataset.tensors
    features = copy.deepcopy(network).eval()(inputs).detach()
    assert_map_of(module.gp, features, targets)
    torch.testing.assert_close(module(inputs).mean, module.gp(features).mean)


def test_useful_features_start_from_their_best_fit():
    x, y = survey()
    network = nn.Linear(2, 2, bias=False).double()
    nn.init.eye_(network.weight)
    module = MapModule(rbf_map(5.0), feature_extractor=network)
    trainer(max_epochs=0).fit(module, loader(x, y))
    torch.testing.assert_close(values(module.gp), values(lg.fit(rbf_map(), x, y)))


def test_mixed_precision_does_not_round_the_features():
    (x, y), found = survey(), []
    for precision in ("32-true", "bf16-mixed"):
        torch.manual_seed(1)
        module = rough_module(feature_extractor=nn.Linear(2, 2))
        run = trainer(max_epochs=1, precision=precision)
        run.fit(module, loader(x.float(), y), loader(x.float(), y))
        found.append((values(module.gp), run.callback_metrics["val_nlpd"]))
    torch.testing.assert_close(*found)
    with pytest.raises(ValueError, match="16 bits"):
        trainer(max_epochs=1, precision="bf16-true").fit(rough_module(), loader(x, y))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"gp": rbf()}, TypeError, "gp must be a LocalGridGP"),
        ({"feature_extractor": torch.sin}, TypeError, "must be a torch.nn.Module"),
        ({"lr": -1}, ValueError, "lr must be"),
        ({"feature_lr": float("nan")}, ValueError, "feature_lr must be"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        MapModule(**{"gp": rbf_map(), **arguments})
