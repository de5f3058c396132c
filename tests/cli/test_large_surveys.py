"""Surveys that are too large to hold, simulated by lowering the limits."""

import numpy as np
import pandas as pd
import pytest
import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid.io.surveys import sampling, survey_files
from gpytorch_localgrid.io.surveys.survey import SCORES, Columns
from gpytorch_localgrid.io.surveys.survey_files import Reading, SurveyFiles
from gpytorch_localgrid.io.tables import open_table

from ..reference import assert_exact
from .running import localgrid, refusal

GIVEN = "--kernel rbf --lengthscale 2 --signal-std 1"


@pytest.fixture(autouse=True)
def small_limits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sampling, "MOST_ROWS", 1000)
    monkeypatch.setattr(survey_files, "_BATCH_ROWS", 700)


def waves(x):
    return np.sin(x[:, 0] / 1.3) * np.cos(x[:, -1] / 1.7)


def write(x, y, noises, names=("x", "y", "z")):
    """A file for each noise. Returns their names, and the values."""
    y = y + np.random.default_rng(1).normal(size=y.shape) * np.repeat(noises, len(x) // len(noises))[:, None]
    for number, rows in enumerate(np.split(np.c_[x, y], len(noises))):
        pd.DataFrame(rows, columns=names).to_csv(f"{number}.csv", index=False)
    return " ".join(f"{number}.csv" for number in range(len(noises))), y


def scattered(count, side, dims=2):
    return side * np.random.default_rng(0).random((count, dims))


@pytest.mark.parametrize("command", ["map", "update", "like"])
def test_every_row_counts_once_with_its_files_noise(command):
    x, noises = scattered(2400, 20), [0.1, 0.3, 0.1, 0.2]
    files, y = write(x, waves(x)[:, None], noises)
    if command == "update":
        localgrid(f"map 0.csv -o a.lgm {GIVEN} --noise-std 0.1")
        localgrid("update a.lgm 1.csv 2.csv 3.csv --noise-std 0.3,0.1,0.2")
    elif command == "like":
        localgrid(f"map 0.csv -o first.lgm {GIVEN} --noise-std 0.1")
        localgrid(f"map {files} -o a.lgm --like first.lgm --noise-std 0.1,0.3,0.1,0.2")
    else:
        assert "Read 2,400 measurements" in localgrid(f"map {files} -o a.lgm {GIVEN} --noise-std 0.1,0.3,0.1,0.2")
    gp, queries = lg.load("a.lgm"), torch.from_numpy(x[:100] + 0.3)
    data = (torch.from_numpy(each) for each in (x, y[:, 0], np.repeat(noises, 600) ** 2))
    assert gp.num_points == 2400
    assert_exact(gp, *data, queries, mean=gp.mean_module.constant.item())


def test_a_sample_tells_detail_from_noise_where_a_uniform_one_has_no_close_pairs():
    x = scattered(40_000, 20_000, 1)
    files, _ = write(x, np.sin(x / 1.3) * np.cos(x / 3.1), [0.05, 0.2], ("t", "v"))
    printed = localgrid(f"map {files} -o a.lgm --kernel rbf")
    noises = [float(line.split()[-1]) for line in printed.splitlines() if line.startswith("Noise std of")]
    gp = lg.load("a.lgm")
    assert noises == pytest.approx([0.05, 0.2], rel=0.25)
    assert gp.num_points == 40_000
    assert gp.metadata[SCORES][0]["rmse"][0] == pytest.approx(0.17, abs=0.05)


def test_a_track_is_sampled_in_runs():
    angles = np.linspace(0, 60, 12_000)
    x = np.c_[3 * np.sin(angles), 3 * np.sin(1.13 * angles)]
    field = np.c_[np.cos(x[:, 0]) * np.sin(x[:, 1]), np.sin(x[:, 0]) * np.cos(x[:, 1])]
    files, _ = write(x, field, [0.2], ("x", "y", "mx", "my"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "MOST_ROWS", 5000)
        localgrid(f"map {files} -o a.lgm --inputs x,y --target mx,my --kernel curl-free --lengthscale 1.2")
    gp = lg.load("a.lgm")
    assert gp.num_points == 12_000
    assert np.abs(gp(x[::50]).mean.numpy() - field[::50]).mean() < 0.03


def test_a_fault_in_a_later_batch_leaves_the_map_as_it_was(tmp_path):
    x = scattered(2400, 20)
    write(x, waves(x)[:, None], [0.1] * 4)
    localgrid(f"map 0.csv -o a.lgm {GIVEN} --noise-std 0.1")
    before = (tmp_path / "a.lgm").read_bytes()
    with open("3.csv", "a") as file:
        file.write("1,2,\n")
    assert "3.csv, line 602" in refusal("update a.lgm 1.csv 2.csv 3.csv")
    assert (tmp_path / "a.lgm").read_bytes() == before
    assert "Skipped 1 row" in localgrid("update a.lgm 1.csv 2.csv 3.csv --skip-invalid")
    assert lg.load("a.lgm").num_points == 2400


def test_a_sample_is_the_same_in_any_grouping_and_survives_a_parked_sensor(tmp_path):
    x = scattered(4000, 20)
    x[1000:] = 5
    write(x, waves(x)[:, None], [0.1] * 4)
    tables = [open_table(tmp_path / f"{number}.csv") for number in range(4)]
    files = SurveyFiles(tables, Reading(Columns(["x", "y"], ["z"])))

    def in_pairs(function, parts, combine):
        a, b, c, d = map(function, parts)
        return combine(combine(a, b), combine(c, d))

    here, there = (sampling.draw(files, None, fold) for fold in (sampling.fold_here, in_pairs))
    assert (here.total, len(here.rows.x)) == (4000, 1000)
    assert np.array_equal(here.rows.y, there.rows.y)
    focused = sampling.focused(here, 0.01)
    assert focused.keys.min() > 0.01
    assert (focused.files == 0).sum() > 250


def test_dates_are_an_axis_in_seconds_and_do_not_mix_with_numbers():
    times = pd.date_range("2024-02-20", periods=400, freq="h")
    pd.DataFrame({"time": times, "level": np.sin(np.arange(400) / 10)}).to_csv("tide.csv", index=False)
    pd.DataFrame({"time": ["2024-02-20T17:00:00+02:00"]}).to_csv("when.csv", index=False)
    pd.DataFrame({"time": [45342.5]}).to_csv("serial.csv", index=False)
    localgrid("map tide.csv -o a.lgm --kernel rbf --lengthscale 36000 --signal-std 1 --noise-std 0.01")
    localgrid("predict a.lgm when.csv -o out.csv")
    assert pd.read_csv("out.csv")["mean"][0] == pytest.approx(np.sin(1.5), abs=0.005)
    assert "holds numbers, but the map has dates" in refusal("predict a.lgm serial.csv -o out.csv")
