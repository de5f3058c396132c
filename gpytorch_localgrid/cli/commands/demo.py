from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..console import progress
from ..options import shared

if TYPE_CHECKING:
    import numpy as np

_PASSES, _PER_PASS, _NOISE_STD = 24, 5000, 5.0


def run(
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="DIR", help="The folder for survey.csv, terrain.lgm and terrain.png."),
    ] = Path("localgrid-demo"),
    device: shared.Device = "cpu",
) -> None:
    """Map real terrain from a simulated survey, draw it, and measure the error."""
    if output.exists() and not output.is_dir():
        raise ValueError(f"-o names a folder for the demo's three files, and {output} is a file.")
    output.mkdir(parents=True, exist_ok=True)
    print(
        f"A simulated aerial survey of real terrain (Jacksboro fault, Tennessee), with {_NOISE_STD:g} m of noise.",
        flush=True,
    )

    import numpy as np

    from ...io.surveys.survey import Columns
    from ...io.tables import write_table
    from ...io.terrain import Terrain
    from ...models.fitting.fit import fit
    from ...models.surveys import held_out, recipes, surveying
    from ..exporting import pictures
    from ..maps import reports, steps

    gp = recipes.rbf_map(2, 1).to(steps.usable_device(device))
    terrain, rng = Terrain(), np.random.default_rng(0)
    legs = terrain.survey(_PASSES, _PER_PASS, _NOISE_STD, rng)
    x, y = map(np.concatenate, zip(*legs, strict=True))
    columns = Columns(["east_m", "north_m"], ["elevation_m"])
    rows = np.c_[x, y].round(2)
    _check_own(output, rows)
    write_table(output / "survey.csv", columns.names, iter(rows.tolist()))

    gp.metadata = columns.as_metadata()
    with progress("Fitting"):
        fit(gp, x, y)
    with progress("Streaming the passes (the first run also compiles)") as show:
        for number, (positions, heights) in enumerate(legs):
            gp.update(positions, heights)._settle()
            show(number + 1, len(legs))
    reports.print_hyperparameters(gp)

    places = rng.random((5000, 2)) * terrain.size
    truth = terrain.elevation(places)
    fresh = surveying.Measurements(places, (truth + _NOISE_STD * rng.normal(size=len(truth)))[:, None], None)
    scores = held_out.held_scores(gp, fresh, None, run=1)
    error = np.abs(gp(places).mean.numpy() - truth)
    print(
        f"Error against the true terrain at {len(places):,} random places: RMSE {np.sqrt(np.mean(error**2)):.1f} m, "
        f"median {np.median(error):.1f} m (the terrain's standard deviation is {truth.std():.0f} m)."
    )
    print(f"95% coverage of new measurements there: {scores['coverage'][0]:.1%}.")
    steps.write(gp, output / "terrain.lgm")
    pictures.write_picture(gp, output / "terrain.png")
    print(f"To map your own data, lay it out like {output / 'survey.csv'} and run: localgrid map FILE.csv -o site.lgm")


def _check_own(folder: Path, rows: "np.ndarray") -> None:
    """The user did not name the files, so they may replace only those of an earlier demo, known by its survey."""
    import numpy as np

    taken = [path for name in ("survey.csv", "terrain.lgm", "terrain.png") if (path := folder / name).exists()]
    try:
        found = np.loadtxt(folder / "survey.csv", delimiter=",", skiprows=1)
        own = found.shape == rows.shape and np.allclose(found, rows, rtol=0, atol=0.011)  # the last digit may differ
    except (OSError, ValueError):
        own = False
    if taken and not own:
        raise ValueError(
            f"The demo would replace {taken[0]}, which it did not write, or which has changed since. Remove it, or "
            "choose another folder with -o."
        )
