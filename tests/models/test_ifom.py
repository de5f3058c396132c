"""IFOM against dense algebra, and against what users do to a map."""

import copy
import json
import math
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood

import gpytorch_localgrid as lg
from gpytorch_localgrid.io import modules
from gpytorch_localgrid.occupancy import global_recovery

NOISE = 0.1
EXACT = {"tolerance": 1e-13, "halo": 100}


def rbf(*lengths):
    kernel = RBFKernel(ard_num_dims=len(lengths) if len(lengths) > 1 else None).double()
    return kernel.initialize(lengthscale=torch.tensor(lengths, dtype=torch.float64))


def scaled(kernel):
    return ScaleKernel(kernel).double().initialize(outputscale=torch.tensor(1.7, dtype=torch.float64))


def materns(axes=(0, 1)):
    one, two = MaternKernel(1.5, active_dims=[axes[0]]), MaternKernel(2.5, active_dims=[axes[1]])
    return scaled(one.double().initialize(lengthscale=0.625)) * two.double().initialize(lengthscale=0.375)


CASES = {
    "1d": (lambda: rbf(0.6), [[-3], [42]], 0.5),
    "2d": (lambda: scaled(rbf(0.5, 0.25)), [[-1, 2], [9, 6.5]], [0.5, 0.25]),
    "3d": (lambda: rbf(0.9), [[0, 0, 0], [6, 5, 4]], 1),
    "matern": (materns, [[0, 0], [6, 4]], 0.5),
}


def close(actual, expected, tolerance=1e-9):
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance)


def scatter(bounds, count):
    low, high = torch.tensor(bounds, dtype=torch.float64)
    return low + (high - low) * torch.rand(count, len(low), dtype=torch.float64)


def labels(x):
    return (x.sum(1).sin() > 0).double() * 2 - 1


@torch.no_grad()
def dense(gp, x, y, queries, noise=NOISE):
    """The paper's symbols, and the GP's posterior under eq. 11."""
    kernel, nodes = gp.covar_module, gp.nodes
    prior, seen, asked = (kernel(points, nodes).to_dense() for points in (nodes, x, queries))
    interpolation = torch.linalg.solve(prior, seen.T).T
    variances = kernel(x, diag=True) - (interpolation * seen).sum(1) + noise
    cross = interpolation @ asked.T
    gain = torch.linalg.solve(interpolation @ seen.T + variances.diag(), cross).T
    return SimpleNamespace(
        prior=prior, asked=asked, interpolation=interpolation, variances=variances, vector=seen.T @ (y / variances),
        matrix=seen.T @ (seen / variances[:, None]), mean=gain @ y,
        variance=kernel(queries, diag=True) - (gain * cross.T).sum(1),
    )  # fmt: skip


@pytest.fixture(params=CASES)
def case(request):
    kernel, bounds, resolution = CASES[request.param]
    x, queries = scatter(bounds, 150), 1.2 * scatter(bounds, 40) - 0.3

    def new():
        return lg.IFOM(kernel(), bounds=bounds, resolution=resolution, **EXACT)

    return SimpleNamespace(new=new, x=x, y=labels(x), queries=queries)


ROOM = [[0, 0], [6, 5]]
POINTS = torch.tensor([[1.1, 2.3], [3.3, 0.6], [5.7, 4.4], [6.3, 2.1]], dtype=torch.float64)


def room(kernel=None, count=200, **options):
    gp = lg.IFOM(kernel or rbf(0.5), **{"bounds": ROOM, "resolution": 0.5} | options)
    x = scatter(ROOM, count)
    return gp.update(x, labels(x))


def answers(gp, x=POINTS):
    latent = gp(x)
    return torch.stack([latent.mean, latent.variance])


def test_the_statistics_are_those_of_equation_16(case, backend):
    noise = 0.05 + torch.rand(len(case.x), dtype=torch.float64)
    gp = case.new().update(case.x, case.y, noise)
    expected = dense(gp, case.x, case.y, case.queries, noise)
    close(gp.prior_covariance.to_dense(), expected.prior, 1e-12)
    close(gp.information_vector, expected.vector)
    close(gp.information_matrix.to_dense(), expected.matrix)
    close(gp.information(gp.nodes), expected.matrix.diagonal())


def test_a_lone_label_is_weighted_by_lambda_and_the_noise(case):
    gp = case.new().update(case.x[:1], [1])
    expected = dense(gp, case.x[:1], torch.ones(1).double(), case.x[:1])
    assert expected.variances.item() > NOISE + 1e-6
    close(expected.asked.sum() / gp.information_vector.sum(), expected.variances[0], 1e-12)


