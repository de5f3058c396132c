import numpy as np
import pandas as pd
import pytest
import roma
import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid.navigation.simulation import laps

from ..navigation.walks import error, new_slam, walk
from .running import localgrid, outcome, refusal

ODOMETRY = "--position-std 0.02,0.02,0.004 --rotation-std 0.0006,0.0006,0.003"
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
    localgrid(f"localize log.csv --map path.lgm -o again.tum --particles 300 {ODOMETRY}")
    assert path_error("again.tum") < 0.6 * error(TRUTH.log.positions, TRUTH)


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
    ],
    ids=["long quaternions", "backwards", "unnamed quaternions", "unnamed field", "short"],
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
