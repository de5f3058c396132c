"""The map holds each training point once, and is never out of date."""

import copy
import pickle

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, LambdaCallback
from torch import nn
from torch.utils import data
from torch.utils.data import DataLoader, TensorDataset

import gpytorch_localgrid as lg
from gpytorch_localgrid.lightning import MapDataModule, MapModule, building

from ..reference import exact, rbf_map
from .helpers import assert_map_of, frozen_module, loader, rough_module, survey, trainer, values

ALL, SOME = list(range(151)), list(range(3, 151, 2))


class Backwards(data.Sampler):
    def __init__(self, count):
        self.count = count

    def __len__(self):
        return self.count

    def __iter__(self):
        return reversed(range(self.count))


class Stream(data.IterableDataset):
    def __iter__(self):
        return zip(*survey(), strict=True)


LOADERS = {
    "shuffled": (lambda s: DataLoader(s, 40, shuffle=True), ALL),
    "drop_last": (lambda s: DataLoader(s, 40, shuffle=True, drop_last=True), ALL),
    "replacement": (lambda s: DataLoader(s, 40, sampler=data.RandomSampler(s, True, 60)), ALL),
    "weighted": (lambda s: DataLoader(s, 40, sampler=data.WeightedRandomSampler([i in SOME for i in ALL], 50)), SOME),
    "subset sampler": (lambda s: DataLoader(s, 40, sampler=data.SubsetRandomSampler(SOME)), SOME),
    "repeating list": (lambda s: DataLoader(s, 40, sampler=SOME + SOME), SOME),
    "subset": (lambda s: DataLoader(data.Subset(s, SOME), 40, shuffle=True), SOME),
    "own sampler": (lambda s: DataLoader(s, 40, sampler=Backwards(151)), ALL),
    "listed batches": (lambda s: DataLoader(s, batch_sampler=[ALL[:100], ALL[90:]]), ALL),
    "indexed by batch": (
        lambda s: DataLoader(s, None, sampler=data.BatchSampler(data.RandomSampler(s), 40, True)),
        ALL,
    ),
    "items are batches": (lambda s: DataLoader([s[:1], s[1:1], s[1:90], s[90:]], None, shuffle=True), ALL),
}


@pytest.fixture
def passes(monkeypatch):
    made, rebuild = [], building.rebuild
    monkeypatch.setattr(building, "rebuild", lambda *arguments: made.append(rebuild(*arguments)))
    return made


@pytest.mark.parametrize("kind", LOADERS)
def test_each_point_counts_once_whatever_the_sampler(kind):
    (x, y), (make, rows), module = survey(), LOADERS[kind], rough_module()
    before = values(module.gp)
    trainer(max_epochs=2).fit(module, make(TensorDataset(x, y)))
    assert (values(module.gp) != before).all()
    assert_map_of(module.gp, x[rows], y[rows])


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"max_epochs": 0}, 1),
        ({"max_epochs": 3, "limit_val_batches": 0}, 1),
        ({"max_epochs": 3, "check_val_every_n_epoch": 2}, 2),
        ({"max_epochs": 1, "val_check_interval": 3}, 2),
        ({"max_steps": 6}, 2),
        ({"max_epochs": 2, "limit_train_batches": 1}, 2),
        ({"max_epochs": 1, "accumulate_grad_batches": 4, "val_check_interval": 1, "gradient_clip_val": 0.1}, 2),
        ({"max_epochs": 9, "callbacks": [EarlyStopping("val_rmse", 10.0, patience=1)]}, 2),
        ({"max_epochs": 2, "reload_dataloaders_every_n_epochs": 1, "precision": "64-true"}, 2),
        ({"fast_dev_run": True}, 1),
        ({"max_epochs": 1, "overfit_batches": 1}, 1),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else None,
)
def test_any_schedule_ends_with_the_whole_map_and_no_needless_pass(options, count, passes):
    (x, y), module = survey(), rough_module()
    trainer(**options).fit(module, MapDataModule(x, y, validation=(x[:5], y[:5]), batch_size=40))
    assert_map_of(module.gp, x, y)
    assert len(passes) == count


def test_with_everything_frozen_it_only_builds_the_map(passes, backend):
    (x, y), module = survey(), frozen_module()
    trainer(max_epochs=3).fit(module, loader(x, y, shuffle=True), loader(x, y))
    assert torch.equal(values(module.gp), values(rbf_map()))
    assert_map_of(module.gp, x, y)
    assert len(passes) == 1


