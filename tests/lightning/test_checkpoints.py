from pathlib import Path

import gpytorch
import pytest
import pytorch_lightning as pl
import torch
from gpytorch import kernels
from pytorch_lightning.callbacks import LambdaCallback, ModelCheckpoint, OnExceptionCheckpoint
from torch import nn

import gpytorch_localgrid as lg
from gpytorch_localgrid.lightning import MapDataModule, MapModule

from ..reference import assert_alike, gaussian, scaled
from .helpers import assert_map_of, default_map, frozen_module, loader, rough_module, survey, trainer, values


class OwnKernel(kernels.RBFKernel):
    pass


def every(**options):
    return ModelCheckpoint("saved", "{step}", save_top_k=-1, **options)


def constrained_map():
    constraint, prior = gpytorch.constraints.Interval(0.5, 3.0), gpytorch.priors.GammaPrior(3.0, 2.0)
    base = kernels.RBFKernel(lengthscale_constraint=constraint, lengthscale_prior=prior)
    return lg.LocalGridGP(scaled(base, 1.3), gaussian(0.2).requires_grad_(False))


@pytest.mark.parametrize(
    ("saving", "validation", "interval", "steps"),
    [
        ({}, 0, 1.0, [4]),
        ({"save_on_train_epoch_end": False}, 0.1, 2, [4, 6]),
        ({"every_n_train_steps": 2}, 0.1, 1.0, [4, 6]),
    ],
    ids=["epoch end", "validation end", "steps"],
)
def test_resuming_is_like_never_stopping(saving, validation, interval, steps):
    x, y = survey(80)
    x, y = 300 * x + 5e6, 5e-3 + 1e-3 * y  # the noise is far below GPyTorch's floor

    def run(saver, path=None):
        module, own = MapModule(default_map()), trainer(max_epochs=3, val_check_interval=interval, callbacks=saver)
        own.fit(module, MapDataModule(x, y, validation=validation, batch_size=20), ckpt_path=path, weights_only=True)
        assert own.global_step == 12
        return module.gp

    whole = run([every(**saving)])
    for step in steps:
        resumed = run([], f"saved/step={step}.ckpt")
        torch.testing.assert_close(values(resumed), values(whole), rtol=1e-10, atol=0)
        torch.testing.assert_close(resumed(x).mean, whole(x).mean, rtol=1e-8, atol=0)


def test_a_finished_run_goes_on_like_a_longer_one():
    data = MapDataModule(*survey(80), batch_size=20)
    longer, extended, short = rough_module(), rough_module(), trainer(max_epochs=1)
    trainer(max_epochs=2).fit(longer, data)
    short.fit(rough_module(), data)
    short.save_checkpoint("site.ckpt", weights_only=False)
    trainer(max_epochs=2).fit(extended, data, ckpt_path="site.ckpt")
    assert torch.equal(values(extended.gp), values(longer.gp))


def test_a_subclass_that_builds_its_own_parts_loads_unaided():
    class Own(MapModule):
        def __init__(self, dims, **options):
            super().__init__(constrained_map(), feature_extractor=nn.Linear(2, dims).double(), **options)
            self.save_hyperparameters()

    (x, y), module = survey(), Own(1, initialize=False)
    trainer(max_epochs=1, callbacks=[saver := every()]).fit(module, loader(x, y))
    torch.testing.assert_close(Own.load_from_checkpoint(saver.best_model_path)(x).mean, module(x).mean)


@pytest.mark.parametrize("options", [{}, {"every_n_train_steps": 3}, {"save_weights_only": True}], ids=str)
def test_every_checkpoint_holds_the_whole_map(options):
    x, y = survey()
    trainer(max_epochs=2, callbacks=[every(**options)]).fit(rough_module(lr=0.03), loader(x, y, shuffle=True))
    loaded = [MapModule.load_from_checkpoint(path, weights_only=True) for path in Path("saved").iterdir()]
    assert len({values(module.gp)[1].item() for module in loaded}) == 2
    for module in loaded:
        assert module.hparams == {"lr": 0.03, "feature_lr": 1e-3, "initialize": False}
        assert_map_of(module.gp, x, y)
        assert_alike(module, module.gp, x)


