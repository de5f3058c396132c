"""The map and the printed error of surveys with few rows, copies, repeated stations or a steep trend."""

import numpy as np
import pandas as pd
import pytest
import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid.io.surveys import sampling
from gpytorch_localgrid.io.surveys.survey import SCORES
from gpytorch_localgrid.models.surveys import held_out, recipes
from gpytorch_localgrid.models.surveys.surveying import Measurements

from ..reference import assert_alike, draw, rbf, uniform
from .running import localgrid, outcome


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def simulated(count, side=7.0, noise=0.3):
    x = uniform(count, [side, side])
    return pd.DataFrame(np.c_[x, draw(rbf(), x, noise)], columns=list("xyz"))


def mapped(rows, options=""):
    rows.to_csv("a.csv", index=False)
    printed = localgrid(f"map a.csv -o a.lgm {options}")
    return lg.load("a.lgm"), printed


def predicted(rows):
    rows.to_csv("q.csv", index=False)
    localgrid("predict a.lgm q.csv -o out.csv")
    return pd.read_csv("out.csv")


def rms(errors):
    return np.sqrt(np.square(errors).mean())


@pytest.mark.parametrize(("options", "size"), [("", "small"), ("--kernel rbf", "large"), ("--kernel rbf", "sampled")])
def test_the_order_of_the_rows_changes_neither_the_map_nor_its_score(options, size, monkeypatch):
    if size != "small":
        monkeypatch.setattr(held_out, "SMALL_SURVEY", 50)
    if size == "sampled":
        monkeypatch.setattr(sampling, "MOST_ROWS", 150)
    rows = simulated(80 if size == "small" else 300)
    first, second = (mapped(rows.sample(frac=1, random_state=seed), options)[0] for seed in range(2))
    assert_alike(first, second, uniform(50, [7.0, 7.0]), (0.01, 1e-5))
    assert first.metadata[SCORES][0]["rmse"] == pytest.approx(second.metadata[SCORES][0]["rmse"], rel=1e-3)


def test_copies_are_counted_and_change_nothing_else():
    rows, more = simulated(120), simulated(20)
    once, (twice, printed) = mapped(rows, "--kernel rbf")[0], mapped(pd.concat([rows, rows]), "--kernel rbf")
    assert "Exact copies of other rows: 120." in printed
    assert twice.num_points == 240
    assert twice.metadata[SCORES][0]["rmse"] == pytest.approx(once.metadata[SCORES][0]["rmse"], rel=1e-3)
    pd.concat([more] * 3).to_csv("b.csv", index=False)
    assert "Exact copies of other rows: 40." in localgrid("update a.lgm b.csv")
    once.update(more[["x", "y"]].to_numpy(), more.z.to_numpy())
    assert_alike(lg.load("a.lgm"), once, uniform(50, [7.0, 7.0]), (0.02, 1e-3))


@pytest.mark.filterwarnings("default::gpytorch_localgrid.AccuracyWarning")
def test_copies_do_not_earn_few_places_a_richer_model():
    pd.concat([simulated(20)] * 15).to_csv("a.csv", index=False)
    result = outcome("map a.csv -o a.lgm --kernel matern")
    assert "A kernel fitted to 20 places is a guess" in result.stderr
    assert not any(words in result.stdout for words in ("2 fields", "with slopes", "degrees from"))


def test_a_file_given_twice_under_two_names_keeps_its_noise():
    simulated(120).to_csv("a.csv", index=False)
    pd.read_csv("a.csv", dtype=str).to_csv("b.csv", index=False)
    localgrid("map a.csv b.csv -o a.lgm --kernel rbf")
    assert lg.load("a.lgm").likelihood.noise.sqrt().item() == pytest.approx(0.3, rel=0.25)


