import math

import pytest
import scipy.sparse
import torch

import gpytorch_localgrid as lg

from ..models.test_online_pitc import assert_dense
from ..reference import gaussian, scaled, tensor

NODES = torch.arange(12, dtype=torch.float64)[:, None]


@pytest.fixture
def adjacency():
    """Directed, with self-loops and a node on its own."""
    weights = torch.rand(12, 12, dtype=torch.float64) * (torch.rand(12, 12) < 0.3)
    weights[-1] = weights[:, -1] = 0
    return weights


@pytest.mark.parametrize("nu", [2, math.inf])
def test_it_is_a_function_of_the_laplacian(adjacency, nu):
    kernel = lg.GraphKernel(adjacency, nu, batch_shape=torch.Size([2])).double()
    kernel.lengthscale, weights = tensor([[[0.5]], [[2.0]]]), (adjacency + adjacency.T) / 2
    laplacian, eye = torch.diag(weights.sum(1)) - weights, torch.eye(12)
    for found, length in zip(kernel(NODES).to_dense(), (0.5, 2.0), strict=True):
        dense = (
            (4 / length**2 * eye + laplacian).matrix_power(-2)
            if nu == 2
            else (-(length**2) / 2 * laplacian).matrix_exp()
        )
        scale = dense.diagonal().rsqrt()
        torch.testing.assert_close(found, dense * scale * scale[:, None])
    torch.testing.assert_close(kernel(NODES, diag=True), torch.ones(2, 12, dtype=torch.float64))
    assert torch.autograd.grad(kernel(NODES).to_dense().sum(), kernel.raw_lengthscale)[0].min() > 0


def test_a_sparse_adjacency_gives_the_same_kernel(adjacency):
    for sparse in (adjacency.to_sparse(), scipy.sparse.csr_array(adjacency.numpy())):
        assert torch.equal(lg.GraphKernel(sparse)(NODES).to_dense(), lg.GraphKernel(adjacency)(NODES).to_dense())


def test_an_online_map_of_a_graph(adjacency):
    kernel, x, y = scaled(lg.GraphKernel(adjacency), 2.0), NODES[torch.randint(12, (25,))], torch.randn(25).double()
    gp = lg.OnlinePITC(kernel, gaussian(0.2), support=lg.OnlinePITC.greedy_support(kernel, NODES, 5)).update(x, y)
    with pytest.raises(ValueError, match="0 to 11, not 12"):
        gp.update([12], [1.0])
    assert_dense(gp, x, y, 0.04, NODES, 10)
    other = lg.OnlinePITC(scaled(lg.GraphKernel(3 * adjacency), 2.0), gaussian(0.2), support=gp.support)
    with pytest.raises(ValueError, match="values on the support set"):
        other.merge(gp)


def test_bad_graphs_and_nodes_are_refused(adjacency):
    for fault, arguments in {"square": (adjacency[1:],), "not negative": (-adjacency,), "nu": (adjacency, 0)}.items():
        with pytest.raises(ValueError, match=fault):
            lg.GraphKernel(*arguments)
    for fault, nodes in {"not 0.5": [[0.5]], "not -1": [[-1]], "one column": [[1, 2]]}.items():
        with pytest.raises(ValueError, match=fault):
            lg.GraphKernel(adjacency)(tensor(nodes)).to_dense()