def test_a_frozen_map_is_saved_too():
    x, y = survey()
    trainer(max_epochs=1, callbacks=[saver := every()]).fit(frozen_module(), loader(x, y))
    assert_map_of(MapModule.load_from_checkpoint(saver.best_model_path).gp, x, y)


def test_the_best_checkpoint_scores_what_was_logged():
    (x, y), saver = survey(), ModelCheckpoint("saved", monitor="val_nlpd", mode="max")
    data, run = MapDataModule(x, y, batch_size=40), trainer(max_epochs=3, callbacks=[saver])
    run.fit(rough_module(), data)
    assert run.callback_metrics["val_nlpd"] < saver.best_model_score
    (found,) = run.validate(datamodule=data, ckpt_path="best", verbose=False)
    assert found["val_nlpd"] == pytest.approx(saver.best_model_score.item(), rel=1e-5)


def test_priors_and_constraints_return_with_a_given_map_and_values_without():
    (x, y), module, run = survey(), MapModule(constrained_map(), initialize=False), trainer(max_epochs=1)
    run.fit(module, loader(x, y))
    run.save_checkpoint("site.ckpt", weights_only=False)
    for given in ({}, {"gp": constrained_map()}):
        loaded = MapModule.load_from_checkpoint("site.ckpt", weights_only=True, **given)
        torch.testing.assert_close(loaded(x).mean, module(x).mean)
        assert hasattr(loaded.gp.covar_module.base_kernel, "lengthscale_prior") == bool(given)
        trainer(max_epochs=2).fit(loaded, loader(x, y), ckpt_path="site.ckpt")
        assert loaded.gp.likelihood.noise.item() == pytest.approx(0.04)
        assert_map_of(loaded.gp, x, y)


def test_code_of_the_users_own_must_be_passed():
    def parts():
        return {"gp": default_map(OwnKernel()), "feature_extractor": nn.Linear(2, 2).double()}

    (x, y), module = survey(), MapModule(**parts(), initialize=False)
    trainer(max_epochs=1, callbacks=[saver := every()]).fit(module, loader(x, y))
    with pytest.raises(TypeError, match="gp="):
        MapModule.load_from_checkpoint(saver.best_model_path)
    with pytest.raises(ValueError, match="feature_extractor="):
        MapModule.load_from_checkpoint(saver.best_model_path, gp=parts()["gp"])
    loaded = MapModule.load_from_checkpoint(saver.best_model_path, weights_only=True, **parts())
    torch.testing.assert_close(loaded(x).mean, module(x).mean)


def test_a_checkpoint_after_an_exception_holds_the_map():
    x, y = survey()
    fail = LambdaCallback(on_train_batch_start=lambda run, *rest: 1 / (run.global_step - 2))
    with pytest.raises(ZeroDivisionError):
        trainer(max_epochs=1, callbacks=[fail, OnExceptionCheckpoint("saved")]).fit(rough_module(), loader(x, y))
    assert_map_of(MapModule.load_from_checkpoint("saved/on_exception.ckpt").gp, x, y)


def test_a_state_taken_between_passes_says_that_it_has_no_map():
    (x, y), states = survey(), []
    take = LambdaCallback(on_train_batch_end=lambda run, module, *rest: states.append(module.state_dict()))
    trainer(max_epochs=2, callbacks=[take]).fit(rough_module(), loader(x, y), loader(x, y))
    (module := rough_module()).load_state_dict(states[5])
    with pytest.raises(RuntimeError, match="between passes"):
        module(x)


@pytest.mark.skipif(not hasattr(pl.callbacks, "WeightAveraging"), reason="this Lightning has no WeightAveraging")
def test_averaged_weights_never_meet_the_map_of_other_weights():
    (x, y), module, saver = survey(), rough_module(feature_extractor=nn.Linear(2, 2).double()), every()
    run = trainer(max_epochs=2, callbacks=[pl.callbacks.WeightAveraging(use_buffers=False), saver])
    run.fit(module, loader(x, y), loader(x, y))
    assert_map_of(module.gp, module.feature_extractor(x).detach(), y)
    loaded = MapModule.load_from_checkpoint(saver.best_model_path, feature_extractor=nn.Linear(2, 2).double())
    with pytest.raises(RuntimeError, match="max_epochs=0"):
        loaded(x)
    trainer(max_epochs=0).fit(loaded, loader(x, y))
    torch.testing.assert_close(loaded(x).mean, module(x).mean)
