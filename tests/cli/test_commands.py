import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.image import imread
from typer.testing import CliRunner

import gpytorch_localgrid as lg
from gpytorch_localgrid.cli import app
from gpytorch_localgrid.plot import default_bounds, map_figure

from ..reference import BATCH, assert_within, draw, errors, exact, rbf, rbf_map, uniform
from .running import localgrid, outcome, refusal

GIVEN = "--kernel rbf --lengthscale 2 --signal-std 3 --noise-std 0.2"


@pytest.fixture(autouse=True)
def survey(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = uniform(400, [20.0, 20.0])
    table = pd.DataFrame({"east": x[:, 0], "north": x[:, 1], "depth": 50 + draw(rbf(2.0, 9.0), x, 0.2)})
    for name, rows in (("all.csv", table), ("first.csv.gz", table[:250]), ("second.csv", table[250:])):
        rows.to_csv(name, index=False)
    pd.DataFrame({"id": ["007", "=1+1", "NA"], "north": ["1.50", "8", "30"], "east": [2, 9, 5]}).to_csv(
        "queries.csv", index=False
    )
    return table


def assert_predicts(map_file, table, noise=0.04):
    localgrid(f"predict {map_file} queries.csv -o out.csv")
    found, prior = pd.read_csv("out.csv"), lg.load(map_file).mean_module.constant.item()
    x, y, queries, mean, std = (
        torch.tensor(values.to_numpy(float))
        for values in (table[["east", "north"]], table.depth, found[["east", "north"]], found["mean"], found["std"])
    )
    true_mean, covariance = exact(rbf(2.0, 9.0), x, y - prior, noise, queries)
    assert_within(errors(mean, std, true_mean + prior, covariance.diagonal().sqrt()), BATCH)
    return found


def test_every_command_on_another_device(survey, device):
    for words in (
        f"map first.csv.gz -o one.lgm {GIVEN}",
        "map second.csv -o two.lgm --like one.lgm",
        "merge one.lgm two.lgm -o both.lgm",
        "update one.lgm second.csv",
        "predict both.lgm queries.csv -o there.csv",
        "export both.lgm -o both.png --pixels 10",
    ):
        localgrid(words, "--device", device)
    assert_predicts("one.lgm", survey)
    np.testing.assert_allclose(pd.read_csv("there.csv")["std"], assert_predicts("both.lgm", survey)["std"], rtol=1e-6)


@pytest.mark.parametrize("name", ["gpu", "cuda:99", "meta", "hpu"])
def test_a_device_that_cannot_be_used(name):
    result = CliRunner().invoke(app, ["map", "all.csv", "-o", "site.lgm", "--device", name])
    assert result.exit_code == 1
    assert re.search(f"--device {name} .* Use --device cpu", result.output)


def test_map_and_predict(survey):
    localgrid(f"map first.csv.gz second.csv -o site.lgm {GIVEN}")
    found = assert_predicts("site.lgm", survey)
    assert list(found) == ["id", "north", "east", "mean", "std", "measurement_std"]
    np.testing.assert_allclose(found.measurement_std**2, found["std"] ** 2 + 0.04)
    assert [line.split(",")[:2] for line in Path("out.csv").read_text().splitlines()[1:]] == [
        ["007", "1.50"],
        ["'=1+1", "8"],
        ["NA", "30"],
    ]


def test_map_reports_what_it_fitted_and_how_well():
    report = localgrid("map all.csv -o site.lgm --kernel rbf --signal-std 3")
    assert float(re.search(r"lengthscale +([\d.]+) along east", report)[1]) == pytest.approx(2, rel=0.1)
    assert "signal std   3\n" in report
    assert 0.15 < float(re.search(r"RMSE ([\d.]+)", report)[1]) < 0.6
    assert float(re.search(r"coverage ([\d.]+)%", report)[1]) > 85
    info = localgrid("info site.lgm")
    assert "400 measurements" in info
    assert all(line in info for line in report.splitlines()[1:-1])


def test_update_and_merge_give_the_map_of_all_rows(survey):
    localgrid(f"map first.csv.gz -o first.lgm {GIVEN}")
    localgrid(f"map second.csv -o second.lgm {GIVEN}")
    localgrid("map second.csv -o like.lgm --like first.lgm")
    for other in ("second.lgm", "like.lgm"):
        localgrid(f"merge first.lgm {other} -o both.lgm")
        assert_predicts("both.lgm", survey)
    survey[250:].rename(columns={"depth": "d"}).iloc[:, ::-1].to_csv("renamed.csv", index=False)
    localgrid("update first.lgm renamed.csv --target d")
    assert_predicts("first.lgm", survey)


def test_a_noise_column_holds_standard_deviations(survey):
    survey.assign(sigma=np.tile([0.2, 0.2, 0.2, 2.0], 100)).to_csv("noisy.csv", index=False)
    localgrid("map noisy.csv -o site.lgm --noise sigma --kernel rbf --lengthscale 2 --signal-std 3")
    found = assert_predicts("site.lgm", survey, torch.tensor([0.04, 0.04, 0.04, 4.0] * 100))
    np.testing.assert_allclose(found.measurement_std**2, found["std"] ** 2 + 0.04)


def test_several_targets(survey):
    survey.assign(cold=-1000 * survey.depth).to_csv("two.csv", index=False)
    localgrid("map two.csv -o site.lgm --kernel rbf --target depth,cold")
    localgrid("predict site.lgm queries.csv -o out.csv")
    found = pd.read_csv("out.csv")
    np.testing.assert_allclose(found.cold_mean, -1000 * found.depth_mean, rtol=1e-3)
    np.testing.assert_allclose(found.cold_measurement_std, 1000 * found.depth_measurement_std, rtol=0.02)


def test_predict_keeps_every_row_and_column():
    localgrid(f"map all.csv -o site.lgm {GIVEN}")
    Path("holes.csv").write_text("east,north,mean\n1,1,a\n,2,b\n")
    assert "2 rows, 1 skipped" in localgrid("predict site.lgm holes.csv -o out.csv --skip-invalid")
    found = pd.read_csv("out.csv")
    assert (found.query_mean.tolist(), found["mean"].isna().tolist()) == (["a", "b"], [False, True])


@pytest.mark.parametrize("dims", [1, 2, 3])
def test_export(dims):
    x = uniform(20, [1.0] * dims)
    lg.save(rbf_map(noise_std=1.0).update(x, x[:, 0]), "site.lgm")
    localgrid("export site.lgm -o site.png --pixels 20")
    assert imread("site.png").std() > 0.1


def test_the_picture_is_the_right_way_up_and_labelled():
    gp = rbf_map().update([[0.0, 0.0], [20.0, 10.0], [15.0, 2.0]], [0.0, 0.0, 5.0])
    figure = map_figure(gp, ["$east_{$", "north"], ["depth"], default_bounds(gp), 100)
    figure.savefig("site.png")  # the name is not valid TeX
    image = figure.axes[0].images[0]
    (left, right, bottom, top), values = image.get_extent(), image.get_array()
    row, column = np.divmod(values.argmax(), values.shape[1])
    assert image.origin == "lower"
    place = (
        left + (column + 0.5) / values.shape[1] * (right - left),
        bottom + (row + 0.5) / values.shape[0] * (top - bottom),
    )
    assert place == pytest.approx((15, 2), abs=0.2)
    assert [axes.get_ylabel() for axes in figure.axes] == ["north", "north", "depth", "standard deviation of depth"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("map nothing.csv -o new.lgm", "nothing.csv: No such file"),
        ("map all.csv -o nowhere/new.lgm", "folder does not exist"),
        ("map all.csv -o all.csv", "would overwrite"),
        ("map all.csv all.csv -o new.lgm", "twice"),
        ("map all.csv -o new.lgm --target height", "no column 'height'; its columns are east, north, depth"),
        ("map all.csv -o new.lgm --inputs east,depth --target depth", "one role"),
        ("map all.csv -o new.lgm --lengthscale 1,2,3", "one for each of east, north"),
        ("map all.csv -o new.lgm --noise-std -1", "positive"),
        ("map all.csv -o new.lgm --kernel rbf --lengthscale 1e-4 --memory-limit 0.001", "would take about"),
        ("map all.csv -o new.lgm --spacing 0.5", "--spacing needs --kernel"),
        ("map all.csv -o new.lgm --kernel rbf --spacing 2", "from 0.3 to 1"),
        ("map all.csv -o new.lgm --kernel rbf --fields 2", "only be given for --kernel matern"),
        ("map all.csv -o new.lgm --smoothness 1.5", "In 2-D, --smoothness is 1 or 2"),
        ("map all.csv -o new.lgm --fields 2 --lengthscale 2", "one field"),
        ("map all.csv -o new.lgm --period up=360", "as in north=360"),
        ("map all.csv -o new.lgm --period north=0", "positive"),
        ("map all.csv -o new.lgm --like site.lgm --no-trend", "cannot also be given"),
        ("map all.csv -o new.lgm --like site.lgm --smoothness 0", "cannot also be given"),
        ("map all.csv -o new.lgm --like site.lgm --memory-limit 0", "only option is --memory-limit"),
        ("map all.csv second.csv -o new.lgm --noise-std 1,2,3", "one for each of all.csv, second.csv"),
        ("map site.lgm -o new.lgm", "site.lgm is not"),
        ("update site.lgm second.csv bad.csv", "bad.csv, line 3, column 'depth'"),
        ("update site.lgm second.csv --inputs east,East", "one role"),
        ("update site.lgm second.csv --inputs north,east", "map's order"),
        ("update site.lgm second.csv --noise sigma", "--noise ''"),
        ("update all.csv second.csv", "not a map file"),
        ("merge site.lgm other.lgm -o new.lgm", "site.lgm and other.lgm.*lengthscale"),
        ("merge site.lgm site.lgm -o new.lgm", "twice"),
        ("predict site.lgm bad.csv -o new.csv --noise depth", "bad.csv, line 3"),
        ("predict site.lgm queries.csv -o new.csv --inputs east", "takes 2 column names"),
        ("export site.lgm -o new.jpg", r"\.png"),
        ("export site.lgm -o new.png --bounds 5,1,0,1", "higher"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(words, message):
    localgrid(f"map first.csv.gz -o site.lgm {GIVEN}")
    lg.save(rbf_map().update([[0.0, 0.0]], [1.0]), "other.lgm")
    Path("bad.csv").write_text("east,north,depth\n1,2,3\n4,5,nan\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = CliRunner().invoke(app, words.split(), catch_exceptions=False)
    assert result.exit_code == 1
    assert re.search(f"^Error: .*{message}", result.stderr)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("words", [["--help"], ["map", "--help"], ["--version"]])
def test_help_does_not_import_torch(words):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "gpytorch_localgrid", *words],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "typer" in result.stderr
    assert not re.search(r"\| +(torch|numpy)$", result.stderr, re.MULTILINE)


def test_demo(monkeypatch):
    report = localgrid("demo -o results")
    assert float(re.search(r"RMSE ([\d.]+) m", report)[1]) < 10
    assert 90 < float(re.search(r"([\d.]+)%\.", report)[1]) < 98
    assert lg.load("results/terrain.lgm").num_points == len(pd.read_csv("results/survey.csv"))
    assert imread("results/terrain.png").std() > 0.1

    # A second run may replace these files, but only while the survey is the demo's.
    monkeypatch.setattr("gpytorch_localgrid.io.tables.write_table", lambda *_: sys.exit(7))
    outcome("demo -o results", status=7)
    with Path("results/survey.csv").open("a") as survey:
        survey.write("1,2,3\n")
    assert "has changed since" in refusal("demo -o results")


def test_sound(public_data):
    localgrid(
        "map -o sound.lgm --kernel rbf --lengthscale 10.895 --signal-std 0.009 --noise-std 0.002",
        public_data / "sound/train.csv.gz",
    )
    localgrid("predict -o out.csv sound.lgm", public_data / "sound/test.csv.gz")
    found = pd.read_csv("out.csv")
    assert (found["mean"] - found.amplitude).abs().mean() / found.amplitude.abs().mean() < 0.2
