import math

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import gpytorch_localgrid as lg
from gpytorch_localgrid.navigation.slam.simulation import laps

from ..navigation.walks import error, new_slam, walk
from .helpers import trainer

Module = lg.lightning.SLAMModule


def windows(truth, known, **options):
    return Module.windows(*truth.log, true_positions=truth.positions if known else None, **options)


class Scale(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.share = torch.nn.Parameter(torch.zeros(()))

    def forward(self, steps):
        return self.share * steps * torch.tensor([1, 1, 1, 0, 0, 0])


def test_innovations_alone_lower_the_error_on_an_unseen_log():
    """The start is a factor of 3 to 5 off, in nanotesla."""
    walks = [walk(laps(1.2, count, 0.35), seed) for seed, count in enumerate([12, 8])]
    seen, unseen = (each._replace(log=each.log._replace(readings=1e3 * each.log.readings)) for each in walks)
    slam = new_slam(lengthscale=0.3, signal_std=1e3, noise_std=500, position_std=0.1)
    before = error(slam.run(*unseen.log).positions, unseen)
    loader = DataLoader(windows(seen, False, length=40, stride=20), batch_size=None)
    trainer(max_epochs=1).fit(Module(slam.reset(), lr=0.15), loader)
    assert error(slam.run(*unseen.log).positions, unseen) < 0.6 * before
    assert 0.5 < slam.covar_module.base_kernel.lengthscale.item() < 1.6


def test_the_truth_teaches_a_correction_of_the_odometry():
    walks = [walk(laps(3, 2, 0.4), seed) for seed in range(2)]
    seen, unseen = (each._replace(log=each.log._replace(positions=1.25 * each.log.positions)) for each in walks)
    learner = Module(new_slam(rotation_std=[0, 0, 0.003]), Scale(), correction_lr=0.02)
    before = error(learner.slam.run(*unseen.log).positions, unseen)
    learner.slam.reset()
    fitter = trainer(max_epochs=2, num_sanity_val_steps=0)
    held_out = DataLoader(windows(unseen, True, length=12, stride=100), batch_size=2)
    fitter.fit(learner, DataLoader(windows(seen, True, length=8, stride=8), batch_size=None), held_out)
    assert learner.correction.share.item() == pytest.approx(-0.2, abs=0.05)
    assert learner.slam.rotation_std[:2].tolist() == [0, 0]
    assert fitter.callback_metrics["val_error"] < 0.2
    run = learner.slam.run(*learner.corrected(*unseen.log[:2]), unseen.log.readings)
    assert error(run.positions, unseen) < 0.4 * before


@pytest.mark.parametrize("method", ["waypoints", "window"])
def test_the_gradient_is_the_loss_s(method):
    truth = walk(laps(1, 0.4, 0.3))
    truth.positions[3], truth.log.readings[4] = math.nan, math.nan
    (window,) = windows(truth, True, true_orientations=truth.rotations)
    learner = Module(new_slam(method=method, window=2.0))
    learner._replay(window)[0].backward()
    for parameter in (
        learner.slam.log_position_std,
        learner.slam.log_rotation_std,
        learner.slam.likelihood.raw_noise,
        learner.slam.covar_module.raw_outputscale,
    ):
        losses = []
        with torch.no_grad():
            for shift in (1e-4, -2e-4, 1e-4):
                parameter += shift
                losses.append(learner._replay(window)[0].item())
        assert parameter.grad.sum().item() == pytest.approx((losses[0] - losses[1]) / 2e-4, rel=1e-3)


@pytest.mark.filterwarnings("ignore:The sensor hardly tilts")  # in so few rows
def test_a_checkpoint_restores_the_values_and_misuse_is_refused(tmp_path):
    truth, learner = walk(laps(1, 0.5, 0.3)), Module(new_slam(), lr=np.float64(0.05))
    fitter = trainer(max_epochs=1)
    fitter.fit(learner, DataLoader(windows(truth, False), batch_size=None))
    fitter.save_checkpoint(tmp_path / "slam.ckpt")
    loaded = Module.load_from_checkpoint(tmp_path / "slam.ckpt", slam=new_slam(), weights_only=True)
    assert torch.equal(loaded.slam.run(*truth.log).positions, learner.slam.run(*truth.log).positions)
    assert not torch.equal(loaded.slam.position_std, new_slam().position_std)
    with pytest.raises(ValueError, match="has a map"):
        Module(learner.slam)
    with pytest.raises(ValueError, match="one for each of 11 rows"):
        Module.windows(*truth.log, true_positions=truth.positions[1:])
    with pytest.raises(ValueError, match=r"SLAMModule\.windows"):
        learner.training_step(truth.log)


def test_a_fit_that_would_lose_values_or_a_map_is_refused_first():
    truth, learner = walk(laps(1, 0.2, 0.3)), Module(new_slam())
    loader = DataLoader(windows(truth, False))
    with pytest.raises(ValueError, match="32-true"):
        trainer(max_epochs=1, precision="bf16-true").fit(learner, loader)
    assert torch.equal(learner.slam.position_std, new_slam().position_std)
    with pytest.raises(ValueError, match="nothing to train"):
        trainer(max_epochs=1).fit(Module(new_slam().requires_grad_(False)), loader)
    learner.slam.run(*truth.log)
    with pytest.raises(ValueError, match="has a map"):
        trainer(max_epochs=1).fit(learner, loader)
    assert learner.slam.counts["used"] == len(truth.positions)
    with pytest.raises(ValueError, match="length must be a whole number"):
        Module.windows(*truth.log, length=None)
    with pytest.raises(ValueError, match="no rows"):
        Module.windows(*truth.log.part(slice(0)))


def test_the_correction_is_applied_without_dropout():
    log, learner = walk(laps(1, 0.2, 0.3)).log, Module(new_slam(increments="world"), torch.nn.Dropout())
    torch.testing.assert_close(learner.corrected(*log[:2])[0], 2 * log.positions)
    assert learner.correction.training


def test_the_logged_error_is_the_rms_over_rows_with_truth():
    line = torch.arange(3.0)[:, None] * torch.tensor([1.0, 0, 0])
    data = [Module.windows(line, None, 0 * line, true_positions=scale * line)[0] for scale in (2, 4, math.nan)]
    loaders = [DataLoader(data), DataLoader(data[2:])]
    first, second = trainer().test(Module(new_slam()), loaders, verbose=False)
    assert first["test_error/dataloader_idx_0"] == pytest.approx(math.sqrt((1 + 4 + 9 + 36) / 6))
    assert "test_error/dataloader_idx_1" not in second
