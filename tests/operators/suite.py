"""linear_operator's own test suites, and tight comparisons with dense algebra on top of them."""

import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import ConstantDiagLinearOperator, DiagLinearOperator
from linear_operator.test import linear_operator_test_case as theirs

from ..devices import simulated


def close(found, expected):
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=1e-9)


def columns(operator, count=3):
    return torch.randn(*operator.shape[:-2], operator.shape[-1], count, dtype=torch.float64)


class MatrixSuite(theirs.RectangularLinearOperatorTestCase):
    """A subclass gives `inputs`, the free tensors; `build`, which makes the operator of them; and the dense form."""

    seed = 0
    batch = ()

    def create_linear_op(self):
        return self.build(*self.inputs())

    def pair(self):
        operator = self.build(*(part.double() for part in self.inputs()))
        return operator, self.evaluate_linear_op(operator)

    def gradcheck(self, use):
        free = [part.double().requires_grad_() for part in self.inputs()]
        assert torch.autograd.gradcheck(lambda *parts: use(self.build(*parts)), free, fast_mode=True)

    def test_products_in_float64(self):
        operator, dense = self.pair()
        rhs, lhs = columns(operator), columns(operator.mT)
        close(operator.to_dense(), dense)
        close(operator @ rhs, dense @ rhs)
        close(operator.mT @ lhs, dense.mT @ lhs)
        self.gradcheck(lambda operator: operator @ rhs)
        self.gradcheck(lambda operator: operator.mT @ lhs)

    def test_entries_counted_from_the_end(self):
        operator, dense = self.pair()
        index = (..., torch.tensor([-1, 0, -2]), torch.tensor([-1, -3, 1]))
        close(operator[index], dense[index])

    def test_entries_out_of_range(self):
        operator, _ = self.pair()
        for index in ([99], [0]), ([0], [99]), ([0], [-99]):
            with pytest.raises(IndexError):
                operator[(..., *map(torch.tensor, index))]

    def test_a_batch_of_constants_keeps_the_structure(self):
        operator, dense = self.pair()
        constants = 1 + torch.rand(2, *self.batch, 1, 1, dtype=torch.float64)
        assert type(operator * constants) is type(operator)
        close((operator * constants).to_dense(), dense * constants)

    def test_casting_keeps_indices_whole(self):
        operator, dense = self.pair()
        for cast in (operator.to(torch.float32), operator.mT.to("cpu", torch.float32).mT):
            torch.testing.assert_close(cast.to_dense(), dense.float())

    def results(self, operator, rhs):
        return [operator @ rhs, operator.to_dense()]

    def test_the_default_device_is_never_used(self):
        operator, _ = self.pair()
        rhs = columns(operator)
        with torch.device("meta"):
            found = self.results(operator.clone(), rhs)
        close(found, self.results(operator, rhs))

    def assert_follows(self, device):
        operator, _ = self.pair()
        rhs = columns(operator)
        found = self.results(operator.to(device), rhs.to(device))
        assert {part.device for part in found} == {device}
        close([part.cpu() for part in found], self.results(operator, rhs))

    def test_on_a_simulated_device(self):
        with simulated() as device:
            self.assert_follows(device)

    @pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
    def test_on_a_gpu(self):
        self.assert_follows(torch.device("cuda", 0))


class CovarianceSuite(MatrixSuite, theirs.LinearOperatorTestCase):
    should_test_sample = True
    # These two assert that the operator's own algorithms are used in place of the iterative ones.
    should_call_cg = False
    should_call_lanczos = False

    def results(self, operator, rhs):
        noisy = operator.add_jitter(0.1)
        return [operator @ rhs, operator.diagonal(), noisy.solve(rhs), *noisy.inv_quad_logdet(rhs, logdet=True)]

    def noises(self, size):
        constant = torch.rand(2, *self.batch, 1, dtype=torch.float64) + 0.1
        return [ConstantDiagLinearOperator(constant, size), DiagLinearOperator(torch.rand(size).double() + 0.1)]

    def test_solves_in_float64(self):
        operator, dense = self.pair()
        rhs, noises = columns(operator), self.noises(dense.shape[-1])
        for matrix, expected in [(operator, dense), *((operator + n, dense + n.to_dense()) for n in noises)]:
            assert getattr(matrix, "solves_directly", False)
            forms, logdet = matrix.inv_quad_logdet(rhs, logdet=True, reduce_inv_quad=False)
            solution = torch.linalg.solve(expected, rhs.expand(*expected.shape[:-1], -1))
            close(matrix.solve(rhs), solution)
            close(forms, (rhs * solution).sum(-2))
            close(logdet, expected.logdet())
            close(matrix.diagonal(), expected.diagonal(dim1=-2, dim2=-1))

    def test_roots_in_float64(self):
        operator, dense = self.pair()
        close(operator.root_decomposition().to_dense(), dense)
        close(operator.root_inv_decomposition().to_dense(), dense.inverse())

    def test_gradients_of_solves(self):
        rhs = columns(self.create_linear_op())
        self.gradcheck(lambda operator: operator.solve(rhs))
        self.gradcheck(lambda operator: operator.add_jitter(0.3).inv_quad_logdet(rhs, logdet=True))
        self.gradcheck(lambda operator: operator.diagonal())
        operator, _ = self.pair()
        assert torch.autograd.gradcheck(operator.solve, rhs.requires_grad_(), fast_mode=True)

    def test_gradients_after_a_solve_without_them_and_twice(self):
        free = [part.double().requires_grad_() for part in self.inputs()]
        operator = self.build(*free)
        with torch.no_grad():
            operator.logdet()
        expected = torch.autograd.grad(
            self.evaluate_linear_op(self.build(*free)).logdet().sum(), free, materialize_grads=True
        )
        for _ in range(2):
            close(
                torch.autograd.grad(operator.logdet().sum(), free, retain_graph=True, materialize_grads=True), expected
            )

    def test_values_changed_in_place_are_followed(self):
        operator, _ = self.pair()
        with torch.inference_mode():
            operator.logdet()
        operator.representation()[0].data.mul_(1.5)
        close(operator.logdet(), self.evaluate_linear_op(operator).logdet())

    def test_an_integer_vector_and_a_left_factor(self):
        operator, dense = self.pair()
        ones, left = torch.ones(dense.shape[-1], dtype=torch.long), columns(operator).mT
        close(operator.solve(ones, left), (left @ dense.inverse()).sum(-1))

    def test_log_prob_of_several_samples(self):
        operator, dense = self.pair()
        mean, values = dense[..., 0], torch.randn(4, 2, *dense.shape[:-1], dtype=torch.float64)
        close(MultivariateNormal(mean, operator).log_prob(values), MultivariateNormal(mean, dense).log_prob(values))

    def test_a_wrong_size_is_refused(self):
        operator, _ = self.pair()
        for use in (operator.solve, operator.inv_quad, operator.add_diagonal):
            with pytest.raises(RuntimeError, match="shape"):
                use(torch.ones(operator.shape[-1] + 1, dtype=torch.float64))
