"""The same tasks as on a cluster, in this process."""

import copy
import functools
import itertools
import sys
import threading
import warnings

import dask
import dask.array
import dask.dataframe
import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid.distributed import build_map, relay, running, shards, solving
from gpytorch_localgrid.distributed.pieces import Box
from gpytorch_localgrid.solvers import batch

from .surveys import assert_same_answers, assert_same_sums, empty_map, in_one_process, queries, scattered, survey


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.lgm"


@pytest.fixture
def results(monkeypatch):
    """The name of each task that runs, and the size of its result."""
    found, submit = [], running.InProcess.submit

    def watched(runner, work, *arguments):
        def run(*values):
            found.append((getattr(work, "__name__", ""), sys.getsizeof(result := work(*values))))
            return result

        return submit(runner, run, *arguments)

    monkeypatch.setattr(running.InProcess, "submit", watched)
    return found


@pytest.fixture
def small_shards(monkeypatch):
    monkeypatch.setattr(shards, "_SMALLEST", 1)
    monkeypatch.setattr(shards, "_PER_THREAD", 4)


def built_both_ways(gp, partitions, path):
    count = build_map(gp, partitions, path)
    built, expected = lg.load(path), in_one_process(copy.deepcopy(gp), partitions)
    assert count == expected.num_points
    assert gp.num_points == 0
    assert_same_sums(built, expected)
    return built, expected


def two_outputs():
    shape = torch.Size([2])
    kernel = gpytorch.kernels.RBFKernel(batch_shape=shape).initialize(lengthscale=torch.tensor([[[1.0]], [[2.5]]]))
    return empty_map(kernel, mean=gpytorch.means.LinearMean(2, shape).double())


def matern(nu, **options):
    return empty_map(gpytorch.kernels.MaternKernel(nu).initialize(lengthscale=1.0), 0.3, **options)


MODELS = {
    "1-D at low noise": (lambda: empty_map(noise=1e-3), [900], 3000, {"noise": 1e-3}),
    "2-D at low noise": (lambda: empty_map(noise=0.01), [40, 20], 3000, {"noise": 0.01}),
    "3-D": (lambda: empty_map(noise=1.0, spacing=0.75), [14, 2, 2], 40, {"noise": 1.0}),
    "outputs, noises and a trend": (two_outputs, [50, 10], 300, {"outputs": 2, "own_noise": True}),
    "1-D stencil": (lambda: matern(1.5), [400], 500, {"noise": 0.3}),
    "2-D stencil": (lambda: matern(2.5, spacing=0.5), [30, 3], 100, {"noise": 0.3}),
    "published": (lambda: empty_map(prediction=lg.LocalPrediction()), [900], 500, {}),
}


@pytest.mark.usefixtures("small_shards")
@pytest.mark.parametrize("name", MODELS)
def test_shards_give_the_map_of_one_process(name, path, results):
    make, high, count, options = MODELS[name]
    built, expected = built_both_ways(make(), scattered(3, count, high, **options), path)
    assert [work for work, _ in results].count("_inspect") >= 3
    x = queries(high, 300 if name == "published" else 3000)
    assert_same_answers(built, expected, x, few=3 if name == "3-D" else 20)
    for field in built._content.fields if name != "published" else []:
        assert batch.error_bounds(field.store, np.arange(1, len(field.store.nodes) + 1)).max() <= batch.BATCH_TOLERANCE


@pytest.mark.parametrize(("count", "again"), [(600, False), (20_000, True)], ids=["sparse", "dense"])
def test_no_task_holds_the_map_of_scattered_partitions(count, again, path, results):
    gp, partitions = empty_map(noise=1.0, memory_limit=1.5e5), scattered(2, count, [8000], noise=1.0)
    build_map(gp, partitions, path)
    gp.memory_limit = 1e9
    assert_same_sums(built := lg.load(path), in_one_process(gp, partitions))
    assert max(size for _, size in results) < 1.5e5 < built.nbytes / 4
    assert ("ingest_again" in dict(results)) == again


