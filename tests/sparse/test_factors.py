"""Both orders of elimination against dense algebra."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from linear_operator.utils.errors import NotPSDError

from gpytorch_localgrid import _compiled
from gpytorch_localgrid.sparse import dissection
from gpytorch_localgrid.sparse.dissection import DissectionPlan
from gpytorch_localgrid.sparse.pattern import Pattern
from gpytorch_localgrid.sparse.planning import plan_for
from gpytorch_localgrid.sparse.strip import StripPlan

CPU = torch.device("cpu")
TIGHT = {"atol": 1e-10, "rtol": 1e-10}


def near(positions, reach):
    """A graph: the positions, and the pairs that are coupled."""
    return positions, np.nonzero(np.abs(positions[:, None] - positions).sum(-1) <= reach)


def lattice(*shape, reach=2):
    return near(np.array(list(itertools.product(*map(range, shape))), float), reach)


def random_graph(size, edges, dims=2, seed=0):
    generator = np.random.default_rng(seed)
    return generator.random((size, dims)), tuple(generator.integers(size, size=(2, edges)))


def islands():
    positions = lattice(9, 9)[0]
    return near(np.concatenate([positions, positions + 100, positions[:5] - 300, [[1e4, 0.0]]]), 1)


GRAPHS = {
    "one": lambda: lattice(1),
    "two": lambda: lattice(2),
    "one-leaf": lambda: lattice(6, 8),
    "two-leaves": lambda: lattice(7, 7),
    "chain": lambda: lattice(300, reach=3),
    "lattice": lambda: lattice(23, 19),
    "cube": lambda: lattice(6, 7, 6, reach=1),
    "random": lambda: random_graph(300, 500),
    "diagonal": lambda: random_graph(200, 0),
    "full": lambda: near(random_graph(110, 0)[0], 9),
    "star": lambda: (random_graph(200, 0)[0], (np.zeros(200, int), np.arange(200))),
    "islands": islands,
    "equal-positions": lambda: (np.ones((120, 2)), lattice(12, 10)[1]),
    "few-positions": lambda: (lattice(15, 14)[0] // 8, lattice(15, 14)[1]),
    "lopsided": lambda: (1.5 ** np.arange(150.0)[:, None], lattice(150)[1]),
}
PLANS = {
    "tree": lambda pattern, positions: DissectionPlan(pattern, positions, np.arange(pattern.size) % 3),
    "strip": StripPlan,
}


def pattern_of(graph, device=CPU):
    size = len(graph[0])
    return Pattern(size, [graph[1], (np.arange(size),) * 2], device)


def matrix_on(pattern):
    """A random positive definite matrix that is not diagonally dominant, and its values."""
    rows, columns = torch.tensor(pattern.rows), torch.tensor(pattern.columns)
    dense = torch.zeros(pattern.size, pattern.size, dtype=torch.float64)
    dense[rows, columns] = dense[columns, rows] = torch.randn(len(pattern), dtype=torch.float64)
    dense.diagonal().add_(0.05 - torch.linalg.eigvalsh(dense)[0])
    return dense, dense[rows, columns]


def assert_like_dense(graph, make_plan=PLANS["tree"], device=CPU):
    pattern = pattern_of(graph, device)
    dense, values = matrix_on(pattern)
    factor, inverse = make_plan(pattern, graph[0]).factorise(values.to(device)), torch.linalg.inv(dense)
    for width in (0, 1, 3):
        rhs = torch.randn(width, pattern.size, dtype=torch.float64).T
        given = rhs.to(device, copy=True)
        torch.testing.assert_close(factor.solve(given).cpu(), inverse @ rhs, **TIGHT)
        assert torch.equal(given.cpu(), rhs)
    torch.testing.assert_close(factor.logdet().cpu(), dense.logdet(), **TIGHT)
    torch.testing.assert_close(factor.selected_inverse().cpu(), inverse[pattern.rows, pattern.columns], **TIGHT)
    root = factor.colour(torch.eye(pattern.size, dtype=torch.float64).to(device)).cpu()
    torch.testing.assert_close(root @ root.T, inverse, **TIGHT)


@pytest.fixture(params=[1, 2, 3, 16], ids="{}-threads".format)
def threads(request, monkeypatch):
    """It sets where the compiled twin hands over to torch, and how many subtrees run at once."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: request.param)


