"""How near the GMRF comes to the continuous Matern field."""

import numpy as np
import pytest
import torch

import gpytorch_localgrid as lg

from ..reference import assert_exact, draw, gaussian, tensor, uniform
from ..spde.dense import Matern, jittered_mesh

TERMS = {
    "nu0.5": Matern(0.5, (1.0,), 2.0),
    "nu1.5": Matern(1.5, (1.0,), 2.0),
    "nu2.5": Matern(2.5, (1.0,), 2.0),
    "nu1": Matern(1, (1.0, 1.0), 2.0),
    "nu2": Matern(2, (1.0, 1.5), 2.0),
    "nu1-rotated": Matern(1, (2.0, 1.0), 2.0, 0.5),
    "nu2-rotated": Matern(2, (2.0, 1.0), 2.0, -1.0),
}


def prior_errors(term, nodes, **options):
    """The worst errors of the variance and of the correlation, under measurements too noisy to count."""
    posterior = lg.GMRF(term.kernel(), gaussian(1e8), **options).update(3 * nodes, 0 * nodes[:, 0])(nodes)
    expected = tensor(term.covariance((nodes[:, None] - nodes).numpy())) / term.variance
    correlation = posterior.covariance_matrix / posterior.stddev / posterior.stddev[:, None]
    return np.array([(posterior.variance / term.variance - 1).abs().max(), (correlation - expected).abs().max()])


def around_the_origin(dims):
    return torch.cartesian_prod(*[tensor([-0.5, 0.0, 0.25, 0.5])] * dims).view(-1, dims)


@pytest.mark.parametrize("name", TERMS)
def test_a_lattice_converges(name):
    term = TERMS[name]
    wide, fine = (prior_errors(term, around_the_origin(len(term.lengths)), spacing=h) for h in (1 / 4, 1 / 20))
    assert (fine < wide / 3).all()
    assert (fine < 0.01).all()


@pytest.mark.parametrize("name", ["nu1", "nu2-rotated"])
def test_a_mesh_converges(name):
    wide, fine = (prior_errors(TERMS[name], around_the_origin(2), mesh=jittered_mesh(-4, 4, n)) for n in (33, 97))
    assert (fine < wide / 3).all()
    assert (fine < 0.01).all()


@pytest.mark.parametrize("name", TERMS)
def test_the_default_spacing_follows_the_exact_gp(name):
    dims, kernel = len(TERMS[name].lengths), TERMS[name].kernel().requires_grad_(False)
    x = uniform(100, [3.0] * dims)
    y, queries = draw(kernel, x, 0.3), torch.cat([uniform(100, [3.0] * dims), uniform(100, [15.0] * dims) - 6])
    assert_exact(lg.GMRF(kernel, gaussian(0.3)).update(x, y), x, y, 0.09, queries, (0.1, 0.25))


def test_the_default_spacing_resolves_a_slanted_ridge():
    term = Matern(1, (3.0, 0.4), 1.0, 0.78)
    spacing = lg.GMRF(term.kernel(), gaussian(1.0)).update([[0.0, 0.0]], [0.0]).spacing
    assert term.covariance(np.diag(spacing)).min() > Matern(1).covariance(np.array([0.2, 0.0]))


@pytest.mark.parametrize("length", [0.5, 3.0, 300.0])
def test_the_prior_on_a_loop_is_that_of_its_nodes(length):
    """Also when the lengthscale goes round it many times."""
    gp, x = (
        lg.GMRF(Matern(0.5, (length,)).kernel(), gaussian(1e8), period=1.0, spacing=1 / 64),
        tensor([0.0, 0.25, 7.5]),
    )
    turns = (x[:, None] - x) % 1
    expected = ((turns - 0.5) / length).cosh() / np.sinh(0.5 / length)
    torch.testing.assert_close(gp(x).covariance_matrix, expected, atol=0, rtol=2e-3)
    torch.testing.assert_close(gp.update(x, x)(x).covariance_matrix, expected, atol=0, rtol=2e-3)


@pytest.mark.parametrize(("spacing", "message"), [(3.0, "cannot follow"), (1e-3, "rounding affects")])
def test_an_unfit_spacing_warns(spacing, message):
    with pytest.warns(lg.AccuracyWarning, match=message) as caught:
        lg.GMRF(Matern(2).kernel(), gaussian(0.1), spacing=spacing).update([[0.0, 0.0]], [0.0])
    assert caught[0].filename == __file__
