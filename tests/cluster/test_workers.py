"""On worker processes, over loopback."""

import functools
import os
import socket
import sys
import threading

import dask
import distributed
import numpy as np
import pandas as pd
import pytest
import rasterio

import gpytorch_localgrid as lg
from gpytorch_localgrid.distributed import build_map, connect, export, preparing
from gpytorch_localgrid.models.surveys.surveying import answers

from ..cli.running import localgrid
from .surveys import assert_same_answers, assert_same_sums, empty_map, in_one_process, queries, scattered, survey

AREA, NOISE, LIMIT = [250, 1], 0.01, 8e5
PARTITIONS = scattered(4, 500, AREA, noise=NOISE)


def local_cluster(workers, **options):
    return distributed.LocalCluster(
        n_workers=workers, threads_per_worker=2, host="127.0.0.1", dashboard_address=None, silence_logs=50,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False}, **options,
    )  # fmt: skip


@pytest.fixture(scope="module")
def address():
    with local_cluster(2) as cluster:
        watchdog = threading.Timer(400, cluster.close)  # a stuck worker then fails the tests, and does not hang them
        watchdog.start()
        yield cluster.scheduler_address
        watchdog.cancel()


@pytest.fixture(scope="module")
def client(address):
    with connect(address) as client:
        yield client


@pytest.fixture(scope="module")
def expected():
    return in_one_process(empty_map(noise=NOISE), PARTITIONS)


class Sizes(distributed.SchedulerPlugin):
    """Notes the size of each task's result."""

    name = "sizes"

    def start(self, scheduler):
        scheduler.result_sizes = self.sizes = []

    def transition(self, key, start, finish, *args, nbytes=0, **kwargs):
        self.sizes.append(nbytes or 0)


class Crash(distributed.WorkerPlugin):
    """The first worker that finishes solving a shard dies, with all that it holds."""

    name = "crash"

    def __init__(self, marker):
        self.marker = marker

    def transition(self, key, start, finish, **kwargs):
        if str(key).startswith("_correct") and (start, finish) == ("executing", "memory"):
            try:
                self.marker.touch(exist_ok=False)
            except FileExistsError:
                return
            os._exit(1)


def test_the_map_and_its_answers_are_those_of_one_process(client, expected, tmp_path):
    client.register_plugin(Sizes())
    build_map(empty_map(noise=NOISE, memory_limit=LIMIT), PARTITIONS, path := tmp_path / "m.lgm", client)
    built, sizes = lg.load(path), client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.result_sizes)
    assert built.nbytes / 20 < max(sizes) < built.nbytes / 2
    assert_same_sums(built, expected)
    assert_same_answers(built, expected, queries(AREA), few=5)

    line = np.c_[np.arange(0, 250, 2.5), np.ones(100)]  # through every tile, and so across every seam
    found = export.answer_blocks(client, path, [functools.partial(np.array, block) for block in np.split(line, 10)])
    (mean, std, _), exact = np.concatenate(list(found), 1), answers(expected, line)
    assert (np.abs(mean - exact.mean) < 0.1 * exact.std).all()
    assert (np.abs(std - exact.std) < 0.1 * exact.std).all()


def test_errors_and_warnings_reach_the_user(client, tmp_path):
    def unreadable():
        raise ValueError("survey.csv, line 7: 'x' is not a number.")

    with pytest.raises(ValueError, match=r"^survey\.csv, line 7: 'x' is not a number\.$"):
        build_map(empty_map(), [*scattered(2, 10, [5]), unreadable], tmp_path / "m.lgm", client)
    assert not list(tmp_path.iterdir())
    coarse = [dask.delayed(tuple)([np.float32([k * 1e6]), np.ones(1)]) for k in (1, 2, 3, 4)]
    with pytest.warns(lg.AccuracyWarning, match="float32") as caught:
        assert build_map(empty_map(), coarse, tmp_path / "m.lgm", client) == 4
    assert [each.category for each in caught].count(lg.AccuracyWarning) == 1


