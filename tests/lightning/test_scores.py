import gpytorch
import pytest
import torch
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import gpytorch_localgrid as lg
from gpytorch_localgrid.lightning import MapModule
from gpytorch_localgrid.lightning.ranks import Ranks
from gpytorch_localgrid.lightning.scores import Scores

from ..reference import rbf, rbf_map
from .helpers import dense_scores, loader, logged, rough_module, scores, survey, trainer


def test_validation_scores_are_the_dense_gps():
    (x, y), module, run = survey(250), rough_module(), trainer(max_epochs=2)
    y[150:160] += 1
    run.fit(module, loader(x[:150], y[:150], shuffle=True), loader(x[150:], y[150:], batch_size=33))
    wanted = dense_scores(module.gp, x[:150], y[:150], x[150:], y[150:])
    assert 0.8 < wanted["coverage"] < 0.95
    assert logged(run.callback_metrics) == pytest.approx(wanted, abs=2e-3)


def test_several_test_loaders_with_several_outputs_and_their_own_noise():
    x, y = survey(120)
    y, noise = torch.stack([y, 2 * y], 1), 0.002 + 0.02 * torch.rand(120, 2, dtype=torch.float64)
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.ones(1))
    gp, parts = lg.LocalGridGP(rbf(), likelihood).update(x[:60], y[:60], noise[:60]), (slice(60, 100), slice(100, 120))
    run = trainer()
    run.test(MapModule(gp), [loader(x[rows], y[rows], noise[rows], batch_size=13) for rows in parts], verbose=False)
    for number, rows in enumerate(parts):
        wanted = scores(y[rows], gp(x[rows]).mean, gp(x[rows]).variance + noise[rows])
        assert logged(run.callback_metrics, "test_", f"/dataloader_idx_{number}") == pytest.approx(wanted, rel=1e-5)
    with pytest.raises(ValueError, match="no noise for new points"):
        trainer().test(MapModule(gp), loader(x, y))


@pytest.mark.parametrize("batches", [lambda x, y: loader(x, y), lambda x, y: DataLoader(x, 40)], ids=["pairs", "x"])
def test_predict_gives_the_fields_mean_and_deviation(batches):
    x, y = survey()
    gp = rbf_map().update(x, y)
    found = trainer().predict(MapModule(gp), batches(x + 0.1, y))
    torch.testing.assert_close(torch.cat([batch["mean"] for batch in found]), gp(x + 0.1).mean)
    torch.testing.assert_close(torch.cat([batch["std"] for batch in found]), gp(x + 0.1).stddev)


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize(("count", "ranks", "batch_size"), [(7, 2, 2), (7, 3, 2), (8, 2, 3), (2, 5, 4), (9, 4, 1)])
def test_a_distributed_samplers_padding_is_not_scored(count, ranks, batch_size, shuffle):
    dataset, sums = TensorDataset(2.0 ** torch.arange(count, dtype=torch.float64)[:, None]), 0
    for rank in range(ranks):
        batches = DataLoader(dataset, batch_size, sampler=DistributedSampler(dataset, ranks, rank, shuffle))
        own = Scores(batches)
        for (errors,) in batches:
            own.add(errors, torch.ones_like(errors))
        sums = sums + own._sums
        assert bool(own.result(Ranks())) == (rank < count)
    assert sums[:2].tolist() == [count, dataset.tensors[0].square().sum()]


def test_padding_that_cannot_be_told_apart_is_an_error():
    own = Scores(DataLoader(range(3), 2, sampler=DistributedSampler(range(3), 2, 1)))
    with pytest.raises(ValueError, match="padding"):
        own.add(torch.ones(9, 1), torch.ones(9, 1))
