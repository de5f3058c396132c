"""The building blocks, in both forms, against dense algebra on the whole map."""

import itertools

import numpy as np
import pytest
import torch
from linear_operator.utils.errors import NotPSDError

from gpytorch_localgrid import fusion

from .helpers import assert_same, double, markov_precision, matern

SPANS = [(0, 15), (9, 27), (21, 39), (33, 42)]  # 14 lines of 3, of which neighbours share 2


@pytest.fixture(params=["covariance", "information"])
def form(request):
    def make(mean, covariance):
        if request.param == "covariance":
            return fusion.CovarianceForm(mean, covariance)
        return fusion.InformationForm(torch.linalg.solve(covariance, mean), covariance.inverse())

    return make


def moments(size=7):
    root = torch.randn(size, size).double()
    return torch.randn(size).double(), root @ root.T + torch.eye(size)


def posterior(mean, covariance, rows, y, noise):
    result = (covariance.inverse() + rows.T @ noise.inverse() @ rows).inverse()
    return result @ (covariance.inverse() @ mean + rows.T @ noise.inverse() @ y), result


def assert_is(gaussian, mean, covariance):
    found = gaussian.to_covariance()
    torch.testing.assert_close((found.mean, found.covariance), (mean, covariance), rtol=0, atol=1e-10)


def chain(reach=2):
    """A prior, a measurement of each variable, and the posterior."""
    mean, covariance = torch.randn(42).double(), markov_precision(14, 3, reach).inverse()
    y, noise = torch.randn(42).double(), 0.1 + torch.rand(42).double()
    return mean, covariance, y, noise, posterior(mean, covariance, torch.eye(42).double(), y, noise.diag())


def fused(submap, number, y, noise):
    """With the measurements from its start to the next one's."""
    start, stop = SPANS[number][0], [*SPANS, (42,)][number + 1][0]
    return fusion.correlated_fusion(submap, y[start:stop], noise[start:stop], slice(stop - start))


def both_passes(prior, y, noise):
    submaps = []
    for number, span in enumerate(SPANS):
        submap = prior.marginal(slice(*span))
        submaps.append(fused(fusion.forward_update(submaps[-1], submap, 6) if number else submap, number, y, noise))
    for number in reversed(range(len(SPANS) - 1)):
        submaps[number] = fusion.backward_update(submaps[number + 1], submaps[number], 6)
    return submaps


def test_the_forms_convert_and_marginalise(form):
    mean, covariance = moments()
    gaussian = form(mean, covariance)
    torch.testing.assert_close(gaussian.to_information().matrix, covariance.inverse(), rtol=0, atol=1e-12)
    assert_is(gaussian.to_information(), mean, covariance)
    for chosen in ([5, 0, 2], slice(2, 6), slice(None), np.arange(7) > 3, torch.tensor([-1, 1])):
        assert_is(gaussian.marginal(chosen), mean[chosen], covariance[chosen][:, chosen])


@pytest.mark.parametrize("noise_kind", ["one", "each", "matrix"])
@pytest.mark.parametrize("observed_kind", ["indices", "matrix"])
def test_correlated_fusion_is_bayes_rule(form, observed_kind, noise_kind):
    (mean, covariance), (y, full) = moments(), moments(4)
    rows = torch.randn(4, 7).double() if observed_kind == "matrix" else torch.eye(7).double()[[6, 1, 1, 3]]
    noise, dense = {
        "one": (0.5, 0.5 * torch.eye(4).double()),
        "each": (full.diag(), full.diag().diag()),
        "matrix": (full, full),
    }[noise_kind]
    prior = form(mean, covariance)
    result = fusion.correlated_fusion(prior, y, noise, rows if observed_kind == "matrix" else [6, 1, 1, 3])
    assert type(result) is type(prior)
    assert_is(result, *posterior(mean, covariance, rows, y, dense))
    assert_is(prior, mean, covariance)
    assert_is(fusion.correlated_fusion(prior, [], 1.0, []), mean, covariance)


def test_naive_fusion_is_bayes_rule_without_correlations(form):
    (mean, covariance), y, noise = moments(), double([1, 2, 3]), double([0.1, 0.2, 0.3])
    expected = posterior(mean, covariance.diag().diag(), torch.eye(7).double()[[4, 0, 4]], y, noise.diag())
    assert_is(fusion.naive_fusion(form(mean, covariance), y, noise, [4, 0, 4]), *expected)


