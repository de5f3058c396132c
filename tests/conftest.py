from pathlib import Path

import pytest
import torch
from hypothesis import settings

from gpytorch_localgrid import _compiled

pytest.register_assert_rewrite("tests.contract", "tests.reference")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["compiled", "torch"])
def backend(request):
    """Runs a test on the compiled loops and on their torch twins."""
    if request.param == "compiled":
        yield
    else:
        with _compiled.disabled():
            yield


@pytest.fixture
def public_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return folder
