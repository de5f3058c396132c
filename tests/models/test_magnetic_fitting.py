"""`fit` for magnetic maps and uncertain poses, on fields drawn from the model."""

import gpytorch
import numpy as np
import pytest
import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid.likelihoods.pose_errors import error_loadings
from gpytorch_localgrid.models.fitting import coupled as fit_coupled
from gpytorch_localgrid.models.fitting import coupled_search
from gpytorch_localgrid.models.fitting.coupled_covariance import DensePrior
from gpytorch_localgrid.models.fitting.coupled_likelihood import CoupledLikelihood, Poses
from gpytorch_localgrid.models.fitting.patch_likelihood import named_modules

EARTH = np.array([20.0, 0.0, -45.0])


def field(x, scalar=False):
    """With a lengthscale of 1 and anomalies of 5."""
    rng = np.random.default_rng(0)
    waves, phases = rng.normal(size=(1000, 3)), rng.random(1000) * 2 * np.pi
    values = 5 * (2 / 1000) ** 0.5 * np.cos(x @ waves[:, : x.shape[-1]].T + phases)
    return values.sum(-1) + 7 if scalar else values @ waves + EARTH


def kernel():
    return gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())


def magnetic(likelihood=None):
    return lg.MagneticFieldGP(kernel(), likelihood or gpytorch.likelihoods.GaussianLikelihood())


def learned(gp):
    """The lengthscale, the signal's and the noise's standard deviations, and the redundancy."""
    length, scale = gp.covar_module.base_kernel.lengthscale.item(), gp.covar_module.outputscale.item() ** 0.5
    if isinstance(gp, lg.MagneticFieldGP):
        return np.array([length, scale / length, gp.likelihood.noise.item() ** 0.5, gp.redundancy])
    return np.array([length, scale, gp.likelihood.noise.item() ** 0.5, 1])


