"""The BoTorch adapter against BoTorch's own exact model, and the batched joint covariances that it rests on."""

import copy
import pickle
import subprocess
import sys
from types import SimpleNamespace

import gpytorch
import pytest
import torch
from gpytorch import kernels
from linear_operator.utils.errors import NotPSDError
from torch.testing import assert_close

import gpytorch_localgrid as lg
from gpytorch_localgrid.operators.lazy_covariance import LazyCovariance
from gpytorch_localgrid.solvers import joint

from .reference import (
    BATCH,
    STENCIL,
    assert_within,
    constant,
    draw,
    errors,
    exact,
    gaussian,
    rbf,
    rbf_map,
    scaled,
    tensor,
    uniform,
)

pytest.importorskip("botorch", reason="the botorch extra is not installed")

from botorch import acquisition as stock
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler

from gpytorch_localgrid.botorch import MapModel

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")

SITE, NOISE, MEAN = [6.0, 6.0], 0.2, 0.5
# Of a gradient, or of an acquisition function's variation, in the norm.
RELATIVE = 0.02


def points(*shape):
    return uniform(torch.Size(shape).numel(), SITE).reshape(*shape, 2)


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def sampler(count=32):
    return SobolQMCNormalSampler(torch.Size([count]), seed=1)


def exact_model(x, y):
    modules = {"likelihood": gaussian(NOISE), "covar_module": rbf(1.0, 2.0), "mean_module": constant(MEAN)}
    return SingleTaskGP(x, y, outcome_transform=None, **modules).eval()


@pytest.fixture
def data():
    x = points(40)
    return x, MEAN + draw(rbf(1.0, 2.0), x, NOISE)[:, None]


@pytest.fixture
def model(data):
    return MapModel(rbf_map(1.0, NOISE, 2.0, MEAN).update(*data))


@pytest.fixture
def reference(data):
    return exact_model(*data)


@pytest.fixture
def pair():
    """A model of two outputs with hyperparameters of their own, and a model of each."""
    two, lengths, noises = torch.Size([2]), [1.0, 2.0], [0.04, 0.25]
    kernel = kernels.RBFKernel(batch_shape=two).double()
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(2, has_global_noise=False).double()
    kernel.lengthscale, likelihood.task_noises = tensor(lengths), tensor(noises)
    x, y = points(30), normal(30, 2)
    singles = [MapModel(rbf_map(lengths[k], noises[k] ** 0.5).update(x, y[:, k])) for k in range(2)]
    return MapModel(lg.LocalGridGP(kernel, likelihood).update(x, y)), singles


def assert_like(found, wanted, tolerance=BATCH):
    assert found.mean.shape == found.variance.shape == wanted.mean.shape
    assert_within(errors(found.mean, found.variance.sqrt(), wanted.mean, wanted.variance.sqrt()), tolerance)
    scale = wanted.variance.sqrt()
    assert ((found.covariance_matrix - wanted.covariance_matrix) / scale / scale.mT).abs().max() < tolerance[1]
    assert_close(found.covariance_matrix.diagonal(dim1=-2, dim2=-1), found.variance[..., 0])


def assert_same_gradients(found, wanted, inputs):
    gradients = [torch.autograd.grad(values.sum(), inputs, retain_graph=True) for values in (found, wanted)]
    for ours, theirs in zip(*gradients, strict=True):
        assert (ours - theirs).norm() < RELATIVE * theirs.norm()


def count_eliminations(monkeypatch):
    calls, original = [], joint._Region.correlations
    monkeypatch.setattr(joint._Region, "correlations", lambda *given: calls.append(len(given[1])) or original(*given))
    return calls


@pytest.mark.parametrize("shape", [(1,), (5,), (7, 1), (2, 4, 3)])
@pytest.mark.parametrize("noisy", [False, True])
def test_the_posterior_is_the_exact_one(model, reference, either_settings, shape, noisy):
    at = points(*shape)
    assert (model.num_outputs, model.batch_shape) == (1, ())
    assert_like(model.posterior(at, observation_noise=noisy), reference.posterior(at, observation_noise=noisy))
    assert model.posterior(at).rsample(torch.Size([2])).shape == (2, *shape, 1)