def test_the_posterior_is_the_gps_and_the_kalman_filters(case):
    gp = case.new().update(case.x, case.y)
    queries = torch.cat([gp.nodes, case.queries])
    expected = dense(gp, case.x, case.y, queries)
    close(answers(gp, queries), torch.stack([expected.mean, expected.variance]))
    mean, covariance = torch.zeros(len(gp.nodes)).double(), expected.prior
    for row, label, variance in zip(expected.interpolation, case.y, expected.variances, strict=True):
        gain = covariance @ row / (row @ covariance @ row + variance)
        mean, covariance = mean + gain * (label - row @ mean), covariance - gain.outer(row @ covariance)
    close(answers(gp, gp.nodes), torch.stack([mean, covariance.diagonal()]))


def test_equations_15_and_19(case):
    gp = case.new().update(case.x, case.y)
    queries = case.x[:40] + 0.2
    expected = dense(gp, case.x, case.y, queries)
    close(gp.probability(queries), torch.special.ndtr(expected.mean / (expected.variance + NOISE).sqrt()))
    weights = torch.linalg.solve(expected.prior + expected.matrix, expected.vector)
    assert torch.equal(gp.occupied(queries), expected.asked @ weights > 0)


def test_sequential_batch_and_merged_maps_agree(case):
    x, y = case.x[:20], case.y[:20]
    sequential, merged = case.new(), case.new().merge(case.new().update(x[:8], y[:8])).solve()
    for row in torch.randperm(20):
        sequential.update(x[row][None], y[row][None])
    merged.merge(case.new().update(x[8:], y[8:]))
    expected = answers(case.new().update(x, y), case.queries)
    for gp in (sequential, merged):
        close(answers(gp, case.queries), expected)
        assert gp.num_points == 20


def test_proposition_2_minimises_the_frobenius_norm(case):
    gp = case.new().update(case.x, case.y)
    expected = dense(gp, case.x, case.y, case.queries)
    matrix, diagonal = expected.prior + expected.matrix, gp._statistics().diagonal_inverse().flatten().requires_grad_()
    (matrix * diagonal - torch.eye(len(matrix))).square().sum().backward()
    close(diagonal.grad, torch.zeros_like(diagonal))


@pytest.mark.parametrize(
    ("kernel", "shape", "tile"),
    [(rbf(1.0), [50], 8), (rbf(1.0, 0.8), [30, 28], 8), (rbf(0.5), [12, 9, 8], 2), (materns(), [30, 24], 8)],
    ids=CASES,
)
def test_the_schur_mean_is_the_papers_formula(kernel, shape, tile):
    bounds = [[0] * len(shape), shape]
    x = scatter(bounds, 600)
    gp = lg.IFOM(kernel, bounds=bounds, resolution=1, recovery="schur", tolerance=1e-4).update(x, labels(x))
    nodes, vector, widths = gp.nodes, gp.information_vector, torch.tensor(gp._grid().widths)
    matrix = gp.information_matrix.to_dense() + gp.prior_covariance.to_dense()
    diagonal = matrix.diagonal() / matrix.square().sum(1)
    query = torch.tensor([shape], dtype=torch.float64) / 2 + 0.2
    first = (query - 0.5) // tile * tile - widths // 2
    first = torch.minimum(first, torch.tensor(shape) - tile - widths).clamp_min(0)
    near = ((nodes > first) & (nodes < first + tile + widths)).all(1)
    around = ((nodes > first - widths + 1) & (nodes < first + tile + 2 * widths - 1)).all(1) & ~near
    coupling = matrix[near][:, around]
    complement = matrix[near][:, near] - coupling * diagonal[around] @ coupling.T
    weights = torch.linalg.solve(complement, vector[near] - coupling * diagonal[around] @ vector[around])
    assert around.any()
    close(gp(query).mean, kernel(query, nodes[near]).to_dense().detach() @ weights)


def test_recovery_can_be_changed_and_schur_solves_nothing_globally(monkeypatch):
    gp = room(tolerance=1e-12)
    exact = answers(copy.deepcopy(gp))
    gp.recovery = "schur"
    monkeypatch.setattr(global_recovery, "MOST_ITERATIONS", 0)
    close(answers(gp.solve()), exact)  # one block holds this whole map
    with pytest.raises(ValueError, match='"cg" or "schur"'):
        gp.recovery = "qr"
    gp.recovery = "cg"
    with pytest.warns(lg.AccuracyWarning, match="did not converge"):
        gp.solve()


