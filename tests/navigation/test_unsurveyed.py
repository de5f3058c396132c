"""Localization with no surveyed map, in simulated fields."""

import copy
import math

import gpytorch
import pytest
import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid.navigation.unsurveyed import online_fields, online_observation

from ..interrupts import interrupted
from ..models.test_online_pitc import assert_equal, dense_pitc
from ..reference import draw, gaussian, rbf, rbf_map, tensor, uniform

STEP = tensor([0.2, 0.1])


def two_fields(support, **options):
    likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=torch.Size([2])).double()
    return lg.OnlinePITC(rbf(), likelihood.initialize(noise=tensor([[0.01], [0.04]])), support=support, **options)


def observation(fields, states, form, paths=3):
    generator = torch.Generator().manual_seed(0)
    motion = lg.IncrementMotion(0.1)
    return online_observation(fields, motion, states, form=form, num_paths=paths, generator=generator), generator


def gappy_readings(count):
    readings = torch.randn(count, 2, dtype=torch.float64)
    readings[[1, 4, 6], 0] = readings[[0, 8], 1] = math.nan
    return readings


def dense_log_likelihood(fields, path, readings, queries):
    """Of the last reading at each query. A missing reading keeps its place in a slice, with a huge noise."""
    total = 0
    for values, noise in zip(readings.T, fields.likelihood.noise.flatten().tolist(), strict=True):
        if values[-1].isnan():
            continue
        noises = torch.full_like(values[:-1], noise).masked_fill(values[:-1].isnan(), 1e14)
        mean, covariance, _ = dense_pitc(rbf(), fields.support, path, values[:-1].nan_to_num(), noises, queries, 4)
        total += torch.distributions.Normal(mean, (covariance.diagonal() + noise).sqrt()).log_prob(values[-1])
    return total


def test_ctrl_c_leaves_the_particles_and_their_fields_in_step():
    readings = torch.randn(5, 2, dtype=torch.float64)
    base = lg.GPLocalize(two_fields(uniform(5, [2.0, 2.0])), lg.IncrementMotion(0.3), [0.0, 0.0], num_particles=30)
    for reading in readings[:3]:
        base.step(STEP, reading)
    before, after = copy.deepcopy(base), copy.deepcopy(base)
    after.step(STEP, readings[3])
    allowed = [each.step(STEP, readings[4]).state for each in (before, after)]
    for stopped in interrupted(lambda: copy.deepcopy(base), lambda each: each.step(STEP, readings[3])):
        state = stopped.step(STEP, readings[4]).state
        assert any(map(state.equal, allowed))


def test_each_particle_is_scored_by_its_own_ancestry():
    fields, readings, paths = (
        two_fields(uniform(5, [2.0, 2.0]), slice_size=4),
        gappy_readings(10),
        2 * torch.rand(3, 10, 2).double(),
    )
    model, generator = observation(fields, paths[:, 0], None)
    for step, reading in enumerate(readings):
        if step:
            expected = [dense_log_likelihood(fields, p[:step], readings[: step + 1], p[step, None]) for p in paths]
            assert_equal(model.log_likelihood(paths[:, step], reading), torch.cat(expected))
        model.advance(paths[:, step], torch.zeros(3), STEP, reading, generator)
        model.select(ancestors := torch.tensor([2, 0, 0] if step % 3 else [1, 2, 0]))
        paths[:, : step + 1] = paths[ancestors, : step + 1]
    assert fields.num_points == 0


@pytest.mark.parametrize("count", [2, 5], ids=["few paths", "more paths than support points"])
def test_sample_paths_give_equation_9_and_are_anchored_after_each_slice(count, monkeypatch):
    fields, readings, states = (
        two_fields(uniform(4, [2.0, 2.0]), slice_size=4),
        gappy_readings(10),
        uniform(6, [2.0, 2.0]),
    )
    model, generator = observation(fields, states, "paths", count)
    visited, sample = [], model.motion.sample
    monkeypatch.setattr(model.motion, "sample", lambda *given: visited.append(sample(*given)) or visited[-1])
    only_the_last = tensor([0, 0, 0, 0, 0, 1]).log()
    for step, reading in enumerate(readings):
        if step:
            each = [dense_log_likelihood(fields, p, readings[: step + 1], states) for p in torch.stack(visited, 1)]
            assert_equal(model.log_likelihood(states, reading), torch.stack(each).exp().mean(0).log())
        model.advance(states, only_the_last, STEP, reading, generator)
        assert torch.equal(model.ends, states[-1].expand(count, -1) if step % 4 == 3 else visited[-1])


