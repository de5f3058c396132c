"""Two real surveys with no options, beside GPBoost: python benchmarks/surveys.py DATA [satellite] [baja]

DATA is a folder that holds satellite/train.csv.gz, satellite/test.csv.gz and bathymetry/baja.csv.xz.
Run nothing else meanwhile.
"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import header, row, stopwatch
from scipy.interpolate import griddata
from scipy.stats import norm

import gpytorch_localgrid as lg
from gpytorch_localgrid.cli import app


def satellite(data):
    return [pd.read_csv(data / f"satellite/{part}.csv.gz") for part in ("train", "test")]


def baja(data):
    """Every tenth stretch of 20 soundings is held out."""
    table = pd.read_csv(data / "bathymetry/baja.csv.xz")
    held = np.arange(len(table)) // 20 % 10 == 0
    return table[~held], table[held]


def ours(train, queries, *options):
    """`localgrid map` and `localgrid predict`, with their files."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        train.to_csv("train.csv", index=False)
        queries.to_csv("queries.csv", index=False)
        app(["map", "train.csv", "-o", "map.lgm", *options], standalone_mode=False)
        app(["predict", "map.lgm", "queries.csv", "-o", "answers.csv"], standalone_mode=False)
        answers = pd.read_csv("answers.csv")
    return answers["mean"].to_numpy(), answers["measurement_std"].to_numpy()


def positions(train, queries):
    """The peers get longitude and latitude in the same metres as our map."""
    coordinates = lg.Coordinates.choose(list(queries), train.iloc[:, :2])
    return (np.ascontiguousarray(coordinates.to_map(table.iloc[:, :2])) for table in (train, queries))


def vecchia(train, queries, nu):
    """With GPBoost's defaults, on values less their average."""
    import gpboost

    (x, queries), y = positions(train, queries), train.iloc[:, 2].to_numpy()
    model = gpboost.GPModel(gp_coords=x, cov_function="matern", cov_fct_shape=nu, gp_approx="vecchia")
    model.fit(y=y - y.mean())
    answer = model.predict(gp_coords_pred=queries, predict_var=True)
    return answer["mu"] + y.mean(), np.sqrt(answer["var"])


def linear(train, queries):
    """On the Delaunay triangulation, and the nearest value outside it."""
    (x, queries), y = positions(train, queries), train.iloc[:, 2].to_numpy()
    inside, nearest = (griddata(x, y, queries, method) for method in ("linear", "nearest"))
    return np.where(np.isnan(inside), nearest, inside), None


def scores(errors, std):
    sizes = [f"{np.abs(errors).mean():.4g}", f"{np.sqrt(np.square(errors).mean()):.4g}"]
    if std is None:
        return [*sizes, "", ""]
    z = errors / std
    crps = std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    return [*sizes, f"{crps.mean():.3g}", f"{(np.abs(z) < 1.96).mean():.1%}"]


def compare(name, train, test):
    methods = {
        "`localgrid map`": (ours,),
        "with `--kernel matern`": (ours, "--kernel", "matern"),
        "GPBoost, Matérn 1/2": (vecchia, 0.5),
        "GPBoost, Matérn 3/2": (vecchia, 1.5),
        "linear interpolation": (linear,),
    }
    queries, truth, first = test.iloc[:, :2], test.iloc[:, 2].to_numpy(), None
    ours(train.sample(500, random_state=0), queries[:10])  # loads the compiled loops
    header(name, "seconds", "time over ours", "MAE", "RMSE", "CRPS", "95% coverage")
    for label, (method, *options) in methods.items():
        seconds, (mean, std) = stopwatch(method, train, queries, *options)
        first = first or seconds
        row(label, seconds, seconds / first, *scores(truth - mean, std))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for survey in (satellite, baja):
        if survey.__name__ in sys.argv[2:] or len(sys.argv) == 2:
            compare(survey.__name__, *survey(Path(sys.argv[1]).resolve()))