@pytest.mark.parametrize("kernel", ["rbf", "matern"])
def test_the_commands_take_a_scheduler(kernel, address, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in (0, 1):
        pd.DataFrame(np.c_[survey(name, 150, [0, 0], [6, 4])], columns=["x", "y", "z"]).to_csv(
            f"{name}.csv", index=False
        )
    command = f"map 0.csv 1.csv --kernel {kernel} --lengthscale 1 --signal-std 1 --noise-std 0.3"
    localgrid(f"{command} -o here.lgm")
    localgrid(f"{command} -o there.lgm --scheduler {address}")
    assert lg.load("there.lgm").num_points == 300
    assert_same_answers(lg.load("there.lgm"), lg.load("here.lgm"), queries([6, 4], 100))
    if kernel == "rbf":
        localgrid("export here.lgm -o here.tif --resolution 0.5")
        localgrid(f"export there.lgm -o there.tif --resolution 0.5 --scheduler {address}")
        with rasterio.open("here.tif") as here, rasterio.open("there.tif") as there:
            assert here.transform == there.transform
            assert (np.abs(there.read() - here.read()) < 0.1 * here.read(2)).all()


def test_workers_need_the_same_release(address, client, monkeypatch):
    def hide():
        sys.modules["hidden"], sys.modules["gpytorch_localgrid"] = sys.modules["gpytorch_localgrid"], None

    client.run(hide)
    try:
        with pytest.raises(ValueError, match="has no gpytorch_localgrid"), connect(address):
            pass
    finally:
        client.run(lambda: sys.modules.update(gpytorch_localgrid=sys.modules.pop("hidden")))
    monkeypatch.setattr(preparing, "__version__", "99")
    with pytest.raises(ValueError, match=f"has version {lg.__version__} of .* needs 99"), connect(address):
        pass


def test_a_killed_worker_counts_nothing_twice(client, expected, tmp_path):
    """It leaves the cluster one worker, so it comes last."""
    client.run(lambda dask_worker: dask_worker.close_gracefully(), nanny=True)  # a restart would only cost time
    client.register_plugin(Crash(marker := tmp_path / "crashed"))
    build_map(empty_map(noise=NOISE, memory_limit=LIMIT), PARTITIONS, path := tmp_path / "m.lgm", client)
    assert marker.exists()
    assert len(client.nthreads()) == 1
    assert_same_sums(built := lg.load(path), expected)
    assert_same_answers(built, expected, queries(AREA), few=10)


def test_a_users_own_client_is_checked_and_its_workers_are_set_up_once_even_if_they_join_later(tmp_path, monkeypatch):
    seen, set_up = [], preparing.set_up
    monkeypatch.setattr(preparing, "set_up", lambda worker: (seen.append(worker), set_up(worker)))
    threads = {"processes": False, "protocol": "tcp"}
    with local_cluster(1, **threads) as cluster, distributed.Client(cluster, set_as_default=False) as own:
        for workers in (1, 2):
            cluster.scale(workers)
            own.wait_for_workers(workers)
            assert build_map(empty_map(), scattered(2, 10, [5]), tmp_path / "m.lgm", own) == 20
        assert seen == list(cluster.workers.values())
        assert ["profile" in worker.periodic_callbacks for worker in seen] == [sys.version_info >= (3, 12)] * 2
        monkeypatch.setattr(preparing, "__version__", "99")
        with pytest.raises(ValueError, match="needs 99"):
            build_map(empty_map(), scattered(2, 10, [5]), tmp_path / "m.lgm", own)


def test_a_cluster_without_workers_is_refused():
    with local_cluster(0) as cluster, pytest.raises(ConnectionError, match="no workers"):  # noqa: SIM117
        with connect(cluster.scheduler_address, timeout=1):
            pass


def test_an_unreachable_scheduler_is_refused():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(ConnectionError, match="No Dask scheduler answered"), connect(address, timeout=0.2):
            pass


@pytest.mark.parametrize("address", ["", "8786", "tcp://", "tcp://127.0.0.1:port", "tcp://127.0.0.1:99999"])
def test_a_malformed_address_is_refused(address, monkeypatch):
    monkeypatch.delattr(distributed, "Client")
    with pytest.raises(ValueError, match="tcp://HOST:8786"), connect(address):
        pass


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=r"gpytorch_localgrid\[dask\]"), connect(""):
        pass