def drive(phase=0.0, held=20, count=2400):
    """Errors of 1 that stay the same for `held` readings."""
    time = np.arange(count) / 200 + phase
    x, rng = 2 * np.c_[np.sin(1.3 * time), np.sin(0.9 * time + 1)], np.random.default_rng(int(phase))
    return x, field(x) + rng.normal(size=(count // held, 3)).repeat(held, 0)


def scattered(count=60, dims=2):
    rng = np.random.default_rng(1)
    x = rng.random((count, dims)) * (5 if dims == 2 else 3)
    return x, field(x) + 0.3 * rng.normal(size=(count, 3))


def array(poses, scalar, sensors=5):
    rng = np.random.default_rng(2)
    x = rng.random((poses, 1, 2)) * 4 + rng.random((sensors, 2))
    y = field(x + 0.1 * rng.normal(size=(poses, 1, 2)), scalar)
    return x, y + 0.15 * rng.normal(size=y.shape)


@pytest.fixture(autouse=True)
def small_patches(monkeypatch):
    monkeypatch.setattr(coupled_search, "_PATCH", {1: 150, 2: 140, 3: 210})
    monkeypatch.setattr(coupled_search, "_EXACT", 360)
    monkeypatch.setattr(coupled_search, "_PATCHES", 4)


@pytest.mark.parametrize(("dims", "outputs"), [(2, 1), (2, 2), (2, 3), (3, 3)])
def test_the_dense_prior_is_the_kernels_derivative(dims, outputs):
    x = torch.tensor(scattered(5, dims)[0])
    lengths, size = x.new_tensor([0.7, 1.3, 2.0])[: max(dims, outputs)], max(dims, outputs)
    reference = gpytorch.kernels.RBFKernelGrad(ard_num_dims=size).double()
    reference.lengthscale = lengths
    full = 3 * reference(torch.nn.functional.pad(x, (0, size - dims))).to_dense().reshape(5, size + 1, 5, size + 1)
    part = slice(1) if outputs == 1 else slice(1, None)
    expected, prior = full[:, part, :, part].reshape(5 * outputs, -1), DensePrior(lengths, x.new_tensor(3), outputs)
    weights = torch.arange(5.0 * outputs).to(x)
    torch.testing.assert_close(prior.covariance(x), expected)
    torch.testing.assert_close(prior.weighted(x, x, weights.reshape(5, -1)).flatten(), expected @ weights)


def test_the_likelihood_of_poses_and_its_gradient_match_dense_algebra():
    x, y = map(torch.tensor, array(6, scalar=True))
    noisy = lg.NoisyInputLikelihood(0.01 * np.eye(2), orientation_covar=[[0.02]])
    gp, arms = lg.NoisyInputMap(kernel(), noisy).double(), x - x.mean(1, keepdim=True)
    data, numbers, _ = gp._read_poses(x, y, None, None, False)
    model, patches = CoupledLikelihood(named_modules(gp), data, Poses(numbers, arms.flatten(0, 1))), [np.arange(30)]
    model.linearise(patches, fresh=True)

    at, plain = data.x.clone().requires_grad_(), gp.covar_module(data.x).to_dense() + noisy.noise * torch.eye(30)
    mean = gp.covar_module(at, data.x).to_dense() @ torch.linalg.solve(plain, y.flatten())
    slopes = torch.autograd.grad(mean.sum(), at)[0].reshape(6, 5, 1, 2)
    loadings = error_loadings(slopes, arms, None, noisy.input_covar, noisy.orientation_covar)[:, :, 0]
    normal = torch.distributions.MultivariateNormal(0 * y.flatten(), plain + torch.block_diag(*loadings @ loadings.mT))
    expected = -normal.log_prob(y.flatten()) / 30 - np.log(2 * np.pi) / 2
    assert model.loss(patches) == pytest.approx(expected.item(), rel=1e-5)
    raw = gp.covar_module.base_kernel.raw_lengthscale
    by_logarithm = torch.autograd.grad(expected, raw)[0] * gp.covar_module.base_kernel.lengthscale / raw.sigmoid()
    assert model.with_role("lengthscale")[0].raw.grad.item() == pytest.approx(by_logarithm.item(), rel=1e-4)


@pytest.mark.parametrize(
    "data",
    [lambda: scattered(100), lambda: scattered(100, 3), lambda: scattered(3000)],
    ids=["plane", "volume", "dense"],
)
def test_independent_readings_give_the_true_values(data):
    gp = lg.fit(magnetic(), *data())
    np.testing.assert_allclose(learned(gp), [1, 5, 0.3, 1], rtol=0.25)
    assert gp.redundancy == 1
    assert gp.earth_std == pytest.approx(50, rel=0.2)


def test_a_track_with_lasting_errors_predicts_another_honestly_in_any_unit():
    x, y = drive()
    gp = lg.fit(magnetic(), x, y)
    np.testing.assert_allclose(learned(gp), [1, 5, 1, 20], rtol=0.35)
    other = lg.fit(magnetic(), 1e3 * x + 5e9, 1e-6 * y)
    np.testing.assert_allclose(learned(other) / [1e3, 1e-6, 1e-6, 1], learned(gp), rtol=0.05)
    asked, readings = (values[::10] for values in drive(phase=40))
    posterior = gp.update(x, y)(asked)
    variance = posterior.variance.numpy() + gp.likelihood.noise.item()
    assert 0.9 < np.mean(np.square(posterior.mean.numpy() - readings) < 1.96**2 * variance) < 0.99


@pytest.mark.parametrize("change", ["shuffled", "parked", "parked and shuffled", "regions"])
def test_the_order_and_number_of_rows_hardly_matter(change, monkeypatch):
    (x, y), rng = drive(), np.random.default_rng(0)
    if "parked" in change:
        rows = np.sort(np.r_[np.arange(len(x)), np.full(8000, 1000)])
        x, y = x[rows] + 1e-3 * rng.normal(size=(len(rows), 2)), y[rows] + 0.05 * rng.normal(size=(len(rows), 3))
    if change == "regions":
        monkeypatch.setattr(fit_coupled, "_MOST_ROWS", 2000)
    rows = rng.permutation(len(x)) if "shuffled" in change else np.arange(len(x))
    values = learned(lg.fit(magnetic(), x[rows], y[rows]))
    np.testing.assert_allclose(values[:3], [1, 5, 1], rtol=0.35)
    assert 7 < values[3] < 30


def test_fixed_values_constraints_and_priors_are_honoured():
    x, y = drive()
    gp = magnetic(gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Interval(0.1, 0.25)))
    gp.covar_module.base_kernel.lengthscale = 0.8
    gp.covar_module.base_kernel.raw_lengthscale.requires_grad_(False)
    gp.covar_module.register_prior("outputscale_prior", gpytorch.priors.LogNormalPrior(np.log(64), 0.01), "outputscale")
    values = learned(lg.fit(gp, x, y))
    np.testing.assert_allclose(values[:3], [0.8, 10, 0.5], rtol=0.02)
    assert values[3] > 40


def test_given_noise_is_kept_and_the_redundancy_makes_up_for_it():
    gp = magnetic()
    before = gp.likelihood.noise.item()
    assert 40 < lg.fit(gp, *drive(), noise=0.25).redundancy < 120
    assert gp.likelihood.noise.item() == before


def test_body_frame_readings_give_the_same_fit():
    x, y = scattered()
    headings = np.linspace(0, 9, len(x))
    body = (y[:, 0] + 1j * y[:, 1]) * np.exp(-1j * headings)
    turned = lg.fit(magnetic(), x, np.c_[body.real, body.imag, y[:, 2]], orientations=headings)
    np.testing.assert_allclose(learned(turned), learned(lg.fit(magnetic(), x, y)), rtol=1e-3)


@pytest.mark.parametrize("scalar", [True, False], ids=["scalar", "magnetic"])
def test_the_error_of_a_pose_is_not_taken_for_noise(scalar):
    x, y = array(70, scalar)
    likelihood = lg.NoisyInputLikelihood(0.01 * np.eye(2))
    gp = lg.fit(lg.NoisyInputMap(kernel(), likelihood) if scalar else magnetic(likelihood), x, y)
    np.testing.assert_allclose(learned(gp), [1, 5, 0.17, 1], rtol=0.35)


def test_groups_may_be_ragged_and_the_position_error_learned():
    x, y = array(70, scalar=True)
    rows = np.random.default_rng(0).permutation(350)[:300]
    gp = lg.NoisyInputMap(kernel(), lg.NoisyInputLikelihood(0.002 * np.eye(2), learn_input_covar=True))
    lg.fit(gp, x.reshape(-1, 2)[rows], y.ravel()[rows], groups=7 * (rows // 5))
    np.testing.assert_allclose(gp.likelihood.input_covar.detach().diagonal().sqrt(), 0.1, rtol=0.3)
    assert learned(gp)[2] == pytest.approx(0.15, rel=0.25)


def test_what_cannot_be_fitted_is_refused():
    x, y = scattered()
    plain = lg.LocalGridGP(kernel(), gpytorch.likelihoods.GaussianLikelihood())
    for error, message, call in [
        (ValueError, "do not vary", lambda: lg.fit(magnetic(), x, 0 * y + EARTH)),
        (ValueError, "one position", lambda: lg.fit(magnetic(), 0 * x, y)),
        (ValueError, "at least 3", lambda: lg.fit(magnetic(), x[:2], y[:2])),
        (ValueError, "components", lambda: lg.fit(magnetic(), x, y[:, 0])),
        (ValueError, "NoisyInputLikelihood", lambda: lg.fit(magnetic(), x, y, groups=np.arange(60))),
        (RuntimeError, "already holds", lambda: lg.fit(magnetic().update(x, y), x, y)),
        (TypeError, "no poses", lambda: lg.fit(plain, x, y, groups=np.arange(60))),
        (TypeError, "Orientations", lambda: lg.fit(plain, x, y, orientations=0.0)),
    ]:
        with pytest.raises(error, match=message):
            call()