def test_tasks_do_not_number_partitions_times_shards(path, results, monkeypatch):
    monkeypatch.setattr(solving.ShardedField, "solve", lambda *_: None)
    build_map(empty_map(memory_limit=1.5e5), scattered(80, 40, [25_000]), path)
    names = [work for work, _ in results]
    assert names.count("_inspect") >= 64
    assert len(names) < 80 * names.count("_inspect") / 2


def test_shards_follow_tracks_and_outliers(path):
    along = np.arange(3000)[:, None] * np.array([[1, 1]])
    root = shards.plan(np.concatenate([along, [[-(2**34), 2**34]]]), 3072, 4e7, 2)
    boxes = [region.box for region in root.cut(lambda *_: False)]
    owners = np.array([box.holds(along * shards.BLOCK_SIDE[2]) for box in boxes])
    assert (owners.sum(0) == 1).all()
    assert owners.sum(1).max() * 5 * 16 * 3072 < 1e7
    assert sum(box.covers(Box(np.array([5, -(2**50)]), np.array([6, 1 - 2**50]))) for box in boxes) == 1

    far = functools.partial(survey, 7, 1, [-3e9, 5e10], [-3e9, 5e10])
    built, expected = built_both_ways(empty_map(memory_limit=1e6), [*scattered(2, 200, [60, 1]), far], path)
    assert_same_answers(built, expected, np.concatenate([far()[0], queries([60, 1], 500)]), few=5)


def test_the_file_keeps_metadata_and_takes_updates(path):
    gp, partitions, steps = empty_map(), scattered(3, 200, [30]), []
    gp.metadata["site"] = "Tromsø"
    build_map(gp, partitions[:2], path, progress=lambda done, total: steps.append(done / total))
    assert steps == sorted(steps)
    assert steps[0] < steps[-1] == 1
    assert [each.name for each in path.parent.iterdir() if "lock" not in each.name] == [path.name]
    built = lg.load(path).update(*partitions[2]())
    assert built.metadata == {"site": "Tromsø"}
    assert_same_answers(built, in_one_process(gp, partitions), queries([30], 100))


def forms():
    x, y = survey(0, 90, [0, 0], [5, 5])
    frame = dask.dataframe.from_pandas(pd.DataFrame({"east": x[:, 0], "north": x[:, 1], "z": y[:, 0]}), 3)
    return {
        "iterators": [lambda: iter([(x[:1], y[:1]), (x[:0], y[:0]), (x[1:], y[1:], None)]), lambda: iter([])],
        "a list": [lambda: [(x[:5], y[:5]), (torch.tensor(x[5:], requires_grad=True), torch.tensor(y[5:]))]],
        "delayed": [dask.delayed(survey)(0, 90, [0, 0], [5, 5])],
        "arrays": (dask.array.from_array(x, (40, 1)), dask.array.from_array(y[:, 0], 25)),
        "frames": (frame[["east", "north"]], frame["z"]),
    }


@pytest.mark.parametrize("form", ["iterators", "a list", "delayed", "arrays", "frames"])
def test_partitions_come_in_several_forms(form, path):
    assert build_map(empty_map(), forms()[form], path) == 90
    assert_same_sums(lg.load(path), empty_map().update(*survey(0, 90, [0, 0], [5, 5])))


def gmrf(**options):
    return empty_map(lg.WhittleMaternKernel(nu=1), 0.3, gpytorch.means.LinearMean(2).double(), lg.GMRF, **options)


@pytest.mark.parametrize("make", [empty_map, gmrf])
def test_invalid_rows_are_refused_or_counted(make, path):
    x, y = survey(0, 20, [0, 0], [2, 2])
    y[3] = np.nan
    with pytest.raises(ValueError, match="row 3"):
        build_map(make(), [lambda: (x, y)], path)
    assert build_map(make(), [lambda: (x, y), lambda: (x[3:4], y[3:4])], path, skip_invalid=True) == 19
    assert lg.load(path).num_skipped == 2
    for nothing in ([], [lambda: (x[:0], y[:0])]):
        assert build_map(make(), nothing, path) == lg.load(path).num_points == 0


