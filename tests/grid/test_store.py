"""The stored sums, and every way of reading them, against Phi^T Phi formed densely."""

import numpy as np
import pytest
import torch
from gpytorch import kernels

from gpytorch_localgrid.grid import moments
from gpytorch_localgrid.grid.basis import lattice_steps
from gpytorch_localgrid.grid.blocks import block, window_block
from gpytorch_localgrid.grid.cursor import Cursor
from gpytorch_localgrid.grid.footprint import Footprint, box, padded_tile, rounded_tile
from gpytorch_localgrid.grid.gaussian import GaussianBasis
from gpytorch_localgrid.grid.groups import group_by_tile
from gpytorch_localgrid.grid.interpolating import InterpolatingBasis
from gpytorch_localgrid.grid.product import coupled_offsets, multiply
from gpytorch_localgrid.grid.profile import KernelProfile
from gpytorch_localgrid.grid.store import InformationStore

from ..reference import rbf, scaled, uniform


def make_basis(name, dims):
    kernel = rbf([0.7, 1.3, 2.1][:dims], 1.7) if name == "gaussian" else scaled(kernels.MaternKernel(1.5), 1.0, 1.7)
    profile = KernelProfile(kernel.requires_grad_(False), dims)
    return (GaussianBasis if name == "gaussian" else InterpolatingBasis)(profile, lattice_steps(profile, 0.6))


def functions(basis, points, nodes):
    if isinstance(basis, InterpolatingBasis):
        return basis.evaluate(points, Footprint(nodes))
    ratios = torch.from_numpy(basis.ratios)
    height = (1.7 * (ratios * (2 / np.pi) ** 0.5).prod()).sqrt()
    return height * torch.exp(-((points[:, None] - torch.from_numpy(nodes)) * ratios).square().sum(-1))


def prior(basis, nodes):
    return torch.from_numpy(basis.entries((nodes - nodes[:, None]).reshape(-1, basis.dims)).prior).reshape(
        len(nodes), -1
    )


def filled(basis, count, span=12.0):
    points = uniform(count, [span] * basis.dims) - 3
    precision, values, store = (
        1 + uniform(count, [99.0])[:, 0],
        torch.randn(count, dtype=torch.float64),
        InformationStore(basis, points.device),
    )
    groups = group_by_tile(points)
    store.add(groups, groups.sort(precision), groups.sort(precision * values))
    return store, points, precision, values


def assert_sums(store, points, precision, values):
    basis, window = store.basis, rounded_tile(store.basis.dims, 2)
    design = functions(basis, points, window.nodes)
    matrix = design.T @ (design * precision[:, None]) + prior(basis, window.nodes)
    close = {"atol": 1e-13 * float(matrix.max()), "rtol": 0}
    torch.testing.assert_close(
        window_block(store, np.zeros((1, basis.dims), int), window).triu(), matrix.triu(), **close
    )
    torch.testing.assert_close(store.nodes.at(window.nodes, np.array(1)), design.T @ (precision * values), **close)
    offsets = coupled_offsets(basis, basis.coupling_radius(1e20))
    torch.testing.assert_close(block(store, window.nodes[::3], window.nodes, offsets), matrix[::3], **close)


@pytest.mark.parametrize("dims", [1, 2, 3])
@pytest.mark.parametrize("name", ["gaussian", "interpolating"])
def test_sums(backend, name, dims):
    assert_sums(*filled(make_basis(name, dims), 150))


def test_sums_by_moments():
    store, points, precision, values = filled(make_basis("gaussian", 2), 6000)
    counts = np.diff(group_by_tile(points).starts)
    assert counts.min() < moments.LEAST_POINTS < counts.max()
    assert_sums(store, points, precision, values)


@pytest.mark.parametrize("dims", [1, 2, 3])
def test_sums_by_cursor(dims):
    store, points, precision, values = filled(make_basis("gaussian", dims), 30)
    store.weights[1:].normal_()
    for point, weight, value in zip(points, precision, values, strict=True):
        groups = group_by_tile(point[None])
        field = Cursor(store, tuple(groups.tiles[0].tolist())).visit(point.numpy(), float(weight), float(value))
        assert field == pytest.approx(store.basis.combine(groups, store.nodes).item(), abs=1e-12)
    assert_sums(store, points, 2 * precision, values)


@pytest.mark.parametrize(
    ("name", "dims"), [("gaussian", 1), ("gaussian", 2), ("gaussian", 3), ("interpolating", 1), ("interpolating", 2)]
)
def test_products_and_fields(backend, name, dims):
    basis = make_basis(name, dims)
    store, points, precision, _ = filled(basis, 40, span=6.0)
    store.weights[1 : len(store.nodes) + 1].normal_()
    own = padded_tile(dims, 0).nodes
    nodes = (store.nodes.index.members[:, None] * basis.tile_side + own).reshape(-1, dims)
    weights, design = store.nodes.at(nodes, np.array(0)), functions(basis, points, nodes)

    groups = group_by_tile(points)
    torch.testing.assert_close(groups.unsort(basis.combine(groups, store.nodes)), design @ weights, atol=1e-12, rtol=0)
    by_prior = weights if basis.white else prior(basis, nodes) @ weights
    product = multiply(store, np.arange(1, len(store.nodes) + 1), store.nodes.data).flatten()
    # Products drop the entries of A below 1e-5.
    torch.testing.assert_close(product, design.T @ (precision * (design @ weights)) + by_prior, atol=1e-4, rtol=0)


def test_the_gaussian_basis_has_the_rbf_prior():
    basis, points = make_basis("gaussian", 2), uniform(20, [4.0, 4.0])
    design = functions(basis, points, box(-12, 16, 2))
    kernel = basis.profile.kernel(points * torch.from_numpy(basis.steps)).to_dense()
    torch.testing.assert_close(design @ design.T, kernel, atol=1e-5, rtol=0)


def test_the_banded_prior_inverts_to_the_kernel():
    basis, nodes = make_basis("interpolating", 2), box(-16, 16, 2)
    centre = len(nodes) // 2
    assert (
        prior(basis, nodes).inverse()[centre] - torch.from_numpy(basis.correlations(nodes)[centre])
    ).abs().max() < 0.006
