"""The contract of every map, for the GMRF."""

import torch

import gpytorch_localgrid as lg

from ..contract import MapContract
from ..reference import gaussian, tensor
from ..spde.dense import Matern, kernel_of


def assert_no_jump(gp, start, end, count=150):
    """Halve the steps along a line towards their larger change. A jump would outlast that, and a slope does not."""
    start, end = tensor(start), tensor(end)

    def answers(shares):
        posterior = gp(start + shares[:, None] * (end - start))
        return torch.stack([posterior.mean, posterior.variance])

    for which in range(2):
        low, width = torch.arange(count, dtype=torch.float64) / count, 1 / count
        for _ in range(6):
            places = low[:, None] + width / 16 * torch.arange(17, dtype=torch.float64)
            change, best = answers(places.flatten())[which].view(count, 17).diff().abs().max(1)
            low, width = low + width / 16 * best, width / 16
        assert change.max() < 2e-7


class GMRFContract(MapContract):
    def test_there_is_no_jump_on_the_way_out(self):
        """Hat functions have kinks, so second differences say nothing here."""
        middle = [self.span / 2] * self.dims
        assert_no_jump(self.mapped(), middle, [self.span + 20, *middle[1:]])


class TestLattice(GMRFContract):
    span = 3.0

    def build(self):
        return lg.GMRF(Matern(2).kernel(), gaussian(0.1), spacing=0.25, padding=1)


class TestChain(GMRFContract):
    dims = 1

    def build(self):
        return lg.GMRF(Matern(1.5, (1.0,)).kernel(), gaussian(0.1))


class TestTwoFields(GMRFContract):
    span = 3.0

    def build(self):
        terms = Matern(1, (1.5, 1.0), 0.2, 0.5), Matern(2, (3.0, 3.0), 0.8)
        return lg.GMRF(kernel_of(terms), gaussian(0.2), spacing=0.25, padding=1)
