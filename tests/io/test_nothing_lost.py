"""Real processes that change one map file, and are killed, run out of space or race. They are forked, to start fast."""

import faulthandler
import gc
import itertools
import multiprocessing
import os
import signal
import stat
import sys
import tempfile
import threading
import time
from pathlib import Path

import pytest
import torch

from gpytorch_localgrid.io.atomic import locked, replacing
from gpytorch_localgrid.io.map_file import load, save, updating

from ..cli.running import localgrid, refusal
from ..reference import rbf_map, tensor

resource = pytest.importorskip("resource", reason="these tests fork and send signals")
FORK = multiprocessing.get_context("fork")
PATIENCE = 120  # seconds, after which a process counts as stuck
CHANGES = ("open", "os.mkdir", "os.chmod", "os.rename", "os.remove", "os.rmdir")
UPDATE = "update map.lgm more.csv"


@pytest.fixture
def path(tmp_path, monkeypatch):
    """A map of 2 points, beside a table of 1."""
    monkeypatch.chdir(tmp_path)
    Path("more.csv").write_text("x,y\n40,2\n")
    Path("first.csv").write_text("x,y\n0,1\n1,3\n")
    localgrid("map first.csv -o map.lgm --lengthscale 1 --noise-std 0.1 --signal-std 1")
    for name in set(os.listdir()) - {"map.lgm", "more.csv"}:
        os.remove(name)
    return Path("map.lgm")


def start(work, *arguments):
    def run():
        gc.disable()  # a collection would copy every page
        torch.set_num_threads(1)  # the parent's threads are not there
        work(*arguments)

    process = FORK.Process(target=run, daemon=True)
    process.start()
    return process


def status(process):
    process.join(PATIENCE)
    code = process.exitcode
    process.kill()
    return code


def assert_tidy():
    assert sorted(os.listdir()) == ["map.lgm", "more.csv"]


def add_one(path):
    with updating(path) as gp:
        gp.update(tensor([5.0]), tensor([1.0]))


def test_an_update_killed_before_any_file_operation_leaves_the_old_map_or_the_new(path):
    def die_at(moment):
        operations = itertools.count()

        def watch(event, arguments):
            touches = event in CHANGES and "map.lgm" in str(arguments[0])
            if (
                touches
                and not (event == "open" and arguments[2] & os.O_ACCMODE == os.O_RDONLY)
                and next(operations) == moment
            ):
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(watch)
        localgrid(UPDATE)

    old = path.read_bytes()
    localgrid(UPDATE)
    expected, counts, littered = load(path)(tensor([40.0])).mean, [], False
    for moment in itertools.count():
        path.write_bytes(old)
        if (code := status(start(die_at, moment))) == 0:
            break
        assert code == -signal.SIGKILL
        counts.append((gp := load(path)).num_points)
        assert path.read_bytes() == old or gp(tensor([40.0])).mean == expected
        littered |= len(os.listdir()) > 3
        save(gp, path)
        assert_tidy()
    assert littered
    assert counts == sorted(counts)
    assert set(counts) == {2, 3}


@pytest.mark.parametrize("room", [0, 1000])
@pytest.mark.parametrize("killed", [False, True])
def test_a_disk_that_fills_midway_leaves_the_old_map(path, room, killed):
    def update():
        faulthandler.disable()
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL if killed else signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
        message = refusal(UPDATE)
        assert "Error: map.lgm: " in message
        assert "File too large" in message
        assert_tidy()

    localgrid(UPDATE)  # compiles, which writes files too
    old = path.read_bytes()
    assert status(start(update)) == (-signal.SIGXFSZ if killed else 0)
    assert path.read_bytes() == old
    localgrid(UPDATE)
    assert load(path).num_points == 4
    assert_tidy()


def test_updates_and_merges_at_once_lose_nothing(path):
    def repeat(work, argument):
        together.wait(PATIENCE)
        for _ in range(3):
            work(argument)

    Path("link.lgm").symlink_to(path)
    save(load(path), "other.lgm")
    jobs = [(localgrid, UPDATE), (localgrid, "update link.lgm more.csv"), (add_one, path.absolute())]
    jobs += [(localgrid, "merge map.lgm other.lgm -o map.lgm")]
    for work, argument in jobs:
        work(argument)
    together = FORK.Barrier(len(jobs))
    assert [status(process) for process in [start(repeat, *job) for job in jobs]] == [0] * len(jobs)
    assert load(path).num_points == 2 + 4 * (1 + 1 + 1 + 2)
    assert sorted(os.listdir()) == ["link.lgm", "map.lgm", "more.csv", "other.lgm"]


