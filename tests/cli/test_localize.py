import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.transform import Rotation

import gpytorch_localgrid as lg
from gpytorch_localgrid.cli.tracking import faults, localize_inputs, localize_results
from gpytorch_localgrid.io.logs import read_log
from gpytorch_localgrid.io.surveys.survey import Columns

from ..navigation.worlds import circle, fields, lattice, magnetic, magnetic_map, noisy, steps
from ..reference import rbf_map
from .running import localgrid, outcome, refusal

TRUTH = circle(45, radius=1.4).numpy()
RUN = "localize log.csv -o path.tum --map floor.lgm --particles 300"


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("floor.lgm").write_bytes(map_file("xy"))
    path = torch.from_numpy(TRUTH[:, :2])
    odometry = steps(path).cumsum(0)
    write_log("px py c b a", path[0] + odometry - odometry[0], noisy(fields(path), 0.1).flip(1))


@pytest.fixture
def _no_picture(monkeypatch):
    monkeypatch.setattr(localize_results, "figure", lambda *_: None)


@functools.cache
def map_file(inputs):
    x = lattice(4, 4) + 2
    gp = rbf_map().update(x, fields(x))
    gp.metadata = Columns(list(inputs), ["a", "b", "c"]).as_metadata()
    lg.save(gp, "floor.lgm")
    return Path("floor.lgm").read_bytes()


def write_log(names, *columns):
    table = np.column_stack([np.arange(len(columns[0])) / 10, *columns])
    pd.DataFrame(table, columns=["t", *names.split()]).to_csv("log.csv", index=False)


def errors():
    return np.linalg.norm(np.loadtxt("path.tum")[:, 1:3] - TRUTH[:, :2], axis=1)


def test_a_log_is_tracked_and_drawn_with_no_options():
    result = outcome("localize log.csv -o path.tum --map floor.lgm")
    assert "Assuming --position-std" in result.stdout
    assert "Effective sample size" in result.stdout
    assert not result.stderr
    assert errors().mean() < 0.15
    assert np.loadtxt("path.tum")[:, 0].tolist() == (np.arange(45) / 10).tolist()
    assert Path("path.png").stat().st_size > 10_000


@pytest.mark.usefixtures("_no_picture")
def test_the_same_seed_gives_the_same_file():
    written = []
    Path("log.csv").write_text("\n".join(Path("log.csv").read_text().splitlines()[:6]))
    for seed in (1, 1, 2):
        localgrid(RUN, "--seed", seed)
        written.append(Path("path.tum").read_bytes())
    assert written[0] == written[1] != written[2]


@pytest.mark.usefixtures("_no_picture")
def test_a_search_finds_a_tilted_sensor_whose_odometry_has_its_own_frame():
    lg.save(magnetic_map(), "floor.lgm")
    true = Rotation.from_euler("z", TRUTH[:, 2:]) * Rotation.from_euler("x", 1.0)
    readings, frame = true.inv().apply(magnetic(torch.from_numpy(TRUTH[:, :2]))), Rotation.from_euler("z", 2.0)
    write_log("x y z qx qy qz qw mx my mz", frame.apply(TRUTH * [1, 1, 0]), (frame * true).as_quat(), readings)
    localgrid(RUN, "--search", "--position-std", 0.03, "--rotation-std", "0,0,0.02")
    assert errors()[-20:].mean() < 0.1
    assert (Rotation.from_quat(np.loadtxt("path.tum")[:, 4:]) * true.inv()).magnitude()[-20:].max() < 0.1


@pytest.mark.usefixtures("_no_picture")
def test_with_no_map_a_second_lap_is_corrected():
    path = circle(80, radius=1.0)[:, :2]
    odometry = path[0] + steps(path, std=0.03, bias=0.004).cumsum(0)
    write_log("px py a b c", odometry, noisy(fields(2 * path), 0.05))
    assert "With no map" in localgrid("localize log.csv -o path.tum --particles 100 --position-std 0.04")
    estimate = torch.from_numpy(np.loadtxt("path.tum")[:, 1:3])
    assert (estimate - path)[40:].norm(dim=1).mean() < 0.7 * (odometry - path)[40:].norm(dim=1).mean()