def test_observation_noise_as_a_tensor(model):
    at, noise = points(2, 3), tensor([[0.0], [0.1], [5.0]]).requires_grad_()
    noisy = model.posterior(at, observation_noise=noise)
    assert_close(noisy.covariance_matrix, model.posterior(at).covariance_matrix + noise[:, 0].diag())
    assert torch.autograd.grad(noisy.variance.sum(), noise)[0].tolist() == [[2.0]] * 3


def test_answers_have_the_dtype_of_the_query(model):
    at = points(4, 2).float()
    for each in (model, model.fantasize(at[0], sampler(4))):
        single, double = each.posterior(at, observation_noise=True), each.posterior(at.double(), observation_noise=True)
        assert_close(single.mean, double.mean.float())
        assert_close(single.covariance_matrix, double.covariance_matrix.float())
        assert sampler()(single).dtype == torch.float32


def test_several_outputs_are_those_of_separate_maps(pair, either_settings):
    both, singles = pair
    at, x, y = points(3, 2), points(3, 2), normal(4, 3, 2, 2)
    conditioned = [single.condition_on_observations(x, y[..., [k]]) for k, single in enumerate(singles)]
    for whole, parts in (pair, (both.condition_on_observations(x, y), conditioned)):
        together = whole.posterior(at, observation_noise=True)
        assert whole.num_outputs == 2
        assert together.covariance_matrix[..., 0::2, 1::2].abs().max() == 0
        assert_close(whole.posterior(at, [1, 0], True).variance, together.variance.flip(-1))
        for k, part in enumerate(parts):
            alone, chosen = part.posterior(at, observation_noise=True), whole.posterior(at, [k], True)
            assert_close((together.mean[..., [k]], chosen.mean), (alone.mean, alone.mean))
            assert_close(together.covariance_matrix[..., k::2, k::2], alone.covariance_matrix)
            assert_close(chosen.covariance_matrix, alone.covariance_matrix)


@pytest.mark.parametrize("q", [1, 3])
def test_a_posterior_transform(pair, model, either_settings, q):
    at, weights = points(2, q), [2.0, -1.0]
    found = pair[0].posterior(at, posterior_transform=ScalarizedPosteriorTransform(tensor(weights), 3.0))
    first, second = (single.posterior(at) for single in pair[1])
    assert_close(found.mean, 3 + 2 * first.mean - second.mean)
    assert_close(found.covariance_matrix, 4 * first.covariance_matrix + second.covariance_matrix)
    doubled = model.posterior(at, posterior_transform=ScalarizedPosteriorTransform(tensor([2.0])))
    assert_close(sampler()(doubled), 2 * sampler()(model.posterior(at)))


def test_integrated_variance_of_several_outputs(pair):
    both, singles = pair
    at, over, weights = points(3, 2), points(10), ScalarizedPosteriorTransform(tensor([1.0, 1.0]))
    found = stock.qNegIntegratedPosteriorVariance(both, over, posterior_transform=weights)(at)
    wanted = sum(stock.qNegIntegratedPosteriorVariance(single, over)(at) for single in singles)
    assert_close(found.flatten(), wanted, rtol=1e-3, atol=0)


def test_an_empty_map_is_the_prior_and_can_be_conditioned(data, reference):
    empty, at = MapModel(rbf_map(1.0, NOISE, 2.0, MEAN)), points(2, 3)
    prior = empty.posterior(at, observation_noise=True)
    assert_close(prior.mean, torch.full((2, 3, 1), MEAN, dtype=torch.float64))
    assert_close(prior.covariance_matrix, rbf(1.0, 2.0)(at).to_dense() + NOISE**2 * torch.eye(3))
    assert not prior.variance.requires_grad
    for x in (data[0], data[0][None]):
        assert_like(empty.condition_on_observations(x, data[1]).posterior(at), reference.posterior(at))
    assert empty.gp.num_points == 0


