"""Depth images and point clouds, each paired with its pose."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._errors import LARGEST, AccuracyWarning, counted
from .cloud_origin import seen_from_elsewhere
from .depth import DepthCamera
from .pcd import PcdFile
from .ply import PlyFile
from .poses import match_poses, read_pose, read_trajectory, time_in_name
from .records import Cloud, DepthFrame, ScanOptions

CLOUD_READERS: dict[str, type[PcdFile | PlyFile]] = {".pcd": PcdFile, ".ply": PlyFile}
_COARSEST_STEP = 0.02  # metres between float32 coordinates
_CHECKED_CLOUDS = 5


class Frames:
    """Headers and poses are read and checked at once; pixels and points one file at a time."""

    def __init__(self, files: list[Path], options: ScanOptions) -> None:
        self.notes: list[str] = []
        self._world_frame = options.world_frame
        self._clouds: dict[Path, PcdFile | PlyFile] = {}
        folders: dict[Path, list[Path]] = {}
        for path in files:
            if reader := CLOUD_READERS.get(path.suffix.lower()):
                self._clouds[path] = reader(path)
            else:
                folders.setdefault(path.parent, []).append(path)
        if self._clouds and not any(cloud.count for cloud in self._clouds.values()):
            others = ", nor does any other cloud" if len(self._clouds) > 1 else ""
            raise ValueError(f"{next(iter(self._clouds))} holds no points{others}. Export the points again.")
        self._cameras = {folder: DepthCamera(images, options, self.notes) for folder, images in folders.items()}
        if options.poses:
            poses = self._from_trajectory(options.poses, files)
        else:
            poses = self._cloud_poses(alone=len(files) == 1)
            for folder, images in folders.items():
                poses |= self._image_poses(self._cameras[folder], images)
        self._poses = {path: poses[path] for path in files if path in poses}

    def __len__(self) -> int:
        return len(self._poses)

    def __iter__(self) -> Iterator[Cloud | DepthFrame]:
        self._warn_of_wrong_frame()
        for path, pose in self._poses.items():
            if path not in self._clouds:
                camera = self._cameras[path.parent]
                yield DepthFrame(str(path), camera.read(path), camera.intrinsics.copy(), pose.copy())
            elif self._world_frame:
                points, shift = self._clouds[path].points(), np.eye(4)
                warn_if_rounded(points, path.parent)
                shift[:3, 3] = pose[:3, 3]
                yield Cloud(str(path), points - pose[:3, 3], shift)
            else:
                yield Cloud(str(path), self._clouds[path].points(), pose.copy())

    def _warn_of_wrong_frame(self) -> None:
        """Checks the clouds whose sensors are farthest from the world's origin, since there the frames differ most."""
        positions = {path: pose[:3, 3] for path, pose in self._poses.items() if path in self._clouds}
        moved = [path for path in positions if positions[path].any()]
        checked = sorted(moved, key=lambda path: -float(np.linalg.norm(positions[path])))[:_CHECKED_CLOUDS]
        doubted = []
        for path in checked:
            assumed, other = (positions[path], np.zeros(3)) if self._world_frame else (np.zeros(3), positions[path])
            if seen_from_elsewhere(self._clouds[path].points(), assumed, other):
                doubted.append(path)
        if not doubted or 2 * len(doubted) < len(checked):
            return
        fault = (
            "the sensor's frame, but --world-frame keeps its pose from moving them. If so, drop --world-frame"
            if self._world_frame
            else "the world frame already, and its pose moves them a second time. If so, pass --world-frame"
        )
        warnings.warn(f"The points of {doubted[0]} seem to be in {fault}.", stacklevel=1)

    def _from_trajectory(self, trajectory: Path, files: list[Path]) -> dict[Path, np.ndarray]:
        listed = {folder: camera.times for folder, camera in self._cameras.items()}
        times = [listed.get(path.parent, {}).get(path.name, time_in_name(path)) for path in files]
        poses = match_poses(read_trajectory(trajectory), times, self.notes)
        return {path: pose for path, pose in zip(files, poses, strict=True) if pose is not None}

    def _image_poses(self, camera: DepthCamera, images: list[Path]) -> dict[Path, np.ndarray]:
        found = {path: next(filter(Path.is_file, camera.pose_files(path)), None) for path in images}
        if camera.trajectory and not any(found.values()):
            return self._from_trajectory(camera.trajectory, images)
        for path, file in found.items():
            if file is None:
                raise _no_pose(path, camera.pose_files(path)[0])
        return {path: read_pose(file) for path, file in found.items() if file}

    def _cloud_poses(self, alone: bool) -> dict[Path, np.ndarray]:
        poses, viewpoints, unposed = {}, 0, []
        for path, cloud in self._clouds.items():
            if path.with_suffix(".pose.txt").is_file():
                poses[path] = read_pose(path.with_suffix(".pose.txt"))
            elif (viewpoint := cloud.viewpoint()) is not None and not np.array_equal(viewpoint, np.eye(4)):
                poses[path], viewpoints = viewpoint, viewpoints + 1
            else:
                unposed.append(path)
        if viewpoints and not self._world_frame:
            self.notes.append(
                f"VIEWPOINT is the pose of {counted(viewpoints, 'cloud')}, and moves the points. "
                "Pass --world-frame if they are in the world frame already."
            )
        for path in unposed:
            # Among clouds with viewpoints, one with the identity is where the trajectory starts.
            starts = len(unposed) == 1 and viewpoints == len(poses) > 0 and self._clouds[path].viewpoint() is not None
            if not (alone or starts):
                raise _no_pose(path, path.with_suffix(".pose.txt"))
            poses[path] = np.eye(4)
            self.notes.append(f"{path} has no pose, so it is taken as seen from the origin. Give one with --poses.")
        return poses


def warn_if_rounded(points: np.ndarray, folder: Path) -> None:
    """Told by the values, as a text file may hold more digits than the type in its header."""
    for column in points.T:
        values = column[np.abs(column) < LARGEST]
        step = float(np.spacing(np.float32(np.abs(values).max(initial=0))))
        if step > _COARSEST_STEP and (values.astype(np.float32) == values).all():
            message = (
                f"Clouds in {folder.absolute()} seem to hold float32, which rounds their world coordinates to steps of "
                f"{step:.2g}. Export them as doubles, or in the sensor's frame."
            )
            warnings.warn(message, AccuracyWarning, stacklevel=1)


def _no_pose(path: Path, expected: Path) -> ValueError:
    return ValueError(
        f"{path} has no pose. Put its 4 x 4 sensor-to-world matrix in {expected.name} beside it, "
        "or give all frames' poses with --poses."
    )
