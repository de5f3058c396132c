import math

import pytest
import torch

from gpytorch_localgrid.solvers.fixed_point import iterate


@pytest.mark.parametrize("rates", [(0.5, 0.99), (-0.99, 0.9), (-6.0, -1.5)], ids=["slow", "alternating", "diverging"])
def test_few_steps_solve_what_repetition_would_not(rates):
    rates, offset = torch.tensor(rates, dtype=torch.float64).repeat(3, 1), torch.randn(3, 2, dtype=torch.float64)
    point, ending = iterate(lambda x: rates * x + offset, torch.zeros_like(offset), 1e-10, 30)
    assert ending.converged
    assert ending.iterations <= 12
    torch.testing.assert_close(point, offset / (1 - rates), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("limit", [1, 3, 50])
def test_the_result_is_the_last_argument_and_the_error_is_its_own(limit):
    seen = []
    point, ending = iterate(lambda x: seen.append(x) or x.cos(), torch.zeros(2, dtype=torch.float64), 1e-9, limit)
    assert point is seen[-1]
    assert (ending.iterations, ending.converged) == (len(seen), limit == 50)
    assert ending.error == pytest.approx(float((point.cos() - point).norm() / point.cos().norm()))


def test_zero_is_a_solution_and_nan_is_not():
    assert iterate(lambda x: x, torch.zeros(3), 1e-6, 9)[1] == (True, 1, 0.0)
    assert iterate(lambda x: x, torch.zeros(0), 1e-6, 9)[1] == (True, 1, 0.0)
    assert iterate(lambda x: x + math.nan, torch.zeros(3), 1e-6, 9)[1][:2] == (False, 1)
    assert not iterate(lambda x: x + 1, torch.zeros(3), 1e-6, 9)[1].converged
