"""A bag's magnetometer and odometry as a log, in the unit of a map."""

import warnings
from array import array
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from ..._errors import LARGEST
from ..logs import Log, MissingColumnsError
from ..scan_files.records import BagOptions
from .posing import read_posed
from .stamps import SECOND
from .storage import Bag, Message

COMPONENTS, MAGNITUDE = ["mx", "my", "mz"], "magnitude"
_FIELD = "sensor_msgs/msg/MagneticField"
_STRONGEST = 5e-3  # tesla, where a compass chip saturates; a greater number is in another unit
# The factors by which the strengths of a log and a map may differ: in one unit, and to be sure of another.
_SAME_UNIT, _OTHER_UNIT = 3.0, 1.5


def read_magnetic(paths: Sequence[Path], options: BagOptions, fields: Sequence[str]) -> Log:
    """A row for each reading with a pose. Its place is the sensor's, and its axes are the robot's."""
    if unknown := [name for name in fields if name.lower() not in [*COMPONENTS, MAGNITUDE]]:
        raise MissingColumnsError(f"{paths[0]} has no {', '.join(unknown)}; a bag gives mx, my, mz and {MAGNITUDE}.")
    bag, values = Bag(paths), array("d")

    def keep(message: Message) -> None:
        field = message.content.magnetic_field
        values.extend((field.x, field.y, field.z))

    topic = bag.choose([_FIELD], options.topic, "--topic")
    posed = read_posed(bag, topic, options, keep, mapping=False)
    rows = np.flatnonzero(posed.known)
    rows = rows[np.argsort(posed.stamps[rows], kind="stable")]
    stamps, bodies, mounts = posed.stamps[rows], posed.bodies[rows], posed.mounts[rows]
    readings = _in_microtesla(np.reshape(values, (-1, 3))[rows], f"{topic} in {bag.name}", posed.notes)
    readings = (mounts[:, :3, :3] @ readings[:, :, None])[:, :, 0]
    columns = dict(zip(COMPONENTS, readings.T, strict=True)) | {MAGNITUDE: np.linalg.norm(readings, axis=1)}
    readings = np.stack([columns[name.lower()] for name in fields], 1)
    arrays = stamps // SECOND + stamps % SECOND / SECOND, (bodies @ mounts)[:, :3, 3], bodies[:, :3, :3], readings
    times, positions, rotations, chosen = (torch.tensor(each) for each in arrays)
    extras = torch.tensor(stamps), torch.tensor(mounts[:, :3, 3])
    return Log(times, positions, rotations, chosen, list(fields), tuple(posed.notes), *extras)


def _in_microtesla(readings: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    """NaN where missing. An axis that the sensor lacks is NaN, and drivers write zeros for a lost sample."""
    present = (np.abs(readings) < LARGEST).all(1) & readings.any(1)
    if not present.any():
        raise ValueError(f"{name} has no readings: in every message, the field is zero or lacks an axis.")
    readings = np.where(present[:, None], readings, np.nan)
    if (strength := np.median(np.linalg.norm(readings[present], axis=1))) > _STRONGEST:
        warnings.warn(f"{name} is about {strength:.3g}, which cannot be tesla. It is taken as it is.", stacklevel=1)
        return readings
    notes.append("The field is converted from tesla to microtesla.")
    return readings * 1e6


def in_unit_of_map(log: Log, strength: float, bias: Sequence[float] | None) -> Log:
    """Maps do not know their unit, so it is told from the `strength` of the field. `bias` is in that unit."""
    own = float(log.readings.norm(dim=1).nanmedian())
    offset = log.readings.new_tensor(bias or 0.0)

    def mismatch(factor: float) -> float:
        unbiased = float((factor * log.readings - offset).norm(dim=1).nanmedian())
        # Readings that are scaled to nothing leave the bias, which may be as strong as the field.
        ratio = min(unbiased, _SAME_UNIT * factor * own) / max(strength, 1e-300)
        return max(ratio, 1 / max(ratio, 1e-300))

    if mismatch(1) <= _SAME_UNIT:
        return log
    factor = min((10.0**power for power in range(-9, 10)), key=mismatch)
    if mismatch(factor) > _OTHER_UNIT:
        raise ValueError(
            f"The map's field is about {strength:.3g} and the bag's {own:.3g}, which no change of unit explains. Map "
            "the whole field, Earth's included, in a unit such as microtesla and with a sensor calibrated alike."
        )
    note = f"The map's field is about {strength:.3g} and the bag's {own:.3g}, so readings are multiplied by {factor:g}."
    return log._replace(readings=factor * log.readings, notes=(*log.notes, note))