def test_the_information_form_starts_from_no_knowledge():
    nothing = fusion.InformationForm(np.zeros(2, int), np.zeros((2, 2), np.float32))
    assert_is(fusion.correlated_fusion(nothing, [3, 4], 2), double([3, 4]), 2 * torch.eye(2).double())
    with pytest.raises(NotPSDError, match="information matrix is singular"):
        nothing.to_covariance()


def test_the_two_passes_give_the_global_posterior(form):
    mean, covariance, y, noise, (whole_mean, whole) = chain()
    for submap, span in zip(
        both_passes(form(mean, covariance), y, noise), itertools.starmap(slice, SPANS), strict=True
    ):
        assert_is(submap, whole_mean[span], whole[span, span])


def test_they_do_not_if_the_precision_reaches_across_the_overlap(form):
    mean, covariance, y, noise, (whole_mean, _) = chain(reach=3)
    assert (both_passes(form(mean, covariance), y, noise)[0].to_covariance().mean - whole_mean[:15]).abs().max() > 1e-3


def test_neighbours_can_be_in_different_forms(form):
    mean, covariance, y, noise, _ = chain()
    prior = fusion.CovarianceForm(mean, covariance)
    previous = fused(form(mean[:15], covariance[:15, :15]), 0, y, noise)
    expected = fused(prior, 0, y, noise).marginal(slice(9, 27))
    for submap in (prior.marginal(slice(9, 27)), prior.marginal(slice(9, 27)).to_information()):
        assert_is(fusion.forward_update(previous, submap, 6), expected.mean, expected.covariance)


def test_forward_prediction_needs_no_measurements(form):
    mean, covariance = torch.randn(12).double(), matern(1, 0.5)(torch.rand(12, 2).double()).to_dense()
    rows, y, noise = torch.randn(3, 8).double(), torch.randn(3).double(), 0.1 * torch.eye(3).double()
    known = form(*posterior(mean[:8], covariance[:8, :8], rows, y, noise))
    whole_mean, whole = posterior(mean, covariance, torch.nn.functional.pad(rows, (0, 4)), y, noise)
    assert_is(fusion.forward_prediction(known, form(mean, covariance)), whole_mean[8:], whole[8:, 8:])


def local_maps(prior, y, noise):
    return [fused(prior.marginal(slice(*span)), number, y, noise) for number, span in enumerate(SPANS)]


def test_sequential_mapping_is_exact_with_the_priors_divided_out(form):
    mean, covariance, y, noise, (whole_mean, whole) = chain()
    prior = form(mean, covariance)
    priors = [prior.marginal(slice(start, start + 6)) for start, _ in SPANS[1:]]
    for shared in (6, [6, 6, 6]):
        found = fusion.sequential_mapping(local_maps(prior, y, noise), shared, priors=priors)
        assert_same(found, (whole_mean, whole.diagonal()), 1e-10)


def test_the_published_sequential_mapping_counts_each_overlaps_prior_twice(form):
    mean, covariance, y, noise, (whole_mean, whole) = chain()
    found = fusion.sequential_mapping(local_maps(form(mean, covariance), y, noise), 6, priors=None)
    assert (found.variance < 0.9 * whole.diagonal()).any()
    for part in (slice(start, start + 6) for start, _ in SPANS[1:]):
        whole_mean, whole = posterior(
            whole_mean, whole, torch.eye(42).double()[part], mean[part], covariance[part, part]
        )
    assert_same(found, (whole_mean, whole.diagonal()), 1e-10)


def test_one_submap_is_its_own_map(form):
    mean, covariance = moments()
    assert_same(fusion.sequential_mapping([form(mean, covariance)], 1, priors=[]), (mean, covariance.diagonal()))


def test_the_blocks_follow_the_device(form, device):
    mean, covariance, y, noise, (whole_mean, whole) = chain()
    prior = form(mean.to(device), covariance.to(device))
    first = both_passes(prior, y, noise)[0].to_covariance()
    priors = [prior.marginal(slice(start, start + 6)) for start, _ in SPANS[1:]]
    joined = fusion.sequential_mapping(local_maps(prior, y, noise), 6, priors=priors)
    assert first.mean.device == joined.mean.device == device
    assert fusion.naive_fusion(prior, y, noise).to_covariance().mean.device == device
    assert_same((first.mean.cpu(), first.variance.cpu()), (whole_mean[:15], whole.diagonal()[:15]))
    assert_same([part.cpu() for part in joined], (whole_mean, whole.diagonal()))