@pytest.mark.parametrize("form", ["particles", "paths"])
def test_it_goes_on_from_what_the_map_holds_and_skips_empty_readings(form):
    fields, states = lg.OnlinePITC(rbf(), gaussian(0.1), support=uniform(5, [2.0, 2.0])), uniform(4, [2.0, 2.0])
    before = fields.update(uniform(13, [2.0, 2.0]), torch.randn(13))(states)
    model, generator = observation(fields, states, form)
    assert not model.log_likelihood(states, tensor([math.nan])).any()
    model.advance(states, torch.zeros(4), STEP, tensor([math.nan]), generator)
    expected = torch.distributions.Normal(before.mean, (before.variance + 0.01).sqrt()).log_prob(tensor(0.5))
    assert_equal(model.log_likelihood(states, tensor([0.5])), expected)
    model.advance(states, torch.zeros(4), STEP, tensor([0.5]), generator)
    assert_equal(fields(states).mean, before.mean)


@pytest.mark.parametrize("form", ["particles", "paths"])
def test_on_another_device(form, device):
    fields, readings = two_fields(uniform(3, [2.0, 2.0]), slice_size=2), gappy_readings(9)[:3]

    def last_state(place):
        moved, start = copy.deepcopy(fields).to(place), STEP.to(place)
        tracker = lg.GPLocalize(moved, lg.IncrementMotion(0.1), start, num_particles=5, form=form, num_paths=4)
        return [tracker.step(STEP, reading).state for reading in readings][-1]

    found = last_state(device)
    assert found.device == device
    torch.testing.assert_close(found.cpu(), last_state("cpu"))


def test_laps_through_unknown_fields_undo_the_drift():
    angles = torch.linspace(0, 10 * math.pi, 151, dtype=torch.float64)
    x = 1.5 * torch.stack([angles.cos(), angles.sin()], 1)
    readings = torch.stack([draw(rbf(), x, std) for std in (0.1, 0.2)], 1)
    steps = x.diff(dim=0) + 0.01 + 0.02 * torch.randn(150, 2)
    fields = two_fields(lg.OnlinePITC.greedy_support(rbf(), x, 12))
    tracker = lg.GPLocalize(fields, lg.IncrementMotion(0.05), x[0], num_particles=200)
    found = torch.stack([tracker.step(*step).state for step in zip(steps, readings[1:], strict=True)])
    assert (found - x[1:]).norm(dim=1).mean() < 0.5 * (x[0] + steps.cumsum(0) - x[1:]).norm(dim=1).mean()


def test_what_cannot_be_learned_is_refused():
    support, states = uniform(5, [2.0, 2.0]), uniform(400, [2.0, 2.0])
    fixed = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.ones(1))
    for fault, fields, form in [
        ("form must be", two_fields(support), "both"),
        ("num_paths", two_fields(support, num_paths=2), None),
        ("2 dimensions, but the support set 1", two_fields(support[:, :1]), None),
        ("GaussianLikelihood", lg.OnlinePITC(rbf(), fixed, support=support), None),
        ("memory_limit", two_fields(support, memory_limit=1e4), None),
    ]:
        with pytest.raises(ValueError, match=fault):
            observation(fields, states, form)
    with pytest.raises(TypeError, match="Only an OnlinePITC"):
        observation(rbf_map(), states, None)
    with pytest.raises(ValueError, match=r"each field, \(2,\)"):
        observation(two_fields(support), states, None)[0].log_likelihood(states, tensor([1.0]))


def test_fields_are_fitted_to_a_log_each_in_its_own_units():
    x = (0.2 * torch.randn(400, 2, dtype=torch.float64) + 0.1).cumsum(0)
    readings = torch.stack([draw(rbf(0.7), x, 0.1), 100 * draw(rbf(2.0), x, 0.3) - 5000], 1)
    readings[::3, 1] = math.nan
    fields = online_fields(x + 5e6, readings, 20)
    assert (fields.num_points, fields.support.shape) == (0, (20, 2))
    assert fields.covar_module.base_kernel.lengthscale.flatten().tolist() == pytest.approx([0.7, 2.0], rel=0.25)
    assert fields.likelihood.noise.sqrt().flatten().tolist() == pytest.approx([0.1, 30], rel=0.25)
    assert fields.mean_module.constant[1].item() == pytest.approx(-5000, abs=100)


def test_a_log_that_cannot_be_fitted_names_the_cause():
    x = uniform(20, [2.0, 2.0])
    for fault, readings in {
        "like positions": x[1:],
        "infinite or beyond": x * math.inf,
        "Field 1 has 0 readings": x * math.nan,
        "Field 1 cannot be fitted. The values do not vary": torch.ones(20),
    }.items():
        with pytest.raises(ValueError, match=fault):
            online_fields(x, readings)
