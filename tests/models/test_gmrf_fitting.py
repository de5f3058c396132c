import copy
import math

import gpytorch
import numpy as np
import pytest
import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid.models.fitting import gmrf_search
from gpytorch_localgrid.models.fitting.fit import fit_best
from gpytorch_localgrid.spde.fields import fields_of
from gpytorch_localgrid.spde.likelihood import Design, Likelihood
from gpytorch_localgrid.spde.spacing import LatticeOptions

from ..reference import draw, gaussian, scaled, tensor, uniform


def matern(lengthscale=1.0, variance=1.0, angle=None, nu=1, **options):
    base = lg.WhittleMaternKernel(nu, rotated=angle is not None, **options)
    kernel = scaled(base, lengthscale, variance)
    if angle is not None:
        base.angle = angle
    return kernel


def trend(dims=2):
    return gpytorch.means.LinearMean(dims).double()


def survey(kernel, count=700, span=(8.0, 8.0), noise=0.2):
    x = uniform(count, list(span))
    return x, draw(kernel, x, noise)


def log_likelihood(gp, x, y):
    return copy.deepcopy(gp).update(x, y).log_marginal_likelihood().item()


def dense_terms(design, fields, noise):
    space, pattern = design.space, design.space.pattern
    rows, columns = (torch.from_numpy(ends).long() for ends in (pattern.rows, pattern.columns))
    lower = noise.new_zeros(space.size, space.size).index_put((rows, columns), space.prior(fields))
    basis = design.expand(torch.eye(space.size, dtype=torch.float64))
    covariance = basis @ torch.linalg.solve(lower + lower.tril(-1).T, basis.T)
    return covariance + torch.diag(noise + design.domain.unresolved(design.points, fields))


@pytest.mark.parametrize("nu", [1, 2])
def test_the_likelihood_and_its_gradient_are_the_dense_ones(nu):
    kernel, noise = matern([1.5, 0.8], 0.7, 0.4, nu) + matern(3.0), tensor(0.05).requires_grad_()
    x, y = survey(kernel, 60, (3.0, 3.0))
    domain = LatticeOptions.read(2, None, None, 1.5).domain([0.4, 0.4], [[1, 1], [2, 2]])

    def fields():
        return [domain.local_field(field) for field in fields_of(kernel)]

    design, leaves = Design(domain, domain.local(x), fields()), [*kernel.parameters(), noise]
    covariance = dense_terms(design, fields(), noise.expand(60))
    expected = -torch.distributions.MultivariateNormal(0 * y, (covariance + covariance.T) / 2).log_prob(y)
    found = Likelihood(design, fields(), y, noise.expand(60))
    found.backward()
    assert found.value == pytest.approx(expected.item(), rel=1e-9)
    gradients = torch.autograd.grad(expected, leaves)
    torch.testing.assert_close(tuple(leaf.grad for leaf in leaves), gradients, rtol=1e-7, atol=1e-8)
    torch.testing.assert_close(found.inverse_forms(x), x.T @ torch.linalg.solve(covariance.detach(), x))


def test_it_ends_at_a_maximum_near_the_truth():
    x, y = survey(matern([1.5, 0.5], 2.0, 0.6), 1200)
    y = y + 40 + 3 * x[:, 0]
    gp = lg.fit(lg.GMRF(matern(angle=0.0), gaussian(1.0), trend(), spacing=0.1), x, y)
    field, best = fields_of(gp.covar_module)[0], log_likelihood(gp, x, y)
    lengths, directions = torch.linalg.eigh(field.diffusion.detach())
    assert (lengths[1] / lengths[0]).sqrt().item() == pytest.approx(3, rel=0.25)
    assert math.atan(directions[1, 1] / directions[0, 1]) == pytest.approx(0.6, abs=0.1)
    assert gp.likelihood.noise.sqrt().item() == pytest.approx(0.2, rel=0.3)
    assert gp.mean_module.weights.flatten().tolist() == pytest.approx([3, 0], abs=0.5)
    for parameter in gp.parameters():
        for change in (-0.1, 0.1):
            parameter.data += change
            assert log_likelihood(gp, x, y) < best + 0.1
            parameter.data -= change


@pytest.mark.parametrize("angle", [-0.8, 0.8, 1.5])
def test_it_turns_to_any_angle(angle):
    x, y = survey(matern([2.0, 0.7], 1.0, angle), 500, noise=0.1)
    gp = lg.fit(lg.GMRF(matern(angle=0.0), gaussian(1.0), spacing=0.2), x, y)
    along = torch.linalg.eigh(fields_of(gp.covar_module)[0].diffusion.detach())[1][:, 1]
    assert abs(along @ tensor([math.cos(angle), math.sin(angle)])) > 0.98


