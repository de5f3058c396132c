"""What a GMRF's work costs, and what it refuses."""

import re

import pytest
import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid import _compiled

from ..reference import gaussian, tensor, uniform
from ..spde.dense import Matern, jittered_mesh, kernel_of
from ..test_devices import Counter

SUMS = {
    "one": [Matern(1, (3.0, 3.0))],
    "rotated": [Matern(2, (30.0, 4.0), 1.0, 0.4)],
    "three": [Matern(2, (200.0, 200.0)), Matern(1, (3.0, 3.0)), Matern(1, (40.0, 10.0))],
    "chains": [Matern(1.5, (3.0,)), Matern(0.5, (5000.0,))],
}


def build(name, **options):
    return lg.GMRF(kernel_of(SUMS[name]), gaussian(0.3), **options)


def lines(*sides):
    """Points on a diagonal, which need the whole lattice."""
    return torch.linspace(0, 1, 2000, dtype=torch.float64)[:, None] * (tensor(sides) - 1.5)


@pytest.mark.filterwarnings("ignore:A lengthscale spans")
@pytest.mark.parametrize(
    ("name", "sides", "period"),
    [
        ("one", (3e3, 3e3), None),
        ("one", (4e12, 4e12), None),
        ("rotated", (1e5, 50.0), None),
        ("rotated", (2e3, 2e3), (None, 2e3)),
        ("three", (1e3, 1e3), None),
        ("three", (1e9, 1e4), (None, 1e4)),
        ("three", (1e3, 1e3), (1e3, 1e3)),
        ("chains", (3e4,), None),
    ],
    ids=str,
)
def test_the_suggested_spacing_fits_and_is_not_much_wider_than_need_be(name, sides, period):
    x = lines(*sides)

    def mapped(spacing):
        return build(name, spacing=spacing, period=period, memory_limit=3e7).update(x, 0 * x[:, 0])

    with pytest.raises(lg.MapSizeError, match="A spacing of") as refusal:
        mapped(0.5)
    spacing = tensor([float(step) for step in re.search("A spacing of (.*) would", str(refusal.value))[1].split(",")])
    assert mapped(spacing).num_points == len(x)
    with pytest.raises(lg.MapSizeError):
        mapped(spacing / 2)


def test_no_spacing_is_suggested_if_none_would_fit():
    with pytest.raises(lg.MapSizeError, match=r"changed\. Raise the limit"):
        build("one", memory_limit=100).update([[0.0, 0.0]], [0.0])


@pytest.mark.parametrize("threads", [1, 64])
def test_a_million_nodes_are_within_the_default_limit(threads, monkeypatch, backend):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    x = lines(1000.0, 1000.0)
    assert build("one", spacing=1).update(x, x[:, 0]).num_points == len(x)
    with pytest.raises(lg.MapSizeError):
        build("one", spacing=0.6).update(x, x[:, 0])


def test_a_mesh_too_large_is_refused():
    with pytest.raises(lg.MapSizeError, match=r"2,500 vertices would take about [\d.]+ MB"):
        build("one", mesh=jittered_mesh(0.0, 50.0, 50), memory_limit=5e6).update([[1.0, 1.0]], [0.0])


@pytest.mark.parametrize("name", ["one", "rotated", "three"])
def test_the_estimate_covers_the_factor_and_its_working_space(name):
    x = lines(120.0, 120.0)
    content = build(name, spacing=1).update(x, x[:, 0])._content
    plan = content.solutions()[0].space.plan
    with _compiled.disabled():
        estimate = content.domain.needed_bytes(content.extent, content.fields[0])
    assert 1.2 < estimate / (8 * (plan.factor_size + 2 * max(plan.level_sizes))) < 4


class Elements(Counter):
    """Counts the numbers that operations return."""

    numbers = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = super().__torch_dispatch__(function, types, args, kwargs)
        self.numbers += result.numel() if isinstance(result, torch.Tensor) else 0
        return result


def test_a_point_costs_the_same_in_a_large_map():
    def cost(side):
        x = uniform(5 * side**2, [float(side)] * 2)
        gp = build("one", spacing=1).update(x, x[:, 0])
        with Elements() as counter:
            for row in range(20):
                gp.update(x[row : row + 1], x[row : row + 1, 0])
        return counter.calls, counter.numbers

    assert cost(200) == cost(10)


def test_points_that_wait_to_be_joined_are_held_compactly():
    x = uniform(20_000, [3000.0])
    gp, whole = (build("chains", spacing=1).update(x, x) for _ in range(2))
    for _ in range(300):
        gp.update(x[:1], x[:1])
    assert sum(len(cells) for cells, _ in gp._content.sums[0]._parts[1:]) < 50
    torch.testing.assert_close(gp(x[:5]).variance, whole.update(*[x[:1].expand(300, 1)] * 2)(x[:5]).variance)


def test_a_large_raster_has_variances_and_samples_but_no_joint_covariance():
    gp, raster = build("one", spacing=1).update(lines(9.0, 9.0), torch.ones(2000)), uniform(70_000, [7.0, 7.0])
    posterior = gp(raster)
    torch.testing.assert_close(posterior.variance[-50:], gp(raster[-50:]).variance)
    assert ((posterior.sample() - posterior.mean) / posterior.stddev).abs().max() < 7
    with pytest.raises(lg.MapSizeError, match="joint covariance"):
        posterior.covariance_matrix  # noqa: B018
    with pytest.raises(lg.MapSizeError, match="returned to its prior"):
        gp(raster + 100).sample()