def test_plain_observations_go_into_a_copy(model, data):
    at, x, y = points(6), points(3), normal(3, 1)
    before, new = model.posterior(at), model.condition_on_observations(x, y)
    assert (model.gp.num_points, new.gp.num_points, new.batch_shape) == (40, 43, ())
    assert_like(new.posterior(at), exact_model(torch.cat([data[0], x]), torch.cat([data[1], y])).posterior(at))
    assert torch.equal(model.posterior(at).mean, before.mean)


def test_the_model_and_its_fantasies_follow_the_map(model, data):
    at, x, y = points(6), points(4), normal(4, 1)
    fantasy = model.condition_on_observations(x[None, :2], y[:2])
    early, expected = fantasy.posterior(at), fantasy.posterior(at).covariance_matrix
    model.gp.update(x[2:], y[2:])
    whole = exact_model(torch.cat([data[0], x]), torch.cat([data[1], y]))
    assert_like(fantasy.posterior(at), whole.posterior(at[None]))
    assert_close(early.covariance_matrix, expected)


def test_held_observations_have_exact_values_and_gradients(model, data):
    # Off the tiles' edges, where the slope of the map's own variance includes that of its blend between windows.
    at, x, y, noise = 0.65 * points(5), 0.65 * points(3), normal(3, 1), tensor([[0.01], [0.1], [1.0]])
    inputs = [part.requires_grad_() for part in (at, x, y, noise)]
    found = model.condition_on_observations(x, y, noise).posterior(at)
    noises = torch.cat([torch.full((40,), NOISE**2), noise[:, 0]])
    mean, covariance = exact(rbf(1.0, 2.0), torch.cat([data[0], x]), torch.cat([data[1], y])[:, 0] - MEAN, noises, at)
    assert_within(errors(found.mean[:, 0], found.stddev, mean + MEAN, covariance.diagonal().sqrt()), BATCH)
    assert_same_gradients(found.mean, mean, inputs)
    assert_same_gradients(found.variance, covariance.diagonal(), [at, x, noise])
    assert_same_gradients(found.covariance_matrix, covariance, [at, x, noise])
    assert model.gp.num_points == 40


def test_gradients_are_those_of_the_answers(model):
    def answers(x, y, at):
        found = model.condition_on_observations(x, y).posterior(at)
        return found.mean, found.variance, found.covariance_matrix

    # The last query is on a tile's edge.
    inputs = [part.requires_grad_() for part in (points(2, 2), normal(2, 2, 1), tensor([[1.0, 2.0], [4.5, 1.0]]))]
    assert torch.autograd.gradcheck(answers, inputs, atol=1e-6, fast_mode=True)


def test_chained_fantasies(model, reference, either_settings):
    first, second, at = points(3, 2), points(4, 3, 1), points(3)
    ours, theirs = (each.fantasize(first, sampler(4)).fantasize(second, sampler(2)) for each in (model, reference))
    assert ours.batch_shape == theirs.batch_shape == (2, 4, 3)
    assert_like(ours.posterior(at), theirs.posterior(at))
    assert model.batch_shape == ()


def test_plain_observations_after_fantasies(model):
    x, y, at = points(4), normal(4, 1), points(3)
    mixed = model.condition_on_observations(x[None, :2], y[:2]).condition_on_observations(x[2:], y[2:])
    assert (mixed.gp.num_points, mixed.batch_shape) == (42, (1,))
    assert_like(mixed.posterior(at), model.condition_on_observations(x, y).posterior(at[None]))


def test_fantasies_take_the_given_noise(model):
    x = points(1)
    variance = model.posterior(x).variance
    fantasy = model.fantasize(x, sampler(256), tensor([[0.7]])).posterior(x)
    assert_close(fantasy.variance[0], variance * 0.7 / (variance + 0.7))
    assert_close(fantasy.mean.var(0) + fantasy.variance[0], variance, rtol=0.02, atol=0)


