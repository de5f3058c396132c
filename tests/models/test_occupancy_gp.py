import copy
import signal

import gpytorch
import numpy as np
import pytest
import torch
from scipy.stats import rankdata

import gpytorch_localgrid as lg
from gpytorch_localgrid import _compiled
from gpytorch_localgrid.grid.store import InformationStore
from gpytorch_localgrid.io.scans import open_scans

from ..contract import MapContract
from ..occupancy.scenes import laser, room
from ..reference import assert_exact, exact, gaussian, rbf, rbf_map, tensor, uniform


def labels(x):
    return torch.where(torch.sin(x.sum(-1)) > 0, 1.0, -1.0).to(x)


class TestContract(MapContract):
    def build(self):
        return lg.OccupancyGP(rbf(), gaussian(0.3), spacing=0.6)

    def measure(self, x):
        return labels(x)

    def raised(self, x):
        return torch.ones(len(x))


@pytest.mark.parametrize(("dims", "span"), [(1, 30), (2, 10), (3, 3)])
def test_answers_are_those_of_the_dense_gp(dims, span, backend):
    kernel = rbf([1.0, 1.3, 0.8][:dims], 1.2)
    x, queries = uniform(500, [span] * dims), uniform(40, [span + 2] * dims) - 1
    y, noise = labels(x), 0.1 + 0.3 * torch.rand(500, dtype=torch.float64)
    if dims < 3 or _compiled.applies(x):  # this lattice is slow in plain torch
        assert_exact(lg.OccupancyGP(kernel, spacing=0.6).update(x, y, noise), x, y, noise, queries)

    gp = lg.OccupancyGP(kernel).update(x, y, noise)
    with torch.no_grad():
        mean, covariance = exact(kernel, x, y, noise, queries)
        information = (kernel(queries, x).to_dense() ** 2 / noise).sum(1)
    probability = torch.special.ndtr(mean / (covariance.diagonal() + 0.1).sqrt())
    torch.testing.assert_close(gp.probability(queries), probability, atol=0.03, rtol=0)
    torch.testing.assert_close(gp.information(queries), information, atol=1e-6, rtol=1e-5)
    assert torch.equal(gp.occupied(queries), gp.probability(queries) > 0.5)


def test_unseen_and_uncertain_space_both_read_a_half_and_are_told_apart():
    gp, places = lg.OccupancyGP().update(np.zeros((20, 2)), [0, 1] * 10), [[0.0, 0.0], [7.0, 0.0]]
    assert gp.probability(places).tolist() == pytest.approx([0.5, 0.5], abs=1e-9)
    assert gp.state(places).tolist() == [lg.CellState.UNCERTAIN, lg.CellState.UNSEEN]
    assert gp(places).variance.tolist() == pytest.approx([1 / 201, 1], rel=0.01)
    assert gp.information(places).tolist() == pytest.approx([200, 0], rel=1e-5)
    empty = lg.OccupancyGP()
    assert [ask(places).tolist() for ask in (empty.probability, empty.state, empty.information, empty.occupied)] == [
        [value] * 2 for value in (0.5, 0, 0, False)
    ]


def test_labels_come_in_three_spellings_and_no_other():
    x = uniform(30, [1, 1])
    signs = labels(5 * x)
    means = [lg.OccupancyGP().update(x, y)(x).mean for y in (signs, signs > 0, (signs > 0).int().numpy())]
    assert torch.equal(means[0], means[1])
    assert torch.equal(means[0], means[2])
    with pytest.raises(ValueError, match="not a label in row 2"):
        lg.OccupancyGP().update(x[:3], [np.nan, 1, 0.7], skip_invalid=True)
    with pytest.raises(ValueError, match="unknown"):
        lg.OccupancyGP().update(x[:3], [1, 0, -1])


def test_a_query_solves_only_near_itself_and_the_rest_follows_later(backend):
    gp = lg.OccupancyGP(resolution=0.2)
    for x in range(0, 30, 5):
        gp.update_ranges(*laser((2, 4, 0))[:2], (x, 0, 0.1 * x))
    whole, near, along = copy.deepcopy(gp).solve(), uniform(30, [3, 2]), uniform(300, [30, 5]) - tensor([3, 2.5])
    torch.testing.assert_close(gp.probability(near), whole.probability(near), atol=2e-3, rtol=0)
    store = gp._content.field.store
    far = store.nodes.index.members[:, 0] * 8 * store.basis.steps[0] > 15
    assert store.weights[1 : len(far) + 1][far].abs().max() == 0
    for part in along[along[:, 0].argsort()].split(100):
        torch.testing.assert_close(gp.probability(part), whole.probability(part), atol=5e-3, rtol=0)
    torch.testing.assert_close(gp.solve().probability(along), whole.probability(along), atol=5e-3, rtol=0)


def test_measurements_that_wait_are_copies_and_count_towards_the_limit():
    gp, x, noise = lg.OccupancyGP(), tensor([[0.0, 0.0]]), tensor([0.1])
    gp.update(x, [1], noise)
    x += 9
    noise += 9
    assert gp.information([[0.0, 0.0]]).item() == pytest.approx(10, rel=1e-5)
    gp.memory_limit = 2e5
    with pytest.raises(lg.MapSizeError):
        [gp.update([[10.0 * k, 0]], [1]) for k in range(100)]
    assert 1.5e5 < gp.nbytes <= 2e5


