"""The contract of every map, for `OnlinePITC`."""

import pytest
import torch

import gpytorch_localgrid as lg

from ..contract import MapContract
from ..reference import gaussian, rbf, tensor


class TestPlane(MapContract):
    """The support set is dense enough that the order of the readings hardly matters."""

    span = 3.0

    def build(self, origin=0.0, **options):
        axis = torch.linspace(-0.5, self.span + 0.5, 8, dtype=torch.float64)
        return lg.OnlinePITC(rbf(), gaussian(0.1), support=torch.cartesian_prod(axis, axis) + origin, **options)

    def build_at(self, origin):
        return self.build(origin)

    def test_centimetres_survive_at_earth_centred_coordinates(self, queries, tmp_path):
        """The support set has to move with the data."""
        (x, y), origin = self.survey(205), tensor([6_378_137.0, 5_412_345.0])
        lg.save(self.build(origin).update(x + origin, y), tmp_path / "map.lgm")
        near, far = self.build().update(x, y), lg.load(tmp_path / "map.lgm")
        torch.testing.assert_close(far(queries + origin).mean, near(queries).mean, atol=1e-6, rtol=0)

    def test_a_map_too_large_is_refused_with_its_size(self):
        """Its size follows from the support set and the paths, not from the data."""
        with pytest.raises(lg.MapSizeError, match=r"about [\d.,]+ [MGT]B"):
            self.build(num_paths=1_000_000)
        gp, (x, y) = self.build(memory_limit=1e6), self.survey()
        with pytest.raises(lg.MapSizeError, match=r"about [\d.,]+ [MGT]B"):
            gp.update(x, y[:, None].expand(-1, 100))
        assert gp.num_points == 0

    def test_the_default_device_is_never_used(self, queries):
        """The readings keep their order, which decides the slices."""
        gp, (x, y) = self.build(), self.survey(205)
        with torch.device("meta"):
            variance = gp.update(x[:1], y[:1]).update(x[1:], y[1:])(queries).variance
        torch.testing.assert_close(variance, self.build().update(x, y)(queries).variance)
