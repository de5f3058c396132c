import copy
import math
import pickle

import gpytorch
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, PiecewisePolynomialKernel, RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean, LinearMean, MultitaskMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

import gpytorch_localgrid as lg

COVARIANCE = [[0.004, 0.001], [0.001, 0.002]]
KERNELS = {
    "rbf": lambda: ScaleKernel(RBFKernel()),
    "matern32": lambda: MaternKernel(1.5),
    "matern52": lambda: MaternKernel(2.5),
    "ard": lambda: RBFKernel(ard_num_dims=2).initialize(lengthscale=torch.tensor([0.6, 1.1])),
    "sum": lambda: ScaleKernel(RBFKernel(active_dims=[0])) + MaternKernel(2.5) + LinearKernel(),
}


def survey(poses=12, sensors=3, error=0.05, outputs=1):
    true = 3 * torch.rand(poses, 1, 2, dtype=torch.float64) + 0.3 * torch.randn(sensors, 2)
    a, b = (2 * true).unbind(-1)
    y = a.sin() * b.cos() if outputs == 1 else torch.stack([2 + a.cos() * b.cos(), -a.sin() * b.sin()], -1)
    return true + error * torch.randn(poses, 1, 2), y + 0.05 * torch.randn_like(y)


def model(x, y, kernel=None, mean=None, covariance=COVARIANCE, centres=None, tolerance=1e-11, **options):
    likelihood = lg.NoisyInputLikelihood(covariance, **options).double().initialize(noise=0.01)
    kernel = KERNELS["rbf"]() if kernel is None else kernel
    return lg.NoisyInputGP(x, y, likelihood, kernel, mean, centres=centres, tolerance=tolerance).double()


@torch.no_grad()
def reference(gp, x, y, queries):
    """Equations 10, 11 and 13 by plain repetition, with finite differences for the gradients."""
    likelihood, (poses, sensors, _) = gp.likelihood, x.shape
    points, outputs = x.flatten(0, 1), y[0, 0].numel()
    arms = (x - (x.mean(1) if gp.centres is None else gp.centres)[:, None]).flatten(0, 1)

    def kernel(a, b):
        return gp.covar_module(a, b).to_dense()

    def mean(at):
        return gp.mean_module(at).flatten()

    def slope(function):
        """Extrapolated, because a Matern 3/2 kernel can leave an error that is linear in the step."""
        steps = 1e-4 * torch.eye(2, dtype=torch.float64)
        wide, narrow = (
            torch.stack([function(points + h) - function(points - h) for h in size * steps], -1) for size in (1, 0.5)
        )
        return (2 * narrow - wide / 2) / 1e-4

    prior, slopes, trend = kernel(points, points), slope(lambda at: kernel(at, points)), slope(mean)
    pose = torch.arange(poses).repeat_interleave(sensors * outputs)
    group = pose if likelihood.shared else torch.arange(len(pose)) // outputs
    shift, extra = likelihood.input_covar.expand(poses, 2, 2)[pose], torch.zeros_like(prior)
    sweep = torch.stack([-arms[:, 1], arms[:, 0]], 1).repeat_interleave(outputs, 0)
    for _ in range(150):
        total = prior + likelihood.noise * torch.eye(len(prior)) + extra
        weights = torch.linalg.solve(total, y.flatten() - mean(points))
        gradients = trend + slopes.mT @ weights
        extra = torch.einsum("ia,iab,jb->ij", gradients, shift, gradients)
        if likelihood.orientation_covar is not None:
            turn = (gradients * sweep).sum(1)
            if outputs > 1:
                field = (mean(points) + prior @ weights).view(-1, 2)
                turn = turn - torch.stack([-field[:, 1], field[:, 0]], 1).flatten()
            extra = extra + likelihood.orientation_covar * turn[:, None] * turn
        extra = extra * (group[:, None] == group)
    cross = kernel(queries, points)
    covariance = kernel(queries, queries) - cross @ torch.linalg.solve(total, cross.T)
    density = torch.distributions.MultivariateNormal(mean(points), (total + total.T) / 2).log_prob(y.flatten())
    return mean(queries) + cross @ weights, covariance, density / y.numel(), gradients


