"""The choice of kernel, Matern maps, and a noise for each file."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy.spatial.distance import cdist

import gpytorch_localgrid as lg

from .running import localgrid, outcome, refusal

GIVEN = "--kernel matern --lengthscale 3 --signal-std 3"
QUICK = "--fields 1 --smoothness 1 --spacing 1"
WARNS = pytest.mark.filterwarnings("always::gpytorch_localgrid.AccuracyWarning")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def simulated(count, dims=2, rough=True, noise=0.1, size=20):
    """Positions and values of a field with a lengthscale and a deviation of 3."""
    rng = np.random.default_rng(0)
    x = size * rng.random((count, dims))
    distances = cdist(x, x) / 3
    covariance = np.exp(-distances if rough else -(distances**2) / 2) + 1e-9 * np.eye(count)
    return x, 50 + 3 * np.linalg.cholesky(covariance) @ rng.normal(size=count) + noise * rng.normal(size=count)


def write(name, x, y, **more):
    pd.DataFrame({**dict(zip("xyh", x.T, strict=False)), "z": y, **more}).to_csv(name, index=False)


def write_halves(x, y):
    write("all.csv", x, y)
    for name, rows in zip(("a.csv", "b.csv"), np.array_split(np.argsort(x[:, 0]), 2), strict=True):
        write(name, x[rows], y[rows])


def predicted(map_file, x):
    write("queries.csv", np.array(x, float), 0)
    localgrid(f"predict {map_file} queries.csv -o out.csv")
    return pd.read_csv("out.csv")


def assert_same(one, other, x):
    np.testing.assert_allclose(*(predicted(name, x)[["mean", "std"]] for name in (one, other)), rtol=1e-7)


@pytest.mark.parametrize(("rough", "kernel"), [(False, "RBF"), (True, "Matern")], ids=["smooth", "rough"])
@pytest.mark.parametrize(
    ("count", "dims", "size", "reason"), [(200, 2, 12, "log likelihood"), (2000, 1, 200, "held-out")], ids=["2d", "1d"]
)
def test_auto_picks_the_kernel_of_the_data_and_says_why(count, dims, size, reason, rough, kernel):
    write("all.csv", *simulated(count, dims, rough, size=size))
    choice = re.search(f"Chose the {kernel} kernel: .*{reason}.*", localgrid("map all.csv -o site.lgm"))[0]
    assert choice in localgrid("info site.lgm")
    gp = lg.load("site.lgm")
    assert (isinstance(gp, lg.GMRF), gp.num_points) == (rough, count)


def test_three_inputs_get_rbf():
    write("all.csv", *simulated(20, 3, size=3))
    assert "at most 2 inputs" in localgrid("map all.csv -o site.lgm --lengthscale 3 --signal-std 3 --noise-std 1")
    assert "Use --kernel rbf" in refusal("map all.csv -o site.lgm --kernel matern")


def test_a_given_kernel_gives_the_exact_gp():
    x, y = simulated(200, 1)
    write("all.csv", x, y)
    localgrid(f"map all.csv -o site.lgm {GIVEN} --smoothness 0.5 --noise-std 0.5")
    queries, prior = np.linspace(-5, 25, 40)[:, None], lg.load("site.lgm").mean_module.constant.item()
    cross = 9 * np.exp(-cdist(queries, x) / 3)
    gain = cross @ np.linalg.inv(9 * np.exp(-cdist(x, x) / 3) + 0.25 * np.eye(len(x)))
    found = predicted("site.lgm", queries)
    np.testing.assert_allclose(found["mean"], prior + gain @ (y - prior), atol=0.02)
    np.testing.assert_allclose(found["std"], np.sqrt(9 - (gain * cross).sum(1)), rtol=0.02)


@pytest.mark.parametrize(
    ("options", "noises"),
    [("", (1, 1)), ("--spacing 0.5", (0.1, 1))],
    ids=["same-noise", "same-spacing"],
)
def test_separate_maps_of_a_given_kernel_merge(options, noises):
    x, y = simulated(200)
    write_halves(x, y)
    for name, noise in zip("ab", noises, strict=True):
        localgrid(f"map {name}.csv -o {name}.lgm {GIVEN} {options} --noise-std {noise}")
    localgrid("merge a.lgm b.lgm -o both.lgm")
    localgrid(f"update a.lgm b.csv --noise-std {noises[1]}")
    assert_same("a.lgm", "both.lgm", x[:20] + 0.3)


def test_like_then_merge_is_the_map_of_everything():
    x, y = simulated(200)
    write_halves(x, y)
    localgrid(f"map a.csv -o a.lgm {QUICK}")
    localgrid("map b.csv -o b.lgm --like a.lgm")
    localgrid("map all.csv -o all.lgm --like a.lgm")
    localgrid("merge b.lgm a.lgm -o both.lgm")
    assert_same("all.lgm", "both.lgm", x[:20] + 0.3)
    localgrid("export both.lgm -o both.png --pixels 20")
    assert imread("both.png").std() > 0.1


@pytest.mark.parametrize("kernel", ["rbf", "matern"])
def test_like_expects_the_noise_that_it_is_given(kernel):
    write_halves(*simulated(60))
    localgrid(f"map a.csv -o a.lgm --kernel {kernel} --lengthscale 3 --signal-std 3 --noise-std 1")
    assert "noise std    2\n" in localgrid("map b.csv -o b.lgm --like a.lgm --noise-std 2")
    found = predicted("b.lgm", [[5, 5]])
    np.testing.assert_allclose(found.measurement_std**2, found["std"] ** 2 + 4)
    localgrid("merge a.lgm b.lgm -o both.lgm")


def test_maps_that_cannot_merge_get_a_remedy_for_the_command_line():
    write_halves(*simulated(60))
    localgrid(f"map a.csv -o a.lgm {GIVEN} --noise-std 1 --spacing 1")
    localgrid(f"map b.csv -o finer.lgm {GIVEN} --noise-std 1 --spacing 0.5")
    localgrid("map b.csv -o smooth.lgm --kernel rbf --lengthscale 3 --signal-std 3 --noise-std 1")
    for maps, fault in (
        ("a.lgm smooth.lgm", "a.lgm has a Matern kernel and smooth.lgm does not"),
        ("smooth.lgm a.lgm", "a.lgm has a Matern kernel and smooth.lgm does not"),
        ("a.lgm finer.lgm", "nodes differ"),
    ):
        message = refusal(f"merge {maps} -o both.lgm")
        assert re.search(f"{fault}.* localgrid map --like {maps.split()[0]}$", message)
        assert "deepcopy" not in message


@pytest.fixture
def sensors():
    x, y = simulated(300, rough=False, noise=np.repeat([0.2, 2.0], 150), size=10)
    write("fine.csv", x[:150], y[:150])
    write("coarse.csv", x[150:], y[150:])
    write("column.csv", x, y, sigma=np.repeat([0.2, 2.0], 150))


@pytest.mark.usefixtures("sensors")
def test_a_noise_per_file_in_either_order_is_a_noise_column():
    found = []
    for words in (
        "fine.csv coarse.csv --noise-std 0.2,2",
        "coarse.csv fine.csv --noise-std 2,0.2",
        "column.csv --noise sigma",
    ):
        localgrid(f"map {words} -o site.lgm {GIVEN} --spacing 0.5")
        found.append(predicted("site.lgm", [[2, 3], [5, 5], [8, 6]]))
    for other in found[1:]:
        np.testing.assert_allclose(other[["std", "measurement_std"]], found[0][["std", "measurement_std"]], rtol=1e-7)
        np.testing.assert_allclose(other["mean"], found[0]["mean"], atol=0.01)  # the held-out rows move the prior mean


@pytest.mark.usefixtures("sensors")
@pytest.mark.parametrize("files", ["fine.csv coarse.csv", "coarse.csv fine.csv"], ids=["fine-first", "coarse-first"])
@pytest.mark.parametrize("options", ["--kernel rbf", "--fields 1 --smoothness 2 --spacing 0.5"], ids=["rbf", "matern"])
def test_the_noise_of_each_file_is_learned(files, options):
    report = localgrid(f"map {files} -o site.lgm {options}")
    found = {name: float(value) for name, value in re.findall(r"Noise std of (\w+).csv: ([\d.]+)", report)}
    assert found == pytest.approx({"fine": 0.2, "coarse": 2}, rel=0.25)


def test_files_that_share_a_learned_noise_are_said_to():
    x, y = simulated(100, rough=False)
    write("a.csv", x[:95], y[:95])
    write("b.csv", x[95:], y[95:])
    assert "share that noise" in localgrid("map a.csv b.csv -o site.lgm --kernel rbf")


def test_several_targets_and_utm_coordinates():
    x, y = simulated(100)
    write("near.csv", x, y)
    write("utm.csv", x + np.array([5e5, 6e6]), y, w=-1000 * y)
    localgrid(f"map near.csv -o near.lgm {QUICK}")
    localgrid(f"map utm.csv -o utm.lgm {QUICK} --target z,w")
    near, far = predicted("near.lgm", x[:9] + 0.3), predicted("utm.lgm", x[:9] + 0.3 + [5e5, 6e6])
    np.testing.assert_allclose(far.w_mean, -1000 * far.z_mean, rtol=1e-4)
    np.testing.assert_allclose(far.z_mean, near["mean"], atol=0.2)


def test_a_periodic_axis_has_no_seam():
    x = np.random.default_rng(0).uniform(0, 360, (150, 1))
    write("all.csv", x, np.sin(np.radians(x[:, 0])) + 0.05 * np.random.default_rng(1).normal(size=150))
    assert "x repeats every 360" in localgrid("map all.csv -o site.lgm --period X=360")
    np.testing.assert_allclose(predicted("site.lgm", [[0], [360], [90], [-630]])["mean"], [0, 0, 1, 1], atol=0.05)


@WARNS
def test_a_trend_is_not_trusted_far_from_its_data():
    x, y = simulated(100)
    write("near.csv", x, y + x[:, 0])
    write("level.csv", x + 1e4, y)
    localgrid(f"map near.csv -o site.lgm {QUICK}")
    before = Path("site.lgm").read_bytes()
    for words in ("update site.lgm level.csv", "map level.csv -o other.lgm --like site.lgm"):
        assert re.search("trend does not hold.*--no-trend", refusal(words))
    assert Path("site.lgm").read_bytes() == before
    assert "100 of 100 positions" in outcome("predict site.lgm level.csv -o out.csv").stderr
    assert not outcome("predict site.lgm near.csv -o out.csv").stderr

    write("sloping.csv", x + 1e4, predicted("site.lgm", x + 1e4)["mean"] + y - y.mean())
    localgrid("update site.lgm sloping.csv")

    localgrid(f"map near.csv -o flat.lgm {QUICK} --no-trend")
    localgrid("update flat.lgm level.csv")
    assert np.abs(predicted("flat.lgm", x + 1e4)["mean"] - y).mean() < 1


@WARNS
@pytest.mark.parametrize("count", [3, 12])
def test_few_rows_get_a_warning_and_no_trend(count):
    write("all.csv", *simulated(count))
    result = outcome("map all.csv -o site.lgm --kernel matern")
    assert f"fitted to {count} rows is a guess" in result.stderr
    assert abs(predicted("site.lgm", [[1e4, 1e4]])["mean"][0] - 50) < 10


@WARNS
def test_a_spacing_too_wide_gets_a_warning():
    write("all.csv", *simulated(100))
    assert "Lower --spacing" in outcome("map all.csv -o site.lgm --kernel matern --spacing 1000").stderr


def test_a_constant_target_is_refused():
    write("all.csv", simulated(50)[0], 7.0)
    assert "do not vary" in refusal("map all.csv -o site.lgm")


@pytest.mark.parametrize(
    "options",
    [
        "--kernel matern --fields 2 --memory-limit 0.05",
        "--fields 1 --smoothness 2 --memory-limit 0.1",
        f"{GIVEN} --noise-std 0.3 --memory-limit 0.1",
    ],
    ids=["two-fields", "smooth", "given"],
)
def test_a_spacing_too_fine_is_refused_with_one_that_works(options):
    write("all.csv", *simulated(200, rough=False))
    message = refusal(f"map all.csv -o site.lgm {options} --spacing 0.001")
    spacing = re.search(r"nodes and take about [\d.,]+ [GT]B.* A spacing of (\S+) would fit", message)[1]
    assert float(spacing) < 3
    localgrid(f"map all.csv -o site.lgm {options} --spacing {spacing}")


def test_auto_falls_back_on_the_kernel_that_fits_in_memory():
    write("all.csv", *simulated(100))
    assert "RBF kernel: the Matern map could not be made" in localgrid("map all.csv -o site.lgm --memory-limit 0.002")