@pytest.mark.parametrize("graph", GRAPHS)
def test_the_compiled_tree(graph, threads):
    assert_like_dense(GRAPHS[graph]())


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("plan", PLANS)
def test_in_torch(plan, graph):
    with _compiled.disabled():
        assert_like_dense(GRAPHS[graph](), PLANS[plan])


def test_a_level_in_several_batches(monkeypatch, backend):
    monkeypatch.setattr(dissection, "_BATCH", 5000)
    assert_like_dense(lattice(24, 24, reach=1))


@pytest.mark.parametrize("graph", ["two-leaves", "islands"])
@pytest.mark.parametrize("plan", PLANS)
def test_on_another_device(plan, graph, device):
    assert_like_dense(GRAPHS[graph](), PLANS[plan], device)


@given(st.integers(1, 250), st.floats(0, 3), st.integers(1, 3), st.integers(0, 1000))
def test_any_graph(size, density, dims, seed):
    graph = random_graph(size, int(density * size), dims, seed)
    assert_like_dense(graph)
    with _compiled.disabled():
        assert_like_dense(graph)


@pytest.mark.parametrize("value", [-1.0, np.nan, np.inf])
@pytest.mark.parametrize("plan", PLANS)
def test_a_bad_entry_anywhere_is_refused(plan, value, backend):
    graph = lattice(12, 12, reach=1)
    pattern = pattern_of(graph)
    plan, values, diagonal = PLANS[plan](pattern, graph[0]), matrix_on(pattern)[1], pattern.rows == pattern.columns
    for entry in (*np.flatnonzero(diagonal)[::13], *np.flatnonzero(~diagonal)[::31]):
        with pytest.raises(NotPSDError):
            plan.factorise(values.index_fill(0, torch.tensor(entry), 100 * value))


def test_narrow_graphs_are_strips_and_wide_ones_trees():
    plans = [plan_for(pattern_of(graph), graph[0]) for graph in (lattice(500), lattice(5, 80), lattice(36, 36))]
    assert list(map(type, plans)) == [StripPlan, StripPlan, DissectionPlan]


def test_the_factor_grows_little_faster_than_the_lattice():
    def entries_per_node(side):
        nodes = np.arange(side**2).reshape(side, side)
        pairs = [(one.ravel(), other.ravel()) for one, other in ((nodes[1:], nodes[:-1]), (nodes.T[1:], nodes.T[:-1]))]
        pattern = Pattern(side**2, [*pairs, (nodes.ravel(),) * 2], CPU)
        return plan_for(pattern, np.argwhere(nodes >= 0)).factor_size / side**2

    assert entries_per_node(320) < 1.5 * entries_per_node(80)  # a band's would be 4 times as many


def test_a_pattern_holds_each_pair_once_and_multiplies():
    pattern = pattern_of(random_graph(30, 400))
    (dense, values), vector = matrix_on(pattern), torch.randn(30, dtype=torch.float64)
    rows, columns = dense.nonzero().T
    assert torch.equal(values[pattern.find(rows, columns)], dense[rows, columns])
    assert pattern.multiplicity().sum() == len(rows)
    torch.testing.assert_close(pattern.product(values, vector), dense @ vector, **TIGHT)


def test_32_bit_indices_of_a_large_pattern_do_not_overflow():
    nodes = np.arange(100_000, dtype=np.int32)
    pattern = Pattern(len(nodes), [(nodes, nodes)], CPU)
    assert np.array_equal(pattern.rows, nodes)
    assert np.array_equal(pattern.find(torch.tensor(nodes), torch.tensor(nodes)), nodes)
