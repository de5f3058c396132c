import contextlib
import os

import numpy as np
import pandas as pd
import pytest
import roma
import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid.cli import app
from gpytorch_localgrid.cli.tracking import slam_results
from gpytorch_localgrid.navigation.slam.simulation import laps
from gpytorch_localgrid.plot.path_field import field_along

from ..navigation.walks import error, new_slam, walk
from .running import localgrid, outcome, refusal

ODOMETRY = "--position-std 0.02,0.02,0.004 --rotation-std 0.0006,0.0006,0.003"
FIELD = "--lengthscale 1 --signal-std 1000 --noise-std 300"
TRUTH = walk(laps(1.5, 4, 0.25), drift=0.3)


@pytest.fixture
def table(tmp_path, monkeypatch):
    """The columns are in an unusual order, beside one that is no magnetometer's."""
    monkeypatch.chdir(tmp_path)
    positions, rotations, readings = TRUTH.log
    values = torch.cat([positions, roma.rotmat_to_unitquat(rotations), 1e3 * readings], 1).numpy()
    frame = pd.DataFrame(values, columns=["px", "py", "pz", "qx", "qy", "qz", "qw", "mag_x", "mag_y", "mag_z"])
    frame = frame.assign(t=np.arange(len(frame)) / 10, temperature=20.0).iloc[:, ::-1]
    frame.loc[7, "mag_y"] = np.nan
    frame.to_csv("log.csv", index=False)
    return frame


def path_error(name):
    return error(torch.from_numpy(np.loadtxt(name)[:, 1:4]), TRUTH)


def test_a_log_gives_a_path_a_picture_and_a_map_to_localize_in(table, tmp_path):
    assert "1 reading missing" in localgrid(f"slam log.csv -o path.tum --smooth {ODOMETRY}")
    assert np.loadtxt("path.tum")[:, 0] == pytest.approx(table.t.to_numpy())
    assert path_error("path.tum") < 0.5 * error(TRUTH.log.positions, TRUTH)
    assert (tmp_path / "path.png").stat().st_size > 10_000
    assert lg.load("path.lgm").metadata["sensor_bias"] == pytest.approx(1e3 * TRUTH.bias.numpy(), abs=400)
    drift = np.outer(np.arange(14), [0.04, -0.04, 0])
    path = np.loadtxt("path.tum")[:14, 1:4]
    table[:14].assign(**dict(zip(["px", "py", "pz"], (path + drift).T, strict=True))).to_csv("again.csv", index=False)
    localgrid("localize again.csv --map path.lgm -o again.tum --particles 300 --position-std 0.08,0.08,0.004")
    assert np.linalg.norm(np.loadtxt("again.tum")[:, 1:4] - path) < 0.6 * np.linalg.norm(drift)

    gp = lg.load("path.lgm")
    image, bounds = field_along(gp, torch.from_numpy(path))
    columns, rows = ((path - np.r_[bounds[0], 0])[:, :2] / (bounds[1] - bounds[0]) * image.shape[::-1]).astype(int).T
    assert image[rows, columns] == pytest.approx(gp(path).mean.norm(dim=1).numpy(), rel=0.01)
    assert np.isnan(image[0, -1])


def test_a_log_without_orientations_is_taken_as_in_world_axes(table):
    fields = dict(zip(["mx", "my", "mz"], TRUTH.fields.T.numpy(), strict=True))
    table[["t", "px", "py"]].assign(**fields)[:12].to_csv("flat.csv", index=False)
    result = outcome("slam flat.csv -o path.tum --lengthscale 1 --signal-std 1 --noise-std 0.3")
    assert "world axes" in result.stderr
    assert np.loadtxt("path.tum")[:, 3:] == pytest.approx(np.tile([0, 0, 0, 0, 1], (12, 1)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.assign(qw=2 * frame.qw), "quaternion"),
        (lambda frame: frame[::-1], "time runs backwards"),
        (lambda frame: frame.rename(columns={"qw": "q0"}), "q0"),
        (lambda frame: frame.rename(columns={"mag_x": "a"}), "--target"),
        (lambda frame: frame[:5], "too few readings"),
        (lambda frame: frame.assign(mag_x=0, mag_y=0, mag_z=0), "all zero"),
    ],
    ids=["long quaternions", "backwards", "unnamed quaternions", "unnamed field", "short", "zeros"],
)
def test_a_bad_log_is_refused(table, tmp_path, change, message):
    change(table).to_csv("log.csv", index=False)
    assert message in refusal("slam log.csv -o path.tum")
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]


def test_other_maps_and_saved_filters_are_not_replaced(table):
    slam = new_slam()
    lg.save(slam, "site.lgm")
    assert "did not write" in refusal("slam log.csv -o site.tum")
    assert "holds a SLAM filter" in refusal("update site.lgm log.csv")
    assert "The map goes beside it" in refusal("slam log.csv -o path.lgm")


def test_its_own_map_is_replaced_only_until_something_is_added(table, tmp_path):
    table[:1].to_csv("log.csv", index=False)
    localgrid(f"slam log.csv -o path.tum {FIELD}")
    assert slam_results.map_beside(tmp_path / "path.tum", tmp_path / "log.csv") == tmp_path / "path.lgm"
    lg.save(lg.load("path.lgm").update([[0.1, 0.0, 0.0]], [[3e3, 0.0, -7e3]]), "path.lgm")
    assert "changed since" in refusal("slam log.csv -o path.tum")
    (tmp_path / "path.lgm").write_text("notes")
    assert "did not write" in refusal("slam log.csv -o path.tum")


