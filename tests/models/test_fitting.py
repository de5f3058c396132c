import math

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels

import gpytorch_localgrid as lg
from gpytorch_localgrid.models.fitting.patches import pick_patches
from gpytorch_localgrid.models.hyperparameters import natural_values

from ..reference import draw, gaussian, rbf, rbf_map, scaled, tensor, uniform


def default_map(base, mean=None):
    """As GPyTorch builds it: float32, and with nothing set."""
    return lg.LocalGridGP(kernels.ScaleKernel(base), gpytorch.likelihoods.GaussianLikelihood(), mean)


def wavy(x, lengthscale):
    """Close to a draw from a unit RBF prior, at any number of points."""
    waves = torch.randn(x.shape[1], 400, dtype=x.dtype) / tensor(lengthscale)[:, None]
    phases = 2 * math.pi * torch.rand(400, dtype=x.dtype)
    return torch.cat([torch.cos(part @ waves + phases).sum(1) for part in x.split(10_000)]) * math.sqrt(2 / 400)


@pytest.mark.parametrize(
    ("lengthscale", "span", "count", "signal", "noise", "mean", "origin"),
    [
        ([40.0, 15.0], 30, 10_000, 25.0, 0.1, 800.0, 5e6),
        ([0.002], 300, 5000, 1e-3, 0.1, 0.0, 0.0),
        ([1.0, 1.0], 12, 100_000, 1.0, 0.5, -3.0, 0.0),
        ([1.0, 0.01, 3600.0], 8, 4000, 2.0, 0.1, 0.0, 0.0),
    ],
    ids=["utm", "tiny units", "dense and noisy", "mixed units"],
)
def test_it_recovers_the_values_behind_the_data(lengthscale, span, count, signal, noise, mean, origin):
    x = uniform(count, [span * length for length in lengthscale])
    y = mean + signal * (wavy(x, lengthscale) + noise * torch.randn(count, dtype=x.dtype))
    gp = lg.fit(default_map(kernels.RBFKernel(ard_num_dims=len(lengthscale))), x + origin, y)
    assert gp.num_points == 0
    assert gp.covar_module.base_kernel.lengthscale[0].tolist() == pytest.approx(lengthscale, rel=0.15)
    assert gp.covar_module.outputscale.sqrt().item() == pytest.approx(signal, rel=0.25)
    assert gp.likelihood.noise.sqrt().item() == pytest.approx(signal * noise, rel=0.05)
    assert gp.mean_module.constant.item() == pytest.approx(mean, abs=0.4 * signal)


@pytest.mark.parametrize("base", [kernels.RBFKernel, kernels.MaternKernel])
def test_on_few_points_it_reaches_the_exact_optimum(base):
    x = uniform(250, [8.0, 8.0])
    y = 2 + draw(scaled(base(), 1.3, 2.0), x, 0.2)
    gp = default_map(base(lengthscale_prior=gpytorch.priors.GammaPrior(30.0, 30.0))).double()
    lg.fit(gp, x, y)
    prior = gpytorch.distributions.MultivariateNormal(gp.mean_module(x), gp.covar_module(x))
    inner = gp.covar_module.base_kernel
    objective = gp.likelihood(prior).log_prob(y) + inner.lengthscale_prior.log_prob(inner.lengthscale).sum()
    assert max(slope.abs().max() for slope in torch.autograd.grad(objective / len(x), list(gp.parameters()))) < 2e-3


def test_fixed_parameters_and_constraints_are_kept():
    x = uniform(300, [30.0])
    gp = default_map(kernels.RBFKernel(lengthscale_constraint=gpytorch.constraints.Interval(0.2, 0.5)))
    gp.likelihood.initialize(noise=0.3).requires_grad_(False)
    lg.fit(gp, x, draw(rbf(2.0), x, 0.1))
    assert gp.likelihood.noise.item() == pytest.approx(0.3)
    assert gp.covar_module.base_kernel.lengthscale.item() == pytest.approx(0.5, rel=1e-4)


