import errno
import json
import os
import pickle
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import safetensors
import safetensors.torch
import torch
from gpytorch import kernels, likelihoods, means
from hypothesis import given
from hypothesis import strategies as st

import gpytorch_localgrid as lg
from gpytorch_localgrid.io import map_file
from gpytorch_localgrid.io.geo.coordinates import Coordinates

from ..cli.running import localgrid, outcome
from ..reference import assert_alike, gaussian, rbf, rbf_map, scaled, tensor, uniform
from . import miswriting
from .miswriting import GONE

SAME = (1e-7, 1e-7)
TWO = torch.Size([2])


@pytest.fixture
def saved(tmp_path):
    x = uniform(50, [5.0, 5.0])
    lg.save(rbf_map().update(x, x[:, 0].sin()), tmp_path / "map.lgm")
    return tmp_path / "map.lgm"


@pytest.mark.parametrize(
    ("kernel", "likelihood", "mean", "outputs"),
    [
        (kernels.RBFKernel(), likelihoods.GaussianLikelihood(), means.ZeroMean(), 1),
        (rbf(30.0, 1e-6), gaussian(1e-4), means.LinearMean(1), 1),
        (kernels.MaternKernel(1.5) + kernels.ScaleKernel(kernels.PiecewisePolynomialKernel(1)), gaussian(0.3), None, 1),
        (
            kernels.RBFKernel() * kernels.CosineKernel(),
            likelihoods.FixedNoiseGaussianLikelihood(torch.ones(2), True),
            None,
            1,
        ),
        (rbf(), likelihoods.MultitaskGaussianLikelihood(2), means.MultitaskMean(means.LinearMean(1, bias=False), 2), 2),
        (
            kernels.ScaleKernel(kernels.RBFKernel(batch_shape=TWO), batch_shape=TWO),
            likelihoods.GaussianLikelihood(batch_shape=TWO),
            means.LinearMean(1, TWO),
            2,
        ),
    ],
)
def test_modules_come_back(kernel, likelihood, mean, outputs, tmp_path):
    gp, x = lg.LocalGridGP(kernel, likelihood, mean), uniform(30, [5.0])
    for parameter in gp.parameters():
        parameter.data += 0.1 * torch.rand_like(parameter)
    gp.metadata["site"] = "=Zürich"
    lg.save(gp.update(x, x.sin().expand(-1, outputs), 0.01), tmp_path / "map.lgm")
    loaded = lg.load(tmp_path / "map.lgm")
    assert_alike(loaded, gp, 2 * x, (1e-5, 1e-7))
    assert loaded.metadata == gp.metadata
    assert loaded.merge(gp).num_points == 60


@pytest.mark.parametrize("kind", ["periodic", "shared"])
def test_a_kernel_that_is_saved_opens(kind, tmp_path):
    part = kernels.RBFKernel()
    periodic = part * kernels.PeriodicKernel().initialize(period_length=3.0)
    kernel = periodic if kind == "periodic" else kernels.ScaleKernel(part) + kernels.ScaleKernel(part)
    x = uniform(50, [5.0])
    gp = lg.LocalGridGP(kernel, gaussian(0.3), means.LinearMean(1)).update(x, x[:, 0].sin())
    generator = torch.get_rng_state()
    lg.save(gp, tmp_path / "map.lgm")
    loaded = lg.load(tmp_path / "map.lgm")
    assert torch.equal(generator, torch.get_rng_state())
    assert_alike(loaded, gp, x, (1e-5, 1e-7))
    assert loaded.merge(gp).num_points == 100


def test_a_map_that_would_not_open_is_not_written(saved):
    gp, before = rbf_map(), saved.read_bytes()
    gp.mean_module.raw_constant.data.fill_(torch.nan)
    with pytest.raises(ValueError, match="would not open again"):
        lg.save(gp, saved)
    assert saved.read_bytes() == before


