import warnings

import pytest
import torch

ADVICE = [
    "does not have many workers", "but have no `val_dataloader`", "across ranks is zero", "callbacks used to create",
    "was called without a model", "no last checkpoint", "LeafSpec",
]  # fmt: skip


@pytest.fixture(autouse=True)
def _small_runs(tmp_path, monkeypatch):
    """One thread is quicker on matrices this small, and Lightning's advice does not apply to them."""
    monkeypatch.chdir(tmp_path)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*({'|'.join(ADVICE)})")
        yield
    torch.set_num_threads(threads)
