"""Curl-free maps and uncertain poses on the command line."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

import gpytorch_localgrid as lg
from gpytorch_localgrid.plot import magnetic_figure

from ..models.test_magnetic_fitting import array, field, scattered
from .running import localgrid, refusal

FIELD = ["mx", "my", "mz"]
CURL_FREE = "--kernel curl-free --inputs x,y --target mx,my,mz"
GIVEN = "--lengthscale 1 --signal-std 5 --noise-std 0.3"


@pytest.fixture(autouse=True)
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, y = scattered(120)
    turns = Rotation.from_rotvec(np.random.default_rng(0).normal(size=(120, 3)))
    names = ["x", "y", *FIELD, "bx", "by", "bz", "qx", "qy", "qz", "qw"]
    table = pd.DataFrame(np.c_[x, y, turns.inv().apply(y), turns.as_quat()], columns=names)
    for name, rows in {"all": table, "a": table[:60], "b": table[60:]}.items():
        rows.to_csv(f"{name}.csv", index=False)
    x, y = array(60, scalar=True)
    table = pd.DataFrame(np.c_[x.reshape(-1, 2), y.ravel()], columns=["x", "y", "v"])
    table[FIELD] = array(60, scalar=False)[1].reshape(-1, 3)
    table["pose"] = [f"p{row // 5 % 30}" for row in range(300)]
    table[:150].to_csv("first.csv", index=False)
    table[150:].to_csv("second.csv", index=False)


def printed(text, label):
    return float(re.search(rf"{label} +([-\d.e]+)", text)[1])


def predicted(name):
    localgrid(f"predict {name} a.csv -o out.csv")
    return pd.read_csv("out.csv").filter(regex="mean|std")


def test_a_fitted_map_is_described_and_answers():
    text = localgrid(f"map all.csv {CURL_FREE} -o m.lgm")
    for label, value in {"lengthscale": 1, "signal std": 5, "noise std": 0.3, "redundancy": 1}.items():
        assert printed(text, label) == pytest.approx(value, rel=0.25)
        assert printed(localgrid("info m.lgm"), label) == printed(text, label)
    assert "Held-out error of mz" in text
    answers, truth = predicted("m.lgm"), field(scattered(120)[0][:60])
    assert np.abs(answers.filter(like="mean").to_numpy() - truth).mean() < 0.25
    added = answers.mx_measurement_std**2 - answers.mx_std**2
    np.testing.assert_allclose(added, printed(text, "noise std") ** 2, rtol=1e-3)


def test_the_signal_std_is_the_anomalies_whatever_the_lengthscale():
    text = localgrid(f"map a.csv {CURL_FREE} --signal-std 8 --redundancy 2 -o m.lgm")
    assert (printed(text, "signal std"), printed(text, "redundancy")) == (8, 2)
    assert 1.02 < printed(text, "lengthscale") < 1.5
    localgrid(f"map a.csv {CURL_FREE} --lengthscale 2 --signal-std 3 --noise-std 1 -o m.lgm")
    assert lg.load("m.lgm").covar_module.outputscale.item() == pytest.approx(36)


def test_update_merge_and_body_frame_give_the_same_map():
    localgrid(f"map all.csv {CURL_FREE} {GIVEN} --redundancy 3 -o all.lgm")
    body = "--kernel curl-free --inputs x,y --target bx,by,bz --quaternion qw,qx,qy,qz"
    localgrid(f"map a.csv {body} {GIVEN} --redundancy 3 -o a.lgm")
    localgrid("map b.csv --like a.lgm -o b.lgm")
    localgrid("merge a.lgm b.lgm -o merged.lgm")
    localgrid("update a.lgm b.csv")
    for name in ("merged.lgm", "a.lgm"):
        np.testing.assert_allclose(predicted(name), predicted("all.lgm"), atol=0.01)


def test_the_picture_fades_away_from_the_readings():
    localgrid(f"map all.csv {CURL_FREE} {GIVEN} -o m.lgm")
    assert "Wrote m.png" in localgrid("export m.lgm --pixels 20 -o m.png")
    figure = magnetic_figure(lg.load("m.lgm"), "xy", FIELD, np.array([[0.0, 0], [10, 10]]), 20)
    (magnitude,) = next(axes for axes in figure.axes if axes.get_title() == "magnitude").images
    assert (magnitude.get_alpha()[4, 4], magnitude.get_alpha()[-1, -1]) == (1, 0)
    assert magnitude.get_array()[4, 6] == pytest.approx(np.linalg.norm(field(np.array([3.25, 2.25]))), abs=0.5)


def test_poses_are_per_file_held_out_whole_and_remembered():
    text = localgrid("map first.csv second.csv --inputs x,y --target v --group pose --position-std 0.1 -o m.lgm")
    assert "60 poses of 5 rows" in text
    assert "300 rows of 60 whole poses in 5 folds" in text
    assert printed(text, "noise std") == pytest.approx(0.15, rel=0.3)
    assert isinstance(gp := lg.load("m.lgm"), lg.NoisyInputMap)
    assert gp.likelihood.shared
    assert "30 poses" in localgrid("update m.lgm first.csv")
    assert "30 poses" in localgrid("map second.csv --like m.lgm -o other.lgm")
    assert "600 measurements" in localgrid("merge m.lgm other.lgm -o both.lgm")
    assert list(predicted("both.lgm")) == ["mean", "std", "measurement_std"]
    assert "no group column 'pose'" in refusal("update m.lgm a.csv --target mx")


def test_the_other_kinds_of_uncertain_pose():
    localgrid(f"map first.csv --inputs x,y --target v {GIVEN} --position-std 0.1,0 -o nigp.lgm")
    likelihood = lg.load("nigp.lgm").likelihood
    assert not likelihood.shared
    assert likelihood.input_covar.diagonal().tolist() == pytest.approx([0.01, 0])
    assert "made with --group" in refusal("update nigp.lgm second.csv --group pose")
    errors = "--group pose --position-std 0.1 --orientation-std 0.01"
    level = "--kernel curl-free --inputs x,y --target mx,my"
    assert "turn std     0.01 rad" in localgrid(f"map first.csv {level} {GIVEN} {errors} -o m.lgm")


def test_rows_without_a_label_or_a_rotation_are_named_or_skipped():
    table = pd.read_csv("a.csv").assign(pose=1_700_000_000_000_000_000 + np.arange(60) // 2).astype({"pose": str})
    table.loc[3, "pose"], table.loc[7, "qw"] = "", 5
    table.to_csv("bad.csv", index=False)
    grouped = f"map bad.csv --inputs x,y --target mz {GIVEN} --group pose --position-std 0.01 -o m.lgm"
    assert "line 5" in refusal(grouped)
    assert "30 poses of 1 to 2 rows" in localgrid(f"{grouped} --skip-invalid")
    turned = f"map bad.csv {CURL_FREE} {GIVEN} --quaternion qw,qx,qy,qz -o m.lgm"
    assert "line 9" in refusal(turned)
    assert "Skipped 1 row" in localgrid(f"{turned} --skip-invalid")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--kernel curl-free", "needs its columns named"),
        ("--kernel curl-free --inputs x,y --target mx", "3 components"),
        (f"{CURL_FREE} --fields 2", "--kernel matern"),
        (f"{CURL_FREE} --no-trend", "--kernel matern"),
        (f"{CURL_FREE} --signal-std 1,2,3", "a positive number"),
        (f"{CURL_FREE} --quaternion qx,qy,qz,qw", "scalar part first: qw,qx,qy,qz"),
        ("--quaternion qw,qx,qy,qz", "--kernel curl-free"),
        ("--redundancy 3", "--kernel curl-free"),
        ("--group qw", "no --position-std"),
        ("--kernel matern --position-std 1", "--kernel rbf"),
        ("--position-std 1 --smoothness 1", "has no --position-std"),
        ("--position-std 1 --orientation-std 0.1", "--group"),
        ("--inputs x,y --target mx,my --position-std 1", "one --target"),
        ("--inputs x,y --target mx --position-std 1,1,1", "one for each of x, y"),
        ("--inputs x,y --target mx --position-std 0", "exact"),
        (f"{CURL_FREE} --position-std 1 --orientation-std 5", "radians"),
        ("--like m.lgm --position-std 1", "--like"),
    ],
)
def test_options_that_do_not_apply_are_refused(words, message):
    assert message in refusal(f"map a.csv {words} -o out.lgm")
