from unittest import TestCase

import pytest
import torch
from linear_operator.utils.errors import NotPSDError

import gpytorch_localgrid as lg

from . import suite


def kronecker_toeplitz(columns):
    product = torch.ones(1, 1, dtype=columns[0].dtype)
    for column in columns:
        lags = (torch.arange(column.shape[-1])[:, None] - torch.arange(column.shape[-1])).abs()
        product = torch.einsum("...ab,...cd->...acbd", product, column[..., lags]).flatten(-2).flatten(-3, -2)
    return product


class TestUnbatched(suite.CovarianceSuite, TestCase):
    def inputs(self):
        return [(0.8 + 0.4 * torch.rand(*self.batch, n)) * 0.3 ** torch.arange(n) for n in (2, 3, 2)]

    def build(self, *columns):
        return lg.KroneckerToeplitzLinearOperator(*columns)

    def evaluate_linear_op(self, operator):
        return kronecker_toeplitz(operator.columns)

    def noises(self, size):
        return super().noises(size)[:1]  # only a constant diagonal keeps the structure


class TestBatched(TestUnbatched):
    batch = (3, 2)


class TestWithNoise(TestUnbatched):
    def inputs(self):
        return [0.2 + torch.rand(*self.batch, 1), *super().inputs()]

    def build(self, noise, *columns):
        return super().build(*columns).add_diagonal(noise)

    def evaluate_linear_op(self, operator):
        dense = super().evaluate_linear_op(operator)
        return dense + operator.representation()[0][..., None] * torch.eye(dense.shape[-1], dtype=dense.dtype)

    def test_cholesky(self):
        """The factor would be dense, so it is refused."""
        with pytest.raises(NotImplementedError, match="root_decomposition"):
            self.create_linear_op().cholesky()


class TestBatchedWithNoise(TestWithNoise):
    batch = (2,)


def smooth(length, nodes):
    return torch.exp(-0.5 * (torch.arange(nodes, dtype=torch.float64) / length) ** 2)


def test_gradients_survive_equal_eigenvalues():
    length, y = torch.tensor(6.0, dtype=torch.float64, requires_grad=True), torch.randn(900, dtype=torch.float64)
    column = smooth(length, 30)
    forms, logdet = lg.KroneckerToeplitzLinearOperator(column, column).add_jitter(0.01).inv_quad_logdet(y, logdet=True)
    dense = kronecker_toeplitz([column, column]) + 0.01 * torch.eye(900, dtype=torch.float64)
    expected = y @ torch.linalg.solve(dense, y) + dense.logdet()
    gradients = [torch.autograd.grad(value, length, retain_graph=True) for value in (forms + logdet, expected)]
    torch.testing.assert_close(*gradients)


def test_integer_columns_are_refused():
    with pytest.raises(TypeError, match="floating-point"):
        lg.KroneckerToeplitzLinearOperator(torch.tensor([3, 1]))


def test_a_singular_matrix_is_refused():
    with pytest.raises(NotPSDError, match="add_jitter"):
        lg.KroneckerToeplitzLinearOperator(smooth(6.0, 30), smooth(6.0, 30)).logdet()


def test_second_derivatives_of_a_solve_are_refused():
    column = smooth(1.0, 4).requires_grad_()
    total = lg.KroneckerToeplitzLinearOperator(column, column).solve(torch.ones(16, dtype=torch.float64)).sum()
    with pytest.raises(NotImplementedError, match="first derivatives"):
        torch.autograd.grad(total, column, create_graph=True)


def test_a_million_rows(either_settings):
    column = smooth(2.0, 100)
    covariance = lg.KroneckerToeplitzLinearOperator(column, column, column).add_jitter(0.1)
    y = covariance.zero_mean_mvn_samples(1)[0]
    suite.close(covariance @ covariance.solve(y), y)
    assert covariance.inv_quad(y).item() == pytest.approx(1e6, rel=0.01)