def test_a_gmrf_is_summed_on_one_lattice(path):
    gp = gmrf()
    partitions = [functools.partial(survey, k, 10 + 40 * k, [k, 0], [k + 1, 2], own_noise=True) for k in range(6)]
    assert build_map(gp, partitions, path) == 660
    built, expected = lg.load(path), in_one_process(gp, partitions)
    assert built.spacing == expected.spacing
    assert built.log_marginal_likelihood().item() == pytest.approx(expected.log_marginal_likelihood().item(), rel=1e-9)
    assert_same_answers(built, expected, queries([6, 2], 50))


def test_a_gmrf_that_could_not_be_solved_is_refused(path):
    partitions = [functools.partial(survey, k, 50, [3 * k, 3 * k], [3 * k + 3, 3 * k + 3]) for k in range(8)]
    with pytest.raises(lg.MapSizeError, match="would fit"):
        build_map(gmrf(spacing=0.1, memory_limit=3e7), partitions, path)


def test_a_warning_comes_once(path):
    with pytest.warns(lg.AccuracyWarning, match="float32") as caught:
        build_map(empty_map(), [lambda k=k: (torch.tensor([k * 1e6]), torch.ones(1)) for k in (1, 2, 3)], path)
    assert len(caught) == 1


def test_partitions_that_only_together_outgrow_the_lattice_warn(path):
    gp, partition = empty_map(spacing=0.8), lambda: (np.zeros(4), np.zeros(4))
    build_map(gp, [partition], path)
    with pytest.warns(lg.AccuracyWarning, match="denser or more precise") as caught:
        build_map(gp, [partition] * 8, path)
    assert len(caught) == 1


@pytest.mark.usefixtures("small_shards")
def test_seams_that_did_not_converge_warn(path, monkeypatch):
    monkeypatch.setattr(solving, "_MOST_SWEEPS", 1)
    with pytest.warns(lg.AccuracyWarning, match="did not converge"):
        build_map(empty_map(), scattered(1, 900, [900]), path)


def test_each_thread_catches_its_own_warnings():
    both, found, filters = threading.Barrier(2), {}, list(warnings.filters)

    def work(word):
        with relay.caught() as found[word]:
            both.wait()
            warnings.warn(word, lg.AccuracyWarning, stacklevel=1)
            both.wait()

    other = threading.Thread(target=work, args=["other"])
    other.start()
    work("main")
    other.join()
    assert found == {"main": ["main"], "other": ["other"]}
    assert warnings.filters == filters


def changing():
    sizes = itertools.count(20_000)
    return [lambda: survey(0, next(sizes), [0], [8000])]


def occupancy():
    return lg.OccupancyGP(gpytorch.kernels.RBFKernel(), gpytorch.likelihoods.GaussianLikelihood())


@pytest.mark.parametrize(
    ("make", "partitions", "error", "words"),
    [
        (occupancy, [], TypeError, "no OccupancyGP"),
        (lambda: empty_map().update([0.0], [1.0]), [], ValueError, "starts from an empty map"),
        (empty_map, [survey(0, 5, [0], [1])], TypeError, "Partition 0 is a tuple"),
        (empty_map, lambda: None, TypeError, "sequence of callables"),
        (empty_map, [lambda: np.zeros((5, 2))], TypeError, "gave a ndarray"),
        (empty_map, [*scattered(1, 5, [1]), *scattered(1, 5, [1, 1])], ValueError, "partition 1 has 2 and 1"),
        (empty_map, [lambda: ([1e20], [0.0])], ValueError, "too far from the origin"),
        (lambda: empty_map(memory_limit=5e4), scattered(1, 50, [9, 9]), lg.MapSizeError, "Raise the limit"),
        (lambda: empty_map(memory_limit=1.5e5), changing(), ValueError, "the same data every time"),
    ],
)
def test_a_refusal_leaves_the_old_file(make, partitions, error, words, path):
    path.write_text("old")
    with pytest.raises(error, match=words):
        build_map(make(), partitions, path)
    assert [each.read_text() for each in path.parent.iterdir()] == ["old"]


def test_a_map_too_large_for_the_disk_is_refused_before_it_is_summed(path, results, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"free": 1e6}))
    with pytest.raises(lg.MapSizeError, match="unit of the coordinates"):
        build_map(empty_map(), scattered(2, 500, [1e6, 1e6]), path)
    assert max(size for _, size in results) < 1e5
