import numpy as np
import pytest
import torch
from gpytorch import kernels

import gpytorch_localgrid as lg

from ..reference import assert_alike, draw, errors, exact, gaussian, rbf, rbf_map, scaled, uniform


def as_published(kernel, x, y, noise, query, step, window_radius, basis_radius):
    """Eq. (7), (11), (12) and (25), written out for one query."""
    axis = step * torch.arange(-30, 60, dtype=torch.float64)
    nodes = torch.cartesian_prod(*[axis] * x.shape[1]).reshape(-1, x.shape[1])
    nodes = nodes[(nodes - query).abs().amax(1) <= window_radius]

    def basis(points):
        return kernel(nodes, points).to_dense() * (torch.cdist(nodes, points, p=torch.inf) <= basis_radius)

    precision = basis(nodes) @ torch.linalg.solve(kernel(nodes).to_dense(), basis(nodes).T)
    at_query = basis(query[None])[:, 0]
    solved = torch.linalg.solve(basis(x) @ basis(x).T + noise * precision, at_query)
    missed = kernel(query[None]).to_dense()[0, 0] - at_query @ torch.linalg.solve(precision, at_query)
    return solved @ basis(x) @ y, noise * solved @ at_query + missed.clamp(min=0)


@torch.no_grad()
@pytest.mark.parametrize(("dims", "window_radius", "basis_radius"), [(1, 3.0, None), (2, 2.0, None), (2, 2.6, 4.0)])
@pytest.mark.parametrize("base", [kernels.RBFKernel, kernels.MaternKernel])
def test_it_is_the_papers_equation(backend, base, dims, window_radius, basis_radius):
    kernel, x, queries = scaled(base(), 1.0, 1.5), uniform(150, [9.0] * dims), uniform(6, [9.0] * dims)
    y = draw(kernel, x, 0.1)
    gp = lg.LocalGridGP(kernel, gaussian(0.1), spacing=0.75, prediction=lg.LocalPrediction(window_radius, basis_radius))
    posterior, basis = gp.update(x[1:], y[1:]).update(x[:1], y[:1])(queries), gp._content.fields[0].basis
    length = basis.profile.lengths[0]
    radii = window_radius * length, (basis_radius or 2 * window_radius) * length
    for row, query in enumerate(queries):
        expected = as_published(kernel, x, y, 0.01, query, basis.steps[0], *radii)
        torch.testing.assert_close((posterior.mean[row], posterior.variance[row]), expected, atol=1e-6, rtol=1e-5)


def test_its_mean_is_further_from_the_exact_gp_than_the_default():
    x, queries = uniform(1000, [10.0, 10.0]), uniform(50, [10.0, 10.0])
    y = draw(rbf(), x, 0.1)
    mean, covariance = exact(rbf(), x, y, 0.01, queries)
    answers = [rbf_map(prediction=choice).update(x, y)(queries) for choice in (None, lg.LocalPrediction())]
    default, published = (errors(answer.mean, answer.stddev, mean, covariance.diagonal().sqrt()) for answer in answers)
    assert 20 * default[0] < published[0] < 10
    assert published[1] < 0.3


def test_it_saves_and_merges_but_has_no_joint_covariance(tmp_path):
    x, settings = uniform(100, [20.0]), lg.LocalPrediction(np.float32(2.5))
    first, second, whole = (
        rbf_map(prediction=settings).update(x[rows], x[rows, 0].sin())
        for rows in (slice(50), slice(50, None), slice(None))
    )
    lg.save(first, tmp_path / "map.lgm")
    assert_alike(lg.load(tmp_path / "map.lgm").merge(second), whole, x, (1e-5, 1e-5))
    with pytest.raises(NotImplementedError, match="no joint covariance"):
        whole(x).sample()


def test_radii_that_cannot_work_are_refused():
    for radius in (-1, None, "3"):
        with pytest.raises(ValueError, match="positive"):
            lg.LocalPrediction(radius)
    with pytest.raises(ValueError, match="too many nodes"):
        rbf_map(prediction=lg.LocalPrediction(30)).update([[0.0, 0.0]], [1.0])
