import subprocess
import sys

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch.utils._python_dispatch import TorchDispatchMode

import gpytorch_localgrid as lg
from gpytorch_localgrid.solvers import determinant

from ..reference import draw, gaussian, scaled, tensor, uniform
from .models import Model, assert_same_likelihood, base, likelihood_of, pair, survey, with_gradient

ESTIMATED = (1e-3, 5e-3)


@pytest.mark.parametrize(("span", "noise"), [((60,), 0.1), ((8, 8), 0.1), ((8, 8), 0.01), ((30, 2), 0.1)])
def test_it_is_exact_with_its_gradient(span, noise, either_settings):
    kernel = base(lengthscale=(1.0, 1.5)[: len(span)])
    assert_same_likelihood(*pair(*survey(400, span, kernel, noise), kernel, gaussian(1.5 * noise)))


def test_in_three_dimensions():
    kernel = base(lengthscale=(1.0, 2.0, 3.0))
    assert_same_likelihood(*pair(*survey(400, (2, 4, 3), kernel), kernel), tolerance=ESTIMATED)


@pytest.mark.parametrize(("noise", "remainder"), [(0.1, False), (0.003, True)])
def test_the_estimate_is_close_and_repeatable(noise, remainder, monkeypatch):
    ours, dense = pair(*survey(1500, (25, 25), noise=noise), likelihood=gaussian(1.5 * noise), solver="iterative")
    calls, original = [], determinant.WindowedFactor._remainder
    monkeypatch.setattr(determinant.WindowedFactor, "_remainder", lambda self: calls.append(1) or original(self))
    state = torch.get_rng_state()
    assert_same_likelihood(ours, dense, tolerance=(1e-3, 2e-2) if remainder else ESTIMATED)
    assert bool(calls) == remainder
    assert torch.equal(state, torch.get_rng_state())
    with torch.no_grad():
        torch.testing.assert_close(likelihood_of(ours), likelihood_of(ours), atol=1e-10, rtol=0)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(
    ("kernel", "span"),
    [
        (base(kernels.MaternKernel, (1.0,), nu=1.5), (40,)),
        (base(kernels.MaternKernel, (1.0, 1.5)), (5, 5)),
        (base(kernels.RQKernel, (1.0,)).initialize(alpha=3.0), (40,)),
        (scaled(base(lengthscale=(0.5,))) + scaled(base(lengthscale=(2.0,))), (40,)),
    ],
    ids=["matern", "matern-2d", "rational", "sum"],
)
def test_other_kernels_are_close(kernel, span, solver):
    assert_same_likelihood(*pair(*survey(400, span, kernel), kernel, solver=solver), tolerance=(2e-3, 1e-2))


def test_a_product_of_rbf_kernels_over_different_columns_is_exact():
    kernel = base(lengthscale=(1.0,), active_dims=[0]) * base(lengthscale=(2.0,), active_dims=[1])
    assert_same_likelihood(*pair(*survey(kernel=kernel), kernel))


@pytest.mark.parametrize("learned", [False, True])
def test_fixed_noise(learned, either_settings):
    likelihood = FixedNoiseGaussianLikelihood(torch.logspace(-2, 1, 400), learn_additional_noise=learned).double()
    assert_same_likelihood(*pair(*survey(), likelihood=likelihood))


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_gradients_reach_the_inputs_and_targets(solver):
    x, y = (part.requires_grad_() for part in survey(150))
    ours, dense = pair(x, y, solver=solver)
    found, expected = (with_gradient(model, x, y)[1][-450:] for model in (ours, dense))
    assert (found - expected).norm() < 1e-3 * expected.norm()


