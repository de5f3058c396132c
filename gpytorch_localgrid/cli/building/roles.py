"""What `localgrid map` says about the roles that it gave to a table's columns."""

import shlex
import warnings

from ...io.geo import recognition, systems
from ...io.surveys.sampling import Sample
from ...io.surveys.survey import Columns
from ...io.tables import Table
from ...io.tables.base import as_option
from ...models.crs_text import label


def doubt_counters(table: Table, columns: Columns) -> None:
    """Of inputs that were chosen by default. A series may well be indexed by its rows alone."""
    counters = [name for name in columns.inputs if table.position(name) in table.contents.counters]
    if counters and (others := [name for name in columns.inputs if name not in counters]):
        warnings.warn(
            f"The column {counters[0]!r} only counts the rows, but is taken as an axis of the map. If it numbers the "
            f"points, pass {_option('--inputs', others)} {_option('--target', columns.targets)}.",
            stacklevel=1,
        )


def print_unused(table: Table, columns: Columns) -> None:
    used = table.positions(columns.names)
    used += [other for number in used for other in table.contents.companions.of(number)]
    if unused := [name for number, name in enumerate(table.columns) if name and number not in used]:
        dates = [name for name in unused if table.columns.count(name) == 1 and table.is_date(name)]
        hint = f" To map over the dates in {dates[0]} too, name all inputs with --inputs." if dates else ""
        print(f"Not used, as they do not hold numbers: {', '.join(unused)}.{hint}")


def print_east(sample: Sample) -> None:
    """In a projected system, where surveyors and mapping programs disagree on what X is."""
    reading = sample.files.reading
    coordinates, inputs = reading.coordinates, reading.columns.inputs
    if not (coordinates and coordinates.crs) or coordinates.geographic or sample.files.tables[0].default_roles:
        return
    east, north = (inputs[place] for place in reading.horizontal)
    print(f"The column {east} is taken to point east, and {north} north.")
    remedy = f"call {east} northing and {north} easting in the file"
    if not recognition.named_horizontal(inputs):
        remedy = f"pass {_option('--inputs', [north, east])}"
    if systems.fit_only_swapped(sample.rows.x[:, reading.horizontal], coordinates.crs):
        warnings.warn(
            f"The positions lie outside the area of {label(coordinates.crs)}, but would lie inside with {east} "
            f"pointing north. If it does, {remedy}.",
            stacklevel=1,
        )
    elif recognition.is_x(east) and systems.calls_northing_x(coordinates.crs):
        print(f"But {label(coordinates.crs)} calls its northing X. If the file does too, {remedy}.")


def _option(flag: str, names: list[str]) -> str:
    return f"{flag} {shlex.quote(','.join(map(as_option, names)))}"