@pytest.mark.parametrize("kernel", [rbf(0.5), rbf(0.75), materns()], ids=["1 cell", "1.5 cells", "matern"])
def test_default_truncation_and_blocks_are_near_the_dense_answer(kernel):
    bounds = [[0, 0], [16, 15]]
    x, queries = scatter([[2, 2], [13, 12]], 1500), scatter(bounds, 300)
    gp = lg.IFOM(kernel, bounds=bounds, resolution=0.5).update(x, labels(x))
    expected, (mean, variance) = dense(gp, x, labels(x), queries), answers(gp, queries)
    assert ((mean - expected.mean).abs() / expected.variance.sqrt()).max() < 0.02
    assert ((variance / expected.variance).sqrt() - 1).abs().max() < 0.02
    torch.linalg.cholesky(gp.information_matrix.to_dense() + expected.prior)


def test_precise_labels_warn_with_a_tolerance_that_serves_them():
    bounds = [[0, 0], [16, 15]]
    x, queries = scatter([[2, 2], [13, 12]], 1500), scatter(bounds, 100)
    usual, finer = (
        lg.IFOM(rbf(0.75), bounds=bounds, resolution=0.5, tolerance=tolerance).update(x, labels(x), 1e-3)
        for tolerance in (1e-3, 1e-5)
    )
    with pytest.warns(lg.AccuracyWarning, match="tolerance=1e-05"):
        usual(queries)
    expected = dense(finer, x, labels(x), queries, 1e-3)
    assert ((finer(queries).mean - expected.mean).abs() / expected.variance.sqrt()).max() < 0.02


def test_a_long_axis_is_as_exact_as_a_short_one():
    x = torch.cat([scatter([[start], [start + 30]], 100) for start in (0, 140, 590, 1170)])
    gp = lg.IFOM(rbf(1.0), bounds=[[0], [1200]], resolution=1, tolerance=1e-13, halo=30).update(x, labels(x))
    expected = dense(gp, x, labels(x), x + 0.3)
    assert gp._grid().axes[0].stretch < 600
    close(answers(gp, x + 0.3), torch.stack([expected.mean, expected.variance]))
    huge = lg.IFOM(rbf(1.0), bounds=[[0], [100_000]], resolution=1).update([50_000.5], [1])
    close(huge([50_000.5]).mean, torch.tensor([1 / 1.1], dtype=torch.float64), 1e-3)


@pytest.mark.parametrize(("dims", "limit"), [(1, 1e-5), (2, 2e-3)])
def test_finer_grids_tend_to_the_exact_gp(dims, limit):
    kernel, x, queries = rbf(1.0), scatter([[0] * dims, [3] * dims], 60), scatter([[0] * dims, [3] * dims], 30)
    with torch.no_grad():
        cross = kernel(x, queries).to_dense()
        gain = torch.linalg.solve(kernel(x).to_dense() + NOISE * torch.eye(60).double(), cross).T
    exact, errors = torch.stack([gain @ labels(x), 1 - (gain * cross.T).sum(1)]), []
    for side in (2, 1, 0.7, 0.3):  # the last K is singular in float64
        gp = lg.IFOM(kernel, bounds=[[-2] * dims, [5] * dims], resolution=side, tolerance=1e-8).update(x, labels(x))
        errors.append((answers(gp, queries) - exact).abs().max().item())
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < limit


@pytest.mark.parametrize("recovery", ["cg", "schur"])
@pytest.mark.parametrize("kernel", [rbf(0.5), materns()], ids=["rbf", "matern"])
def test_gradients_match_finite_differences(kernel, recovery):
    with torch.inference_mode():
        gp = room(kernel, recovery=recovery)
        answers(gp)
        gradient = gp.probability_gradient(POINTS)
    steps = 1e-6 * torch.eye(2).double()
    slopes = [(gp.probability(POINTS + step) - gp.probability(POINTS - step)) / 2e-6 for step in steps]
    close(gradient, torch.stack(slopes, 1), 1e-6)
    assert gp.update(POINTS.clone().requires_grad_(), [1, 1, 0, 0]).information_vector.grad_fn is None


