"""The Python in the README, the docs and the examples runs."""

import json
import re
import runpy
from pathlib import Path

import matplotlib
import pytest

import gpytorch_localgrid as lg

ROOT = Path(__file__).resolve().parents[1]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_to_its_result(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), names)
    assert names["gp"].num_points > 0 if "gp" in names else names["variances"].min() > 0


def test_the_streaming_example_is_calibrated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(ROOT / "examples/streaming_map.py"))
    assert 0.92 < names["covered"] < 0.98
    assert lg.load("spiral.lgm").num_points == 3000


def test_the_notebook_draws_its_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    cells = json.loads((ROOT / "notebooks/published_prediction.ipynb").read_text("utf-8"))["cells"]
    exec("\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"), {})
    assert (tmp_path / "predictions.png").stat().st_size > 10_000
