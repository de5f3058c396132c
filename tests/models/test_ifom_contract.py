"""The contract of every map, for `IFOM`."""

import copy

import pytest
import torch

import gpytorch_localgrid as lg

from ..contract import SAME, MapContract
from ..reference import assert_alike, gaussian, rbf, tensor


class TestPlane(MapContract):
    span, new_ground = 4.0, 0.0
    joint = False  # each variance comes from a block of its own

    def build(self, origin=0.0, **options):
        bounds = tensor([[-1.0] * 2, [self.span + 1] * 2]) + origin
        return lg.IFOM(rbf(), gaussian(0.3), bounds=bounds, resolution=0.75, **options)

    def build_at(self, origin):
        return self.build(origin)

    def measure(self, x):
        return (x.sum(-1).sin() > 0).to(x.dtype) * 2 - 1

    def raised(self, x):
        return torch.ones(len(x))

    def test_a_far_outlier_costs_one_patch(self, queries):
        """The grid has bounds, so an outlier is refused and costs nothing."""
        gp = self.mapped()
        before = copy.deepcopy(gp)
        with pytest.raises(ValueError, match="outside the bounds"):
            gp.update(queries[:1] + 1e8, self.measure(queries[:1]))
        assert gp.nbytes == before.nbytes
        assert_alike(gp, before, queries, SAME)

    def test_a_map_too_large_is_refused_with_its_size(self):
        """Its size follows from the bounds, not from the data."""
        with pytest.raises(lg.MapSizeError, match=r"[\d.,]+ [kMGT]B"):
            self.build(memory_limit=1e3)