def test_the_lock_excludes_although_its_file_comes_and_goes(tmp_path):
    def count():
        for _ in range(50):
            with locked(file):
                file.write_text(str(int(file.read_text()) + 1))

    (file := tmp_path / "count").write_text("0")
    assert [status(process) for process in [start(count) for _ in range(4)]] == [0] * 4
    assert file.read_text() == "200"


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_a_save_says_that_it_waits_and_comes_after_the_update(path, caplog):
    saving = threading.Thread(target=save, args=(rbf_map(), path))
    with updating(path) as gp:
        saving.start()
        wait_until(lambda: "Waiting for another program to finish changing map.lgm" in caplog.text)
        assert load(path).num_points == 2
        gp.update(tensor([5.0]), tensor([1.0]))
    saving.join(PATIENCE)
    assert load(path).num_points == 0
    assert_tidy()


def test_a_waiting_writer_leaves_a_temporary_file_in_use_and_outlives_its_owner(path, caplog):
    def stall():
        with replacing(path) as temporary:
            temporary.write_text("half")
            time.sleep(PATIENCE)

    owner, waiter = start(stall), threading.Thread(target=add_one, args=(path,))
    try:
        wait_until(lambda: list(Path().glob(".map.lgm.part/*/map.lgm")))
        waiter.start()
        wait_until(lambda: "Waiting" in caplog.text)
        assert list(Path().glob(".map.lgm.part/*/map.lgm"))
    finally:
        owner.kill()
    waiter.join(PATIENCE)
    assert load(path).num_points == 3
    assert_tidy()


def test_an_update_that_raises_leaves_the_file(path):
    def fail():
        with updating(path) as gp:
            gp.update(tensor([5.0]), tensor([1.0]))
            raise KeyboardInterrupt

    old = path.read_bytes()
    with pytest.raises(KeyboardInterrupt):
        fail()
    with pytest.raises(FileNotFoundError, match=r"absent\.lgm"):
        add_one("absent.lgm")
    assert path.read_bytes() == old
    assert_tidy()


def test_the_file_is_flushed_before_the_renaming_and_the_folder_after(path, monkeypatch):
    flushed = []
    monkeypatch.setattr(os, "fsync", lambda fd: flushed.append((stat.S_ISDIR(os.fstat(fd).st_mode), load(path))))
    add_one(path)
    assert [(folder, gp.num_points) for folder, gp in flushed] == [(False, 2), (True, 3)]


def test_a_read_only_folder_can_be_read_and_refuses_an_update_at_once():
    def attempt(path):
        if os.getuid() == 0:  # root may write anywhere
            os.setuid(65534)
        assert load(path).num_points == 0
        with pytest.raises(PermissionError, match=r"folder is read-only.*map\.lgm"), updating(path):
            pytest.fail("the work was begun")

    with tempfile.TemporaryDirectory() as folder:
        save(rbf_map(), path := Path(folder, "map.lgm"))
        load(path)
        path.chmod(0o644)
        os.chmod(folder, 0o555)
        assert status(start(attempt, path)) == 0


@pytest.mark.parametrize("name", ["m" * 251 + ".lgm", "a" + "ö" * 125 + ".lgm", "a [b]*.lgm"], ids=range(3))
def test_any_name_that_the_system_takes(tmp_path, name):
    save(rbf_map(), tmp_path / name)
    add_one(tmp_path / name)
    assert load(tmp_path / name).num_points == 1
    assert os.listdir(tmp_path) == [name]


def test_a_pipe_is_written_to_and_not_replaced(path):
    os.mkfifo("pipe")
    writer = start(save, load(path), "pipe")
    Path("copy.lgm").write_bytes(Path("pipe").read_bytes())
    assert status(writer) == 0
    assert Path("pipe").is_fifo()
    assert load("copy.lgm").num_points == 2
