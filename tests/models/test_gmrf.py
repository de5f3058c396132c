"""The GMRF against the dense GP of the same discrete covariance."""

import copy
import functools
import math
from typing import NamedTuple

import gpytorch
import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal

import gpytorch_localgrid as lg

from ..reference import assert_alike, constant, gaussian, scaled, tensor, uniform
from ..spde.dense import Matern, jittered_mesh, kernel_of, lattice_covariance, lines_of, mesh_covariance
from .test_gmrf_contract import assert_no_jump

SAME = (1e-8, 1e-8)
close = functools.partial(torch.testing.assert_close, atol=1e-8, rtol=1e-8)
MESH = jittered_mesh(-1.0, 4.0, 9)
ROUGH, TURNED, BROAD = Matern(1, (1.0, 1.5), 2.0), Matern(2, (2.0, 1.0), 1.5, 0.6), Matern(2, (12.0, 12.0), 0.5)


class Case(NamedTuple):
    terms: list
    options: dict
    second_site: float = 0.0  # how far along the first axis half of the data are moved

    @property
    def dims(self):
        return len(self.terms[0].lengths)

    def build(self, noise_std=0.3, mean=None):
        options = self.options if "mesh" in self.options else {"spacing": 0.5, "padding": 2} | self.options
        return lg.GMRF(kernel_of(self.terms), gaussian(noise_std), mean or constant(0.7), **options)

    def survey(self):
        """Some points lie on nodes, the outermost among them."""
        x = uniform(40, [3.0] * self.dims)
        x[:6], x[6], x[7] = (2 * x[:6]).round() / 2, 0.0, 3.0
        x[20:, 0] += self.second_site
        return x, x.sum(1).sin() + 0.1 * torch.randn(40, dtype=x.dtype), 0.02 + 0.2 * torch.rand(40, dtype=x.dtype)

    def queries(self):
        """Among the data, through the padding, and beyond it."""
        spans = [(8, 3.0), (12, 9.0), (6, 70.0)]
        return torch.cat([uniform(count, [span] * self.dims) + 1.5 - span / 2 for count, span in spans])


CASES = {
    "nu1": Case([ROUGH], {}),
    "nu2-rotated": Case([TURNED], {"spacing": (0.5, 0.3)}),
    "no-padding": Case([ROUGH], {"padding": 0}),
    "gap": Case([Matern(1, (8.0, 1.0))], {}, 28.0),
    "two-sites": Case([ROUGH], {}, 30.0),
    "pipe": Case([TURNED], {"period": (None, 4.3)}),
    "torus": Case([TURNED], {"period": (4.0, 2.5)}),
    "two-fields": Case([BROAD, ROUGH], {}),
    "two-fine-fields": Case([Matern(1, (2.0, 2.0)), ROUGH], {}),
    "coarse-on-one-axis": Case([ROUGH, Matern(1, (400.0, 1.0))], {"padding": 1}),
    "three-fields-pipe": Case([ROUGH, Matern(2, (6.0, 6.0)), BROAD], {"period": (9.5, None), "padding": 1}),
    "chain": Case([Matern(0.5, (1.0,))], {}),
    "chains": Case([Matern(2.5, (40.0,)), Matern(1.5, (1.0,))], {"spacing": 0.1}, 20.0),
    "loop": Case([Matern(2.5, (1.0,))], {"period": 2.0, "spacing": 0.1}),
    "mesh": Case([TURNED], {"mesh": MESH}),
    "mesh-two-fields": Case([ROUGH, Matern(2, (3.0, 3.0))], {"mesh": MESH}),
}
FEW = ["nu2-rotated", "three-fields-pipe", "chains", "mesh-two-fields"]


def prior_covariance(gp, case, x, output=0):
    if "mesh" in case.options:
        return tensor(sum(mesh_covariance(term, *MESH, x.numpy()) for term in case.terms))
    lattices = zip(case.terms, gp._content.solutions()[output].space.elements, strict=True)
    return tensor(sum(lattice_covariance(t, lines_of(each, gp.spacing), gp.spacing, x.numpy()) for t, each in lattices))


