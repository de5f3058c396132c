"""Arguments and options that several commands share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

MapFile = Annotated[Path, typer.Argument(metavar="MAP", help="A map file, such as site.lgm.")]
Files = Annotated[
    list[Path], typer.Argument(metavar="FILES", help="Tables (CSV, xlsx, Parquet), LAS or LAZ clouds, or GeoTIFFs.")
]
NewMap = Annotated[Path, typer.Option("--output", "-o", metavar="MAP", help="The map file to write, such as site.lgm.")]
Inputs = Annotated[
    str | None, typer.Option(metavar="X,Y", help="The 1 to 3 position columns, with commas and no spaces.")
]
Target = Annotated[str | None, typer.Option(metavar="Z", help="The measured column, or several with commas.")]
Noise = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="A column with each row's noise, as a standard deviation.")
]
NoiseStd = Annotated[
    str | None, typer.Option(metavar="S", help="The noise as a standard deviation: one, or one per file or per target.")
]
SkipInvalid = Annotated[
    bool, typer.Option("--skip-invalid", metavar="", help="Count and leave out rows with missing or infinite values.")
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
