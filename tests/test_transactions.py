"""What the contract of every map cannot reach: worker threads, nesting, failed moves, and crossed merges."""

import copy
import threading
import time

import pytest
import torch

from gpytorch_localgrid import _compiled, _undo
from gpytorch_localgrid.grid.tiles import TileArray

from .interrupts import beside
from .reference import assert_alike, rbf_map, uniform


def test_a_failure_undoes_the_transactions_within_it_and_a_caught_one_only_its_own():
    table = {"a": 0}

    def write(key, fails):
        _undo.keep(table)
        table[key] = 1
        if fails:
            raise MemoryError

    def outer():
        _undo.transaction(write, "a", False)
        with pytest.raises(MemoryError):
            _undo.transaction(write, "b", True)
        assert table == {"a": 1}
        raise KeyError

    with pytest.raises(KeyError):
        _undo.transaction(outer)
    assert table == {"a": 0}
    assert not _undo.active()


def test_no_loop_runs_on_after_a_parallel_map_has_raised(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    started, running = threading.Event(), set()

    def work(item):
        if item == 0:
            started.wait()
            raise MemoryError
        running.add(item)
        started.set()
        time.sleep(0.05)
        running.remove(item)

    with pytest.raises(MemoryError):
        _compiled.parallel_map(work, range(6))
    assert not running


def test_a_move_that_runs_out_of_memory_leaves_the_map_where_it_was(device, monkeypatch):
    x = uniform(50, [5.0, 5.0])
    gp, move = rbf_map().update(x, x[:, 0]), TileArray.move
    before = copy.deepcopy(gp)

    def move_some(array, target):
        if target == device and array is gp._content.fields[0].store.nodes:
            raise MemoryError
        move(array, target)

    monkeypatch.setattr(TileArray, "move", move_some)
    with pytest.raises(MemoryError):
        gp.to(device)
    assert all(parameter.is_cpu for parameter in gp.parameters())
    assert_alike(gp.update(x, x[:, 1]), before.update(x, x[:, 1]), x, (1e-7, 1e-7))


def test_two_maps_can_merge_each_other_from_two_threads():
    x = uniform(5, [1.0])
    first, second = (rbf_map(noise_std=1e3).update(x, x[:, 0]) for _ in range(2))
    beside(lambda: [first.reset().merge(second) for _ in range(20)], lambda: second.reset().update(x, x).merge(first))
    assert first.num_points % 5 == 0