def dense_answers(gp, case, x, errors, noise, queries, output=0):
    """The mean less the prior's, the covariance and the log marginal likelihood."""
    whole, count = prior_covariance(gp, case, torch.cat([x, queries]), output), len(x)
    measured, cross = whole[:count, :count] + torch.diag(noise), whole[:count, count:]
    gain, density = torch.linalg.solve(measured, cross).T, MultivariateNormal(0 * errors, measured).log_prob(errors)
    return gain @ errors, whole[count:, count:] - gain @ cross, density.item()


@pytest.mark.parametrize("name", CASES)
def test_it_is_the_dense_gp(name):
    case = CASES[name]
    (x, y, noise), queries = case.survey(), case.queries()
    gp, queries = case.build().update(x, y, noise), torch.cat([queries, x[5:9]])
    (mean, covariance, density), posterior = dense_answers(gp, case, x, y - 0.7, noise, queries), gp(queries)
    close(posterior.mean, mean + 0.7)
    close(posterior.variance, covariance.diagonal())
    close(posterior.covariance_matrix, covariance)
    close(gp.log_marginal_likelihood().item(), density)
    blocks = torch.stack([covariance[first : first + 10, first : first + 10] for first in (0, 10, 20)])
    close(gp(queries.view(3, 10, -1)).covariance_matrix, blocks)


@pytest.mark.parametrize("name", FEW)
def test_gradients_to_the_queries(name):
    case = CASES[name]
    gp, at = case.build().update(*case.survey()), case.queries()[::3].requires_grad_()

    def answers(at):
        posterior = gp(at)
        torch.manual_seed(1)
        return posterior.mean, posterior.variance, posterior.covariance_matrix, posterior.rsample()

    assert torch.autograd.gradcheck(answers, at, atol=1e-7, rtol=1e-6, fast_mode=True)


@pytest.mark.parametrize("name", FEW)
def test_samples_have_the_joint_covariance(name):
    case, count = CASES[name], 4000
    posterior = case.build().update(*case.survey())(case.queries())
    root = torch.linalg.cholesky(posterior.covariance_matrix)
    white = torch.linalg.solve_triangular(root, (posterior.sample(torch.Size([count])) - posterior.mean).T, upper=False)
    assert white.mean(1).abs().max() < 4.5 / math.sqrt(count)
    assert (white @ white.T / count - torch.eye(len(root))).abs().max() < 5 / math.sqrt(count)


def test_outputs_with_their_own_hyperparameters():
    two, cases = (
        torch.Size([2]),
        [Case([Matern(1, (length,) * 2, size)], {}) for length, size in ((1.0, 2.0), (2.5, 0.3))],
    )
    kernel = gpytorch.kernels.ScaleKernel(lg.WhittleMaternKernel(1, batch_shape=two), batch_shape=two).double()
    kernel.outputscale, kernel.base_kernel.lengthscale = tensor([2.0, 0.3]), tensor([[[1.0]], [[2.5]]])
    likelihood, mean = (
        gpytorch.likelihoods.GaussianLikelihood(batch_shape=two).double(),
        gpytorch.means.LinearMean(2, two),
    )
    likelihood.noise = tensor([[0.04], [0.3]])
    (x, *columns), queries = cases[0].survey(), cases[0].queries()
    gp = lg.GMRF(kernel, likelihood, mean.double(), spacing=0.5, padding=2).update(x, torch.stack(columns, 1))
    posterior, total = gp(queries), 0.0
    with torch.no_grad():
        for k, (case, y) in enumerate(zip(cases, columns, strict=True)):
            noise = likelihood.noise[k].expand(len(x))
            shift, covariance, density = dense_answers(gp, case, x, y - mean(x)[k], noise, queries, k)
            close(posterior.mean[:, k], shift + mean(queries)[k])
            close(posterior.variance[:, k], covariance.diagonal())
            close(posterior.covariance_matrix[k::2, k::2], covariance)
            total += density
    assert not posterior.covariance_matrix[::2, 1::2].any()
    close(gp.log_marginal_likelihood().item(), total)


def test_the_order_of_a_sum_does_not_matter():
    case = CASES["two-fine-fields"]
    data, turned = case.survey(), case._replace(terms=case.terms[::-1])
    assert_alike(case.build().update(*data), turned.build().update(*data), case.queries(), SAME)