def test_no_observations_and_no_queries(model):
    at, fantasy = points(3), model.fantasize(points(2, 0), sampler(4))
    assert fantasy.batch_shape == (4, 2)
    assert_close(fantasy.posterior(at).variance, model.posterior(at).variance.expand(4, 2, 3, 1))
    assert model.fantasize(at, sampler(4)).posterior(at[:0]).covariance_matrix.shape == (4, 0, 0)
    assert model.condition_on_observations(at[:0], normal(0, 1)).gp.num_points == 40


def test_a_spot_repeated_without_noise_can_still_be_sampled(model):
    x = points(1).expand(2, 5, 2)
    found = model.condition_on_observations(x, torch.ones(5, 1), tensor(1e-30)).posterior(x)
    assert found.variance.min() > 0
    assert (sampler()(found) - 1).abs().max() < 1e-3


def test_held_observations_are_copied_and_survive_pickling(model):
    x, y, at = points(2, 2), normal(2, 2, 1), points(3)
    fantasy = model.condition_on_observations(x, y)
    expected = fantasy.posterior(at).mean
    x += 1
    y += 1
    for each in (fantasy, copy.deepcopy(fantasy), pickle.loads(pickle.dumps(fantasy))):
        assert_close(each.posterior(at).mean, expected)


def test_fantasies_of_a_matern_map():
    kernel, x, at = scaled(kernels.MaternKernel(2.5), 1.0), uniform(33, [10.0]), uniform(20, [10.0])
    y = draw(kernel, x, NOISE)
    model = MapModel(lg.LocalGridGP(kernel, gaussian(NOISE)).update(x[:30], y[:30]))
    found = model.condition_on_observations(x[None, 30:], y[30:, None]).posterior(at)
    mean, covariance = exact(kernel, x, y, NOISE**2, at)
    assert_within(errors(found.mean[0, :, 0], found.stddev[0], mean, covariance.diagonal().sqrt()), STENCIL)


