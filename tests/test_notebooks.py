"""The tutorials run, draw their pictures, and reach the results that their prose states."""

import re
from pathlib import Path
from textwrap import dedent

import matplotlib.font_manager  # noqa: F401  (builds the font cache, which a kernel would otherwise announce)
import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"

# Each runs as a last cell of its notebook.
CHECKS = {
    "1_first_map": """
        assert abs(kernel.base_kernel.lengthscale.item() - 4) < 0.4
        assert abs(gp.likelihood.noise.sqrt().item() - 0.1) < 0.015
        assert mean_error < 0.02 and std_error < 0.02
        assert ((published(line).mean - exact_mean) / exact_std).square().mean().sqrt() > 3
        assert gp.num_points == len(x) and merged.num_points == len(x) + len(pond_x)
        assert merged(centre).stddev < gp(centre).stddev / 5
        assert (merged(centre).mean - field(centre)).abs() < 0.15
        assert rmse < 0.13 and 0.91 < coverage < 0.99
    """,
    "2_gpytorch": """
        assert abs(rbf.lengthscale.item() - 1) < 0.1
        assert abs(model.likelihood.noise.sqrt().item() - 0.1) < 0.01
        assert (answers["KISS-GP, rank 100"][0] - exact_mean).square().mean().sqrt() < 0.03
        mean, std = answers["LocalGridKernel"]
        assert (mean - exact_mean).square().mean().sqrt() < 0.001
        assert ((mean - exact_mean) / exact_std).abs().max() < 0.1 and (std / exact_std - 1).abs().max() < 0.05
        assert (answers["KISS-GP, rank 100"][1] / exact_std).median() > 3
        assert abs((answers["KISS-GP, rank 400"][1] / exact_std).median() - 1) < 0.05
        assert gp.num_points == len(x) + len(track)
        assert (gp(raster).mean - mean)[raster[:, 0] < 6].abs().max() < 0.01
        assert (gp(track).mean - field(track)).square().mean().sqrt() < 0.1
    """,
    "3_rough_terrain": """
        assert maps["RBF"].likelihood.noise.sqrt() > 6 and maps["Matérn 1"].likelihood.noise.sqrt() < 1
        assert sorted(maps, key=lambda name: rmse(posteriors[name], unmeasured & ~cloud)) == [best, "Matérn 1", "RBF"]
        assert min(maps, key=lambda name: rmse(posteriors[name], cloud)) == "RBF"
        assert coverage(curves["RBF"], 0.95) < 0.88 and coverage(curves["RBF with its noise"], 0.95) > 0.92
        assert all(abs(coverage(posteriors[best], level) - level) < 0.03 for level in levels)
        for where in (unmeasured & ~cloud, cloud):
            assert min(sensors, key=lambda name: rmse(sensors[name], where)) == "both"
        assert abs(coverage(sensors["both"], 0.95) - 0.95) < 0.03
    """,
    "4_occupancy": """
        assert gp.state([(1, 5), (0, 5)]).tolist() == [lg.CellState.FREE, lg.CellState.OCCUPIED]
        assert grid.state[70, 80] == lg.CellState.UNSEEN and explored.state[70, 80] == lg.CellState.FREE  # at (6, 7)
        assert gp.first_collision(paths["through the door"], radius=0.25).isinf()
        assert 2.5 < gp.first_collision(paths["into a wall"], radius=0.25) <= 2.75
        assert np.isfinite(careful) and np.isinf(hopeful)  # behind the pillar, before exploring
        assert first_frontiers and not frontiers
        assert before < 65 and 85 < after < 96
    """,
    "5_magnetic_slam": """
        assert abs(kernel.base_kernel.lengthscale.item() - 1) < 0.15
        assert abs(slopes[0, 1]) > 1 and abs(slopes[0, 1] - slopes[1, 0]) < 5e-4
        assert (gp(truth).mean - field(truth)).square().mean().sqrt() < 0.5
        assert errors["smoother"] < errors["filter"] < errors["odometry"] / 2 and errors["smoother"] < 0.2
        assert misses[0] > 1 and misses[29:].max() < 0.4 and not localizer.lost
    """,
}

each_notebook = pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)


def assert_clean_outputs(notebook):
    """A cell has a picture for each that it shows, and otherwise only what it prints."""
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        others = [output for output in cell.outputs if output.get("name") != "stdout"]
        assert [output for output in others if "image/png" not in output.get("data", {})] == [], cell.id
        assert len(others) == cell.source.count("plt.show()"), cell.id
        assert (len(others) < len(cell.outputs)) == ("print(" in cell.source), cell.id


def test_every_notebook_has_its_checks():
    assert {path.stem for path in FOLDER.glob("*.ipynb")} == set(CHECKS)


@each_notebook
def test_a_notebook_runs_to_its_results(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("PYTHONWARNINGS", "ignore:`torch.jit.script`")  # importing linear_operator, from torch 2.14 on
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(dedent(CHECKS[path.stem])))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": str(tmp_path)}}).execute()
    assert_clean_outputs(notebook)


@each_notebook
def test_a_notebook_is_stored_ready_to_read(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert_clean_outputs(notebook)
    assert notebook.metadata.kernelspec.name == "python3"
    assert not any("execution" in cell.metadata for cell in notebook.cells)
    assert path.stat().st_size < 500_000

    prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    links = re.findall(r"\]\(([^)#]+)", prose)
    assert links
    assert [link for link in links if not (FOLDER / link).exists()] == []