def assert_matches_reference(gp, x, y):
    queries = 3 * torch.rand(7, 2, dtype=torch.float64)
    mean, covariance, density, gradients = reference(gp, x, y, queries)
    posterior = gp.eval()(queries)
    found = posterior.mean.flatten(), posterior.covariance_matrix, posterior.variance.flatten()
    assert_close(found, (mean, covariance, covariance.diagonal()), rtol=0, atol=1e-6)
    assert_close(gp.gradients.reshape(-1, 2), gradients, rtol=0, atol=1e-5)
    assert_close(gp.likelihood(posterior).variance, posterior.variance + gp.likelihood.noise)
    assert gp.convergence.converged
    assert_close(objective(gp.train(), x, y), density, rtol=0, atol=1e-6)


def objective(gp, x, y):
    return ExactMarginalLogLikelihood(gp.likelihood, gp)(gp(x), y)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("kernel", KERNELS)
def test_it_is_the_papers_algorithm(kernel, shared):
    x, y = survey()
    assert_matches_reference(model(x, y, KERNELS[kernel](), shared=shared), x, y)


def test_covariances_per_pose_a_trend_and_a_heading_error():
    x, y = survey()
    covariances = torch.rand(12, 1, 1) * torch.tensor([[0.005, 0], [0, 0]])
    gp = model(x, y, None, LinearMean(2), covariances, centres=x[:, 0], orientation_covar=[[0.01]])
    assert_matches_reference(gp, x, y)


@pytest.mark.parametrize("shared", [True, False])
def test_a_curl_free_field(shared):
    x, y = survey(outputs=2)
    mean = MultitaskMean(ConstantMean().initialize(constant=1.0), 2)
    gp = model(x, y, ScaleKernel(lg.CurlFreeKernel()), mean, shared=shared, orientation_covar=[[0.002]])
    assert_matches_reference(gp, x, y)


def test_the_curl_free_kernel_is_the_covariance_of_a_gradient():
    x, lengthscale = torch.randn(4, 3, dtype=torch.float64), torch.tensor([0.7, 1.0, 2.0], dtype=torch.float64)
    kernel = lg.CurlFreeKernel(ard_num_dims=3).double().initialize(lengthscale=lengthscale)
    joint = gpytorch.kernels.RBFKernelGrad(ard_num_dims=3).double().initialize(lengthscale=lengthscale)
    expected = joint(x).to_dense().view(4, 4, 4, 4)[:, 1:, :, 1:].reshape(12, 12)
    assert_close((kernel(x).to_dense(), kernel(x, diag=True)), (expected, expected.diagonal()))
    gp = model(
        x.view(2, 2, 3), x.view(2, 2, 3), kernel, covariance=1e-3 * torch.eye(3), orientation_covar=torch.eye(3) / 1e3
    )
    assert gp.eval()(x.expand(5, 4, 3)).variance.shape == (5, 4, 3)


@pytest.mark.parametrize("kernel", [*KERNELS, "curl-free"])
def test_the_likelihoods_gradient_follows_the_iteration(kernel):
    x, y = survey(poses=6, outputs=1 if kernel in KERNELS else 2)
    options = {"learn_input_covar": True, "orientation_covar": [[0.003]]}
    gp = model(x, y, KERNELS.get(kernel, lg.CurlFreeKernel)(), LinearMean(2), **options)
    objective(gp, x, y).backward()
    for parameter in (part for part in gp.parameters() if part.requires_grad):
        direction, ends = 1e-5 * torch.randn_like(parameter), []
        with torch.no_grad():
            for step in (1, -2):
                parameter += step * direction
                ends.append(objective(gp, x, y))
            parameter += direction
        assert_close((parameter.grad * direction).sum(), (ends[0] - ends[1]) / 2, rtol=1e-4, atol=1e-11)