PENDING, BASELINE = tensor([[2.0, 2.5]]), tensor([[1.0, 1.0], [3.0, 4.5], [5.0, 2.0]])
RASTER = torch.cartesian_prod(*[torch.linspace(0, 6, 7, dtype=torch.float64)] * 2)
# name: (points per candidate, how to build it)
FUNCTIONS = {
    "UCB": (1, lambda model: stock.UpperConfidenceBound(model, 4.0)),
    "deviation": (1, stock.PosteriorStandardDeviation),
    "LogEI": (1, lambda model: stock.LogExpectedImprovement(model, 1.0)),
    "qUCB": (2, lambda model: stock.qUpperConfidenceBound(model, 4.0, sampler(), X_pending=PENDING)),
    "qLogEI": (2, lambda model: stock.qLogExpectedImprovement(model, 0.0, sampler(), X_pending=PENDING)),
    "qLogNEI": (
        2,
        lambda model: stock.qLogNoisyExpectedImprovement(
            model, BASELINE, sampler(), X_pending=PENDING, prune_baseline=False, cache_root=False
        ),
    ),
    "qNIPV": (2, lambda model: stock.qNegIntegratedPosteriorVariance(model, RASTER, sampler(1), X_pending=PENDING)),
    "qKG": (1 + 4, lambda model: stock.qKnowledgeGradient(model, 4, sampler(4), X_pending=PENDING)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_acquisition_values_and_gradients(model, reference, either_settings, name):
    size, build = FUNCTIONS[name]
    at = points(8, size).requires_grad_()
    found = build(model)(at)
    with gpytorch.settings.detach_test_caches(False):  # or the exact model's fantasies lose part of their gradient
        wanted = build(reference)(at)
    assert (found - wanted).norm() < RELATIVE * (wanted - wanted.mean()).norm()
    assert_same_gradients(found, wanted, at)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_optimize_acqf_climbs_the_exact_function(model, reference, name):
    size, build = FUNCTIONS[name]
    start, bounds = points(2, size), tensor([[0.0, 0.0], SITE])
    found, value = optimize_acqf(
        build(model), bounds, 1 if name == "qKG" else size, 2, batch_initial_conditions=start,
        options={"maxiter": 4}, return_full_tree=True, retry_on_optimization_warning=False,
    )  # fmt: skip
    true = build(reference)
    assert true(found[None]).item() > true(start).max().item()
    assert value.item() == pytest.approx(true(found[None]).item(), rel=RELATIVE, abs=0.01)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_duplicate_in_a_batch_adds_nothing(model, either_settings, dtype):
    function, at = stock.qUpperConfidenceBound(model, 4.0, sampler(1024)), points(3, 1).to(dtype)
    twice = at.repeat(1, 2, 1).requires_grad_()
    found, wanted = function(twice), function(at.requires_grad_())
    assert_close(found, wanted, rtol=0, atol=0.01)
    slope, true = torch.autograd.grad(found.sum(), twice)[0].sum(1), torch.autograd.grad(wanted.sum(), at)[0][:, 0]
    assert (slope - true).norm() < RELATIVE * true.norm()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.posterior(tensor([1.0, 2.0])), r"X must have shape \(\.\.\., n, 2\)"),
        (lambda model: model.posterior(normal(2, 3)), "2 input dimensions"),
        (lambda model: model.posterior(points(2), [1]), "output_indices"),
        (lambda model: model.posterior(points(2), [0, 0]), "output_indices"),
        (lambda model: model.posterior(points(2), []), "output_indices"),
        (lambda model: model.posterior(points(2), None, tensor([0.1, 0.1])), "observation_noise must be one variance"),
        (lambda model: model.posterior(points(2), None, torch.ones(3, 2, 1)), "more than the posterior's"),
        (lambda model: model.condition_on_observations(points(2), normal(2)), r"Y must have shape \(\.\.\., 2, 1\)"),
        (lambda model: model.condition_on_observations(points(3, 2), tensor([[0], [torch.nan]])), "Y is NaN.* row 1"),
        (lambda model: model.condition_on_observations(points(3, 2) / 0, normal(2, 1)), "X is NaN"),
        (lambda model: model.condition_on_observations(points(3, 2), normal(2, 1), tensor(0.0)), "not a positive"),
        (lambda model: model.condition_on_observations(points(3, 2), normal(4, 2, 1)), "do not broadcast"),
        (lambda model: model.condition_on_observations(points(1, 1001), normal(1001, 1)), "detached and as"),
        (lambda model: model.fantasize(points(2), sampler(4)).posterior(points(3, 2)), "do not broadcast"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(MapModel(rbf_map([1.0, 1.0])))


def test_what_is_unsupported_names_the_alternative(model, data):
    with pytest.raises(TypeError, match="LocalGridGP"):
        MapModel(model)
    with pytest.raises(NotImplementedError, match="output_indices"):
        model.subset_output([0])
    published = MapModel(rbf_map(prediction=lg.LocalPrediction(3.0)).update(*data))
    assert sampler()(published.posterior(points(3, 1))).shape == (32, 3, 1, 1)
    with pytest.raises(NotImplementedError, match="default prediction"):
        sampler()(published.posterior(points(3, 2)))


def test_fixed_noise_must_be_given(data):
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.ones(1), learn_additional_noise=True)
    model, x, y = MapModel(lg.LocalGridGP(rbf(), likelihood).update(*data, 0.04)), points(2), normal(2, 1)
    with pytest.raises(ValueError, match="with a GaussianLikelihood"):
        model.fantasize(x, sampler())
    plain, held = (model.condition_on_observations(at, y, tensor(0.1)) for at in (x, x[None]))
    assert_like(held.posterior(x), plain.posterior(x[None]))


def test_a_changed_hyperparameter_is_refused(model):
    fantasy = model.fantasize(points(2), sampler(2))
    model.gp.likelihood.noise = 1.0
    with pytest.raises(RuntimeError, match="Hyperparameters changed"):
        fantasy.posterior(points(2))


def test_a_batch_of_queries_shares_eliminations(model, reference, monkeypatch, backend):
    calls, at = count_eliminations(monkeypatch), points(200, 3)
    assert model.posterior(at[:, :1]).covariance_matrix.shape == (200, 1, 1)
    assert not calls
    assert_like(model.posterior(at), reference.posterior(at))
    assert len(calls) == 1


def test_a_large_batch_is_worked_in_parts(model, reference, monkeypatch):
    monkeypatch.setattr(joint, "_MOST_DISTINCT", 30)
    calls, at = count_eliminations(monkeypatch), points(40, 3)
    assert_like(model.posterior(at), reference.posterior(at))
    assert max(calls) <= 33


def test_distant_queries_stay_independent_in_a_shared_elimination(monkeypatch):
    x = uniform(400, [200.0])
    gp, calls = rbf_map().update(x, x.sin()), count_eliminations(monkeypatch)
    at = torch.arange(0.0, 100, 0.5, dtype=torch.float64)[:, None, None] + tensor([[0.0], [100.0], [1.0], [100.5]])
    found = gp(at).covariance_matrix
    assert len(calls) == 1
    assert found[:, 0::2, 1::2].abs().max() == 0
    assert_close(found[::40], torch.stack([gp(entry).covariance_matrix for entry in at[::40]]))


def test_fantasy_variances_need_no_joint_covariance_of_the_queries():
    model, at = MapModel(rbf_map().update([0.0], [1.0])), torch.linspace(-3, 3, 30_001, dtype=torch.float64)[:, None]
    found = model.fantasize(tensor([[1.5]]), sampler(1)).posterior(at)
    _, covariance = exact(rbf(), tensor([[0.0], [1.5]]), normal(2), 0.01, at[::3000])
    assert_close(found.variance[0, ::3000, 0], covariance.diagonal(), rtol=1e-4, atol=0)
    with pytest.raises(lg.MapSizeError, match=r"\.variance"):
        found.rsample()


def test_jitter_grows_only_where_it_is_needed_and_only_so_far():
    def root(correlations):
        dense = torch.stack([tensor([[1.0, value], [value, 1.0]]) for value in correlations])
        operator = LazyCovariance(dense[..., 0], source=SimpleNamespace(dense=lambda: dense))
        return operator.root_decomposition().root.to_dense()

    found = root([0.5, 1 + 1e-7])
    assert torch.equal(found[0], root([0.5])[0])
    assert_close(found[1] @ found[1].T, torch.ones(2, 2).double(), rtol=0, atol=1e-5)
    with pytest.raises(NotPSDError, match="cannot be sampled"):
        root([1.1])


def test_botorch_is_imported_only_on_request():
    script = """
import sys
import gpytorch_localgrid as lg
[getattr(lg, name) for name in lg.__all__]
assert "botorch" not in sys.modules
sys.modules["botorch"] = None
try:
    lg.botorch
except ImportError as error:
    print(error)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "pip install 'gpytorch_localgrid[botorch]'" in result.stdout


def test_calling_the_model_gives_its_distribution(model):
    """GIBBON does so for its pending points."""
    x = uniform(6, [3.0, 3.0]).reshape(2, 3, 2)
    assert_close(model(x).lazy_covariance_matrix[:, 0, 1:], model.posterior(x).covariance_matrix[:, 0, 1:])


def test_maps_whose_measurements_are_tied_together_are_refused():
    kernel, likelihood = gpytorch.kernels.RBFKernel(), gpytorch.likelihoods.GaussianLikelihood()
    for gp in (lg.MagneticFieldGP(kernel, likelihood), lg.NoisyInputMap(kernel, lg.NoisyInputLikelihood(torch.eye(2)))):
        with pytest.raises(TypeError, match="ties its measurements together"):
            lg.botorch.MapModel(gp)
    with pytest.raises(ValueError, match="many maps"):
        lg.botorch.MapModel(lg.OnlinePITC(kernel, likelihood, support=[0.0], num_paths=2))


def test_a_sparse_map_may_have_more_than_three_inputs():
    x = torch.rand(6, 4, dtype=torch.float64)
    gp = lg.OnlinePITC(gpytorch.kernels.RBFKernel(), gpytorch.likelihoods.GaussianLikelihood(), support=x)
    gp.update(x, x.sum(1))
    torch.testing.assert_close(lg.botorch.MapModel(gp).posterior(x).mean[:, 0], gp(x).mean)