def test_an_interrupted_query_loses_no_waiting_measurement(monkeypatch):
    gp, add = lg.OccupancyGP().update([[0.0, 0.0]], [1]), InformationStore.add
    monkeypatch.setattr(InformationStore, "add", lambda *args: (signal.raise_signal(signal.SIGINT), add(*args)))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            gp.probability([[0.0, 0.0]])
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    monkeypatch.undo()
    assert gp([[0.0, 0.0]]).mean.item() == pytest.approx(1 / 1.1, rel=0.02)


@pytest.mark.parametrize("bounded", [False, True])
def test_float32_at_utm_coordinates_warns_in_every_question_and_pose(bounded):
    place = np.array([[512340.0, 5412300.0]])
    gp = lg.IFOM(rbf(0.1), bounds=np.r_[place - 1, place + 1], resolution=0.1) if bounded else lg.OccupancyGP()
    gp.update_ranges([0.5], [0], (*place[0], np.float32(0)))
    for ask in (gp.state, gp.information, gp.collides, gp.first_collision):
        with pytest.warns(lg.AccuracyWarning, match="float32"):
            ask(place.astype("f4"))
    with pytest.warns(lg.AccuracyWarning, match="float32"):
        gp.update_ranges([0.5], [0], (*place[0].astype("f4"), 0))


def test_defaults_follow_the_resolution():
    metres, millimetres = room(), lg.OccupancyGP(resolution=100)
    for pose in [(0, 3, 0.1), (2, 4, 1), (4, 5, 2), (3.5, 3, -1), (0.5, 5, 3)]:
        ranges, angles, (x, y, heading) = laser(pose)
        millimetres.update_ranges(1000 * ranges, angles, (1000 * x, 1000 * y, heading))
    at = uniform(500, [6, 4]) + tensor([-1, 2])
    assert (metres.probability(at) - millimetres.probability(1000 * at)).abs().mean() < 0.005
    assert lg.OccupancyGP(rbf([0.3, 0.6])).resolution == 0.2


def test_a_file_keeps_the_sensor_and_the_counts(tmp_path):
    gp = room(resolution=0.25, sensor=lg.SensorModel(min_range=1.1, seed=3))
    lg.save(gp, tmp_path / "room.lgm")
    loaded = lg.load(tmp_path / "room.lgm")
    assert (loaded.sensor, loaded.resolution, loaded.num_scans) == (gp.sensor, 0.25, 5)
    assert loaded.num_skipped == gp.num_skipped > 0
    assert loaded.reset().num_scans == 0


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: lg.OccupancyGP(0.1), "resolution=0.1"),
        (lambda: lg.OccupancyGP(resolution=0), "resolution"),
        (lambda: lg.OccupancyGP(gpytorch.kernels.MaternKernel()), "IFOM"),
        (lambda: lg.OccupancyGP(rbf(), gpytorch.likelihoods.BernoulliLikelihood()), "GaussianLikelihood"),
        (lambda: lg.OccupancyGP(gpytorch.kernels.RBFKernel(batch_shape=torch.Size([2]))), "one output"),
        (lambda: room().merge(room(resolution=0.2)), "lengthscale"),
        (lambda: lg.OccupancyGP().update_depth(np.ones((9, 9)), (0.9, 0.9, 0.5, 0.5), np.eye(4)), "in pixels"),
        (lambda: lg.OccupancyGP().update_ranges([1], [0], (1e20, 0, 0)), "sensor is 1e.20 from the origin"),
        (lambda: room().merge(rbf_map()), "another OccupancyGP"),
        (lambda: rbf_map().merge(room()), "another LocalGridGP"),
        (lambda: lg.fit(lg.OccupancyGP(), uniform(50, [1, 1]), torch.ones(50)), "resolution"),
    ],
)
def test_what_cannot_work_is_refused(use, message):
    with pytest.raises((ValueError, TypeError), match=message):
        use()


def test_a_tenth_of_the_intel_log_predicts_other_scans(public_data):
    scans, gp = list(open_scans([public_data / "laser/intel.log.gz"])), lg.OccupancyGP()
    for scan in scans[1::10]:
        gp.update_ranges(scan.ranges, scan.angles, scan.pose)
    points = []
    for _, ranges, angles, (x, y, heading), _ in scans[::25]:
        real = (ranges > 0.3) & (ranges < 30)
        directions = np.c_[np.cos(angles + heading), np.sin(angles + heading)][real]
        reaches = np.stack([ranges[real], (ranges[real] - 0.2) * torch.rand(real.sum()).numpy()])
        points.append(np.array([x, y]) + reaches[..., None] * directions)
    hits, free = gp.probability(np.concatenate(points, 1)).numpy()
    assert (rankdata(np.r_[hits, free])[: len(hits)].mean() - (len(hits) + 1) / 2) / len(free) > 0.985
    assert np.mean(np.r_[1 - hits, free] ** 2) < 0.045
