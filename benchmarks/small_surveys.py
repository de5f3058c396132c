"""Small real surveys with no options: the printed error beside the true one. python benchmarks/small_surveys.py DATA

DATA is a folder that holds surveys/NAME.csv.gz.
"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import header, row
from surveys import linear

import gpytorch_localgrid as lg
from gpytorch_localgrid.cli import app

SURVEYS = [
    ("sic97", ["x", "y", "rainfall"]),
    ("sic2004", ["x", "y", "routine"]),
    ("sic2004", ["x", "y", "joker"]),
    ("meuse", ["x", "y", "zinc"]),
    ("colorado", ["lon", "lat", "tmax"]),
    ("fulmar", ["x", "y", "fulmar"]),
    ("gps", ["lon", "lat", "velocity"]),
]


def splits(table, columns):
    """A contest's own, or else five folds that keep the listings of a station together."""
    if "train" in table:
        held = [table.train == 0]
    else:
        stations = table.groupby([table[name].round(3) for name in columns[:2]]).ngroup()
        folds = np.random.default_rng(0).permutation(stations.max() + 1)[stations] % 5
        held = [folds == fold for fold in range(5)]
    return [(table[~rows][columns], table[rows][columns]) for rows in held]


def trial(train, test):
    """The printed RMSE; and on the test rows our errors, our deviations, and the errors of linear interpolation."""
    queries, truth, quiet = test.iloc[:, :2], test.iloc[:, 2].to_numpy(), io.StringIO()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(quiet):
        train.to_csv("train.csv", index=False)
        queries.to_csv("queries.csv", index=False)
        app(["map", "train.csv", "-o", "map.lgm"], standalone_mode=False)
        app(["predict", "map.lgm", "queries.csv", "-o", "answers.csv"], standalone_mode=False)
        answers, printed = pd.read_csv("answers.csv"), lg.load("map.lgm").metadata["localgrid.held_out"][0]["rmse"]
    return printed, truth - answers["mean"], answers["measurement_std"], truth - linear(train, queries)[0]


def rms(values):
    return f"{np.sqrt(np.square(values).mean()):.3g}"


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    header("survey", "rows mapped", "printed RMSE", "RMSE on other rows", "95% coverage", "linear interpolation")
    for name, columns in SURVEYS:
        parts = splits(pd.read_csv(Path(sys.argv[1]) / f"surveys/{name}.csv.gz"), columns)
        printed, errors, std, peer = map(np.concatenate, zip(*(trial(*part) for part in parts), strict=True))
        coverage = f"{(np.abs(errors) < 1.96 * std).mean():.0%}"
        row(f"{name}, {columns[2]}", f"{len(parts[0][0]):,}", rms(printed), rms(errors), coverage, rms(peer))
