"""Each example runs on its own simulation, and on a file in other units and of another size."""

import logging
import runpy
import subprocess
import sys
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch

import gpytorch_localgrid as lg

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
SCRIPTS = sorted({path.stem for path in EXAMPLES.glob("*.py")} - {"common", "simulation"})


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Runs a script in an empty folder, and returns its variables."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)

    def start(name, *arguments):
        monkeypatch.setattr(sys, "argv", [str(EXAMPLES / f"{name}.py"), *arguments])
        return runpy.run_path(sys.argv[0], run_name="__main__")

    lightning = logging.getLogger(pl.__name__)
    threads, level = torch.get_num_threads(), lightning.level
    yield start
    lightning.setLevel(level)
    torch.set_num_threads(threads)
    for module in ("common", "simulation"):
        sys.modules.pop(module, None)


@pytest.fixture
def run(start):
    """The same, on the simulation or on a table, with a check of the picture."""

    def run(name, table=None, *options):
        picture = Path(f"{name}.png" if table is None else "mine.png")
        if table is not None:
            table.assign(remark="not a number").iloc[:, ::-1].to_csv("mine.csv", index=False)
            options = ("mine.csv", "-o", "mine.png", "--length-unit", "furlong", *options)
        names = start(name, *options)
        assert picture.stat().st_size > 10_000
        assert names["figure"].get_suptitle().endswith("(simulated data)" if table is None else "(mine.csv)")
        labels = [axes.get_xlabel() for axes in names["figure"].axes]
        assert any(label.endswith("(m)" if table is None else "(furlong)") for label in labels)
        return names

    return run


def waves(x):
    return np.sin(x[..., 0]) * np.cos(0.7 * x[..., 1]) + 0.5 * np.sin(0.8 * x.sum(-1))


def survey(count, length, height, noise=0.05, side=8):
    """Readings of the waves, far from the origin and from zero. `length` and `height` scale their units."""
    rng = np.random.default_rng(1)
    x = rng.uniform(0, side, (count, 2))
    value = 100 + rng.normal(waves(x), noise)
    return pd.DataFrame({"x": length * (x[:, 0] + 5000), "y": length * (x[:, 1] - 900), "value": height * value})


def test_streaming_is_calibrated(run):
    names = run("streaming_map")
    assert 0.92 < names["covered"] < 0.98
    assert names["rmse"] < 1.5 * 0.25
    assert lg.load("streaming_map.lgm").num_points == 3000


def test_streaming_on_a_file(run):
    names = run("streaming_map", survey(450, 1e3, 1e-6))
    assert 0.04e-6 < names["rmse"] < 0.07e-6
    assert 0.9 < names["covered"] < 0.99
    assert lg.load("streaming_map.lgm").num_points == 450


def test_the_swapped_model_finds_its_noise(run):
    names = run("gpytorch_swap")
    assert 0.45 < names["rmse"] < 0.55
    assert 0.92 < names["covered"] < 0.98


def test_the_swapped_model_on_a_file(run):
    names = run("gpytorch_swap", survey(600, 1e-3, 1e4))
    assert 400 < names["rmse"] < 700
    assert names["covered"] > 0.88


def test_the_deep_kernel_finds_its_noise_and_is_calibrated(run):
    names = run("lightning_deep_kernel")
    (plain, _), (rmse, covered) = names["scores"].values()
    assert 1.7 < rmse < min(2.5, 0.85 * plain)
    assert 0.9 < covered < 0.99
    network = names["Warp"](names["x"])
    saved = lg.lightning.MapModule.load_from_checkpoint("lightning_deep_kernel.ckpt", feature_extractor=network)
    assert saved.gp.num_points == 1020
    assert torch.allclose(saved(names["x"][:5]).mean, names["deep"](names["x"][:5]).mean)


def test_the_deep_kernel_on_a_file(run):
    rmse, covered = run("lightning_deep_kernel", survey(250, 1e-3, 1e-3, side=5))["scores"]["Deep kernel"]
    assert 0.035e-3 < rmse < 0.08e-3
    assert covered > 0.85


def test_fusion_gains_over_each_sensor(run):
    names = run("sensor_fusion")
    truth = torch.from_numpy(names["simulation"].elevation(names["pixels"].flatten(0, 1).numpy()))
    errors = {name: (mean - truth).square().mean().item() for name, (mean, _) in names["maps"].items()}
    assert errors["fused"] == min(errors.values())
    assert names["scores"]["fused"] == min(names["scores"].values())
    mean, std = names["maps"]["fused"]
    assert 0.92 < ((mean - truth).abs() < 1.96 * std).double().mean() < 0.98


def test_fusion_on_a_file(run):
    table = survey(600, 1e-2, 1e3).assign(std=50.0)
    scores = run("sensor_fusion", table.assign(sensor=pd.cut(table.x, 3, labels=["a", "b", "c"])))["scores"]
    rmse, covered = scores.pop("fused")
    assert len(scores) == 3
    assert rmse < 90 < min(scores.values())[0]
    assert covered > 0.88