@pytest.mark.parametrize("name", FEW)
def test_sources_in_any_order_and_through_maps_of_their_own(name):
    case = CASES[name]
    (x, y, _), queries, parts = case.survey(), case.queries(), torch.arange(40).split([5, 15, 20])
    deviations, means = (0.3, 0.1, 0.6), (constant(0.7), constant(-40.0), gpytorch.means.LinearMean(case.dims).double())
    if "period" in case.options:
        means = (*means[:2], gpytorch.means.ZeroMean())
    noise = torch.cat([tensor([std**2] * len(rows)) for std, rows in zip(deviations, parts, strict=True)])
    whole, streamed = case.build().update(x, y, noise), case.build()
    maps = [case.build(std, mean).update(x[r], y[r]) for std, mean, r in zip(deviations, means, parts, strict=True)]
    for rows in parts[::-1]:
        streamed.update(x[rows], y[rows], noise[rows]).solve()
    for gp in (streamed, case.build().merge(maps[2].merge(maps[1])).merge(maps[0])):
        assert_alike(gp, whole, queries, SAME)
        close(gp.log_marginal_likelihood(), whole.log_marginal_likelihood())
        assert torch.equal(gp.bounds, whole.bounds)


def test_merged_means_that_agree_to_six_digits_still_differ():
    case = CASES["nu1"]
    x, y, _ = case.survey()
    first, second = (case.build(mean=constant(level)) for level in (1e6, 1e6 + 1))
    expected = copy.deepcopy(first).update(x, y + 1e6)
    assert_alike(first.merge(second.update(x, y + 1e6)), expected, x, SAME)


@pytest.mark.parametrize(
    ("mine", "theirs", "message"),
    [
        ({}, {"spacing": 0.25}, "nodes differ"),
        ({}, {"period": (None, 4.0)}, "nodes differ"),
        ({}, {"mesh": MESH}, "a mesh of 81 vertices"),
        ({"mesh": MESH}, {"mesh": (MESH[0] + 0.01, MESH[1])}, "nodes differ"),
        ({"period": (None, 4.0)}, {"period": (None, 4.0)}, "differ in the mean's kind"),
    ],
    ids=["spacing", "period", "mesh", "other-mesh", "trend-round-a-pipe"],
)
def test_a_refused_merge_changes_nothing(mine, theirs, message):
    data = CASES["nu1"].survey()
    gp = Case([ROUGH], mine).build().update(*data)
    along = gpytorch.means.LinearMean(2)
    along.weights.data[1] = 0  # none round the pipe
    before, other = copy.deepcopy(gp), Case([ROUGH], theirs).build(mean=along).update(*data)
    with pytest.raises(ValueError, match=message):
        gp.merge(other)
    with pytest.raises(ValueError, match=r"differ in .*nu=1.* and .*nu=2.*same kernel"):
        gp.merge(Case([TURNED], mine).build().update(*data))
    assert gp.num_points == before.num_points
    assert_alike(gp, before, data[0], SAME)


@pytest.mark.parametrize(
    ("name", "stray", "message"), [("nu1", 1e20, "cannot place"), ("mesh", 5.0, "outside the mesh")]
)
def test_a_refused_batch_changes_nothing(name, stray, message):
    case = CASES[name]
    x, y, _ = case.survey()
    for gp in (case.build(), case.build().update(x, y)):
        before = copy.deepcopy(gp)
        with pytest.raises(ValueError, match=message):
            gp.update(torch.cat([x[1:] + 0.5, x[:1] + stray]), y)
        assert gp.num_points == before.num_points
        assert_alike(gp.update(x, y), before.update(x, y), case.queries(), SAME)


@pytest.mark.parametrize("name", [*FEW, "torus"])
def test_files_and_state_dicts_go_on_alike(name, tmp_path):
    case = CASES[name]
    gp, queries, more = case.build().update(*case.survey()), case.queries(), case.survey()
    lg.save(case.build(), tmp_path / "empty.lgm")
    assert_alike(lg.load(tmp_path / "empty.lgm").update(*more), case.build().update(*more), queries, SAME)
    lg.save(gp, tmp_path / "map.lgm")
    blank = lg.GMRF(kernel_of(case.terms), gaussian(1.0))
    blank.load_state_dict(gp.state_dict())
    gp.update(*more)
    for twin in (lg.load(tmp_path / "map.lgm"), blank):
        assert_alike(twin.update(*more), gp, queries, SAME)
        close(twin.log_marginal_likelihood(), gp.log_marginal_likelihood())


