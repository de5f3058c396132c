"""The map against the dense GP."""

import gpytorch
import pytest
import torch
from gpytorch import kernels
from hypothesis import given
from hypothesis import strategies as st

import gpytorch_localgrid as lg

from ..reference import STENCIL, STREAMED, assert_exact, draw, exact, gaussian, rbf, rbf_map, scaled, tensor, uniform


@pytest.mark.parametrize(
    ("lengthscale", "span", "count", "noise"),
    [
        ([3.0], 100, 800, 0.1),
        ([0.01], 50, 800, 0.001),
        ([2.0, 0.5], 12, 1200, 0.1),
        ([1.0, 1.0], 10, 1200, 0.01),
        ([1.0, 2.0, 3.0], 2.5, 300, 0.2),
    ],
)
def test_a_batch(backend, lengthscale, span, count, noise):
    gp, size = rbf_map(lengthscale, noise, 1.5, mean=7.0), [span * length for length in lengthscale]
    x = uniform(count, size) - tensor(size) / 2
    y = 7 + draw(gp.covar_module, x, noise)
    gp.update(x, y)
    assert_exact(gp, x, y, noise**2, 1.2 * (uniform(40, size) - tensor(size) / 2), mean=7.0)


@pytest.mark.parametrize(("dims", "noise"), [(1, 0.01), (2, 0.1), (2, 0.01), (3, 0.3)])
def test_a_streamed_random_walk(dims, noise):
    gp = rbf_map(noise_std=noise)
    x = (0.25 * torch.randn(600 if dims < 3 else 40, dims, dtype=torch.float64)).cumsum(0)
    y = draw(gp.covar_module, x, noise)
    for row in range(len(x)):
        gp.update(x[row : row + 1], y[row : row + 1])
        latest = gp(x[row : row + 1])
        if row % 37 == 36:
            assert_exact(gp, x[: row + 1], y[: row + 1], noise**2, x[row : row + 1], STREAMED)
        assert latest.variance < 1.01 * noise**2
    queries = x[::5] + 0.5 * torch.randn_like(x[::5])
    assert_exact(gp, x, y, noise**2, queries, STREAMED)
    assert_exact(gp.solve(), x, y, noise**2, queries)


@pytest.mark.parametrize(("along", "across", "noise"), [(0.15, 1.0, 0.1), (0.15, 1.0, 0.03), (0.9, 0.9, 0.01)])
def test_regular_surveys_whose_errors_reach_far(along, across, noise):
    """At about one line per lengthscale, a window of the usual width understates the deviation by over 10%."""
    x = torch.cartesian_prod(*(torch.arange(0, 15, step, dtype=torch.float64) for step in (along, across)))
    gp, queries = rbf_map(noise_std=noise), uniform(300, [15.0, 15.0])
    y = draw(gp.covar_module, x, noise)
    assert_exact(gp.update(x[:-1], y[:-1]), x[:-1], y[:-1], noise**2, queries)
    for query in queries[:30].split(1):  # leaves wide windows held, which must follow the next measurement
        gp(query).variance  # noqa: B018
    gp.update(query, y[-1:])
    torch.testing.assert_close(gp(query).variance[0], gp(queries).variance[29], atol=0, rtol=1e-7)
    line = queries[0] + torch.linspace(0, 3, 3000, dtype=torch.float64)[:, None]
    assert gp(line).stddev.log().diff(n=2).abs().max() < 1e-3


@given(st.integers(0, 2**31), st.lists(st.sampled_from([1, 1, 1, 3, 20, "ask", "merge"]), min_size=5, max_size=25))
def test_any_mix_of_updates_queries_and_merges(seed, actions):
    torch.manual_seed(seed)
    gp, x, used = rbf_map(), uniform(520, [9.0, 9.0]), 1
    noise = 10 ** (-2.5 + 2 * torch.rand(len(x), dtype=torch.float64))
    y = draw(gp.covar_module, x, noise.sqrt())
    gp.update(x[:1], y[:1], noise[:1])
    for action in actions:
        if action == "ask":
            assert gp(x[used : used + 1]).variance > 0
            continue
        rows = slice(used, used := used + (10 if action == "merge" else action))
        if action == "merge":
            gp.merge(rbf_map(mean=seed % 5).update(x[rows], y[rows], noise[rows]))
        else:
            gp.update(x[rows], y[rows], noise[rows].item() if action == 1 else noise[rows])
    assert_exact(gp, x[:used], y[:used], noise[:used], uniform(30, [9.0, 9.0]), STREAMED)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_do_not_matter(scale):
    x, queries = uniform(200, [6.0, 6.0]), uniform(20, [6.0, 6.0])
    y = draw(rbf(), x, 0.1)
    plain = rbf_map().update(x, y)(queries)
    gp = rbf_map(scale, 0.1 * scale, scale**2).update(x * scale, y * scale)
    posterior = gp(queries * scale)
    torch.testing.assert_close(posterior.mean / scale, plain.mean, atol=2e-3, rtol=0)
    torch.testing.assert_close(posterior.stddev / scale, plain.stddev, atol=0, rtol=0.01)
    torch.testing.assert_close(gp.likelihood(posterior).variance / scale**2, plain.variance + 0.01, atol=0, rtol=0.01)