def test_a_feature_extractor_learns_the_axis_that_matters():
    x = torch.rand(300, 6)
    y = torch.sin(9 * x[:, 4]) + 0.05 * torch.randn(300)
    layer, kernel = torch.nn.Linear(6, 1), kernels.ScaleKernel(lg.LocalGridKernel(kernels.RBFKernel()))
    model = Model(x, y, gpytorch.likelihoods.GaussianLikelihood(), kernel, gpytorch.means.ZeroMean(), layer)
    optimiser = torch.optim.Adam(model.parameters(), 0.15)
    for _ in range(60):
        optimiser.zero_grad()
        (-likelihood_of(model)).backward()
        optimiser.step()
    queries = torch.rand(200, 6)
    assert (model.eval()(queries).mean - torch.sin(9 * queries[:, 4])).square().mean().sqrt() < 0.15


@pytest.mark.parametrize("batched", ["x", "y", "kernel", "scale", "noise"])
def test_each_part_may_be_batched(batched, either_settings):
    (x, y), two = survey(100), torch.Size([2])
    kernel = base(batch_shape=two if batched == "kernel" else torch.Size())
    kernel.raw_lengthscale.data += 0.2 * torch.randn_like(kernel.raw_lengthscale)
    noise = gpytorch.likelihoods.GaussianLikelihood(batch_shape=two).double().initialize(noise=tensor([[0.02], [0.3]]))
    x = torch.stack([x, 1.1 * x]) if batched == "x" else x
    models = pair(x, torch.stack([y, -y]), kernel, noise if batched == "noise" else None)
    for model in models if batched == "scale" else ():
        model.covar_module = kernels.ScaleKernel(model.covar_module, batch_shape=two).double()
        model.covar_module.outputscale = tensor([0.5, 2.0])
    assert_same_likelihood(*models)


def test_masked_targets(either_settings):
    x, y = survey()
    missing = torch.arange(400) % 7 == 0
    with gpytorch.settings.observation_nan_policy("mask"):
        assert_same_likelihood(*pair(x, y.masked_fill(missing, torch.nan)))


def test_utm_coordinates_and_a_far_outlier():
    x, y = survey()
    x[0] = 1e6
    near, _ = pair(x, y)
    far, _ = pair(x + tensor([5e5, 6e6]), y)
    rest, dense = pair(x[1:], y[1:])
    assert_same_likelihood(far, near)
    alone = dense.likelihood(dense.forward(x[:1])).log_prob(y[:1])
    torch.testing.assert_close(400 * likelihood_of(far), 399 * likelihood_of(rest) + alone, atol=1e-3, rtol=0)


def test_float32_models_solve_in_float64():
    ours, dense = pair(*survey(noise=0.02), likelihood=gaussian(0.02))
    value, gradient = with_gradient(ours.float())
    assert value.dtype == torch.float32
    torch.testing.assert_close((value.double(), gradient.double()), with_gradient(dense), atol=5e-4, rtol=0)


@pytest.mark.parametrize("fault", [None, "a hole", "a repeat", "uneven"])
def test_a_full_grid_is_solved_axis_by_axis(fault, monkeypatch):
    x = torch.cartesian_prod(0.4 * torch.arange(20.0).double(), 7 + 0.7 * torch.arange(15.0).double())
    x = x[torch.randperm(300)]
    x = {"a hole": x[1:], "a repeat": x[torch.arange(300).clamp(min=1)], "uneven": x**1.01}.get(fault, x)
    calls, original = [], lg.KroneckerToeplitzLinearOperator._spectrum
    monkeypatch.setattr(lg.KroneckerToeplitzLinearOperator, "_spectrum", lambda self: calls.append(1) or original(self))
    ours, dense = pair(x, y := draw(base(), x, 0.1))
    assert_same_likelihood(ours, dense, tolerance=(5e-5, 5e-4) if fault else (1e-10, 1e-9))
    solutions = [model.covar_module(x).evaluate_kernel().add_jitter(0.1).solve(y) for model in (ours, dense)]
    torch.testing.assert_close(*solutions, atol=1e-3, rtol=0)
    assert bool(calls) == (fault is None)


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.untyped_storage().nbytes() // result.element_size())
        return result


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_nothing_of_the_size_of_the_kernel_matrix_is_formed(solver, either_settings):
    x = uniform(4000, (10, 10))
    model, _ = pair(x, x[:, 0].sin(), solver=solver)
    with LargestTensor() as largest, gpytorch.settings.fast_pred_var():
        with_gradient(model)
        assert (model.eval()(x + 0.1).variance > 0).all()
        assert (model.get_fantasy_model(x[:5] + 0.1, x[:5, 0])(x[:10]).variance > 0).all()
    assert 4000 < largest.size < 4000**2 / 8