@pytest.mark.parametrize("recovery", ["cg", "schur"])
@pytest.mark.parametrize("kernel", [rbf(0.5), materns()], ids=["rbf", "matern"])
def test_queries_fade_to_the_prior_and_ignore_each_other(kernel, recovery):
    gp = room(kernel, bounds=[[0, 0], [20, 5]], recovery=recovery)
    line = torch.stack([torch.full((2001,), 3.0), torch.linspace(4, 14, 2001)], 1).double()
    probability = gp.probability(line)
    assert probability.diff().abs().max() < 0.02
    assert abs(probability[-1] - 0.5) < 1e-9
    far = torch.tensor([[1e25, -1e25], [19.0, 1.0]], dtype=torch.float64)
    together = answers(gp, torch.cat([POINTS, far]))
    close(together[:, :4], torch.cat([answers(gp, point[None]) for point in POINTS], 1), 1e-12)
    close(together[:, 4], torch.tensor([0, kernel(far, diag=True)[1].item()], dtype=torch.float64), 1e-12)


def test_a_posterior_is_not_changed_by_later_updates():
    gp, x = room(), POINTS.clone().requires_grad_()
    expected, moved = answers(copy.deepcopy(gp)), POINTS.clone()
    before, tracked = gp(moved), gp(x)
    moved += 1
    with torch.no_grad():
        gp.update(POINTS, [1, 1, 1, 1])
    close(torch.stack([before.mean, before.variance]), expected, 1e-12)
    assert torch.autograd.grad(tracked.variance.sum(), x)[0].abs().min() > 0
    assert (gp(POINTS).variance < before.variance).all()
    with pytest.raises(NotImplementedError, match="no joint covariance"):
        before.covariance_matrix  # noqa: B018


def test_empty_and_odd_inputs():
    gp = lg.IFOM(RBFKernel(), bounds=[[0], [10]], resolution=0.5).update([], [])
    assert gp.probability([1.0]).item() == 0.5
    assert not gp.information_vector.any()
    assert not gp.information_matrix.values().numel()
    gp.update(np.array([2, 7]), np.array([True, False]))
    assert gp.occupied(np.array([2, 7])).tolist() == [True, False]
    assert gp(torch.zeros(0)).variance.shape == (0,)
    assert gp(torch.ones(2, 3, 1)).variance.dtype == torch.float32
    assert lg.IFOM(rbf(1.0), bounds=[[0], [1]], resolution=1).update([0.5], [1]).information([0.5]) == pytest.approx(10)


def test_extreme_noise_and_a_parked_sensor():
    x = scatter(ROOM, 300)
    gp = room(count=0).update(x, labels(x), torch.logspace(-8, 8, 300, dtype=torch.float64))
    gp.update(gp.nodes[40].expand(20_000, 2), torch.ones(20_000), 1e-4)
    with pytest.warns(lg.AccuracyWarning, match="too dense or precise"):
        mean, variance = answers(gp, torch.cat([x, gp.nodes]))
    assert mean.isfinite().all()
    assert (variance > 0).all()
    assert mean[340] == pytest.approx(1, abs=1e-2)


@pytest.mark.filterwarnings("ignore:Somewhere the labels")
def test_a_system_too_hard_for_cg_warns_and_stays_finite(monkeypatch):
    monkeypatch.setattr(global_recovery, "MOST_ITERATIONS", 50)
    x = scatter(ROOM, 300)
    gp = room(rbf(1.5), 0).update(x, labels(x), torch.logspace(-12, 8, 300, dtype=torch.float64))
    with pytest.warns(lg.AccuracyWarning, match="ill-conditioned"):
        mean, variance = answers(gp, x)
    assert mean.isfinite().all()
    assert (variance > 0).all()


def test_utm_coordinates_survive_saving(tmp_path):
    shift, x = torch.tensor([500_000.0, 5_400_000.0], dtype=torch.float64), scatter(ROOM, 100)
    near = room(materns(), 0, **EXACT).update(x, labels(x))
    far = room(materns(), 0, bounds=torch.tensor(ROOM) + shift, **EXACT).update(x + shift, labels(x))
    lg.save(far, tmp_path / "far.lgm")
    close(answers(lg.load(tmp_path / "far.lgm"), POINTS + shift), answers(near), 1e-7)
    with pytest.warns(lg.AccuracyWarning, match="float32"):
        far((POINTS + shift).float())


def test_labelled_points_outside_are_refused_by_row():
    gp = room()
    before, x = gp.information_vector, [[math.nan, 1], [1, 1], [6.4, 1], [7, 1]]
    with pytest.raises(ValueError, match=r"NaN.* row 0"):
        gp.update(x, [1, 1, 1, 1])
    with pytest.raises(ValueError, match=r"outside the bounds, \(0, 0\) to \(6, 5\), in row 3\."):
        gp.update(x, [1, 1, 1, 1], skip_invalid=True)
    assert torch.equal(gp.information_vector, before)
    assert (gp.update(x[:3], [1, 1, 1], skip_invalid=True).num_points, gp.num_skipped) == (202, 1)