def test_a_pass_in_several_updates(monkeypatch):
    monkeypatch.setattr(building, "_CHUNK", 50)
    (x, y), module = survey(), frozen_module()
    trainer(max_epochs=0).fit(module, loader(x, y))
    assert_map_of(module.gp, x, y)


def test_a_pass_leaves_the_course_of_training_alone():
    (x, y), found = survey(), []
    for interval in (1.0, 1):
        torch.manual_seed(1)
        module = rough_module(feature_extractor=nn.Sequential(nn.BatchNorm1d(2), nn.Dropout(0.1)).double())
        ask = LambdaCallback(on_train_batch_end=lambda _, module, *rest, n=interval: isinstance(n, int) and module(x))
        trainer(max_epochs=2, callbacks=[ask]).fit(module, DataLoader(list(zip(x, y, strict=True)), 80, shuffle=True))
        found.append(values(module.gp))
    assert torch.equal(*found)


def test_callbacks_get_the_present_map():
    (x, y), module, seen = survey(), rough_module(), []

    def ask(run, module, *rest):
        module(x)
        assert_map_of(module.gp, x, y)
        seen.append(run.global_step)

    trainer(max_steps=2, callbacks=[LambdaCallback(on_train_batch_end=ask)]).fit(module, loader(x, y))
    end = LambdaCallback(on_train_end=lambda run, module: lg.save(module.gp, "site.lgm"))
    trainer(max_epochs=1, callbacks=[end]).fit(module, loader(x, y))
    assert seen == [1, 2]
    assert_map_of(lg.load("site.lgm"), x, y)


def test_the_pass_goes_through_the_transfer_hooks():
    x, y = survey()

    class Shifted(pl.LightningDataModule):
        def train_dataloader(self):
            return DataLoader([{"x": a, "y": b} for a, b in zip(x, y, strict=True)], 40)

        def on_before_batch_transfer(self, batch, index):
            return batch["x"], batch["y"]

        def on_after_batch_transfer(self, batch, index):
            return batch[0] + 7, batch[1]

    trainer(max_epochs=1).fit(module := rough_module(), Shifted())
    assert_map_of(module.gp, x + 7, y)


def test_field_gradients_under_inference_mode_and_then_more_training():
    (x, y), slopes = survey(), []

    def slope(module):
        with torch.inference_mode(False):
            where = x[:6].clone().requires_grad_()
            posterior = module(where)
            return torch.autograd.grad((posterior.mean + posterior.variance).sum(), where)[0]

    class Sloped(MapModule):
        @torch.inference_mode()
        def on_train_batch_end(self, *arguments):
            assert self(x).variance.is_inference()  # so the map is built and first asked in that mode
            slopes.append(slope(self))

        def test_step(self, batch, batch_idx):
            super().test_step(batch, batch_idx)
            assert torch.is_inference_mode_enabled()
            slopes.append(slope(self))

    module = Sloped(rbf_map(1.3, 0.2), initialize=False)
    for _ in range(2):
        trainer(max_steps=2).fit(module, loader(x, y))
        trainer().test(module, loader(x[:9], y[:9]), verbose=False)
    gp, where = module.gp, x[:6].clone().requires_grad_()
    mean, covariance = exact(gp.covar_module, x, y - gp.mean_module.constant, gp.likelihood.noise, where)
    (wanted,) = torch.autograd.grad(mean.sum() + covariance.trace(), where)
    assert not torch.equal(slopes[2], slopes[5])
    torch.testing.assert_close([*slopes[4:], slope(module)], [wanted] * 3, rtol=0, atol=0.01)
    assert_map_of(gp.update(x[:1], y[:1]), torch.cat([x, x[:1]]), torch.cat([y, y[:1]]))


def test_data_that_training_did_not_add_are_never_lost():
    x, y = survey()
    module = MapModule(rbf_map().update(x, y), initialize=False)
    with pytest.raises(RuntimeError, match=r"holds 151 measurements.*reset"):
        trainer(max_epochs=1).fit(module, loader(x, y))
    assert_map_of(module.gp, x, y)
    module.gp.reset()
    trainer(max_epochs=1).fit(module, loader(x, y))
    with pytest.warns(UserWarning, match="151 earlier points are dropped"):
        trainer(max_epochs=1).fit(module, loader(x + 1, y))
    assert_map_of(module.gp, x + 1, y)
    module.gp.update(x[:2], y[:2])
    with pytest.raises(RuntimeError, match="holds 153 measurements"):
        trainer(max_epochs=1).fit(module, loader(x, y))


