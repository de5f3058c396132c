"""What `slam` starts from: a log, with the magnetometer found among its columns."""

import re
import warnings
from pathlib import Path

import torch

from ..._errors import counted
from ...io.bags import is_bag
from ...io.bags.magnetic import COMPONENTS
from ...io.logs import Log
from ...io.trajectories import padded_rotations
from ...navigation.slam.inputs import Recording, read_recording
from ..options import parsing
from . import logs

# A component's name, in lower case and without separators or a unit in brackets.
_COMPONENT = "(m|b|mag|magn|magnet|magnetometer|magnetic|(magnetic)?field)([xyz])(ut|nt|µt|mt|t|gauss)?"


def read(path: Path, target: str | None, reader: logs.LogReader) -> Log:
    if is_bag(path):
        parsing.refuse({"--target": target}, "a table", f"{path} is a bag. Choose its magnetometer with --topic")
    log = reader.read(path, COMPONENTS if is_bag(path) else parsing.names(target, "--target", 3))
    for note in log.notes:
        print(note)
    if log.positions.shape[1] < 2:
        raise ValueError(f"{path} has positions along a line. SLAM needs px, py and, in 3-D, pz.")
    if target is None:
        matches = [
            re.fullmatch(_COMPONENT, re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name.lower())) for name in log.field_names
        ]
        found = sorted((match[3], column) for column, match in enumerate(matches) if match)
        if [axis for axis, _ in found] != list("xyz"):
            raise ValueError(
                f"Cannot tell the magnetometer's columns in {path}, whose readings are "
                f"{', '.join(log.field_names) or 'none'}. Name its x, y and z with --target."
            )
        columns = [column for _, column in found]
        log = log._replace(
            readings=log.readings[:, columns], field_names=[log.field_names[column] for column in columns]
        )
    rows, names = recording(log, log.readings.device), ", ".join(log.field_names)
    fresh = rows.without_repeats()
    missing, held = int((~rows.present).sum()), int((rows.present & ~fresh.present).sum())
    if missing == len(log.times):
        raise ValueError(f"{path} has no readings: in every row, {names} are all zero or one of them is empty.")
    blanks = f", with {counted(missing, 'reading')} missing" if missing else ""
    print(f"Read {counted(len(log.times), 'row')} of {names}{blanks}.")
    if held:
        print(f"Skipped {counted(held, 'reading')} equal to the one before.")
    if log.rotations is None:
        warnings.warn(f"{path} has no qw, qx, qy, qz or heading: readings are taken as in world axes.", stacklevel=1)
    return log._replace(readings=fresh.readings)


def recording(log: Log, device: torch.device) -> Recording:
    rotations = None if log.rotations is None else padded_rotations(log.rotations, 3)
    return read_recording(log.positions, rotations, log.readings, None, device)
