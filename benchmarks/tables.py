"""Time and memory of reading simulated CSV files: by `localgrid map`, and by the reader beside pandas.read_csv.

python benchmarks/tables.py [--rows N]
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import header, row, stopwatch

from gpytorch_localgrid.io.tables import open_table

NAMES = ["x", "y", "z"]
SETTINGS = ["--kernel", "rbf", "--lengthscale", "2", "--signal-std", "1", "--noise-std", "0.1"]


def simulate(path, rows, **dialect):
    """Always over the same 100 by 100 area, so that the map keeps its size."""
    rng = np.random.default_rng(0)
    for start in range(0, rows, 100_000):
        x, y = rng.uniform(0, 100, (2, min(100_000, rows - start)))
        z = np.sin(x / 3) * np.cos(y / 3) + rng.normal(0, 0.1, len(x))
        frame = pd.DataFrame({"x": x, "y": y, "z": z}).round(6)
        frame.to_csv(path, mode="a", header=start == 0, index=False, **dialect)
    return path


def map_in_child(path):
    """(seconds, peak GB). A child's peak starts at its parent's size, so a small process stands between."""
    command = [sys.executable, "-m", "gpytorch_localgrid", "map", path, "-o", path.with_suffix(".lgm"), *SETTINGS]
    measure = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    seconds, peak = stopwatch(subprocess.check_output, [sys.executable, "-c", measure, *command])
    return seconds, int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9


def read(path, names):
    table = open_table(path)
    return sum(table.numbers(chunk, NAMES, False).sum(0) for chunk in table.chunks(names=names))


def read_with_pandas(path, dialect):
    return pd.read_csv(path, **dialect).to_numpy().sum(0)


def compare_maps(folder, rows):
    map_in_child(simulate(folder / "warm-up.csv", 1000))  # compiles the loops
    header("Rows", "`localgrid map` (s)", "Peak memory (GB)")
    results = []
    for count in (1000, rows, 10 * rows):
        results.append(map_in_child(simulate(folder / f"{count}.csv", count)))
        row(f"{count:,}", *results[-1])
    (start, _), (short, small), (long, large) = results
    row("Ratio of the last two", long / short, large / small)
    row("The same, less the first row's time", (long - start) / (short - start), "")


def compare_readers(folder, rows):
    header("Dialect", "Numbers only (s)", "All cells, as for `predict` (s)", "`pandas.read_csv` (s)")
    dialects = {"commas": {}, "semicolons, decimal commas": {"sep": ";", "decimal": ","}, "spaces": {"sep": " "}}
    for name, dialect in dialects.items():
        path = simulate(folder / f"{name}.csv", rows, **dialect)
        runs = [stopwatch(read, path, names) for names in (NAMES, None)]
        runs.append(stopwatch(read_with_pandas, path, dialect))
        np.testing.assert_allclose([sums for _, sums in runs[1:]], [runs[0][1]] * 2, rtol=1e-9)
        row(name, *(seconds for seconds, _ in runs))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the smaller file, which should exceed a chunk")
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        compare_readers(Path(folder), rows)
        compare_maps(Path(folder), rows)
