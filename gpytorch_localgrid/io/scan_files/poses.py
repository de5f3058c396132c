"""Read sensor-to-world poses, and match them to frames by order or by time."""

import re
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from ..._errors import LARGEST, counted
from ...occupancy.beams import POSE_TOLERANCE, is_rotation
from .lines import check_last_number, decimals, numbered_lines, numbers

LONGEST_GAP = 0.5  # seconds between two poses that are still interpolated
_SAME_TIME = 0.02  # seconds within which a pose serves a frame that cannot be interpolated


class Trajectory(NamedTuple):
    path: Path
    poses: np.ndarray  # (n, 4, 4)
    times: np.ndarray | None  # (n,) seconds


def read_rows(path: Path) -> tuple[list[int], np.ndarray]:
    """The line numbers and values of a file with equally many numbers on each line."""
    lines: list[int] = []
    rows: list[np.ndarray] = []
    most_decimals = 0
    for number, line in numbered_lines(path):
        if not (words := _words(line.partition("#")[0])):
            continue
        place = f"{path}, line {number}"
        if rows and len(words) != len(rows[0]):
            raise ValueError(
                f"{place} has {counted(len(words), 'value')}, but line {lines[0]} has {len(rows[0])}. "
                "Complete or remove the line."
            )
        lines.append(number)
        rows.append(numbers(words, place))
        # A last number of 1 completes a matrix or a quaternion, and those are checked as a whole.
        if "#" not in line and not line.endswith('"') and (len(words) == 12 or rows[-1][-1] != 1):
            check_last_number(line.replace(";", " "), most_decimals, place)
        most_decimals = max(most_decimals, decimals(words[-1]))
    if not rows:
        raise ValueError(f"{path} is empty. Copy or export it again.")
    return lines, np.array(rows)


def _words(text: str) -> list[str]:
    """Between spaces and commas. A comma in quotes or beside semicolons is a decimal comma, and stays to be refused."""
    if ";" in text:
        return text.replace('"', " ").replace(";", " ").split()
    return [quoted or plain for quoted, plain in re.findall(r'"([^"]+)"|([^\s,"]+)', text)]


def _check_quaternion_order(path: Path, first_row: int) -> None:
    """With w first, as EuRoC writes it, every pose would still be a rotation. Only a heading can tell."""
    for number, line in islice(numbered_lines(path), first_row - 1):
        parts = re.findall(r"(?<![a-z])(?:q|quat|quaternion|orientation)(?:_rs)?[_.]?([wxyz])(?![a-z])", line.lower())
        if parts == list("wxyz"):
            raise ValueError(
                f"{path}, line {number} names the quaternion's w first, but poses are read as "
                "'time x y z qx qy qz qw'. Move that column to the end, and its name too."
            )


def read_trajectory(path: Path) -> Trajectory:
    lines, rows = read_rows(path)
    if not (finite := (np.abs(rows) < LARGEST).all(axis=1)).all():
        raise ValueError(
            f"{path}, line {lines[finite.argmin()]}: the pose is not finite. Correct it, or remove it and its frame."
        )
    if rows.shape[1] == 4 and (len(rows) == 3 or len(rows) % 4 == 0):
        lines, rows = lines[::4], rows.reshape(-1, min(rows.size, 16))
    places = [f"{path}, line {line}" for line in lines]
    if rows.shape[1] == 8:
        _check_quaternion_order(path, lines[0])
        poses = [from_quaternion(row[1:4], row[4:], place) for row, place in zip(rows, places, strict=True)]
        return Trajectory(path, np.array(poses), rows[:, 0])
    if rows.shape[1] not in (12, 16):
        raise ValueError(
            f"{path} has {counted(len(rows), 'line')} of {counted(rows.shape[1], 'number')}, which are no poses. Write "
            "each as 'time x y z qx qy qz qw', as a 3 x 4 or 4 x 4 matrix on one line, or as 4 lines of 4 numbers."
        )
    poses = [_rigid(row.reshape(-1, 4), place) for row, place in zip(rows, places, strict=True)]
    return Trajectory(path, np.array(poses), None)


def read_pose(path: Path) -> np.ndarray:
    poses = read_trajectory(path).poses
    if len(poses) > 1:
        raise ValueError(f"{path} holds {len(poses):,} poses, not one. Pass a trajectory with --poses.")
    return poses[0]