def test_an_empty_map_keeps_its_settings(tmp_path):
    lg.save(rbf_map([2.0, 3.0], spacing=0.5), tmp_path / "map.lgm")
    x = uniform(10, [5.0, 5.0])
    assert_alike(
        lg.load(tmp_path / "map.lgm").update(x, x[:, 0]), rbf_map([2.0, 3.0], spacing=0.5).update(x, x[:, 0]), x, SAME
    )


def test_a_custom_kernel_points_to_state_dict(tmp_path):
    class Custom(gpytorch.kernels.RBFKernel):
        pass

    with pytest.raises(TypeError, match=r"Custom.*state_dict"):
        lg.save(lg.LocalGridGP(scaled(Custom()), gaussian(0.1)), tmp_path / "map.lgm")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[: len(data) // 2], "cut off"),
        (lambda data: b"", "not a map file"),
        (lambda data: b"x,y,z\n1,2,3\n", "not a map file"),
        (lambda data: data[:-900] + bytes([data[-900] ^ 1]) + data[-899:], "checksum"),
        (lambda data: data.replace(b'count\\": 50', b'count\\": 51'), "checksum"),
        (lambda data: data.replace(b'"version":"1"', b'"version":"2"'), "version 2.*Upgrade"),
        (lambda data: safetensors.torch.save({"a": torch.ones(1)}), "not a map"),
    ],
)
def test_bad_files_are_refused(saved, damage, message):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(ValueError, match=message):
        lg.load(saved)


