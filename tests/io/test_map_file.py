import errno
import json
import os
from pathlib import Path

import gpytorch
import pytest
import safetensors
import safetensors.torch
import torch
from gpytorch import kernels, likelihoods, means

import gpytorch_localgrid as lg

from ..reference import assert_alike, gaussian, rbf, rbf_map, scaled, tensor, uniform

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
