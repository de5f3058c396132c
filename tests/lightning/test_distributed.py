"""Two real DDP processes, which meet through a file and talk by gloo over the loopback interface."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from gpytorch_localgrid.lightning import MapModule

from ..reference import BATCH, assert_within, errors
from . import two_ranks
from .helpers import assert_map_of, default_map, dense_scores, frozen_module, logged, rough_module

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the loopback interface has no fixed name")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    shared = {
        **os.environ,
        "PYTHONPATH": str(Path(__file__).resolve().parents[2]),
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    with (folder / "log").open("w") as log:
        command, output = [sys.executable, "-m", two_ranks.__name__], {"stdout": log, "stderr": log}
        ranks = [subprocess.Popen(command, cwd=folder, env={**shared, "LOCAL_RANK": rank}, **output) for rank in "01"]
        try:
            codes = [rank.wait(600) for rank in ranks]
        finally:
            for rank in ranks:
                rank.kill()
    assert codes == [0, 0], (folder / "log").read_text()[-5000:]
    return folder


@pytest.fixture(scope="module")
def ranks(folder):
    return [torch.load(folder / f"rank{rank}.pt") for rank in range(2)]


def restored(module, found):
    module.load_state_dict(found["state"])
    return module


@pytest.mark.parametrize("run", ["frozen", "learned", "resumed", "network"])
def test_every_rank_holds_the_same_map(ranks, run):
    for part in ("values", "answers"):
        torch.testing.assert_close(ranks[0][run][part], ranks[1][run][part], rtol=1e-10, atol=0)


def test_each_rank_takes_its_own_share(ranks):
    assert [set(rank["shares"]) for rank in ranks] == [{76}, {75}]


def test_two_ranks_give_the_map_and_the_scores_of_one(ranks):
    alone, (x, y, *held_out) = two_ranks.frozen(), two_ranks.data()
    for found in (rank["frozen"] for rank in ranks):
        gp = restored(frozen_module(), found).gp
        assert_map_of(gp, x, y)
        assert_within(errors(*found["answers"], *alone["answers"]), (1e-3, 1e-6))
        assert logged(found["metrics"]) == pytest.approx(logged(alone["metrics"]), abs=1e-4)
        assert logged(found["metrics"]) == pytest.approx(dense_scores(gp, x, y, *held_out), abs=2e-3)


def test_two_ranks_learn_what_one_does_from_the_same_batches(ranks):
    alone, found, (x, y, *_) = two_ranks.learned(accumulate_grad_batches=2), ranks[1]["learned"], two_ranks.data()
    torch.testing.assert_close(found["values"], alone["values"], rtol=1e-6, atol=0)
    assert_within(errors(*found["answers"], *alone["answers"]), BATCH)
    assert_map_of(restored(MapModule(default_map()), found).gp, x, y / 100)


def test_their_checkpoint_holds_the_whole_map_and_resumes(ranks, folder):
    x, y, *_ = two_ranks.data()
    assert_map_of(MapModule.load_from_checkpoint(folder / "saved/step=3.ckpt", weights_only=True).gp, x, y / 100)
    torch.testing.assert_close(ranks[0]["resumed"]["values"], ranks[0]["learned"]["values"], rtol=1e-10, atol=0)


def test_all_shares_go_through_the_same_batch_statistics(ranks):
    x, y = (part[two_ranks.SOME] for part in two_ranks.data()[:2])
    module = restored(rough_module(feature_extractor=two_ranks.network()), ranks[1]["network"]).eval()
    assert_map_of(module.gp, module.feature_extractor(x).detach(), y, 0.02)


@pytest.mark.parametrize(
    ("case", "message"),
    [("different data", "different training sets"), ("own sharding", "DistributedSampler"), ("bad share", "y is NaN")],
)
def test_a_refusal_reaches_every_rank(ranks, case, message):
    assert all(message in rank[case] for rank in ranks), [rank[case] for rank in ranks]