def test_a_state_dict_of_another_kind_of_map_is_refused():
    gp, x = lg.GMRF(scaled(gpytorch.kernels.MaternKernel(1.5)), gaussian(0.1)), uniform(5, [3.0])
    other = lg.LocalGridGP(scaled(gpytorch.kernels.MaternKernel(1.5), 2.0), gaussian(0.1))
    before = gp.update(x, x)(x).mean
    with pytest.raises(ValueError, match="another kind"):
        gp.load_state_dict(other.state_dict())
    close(gp(x).mean, before)


@pytest.mark.parametrize("name", ["no-padding", "gap", "two-sites", "torus", "three-fields-pipe", "chains", "mesh"])
def test_it_jumps_nowhere(name):
    case = CASES[name]
    assert_no_jump(case.build().update(*case.survey()), [-9.0, -3.0][: case.dims], [45.0, 14.0][: case.dims])


@pytest.mark.parametrize("name", ["pipe", "torus", "loop"])
def test_a_periodic_axis_repeats(name):
    case = CASES[name]
    (x, y, _), queries = case.survey(), case.queries()
    turn = tensor([period or 0.0 for period in np.ravel(case.options["period"])])
    moved = case.build().update(x + turn * torch.randint(-3, 4, x.shape), y)
    close(moved(queries - 5 * turn).covariance_matrix, case.build().update(x, y)(queries).covariance_matrix)
    close(moved(queries - 5 * turn).mean, case.build().update(x, y)(queries).mean)


@pytest.mark.parametrize("name", ["nu2-rotated", "pipe", "chains", "mesh"])
def test_absurdly_far_queries_get_the_prior(name):
    case = CASES[name]
    gp, far = case.build().update(*case.survey()), tensor([[1e25, 1.0], [-1.7e308, 1e25]])[:, : case.dims]
    posterior = gp(far)
    close(posterior.mean, tensor([0.7, 0.7]))
    close(posterior.covariance_matrix, torch.diag(case.build()(far * 0).variance))


@pytest.mark.parametrize("name", FEW)
def test_a_parked_sensor_without_noise(name):
    case = CASES[name]
    spots = torch.cat([uniform(3, [3.0] * case.dims), torch.ones(1, case.dims)])
    x = spots.repeat(20_000, 1)
    posterior = case.build().update(x, x.sum(1), 1e-30)(spots)
    assert (posterior.variance > 0).all()
    close(posterior.mean, spots.sum(1), atol=0.02)


@pytest.mark.parametrize("name", ["loop", "mesh"])
def test_on_another_device(name, device):
    case = CASES[name]
    data, queries = case.survey(), case.queries()
    expected, gp = case.build().update(*data), case.build().to(device).update(*(part.to(device) for part in data))
    posterior = gp(queries.to(device))
    close(posterior.covariance_matrix.cpu(), expected(queries).covariance_matrix)
    close(gp.log_marginal_likelihood().cpu(), expected.log_marginal_likelihood())
    assert posterior.sample().device == device


@pytest.mark.parametrize("name", FEW)
def test_a_map_made_and_solved_under_inference_mode_has_gradients(name):
    case = CASES[name]
    data, queries, maps = case.survey(), case.queries().requires_grad_(), [case.build(), case.build()]
    with torch.inference_mode():
        maps[0].update(*(part.clone() for part in data))(queries).covariance_matrix  # noqa: B018
        density = maps[0].solve().log_marginal_likelihood()
    close(density, maps[1].update(*data).log_marginal_likelihood())
    close(*(torch.autograd.grad((gp(queries).mean + gp(queries).variance).sum(), queries)[0] for gp in maps))


def test_the_state_of_another_smoothness_is_refused():
    rough, smooth = (lg.GMRF(lg.WhittleMaternKernel(nu), gpytorch.likelihoods.GaussianLikelihood()) for nu in (1, 2))
    rough.update([[0.0, 0.0], [1.0, 1.0]], [1.0, 2.0])
    with pytest.raises(ValueError, match=r"another kernel.*nu=1.*nu=2"):
        smooth.load_state_dict(rough.state_dict())
    assert smooth.num_points == 0
