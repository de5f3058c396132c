import math

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import gpytorch_localgrid as lg
from gpytorch_localgrid.navigation.surveyed import SurveyedObservation

from ..navigation.worlds import circle, fields, floor_map, noisy, steps
from ..reference import gaussian
from .helpers import trainer


def runs(count, length=16):
    """Steps with an error of 0.1, readings with one of 0.3, and the truth at every other step."""
    made = []
    for _ in range(count):
        path = circle(length, first=6 * torch.rand(()).item())[:, :2]
        truth = path.clone()
        truth[::2] = math.nan
        made.append((path[0], steps(path, std=0.1, bias=0), noisy(fields(path), 0.3), truth))
    return DataLoader(made, batch_size=None)


def module(motion_std, noise_std, **options):
    observation = SurveyedObservation(floor_map(), noise_std=noise_std, correlation_length=0)
    return lg.lightning.LocalizationModule(observation, lg.IncrementMotion(motion_std), num_particles=200, **options)


def test_training_recovers_the_noise_and_lowers_the_error_on_other_runs():
    learner, held_out = module(0.02, 1.5, lr=0.15), runs(4)
    (before,) = trainer().validate(learner, held_out, verbose=False)
    fitter = trainer(max_epochs=1, num_sanity_val_steps=0)
    fitter.fit(learner, runs(40), held_out)
    assert fitter.callback_metrics["val_error"] < 0.6 * before["val_error"]
    assert 0.07 < learner.motion.std.item() < 0.16
    assert 0.12 < learner.observation.noise_std[0].item() < 0.5
    assert learner.observation.correlation_length.item() == 0


def test_a_checkpoint_holds_what_was_learned_and_not_the_map():
    learner, fitter = lg.lightning.LocalizationModule(floor_map(), lg.IncrementMotion(0.05)), trainer(max_steps=1)
    before = {name: value.clone() for name, value in learner.state_dict().items()}
    fitter.fit(learner, runs(1, 8))
    fitter.save_checkpoint("noise.ckpt")
    loaded = type(learner).load_from_checkpoint("noise.ckpt", fields=floor_map(), motion=lg.IncrementMotion(1.0))
    assert set(before) == {"observation.log_noise_std", "observation.log_correlation_length", "motion.log_std"}
    for name, value in loaded.state_dict().items():
        assert torch.equal(value, learner.state_dict()[name])
        assert (value != before[name]).all()


def test_batches_that_are_no_run_are_refused():
    start, controls, readings, truth = runs(1, 4).dataset[0]
    for batch, message in [
        ((controls, readings), "must be one run"),
        ((start[None], controls[None], readings[None], truth[None]), "batch_size=None"),
        ((start, controls, readings, truth * math.nan), "needs a true position"),
    ]:
        with pytest.raises(ValueError, match=message):
            module(0.1, 0.1).validation_step(batch)


def test_a_checkpoint_says_whether_a_deviation_is_shared(tmp_path):
    learner, fitter = module([0.05, 0.1], 0.3, lr=np.float64(0.05), seed=np.int64(1)), trainer(max_steps=1)
    fitter.fit(learner, runs(1, 4))
    fitter.save_checkpoint(path := tmp_path / "noise.ckpt")
    loaded = type(learner).load_from_checkpoint(
        path, fields=floor_map(), motion=lg.IncrementMotion(1.0), weights_only=True
    )
    torch.testing.assert_close(loaded.state_dict(), learner.state_dict(), atol=0, rtol=0)


def test_half_precision_is_refused_before_it_rounds_the_parameters():
    learner = module(0.1, 0.3)
    with pytest.raises(ValueError, match="16 bits"):
        trainer(max_steps=1, precision="bf16-true").fit(learner, runs(1, 4))
    assert learner.motion.std.item() == pytest.approx(0.1, rel=1e-12)


def test_what_cannot_be_trained_is_refused():
    ring, nodes = torch.eye(6).roll(1, 1), torch.arange(6.0)
    speeds = lg.OnlinePITC(lg.GraphKernel(ring), gaussian(0.1), support=nodes).update(nodes, nodes.sin())
    with pytest.raises(ValueError, match="nodes of a graph"):
        lg.lightning.LocalizationModule(speeds, lg.GraphMotion(ring))
    with pytest.raises(ValueError, match="num_particles must be"):
        lg.lightning.LocalizationModule(floor_map(), lg.IncrementMotion(0.1), num_particles=0)
    with pytest.raises(ValueError, match="nothing to train"):
        trainer(max_steps=1).fit(module(0.1, 0.3).requires_grad_(False), runs(1, 4))