def test_scans_are_clipped_and_counted():
    angles, ranges = torch.linspace(-3.1, 3.1, 300), torch.full((300,), 2.0)
    ranges[::50] = math.nan
    gp, whole = (
        lg.IFOM(rbf(0.125), bounds=[[-3, -3], [right, 3]], resolution=0.125).update_ranges(ranges, angles, (0, 0, 0))
        for right in (1, 3)
    )
    assert (whole.num_clipped, gp.num_points + gp.num_clipped, gp.num_skipped) == (0, whole.num_points, 6)
    assert gp.bounds[1, 0] <= 1.125
    assert gp.collides([[0.0, 1.0], [0.0, 2.0], [2.0, 0.0]]).tolist() == [False, True, True]
    grid = gp.grid()
    assert torch.equal(grid.state.flatten(), gp.state(grid.centres()))
    count, clipped = gp.num_points, gp.num_clipped
    assert gp.update_ranges(ranges, angles, (50, 0, 0)).num_points == count
    assert gp.num_clipped > clipped > 0
    assert 2 * gp.num_clipped == gp.merge(copy.deepcopy(gp)).num_clipped
    assert gp.reset().num_clipped == 0


@pytest.mark.parametrize("length", [0.3, 1.0, 1.5])
def test_the_information_between_nodes_hides_no_seen_cell(length):
    gp = lg.IFOM(rbf(length), bounds=[[0] * 3, [6] * 3], resolution=1).update([[3, 3, 3], [0, 0, -0.5]], [1, 0], 0.4)
    grid = gp.grid([[-2] * 3, [5] * 3], 0.4)
    assert torch.equal(grid.state.flatten(), gp.state(grid.centres()))


def test_a_depth_image_makes_a_wall():
    gp = lg.IFOM(rbf(0.1), bounds=[[-0.6, -0.6, 0], [0.6, 0.6, 1.3]], resolution=0.125)
    gp.update_depth(np.ones((30, 30)), (30, 30, 15, 15), np.eye(4))
    assert gp.occupied([[0, 0, 0.6], [0, 0, 1.0]]).tolist() == [False, True]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kernel": MaternKernel()}, r"MaternKernel\(nu=1.5, active_dims=\[0\]\) \* Matern"),
        ({"kernel": rbf(0.5) + rbf(2.0)}, "product over the axes"),
        ({"kernel": LinearKernel()}, "stationary"),
        ({"kernel": RBFKernel() + LinearKernel()}, "stationary"),
        ({"kernel": rbf(1.0, 1.0, 1.0)}, "bounds are 2-D"),
        ({"kernel": materns((0, 2))}, r"active_dims=\[2\]"),
        ({"bounds": [[0, 0], [0, 5]]}, "bounds must span"),
        ({"bounds": [0, 5]}, "bounds must hold"),
        ({"resolution": [1, 1, 1]}, "each of the 2 axes"),
        ({"resolution": -1}, "positive"),
        ({"tolerance": 0}, "tolerance"),
        ({"halo": 0}, "halo"),
    ],
    ids=range(12),
)
def test_bad_settings_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        room(count=0, **change)


def test_sizes_are_refused_before_allocating():
    with pytest.raises(lg.MapSizeError, match=r"2,000,000 x 2,000,000 cells.* TB"):
        room(bounds=[[0, 0], [1e6, 1e6]])
    with pytest.raises(lg.MapSizeError, match="at least"):
        room(rbf(500.0), bounds=[[0, 0], [1000, 1000]])
    with pytest.raises(lg.MapSizeError, match="smaller halo"):
        room(bounds=[[0, 0], [100, 100]], halo=100)
    gp = room(recovery="schur")
    gp.memory_limit = 1e5
    with pytest.raises(lg.MapSizeError, match="sparse tensor"):
        gp.information_matrix  # noqa: B018
    with pytest.raises(lg.MapSizeError, match="block"):
        gp(POINTS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": [[-1, 0], [6, 5]]}, r"least bounds \(0, 0 and -1, 0\)"),
        ({"resolution": 1}, "resolution"),
        ({"tolerance": 1e-6}, "tolerance"),
        ({"kernel": materns((1, 0))}, "the kind of ProductKernel"),
        ({"kernel": rbf(0.5)}, "the kind of"),
    ],
    ids=range(5),
)
def test_merging_says_what_differs(change, message):
    gp = room(materns())
    before = gp.information_vector
    with pytest.raises(ValueError, match=message):
        gp.merge(room(**{"kernel": materns()} | change))
    assert torch.equal(gp.information_vector, before)