@pytest.mark.parametrize(("repeats", "noise"), [(1_000_000, 1e-2), (100_000, 1e-6), (10, 1e-12)])
@pytest.mark.filterwarnings("ignore:Somewhere the data")
def test_a_parked_sensor_is_one_precise_measurement(repeats, noise):
    gp, spot = rbf_map(), tensor([[0.37, 1.9]])
    gp.update(spot.expand(repeats, 2), torch.ones(repeats), noise)
    queries = spot + 2 * torch.randn(30, 2, dtype=torch.float64)
    assert_exact(gp, spot, tensor([1.0]), noise / repeats, queries)


def test_data_that_outgrow_the_lattice_warn_and_a_finer_one_is_exact():
    x = uniform(1500, [5.0, 5.0])
    y = draw(rbf(), x, 0.002)
    with pytest.warns(lg.AccuracyWarning, match="spacing set to 0.5"):
        rbf_map().update(x, y, 0.002**2)
    assert_exact(rbf_map(spacing=0.5).update(x, y, 0.002**2), x, y, 0.002**2, uniform(50, [5.0, 5.0]), STREAMED)


GENERAL = {
    "matern 3/2": lambda dims: scaled(kernels.MaternKernel(1.5), 1.3, 2.0),
    "matern 5/2 ard": lambda dims: scaled(kernels.MaternKernel(2.5, ard_num_dims=dims), [1.0, 2.0][:dims]),
    "product": lambda dims: scaled(kernels.RBFKernel() * kernels.MaternKernel(2.5)),
    "piecewise polynomial": lambda dims: scaled(kernels.PiecewisePolynomialKernel(2), 4.0),
}


@pytest.mark.parametrize("dims", [1, 2])
@pytest.mark.parametrize("name", GENERAL)
def test_other_kernels(name, dims):
    gp, size = lg.LocalGridGP(GENERAL[name](dims), gaussian(0.15)), [30.0] if dims == 1 else [5.0, 5.0]
    x = uniform(300, size)
    y = draw(gp.covar_module, x, 0.15)
    gp.update(x[5:], y[5:])
    for row in range(5):
        gp.update(x[row : row + 1], y[row : row + 1])(x[:1])
    assert_exact(gp, x, y, 0.15**2, 1.2 * uniform(50, size), STENCIL)


def test_matern_in_three_dimensions():
    gp, x = lg.LocalGridGP(scaled(kernels.MaternKernel(2.5), 1.0), gaussian(0.3)), uniform(40, [1.1] * 3)
    y = draw(gp.covar_module, x, 0.3)
    assert_exact(gp.update(x, y), x, y, 0.09, uniform(10, [1.1] * 3), STENCIL)


@pytest.mark.parametrize(
    ("kernel", "size"),
    [(rbf(), [60.0]), (rbf([1.0, 2.0]), [25.0, 16.0]), (scaled(kernels.MaternKernel(2.5), 1.0), [20.0])],
)
def test_joint_covariance(kernel, size):
    x, queries = uniform(300, size), uniform(80, size)
    queries[-10:] += 200
    y = draw(kernel, x, 0.1)
    posterior, (_, covariance) = (
        lg.LocalGridGP(kernel, gaussian(0.1)).update(x, y)(queries),
        exact(kernel, x, y, 0.01, queries),
    )
    scale = covariance.diagonal().sqrt()
    assert ((posterior.covariance_matrix - covariance) / scale / scale[:, None]).abs().max() < 0.05
    torch.testing.assert_close(posterior.covariance_matrix.diagonal(), posterior.variance)


