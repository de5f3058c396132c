"""Read depth images, and find the poses, intrinsics and units that go with them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image

from .lines import is_number, numbered_lines
from .poses import read_rows
from .records import ScanOptions

SUFFIXES = (".png", ".tif", ".tiff", ".npy")
SUBFOLDERS = ("depth", "depths")
_INTRINSICS = ("camera-intrinsics.txt", "intrinsics.txt", "intrinsic/intrinsic_depth.txt")
_MODES = {"I;16": "u2", "I;16L": "u2", "I;16B": "u2", "I": "i4", "F": "f4"}
_MOST_PIXELS = 1e9  # in a camera matrix; beyond it, or its inverse, the rays overflow
_FURTHEST_MEDIAN = 200.0  # metres; floats beyond it are more likely millimetres


class DepthCamera:
    """What the depth images of one folder share: size, type, units and intrinsics."""

    def __init__(self, files: list[Path], options: ScanOptions, notes: list[str]) -> None:
        self.folder = folder = files[0].parent
        self.root = folder if folder.absolute().name not in SUBFOLDERS else _above(folder)
        self._shape, self._floats = layout = _layout(files[0])
        for path in files[1:]:
            if _layout(path) != layout or path.suffix.lower() != files[0].suffix.lower():
                raise ValueError(
                    f"{path} differs from {files[0].name} in size or format. Keep one camera's depth images in a "
                    "folder, or name the files to read."
                )
        listing, truth = self.root / "depth.txt", self.root / "groundtruth.txt"
        self.times = {path.name: time for path, time in read_listing(listing).items()} if listing.is_file() else {}
        self.trajectory = truth if truth.is_file() else None
        tum = bool(self.times or self.trajectory)
        self._scale_given = options.depth_scale is not None
        self._scale = options.depth_scale or (1.0 if self._floats else 5000.0 if tum else 1000.0)
        if not self._scale_given:
            units = {1: "metres", 1000: "millimetres", 5000: "5000 units per metre, as in TUM RGB-D"}[int(self._scale)]
            notes.append(f"{folder}: depths are read as {units}. Set other units with --depth-scale.")
        self.intrinsics = self._intrinsics(options.intrinsics, notes)
        self.read(files[0])

    def read(self, path: Path) -> np.ndarray:
        """(h, w) metres, NaN where invalid and +inf where the camera saw nothing."""
        with _decoding(path):
            if path.suffix.lower() == ".npy":
                raw = np.load(path).reshape(self._shape)
            else:
                with Image.open(path) as image:
                    raw = np.asarray(image)
        with np.errstate(invalid="ignore", over="ignore"):
            depth = raw.astype(float) / self._scale
            valid = (depth > 0) & (self._floats | (raw != 65535))
        depth[~valid] = np.nan
        if self._floats and not self._scale_given and _mostly_far(depth[np.isfinite(depth)]):
            raise ValueError(
                f"{path}: most depths are over {_FURTHEST_MEDIAN:g}, which is far for metres. "
                "Pass --depth-scale 1000 if they are millimetres, or --depth-scale 1 if they are metres."
            )
        return depth

    def pose_files(self, path: Path) -> list[Path]:
        """Where this image's pose may be."""
        name = path.stem.removesuffix(".depth")
        return [path.with_name(f"{name}.pose.txt"), *(self.root / sub / f"{name}.txt" for sub in ("pose", "poses"))]

    def _intrinsics(self, given: Path | tuple[float, ...] | None, notes: list[str]) -> np.ndarray:
        if given is None:
            places = (folder / name for folder in (self.folder, _above(self.folder)) for name in _INTRINSICS)
            if (given := next((path for path in places if path.is_file()), None)) is None:
                raise ValueError(
                    f"{self.folder} has no camera-intrinsics.txt. Put the 3 x 3 camera matrix there, "
                    "or pass --intrinsics with such a file or with fx,fy,cx,cy."
                )
            if given.parent != self.folder:
                notes.append(f"{self.folder}: the intrinsics are those in {given}. Set others with --intrinsics.")
        source = str(given) if isinstance(given, Path) else "--intrinsics"
        matrix = _camera_matrix(read_rows(given)[1] if isinstance(given, Path) else np.array(given, float), source)
        height, width = self._shape
        off_centre = np.abs(matrix[:2, 2] / (width, height) - 0.5).max()
        finding = (
            f"{source} puts the principal point at ({matrix[0, 2]:g}, {matrix[1, 2]:g}), but the images in "
            f"{self.folder} have {width} x {height} pixels."
        )
        if off_centre >= 0.5 or (matrix[0, 2] < 1 and width > 8):
            raise ValueError(f"{finding} Give --intrinsics in pixels, for images of this size.")
        if off_centre > 0.2:
            notes.append(f"{finding} If they were resized, give --intrinsics to match.")
        return matrix