def test_occupancy_predicts_held_out_beams(run):
    names = run("occupancy")
    assert min(names["walls_found"], names["space_found"]) > 0.99
    free = names["grid"].centres(names["grid"].state == lg.CellState.FREE)
    assert ((free > 0) & (free < torch.tensor([12, 8]))).all()


def test_occupancy_on_a_file(run):
    """A round room of 3,000 mm radius, in which no beam goes without a return."""
    place, angle = (part.ravel() for part in np.meshgrid(np.arange(10), np.linspace(-3, 3, 200), indexing="ij"))
    px, heading = 300.0 * place - 1500, 0.5 * place
    along = px * np.cos(heading + angle)
    ranges = np.sqrt(3000**2 - px**2 + along**2) - along
    names = run("occupancy", pd.DataFrame({"px": px, "py": 0, "heading": heading, "angle": angle, "range": ranges}))
    assert min(names["walls_found"], names["space_found"]) > 0.99
    assert names["gp"].probability([[0, 1500], [0, 3000], [0, 9000]]).tolist() == pytest.approx([0, 1, 0.5], abs=0.1)


def test_the_array_map_beats_a_plain_one(run):
    rmse = run("array_map")["rmse"]
    assert rmse["Array model"] < 0.7 * rmse["Plain GP"]


@pytest.mark.parametrize(("columns", "most"), [(6, 50), (4, 200)], ids=["with truth", "without"])
def test_the_array_map_on_a_file(run, columns, most):
    rng, poses = np.random.default_rng(1), np.arange(70).repeat(4)
    true = rng.uniform(0, 4, (70, 2))[poses] + np.tile([[0, 0], [1, 0], [0, 1], [1, 1]], (70, 1))
    x, value = true + rng.normal(0, 0.15, (70, 2))[poses], 1e3 * rng.normal(waves(true), 0.01)
    table = pd.DataFrame(
        np.c_[poses, 100 * x, value, 100 * true], columns=["pose", "x", "y", "value", "true_x", "true_y"]
    )
    assert run("array_map", table.iloc[:, :columns], "--position-std", "15")["rmse"]["Array model"] < most


def test_slam_removes_the_drift_in_any_unit(run):
    names = run("slam")
    rmse = names["rmse"]
    assert rmse["Smoothed"] < rmse["Online"] < rmse["Odometry"] / 4

    table = names["table"][:300].copy()
    table[["px", "py", "pz"]] *= 1000
    table[["mx", "my", "mz"]] *= 1e-6
    paths = run("slam", table.drop(columns=["true_x", "true_y"]))["paths"]
    errors = {name: (path / 1000 - names["truth"][:300]).norm(dim=1).mean() for name, path in paths.items()}
    assert errors["Smoothed"] < errors["Odometry"] / 4


def test_localization_finds_the_robot_in_any_unit(run):
    names = run("localization")
    assert names["error"] < names["drift"] / 4

    table = names["table"][::2].copy()
    table[["x", "y", "odom_x", "odom_y"]] = 1e6 + 100 * table[["x", "y", "odom_x", "odom_y"]]
    names = run("localization", table.assign(value1=1e-6 * table.value1, value2=1e3 * table.value2))
    assert names["error"] < names["drift"] / 4


def test_exploration_covers_the_whole_flat(run):
    names = run("exploration")
    assert 85 < names["free_area"] < 96
    assert names["gp"].frontiers() == []
    assert names["walls_found"] > 0.99


def test_exploration_on_a_file(run):
    corners = np.array([[0, 0], [900, 0], [900, 300], [300, 300], [300, 600], [0, 600]]) - 5000
    plan = pd.DataFrame(np.c_[corners, np.roll(corners, 1, 0)], columns=["x0", "y0", "x1", "y1"])
    names = run("exploration", plan, "--start", "-4850", "-4850")
    assert 0.85 < names["free_area"] / 360_000 < 1
    assert names["gp"].frontiers() == []


def test_the_next_points_fill_the_gaps(run):
    names = run("next_survey_point")
    assert names["gp"].num_points == 86
    assert names["after"].mean() < 0.6 * names["before"].mean()


def test_the_next_points_on_a_file(run):
    table = survey(150, 1e4, 1e-4)
    table = table[(table.x < table.x.median()) | (table.y < table.y.median())]
    names = run("next_survey_point", table)
    assert names["rmse"] < 0.12e-4
    assert (names["chosen"][0].numpy() > table[["x", "y"]].median()).all()
    assert names["after"].mean() < 0.7 * names["before"].mean()


def test_the_experiment_shows_the_array_model_ahead(run):
    trial = run("noisy_array", None, "--runs", "1")["trial"]
    plain, independent, shared = sum(torch.tensor(trial(seed, 0.05, 1.0))[:, 0] for seed in range(4))
    assert shared < 0.88 * min(plain, independent)


