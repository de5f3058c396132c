from pathlib import Path
from typing import Annotated

import typer

from . import options


def run(
    map_file: options.MapFile,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="OUT.png", help="The picture to write.")],
    bounds: Annotated[
        str | None, typer.Option(metavar="X0,X1,Y0,Y1", help="The area to draw; by default the measured one.")
    ] = None,
    level: Annotated[
        float | None, typer.Option(metavar="Z", help="Where to cut a 3-D map's last input; by default halfway.")
    ] = None,
    pixels: Annotated[int, typer.Option(min=10, max=2000, help="Samples along the longer side.")] = 500,
    device: options.Device = "cpu",
) -> None:
    """Draw a map's mean and uncertainty."""
    if output.suffix.lower() != ".png":
        raise ValueError(f"{output}: export writes PNG pictures, so the name must end in .png.")
    options.check_output(output, [map_file])

    from ..plot import default_bounds
    from . import steps

    gp = steps.open_map(map_file, device)
    area = default_bounds(gp)
    if level is not None and area.shape[1] < 3:
        raise ValueError(f"--level cuts a 3-D map, but {map_file} is {area.shape[1]}-D.")
    if bounds:
        axes = min(area.shape[1], 2)
        meaning = "a low and then a higher value" + " for each of the first two inputs" * (axes > 1)
        values = options.numbers(bounds, "--bounds", {2 * axes}, meaning)
        area[:, :axes] = values[0::2], values[1::2]
        if (area[0] >= area[1]).any():
            raise ValueError(f"--bounds takes {meaning}, not {bounds!r}.")
    steps.write_picture(gp, output, area, pixels, level)