def test_per_point_noise_is_used_and_the_likelihood_left_alone():
    x, std = uniform(600, [60.0]), tensor([0.05, 3.0] * 300)
    gp = lg.fit(rbf_map(5.0, 0.7), x, draw(rbf(), x, std), std**2)
    assert gp.covar_module.base_kernel.lengthscale.item() == pytest.approx(1, rel=0.1)
    assert gp.likelihood.noise.item() == pytest.approx(0.49)


def test_a_linear_trend_far_from_the_origin():
    x = uniform(500, [20.0, 20.0])
    y = 3 * x[:, 0] - x[:, 1] + draw(rbf(), x, 0.1)
    gp = lg.fit(lg.LocalGridGP(rbf(), gaussian(1.0), gpytorch.means.LinearMean(2).double()), x + 1e6, y)
    assert gp.mean_module.weights[:, 0].tolist() == pytest.approx([3, -1], abs=0.1)
    assert (gp.mean_module(x + 1e6) - y).square().mean() < 1.5


def test_awkward_data():
    line = torch.stack([torch.linspace(0, 30, 300, dtype=torch.float64), torch.zeros(300, dtype=torch.float64)], 1)
    gp = lg.fit(default_map(kernels.RBFKernel(ard_num_dims=2)), line.repeat(2, 1), draw(rbf(), line.repeat(2, 1), 0.1))
    assert gp.covar_module.base_kernel.lengthscale[0, 0].item() == pytest.approx(1, rel=0.2)
    with pytest.raises(ValueError, match="do not vary"):
        lg.fit(rbf_map(), line, torch.full((300,), 0.1))
    with pytest.raises(ValueError, match="one position"):
        lg.fit(rbf_map(), 0 * line, torch.randn(300))
    with pytest.raises(ValueError, match="at least 3"):
        lg.fit(rbf_map(), line[:2], torch.randn(2))
    with pytest.raises(RuntimeError, match="reset"):
        lg.fit(rbf_map().update(line, line[:, 0]), line, line[:, 0])


def test_patches_are_bounded_compact_and_disjoint():
    x = uniform(200_000, [100.0, 100.0]).numpy()
    rows = pick_patches(x, np.ones(2), 32, 256, 1.0, np.random.default_rng(0))
    assert rows.shape == (32, 255)
    assert len(np.unique(rows)) == rows.size
    assert np.ptp(x[rows], axis=1).max() < 8
    assert np.ptp(x[rows[:, 0]], axis=0).min() > 70


def test_outputs_of_very_different_scales():
    x, two = uniform(200, [8.0, 8.0]), torch.Size([2])
    kernel = kernels.ScaleKernel(kernels.RBFKernel(batch_shape=two), batch_shape=two)
    gp = lg.LocalGridGP(
        kernel, gpytorch.likelihoods.MultitaskGaussianLikelihood(2), gpytorch.means.ConstantMean(batch_shape=two)
    )
    lg.fit(gp, x, draw(rbf(), x, 0.1)[:, None] * tensor([1.0, 1e4]))
    assert kernel.base_kernel.lengthscale.flatten().tolist() == pytest.approx([1, 1], rel=0.15)
    assert (gp.likelihood.noise + gp.likelihood.task_noises).sqrt().tolist() == pytest.approx([0.1, 1e3], rel=0.2)


@pytest.mark.parametrize(
    ("mean", "origin", "slopes", "offset"),
    [
        (lambda: gpytorch.means.LinearMean(1), 1.7e9, [3.0], 0.0),
        (lambda: gpytorch.means.MultitaskMean(gpytorch.means.LinearMean(1), 2), 5e6, [3.0, -3.0], 0.0),
        (lambda: None, 0.0, [0.0], 637_813_730.3),
    ],
)
def test_means_that_float32_cannot_hold(mean, origin, slopes, offset):
    x = uniform(300, [100.0])
    y = offset + x * tensor(slopes) + draw(rbf(), x, 0.1)[:, None]
    gp = lg.fit(default_map(kernels.RBFKernel(), mean()), x + origin, y).update(x + origin, y)
    assert gp([origin + 110]).mean.flatten().tolist() == pytest.approx(
        [offset + 110 * slope for slope in slopes], abs=1.5
    )


