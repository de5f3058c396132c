"""Slips on the command line: arguments in the wrong place, and outputs that would cost a file."""

from pathlib import Path

import numpy as np
import pytest

import gpytorch_localgrid as lg
from gpytorch_localgrid.cli.maps import answers

from ..reference import rbf_map
from .running import localgrid, refusal

GIVEN = "--kernel rbf --signal-std 1 --noise-std 0.1"


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a.lgm", "b.lgm", "unnamed"):
        lg.save(rbf_map().update([[0.0, 0.0]], [1.0]), name)
    for name in ("survey.csv", "a.log", "b.log", "a.bag", "b.bag", "notes"):
        Path(name).write_text("x,y,value\n1,2,3\n")


def contents():
    return {path: path.read_bytes() for path in Path().iterdir()}


REFUSALS = {
    "update survey.csv a.lgm": "a.lgm is not a file of data, but a map. The command is: localgrid update MAP FILES",
    "predict survey.csv a.lgm -o out.csv": "localgrid predict MAP QUERIES",
    "localize survey.csv a.lgm -o out.tum": "LOG... --map MAP",
    "slam unnamed -o out.tum": "unnamed is not a file of data",
    "occupancy a.lgm -o out.lgm": "a.lgm is not a file of data",
    "info survey.csv": "survey.csv is not a map file. The command is: localgrid info MAP",
    "export survey.csv -o out.png": "survey.csv is not a map file",
    "merge a.lgm survey.csv -o out.lgm": "survey.csv is not a map file",
    "occupancy -o a.log b.log": "a.log is the name of a data file, which the map would overwrite",
    "occupancy -o a.bag b.bag": "a.bag is the name of a data file",
    "merge a.lgm b.lgm -o notes": "notes holds something else",
    "merge -o a.lgm b.lgm": "localgrid merge a.lgm b.lgm -o a.lgm",
    "slam -o a.bag b.bag": "-o names the trajectory, as in a.tum",
    "slam a.log -o survey.csv": "TUM format",
    "localize survey.csv -o a.lgm": "would overwrite the map a.lgm",
    "predict a.lgm survey.csv -o unnamed": "would overwrite the map unnamed",
    "predict a.lgm survey.csv -o a.bag": "predict writes a table",
    "demo -o .": "would replace survey.csv",
    "demo -o notes": "-o names a folder",
    "map survey.csv -o out.lgm --noise 0.1": "use --noise-std 0.1",
    "update a.lgm survey.csv --noise 1e-2": "use --noise-std 1e-2",
    "map survey.csv -o out.lgm --kernel RBF": "The options are --lengthscale, --signal-std and --noise-std.",
}


@pytest.mark.parametrize("words", REFUSALS)
def test_a_slip_is_named_and_changes_nothing(words):
    before = contents()
    assert REFUSALS[words] in refusal(words)
    assert contents() == before


def test_a_map_of_any_name_is_read_and_replaced():
    localgrid("merge a.lgm b.lgm -o unnamed")
    assert "2 measurements" in localgrid("info unnamed")


@pytest.mark.parametrize("error", [lg.MapSizeError("Too large."), MemoryError()])
def test_advice_names_no_option_that_the_command_lacks(error, monkeypatch):
    def failing(*_):
        raise error

    monkeypatch.setattr(answers, "write", failing)
    message = refusal("predict a.lgm survey.csv -o out.csv")
    assert message.startswith("Error: T")
    assert "--" not in message


@pytest.mark.parametrize(("lengthscale", "useless"), [(1e-3, True), (3, False)])
def test_a_map_that_predicts_nothing_says_so(lengthscale, useless):
    x = np.linspace(0, 30, 400)
    np.savetxt("line.csv", np.c_[x, np.sin(x / 3)], delimiter=",", header="x,y", comments="")
    report = localgrid(f"map line.csv -o out.lgm {GIVEN} --lengthscale {lengthscale}")
    assert ("no better than their average" in report) == useless