@pytest.mark.parametrize("way", ["deepcopy", "pickle", "file", "state_dict"])
def test_copies_are_equal_and_independent(way, tmp_path):
    gp = room(materns(), resolution=[0.5, 0.4], tolerance=1e-11, halo=4)
    gp.update_scan([[20.0, 1.0]], (1, 1))
    pending, expected = gp(POINTS), answers(gp)
    if way == "file":
        lg.save(gp, tmp_path / "room.lgm")
        twin = lg.load(tmp_path / "room.lgm")
    elif way == "state_dict":
        twin = room(materns(), bounds=[[0, 0], [6, 4.5]], resolution=1, recovery="schur")
        answers(twin)
        twin.load_state_dict(gp.state_dict())
    else:
        twin = copy.deepcopy(gp) if way == "deepcopy" else pickle.loads(pickle.dumps(gp))
    close(answers(twin), expected, 1e-12)
    assert (twin.num_clipped, twin.resolution, twin.recovery) == (gp.num_clipped, 0.4, "cg")
    twin.update(POINTS, [1, 0, 1, 0])
    close(answers(gp), expected, 0)
    close(answers(twin), answers(gp.update(POINTS, [1, 0, 1, 0])))
    close(pending.variance, expected[1], 0)


def test_empty_maps_are_saved_and_other_kernels_refused(tmp_path):
    lg.save(room(count=0, recovery="schur"), tmp_path / "empty.lgm")
    gp = lg.load(tmp_path / "empty.lgm")
    assert (len(gp.nodes), gp.recovery, gp.update(POINTS, [1, 1, 0, 0]).num_points) == (120, "schur", 4)
    with pytest.raises(ValueError, match="another kernel"):
        room(MaternKernel(0.5, active_dims=[0]) * MaternKernel(0.5, active_dims=[1])).load_state_dict(
            room(MaternKernel(1.5, active_dims=[0]) * MaternKernel(1.5, active_dims=[1])).state_dict()
        )


def test_only_ifom_takes_active_dims():
    assert "active_dims" not in json.dumps(modules.describe(scaled(rbf(1.0))))
    with pytest.raises(ValueError, match="active_dims"):
        lg.OccupancyGP(materns())


def test_changed_hyperparameters_are_noticed():
    gp = room(count=0)
    gp.covar_module.lengthscale = 0.625
    close(answers(gp.update(POINTS, [1, 1, 0, 0])), answers(room(rbf(0.625), 0).update(POINTS, [1, 1, 0, 0])))
    gp.covar_module.lengthscale = 0.75
    for use in (lambda: gp(POINTS), lambda: gp.update(POINTS, [1, 1, 0, 0]), lambda: gp.information_vector):
        with pytest.raises(RuntimeError, match="Hyperparameters changed"):
            use()
    with pytest.raises(ValueError, match=r"lengthscale \(0.75 and 0.5\)"):
        gp.reset().merge(room())


@pytest.mark.parametrize("recovery", ["cg", "schur"])
def test_the_map_follows_its_device(device, recovery):
    gp = room(rbf(0.25), 30, recovery=recovery, tolerance=1e-4)
    other = copy.deepcopy(gp)
    expected = answers(copy.deepcopy(gp).update(POINTS, [1, 0, 1, 0]).merge(other))
    gp.to(device).update(POINTS.to(device), [1, 0, 1, 0]).merge(other)
    assert gp.information_vector.device == gp.information(POINTS.to(device)).device == device
    close(answers(gp, POINTS.to(device)).cpu(), expected)
    close(answers(gp.cpu()), expected)


def test_the_default_device_is_never_used(backend):
    kernel, likelihood, x = materns(), GaussianLikelihood(), scatter(ROOM, 30)
    with torch.device("meta"):
        gp = lg.IFOM(kernel, likelihood, bounds=ROOM, resolution=0.5).update(x, labels(x))
        gp.update_scan([[20.0, 1.0]], (1, 1))
        results = [answers(gp), gp.nodes, gp.information_matrix, gp.grid().state]
        gp.recovery = "schur"
        assert all(result.is_cpu for result in [*results, answers(gp)])
