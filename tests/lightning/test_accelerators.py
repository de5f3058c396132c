"""The three modules under Trainers for other hardware than the CPU, all of it simulated, and in mixed precision."""

import copy
import re

import pytest
import pytorch_lightning as pl
import torch
from lightning_fabric.accelerators import MPSAccelerator
from torch.utils.data import DataLoader

import gpytorch_localgrid as lg
from gpytorch_localgrid.lightning import building
from gpytorch_localgrid.navigation.slam.simulation import laps

from ..devices import DEVICE
from ..navigation.walks import new_slam, walk
from ..navigation.worlds import lattice
from ..reference import rbf_map
from ..test_docs import PAGES, ROOT, blocks
from .helpers import assert_map_of, default_map, loader, rough_module, survey, trainer


class SimulatedAccelerator(pl.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass


def trainer_on(device, **options):
    if device != DEVICE:
        return trainer(accelerator=device.type, devices=1, **options)
    strategy = pl.strategies.SingleDeviceStrategy(device, accelerator=SimulatedAccelerator())
    return trainer(strategy=strategy, accelerator="auto", **options)


class Slipping(lg.IncrementMotion):
    """A float32 network corrects each step."""

    def __init__(self):
        super().__init__(0.1)
        self.network = torch.nn.Linear(1, 1)

    def sample(self, states, control, generator):
        return super().sample(states, control + 0.1 * self.network(control.to(self.network.weight)), generator)


def mapping():
    return rough_module(), loader(*survey(40))


def localization():
    x, path = lattice(3), torch.linspace(1, 2, 4, dtype=torch.float64)[:, None]
    module = lg.lightning.LocalizationModule(rbf_map().update(x, 3 * x), Slipping(), num_particles=30)
    return module, DataLoader([(path[0], path.diff(dim=0), 3 * path[1:], path[1:])], batch_size=None)


def slam():
    truth, correction = walk(laps(1.2, 1, 0.6)), torch.nn.Linear(6, 6)
    for parameter in correction.parameters():
        parameter.data *= 0.02
    module = lg.lightning.SLAMModule(new_slam(), correction)
    return module, DataLoader(module.windows(*truth.log, true_positions=truth.positions, length=4)[:1])


each_module = pytest.mark.parametrize("build", [mapping, localization, slam])


def trained(build, fitter):
    torch.manual_seed(0)
    module, data = build()
    fitter.fit(module, data, data)
    return {name: value.item() for name, value in fitter.callback_metrics.items()}, list(module.parameters())


@each_module
def test_training_on_another_device_gives_the_cpus_result(build, device):
    options = {"max_epochs": 1, "num_sanity_val_steps": 0}
    found, expected = trained(build, trainer_on(device, **options)), trained(build, trainer(**options))
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=1e-3)


@each_module
def test_mixed_precision_changes_nothing(build):
    results = [trained(build, trainer(max_epochs=1, precision=name)) for name in ("32-true", "bf16-mixed")]
    torch.testing.assert_close(*results)


def test_the_surveyed_map_goes_to_the_trainers_device_and_comes_back(device):
    (module, runs), places = localization(), []
    gp = module.observation.gp.float()
    before = copy.deepcopy(gp)(lattice(3)).mean
    watch = pl.callbacks.LambdaCallback(on_train_batch_end=lambda *_: places.append(gp.bounds.device))
    trainer_on(device, max_epochs=1, precision="64-true", callbacks=[watch]).fit(module, runs)
    assert [*places, gp.bounds.device] == [device, torch.device("cpu")]
    assert {parameter.dtype for parameter in gp.parameters()} == {torch.float32}
    torch.testing.assert_close(gp(lattice(3)).mean, before, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("epochs", [0, 1])
def test_the_map_is_built_once_on_the_trainers_device(epochs, device, monkeypatch):
    (x, y), places, rebuild = survey(40), [], building.rebuild

    def watched(gp, *args):
        rebuild(gp, *args)
        places.append(gp.bounds.device)

    monkeypatch.setattr(building, "rebuild", watched)
    module = lg.lightning.MapModule(default_map())
    trainer_on(device, max_epochs=epochs).fit(module, loader(x, y))
    assert places == [device]
    assert module.device == module.gp.bounds.device == torch.device("cpu")
    assert_map_of(module.gp, x, y)


@each_module
@pytest.mark.filterwarnings("ignore:GPU available but not used")
@pytest.mark.parametrize("stage", ["fit", "validate", "test"])
def test_apple_silicon_is_refused_before_the_module_is_moved(build, stage, monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", lambda: True)
    module, data = build()
    with pytest.raises(ValueError, match=r'MPS.*accelerator="cpu"'):
        getattr(trainer(accelerator="auto", max_epochs=1), stage)(module, data)
    assert all(parameter.is_cpu for parameter in module.parameters())
    (fitter := trainer(max_epochs=1)).fit(module, data)
    assert fitter.global_step == 1


def test_every_documented_trainer_names_its_accelerator():
    """The default would be refused on Apple silicon."""
    code = [block for page in PAGES for block in blocks(page, "python")]
    code += [path.read_text("utf-8") for kind in ("examples/*.py", "notebooks/*.ipynb") for path in ROOT.glob(kind)]
    calls = re.findall(r"\bTrainer\(.*", "\n".join(code))
    assert calls
    assert [call for call in calls if "accelerator=" not in call] == []
