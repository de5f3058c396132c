"""Arguments that several commands share, and the reading of their values."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

RASTER_SUFFIXES, OCCUPANCY_SUFFIXES = (".tif", ".tiff", ".nc"), (".yaml", ".yml", ".pgm", ".ply")
EXPORT_SUFFIXES = (".png", *RASTER_SUFFIXES, *OCCUPANCY_SUFFIXES)
_DATA_NAME = re.compile(r"\.([ct]sv|txt|xyz|xlsx|parquet|la[sz]|gz|bz2|xz|zip|zst)$", re.IGNORECASE)

MapFile = Annotated[Path, typer.Argument(metavar="MAP", help="A map file.")]
Files = Annotated[
    list[Path], typer.Argument(metavar="FILES...", help="Tables (CSV, xlsx, Parquet), LAS or LAZ clouds, or GeoTIFFs.")
]
NewMap = Annotated[Path, typer.Option("--output", "-o", metavar="MAP", help="The map file to write.")]
Inputs = Annotated[str | None, typer.Option(metavar="X,Y", help="The 1 to 3 position columns.")]
Target = Annotated[str | None, typer.Option(metavar="Z", help="The measured column, or several with commas.")]
Noise = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="A column with each row's noise, as a standard deviation.")
]
NoiseStd = Annotated[
    str | None, typer.Option(metavar="S", help="The noise of a measurement: one, or one per file or per target.")
]
SkipInvalid = Annotated[
    bool, typer.Option("--skip-invalid", help="Count and leave out rows with missing or infinite values.")
]
Crs = Annotated[
    str | None, typer.Option(metavar="CODE", help="The positions' system, such as EPSG:32633; none for plain numbers.")
]
Classes = Annotated[str | None, typer.Option(metavar="2,9", help="For LAS and LAZ: the classes to keep; 2 is ground.")]
MemoryLimit = Annotated[float, typer.Option(metavar="GB", min=0, help="Refuse a map that would grow beyond this size.")]
Device = Annotated[str, typer.Option(metavar="NAME", help="Where to compute: cpu, cuda, cuda:1 and so on.")]


@dataclass(frozen=True)
class MeasurementFlags:
    """What `map` and `update` take from their files."""

    inputs: Inputs = None
    target: Target = None
    noise: Noise = None
    noise_std: NoiseStd = None
    crs: Crs = None
    classes: Classes = None
    skip_invalid: SkipInvalid = False

    @property
    def class_numbers(self) -> tuple[int, ...] | None:
        if self.classes is None:
            return None
        parts = [part.strip() for part in self.classes.split(",")]
        if not all(part.isdecimal() and int(part) < 256 for part in parts):
            raise ValueError(f"--classes takes numbers from 0 to 255, such as 2,9, not {self.classes!r}.")
        return tuple(map(int, parts))


def names(text: str | None, option: str, count: int | None = None) -> list[str] | None:
    found = None if text is None else [name.strip() for name in text.split(",")]
    if found and (not all(found) or count not in (None, len(found))):
        raise ValueError(
            f"{option} takes {count or 'one or more'} column name{'s' * (count != 1)} here, "
            f"separated by commas, not {text!r}."
        )
    return found


def numbers(text: str, option: str, counts: set[int], meaning: str) -> list[float]:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = []
    if len(values) not in counts or not all(map(math.isfinite, values)):
        raise ValueError(f"{option} takes {meaning}, not {text!r}.")
    return values


def ranges(text: str, option: str, axes: set[int], meaning: str) -> tuple[list[float], list[float]]:
    """The lows and the highs, from a pair for each axis."""
    values = numbers(text, option, {2 * count for count in axes}, meaning)
    if any(low >= high for low, high in zip(values[0::2], values[1::2], strict=True)):
        raise ValueError(f"{option} takes {meaning}, not {text!r}.")
    return values[0::2], values[1::2]


def positive(value: float, option: str) -> float:
    if not 1e-20 < value < 1e20:
        raise ValueError(f"{option} takes a positive number, not {value:g}.")
    return value


def refuse(values: Mapping[str, object], purpose: str, fact: str) -> None:
    """An error if any of these options was given."""
    if given := [name for name, value in values.items() if value is not None and value is not False]:
        raise ValueError(f"{' and '.join(given)} can only be given for {purpose}, but {fact}.")


def scales(text: str | None, option: str, columns: list[str]) -> list[float] | None:
    """One positive number for all the columns, or one for each."""
    if text is None:
        return None
    meaning = "a positive number" + (f", or one for each of {', '.join(columns)}" if len(columns) > 1 else "")
    values = numbers(text, option, {1, len(columns)}, meaning)
    if not all(1e-20 < value < 1e20 for value in values):
        raise ValueError(f"{option} takes {meaning}, not {text!r}.")
    return values


def noise_deviations(text: str | None, targets: list[str], files: list[Path]) -> list[list[float]] | None:
    """A row for all files or one for each, of one deviation or one per target. Several targets take the list."""
    values = scales(text, "--noise-std", targets if len(targets) > 1 else list(map(str, files)))
    return None if values is None else [values] if len(targets) > 1 else [[value] for value in values]


def periods(text: str | None, inputs: list[str]) -> list[float | None] | None:
    if text is None:
        return None
    found: list[float | None] = [None] * len(inputs)
    for part in text.split(","):
        name, _, value = part.rpartition("=")
        if name.strip().casefold() not in (known := [each.casefold() for each in inputs]):
            raise ValueError(f"--period takes an input and its period, as in {inputs[-1]}=360, not {text!r}.")
        found[known.index(name.strip().casefold())] = max(scales(value, "--period", [name]) or [])
    return found


def check_output(output: Path, sources: Sequence[Path]) -> None:
    """Before any work: the output can be written, and doing so would not destroy an input."""
    from ..io.atomic import check_destination

    check_destination(output)
    if output.parent in map(Path, ("/dev", "/dev/fd")) and output.is_file() and output.stat().st_size:  # after >>
        raise ValueError(f"{output} leads to a file whose content would be replaced. To append to it, use | cat >>.")
    for source in sources:
        if output.is_file() and output.samefile(source):
            raise ValueError(f"The output would overwrite the input {source}. Choose another name with -o.")


def check_map_output(output: Path, sources: Sequence[Path]) -> None:
    """Likewise, and the name is not another format's: after `-o *.csv` it would be that of the first survey."""
    check_output(output, sources)
    if output.suffix.lower() in EXPORT_SUFFIXES:
        raise ValueError(f"This writes a map file, such as map.lgm. Then run: localgrid export map.lgm -o {output}")
    if _DATA_NAME.search(output.name):
        raise ValueError(f"-o names the map file to write, and {output} is the name of a data file. End it in .lgm.")