def from_quaternion(position: np.ndarray, quaternion: np.ndarray, place: str) -> np.ndarray:
    """The quaternion is x, y, z, w."""
    if not (np.abs(np.r_[position, quaternion]) < LARGEST).all():
        raise ValueError(f"{place}: the pose is not finite. Correct it.")
    if abs((length := np.linalg.norm(quaternion)) - 1) > POSE_TOLERANCE:
        raise ValueError(f"{place}: the quaternion has length {length:.3g}, not 1. Check the order of the values.")
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = Rotation.from_quat(quaternion).as_matrix(), position
    return pose


def _rigid(rows: np.ndarray, place: str) -> np.ndarray:
    pose = np.eye(4)
    pose[: len(rows)] = rows
    rotation, last = pose[:3, :3], np.array([0, 0, 0, 1])
    if np.abs(pose[3] - last).max() > 1e-6:
        if np.abs(pose[:, 3] - last).max() <= 1e-6:
            raise ValueError(f"{place}: the pose is transposed. Write it with the position in the last column.")
        raise ValueError(f"{place}: the pose's last row is not 0 0 0 1. Give a rigid sensor-to-world matrix.")
    if not is_rotation(rotation):
        raise ValueError(f"{place}: the pose scales, shears or mirrors. Give a rigid sensor-to-world matrix.")
    pose[3] = last
    return pose


def time_in_name(path: Path) -> float | None:
    """Seconds with decimals, or a Unix time in whole seconds down to nanoseconds. Other numbers count frames."""
    stem = path.stem.removesuffix(".depth")
    return float(stem) if re.fullmatch(r"[0-9]+\.[0-9]+|[1-9][0-9]{9}(?:[0-9]{3}){0,3}", stem) else None


def match_poses(trajectory: Trajectory, times: list[float | None], notes: list[str]) -> list[np.ndarray | None]:
    """A pose for each frame: by time if both have times, and then None for a frame that the trajectory misses."""
    if trajectory.times is None or None in times:
        return _in_order(trajectory, len(times))
    stamps, first = np.unique(_seconds(trajectory.times), return_index=True)
    poses = [_at_time(stamps, trajectory.poses, first, time) for time in _seconds(np.array(times))]
    missed = sum(pose is None for pose in poses)
    if missed == len(poses):
        raise ValueError(
            f"{trajectory.path} runs from {stamps[0]:.2f} to {stamps[-1]:.2f} s and has a pose for no frame; the first "
            f"frame's time is {times[0]:.2f}. Give --poses on the frames' clock, or one matrix for each frame."
        )
    if missed:
        notes.append(
            f"Left out {missed:,} of {counted(len(poses), 'frame')}: outside the times of {trajectory.path}, "
            f"or in a gap of more than {LONGEST_GAP:g} s."
        )
    return poses


def _in_order(trajectory: Trajectory, count: int) -> list[np.ndarray | None]:
    if len(trajectory.poses) != count:
        raise ValueError(
            f"{trajectory.path} holds {counted(len(trajectory.poses), 'pose')} for {counted(count, 'frame')}. Give "
            "--poses one for each frame, or timed poses and frames named by their times, such as 1305031102.16.png."
        )
    if trajectory.times is not None and (np.diff(trajectory.times) < 0).any():
        raise ValueError(f"{trajectory.path} is matched to the frames in order, but its times go backwards. Sort it.")
    return list(trajectory.poses)


def _seconds(times: np.ndarray) -> np.ndarray:
    """Unix times in milli-, micro- or nanoseconds are told by their size."""
    while np.median(times) > 1e11:
        times = times / 1000
    return times


def _at_time(stamps: np.ndarray, poses: np.ndarray, rows: np.ndarray, time: float) -> np.ndarray | None:
    """`stamps` increase, and `rows` are their places in `poses`."""
    after = int(np.searchsorted(stamps, time))
    pair = slice(max(after - 1, 0), after + 1)
    near, ends = stamps[pair], poses[rows[pair]]
    if len(near) < 2 or near[1] - near[0] > LONGEST_GAP:
        nearest = np.abs(near - time).argmin()
        return ends[nearest] if abs(near[nearest] - time) <= _SAME_TIME else None
    share = (time - near[0]) / (near[1] - near[0])
    pose = ends[0] + share * (ends[1] - ends[0])
    pose[:3, :3] = Slerp([0, 1], Rotation.from_matrix(ends[:, :3, :3]))(share).as_matrix()
    return pose