def test_a_failed_write_leaves_the_old_map(saved, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*map\.lgm"):
        lg.save(rbf_map(), saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_saving_keeps_permissions_and_links(saved):
    saved.chmod(0o640)
    (link := saved.with_name("link.lgm")).symlink_to(saved)
    lg.save(rbf_map(), link)
    assert link.is_symlink()
    assert saved.stat().st_mode & 0o777 == 0o640
    assert lg.load(saved).num_points == 0


def test_the_header_is_plain_json(saved):
    with safetensors.safe_open(saved, "np") as file:
        assert json.loads(file.metadata()["model"])["modules"]["covar_module"]["type"] == "ScaleKernel"


FIXTURES = Path(__file__).parent / "maps"


@pytest.mark.parametrize(
    ("name", "dims"), [("rbf", 2), ("matern", 1), ("published", 1), ("gmrf", 2), ("gmrf-loop", 1), ("gmrf-mesh", 2)]
)
def test_files_of_format_1_keep_opening(name, dims):
    """Each holds one measurement, 3 at (0.3, ...), under mean 1, variance 4, noise 1 and lengthscale 2."""
    gp, spot = lg.load(FIXTURES / f"v1-{name}.lgm"), tensor([[0.3] * dims])
    assert (gp(spot).mean.item(), gp(spot).variance.item()) == pytest.approx((1 + 2 * 4 / 5, 4 / 5), rel=0.01)
    gp.update(spot, tensor([3.0]))
    assert (gp(spot).mean.item(), gp(spot).variance.item()) == pytest.approx((1 + 2 * 8 / 9, 4 / 9), rel=0.01)


@pytest.mark.parametrize(("name", "prior"), [("magnetic", 1 + 9), ("noisy-input", 4)])
def test_coupled_files_of_format_1_keep_opening(name, prior):
    """Each holds one reading of 3 at (0.3, ...), under variance 4, noise 1, lengthscale 2 and an Earth's field of 3."""
    gp = lg.load(FIXTURES / f"v1-{name}.lgm")
    spot = gp.bounds[:1]
    for count in (1, 2):
        share = count * prior / (count * prior + 1)
        found = torch.stack([gp(spot).mean.flatten() / 3, count * gp(spot).variance.flatten()])
        torch.testing.assert_close(found, torch.full_like(found, share), rtol=0.01, atol=0)
        gp.update(spot, torch.full_like(gp(spot).mean, 3))


@pytest.mark.parametrize("name", ["occupancy", "ifom"])
def test_occupancy_files_of_format_1_keep_opening(name):
    """Each holds one occupied label at (0.3, 0.3), under variance 4, noise 1 and lengthscale 2."""
    gp, spot = lg.load(FIXTURES / f"v1-{name}.lgm"), tensor([[0.3, 0.3]])
    assert gp.sensor == lg.SensorModel(max_range=30)
    assert (gp(spot).mean.item(), gp(spot).variance.item()) == pytest.approx((4 / 5, 4 / 5), rel=0.01)
    gp.update(spot, [True])
    assert (gp(spot).mean.item(), gp(spot).variance.item()) == pytest.approx((8 / 9, 4 / 9), rel=0.01)


def test_several_outputs_of_format_1_keep_opening():
    """It holds (3, 4) at 0.3, under means 1 and -1, variance 4, noise 1 and lengthscales 2 and 3."""
    posterior = lg.load(FIXTURES / "v1-outputs.lgm")(tensor([[0.3], [2.3]]))
    shares = tensor([[0, 0], [-1 / 2, -2 / 9]]).exp()
    torch.testing.assert_close(posterior.mean, tensor([1, -1]) + shares * tensor([2, 5]) * 4 / 5, rtol=1e-3, atol=0)
    torch.testing.assert_close(posterior.variance, 4 - shares**2 * 16 / 5, rtol=1e-3, atol=0)


def test_a_survey_in_degrees_of_format_1_keeps_opening(tmp_path):
    """`localgrid map` made it of depths 3 and -3 at 78 N, 15 and 16 E: signal 2, noise 1 and lengthscale 100 m."""
    path, queries = FIXTURES / "v1-command-line.lgm", tmp_path / "queries.csv"
    assert Coordinates.of(lg.load(path)).crs == "EPSG:4326"
    queries.write_text("lon,lat\n15,78\n16,78.000896\n")  # the second is 100 m north of its measurement
    localgrid("predict", path, queries, "-o", tmp_path / "answers.csv")
    answers = np.loadtxt(tmp_path / "answers.csv", delimiter=",", skiprows=1)
    assert answers[:, 2] == pytest.approx([3 * 4 / 5, -3 * 4 / 5 * np.exp(-1 / 2)], rel=2e-3)


def test_every_model_has_a_file():
    assert {miswriting.parts_of(path)[0]["type"] for path in FIXTURES.glob("*.lgm")} == set(map_file._TYPES)


def test_any_changed_byte_and_any_cut_is_refused(tmp_path):
    data, path = (FIXTURES / "v1-gmrf.lgm").read_bytes(), tmp_path / "map.lgm"
    for place, byte in enumerate(data):
        for damaged in (data[:place], data[:place] + bytes([byte ^ 1 << place % 8]) + data[place + 1 :]):
            path.unlink(missing_ok=True)  # overwriting waits for the disk
            path.write_bytes(damaged)
            with pytest.raises(ValueError, match=r"map\.lgm (is damaged|is not a map|is a safet|has map format)"):
                lg.load(path)


def test_opening_runs_no_code(tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save(Marker(), tmp_path / "torch.lgm")
    (tmp_path / "pickle.lgm").write_bytes(pickle.dumps(Marker()))
    for name in ("torch.lgm", "pickle.lgm"):
        with pytest.raises(ValueError, match="not a map file"):
            lg.load(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_metadata_that_could_not_be_read_back_are_refused(saved, monkeypatch):
    monkeypatch.setattr(map_file, "_LONGEST_MODEL", 10_000)
    (gp := rbf_map()).metadata["notes"] = "x" * 10_000
    with pytest.raises(ValueError, match="holds 10 kB of them"):
        lg.save(gp, saved)
    assert lg.load(saved).num_points == 50


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.lgm")), ids=lambda path: path.stem)
def test_a_miswritten_file_is_refused_or_works(path, tmp_path):
    parts = miswriting.parts_of(path)

    @given(st.sampled_from(miswriting.faults(*parts)))
    def fuzz(fault):
        miswritten = miswriting.write(tmp_path / "map.lgm", *miswriting.with_fault(*parts, *fault))
        miswriting.assert_refused_or_working(miswritten)

    fuzz()


KERNEL = ("modules", "covar_module")


@pytest.mark.parametrize(
    ("name", "place", "value", "message"),
    [
        ("rbf", ("type",), "NewModel", "needs NewModel.*Upgrade"),
        ("rbf", (*KERNEL, "type"), "os.system", "needs os.system.*Upgrade"),
        ("rbf", (*KERNEL, "options", "outputscale_prior"), 1, "needs ScaleKernel's outputscale_prior"),
        ("rbf", (*KERNEL, "options", "batch_shape"), [10**10], "size of a ScaleKernel"),
        ("rbf", (*KERNEL, "values", "outputscale"), -1, "outputscale must be finite and positive"),
        ("rbf", ("settings", "skipped"), GONE, "lacks 'skipped'"),
        ("rbf", ("settings", "content"), None, "described as empty"),
        ("rbf", ("settings", "content", "outputs"), 10**10, "number of outputs"),
        ("rbf", ("settings", "content", "low"), [0.3], "high bounds must be a list of 1"),
        ("rbf", "0.nodes", "narrower", r"nodes is torch.float64 \[\d+, 127\], not torch.float64 \[\d+, 128\]"),
        ("rbf", "0.node_tiles", "wider", "node_tiles"),
        ("rbf", "0.node_tiles", "zero", "names a place twice"),
        ("rbf", "0.information", "invalid", "NaN or infinity"),
        ("matern", (*KERNEL, "values", "base_kernel.lengthscale"), [[1e9]], "another kernel"),
        ("gmrf-loop", ("settings", "domain", "periods"), [10**13], "too large to open here.*nodes"),
        ("gmrf-mesh", "cells", "shifted", "does not have"),
        ("ifom", ("settings", "layout", "shape"), [10**6, 10**6], "vector is"),
        ("ifom", "stencils", "transposed", "no information matrix"),
        ("magnetic", ("settings", "content", "design", "gradient"), False, "other outputs"),
        ("pitc", ("settings", "num_paths"), 10**9, "information is"),
        ("slam-waypoints", ("settings", "options", "capacity"), 10**10, "capacity must be"),
        ("slam-window", "pairs", "narrower", "pairs is"),
    ],
)
def test_a_miswritten_file_is_told_what_is_wrong(name, place, value, message, tmp_path):
    parts = miswriting.with_fault(*miswriting.parts_of(FIXTURES / f"v1-{name}.lgm"), place, value)
    with pytest.raises(ValueError, match=rf"map\.lgm .*{message}"):
        lg.load(miswriting.write(tmp_path / "map.lgm", *parts))


def test_the_command_line_names_a_map_that_cannot_be_solved(tmp_path):
    parts = miswriting.with_fault(
        *miswriting.parts_of(FIXTURES / "v1-gmrf.lgm"), ("settings", "domain", "steps", 0), 1e-9
    )
    (tmp_path / "queries.csv").write_text("x,y\n0,0\n")
    path = miswriting.write(tmp_path / "map.lgm", *parts)
    result = outcome("predict", path, tmp_path / "queries.csv", "-o", tmp_path / "answers.csv", status=1)
    assert "cannot be solved. Rounding" in result.stderr


@pytest.mark.parametrize("value", [None, "quick", torch.ones(2)])
def test_a_custom_kernel_may_use_an_option_name_for_something_else(value):
    kernel = kernels.RBFKernel()
    kernel.q = value
    gp = lg.LocalGridGP(kernel, gaussian(0.3))
    assert not gp.load_state_dict(gp.state_dict()).missing_keys
