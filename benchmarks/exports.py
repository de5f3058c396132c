"""Time and memory of `localgrid export` on simulated maps: python benchmarks/exports.py [LARGEST SIDE]"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

import torch
from common import SimulatedField, header, noise_model, peak_gigabytes, row, stopwatch, unit_kernel

import gpytorch_localgrid as lg
from gpytorch_localgrid.cli import app

SPAN = 50  # of the data, in lengthscales


def export(map_file, output, span, side):
    words = ["export", map_file, "-o", output, "--bounds", f"0,{span},0,{span}", "--pixels", side]
    with contextlib.redirect_stdout(io.StringIO()):
        assert not app(list(map(str, words)), standalone_mode=False)


def main(folder, largest):
    """The peak is that of the process so far, so the rasters come in order of size."""
    torch.manual_seed(0)
    x, map_file = SPAN * torch.rand(10_000, 2), folder / "map.lgm"
    lg.save(lg.LocalGridGP(unit_kernel(), noise_model(0.1)).update(x, SimulatedField(2).measure(x, 0.1)), map_file)
    outputs = [folder / "out.tif", folder / "out.nc"]
    for output in outputs:  # compiles the loops and loads the libraries
        export(map_file, output, SPAN, 100)
    header("Raster", "Pixels", "Format", "Time (s)", "File (MB)", "Peak memory (GB)")
    cases = [("Over the data", SPAN, 1000), *(("Mostly empty", side, side) for side in (largest // 10, largest))]
    for name, span, side in cases:
        for output in outputs:
            seconds, _ = stopwatch(export, map_file, output, span, side)
            row(name, f"{side:,} x {side:,}", output.suffix, seconds, output.stat().st_size / 1e6, peak_gigabytes())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name), int(sys.argv[1]) if len(sys.argv) > 1 else 30_000)
