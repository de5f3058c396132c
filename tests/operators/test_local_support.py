from unittest import TestCase

import pytest
import torch
from gpytorch.distributions import MultivariateNormal

import gpytorch_localgrid as lg

from . import suite
from .test_block_tridiagonal import block_tridiagonal

# The second row names one column twice.
INDICES = torch.tensor([[0, 1, 2], [3, 1, 3], [2, 3, 4], [6, 5, 4], [0, 2, 6]])


def dense_basis(values, indices, width=7):
    return (values[..., None] * (indices[..., None] == torch.arange(width))).sum(-2)


class TestBasis(suite.MatrixSuite, TestCase):
    def inputs(self):
        return [0.5 * torch.randn(*self.batch, 5, 3)]

    def indices(self):
        shifts = torch.arange(torch.Size(self.batch).numel()).reshape(*self.batch, 1, 1)
        return (INDICES + shifts) % 7

    def build(self, values):
        return lg.LocalSupportLinearOperator(values, self.indices(), num_columns=7)

    def evaluate_linear_op(self, operator):
        return dense_basis(operator.values, operator.indices)


class TestBatchedBasis(TestBasis):
    batch = (3, 2)


class TestCovariance(suite.CovarianceSuite, TestCase):
    # It has no root of its own, only samples, so linear_operator's Lanczos one is used.
    should_call_lanczos = True
    indices = TestBasis.indices

    def inputs(self):
        bands = torch.rand(*self.batch, 2, 7) * 0.4 + torch.tensor([[1.0], [0.0]])
        return [0.5 * torch.randn(*self.batch, 5, 3), 0.5 + torch.rand(*self.batch, 5), bands]

    def build(self, values, noise, bands):
        prior = lg.BlockTridiagonalLinearOperator.from_banded(bands, block_size=2)
        return lg.LocalSupportLinearOperator(values, self.indices(), num_columns=7).covariance(noise, prior)

    def evaluate_linear_op(self, operator):
        noise, basis, prior = operator._args
        dense, precision = dense_basis(basis.values, basis.indices).double(), block_tridiagonal(prior).double()
        return (dense @ precision.inverse() @ dense.mT + torch.diag_embed(noise)).to(noise)


class TestBatchedCovariance(TestCovariance):
    batch = (3, 2)


def hats(x, nodes):
    indices = x.long()[:, None] + torch.tensor([0, 1])
    return lg.LocalSupportLinearOperator(1 - (x[:, None] - indices).abs(), indices, num_columns=nodes)


def test_several_blocks_of_independent_weights():
    basis, noise = hats(299 * torch.rand(800, dtype=torch.float64), 300), 1e-3 + torch.rand(800, dtype=torch.float64)
    dense, y = basis.to_dense() @ basis.to_dense().T + noise.diag(), torch.randn(800, dtype=torch.float64)
    covariance = basis.covariance(noise)
    suite.close(covariance.solve(y), torch.linalg.solve(dense, y))
    suite.close(covariance.logdet(), dense.logdet())
    suite.close(covariance.diagonal(), dense.diagonal())


def test_half_a_million_points_on_the_nodes(either_settings):
    """Points on the nodes make 1,000 independent groups of 500, whose likelihood is known."""
    y = torch.randn(1000, 500, dtype=torch.float64)
    basis = hats(torch.arange(1000.0, dtype=torch.float64).repeat_interleave(500), 1001)
    found = MultivariateNormal(0 * y.flatten(), basis.covariance(0.5)).log_prob(y.flatten())
    group = torch.distributions.MultivariateNormal(0 * y[0], 1 + 0.5 * torch.eye(500, dtype=torch.float64))
    suite.close(found, group.log_prob(y).sum())


def test_what_cannot_be_solved_is_named():
    x = torch.tensor([0.5, 2.5])
    with pytest.raises(ValueError, match="noise"):
        hats(x, 4).covariance().logdet()
    with pytest.raises(ValueError, match="not negative"):
        hats(x, 4).covariance(-1.0)
    with pytest.raises(TypeError, match="values must be a tensor"):
        lg.LocalSupportLinearOperator([[1.0]], torch.tensor([[0]]), num_columns=1)
    with pytest.raises(IndexError, match="0 to 2"):
        hats(x, 3) @ torch.ones(3)
    with pytest.raises(ValueError, match="from_banded"):
        hats(x, 4).covariance(precision=torch.eye(4))
    scattered = lg.LocalSupportLinearOperator(torch.ones(1, 2), torch.tensor([[0, 49_999]]), num_columns=50_000)
    with pytest.raises(lg.MapSizeError, match="close together"):
        scattered.covariance(1.0).logdet()
