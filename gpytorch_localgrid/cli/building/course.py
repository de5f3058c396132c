"""The course of `localgrid map`: from its options and tables, through a sample and a draft, to the file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

from ..._errors import MapSizeError
from ...io.geo.coordinates import Coordinates
from ...io.surveys import sampling
from ...io.surveys.declarations import declared_in
from ...io.surveys.survey import Columns
from ...io.surveys.survey_files import Reading, SurveyFiles
from ...io.tables import Table
from ...models.coupled.coupled_map import CoupledMap
from ...models.declared_units import Declared, agreed
from ...models.occupancy.occupancy_map import OccupancyMap
from ...models.pitc.online_pitc import OnlinePITC
from ..maps import measurements, steps
from ..options import parsing
from ..options.kernels import Kernel, KernelOptions
from ..options.poses import PoseOptions
from ..options.shared import MeasurementFlags
from . import drafts, roles
from .jobs import Job

# A map along a track is fitted to stretches of it, so its sample takes this many rows at a time.
_TRACK_RUN = 1000


class Machine(NamedTuple):
    device: torch.device
    memory_limit: float
    scheduler: str | None


def map_like(
    like: Path, tables: list[Table], flags: MeasurementFlags, held: PoseOptions, machine: Machine, output: Path
) -> None:
    model = steps.open_map(like)
    if isinstance(model, OccupancyMap):
        raise ValueError(f"{like} is an occupancy map. Add to it with `localgrid update`, or drop --like.")
    if isinstance(model, OnlinePITC):
        raise ValueError(f"{like} is an OnlinePITC. Add to it with `localgrid update`, or drop --like.")
    files = measurements.for_map(model, tables, flags, held.group, held.quaternion)
    declared = agreed([Declared.of(model, str(like)), *declared_in(files)])
    with _job(files, None, isinstance(model, CoupledMap), machine) as job:
        try:
            draft = drafts.draft_like(model, job, flags.noise_std is not None, *machine[:2])
            draft.gp.metadata |= declared
            job.finish(draft, output)
        except MapSizeError as error:
            raise ValueError(f"{error} With --like, the only option is --memory-limit.") from None


def map_anew(
    asked: KernelOptions,
    tables: list[Table],
    flags: MeasurementFlags,
    held: PoseOptions,
    machine: Machine,
    output: Path,
) -> None:
    magnetic, columns = asked.kernel == Kernel.CURL_FREE, _columns(asked, tables[0], flags, held)
    paths = [table.path for table in tables]
    deviations = parsing.noise_deviations(flags.noise_std, columns.targets[: 1 if magnetic else None], paths)
    shared = deviations[0] if deviations and len(deviations) == 1 else None
    asked.coupled(asked.read(columns, shared), held.read(columns.inputs), columns.targets)  # errors before the reading
    files = measurements.checked(tables, Reading(columns, flags.skip_invalid), None if shared else deviations)
    along_track = magnetic or held.position_std is not None
    crs = flags.crs or ("none" if asked.period else None)  # a period is in the columns' own units
    choose = partial(Coordinates.choose, columns.inputs, option=crs, flat=along_track or asked.rough)
    declared = agreed(declared_in(files))
    if not flags.inputs:
        roles.doubt_counters(tables[0], columns)

    with _job(files, choose, along_track, machine) as job:
        if not (flags.inputs or flags.target or tables[0].default_roles):
            roles.print_unused(tables[0], columns)
        coordinates = job.sample.files.reading.coordinates
        assert coordinates
        roles.print_east(job.sample)
        axes = coordinates.axes(columns.inputs)
        settings = asked.read(replace(columns, inputs=axes), shared)
        if coordinates.geographic and settings.given.lengthscale:
            _doubt_degrees(settings.given.lengthscale[0], job.sample)

        if coordinates.geographic:
            _print_axis_order(coordinates, columns, magnetic, asked.lengthscale, asked.spacing, held.position_std)

        coupled = asked.coupled(settings, held.read(axes), columns.targets)
        candidates, why = (
            ({}, "") if coupled else asked.candidates(settings, job.places, len(axes), len(columns.targets))
        )
        for gp in [coupled] if coupled else (gp for maps in candidates.values() for gp in maps):
            gp.to(machine.device)
            gp.metadata = columns.as_metadata() | coordinates.as_metadata() | declared
            gp.memory_limit = machine.memory_limit
        if coupled:
            return job.finish(drafts.draft_coupled(coupled, job, settings.given), output)
        trend = asked.trend and not (settings.given.lengthscale or settings.given.signal_std)
        job.finish(drafts.draft(candidates, job, why, nested=asked.fields is None, trend=trend), output)


def _columns(asked: KernelOptions, table: Table, flags: MeasurementFlags, held: PoseOptions) -> Columns:
    inputs, targets = parsing.names(flags.inputs, "--inputs"), parsing.names(flags.target, "--target")
    if asked.kernel == Kernel.CURL_FREE and not (inputs and targets):
        raise ValueError("--kernel curl-free needs its columns named, as in --inputs x,y,z --target mx,my,mz.")
    quaternion = parsing.names(held.quaternion or None, "--quaternion", 4)
    return Columns.choose(table, inputs, targets, flags.noise, held.group or None, quaternion)


@contextmanager
def _job(files: SurveyFiles, choose: sampling.Choose | None, along_track: bool, machine: Machine) -> Iterator[Job]:
    if along_track:
        fact = "this map is of a magnetic field or from uncertain poses"
        parsing.refuse({"--scheduler": machine.scheduler}, "an RBF or Matern map", fact)
        files = files.changed(run=_TRACK_RUN)
    if machine.scheduler is None:
        yield Job(measurements.sample(files, choose, sampling.fold_here), None, sampling.fold_here)
        return

    from ...distributed import connect
    from ...distributed.folding import fold_on

    with connect(machine.scheduler) as client:
        fold = partial(fold_on, client)
        yield Job(measurements.sample(files, choose, fold), client, fold)


def _print_axis_order(coordinates: Coordinates, columns: Columns, magnetic: bool, *per_axis: str | None) -> None:
    """East comes first, which is easy to miss where the columns come in another order."""
    if list(coordinates.order) == sorted(coordinates.order):
        return
    axes = coordinates.axes(columns.inputs)
    if any("," in text for text in per_axis if text):
        print(f"Options with a value for each input are taken in the order {', '.join(axes)}.")
    if magnetic:
        pairs = ", ".join(f"{name} along {axis}" for name, axis in zip(columns.targets, axes, strict=False))
        warnings.warn(f"The components are taken as {pairs}. If they are not, reorder --target.", stacklevel=1)


def _doubt_degrees(lengthscale: float, sample: sampling.Sample) -> None:
    if lengthscale < 1e-4 * float(sample.rows.x.std(0).max()) and lengthscale < 90:
        warnings.warn(
            f"--lengthscale {lengthscale:g} is taken in metres, as the inputs are longitude and latitude. If it is in "
            "degrees, multiply it by 111,000, or give --crs none.",
            stacklevel=1,
        )