def test_every_way_to_choose_variables(form):
    gaussian = form(double([10, 11, 12]), torch.eye(3).double())
    for variables, means in [
        ((2, 0), [12, 10]),
        (slice(None, None, -1), [12, 11, 10]),
        (np.arange(2)[::-1], [11, 10]),
        (torch.tensor([0, 1], dtype=torch.uint8), [10, 11]),
        (torch.tensor([True, False, True]), [10, 12]),
        (-1, [12]),
        ([], []),
    ]:
        assert gaussian.marginal(variables).to_covariance().mean.tolist() == means


PAIR = fusion.CovarianceForm([0, 0], [[2, 1], [1, 2]])
TWINS = fusion.CovarianceForm([0, 0], [[1, 1], [1, 1]])
REFUSALS = {
    "shapes": (lambda: fusion.CovarianceForm([0, 0], [1, 1]), ValueError, r"shapes \(n,\) and \(n, n\)"),
    "nan mean": (lambda: fusion.CovarianceForm([0, np.nan], np.eye(2)), ValueError, "mean is NaN.* row 1"),
    "triangle": (lambda: fusion.InformationForm([0, 0], [[2, 0], [1, 2]]), ValueError, "symmetric"),
    "negative variance": (lambda: fusion.CovarianceForm([0], [[-1]]), ValueError, "negative diagonal"),
    "not a gaussian": (lambda: fusion.correlated_fusion(np.eye(2), [0, 0], 1), TypeError, "prior must be"),
    "short y": (lambda: fusion.correlated_fusion(PAIR, [0], 1), ValueError, r"y must have shape \(2,\)"),
    "nan y": (lambda: fusion.correlated_fusion(PAIR, [0, np.nan], 1), ValueError, "y is NaN.* row 1"),
    "zero noise": (lambda: fusion.naive_fusion(PAIR, [0, 0], [1, 0]), ValueError, "positive.* row 1"),
    "indefinite noise": (lambda: fusion.correlated_fusion(PAIR, [0, 0], [[1, 2], [2, 1]]), NotPSDError, "noise"),
    "wide H": (lambda: fusion.correlated_fusion(PAIR, [0], 1, np.ones((1, 3))), ValueError, r"shape \(m, 2\)"),
    "index": (lambda: fusion.correlated_fusion(PAIR, [0], 1, [2]), IndexError, "out of bounds"),
    "a row of H": (lambda: fusion.correlated_fusion(PAIR, [0, 0], 1, [0.5, 0.5]), TypeError, "not by float64"),
    "fractions": (lambda: PAIR.marginal(np.array([0.5, 1.5])), TypeError, "integers or booleans"),
    "no variables": (lambda: PAIR.marginal(None), TypeError, "integers or booleans"),
    "naive H": (lambda: fusion.naive_fusion(PAIR, [0, 0], 1, np.eye(2)), ValueError, "point by point"),
    "no overlap": (lambda: fusion.forward_update(PAIR, PAIR, 0), ValueError, "from 1 to 2"),
    "long overlap": (lambda: fusion.backward_update(PAIR, PAIR, 3), ValueError, "from 1 to 2"),
    "singular overlap": (lambda: fusion.forward_update(PAIR, TWINS, 2), NotPSDError, "shared variables"),
    "no submaps": (lambda: fusion.sequential_mapping([], 1, priors=None), ValueError, "at least one"),
    "an iterator": (lambda: fusion.sequential_mapping(iter([PAIR]), 1, priors=None), TypeError, "submaps must be"),
    "one prior": (lambda: fusion.sequential_mapping([PAIR] * 3, 2, priors=PAIR), TypeError, "priors must be a list"),
    "no count": (lambda: fusion.sequential_mapping([PAIR] * 2, None, priors=None), ValueError, "from 1 to 2"),
    "few priors": (lambda: fusion.sequential_mapping([PAIR] * 3, 1, priors=[PAIR]), ValueError, "2 overlaps"),
    "wide prior": (lambda: fusion.sequential_mapping([PAIR] * 2, 1, priors=[PAIR]), ValueError, "1 shared"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_bad_input_is_refused(case):
    call, error, message = REFUSALS[case]
    with pytest.raises(error, match=message):
        call()


def test_the_blocks_are_differentiable(form):
    (mean, covariance), y = moments(4), torch.randn(4).double()

    def updated(scale, y):
        prior = form(mean, scale * covariance)
        previous = fusion.correlated_fusion(prior.marginal(slice(3)), y[:3], 0.5)
        result = fusion.forward_update(previous, prior.marginal(slice(1, 4)), 2).to_covariance()
        return result.mean, result.variance

    assert torch.autograd.gradcheck(updated, (double(2.0).requires_grad_(), y.requires_grad_()))