def read_listing(path: Path) -> dict[Path, float]:
    """The images that a TUM RGB-D depth.txt lists, and their times."""
    listed: dict[Path, float] = {}
    for number, line in numbered_lines(path):
        words = line.strip().split(maxsplit=1)
        if not words or words[0].startswith("#"):
            continue
        if len(words) < 2 or not is_number(words[0]) or not np.isfinite(float(words[0])):
            raise ValueError(f"{path}, line {number} is not a time and a file's name. Correct or remove it.")
        if path.parent / words[1] in listed:
            raise ValueError(f"{path}, line {number} lists {words[1]} a second time. Remove it.")
        listed[path.parent / words[1]] = float(words[0])
    return listed


def _mostly_far(depths: np.ndarray) -> bool:
    return 2 * int((depths > _FURTHEST_MEDIAN).sum()) > len(depths)


def _above(folder: Path) -> Path:
    return folder.parent if folder.name not in ("", "..") else folder.resolve().parent


def _camera_matrix(values: np.ndarray, source: str) -> np.ndarray:
    if values.size == 4:
        fx, fy, cx, cy = values.ravel()
        values = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    elif values.size in (9, 16):
        values = values.reshape(-1, 3 if values.size == 9 else 4)[:3, :3].copy()
    if (
        values.shape != (3, 3)
        or not (np.abs(values) < _MOST_PIXELS).all()
        or [values[1, 0], *values[2]] != [0, 0, 0, 1]
        or values[0, 0] < 1 / _MOST_PIXELS
        or abs(values[1, 1]) < 1 / _MOST_PIXELS  # it is negative where y points up
    ):
        raise ValueError(
            f"{source} is no camera matrix. Give fx, fy, cx and cy in pixels, with fx positive, "
            "or the rows 'fx 0 cx', '0 fy cy' and '0 0 1'."
        )
    return values


def _layout(path: Path) -> tuple[tuple[int, ...], bool]:
    """An image's shape and whether it holds floats. Checks a PNG's checksums, which decoding does not."""
    with _decoding(path):
        if path.suffix.lower() == ".npy":
            array = np.lib.format.open_memmap(path, mode="r")
            shape, dtype = array.shape[:2] if array.shape[2:] == (1,) else array.shape, array.dtype
        else:
            with Image.open(path, formats=("PNG", "TIFF")) as image:
                shape, dtype = (image.height, image.width), np.dtype(_MODES.get(image.mode, "u1"))
                shape += (pages,) if (pages := getattr(image, "n_frames", 1)) > 1 else ()
                image.verify()
    if dtype.kind not in "iuf" or dtype.itemsize < 2:
        raise ValueError(
            f"{path} is an 8-bit or colour image, which holds no distances. Give the camera's own depth images, "
            "as 16-bit PNG or as floats in .npy or .tif."
        )
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"{path} has shape {shape}, so it is not one depth image. Save each as a height x width array."
        )
    return shape, dtype.kind == "f"


@contextmanager
def _decoding(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            yield
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # on damaged files, Pillow and NumPy raise a dozen types
        raise ValueError(f"{path} is cut off, damaged or no image ({error}). Copy or export it again.") from None
