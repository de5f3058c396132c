"""Triangulations as users bring them."""

import matplotlib.tri
import numpy as np
import pytest
import scipy.spatial
import torch

import gpytorch_localgrid as lg

from ..reference import assert_alike, gaussian, tensor, uniform
from ..spde.dense import Matern, jittered_mesh
from .test_gmrf_contract import assert_no_jump

VERTICES, TRIANGLES = jittered_mesh(0.0, 4.0, 9)


def mapped(mesh, nu=1, x=None):
    x = tensor([[0.3, 0.4], [3.5, 0.2], [0.6, 3.8], [3.8, 3.1]]) if x is None else x
    return lg.GMRF(Matern(nu, (2.0, 2.0)).kernel(), gaussian(0.1), mesh=mesh).update(x, x[:, 0] - 0.5 * x[:, 1])


def test_every_form_of_a_mesh_gives_one_map():
    delaunay, queries = scipy.spatial.Delaunay(VERTICES), uniform(30, [6.0, 6.0]) - 1
    unused = np.r_[[[np.nan, 0.0]], VERTICES], delaunay.simplices + 1
    tensors = torch.tensor(VERTICES), torch.tensor(delaunay.simplices)
    for mesh in (matplotlib.tri.Triangulation(*VERTICES.T, delaunay.simplices), unused, tensors):
        assert_alike(mapped(mesh), mapped(delaunay), queries, (1e-9, 1e-9))


def test_data_on_the_boundary_are_inside_at_any_origin():
    turn, along = tensor([[0.8, 0.6], [-0.6, 0.8]]), uniform(50, [4.0, 0.0])
    x = torch.cat([along, along.flip(1), 4 - along, tensor(VERTICES)]) @ turn

    def variances(origin):
        return mapped((tensor(VERTICES) @ turn + origin, TRIANGLES), x=x + origin)(x + origin).variance

    torch.testing.assert_close(variances(tensor([5e5, 6e6])), variances(0), atol=0, rtol=1e-6)


@pytest.mark.parametrize("shape", ["bay", "hole", "islands"])
def test_no_jump_where_the_nearest_shore_changes(shape):
    across, along = np.abs(VERTICES[TRIANGLES].mean(1) - 2).T
    kept = {"bay": VERTICES[TRIANGLES].mean(1)[:, 1] < 1, "hole": along > 1, "islands": False}[shape] | (across > 1)
    gp = mapped((VERTICES, TRIANGLES[kept]))
    assert_no_jump(gp, [-1.0, 1.5], [5.0, 2.2])
    assert_no_jump(gp, [1.7, -1.0], [2.1, 6.0])


def with_sliver(height):
    """A thin triangle is laid against the boundary."""
    return np.r_[VERTICES, [[-height, 0.25]]], np.r_[TRIANGLES, [[0, 1, len(VERTICES)]]]


def test_slivers_warn_before_they_cost_digits_and_are_refused_before_they_ruin_the_map():
    queries = uniform(20, [0.6, 0.6])
    posterior = mapped(with_sliver(5e-3), 2)(queries)
    torch.testing.assert_close(posterior.variance, posterior.covariance_matrix.diagonal(), atol=0, rtol=1e-4)
    with pytest.warns(lg.AccuracyWarning, match=r"thin.*\(-0.001, 0.25\)") as caught:
        mapped(with_sliver(1e-3), 2)
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match=r"ruin.*Nothing was changed"):
        mapped(with_sliver(1e-5), 2)


@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        ((VERTICES[:, :1], TRIANGLES), r"\(n, 2\) vertices"),
        ((VERTICES, TRIANGLES + 1), "number its vertices"),
        ((VERTICES, TRIANGLES * 1.0), "integers"),
        ((np.r_[VERTICES[:-1], [[np.inf, 0]]], TRIANGLES), "Vertex 80"),
        ((VERTICES, np.r_[TRIANGLES, [[0, 1, 2]]]), "no area"),
        ((VERTICES, np.r_[TRIANGLES, TRIANGLES[:1]]), "repeated"),
    ],
    ids=["columns", "range", "floats", "infinite", "flat", "twice"],
)
def test_bad_meshes_are_refused(mesh, message):
    with pytest.raises(ValueError, match=message):
        mapped(mesh)