def test_the_experiment_on_a_file(run):
    x = torch.linspace(0, 3000, 300, dtype=torch.float64)
    kernel = gpytorch.kernels.RBFKernel().double().initialize(lengthscale=100.0)
    value = 20 * torch.linalg.cholesky(kernel(x).to_dense().detach() + 1e-3 * torch.eye(300)) @ torch.randn_like(x)
    names = run("noisy_array", pd.DataFrame({"x": x, "value": 500 + value}), "--runs", "1")
    assert names["stretch"] * names["LENGTHSCALE"] == pytest.approx(100, rel=0.2)  # as one draw shows it
    exact, displaced = names["by_error"][[0, -1], 0, 0, 0]
    assert 0.05 < exact < 0.5 < 3 < displaced < 20


@pytest.mark.parametrize("name", SCRIPTS)
def test_help_and_the_readme_name_the_columns_that_are_asked_for(name, start, capsys):
    with pytest.raises(SystemExit, match=r"Cannot read absent\.csv"):
        start(name, "absent.csv")
    Path("other.csv").write_text("a,b\n1,2\n")
    with pytest.raises(SystemExit, match="has no column") as refusal:
        start(name, "other.csv")
    with pytest.raises(SystemExit, match="0"):
        start(name, "--help")
    columns = str(refusal.value).split("no column ")[1].split(".")[0].replace("*", "").split(", ")
    words = capsys.readouterr().out.replace(",", " ").replace(".", " ").split()
    (row,) = (line for line in (EXAMPLES / "README.md").read_text("utf-8").splitlines() if f"[{name}.py]" in line)
    assert all(column in words and column in row.split("|")[3] for column in columns)


@pytest.mark.parametrize(
    ("line", "text", "message"),
    [
        (5, "1,2,", "line 6: column value is empty"),
        (5, "1,2", "line 6: column value is empty"),
        (5, "\n1,two,3", "line 7: column y holds 'two'"),
        (5, "1,2,NaN", "line 6: column value holds 'NaN'"),
        (5, "inf,2,3", "line 6: column x holds 'inf'"),
        (1, "1,5,2,3", "Cannot read .* line 2"),
        (0, "x;y;value", "Cannot read"),
        (0, "x,y,value,x", "several columns named x"),
        (0, "x,y,z", "no column value. Its first line names: x, y, z"),
        (slice(4, None), [], "at least 20 rows, and mine.csv has 3"),
        (slice(None), [], "Cannot read"),
        (slice(1, None), [f"{row},{row},7" for row in range(30)], "value of mine.csv is the same in every row"),
    ],
)
def test_a_fault_in_a_file_is_named(start, line, text, message):
    lines = survey(30, 1, 1).to_csv(index=False).splitlines()
    lines[line] = text
    Path("mine.csv").write_text("\n".join(lines))
    with pytest.raises(SystemExit, match=message):
        start("streaming_map", "mine.csv")
    assert [path.name for path in Path().iterdir()] == ["mine.csv"]


@pytest.mark.parametrize(
    ("name", "columns", "message"),
    [
        ("sensor_fusion", {"sensor": ["a", "b"] * 15, "std": 0}, "std must be positive"),
        ("sensor_fusion", {"sensor": "a", "std": 1}, "two to five names"),
        ("occupancy", {"px": range(30), "py": 0, "heading": 0, "angle": 90, "range": range(30)}, "in radians"),
        ("occupancy", {"px": 0, "py": 0, "heading": 0, "angle": 1, "range": range(30)}, "three poses"),
        ("array_map", {"pose": [*range(15)] * 2}, "needs --position-std"),
        ("array_map", {"pose": 1, "true_x": 0}, "no column true_y"),
        ("slam", dict.fromkeys(["px", "py", "pz", "qw", "qx", "qy", "qz", "mx", "my", "mz"], 0.5), "never moves"),
        ("slam", dict.fromkeys(["px", "py", "pz", "qw", "qx", "qy", "qz", "mx", "my", "mz"], range(30)), "length 1"),
        ("exploration", {"x0": 0, "y0": range(30), "x1": 200, "y1": range(30)}, "cannot start"),
        ("noisy_array", {"x": range(30), "value": np.sin(np.arange(30) / 5)}, "must span 14 lengthscales"),
    ],
)
def test_data_that_do_not_suit_an_example_are_refused(run, name, columns, message):
    with pytest.raises(SystemExit, match=message):
        run(name, survey(30, 1, 1).assign(**columns))


@pytest.mark.parametrize("picture", ["mine.csv", "absent/map.png"])
def test_a_picture_that_cannot_be_written_is_refused_before_any_work(start, capsys, picture):
    with pytest.raises(SystemExit, match="2"):
        start("streaming_map", "-o", picture)
    assert f"not {Path(picture)}" in capsys.readouterr().err
    assert not list(Path().iterdir())


def test_a_script_runs_as_a_command_from_any_folder(tmp_path):
    result = subprocess.run([sys.executable, EXAMPLES / "occupancy.py"], cwd=tmp_path, capture_output=True, check=True)
    assert b"Using simulated data." in result.stdout
    assert (tmp_path / "occupancy.png").stat().st_size > 10_000
