"""Measurements from the files on the command line: the options' meaning, progress bars, and what was read."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import counted
from ...io.geo import systems
from ...io.geo.coordinates import Coordinates
from ...io.paths import check_distinct
from ...io.surveys import sampling
from ...io.surveys.survey import Columns, Survey
from ...io.surveys.survey_files import Reading, SurveyFiles
from ...io.tables import Table, open_table
from ...likelihoods.noisy_input import NoisyInputLikelihood
from ...models.base_map import BaseMap
from ...models.coupled.magnetic_field_gp import MagneticFieldGP
from ...models.crs_text import label, same_positions
from ..console import progress
from ..options import parsing
from ..options.kernels import check_quaternion
from ..options.shared import MeasurementFlags
from ..options.tables import TableFlags
from . import steps


def open_tables(paths: Sequence[Path], layout: TableFlags, flags: MeasurementFlags) -> list[Table]:
    check_distinct(paths)
    options = layout.options(classes=flags.class_numbers)
    tables = [open_table(path, options) for path in paths]
    if not any("classification" in table.columns and table.default_roles for table in tables):
        parsing.refuse({"--classes": flags.classes}, "LAS and LAZ files", f"{paths[0]} is none")
    if flags.noise and flags.noise not in tables[0].columns and re.fullmatch(r"[\d.,]+([eE]-?\d+)?", flags.noise):
        raise ValueError(f"--noise names a column. To give the noise as a number, use --noise-std {flags.noise}.")
    return tables


def for_map(
    gp: BaseMap[Any], tables: list[Table], flags: MeasurementFlags, group: str | None, quaternion: str | None
) -> SurveyFiles:
    """The files as measurements for a map that exists, under the names that the options give its columns."""
    columns = _with_poses(gp, steps.renamed(gp, flags.inputs, flags.target, flags.noise), group, quaternion)
    # The components of a magnetic field have one noise, so its list is of the files'.
    targets = columns.targets[: 1 if isinstance(gp, MagneticFieldGP) else None]
    deviations = parsing.noise_deviations(flags.noise_std, targets, [table.path for table in tables])
    check_named(tables, columns.inputs if flags.inputs else [], columns.targets if flags.target else [])
    return checked(tables, reading_for(gp, columns, flags.skip_invalid, flags.crs), deviations)


def check_named(tables: list[Table], *given: list[str]) -> None:
    """A cloud's or a raster's own columns stand in for those of another file, but not for a slip in an option."""
    for names in given:
        if not any({name.casefold() for name in names} <= set(map(str.casefold, table.columns)) for table in tables):
            tables[0].positions(names)


def reading_for(gp: BaseMap[Any], columns: Columns, skip_invalid: bool, crs: str | None) -> Reading:
    """`crs` is the text of --crs, which here says what system the files are in."""
    coordinates = Coordinates.of(gp)
    if crs is not None and (coordinates.crs is None) != (crs.strip().lower() == "none"):
        held = coordinates.describe() or "Its positions are plain numbers."
        raise ValueError(f"--crs {crs} cannot be converted to the map's coordinates. {held} Drop --crs.")
    return Reading(columns, skip_invalid, coordinates, systems.from_option(crs) if crs and coordinates.crs else None)


def checked(tables: list[Table], reading: Reading, deviations: list[list[float]] | None) -> SurveyFiles:
    """`deviations` are those of `parsing.noise_deviations`. They stand in for a noise column."""
    if deviations and (column := reading.columns.noise):
        raise ValueError(
            f"The noise is in the column {column}, so --noise-std would not be used. Drop it, or add --noise ''."
        )
    files = SurveyFiles(tables, replace(reading, variances=np.square(deviations) if deviations else None))
    files.check_columns()
    return files


def sample(files: SurveyFiles, choose: sampling.Choose | None, fold: sampling.Fold) -> sampling.Sample:
    with progress("Reading"):
        drawn = sampling.draw(files, choose, fold)
    _report(drawn.files, drawn.total, drawn.skipped, drawn.rows.poses)
    assert drawn.files.reading.coordinates
    if description := drawn.files.reading.coordinates.describe():
        print(description)
    return drawn


def batches(files: SurveyFiles) -> Iterator[Survey]:
    """Says what was read once all have been taken."""
    count, skipped, poses = 0, 0, None
    for batch in files.batches():
        count, skipped, poses = count + len(batch.x), skipped + batch.skipped, batch.poses
        if len(batch.x):
            yield batch
    files.check_not_empty(count, skipped)
    _report(files, count, skipped, poses)


def notes(files: SurveyFiles) -> Iterator[str]:
    """What was inferred, left out or converted."""
    own = (files.reading.coordinates or Coordinates()).crs
    for table in files.tables:
        yield from table.notes
        crs = files.reading.crs_of(table)
        if crs and not own:
            yield f"{table.path} is in {label(crs)}, but the map has no coordinate system: positions are as read."
        elif crs and own and not same_positions(crs, own):
            yield f"Transformed the positions of {table.path} from {label(crs)} to {label(own)}."


def _report(files: SurveyFiles, count: int, skipped: int, poses: np.ndarray | None) -> None:
    columns = files.reading.columns
    for note in notes(files):
        print(note)
    for table in files.tables:
        if (own := files.reading.columns_in(table).targets) != columns.targets:
            print(f"{table.path} has no {', '.join(columns.targets)}, so its {', '.join(own)} is taken for it.")
    print(f"Read {counted(count, 'measurement')} of {', '.join(columns.targets)} over {', '.join(columns.inputs)}.")
    if poses is not None:
        sizes = np.bincount(poses)
        each = counted(sizes.max(), "row") if sizes.min() == sizes.max() else f"{sizes.min():,} to {sizes.max():,} rows"
        print(f"By {columns.group}, they make {counted(len(sizes), 'pose')} of {each}.")
    if bias := files.reading.bias:
        print(f"Subtracted the sensor bias that the map holds: {', '.join(f'{value:.3g}' for value in bias)}.")
    if skipped:
        print(f"Skipped {counted(skipped, 'row')} with missing or invalid values.")


def _with_poses(gp: BaseMap[Any], columns: Columns, group: str | None, quaternion: str | None) -> Columns:
    """With the map's columns that describe poses, or those named. An empty name stands for none."""
    kept, likelihood = Columns.of(gp), gp.likelihood
    if not isinstance(gp, MagneticFieldGP):
        parsing.refuse({"--quaternion": quaternion}, "a map made with --kernel curl-free", "this one was not")
    if isinstance(likelihood, NoisyInputLikelihood):
        if any(each is not None and each.dim() > 2 for each in (likelihood.input_covar, likelihood.orientation_covar)):
            raise ValueError("This map has an error for each of its own poses, and none for new ones. Use Python.")
        if likelihood.shared and group is None and not kept.group:
            raise ValueError("The sensors of a pose share its error in this map. Name the poses' column with --group.")
    if not getattr(likelihood, "shared", False):
        parsing.refuse({"--group": group}, "a map made with --group", "this one was not")
    turns = kept.quaternion if quaternion is None else parsing.names(quaternion or None, "--quaternion", 4)
    columns = replace(columns, group=kept.group if group is None else group or None, quaternion=turns)
    check_quaternion(columns)
    return columns