def test_outputs_at_unlike_levels_each_get_their_own_default_mean(tmp_path):
    x, two = uniform(200, [8.0, 8.0]), torch.Size([2])

    def empty(mean=None, batch=two):
        kernel = kernels.ScaleKernel(kernels.RBFKernel(batch_shape=batch), batch_shape=batch)
        return lg.LocalGridGP(kernel, gpytorch.likelihoods.MultitaskGaussianLikelihood(2), mean).double()

    small = draw(rbf(), x, 0.1)
    y = torch.stack([small, 1000 + 100 * draw(rbf(), x, 0.1)], 1)
    gp, alone = lg.fit(empty(), x, y).update(x, y), lg.fit(default_map(kernels.RBFKernel()), x, small).update(x, small)
    torch.testing.assert_close(gp(x).mean[:, 0], alone(x).mean, atol=0.01, rtol=0)
    lg.save(gp, tmp_path / "map.lgm")
    (restored := empty()).load_state_dict(gp.state_dict())
    for twin in (restored, lg.load(tmp_path / "map.lgm")):
        torch.testing.assert_close(twin(x).mean, gp(x).mean)
    with pytest.warns(UserWarning, match=r"share one mean.*batch_shape=torch.Size\(\[2\]\)"):
        lg.fit(empty(gpytorch.means.ConstantMean()), x, y)
    with pytest.warns(UserWarning, match="share one signal variance"):
        lg.fit(empty(batch=torch.Size()), x, y)


@pytest.mark.filterwarnings("error")
def test_a_steep_trend_gets_a_warning_whose_remedy_works():
    x = uniform(400, [8.0, 8.0])
    truth = draw(rbf(), x, 1e-4) + 60 * x[:, 0] + 25 * x[:, 1]
    y = truth + 0.05 * torch.randn(400)
    with pytest.warns(UserWarning, match=r"steep trend.*LinearMean\(2\)"):
        lg.fit(default_map(kernels.RBFKernel(ard_num_dims=2)), x[:300], y[:300])
    gp = lg.fit(default_map(kernels.RBFKernel(ard_num_dims=2), gpytorch.means.LinearMean(2)), x[:300], y[:300])
    posterior = gp.update(x[:300], y[:300])(x[300:])
    assert ((posterior.mean - truth[300:]).abs() < 1.96 * posterior.stddev).double().mean() > 0.85


@pytest.mark.filterwarnings("error")
def test_a_smooth_field_that_happens_to_slope_gets_no_warning():
    x = uniform(100, [1.5, 1.5])
    gp = lg.fit(default_map(kernels.RBFKernel()), x, torch.sin(x[:, 0] - 0.5) + 0.02 * torch.randn(100))
    assert gp.likelihood.noise.sqrt().item() == pytest.approx(0.02, rel=0.2)


def rough_map():
    kernel = kernels.ScaleKernel(lg.WhittleMaternKernel(nu=1, rotated=True))
    return lg.GMRF(kernel, gpytorch.likelihoods.GaussianLikelihood(), spacing=0.3, padding=1).double()


def smooth_map():
    return default_map(kernels.RBFKernel(ard_num_dims=2)).double()


def fitted_values(gp):
    return torch.cat([value.flatten() for value in natural_values(gp).values()])