@pytest.mark.parametrize("staged", [False, True], ids=["whole", "in stages"])
def test_it_tells_two_scales_apart(staged, monkeypatch):
    if staged:
        monkeypatch.setattr(gmrf_search, "_FIRST", (1500, 3000, 30))
    x, y = survey(matern(0.5, 1.0, nu=1.5) + matern(20.0, 9.0, nu=1.5), 2000, (400.0,), 0.1)
    gp = lg.fit(lg.GMRF(matern(nu=1.5) + matern(nu=1.5), gaussian(1.0)), x, y)
    short, long = (part.base_kernel.lengthscale.item() for part in gp.covar_module.kernels)
    assert short == pytest.approx(0.5, rel=0.2)
    assert 10 < long < 40


def test_units_and_offsets_do_not_matter():
    x, y = survey(matern([1.5, 1.0], angle=0.0), 400)
    queries, scale, origin = uniform(50, [8.0, 8.0]), tensor([1e3, 1e-2]), tensor([5e6, -3e3])
    answers = []
    for place, gain in ((lambda x: x, 1), (lambda x: x * scale + origin, 1e-4)):
        gp = lg.fit(lg.GMRF(matern(angle=0.0), gaussian(1.0), trend()), place(x), gain * y + 7)
        posterior = gp.update(place(x), gain * y + 7)(place(queries))
        answers.append(((posterior.mean - 7) / gain, posterior.stddev / gain))
    assert ((answers[1][0] - answers[0][0]) / answers[0][1]).square().mean().sqrt() < 0.15
    torch.testing.assert_close(answers[1][1], answers[0][1], rtol=0.2, atol=0)


def test_nodes_pass_through_gridded_data():
    x = torch.cartesian_prod(torch.arange(30.0), torch.arange(25.0)).double() * tensor([0.37, 0.29]) + 1000.123
    gp = lg.fit(lg.GMRF(matern(), gaussian(1.0)), x.round(decimals=4), draw(matern(), x, 0.01))
    places = gp._domain.local(x)
    assert (places - places.round()).abs().max() < 0.01


def test_held_values_priors_and_constraints_are_honoured():
    x, y = survey(matern(), 300)
    held, tied, bounded = (lg.GMRF(matern(2.0), gaussian(0.5), spacing=0.25) for _ in range(3))
    held.covar_module.base_kernel.requires_grad_(False)
    tied.covar_module.base_kernel.register_prior("near", gpytorch.priors.NormalPrior(3.0, 0.01), "lengthscale")
    bounded.likelihood.noise_covar.register_constraint("raw_noise", gpytorch.constraints.Interval(0.2, 0.3).double())
    assert lg.fit(held, x, y).covar_module.base_kernel.lengthscale.item() == pytest.approx(2.0)
    assert lg.fit(tied, x, y).covar_module.base_kernel.lengthscale.item() == pytest.approx(3.0, abs=0.02)
    assert lg.fit(bounded, x, y).likelihood.noise.item() == pytest.approx(0.2, rel=0.01)


def test_given_noise_is_used_and_the_likelihoods_is_kept():
    x, noise = uniform(500, [8.0, 8.0]), torch.tensor([0.01, 4.0]).double().repeat(250)
    gp = lg.fit(lg.GMRF(matern(), gaussian(7.0), spacing=0.2), x, draw(matern(), x, noise.sqrt()), noise)
    assert gp.likelihood.noise.item() == pytest.approx(49)
    assert gp.covar_module.base_kernel.lengthscale.item() == pytest.approx(1, rel=0.5)


def test_each_source_gets_its_noise_and_the_smoothness_is_chosen():
    x, sources = uniform(1000, [60.0]), np.arange(1000) % 2
    y = draw(matern(nu=2.5), x, tensor([0.03, 0.5])[sources])
    maps = [lg.GMRF(matern(nu=nu), gaussian(1.0)) for nu in (0.5, 2.5)]
    best, noises = fit_best(maps, x.numpy(), y.numpy(), None, sources, False)
    assert best is maps[1]
    assert np.sqrt(noises[:, 0]) == pytest.approx([0.03, 0.5], rel=0.15)


def test_each_output_gets_its_own_values():
    x, two = uniform(600, [60.0]), torch.Size([2])
    y = torch.stack([draw(matern(1.0, nu=1.5), x, 0.1), 100 * draw(matern(4.0, nu=1.5), x, 0.3)], 1)
    kernel = gpytorch.kernels.ScaleKernel(lg.WhittleMaternKernel(1.5, batch_shape=two), batch_shape=two)
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(2, has_global_noise=False)
    lg.fit(lg.GMRF(kernel, likelihood, gpytorch.means.ConstantMean(batch_shape=two)), x, y)
    assert kernel.base_kernel.lengthscale.flatten().tolist() == pytest.approx([1, 4], rel=0.4)
    assert likelihood.task_noises.sqrt().tolist() == pytest.approx([0.1, 30], rel=0.15)


