"""The commands on an `OnlinePITC` that was saved from Python."""

import pandas as pd
import pytest

import gpytorch_localgrid as lg

from ..reference import gaussian, rbf, rbf_map, uniform
from .running import localgrid, refusal


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("names", [["x", "y"], ["x1", "x2", "x3", "x4"]], ids=["plane", "four inputs"])
def test_it_is_described_merged_updated_and_queried(names):
    x = uniform(25, [3.0] * len(names))
    gp = lg.OnlinePITC(rbf(), gaussian(0.1), support=x[:6]).update(x, x[:, 0])
    lg.save(gp, "a.lgm")
    lg.save(gp, "b.lgm")
    pd.DataFrame(x.numpy(), columns=names).assign(value=x[:, 0].numpy()).to_csv("rows.csv", index=False)
    assert "Support set: 6 points" in localgrid("info a.lgm")
    localgrid("merge a.lgm b.lgm -o both.lgm")
    localgrid("update both.lgm rows.csv")
    localgrid("predict both.lgm rows.csv -o out.csv")
    expected = gp.merge(lg.load("b.lgm")).update(x, x[:, 0])(x).mean
    assert pd.read_csv("out.csv")["mean"].tolist() == pytest.approx(expected.tolist())
    assert "drop --like" in refusal("map rows.csv --like a.lgm -o c.lgm")
    if len(names) > 3:
        assert "at most 3" in refusal("export a.lgm -o a.png")
    else:
        assert "Wrote" in localgrid("export a.lgm -o a.png --pixels 10")


def test_what_it_cannot_do_is_refused():
    x = uniform(5, [3.0, 3.0])
    gp = lg.OnlinePITC(rbf(), gaussian(0.1), support=x, num_paths=1)
    with pytest.raises(TypeError, match="log_marginal_likelihood"):
        lg.fit(gp, x, x[:, 0])
    lg.save(gp.update(x[None], x[:, 0]), "paths.lgm")
    lg.save(rbf_map().update(x, x[:, 0]), "lattice.lgm")
    assert "support set" in refusal("merge lattice.lgm paths.lgm -o both.lgm")
    assert "several paths" in refusal("export paths.lgm -o a.png")