def test_training_finds_the_noise_and_the_position_error():
    x, y = survey(poses=70, sensors=4)
    gp = model(x, y, covariance=0.015**2 * torch.eye(2), learn_input_covar=True, tolerance=None)
    optimizer = torch.optim.Adam(gp.parameters(), 0.2, betas=(0.7, 0.9))
    for _ in range(30):
        optimizer.zero_grad()
        (-objective(gp, *gp.train_inputs, gp.train_targets)).backward()
        optimizer.step()
    assert gp.likelihood.input_covar.diagonal().sqrt().tolist() == pytest.approx([0.05, 0.05], rel=0.3)
    assert gp.likelihood.noise.sqrt().item() == pytest.approx(0.05, rel=0.15)


@pytest.mark.usefixtures("either_settings")
def test_it_stays_exact_above_the_cholesky_limit():
    x, y = survey(poses=205, sensors=4)
    gp, points = model(x, y, tolerance=1e-8), x.flatten(0, 1)
    gradients = gp.gradients
    extra = torch.block_diag(*gradients @ gp.likelihood.input_covar @ gradients.mT)
    prior = gp.covar_module(points).to_dense().detach()
    total = prior + extra + gp.likelihood.noise.detach() * torch.eye(820)
    density = torch.distributions.MultivariateNormal(0 * y.flatten(), total).log_prob(y.flatten())
    assert_close(objective(gp, x, y), density / 820, rtol=0, atol=1e-7)
    expected = (prior - prior @ torch.linalg.solve(total, prior)).diagonal()
    assert_close(gp.eval()(points).variance, expected, rtol=1e-6, atol=0)


CHANGES = {
    "lengthscale": lambda gp: gp.covar_module.base_kernel.initialize(lengthscale=0.5),
    "noise": lambda gp: gp.likelihood.initialize(noise=0.1),
    "input_covar": lambda gp: setattr(gp.likelihood, "input_covar", torch.zeros(2, 2)),
    "orientation_covar": lambda gp: setattr(gp.likelihood, "orientation_covar", [[0.02]]),
    "shared": lambda gp: setattr(gp.likelihood, "shared", False),
    "targets": lambda gp: gp.set_train_data(targets=gp.train_targets.roll(1) / 9 + gp.train_targets),
    "targets in place": lambda gp: gp.train_targets.mul_(2),
    "flat inputs": lambda gp: gp.set_train_data(gp.train_inputs[0] * 1.1),
    "more poses": lambda gp: gp.set_train_data(*survey(poses=15), strict=False),
    "state": lambda gp: gp.load_state_dict(model(*survey(), covariance=torch.eye(2) / 900).state_dict()),
}


@pytest.mark.parametrize("change", CHANGES)
def test_no_answer_is_stale(change):
    gp, queries = model(*survey()).eval(), torch.rand(5, 2)
    before, copies = gp(queries), [copy.deepcopy(gp), pickle.loads(pickle.dumps(gp))]
    CHANGES[change](gp)
    x, y = gp.train_inputs[0].view(-1, 3, 2), gp.train_targets
    fresh = lg.NoisyInputGP(x, y, gp.likelihood, gp.covar_module, tolerance=1e-11).eval()
    assert_close(gp(queries).mean, fresh(queries).mean, rtol=0, atol=1e-12)
    assert (gp(queries).mean - before.mean).abs().max() > 1e-4
    for other in copies:
        assert_close(other(queries).covariance_matrix, before.covariance_matrix, rtol=0, atol=1e-12)


def test_units_do_not_matter():
    x, y = survey()
    gp, scaled = model(x, y, tolerance=1e-3), model(1e3 * x + 5e6, 1e4 * y, tolerance=1e-3)
    scaled.likelihood.initialize(noise=1e8 * gp.likelihood.noise).input_covar = 1e6 * gp.likelihood.input_covar
    scaled.covar_module.outputscale = 1e8 * gp.covar_module.outputscale
    scaled.covar_module.base_kernel.lengthscale = 1e3 * gp.covar_module.base_kernel.lengthscale
    assert scaled.convergence.iterations == gp.convergence.iterations
    assert_close(scaled.gradients, 10 * gp.gradients)


