import gzip

import numpy as np
import pytest
from PIL import Image

from gpytorch_localgrid import AccuracyWarning
from gpytorch_localgrid.io.scan_files.ply import write_ply
from gpytorch_localgrid.io.scans import ScanOptions, open_scans

from .test_carmen import ODOM, flaser, robotlaser
from .test_clouds import FORMATS, pcd

RAW = np.array([[0, 1000, 65535, 500], [5000, 2500, 40000, 1]], np.uint16)
METRES = np.array([[np.nan, 1, np.nan, 0.5], [5, 2.5, 40, 0.001]])
CAMERA = (5.0, 5.0, 2.0, 1.0)


def shifted(x):
    return np.eye(4) + x * np.eye(4, k=3)


def save(path, image=RAW):
    path.parent.mkdir(exist_ok=True)
    np.save(path, image) if path.suffix == ".npy" else Image.fromarray(image).save(path)


@pytest.fixture
def scene(tmp_path):
    for number in (1, 2, 10):
        save(tmp_path / f"f{number}.depth.png")
        save(tmp_path / f"f{number}.color.png", np.zeros((2, 4, 3), np.uint8))
        np.savetxt(tmp_path / f"f{number}.pose.txt", shifted(number), "%g")
    (tmp_path / "camera-intrinsics.txt").write_text("5 0 2\n0 5 1\n0 0 1\n")
    return tmp_path


def positions(*paths, **options):
    return [frame.pose[0, 3] for frame in open_scans(paths, ScanOptions(**options))]


def test_real_frames(public_data):
    scans = open_scans([public_data / "depth"])
    frame = next(iter(scans))
    assert (scans.dims, len(scans), frame.depth.shape, frame.intrinsics[0, 0]) == (3, 50, (480, 640), 585)
    assert 0.5 < np.nanmin(frame.depth) < np.nanmax(frame.depth) < 5
    np.testing.assert_array_equal(frame.pose, np.loadtxt(public_data / "depth" / "frame-000000.pose.txt"))


def test_seven_scenes(scene):
    assert positions(scene) == positions(*sorted(scene.glob("*.depth.png"))) == [1, 2, 10]
    np.testing.assert_array_equal(next(iter(open_scans([scene]))).depth, METRES)
    np.testing.assert_allclose(next(iter(open_scans([scene], ScanOptions(depth_scale=500)))).depth, 2 * METRES)


@pytest.mark.parametrize("width", [4, 8, 12, 16])
def test_poses_in_order(scene, width):
    rows = [
        [x, x, 0, 0, 0, 0, 0, 1] if width == 8 else shifted(x).ravel()[: 12 if width == 12 else 16] for x in (4, 5, 6)
    ]
    np.savetxt(scene / "all.txt", np.reshape(rows, (-1, width)), header="poses")
    assert positions(scene, poses=scene / "all.txt") == [4, 5, 6]
    with pytest.raises(ValueError, match=r"all\.txt holds 3 poses for 1 frame"):
        positions(scene / "f1.depth.png", poses=scene / "all.txt")


def test_tum(tmp_path):
    times = [f"{1305031100 + time:.2f}" for time in (0.5, 1.05, 2, 3.01, 4)]
    for time in times:
        save(tmp_path / "depth" / f"{time}.png")
    (tmp_path / "depth.txt").write_text("# depth maps\n" + "".join(f"{time} depth/{time}.png\n" for time in times))
    truth = "1305031101 0 0 0 0 0 0 1\n1305031101.2 4 0 0 0 0 -0.70710678 -0.70710678\n1305031103 9 0 0 0 0 0 1\n"
    (tmp_path / "groundtruth.txt").write_text(truth)
    with pytest.raises(ValueError, match="--intrinsics"):
        open_scans([tmp_path])
    for paths in ([tmp_path], [tmp_path / "depth"], list(tmp_path.glob("depth/*"))):
        scans = open_scans(paths, ScanOptions(intrinsics=CAMERA))
        first, last = scans
        assert len(scans) == 2
        assert "Left out 3 of 5 frames" in scans.notes[-1]
        np.testing.assert_allclose(first.depth, METRES / 5)
        np.testing.assert_allclose([*first.pose[[0, 1], [3, 0]], last.pose[0, 3]], [1, np.sin(np.pi / 8), 9], atol=1e-5)
    (tmp_path / "groundtruth.txt").write_text("5 0 0 0 0 0 0 1\n")
    with pytest.raises(ValueError, match="a pose for no frame"):
        open_scans([tmp_path], ScanOptions(intrinsics=CAMERA))


