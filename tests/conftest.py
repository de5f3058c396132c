from contextlib import contextmanager, nullcontext
from pathlib import Path

import gpytorch
import pytest
import torch
from hypothesis import settings

from gpytorch_localgrid import _compiled

from . import devices

pytest.register_assert_rewrite("tests.contract", "tests.reference")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@contextmanager
def _settings(fast, size, eager):
    choose = gpytorch.settings
    with (
        choose.fast_computations(fast, fast, fast),
        choose.max_cholesky_size(size),
        choose.max_eager_kernel_size(eager),
    ):
        yield


@pytest.fixture(autouse=True)
def _gpytorch_defaults():
    """Importing BoTorch changes these for the whole process."""
    with _settings(True, 800, 512):
        yield


@pytest.fixture(params=["gpytorch", "botorch"])
def either_settings(request, _gpytorch_defaults):
    """Runs a test under GPyTorch's settings, and under those that importing BoTorch leaves."""
    with _settings(False, 4096, 4096) if request.param == "botorch" else nullcontext():
        yield


@pytest.fixture(params=["compiled", "torch"])
def backend(request):
    """Runs a test on the compiled loops and on their torch twins."""
    if request.param == "compiled":
        yield
    else:
        with _compiled.disabled():
            yield


@pytest.fixture(params=["simulated", "cuda"])
def device(request):
    """Runs a test on a simulated accelerator, and on a GPU wherever there is one."""
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("there is no GPU")
    with devices.simulated() if request.param == "simulated" else nullcontext(torch.device("cuda", 0)) as chosen:
        yield chosen


@pytest.fixture
def public_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return folder


def pytest_collection_modifyitems(items):
    """The longest files go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_notebooks.py", "test_examples.py"))