def test_it_warns_once_when_the_iteration_does_not_converge():
    gp = model(*survey()).eval()
    gp.max_iterations = 2
    with pytest.warns(lg.AccuracyWarning, match="did not converge in 2 iterations") as caught:
        assert_close(gp([1.0, 1.0]).mean, gp([[1.0, 1.0]]).mean)
    assert len(caught) == 1
    assert gp.convergence[:2] == (False, 2)


@pytest.mark.parametrize("poses", [0, 1, 9])
def test_one_sensor_in_one_dimension_from_numpy(poses):
    x = torch.arange(poses).numpy()
    gp = model(x, x / 9, covariance=[[0.01]]).eval()
    assert (gp.num_points, gp.convergence.converged, gp([]).mean.shape) == (poses, True, (0,))
    assert_close(gp([1e3]).variance, gp.covar_module.outputscale[None])
    assert poses == 0 or objective(gp.train(), x, torch.tensor(x / 9)).isfinite()


def test_inference_mode_and_gradients_of_predictions():
    x, y = survey()
    with torch.inference_mode():
        data = x.clone(), y.clone()
    gp = model(*data, KERNELS["sum"]()).eval()
    with torch.inference_mode():
        gp(x)
    queries = x.flatten(0, 1).clone().requires_grad_()
    assert_close(torch.autograd.grad(gp(queries).mean.sum(), queries)[0], gp.gradients.flatten(0, 1))
    assert_close(gp(queries)[2:5].covariance_matrix, gp(queries[2:5]).covariance_matrix)
    objective(gp.train(), x, y).backward()


def test_it_follows_the_device_and_dtype(device):
    x, y = survey()
    gp = model(x, y, centres=x[:, 0], orientation_covar=[[0.01]], tolerance=None).eval()
    expected = gp(x[0]).mean
    found = gp.to(device, torch.float32)(x[0]).mean
    assert (found.device, found.dtype) == (device, torch.float32)
    assert_close(found.cpu().double(), expected, rtol=0, atol=1e-3)
    assert objective(gp.train(), x, gp.train_targets).device == device


@pytest.mark.parametrize(
    "kernel",
    [
        lambda: MaternKernel(0.5),
        lambda: RBFKernel() + ScaleKernel(MaternKernel(0.5, active_dims=[1])).initialize(outputscale=1e-3),
        lambda: PiecewisePolynomialKernel(0),
        lambda: lg.WhittleMaternKernel(0.5),
    ],
    ids=["matern", "small term", "piecewise", "whittle"],
)
def test_a_kernel_with_a_kink_is_refused(kernel):
    with pytest.raises(ValueError, match="no gradient at the data"):
        model(*survey(), kernel()).eval()([0.0, 0.0])


def test_mistakes_are_named():
    x, y = survey()
    with pytest.raises(TypeError, match="must be a NoisyInputLikelihood"):
        lg.NoisyInputGP(x, y, gpytorch.likelihoods.GaussianLikelihood(), RBFKernel())
    with pytest.raises(ValueError, match=r"y must have shape \(12, 3\)"):
        model(x, y.T)
    with pytest.raises(ValueError, match=r"targets must have shape \(12, 3\)"):
        objective(model(x, y), x, y.T)
    with pytest.raises(ValueError, match="input_covar has 2 dimensions"):
        model(x[..., 0], y)
    with pytest.raises(RuntimeError, match=r"call eval\(\)"):
        model(x, y)(x + 1)
    with pytest.raises(ValueError, match="pass centres="):
        model(x, y, centres=x[:, 0]).set_train_data(x + 1)
    y[4, 1] = math.nan
    with pytest.raises(ValueError, match=r"y is NaN.* row 4"):
        model(x, y)