def test_no_trend_is_learned_across_a_straight_track():
    along = uniform(300, [20.0])
    x = along * tensor([0.6, 0.8]) + 1e-3 * torch.randn(300, 2)
    gp = lg.fit(lg.GMRF(matern(), gaussian(1.0), trend(), spacing=0.25), x, draw(matern(), x, 0.1) + 2 * along[:, 0])
    assert gp.mean_module.weights.flatten().tolist() == pytest.approx([1.2, 1.6], abs=0.15)


def test_a_trend_does_not_go_round_a_periodic_axis():
    x, y = survey(matern(), 300, (8.0, 6.0))
    y = y + x[:, 0] + 0.2 * x[:, 1]
    gp = lg.GMRF(matern(), gaussian(0.2), trend(), spacing=0.25, period=(None, 6))
    with pytest.raises(ValueError, match="does not repeat"):
        gp.update(x, y)
    lg.fit(gp, x, y).update(x, y)
    assert gp.mean_module.weights[0].item() == pytest.approx(1, abs=0.4)
    torch.testing.assert_close(gp(x).mean, gp(x + tensor([0, 18])).mean)


def test_on_a_mesh():
    x, y = survey(matern(), 400, (5.0, 5.0))
    vertices = torch.cartesian_prod(*[torch.linspace(-3, 8, 56)] * 2).double()
    corners = (56 * torch.arange(55)[:, None] + torch.arange(55)).reshape(-1, 1)
    triangles = torch.cat([corners + torch.tensor([0, 1, 56]), corners + torch.tensor([1, 57, 56])])
    gp = lg.fit(lg.GMRF(matern(3.0), gaussian(1.0), mesh=(vertices, triangles)), x, y)
    assert gp.spacing is None
    assert gp.covar_module.base_kernel.lengthscale.item() == pytest.approx(1, rel=0.5)


def test_the_spacing_gives_way_to_the_memory_limit_unless_it_was_given():
    x, y = survey(matern(), 300)
    assert lg.fit(lg.GMRF(matern(), gaussian(1.0), memory_limit=3e7), x, y).update(x, y).num_points == 300
    with pytest.raises(lg.MapSizeError, match="would fit"):
        lg.fit(lg.GMRF(matern(), gaussian(1.0), spacing=1e-3), x, y)


def test_data_that_settle_nothing_are_refused_and_change_nothing():
    gp, (x, y) = lg.GMRF(matern(2.0), gaussian(1.0)), survey(matern(), 20)
    for data, cause in (((x, 0 * y), "do not vary"), ((0 * x, y), "one position"), ((x[:2], y[:2]), "at least 3")):
        with pytest.raises(ValueError, match=cause):
            lg.fit(gp, *data)
    assert gp.spacing is None
    assert gp.covar_module.base_kernel.lengthscale.item() == pytest.approx(2)


def test_on_another_device(device):
    x, y = survey(matern(), 60, (3.0, 3.0))
    gp = lg.GMRF(matern(angle=0.0), gaussian(1.0), trend(), spacing=0.5, padding=1)
    moved = lg.fit(copy.deepcopy(gp).to(device), x.to(device), y.to(device))
    for found, expected in zip(moved.parameters(), lg.fit(gp, x, y).parameters(), strict=True):
        torch.testing.assert_close(found.cpu(), expected, rtol=1e-3, atol=1e-3)


def test_nested_fields_share_a_shape_and_a_wide_area_gets_a_regional_one(monkeypatch):
    monkeypatch.setattr(gmrf_search, "_FIRST", (1500, 600, 30))
    x, y = survey(matern([0.8, 0.4], 1.0, 0.5) + matern([2.4, 1.2], 1.0, 0.5), 1000, (60.0, 5.0), 0.1)
    gp = lg.GMRF(matern(angle=0.0) + matern(angle=0.0), gaussian(1.0), spacing=0.3, padding=2)
    fit_best([gp], x.numpy(), y.numpy(), None, None, nested=True)
    shapes = torch.stack([field.diffusion / field.diffusion.trace() for field in fields_of(gp.covar_module)])
    assert len(shapes) == len(gp._domain.multiples) == 3
    assert (shapes - shapes[0]).abs().max() < 1e-9
    assert gp.update(x, y)(x).variance.max() < 1


def test_a_network_as_the_mean_must_be_frozen():
    network = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1), torch.nn.Flatten(-2))
    gp, (x, y) = lg.GMRF(matern(), gaussian(1.0), network, spacing=0.3), survey(matern(), 100, (3.0, 3.0))
    with pytest.raises(ValueError, match="constant or linear mean"):
        lg.fit(gp, x, y)
    network.requires_grad_(False)
    assert (lg.fit(gp, x, y).update(x, y)(x).mean - y).std() < 0.3


def test_a_kernel_for_the_other_dimension_is_named_as_the_cause():
    gp, data = lg.GMRF(gpytorch.kernels.MaternKernel(1.5), gaussian(1.0)), survey(matern(), 10)
    for use in (gp.update, lambda *data: lg.fit(gp, *data)):
        with pytest.raises(ValueError, match="nu = 1 or 2 is 2-D"):
            use(*data)
