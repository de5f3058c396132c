import numpy as np
import pytest

from gpytorch_localgrid.models.places import Places, count_copies, sorted_order
from gpytorch_localgrid.models.surveys.repeated_readings import weighted
from gpytorch_localgrid.models.surveys.surveying import Measurements

from ..reference import exact, rbf, rbf_map, tensor

RNG = np.random.default_rng


def test_rows_are_sorted_by_each_column_in_turn():
    rows = np.r_[RNG(0).integers(0, 4, (200, 3)), RNG(1).random((50, 3))]
    assert rows[sorted_order(rows)].tolist() == sorted(rows.tolist())
    assert count_copies(rows[:, :2], rows[:, 2:]) == len(rows) - len(set(map(tuple, rows.tolist())))


@pytest.mark.parametrize("units", [(1, 1), (1e-3, 86400)])
def test_a_station_is_one_place_although_its_positions_differ_slightly(units):
    stations = RNG(0).integers(0, 300, 1000)
    x = (RNG(1).random((300, 2))[stations] + 1e-7 * RNG(2).normal(size=(1000, 2))) * units
    numbers, order = Places.of(x).numbers, RNG(3).permutation(1000)
    assert np.array_equal(numbers[:, None] == numbers, stations[:, None] == stations)
    assert np.array_equal(Places.of(x[order]).numbers, numbers[order])


@pytest.mark.parametrize(
    "x",
    [
        RNG(0).random((3000, 1)),
        RNG(0).random((600, 2)) + 1e6 * RNG(1).integers(0, 5, (600, 2)),
        np.c_[np.arange(500.0), np.arange(500) // 100 * 1e4],
    ],
    ids=["chance neighbours", "small sites far apart", "dense lines"],
)
def test_close_measurements_of_a_survey_are_not_one_place(x):
    assert Places.of(x).repeats == 0


def test_weighted_readings_give_the_gp_whose_stations_have_errors_of_their_own():
    shared, scatter, stations = 0.3, 0.1, RNG(0).integers(0, 40, 2000)
    x, queries = 5 * RNG(1).random((40, 1))[stations], tensor(5 * RNG(2).random((20, 1)))
    y = np.sin(x) + shared * RNG(3).normal(size=(40, 1))[stations] + scatter * RNG(4).normal(size=(2000, 1))
    gp, places = rbf_map(noise_std=np.hypot(shared, scatter)), Places.of(x)
    posterior = gp.update(*weighted(gp, Measurements(x, y, None)))(queries)
    noise = tensor(shared**2 + scatter**2 / places.counts)
    mean, covariance = exact(rbf(), tensor(places.means(x)), tensor(places.means(y)[:, 0]), noise, queries)
    assert posterior.mean.tolist() == pytest.approx(mean.tolist(), abs=0.005)
    assert posterior.variance.tolist() == pytest.approx(covariance.diagonal().tolist(), rel=0.02)


def test_independent_readings_keep_their_noise():
    rows = Measurements(RNG(0).integers(0, 40, (2000, 1)) / 8, 0.1 * RNG(1).normal(size=(2000, 1)), None)
    assert weighted(rbf_map(noise_std=0.1), rows) is rows
