import os
import runpy
from pathlib import Path
from unittest import mock

import gpytorch_localgrid as lg


def test_the_example_finds_its_noise_and_is_calibrated():
    with mock.patch.dict(os.environ):  # seed_everything leaves its seed there
        scores = runpy.run_path(str(Path(__file__).resolve().parents[2] / "examples/lightning_map.py"))["scores"]
    assert 1.7 < scores["val_rmse"] < 2.5
    assert 0.9 < scores["val_coverage"] < 0.99
    assert lg.load("terrain.lgm").num_points == 1020
