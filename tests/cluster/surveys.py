"""Simulated partitions, and what a map of them is held against."""

import functools

import gpytorch
import numpy as np

import gpytorch_localgrid as lg
from gpytorch_localgrid.models.surveys.surveying import answers


def survey(seed, count, low, high, noise=0.1, outputs=1, own_noise=False):
    rng = np.random.default_rng(seed)
    x = rng.uniform(low, high, (count, len(low)))
    variances = noise**2 * (10 ** rng.uniform(-1, 1, (count, outputs)) if own_noise else np.ones((count, outputs)))
    y = np.sin(x.sum(1)[:, None] + np.arange(outputs)) * np.cos(0.7 * x[:, :1]) + rng.normal(0, np.sqrt(variances))
    return (x, y, variances) if own_noise else (x, y)


def scattered(parts, count, high, **options):
    """Each partition covers the whole area."""
    return [functools.partial(survey, seed, count, [0] * len(high), high, **options) for seed in range(parts)]


def empty_map(kernel=None, noise=0.1, mean=None, kind=lg.LocalGridGP, **options):
    kernel = (kernel or gpytorch.kernels.RBFKernel().initialize(lengthscale=1.0)).double()
    likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive()).double()
    return kind(kernel, likelihood.initialize(noise=noise**2), mean, **options)


def in_one_process(gp, partitions):
    for partition in partitions:
        gp.update(*partition())
    return gp


def assert_same_sums(built, expected):
    """A point that was lost or counted twice would show here."""
    assert built.num_points == expected.num_points
    assert built.bounds.tolist() == expected.bounds.tolist()
    for mine, theirs in zip(built._content.fields, expected._content.fields, strict=True):
        for name, first in (("information", 0), ("nodes", mine.store.nodes.tile_size)):
            one, other = getattr(mine.store, name), getattr(theirs.store, name)
            slots = one.index.find(other.index.members)
            assert len(one) == len(other) == np.count_nonzero(slots)
            rows = other.rows[:, first:].numpy()
            np.testing.assert_allclose(one.data[slots, first:], rows, rtol=0, atol=1e-10 * np.abs(rows).max())


def assert_same_answers(built, expected, x, few=40):
    """Means at all the points, in the least standard deviation of a few, as those take a window each."""
    mine, theirs = answers(built, x[:few]), answers(expected, x[:few])
    assert (np.abs(mine.std - theirs.std) < 0.1 * theirs.std).all()
    assert ((built(x).mean - expected(x).mean).abs().numpy().reshape(len(x), -1) < 0.1 * theirs.std.min(0)).all()


def queries(high, count=20_000):
    return np.random.default_rng(99).uniform(-2, np.add(high, 2), (count, len(high)))