def test_after_really_importing_botorch():
    pytest.importorskip("botorch")
    script = (
        "import botorch, gpytorch, torch, gpytorch_localgrid as lg\n"
        "x = torch.linspace(0, 1000, 200_000).double()\n"
        "kernel = lg.LocalGridKernel(gpytorch.kernels.RBFKernel())\n"
        "prior = gpytorch.distributions.MultivariateNormal(0 * x, kernel(x))\n"
        "print(gpytorch.likelihoods.GaussianLikelihood()(prior).log_prob(0 * x).item() / len(x))"
    )
    printed = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    # The noise alone gives -0.736, and the field costs a little more.
    assert -0.77 < float(printed) < -0.74


def test_the_operator_multiplies_solves_indexes_and_samples():
    x, other, rhs = uniform(1100, (9, 9)), uniform(1000, (9, 9)), torch.randn(1100, 2, dtype=torch.float64)
    for kernel in (base(), base(kernels.MaternKernel)):
        products = lg.LocalGridKernel(kernel)(other, x) @ rhs, kernel(other, x).to_dense() @ rhs
        torch.testing.assert_close(*products, atol=1e-7, rtol=0)
        gradients = [torch.autograd.grad(product.square().sum(), kernel.raw_lengthscale) for product in products]
        torch.testing.assert_close(*gradients, atol=0, rtol=1e-6)
    kernel = base()
    operator, dense = (k(x).evaluate_kernel().add_jitter(0.1) for k in (lg.LocalGridKernel(kernel), kernel))
    dense = dense.to_dense()
    for index in [(slice(5, 9),) * 2, (slice(3), slice(2, 7)), (torch.tensor([0, -1, 4]), torch.tensor([0, 2, 4]))]:
        torch.testing.assert_close(operator[index].to_dense(), dense[index])
    solutions = operator.solve(rhs), torch.linalg.solve(dense, rhs)
    torch.testing.assert_close(*solutions, atol=1e-3, rtol=0)
    gradients = [torch.autograd.grad(solution[:50].sum(), kernel.raw_lengthscale) for solution in solutions]
    torch.testing.assert_close(*gradients, atol=0, rtol=1e-3)
    samples = MultivariateNormal(0 * x[:, 0], operator).sample(torch.Size([40]))
    white = torch.linalg.solve_triangular(torch.linalg.cholesky(dense), samples.T, upper=False)
    assert white.square().mean().item() == pytest.approx(1, abs=0.03)
    assert samples.var().item() == pytest.approx(1.1, abs=0.15)


@pytest.mark.parametrize("kernel", [base(), base(kernels.MaternKernel)], ids=["rbf", "matern"])
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_on_another_device(device, solver, kernel):
    (model, _), queries = pair(*survey(100, (3, 3)), kernel, solver=solver), uniform(10, (3, 3))

    def results(queries):
        return *with_gradient(model.train()), model.eval()(queries).mean, model(queries).variance

    expected = results(queries)
    model.to(device)
    found = results(queries.to(device))
    assert {part.device for part in found} == {device}
    torch.testing.assert_close([part.cpu() for part in found], expected, atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("kernel", [base(), base(kernels.MaternKernel)], ids=["rbf", "matern"])
def test_the_default_device_is_never_used(kernel):
    (model, _), queries = pair(*survey(100, (3, 3)), kernel, solver="iterative"), uniform(10, (3, 3))
    with torch.device("meta"):
        found = with_gradient(model), model.eval()(queries).variance
    torch.testing.assert_close(found, (with_gradient(model.train()), model.eval()(queries).variance))