def test_the_printed_error_of_a_small_survey_comes_from_all_its_rows():
    rows = simulated(100)
    gp, printed = mapped(rows, "--kernel rbf --lengthscale 1 --signal-std 1 --noise-std 0.3")
    x, errors = torch.tensor(rows[["x", "y"]].to_numpy()), rows.z.to_numpy() - gp.mean_module.constant.item()
    covariance, found = rbf()(x).to_dense().detach().numpy() + 0.09 * np.eye(100), []
    for fold in held_out.split(gp, x.numpy(), None).folds:
        rest = np.delete(np.arange(100), fold)
        found += [*errors[fold] - covariance[fold][:, rest] @ np.linalg.solve(covariance[rest][:, rest], errors[rest])]
    assert "on 100 rows in 10 folds" in printed
    assert gp.metadata[SCORES][0]["rmse"][0] == pytest.approx(rms(found), rel=1e-3)


def test_the_dense_folds_of_a_volume_are_those_of_its_map():
    x, given = uniform(40, [1.5] * 3).numpy(), recipes.Given([1.0], [1.0, 3.0], [0.3, 0.5])
    rows = Measurements(x, np.c_[np.sin(x.sum(1)), 3 * x[:, 0]], None)
    gp = recipes.rbf_map(3, 2, given).update(*rows.rows(slice(30)))
    found = held_out.cross_validate(gp, rows, None, [np.arange(30, 40)], lambda *_: None)
    expected = held_out.residuals(gp, rows.rows(slice(30, None)), None)
    assert found.errors[30:] == pytest.approx(expected.errors, abs=0.005)
    assert found.std[30:] == pytest.approx(expected.std, rel=0.01)


@pytest.mark.parametrize("count", [100, 5000])
def test_readings_at_one_place_are_held_out_together(count):
    x = np.tile(np.linspace(0, 1, count), 3)[:, None]  # three passes along one track
    split = held_out.split(None, x, None)
    parts = split.folds or list(split.held.values())
    assert len(parts) == (10 if count == 100 else 2)
    assert all(set(np.unique(x[part], return_counts=True)[1]) == {3} for part in parts)


@pytest.mark.filterwarnings("default::gpytorch_localgrid.AccuracyWarning")
def test_an_rbf_map_gets_a_trend_if_the_values_lie_on_a_steep_one():
    rows = simulated(400, noise=0.05)
    rows.z += 60 * rows.x + 25 * rows.y
    gp, printed = mapped(rows[:300], "--kernel rbf")
    answers = predicted(rows[300:])
    assert "with slopes" in printed
    assert gp.likelihood.noise.sqrt().item() == pytest.approx(0.05, rel=0.15)
    assert rms(answers.z - answers["mean"]) < 0.08
    rows[:1].assign(x=500).to_csv("q.csv", index=False)
    assert "mostly the fitted trend" in outcome("predict a.lgm q.csv -o out.csv").stderr
    assert "with slopes" not in mapped(rows[:300], "--kernel rbf --no-trend")[1]


def test_gps_stations_that_are_listed_several_times(public_data):
    """Linear interpolation has an RMSE of about 2.4 mm a year at new stations."""
    rows = pd.read_csv(public_data / "surveys/gps.csv.gz")
    new = (rows.lon.round(3) * 1000).round() % 5 == 0
    printed = mapped(rows[~new])[0].metadata[SCORES][0]["rmse"][0]
    answers = predicted(rows[new])
    errors = answers.velocity - answers["mean"]
    assert rms(errors) < 2
    assert printed == pytest.approx(rms(errors), rel=0.35)
    assert (errors.abs() < 1.96 * answers.measurement_std).mean() > 0.9


def test_dose_rates_with_a_release_get_a_round_kernel(public_data):
    rows = pd.read_csv(public_data / "surveys/sic2004.csv.gz")
    lengths = mapped(rows[rows.train == 1][["x", "y", "joker"]], "--kernel rbf")[0].covar_module.base_kernel.lengthscale
    assert lengths.max() < 2 * lengths.min()
