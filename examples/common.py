"""What the examples share: their arguments, a checked CSV reader, scores and pictures. Copy it along with a script."""

import argparse
import math
import sys
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from torch import Tensor


def arguments(doc: str, value_unit: str | None = None, **options: dict[str, Any]) -> argparse.Namespace:
    """`value_unit` is the simulation's. Each option is a further flag, with its arguments for `add_argument`."""
    picture = Path(sys.argv[0]).with_suffix(".png").name
    parser = argparse.ArgumentParser(description=doc, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", nargs="?", metavar="FILE", help="a CSV file whose first line names the columns")
    parser.add_argument("-o", "--output", type=Path, default=picture, metavar="PICTURE", help=f"by default {picture}")
    parser.add_argument("--length-unit", metavar="UNIT", help="the file's unit of length, for the labels")
    if value_unit:
        parser.add_argument("--value-unit", metavar="UNIT", help="the unit of its readings, likewise")
    for name, option in options.items():
        parser.add_argument("--" + name.replace("_", "-"), **option)
    args = parser.parse_args()
    if args.output.suffix.lower() not in (".png", ".jpg", ".pdf", ".svg") or not args.output.parent.is_dir():
        parser.error(f"the picture must be a .png, .jpg, .pdf or .svg file in a folder that exists, not {args.output}")
    simulated = args.file is None
    args.length_unit = "m" if simulated else args.length_unit or "file units"
    args.value_unit = value_unit if simulated else getattr(args, "value_unit", None) or "file units"
    args.source = "simulated data" if simulated else Path(args.file).name
    print(f"Using {args.source}.")
    return args


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise ValueError(text)
    return float(text)


def read(file: str, numbers: str, *, labels: str = "", optional: str = "", least: int = 20) -> pd.DataFrame:
    """The named columns of at least `least` rows, or an exit that says what is wrong.

    Names are separated by spaces, and may end in *. Labels are any text. Optional numbers come all or not at all.
    """
    try:
        cells = pd.read_csv(file, header=None, dtype=str, keep_default_na=False, skip_blank_lines=False)
    except (OSError, ValueError) as error:
        sys.exit(f"Cannot read {file} as a CSV file: {error}")
    cells = cells.fillna("").apply(lambda column: column.str.strip())
    header, cells = list(cells.iloc[0]), cells[1:]
    cells = cells[(cells != "").any(axis=1)].set_axis(header, axis=1)
    wanted = f"{labels} {numbers} {optional if set(optional.split()) & set(header) else ''}".split()
    found = {pattern: [name for name in header if fnmatchcase(name, pattern)] for pattern in wanted}
    if missing := [pattern for pattern in wanted if not found[pattern]]:
        sys.exit(f"{file} has no column {', '.join(missing)}. Its first line names: {', '.join(header)}.")
    if len(cells) < least:
        sys.exit(f"This example needs at least {least} rows, and {file} has {len(cells)}.")

    table = {}
    for name in (name for names in found.values() for name in names):
        if header.count(name) > 1:
            sys.exit(f"{file} has several columns named {name}.")
        is_label, text = name in labels.split(), cells[name]
        table[name] = text if is_label else pd.to_numeric(text, errors="coerce").astype(float)
        if len(bad := text[text == "" if is_label else ~np.isfinite(table[name])]):
            fault = f"holds {bad.iloc[0]!r}, which is no finite number" if bad.iloc[0] else "is empty"
            sys.exit(f"{file}, line {bad.index[0] + 1}: column {name} {fault}.")
        if (name in ("x", "y") or name.startswith("value")) and table[name].nunique() == 1:
            sys.exit(f"Column {name} of {file} is the same in every row, so there is no field to map.")
    return pd.DataFrame(table).reset_index(drop=True)


def tensors(table: pd.DataFrame, *groups: str) -> list[Tensor]:
    """In float64: (n,) for a group such as "value", and (n, 2) for "x y"."""
    return [torch.tensor(table[names.split()].to_numpy(float).copy()).squeeze(1) for names in groups]


def held_out(count: int, share: float = 0.1) -> Tensor:
    """A mask that picks this share of the rows at random, and the same ones every time."""
    return torch.randperm(count, generator=torch.Generator().manual_seed(0)) < share * count


def score(name: str, errors: Tensor, variances: Tensor, unit: str) -> tuple[float, float]:
    """Print and return the RMSE, and the share of the errors that lie inside their 95% intervals."""
    rmse, covered = errors.square().mean().sqrt().item(), (errors.square() < 1.96**2 * variances).double().mean().item()
    print(f"{name}: RMSE {rmse:.3g} {unit} on {len(errors):,} readings, {covered:.1%} inside their 95% intervals.")
    return rmse, covered


def raster(x: Tensor, side: int = 100) -> Tensor:
    """(rows, columns, 2) points over the bounds of x, with `side` of them along the longer axis."""
    low, high = x.aminmax(dim=0)
    counts = (side * (high - low) / (high - low).max()).ceil().clamp(min=2)
    axes = [torch.linspace(a, b, int(count), dtype=x.dtype) for a, b, count in zip(low, high, counts, strict=True)]
    return torch.stack(torch.meshgrid(*axes, indexing="xy"), -1)


def panels(args: argparse.Namespace, title: str, titles: Sequence[str], rows: int = 1) -> tuple[Figure, Any]:
    """A figure with one plan view for each of the titles."""
    columns = len(titles) // rows
    figure = Figure(figsize=(4.6 * columns + 1, 4.2 * rows), layout="compressed")
    figure.get_layout_engine().set(w_pad=0.12)
    figure.suptitle(f"{title} ({args.source})")
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, name in zip(grid, titles, strict=True):
        axes.set(title=name, xlabel=f"x ({args.length_unit})", ylabel=f"y ({args.length_unit})", aspect="equal")
        axes.locator_params(nbins=4)
        axes.ticklabel_format(scilimits=(-4, 8), useOffset=False)
        axes.label_outer()
    return figure, grid


def paint(axes: Axes, pixels: Tensor, values: Tensor, label: str | None = None, **style: Any) -> QuadMesh:
    """Values on a `raster`. With a label they get a colour bar."""
    x, y = pixels.numpy().transpose(2, 0, 1)
    image = axes.pcolormesh(x, y, values.detach().numpy().reshape(x.shape), rasterized=True, **style)
    if label:
        axes.figure.colorbar(image, ax=axes, label=label)
    return image


def save(figure: Figure, args: argparse.Namespace) -> None:
    try:
        figure.savefig(args.output, dpi=100, bbox_inches="tight")
    except OSError as error:
        sys.exit(f"Cannot write the picture: {error}")
    print(f"Wrote {args.output}.")