def test_held_readings_and_jumps_are_reported_and_a_map_too_large_spares_the_path(table, monkeypatch):
    def too_large(gp):
        raise lg.MapSizeError

    monkeypatch.setattr(slam_results.steps, "solve", too_large)
    table.loc[[2, 3], ["mag_x", "mag_y", "mag_z"]] = table.loc[1, ["mag_x", "mag_y", "mag_z"]].to_numpy()
    table.loc[10:, "px"] += 4
    table.loc[11:, ["t", "py"]] += 4  # a pause in the recording
    table.loc[4:, "mag_x"] = np.nan
    table[:14].to_csv("log.csv", index=False)
    result = outcome(f"slam log.csv -o path.tum {FIELD}", status=1)
    assert "Skipped 2 readings equal" in result.stdout
    assert "jumps 1 time, first by 3.99 at t = 1." in result.stderr
    assert "only the path was written" in result.stderr
    assert len(np.loadtxt("path.tum")) == 14


def test_singular_equations_end_in_a_message(table, monkeypatch):
    monkeypatch.setattr(lg.MagneticSLAM, "run", lambda *_, **__: torch.linalg.cholesky(-torch.eye(2)))
    assert "became singular" in refusal(f"slam log.csv -o path.tum {FIELD}")


def test_standard_output_gets_the_path_alone(table, tmp_path):
    table[:3].to_csv("log.csv", index=False)
    (tmp_path / "all.tum").write_text("9 0 0 0 0 0 0 1\n")
    with (tmp_path / "all.tum").open("a") as stream, contextlib.redirect_stdout(stream):
        app(f"slam log.csv -o all.tum {FIELD}".split(), standalone_mode=False)
    assert np.loadtxt("all.tum")[:, 0].tolist() == [9, 0, 0.1, 0.2]
    assert sorted(os.listdir()) == ["all.tum", "log.csv"]


def test_update_subtracts_the_bias_that_a_map_holds(table):
    gp = lg.MagneticFieldGP(new_slam().covar_module, new_slam().likelihood).update([[0.0, 0.0]], [[1.0, 2.0, 3.0]])
    gp.metadata["sensor_bias"] = [10.0, 0.0, 0.0]
    lg.save(gp, "site.lgm")
    half_turn = {"qw": 0, "qx": 0, "qy": 0, "qz": 1}
    pd.DataFrame({"x": [0], "y": 0, "mx": 9, "my": -2, "mz": 3} | half_turn).to_csv("more.csv", index=False)
    assert "Subtracted" in localgrid("update site.lgm more.csv --quaternion qw,qx,qy,qz")
    assert lg.load("site.lgm")([[0.0, 0.0]]).mean[0].tolist() == pytest.approx([1, 2, 3], abs=0.01)


@pytest.mark.parametrize(("rate", "assumed"), [(10, "0.001,0.001,0.005"), (500, "0.0002,0.0002,0.001")])
def test_the_assumed_error_of_a_turn_follows_the_rate(table, rate, assumed):
    table.assign(t=np.arange(len(table)) / rate)[:40].to_csv("log.csv", index=False)
    given = "--lengthscale 1 --signal-std 1000 --noise-std 100"
    assert f"Assuming --rotation-std {assumed}." in outcome(f"slam log.csv -o path.tum {given}").stdout


def advised(maps):
    """The command at the end of a refusal to merge."""
    return refusal(f"merge {maps} -o both.lgm").rpartition("localgrid ")[2]


def test_the_remedy_for_two_slam_maps_that_do_not_merge_works(table):
    table[:40].to_csv("first.csv", index=False)
    table[40:70].to_csv("second.csv", index=False)
    localgrid(f"slam first.csv -o a.tum {ODOMETRY} --lengthscale 1.23456789 --signal-std 987.654321 --noise-std 300")
    localgrid(f"slam second.csv -o b.tum {ODOMETRY} {FIELD}")
    localgrid(advised("a.lgm b.lgm").replace("LOG", "second.csv").replace("PATH", "b"), *ODOMETRY.split())
    localgrid("merge a.lgm b.lgm -o both.lgm")
    assert lg.load("both.lgm").num_points == lg.load("a.lgm").num_points + lg.load("b.lgm").num_points


@pytest.mark.parametrize("maps", ["survey.lgm walk.lgm", "walk.lgm survey.lgm"])
def test_a_survey_is_built_like_a_slam_map_and_never_the_reverse(table, maps):
    table[10:40].to_csv("log.csv", index=False)
    columns = "--inputs px,py,pz --target mag_x,mag_y,mag_z --quaternion qw,qx,qy,qz"
    localgrid(f"slam log.csv -o walk.tum {ODOMETRY} {FIELD}")
    scales = "--lengthscale 2 --signal-std 900 --noise-std 300 --redundancy 1"
    localgrid(f"map log.csv -o survey.lgm --kernel curl-free {columns} {scales}")
    assert advised(maps) == "map --like walk.lgm\n"
    localgrid(f"map --like walk.lgm log.csv -o survey.lgm {columns}")
    localgrid(f"merge {maps} -o both.lgm")
    assert lg.load("both.lgm").num_points == 30 + lg.load("walk.lgm").num_points