@pytest.mark.usefixtures("_no_picture")
def test_readings_in_another_unit_get_a_warning():
    write_log("px py a b c", TRUTH[:, :2], 1000 * fields(torch.from_numpy(TRUTH[:, :2])))
    assert "Check that the log has the map's units" in outcome(RUN).stderr


@pytest.mark.usefixtures("_no_picture")
def test_other_columns_are_listed_with_the_maps_and_can_be_named():
    Path("log.csv").write_text(Path("log.csv").read_text().replace("c,b,a", "w,v,u"))
    message = refusal(RUN)
    assert "floor.lgm maps a, b, c over x, y" in message
    assert "its columns are t, px, py, w, v, u" in message
    localgrid(RUN, "--target", "u,v,w")
    assert errors().mean() < 0.15


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("localize log.csv -o log.csv", "would overwrite the input"),
        ("localize log.csv -o path.png", "-o names the trajectory"),
        ("localize log.csv -o path.tum --search", "there is no --map"),
        (f"{RUN} --position-std 1,2,3", "or one for each of x, y,"),
        (f"{RUN} --rotation-std 0.1", "a log with orientations"),
        (f"{RUN} --noise-std 1,2", "or one for each of a, b, c"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(words, message):
    before = Path("log.csv").read_bytes()
    assert message in refusal(words)
    assert sorted(path.name for path in Path().iterdir()) == ["floor.lgm", "log.csv"]
    assert Path("log.csv").read_bytes() == before


def test_a_map_with_swapped_axes_is_refused():
    Path("floor.lgm").write_bytes(map_file("yx"))
    assert "x, y and z in that order" in refusal(RUN)


@pytest.mark.usefixtures("_no_picture")
def test_a_glitch_a_stuck_sensor_and_a_start_outside_the_map_are_named():
    path, readings = TRUTH[:, :2].copy(), fields(torch.from_numpy(TRUTH[:, :2]))
    path[0, 0], readings[10:, 1] = 106, 0
    write_log("px py a b c", path, readings)
    said = " ".join(outcome(RUN).stderr.split())
    assert "jumps 1 time, first by 101 at t = 0.1" in said
    assert "starts 100 outside the surveyed area" in said
    assert "b stays at 0 from t = 1 to 4.4" in said
    assert errors()[1:].mean() < 0.3


def test_with_no_map_a_wild_reading_is_left_out_of_the_fit():
    readings = noisy(fields(torch.from_numpy(TRUTH[:, :2]))[:, 0], 0.05)
    readings[20] = 9999
    write_log("px py a", TRUTH[:, :2], readings)
    with pytest.warns(UserWarning, match="The first is 9999 at t = 2"):
        gp, log = localize_inputs.read(Path("log.csv"), None, None, "cpu")
    assert log.readings.isnan().nonzero().tolist() == [[20, 0]]
    assert gp.likelihood.noise.item() < 0.1**2


@pytest.mark.parametrize(
    ("path", "values", "message"),
    [
        (TRUTH[:, :2], np.zeros(45), "rssi is always 0"),
        (TRUTH[:2, :2], TRUTH[:2, 0], "rssi has 2 readings"),
        (0 * TRUTH[:, :2], TRUTH[:, 0], "never moves"),
    ],
)
def test_with_no_map_a_column_that_cannot_be_learned_is_named(path, values, message):
    write_log("px py rssi", path, values)
    assert message in refusal("localize log.csv -o path.tum")


def test_a_narrow_peak_of_the_field_is_no_spike():
    readings = np.sin(np.arange(45.0))
    readings[20:23] = 100, 300, 100
    write_log("px py a", TRUTH[:, :2], readings)
    assert faults.without_spikes(read_log("log.csv")).readings[:, 0].tolist() == pytest.approx(readings)
