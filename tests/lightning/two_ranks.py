"""The runs that test_distributed.py compares. As a program it is one of two ranks, and saves what it found."""

import datetime
import os
from pathlib import Path

import torch
from pytorch_lightning.callbacks import LambdaCallback, ModelCheckpoint
from torch import nn
from torch.utils.data import SubsetRandomSampler

from gpytorch_localgrid.lightning import MapDataModule, MapModule, building

from .helpers import default_map, frozen_module, loader, rough_module, survey, trainer, values

SOME = list(range(0, 150, 2))


def data():
    """151 points to train on and 45 to validate with: both are odd, so the samplers pad."""
    torch.manual_seed(0)
    x, y = survey(196)
    return x[:151], y[:151], x[151:], y[151:]


def network():
    torch.manual_seed(1)
    return nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 2)).double()


def outcome(module, run):
    held_x = data()[2]
    posterior = module(held_x)
    answers = torch.stack([posterior.mean, posterior.stddev]).detach()
    metrics = dict(run.callback_metrics)
    return {"state": module.state_dict(), "values": values(module.gp), "answers": answers, "metrics": metrics}


def frozen(**options):
    x, y, *held_out = data()
    module, run = frozen_module(), trainer(max_epochs=2, **options)
    run.fit(module, loader(x, y, batch_size=30, shuffle=True, drop_last=True), loader(*held_out, batch_size=10))
    return outcome(module, run)


def learned(path=None, **options):
    """Default modules in small units, so that the noise's floor is lifted too."""
    x, y, held_x, held_y = data()
    module, run = MapModule(default_map()), trainer(max_epochs=3, **options)
    run.fit(module, MapDataModule(x, y / 100, validation=(held_x, held_y / 100), batch_size=40), ckpt_path=path)
    return outcome(module, run)


def with_network(**options):
    """The noise is given, so one parameter goes unused; and the first rank alone asks the module things."""
    x, y, *_ = data()

    def ask(run, module, *rest):
        if run.is_global_zero:
            module.state_dict()
            module(x)

    module = rough_module(feature_extractor=network())
    run = trainer(max_epochs=2, callbacks=[LambdaCallback(on_train_batch_end=ask)], **options)
    run.fit(module, loader(x, y, torch.full_like(y, 0.02), batch_size=20, sampler=SubsetRandomSampler(SOME)))
    return outcome(module, run)


def refusal(x, y, **options):
    try:
        trainer(max_epochs=1, **options).fit(frozen_module(), loader(x, y))
    except (ValueError, RuntimeError) as error:
        return str(error)
    return "no error"


def main(rank):
    torch.set_num_threads(1)
    meeting, patience = Path("meeting").resolve().as_uri(), datetime.timedelta(seconds=120)
    torch.distributed.init_process_group("gloo", meeting, patience, world_size=2, rank=rank)
    ddp, (x, y, *_) = {"strategy": "ddp", "devices": 2}, data()
    shares, ingest = [], building._ingest
    building._ingest = lambda gp, batches: (ingest(gp, batches), shares.append(gp.num_points))
    saver = ModelCheckpoint("saved", "{step}", save_top_k=-1, every_n_train_steps=3)
    found = {"frozen": frozen(**ddp), "learned": learned(callbacks=[saver], **ddp), "shares": list(shares)}
    found |= {
        "resumed": learned("saved/step=3.ckpt", **ddp),
        "network": with_network(**ddp),
        "different data": refusal(x + rank, y, **ddp),
        "own sharding": refusal(x, y, use_distributed_sampler=False, **ddp),
        "bad share": refusal(x, y.index_fill(0, torch.tensor(150), torch.nan), **ddp),
    }
    torch.save(found, f"rank{rank}.pt")
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    main(int(os.environ["LOCAL_RANK"]))