def test_a_change_after_fit_is_an_error_until_the_map_is_rebuilt():
    x, y = survey()
    module = rough_module(feature_extractor=nn.Linear(2, 2).double())
    trainer(max_epochs=1).fit(module, loader(x, y))
    for parameter in (module.feature_extractor.bias, module.gp.likelihood.raw_noise):
        parameter.data += 0.1
        with pytest.raises(RuntimeError, match="max_epochs=0"):
            module(x)
        with pytest.raises(RuntimeError, match="max_epochs=0"):
            trainer().validate(module, loader(x, y))
        trainer(max_epochs=0).fit(module, loader(x, y))
        assert_map_of(module.gp, module.feature_extractor(x).detach(), y)


def test_copies_hold_the_map_and_are_independent():
    (x, y), module = survey(), rough_module()
    trainer(max_epochs=1).fit(module, loader(x, y), loader(x, y))
    wanted, copies = module(x).mean, [copy.deepcopy(module), pickle.loads(pickle.dumps(module))]
    trainer(max_epochs=1).fit(module, loader(x, y))
    torch.testing.assert_close([other(x).mean for other in copies], [wanted, wanted])


def test_a_refused_map_is_left_empty():
    module = MapModule(rbf_map(1e-3, memory_limit=1e5), initialize=False)
    with pytest.raises(lg.MapSizeError, match="lengthscale"):
        trainer(max_epochs=1).fit(module, loader(*survey()))
    assert module.gp.num_points == 0


def test_coarse_float32_coordinates_warn():
    x, y = survey()
    with pytest.warns(lg.AccuracyWarning, match="float32"):
        trainer(max_epochs=0).fit(frozen_module(), MapDataModule((x + 5e6).float(), y))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda x, y: DataLoader(Stream(), 40), TypeError, "IterableDataset"),
        (lambda x, y: [loader(x, y), loader(x, y)], TypeError, "ConcatDataset"),
        (lambda x, y: loader(x, y, sampler=Backwards(100)), ValueError, "draws 100 of the dataset's 151"),
        (lambda x, y: loader(x[:0], y[:0]), ValueError, "no points"),
        (lambda x, y: loader(x), TypeError, r"must be \(x, y\) or"),
        (lambda x, y: loader(x.repeat(1, 2), y), ValueError, "1 to 3 input dimensions"),
        (
            lambda x, y: loader(x, y.index_fill(0, torch.tensor(83), torch.nan)),
            ValueError,
            "80 to 119: y is NaN.*row 3",
        ),
    ],
)
def test_what_cannot_give_the_right_map_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        trainer(max_epochs=1).fit(MapModule(rbf_map()), make(*survey()))


def test_other_refusals():
    x, y = survey()
    with pytest.raises(ValueError, match="use max_epochs=0"):
        trainer(max_epochs=1, limit_train_batches=0).fit(rough_module(), loader(x, y))
    with pytest.raises(ValueError, match=r"1 to 3 coordinates.*\(40, 5\)"):
        trainer(max_epochs=1).fit(rough_module(feature_extractor=nn.Linear(2, 5).double()), loader(x, y))


@pytest.mark.parametrize("epochs", [0, 1])
def test_augmentation_stays_out_of_the_map(epochs):
    class Augmenting(MapModule):
        def on_after_batch_transfer(self, batch, index):
            return batch[0], batch[1] - 100 * self.trainer.training

    module, (x, y) = Augmenting(rbf_map().requires_grad_(False)), survey()
    trainer(max_epochs=epochs).fit(module, MapDataModule(x, y, validation=0))
    assert_map_of(module.gp, x, y)


def test_a_dataset_that_grows_is_followed():
    x, y = survey()
    items = list(zip(x, y, strict=True))
    seen, module = items[:40], frozen_module()

    class Grow(pl.Callback):
        def on_train_epoch_end(self, trainer, module):
            module(x[:1])
            seen[:] = items

    trainer(max_epochs=2, callbacks=[Grow()]).fit(module, DataLoader(seen, batch_size=32))
    assert_map_of(module.gp, x, y)