def test_clouds_named_in_nanoseconds(tmp_path):
    (tmp_path / "1700000000100000000.pcd").write_bytes(pcd("binary"))
    (tmp_path / "poses.tum").write_text("1700000000.0 0 0 0 0 0 0 1\n1700000000.2 2 0 0 0 0 0 1\n")
    assert positions(tmp_path, poses=tmp_path / "poses.tum") == pytest.approx([1], abs=1e-4)


@pytest.mark.parametrize("suffix", ["npy", "tif"])
def test_scannet_folders_of_floats(tmp_path, suffix):
    save(tmp_path / "depth" / f"7.{suffix}", np.nan_to_num(METRES, nan=np.inf).astype("f4"))
    camera = [[5, 0, 2, 0], [0, 5, 1, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    for name, matrix in (("pose/7", shifted(3)), ("intrinsic/intrinsic_depth", camera)):
        (tmp_path / name).parent.mkdir()
        np.savetxt(tmp_path / f"{name}.txt", matrix)
    (frame,) = open_scans([tmp_path])
    np.testing.assert_allclose(frame.depth, np.nan_to_num(METRES, nan=np.inf), rtol=1e-6)
    assert frame.pose[0, 3] == 3
    save(tmp_path / "depth" / f"7.{suffix}", RAW.astype("f4"))
    with pytest.raises(ValueError, match="--depth-scale 1000"):
        open_scans([tmp_path])


@pytest.mark.parametrize("row", ["0.5;1.5;0;0;0;0;0;1", '"0.5","1.5","0","0","0","0","0","1"'])
def test_poses_from_a_spreadsheet(scene, row):
    (scene / "f1.pose.txt").write_text(row)
    assert positions(scene) == [1.5, 2, 10]
    (scene / "f1.pose.txt").write_text(row.replace(".", ","))
    with pytest.raises(ValueError, match="line 1: '0,5' is not a number"):
        positions(scene)


@pytest.mark.parametrize("name", ["q{}", "q_RS_{} []", "field.pose.orientation.{}"])
def test_a_quaternion_that_is_headed_w_first_is_refused(scene, name):
    def write(order):
        (scene / "f1.pose.txt").write_text(f"#t,x,y,z,{','.join(map(name.format, order))}\n0,7,0,0,1,0,0,0\n")

    write("xyzw")
    assert positions(scene) == [7, 2, 10]
    write("wxyz")
    with pytest.raises(ValueError, match="line 1 names the quaternion's w first"):
        positions(scene)


def test_a_camera_may_have_y_up(scene):
    assert next(iter(open_scans([scene], ScanOptions(intrinsics=(5, -5, 2, 1))))).intrinsics[1, 1] == -5


def test_float32_clouds_at_utm_coordinates_warn(tmp_path):
    points = np.array([[1.1, 5_400_000.2, 0], [np.nan] * 3])
    write_ply(tmp_path / "a.ply", points)
    positions(tmp_path, world_frame=True)
    write_ply(tmp_path / "a.ply", points.astype("f4"))
    with pytest.warns(AccuracyWarning, match=r"float32.*steps of 0\.5"):
        positions(tmp_path, world_frame=True)


FAULTS = {
    "transposed": ("f2.pose.txt", shifted(2).T, "transposed"),
    "scaled": ("f2.pose.txt", np.diag([1.1, 1, 1, 1]), "rigid"),
    "mirrored": ("f2.pose.txt", np.diag([-1, 1, 1, 1]), "rigid"),
    "lost": ("f2.pose.txt", np.full((4, 4), -np.inf), "not finite"),
    "rotation only": ("f2.pose.txt", np.eye(3), "no poses"),
    "quaternion": ("f2.pose.txt", np.ones((1, 8)), "length 2"),
    "camera transposed": ("camera-intrinsics.txt", [[5, 0, 0], [0, 5, 0], [2, 1, 1]], "no camera matrix"),
    "other camera": ("camera-intrinsics.txt", [[585, 585, 320, 240]], "4 x 2 pixels"),
    "8-bit": ("f2.depth.png", RAW.astype("u1"), "8-bit"),
    "colour": ("f2.depth.png", np.zeros((2, 4, 3), "u1"), "colour"),
    "other size": ("f2.depth.png", RAW[:1], "size"),
    "no pose": ("f3.depth.png", RAW, r"f3\.pose\.txt.*--poses"),
}


@pytest.mark.parametrize(("name", "content", "message"), FAULTS.values(), ids=FAULTS)
def test_faults_are_found_on_opening(scene, name, content, message):
    (np.savetxt if name.endswith("txt") else save)(scene / name, content)
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        open_scans([scene])


def test_sources_and_options_that_do_not_fit(scene):
    (log := scene / "a.clf").write_text(flaser())
    (scene / "table.csv").write_text("x,y\n1,2\n")
    (scene / "map.lgm").write_bytes(b"\x08\0\0\0\0\0\0\0{}")
    (scene / "empty.log").touch()
    (scene / "none").mkdir()
    for paths, options, message in [
        ([], {}, "No scans"),
        ([log, scene], {}, "2-D"),
        ([scene, scene / "none" / ".." / "f1.depth.png"], {}, "twice"),
        ([scene / "table.csv"], {}, "no laser scans"),
        ([scene / "map.lgm"], {}, "no laser scans"),
        ([scene / "empty.log"], {}, "is empty"),
        ([scene / "none"], {}, "no depth images"),
        ([log], {"poses": log}, "--poses applies"),
        ([log], {"intrinsics": CAMERA}, "--intrinsics applies"),
        ([log], {"depth_scale": 1}, "--depth-scale applies"),
        ([scene], {"sensor_max": 1}, "--sensor-max applies"),
        ([scene], {"world_frame": True}, "--world-frame applies"),
        ([scene], {"depth_scale": 0}, "--depth-scale is 0"),
        ([log], {"sensor_max": np.nan}, "--sensor-max is nan"),
    ]:
        with pytest.raises(ValueError, match=message):
            open_scans(paths, ScanOptions(**options))
    with pytest.raises(FileNotFoundError):
        open_scans([scene / "absent.log"])


LOG = (flaser() + ODOM + robotlaser((4, 3, 2, 1)) + flaser((2, 2, 1))).encode()
FUZZED = {f"{encoding}.{make.__name__}": make(encoding) for make, encoding in FORMATS}
FUZZED |= {"a.log": LOG, "a.log.gz": gzip.compress(LOG, mtime=0)}
FUZZED |= dict.fromkeys(["f1.depth.png", "f1.depth.npy", "f1.depth.tif", "f1.pose.txt", "camera-intrinsics.txt"])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", FUZZED)
def test_damage_gives_an_error_that_names_the_file(scene, name):
    path, random = scene / name, np.random.default_rng(0)
    if ".depth." in name:
        save(path)
    content = FUZZED[name] or path.read_bytes()
    source = [scene / "f1.depth.png" if name.endswith("txt") else path]
    path.write_bytes(content)
    whole = list(open_scans(source))
    for trial in range(150):
        at, cut = random.integers(len(content)), trial % 3 == 0
        new = random.bytes(1) if trial % 2 else random.choice([b"", b" ", b"\n", b"9", b"-", b"e99", b"nan"])
        path.write_bytes(content[:at] + (b"" if cut else new + content[at + 1 :]))
        try:
            records, message = list(open_scans(source)), name
        except ValueError as error:
            records, message = [], str(error)
        assert name in message
        if cut or name.endswith(("png", "gz")):  # without a checksum, a changed digit is just another value
            np.testing.assert_equal([tuple(one) for one in records], [tuple(one) for one in whole[: len(records)]])