@pytest.mark.parametrize("kernel", [rbf([1.0, 2.0]), scaled(kernels.MaternKernel(2.5), 2.0)])
def test_gradients_are_those_of_the_answers(kernel):
    x = uniform(100, [6.0, 6.0])
    gp = lg.LocalGridGP(kernel, gaussian(0.3)).update(x, draw(kernel, x, 0.3))
    queries = torch.cat(
        [uniform(2, [6.0, 6.0]), tensor([[7.45 * 0.6, 1.0]])]
    ).requires_grad_()  # the last is on a tile's edge

    def answers(at):
        posterior = gp(at)
        return posterior.mean, posterior.variance

    assert torch.autograd.gradcheck(answers, queries, atol=1e-6)
    assert torch.autograd.gradcheck(lambda at: gp(at).covariance_matrix, queries, atol=1e-6, fast_mode=True)


def test_gradients_match_the_dense_gp():
    gp, x, queries = rbf_map(), uniform(300, [6.0, 6.0]), uniform(20, [7.0, 7.0]).requires_grad_()
    y = draw(gp.covar_module, x, 0.1)
    posterior, (mean, covariance) = gp.update(x, y)(queries), exact(gp.covar_module, x, y, 0.01, queries)
    for ours, theirs in ((posterior.mean, mean), (posterior.variance, covariance.diagonal())):
        found, wanted = (torch.autograd.grad(values.sum(), queries, retain_graph=True)[0] for values in (ours, theirs))
        assert (found - wanted).norm() < 0.01 * wanted.norm()


def test_outputs_with_hyperparameters_of_their_own():
    batch, lengths, variances, noises, means = torch.Size([2]), [1.0, 2.5], [1.0, 400.0], [0.01, 9.0], [0.0, 50.0]
    kernel = kernels.ScaleKernel(kernels.RBFKernel(batch_shape=batch), batch_shape=batch).double()
    kernel.base_kernel.lengthscale, kernel.outputscale = tensor(lengths), tensor(variances)
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(2, has_global_noise=False).double()
    likelihood.task_noises = tensor(noises)
    mean = gpytorch.means.ConstantMean(batch_shape=batch).double().initialize(constant=tensor(means))
    x, queries = uniform(200, [8.0, 8.0]), uniform(2, [8.0, 8.0])
    singles = [rbf_map(lengths[k], noises[k] ** 0.5, variances[k], means[k]) for k in range(2)]
    y = torch.stack([means[k] + draw(singles[k].covar_module, x, noises[k] ** 0.5) for k in range(2)], 1)
    posterior = lg.LocalGridGP(kernel, likelihood, mean).update(x, y)(queries)
    assert isinstance(posterior, gpytorch.distributions.MultitaskMultivariateNormal)
    for k, single in enumerate(singles):
        assert_exact(single.update(x, y[:, k]), x, y[:, k], noises[k], queries, mean=means[k])
        torch.testing.assert_close(posterior.mean[:, k], single(queries).mean)
        torch.testing.assert_close(posterior.covariance_matrix[k::2, k::2], single(queries).covariance_matrix)
    assert posterior.covariance_matrix[0::2, 1::2].abs().max() == 0
    torch.testing.assert_close(likelihood(posterior).variance, posterior.variance + tensor(noises))


def test_a_linear_mean():
    mean, x, queries = gpytorch.means.LinearMean(2).double(), uniform(200, [6.0, 6.0]), uniform(20, [12.0, 12.0])
    y = draw(rbf(), x, 0.1)
    gp = lg.LocalGridGP(rbf(), gaussian(0.1), mean).update(x, y + mean(x))
    torch.testing.assert_close(gp(queries).mean, rbf_map().update(x, y)(queries).mean + mean(queries).detach())


def test_a_rough_field_measured_too_precisely_for_the_lattice_warns():
    gp = lg.LocalGridGP(scaled(kernels.MaternKernel(1.5), 1.0), gaussian(0.01), spacing=0.4)
    with pytest.warns(lg.AccuracyWarning, match="spacing set to 0.2"):
        gp.update(x := uniform(50, [5.0]), x.sin())


def test_the_compiled_loops_in_several_threads():
    x, before = uniform(3000, [30.0, 30.0]), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        y = draw(rbf(), x, 0.1)
        assert_exact(rbf_map().update(x, y), x, y, 0.01, x[:200] + 0.1)
    finally:
        torch.set_num_threads(before)