@pytest.mark.parametrize(("empty", "count"), [(smooth_map, 80), (smooth_map, 1200), (rough_map, 80)])
def test_neither_the_order_nor_copies_of_the_rows_change_the_fit(empty, count):
    x = uniform(count, [8.0, 8.0])
    y, order = draw(rbf(), x, 0.3), torch.randperm(2 * count) % count
    once = lg.fit(empty(), x, y)
    with pytest.warns(UserWarning, match=f"{count:,} of the {2 * count:,} rows are exact copies"):
        twice = lg.fit(empty(), x[order], y[order])
    torch.testing.assert_close(fitted_values(twice), fitted_values(once), atol=1e-9, rtol=1e-6)


@pytest.mark.parametrize(("shared", "scatter"), [(0.3, 0.01), (0.0, 0.3), (0.3, 0.3)])
def test_the_noise_of_repeated_stations_is_that_of_a_new_reading(shared, scatter):
    stations = uniform(200, [7.0, 7.0])
    rows = torch.randint(200, (900,))
    x = stations[rows] + 1e-6 * torch.randn(900, 2)  # each listing of a station has a position of its own
    y = draw(rbf(), stations, shared + 1e-3)[rows] + scatter * torch.randn(900)
    gp = lg.fit(smooth_map(), x, y)
    assert gp.likelihood.noise.sqrt().item() == pytest.approx(math.hypot(shared, scatter), rel=0.15)
    assert gp.covar_module.base_kernel.lengthscale[0].tolist() == pytest.approx([1, 1], rel=0.25)


@pytest.mark.parametrize("empty", [smooth_map, rough_map])
def test_two_outliers_among_few_points_make_no_needle(empty):
    x = uniform(100, [8.0, 8.0])
    y = draw(rbf(2.0), x, 0.3)
    x[:2], y[:2] = tensor([[3.0, 4.0], [4.5, 4.0]]), 30.0
    lengths = lg.fit(empty(), x, y).covar_module.base_kernel.lengthscale
    assert lengths.max() < 2 * lengths.min()


def test_few_points_that_show_anisotropy_keep_it():
    x = uniform(150, [8.0, 8.0])
    gp = lg.fit(smooth_map(), x, draw(rbf([0.7, 5.0]), x, 0.05))
    assert gp.covar_module.base_kernel.lengthscale[0].tolist() == pytest.approx([0.7, 5.0], rel=0.25)


def test_a_fit_that_ends_on_a_bound_says_so():
    x = uniform(60, [10.0])
    with pytest.warns(UserWarning, match="ended on a bound: the noise std is at its lowest"):
        lg.fit(default_map(kernels.RBFKernel()), x, x[:, 0].sin())
    narrow = kernels.RBFKernel(lengthscale_constraint=gpytorch.constraints.Interval(0.2, 0.5))
    with pytest.warns(UserWarning, match="lengthscale is at its highest, 0.5. Its constraint"):
        lg.fit(default_map(narrow), x, draw(rbf(2.0), x, 0.1))
    x = uniform(200, [8.0, 8.0])
    with pytest.warns(UserWarning, match="ended on a bound: the lengthscale is at its highest"):
        lg.fit(rough_map(), x, 50 * x[:, 0] + 0.01 * torch.randn(200))


def test_a_bounded_prior():
    x = uniform(200, [30.0])
    gp = lg.fit(
        default_map(kernels.RBFKernel(lengthscale_prior=gpytorch.priors.UniformPrior(0.5, 3.0))), x, draw(rbf(), x, 0.1)
    )
    assert gp.covar_module.base_kernel.lengthscale.item() == pytest.approx(1, rel=0.2)


def test_a_fit_that_cannot_be_mapped_is_not_applied():
    x = uniform(300, [200.0])
    gp = lg.LocalGridGP(rbf() + rbf(2.0), gaussian(0.3))
    gp.covar_module.kernels[1].requires_grad_(False).base_kernel.lengthscale = 60.0
    with pytest.raises(ValueError, match=r"not applied.*decays too slowly"):
        lg.fit(gp, x, draw(rbf() + rbf(60.0, 1.0), x, 0.1))
    assert gp.likelihood.noise.item() == pytest.approx(0.09)
