import gzip
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from PIL import Image

import gpytorch_localgrid as lg
from gpytorch_localgrid.io.scan_files.ply import write_ply
from gpytorch_localgrid.models.surveys import surveying
from gpytorch_localgrid.plot import occupancy, occupancy_figure

from ..io.test_ros_map import FREE, OCCUPIED, UNKNOWN, Served
from ..reference import rbf_map
from .running import localgrid, outcome, refusal

# An L-shaped room without its upper right quarter, at UTM coordinates.
CORNER = np.array([512340.05, 5412300.05])
ROOM = np.array([[0, 0], [5, 0], [5, 1.5], [2, 1.5], [2, 3], [0, 3], [0, 0]])
POSES = [(x, y, heading) for x, y in ((1, 0.7), (3.8, 0.8), (0.9, 2.2)) for heading in (0.3, 1.9, 3.4, 5.0)]
ANGLES = np.radians(np.arange(-90, 91))
PLACES = CORNER + np.array([[1, 2.1], [4, 1.5], [4, 2.7], [4.2, 0.5]])
STATES = ["free", "occupied", "unseen", "free"]


def ranges(x, y, heading):
    rays, starts, walls = np.exp(1j * (heading + ANGLES))[:, None], ROOM[:-1] @ [1, 1j], np.diff(ROOM @ [1, 1j])
    offsets, sines = starts - complex(x, y), (rays.conj() * walls).imag
    distance, share = (offsets.conj() * walls).imag / sines, (offsets.conj() * rays).imag / sines
    return np.where((distance > 0) & (share >= 0) & (share <= 1), distance, np.inf).min(1).round(3)


def log(poses, spoil=lambda values: values):
    lines = []
    for number, (x, y, heading) in enumerate(poses):
        pose = f"{CORNER[0] + x} {CORNER[1] + y} {heading}"
        values = " ".join(map(str, spoil(ranges(x, y, heading))))
        lines.append(f"FLASER {len(ANGLES)} {values} {pose} {pose} {number} host {number}\n")
    return "".join(lines)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The files' contents. In 3-D, a camera at (1, 2, 0.05) looks along z at a ceiling that is lower where x < 1."""
    folder = tmp_path_factory.mktemp("occupancy")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        Path("all.log").write_text(log(POSES))
        Path("first.log.gz").write_bytes(gzip.compress(log(POSES[:5]).encode()))
        Path("second.log").write_text(log(POSES[5:]))
        Path("frames").mkdir()
        depth = np.tile(np.repeat([600, 1000], 16), (24, 1)).astype(np.uint16)
        Image.fromarray(depth).save("frames/frame-0.depth.png")
        np.savetxt("frames/frame-0.pose.txt", np.c_[np.eye(4, 3), [1, 2, 0.05, 1]])
        pd.DataFrame({"name": list("abcd"), "y": PLACES[:, 1], "x": PLACES[:, 0]}).to_csv("places.csv", index=False)
        localgrid("occupancy all.log -o room.lgm")
        localgrid("occupancy frames -o cube.lgm --intrinsics 30,30,15.5,11.5")
        lg.save(rbf_map().update([[0.0, 0.0]], [1.0]), "field.lgm")
        return contents()


@pytest.fixture(autouse=True)
def _files(built, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path, data in built.items():
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(data)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def predicted(map_file):
    localgrid(f"predict {map_file} places.csv -o out.csv")
    return pd.read_csv("out.csv")


def voxels(path):
    header, _, body = Path(path).read_bytes().partition(b"end_header\n")
    kinds = {"double": "<f8", "float": "<f4"}
    return np.frombuffer(
        body, [(name, kinds[kind]) for kind, name in re.findall(r"property (\w+) (\w+)", header.decode())]
    )


def distances_to_walls(points):
    walls = np.concatenate(np.linspace(ROOM[:-1], ROOM[1:], 500))
    return np.linalg.norm((points - CORNER)[:, None] - walls, axis=2).min(1)


def test_the_command_builds_the_map_that_python_does(monkeypatch):
    monkeypatch.setattr(surveying, "_PART", 1)
    report = localgrid("occupancy all.log -o new.lgm --resolution 0.2 --max-range 3.5 --min-range 0.75 --seed 4")
    gp = lg.OccupancyGP(resolution=0.2, sensor=lg.SensorModel(max_range=3.5, min_range=0.75, seed=4))
    for x, y, heading in POSES:
        gp.update_ranges(ranges(x, y, heading), ANGLES, [CORNER[0] + x, CORNER[1] + y, heading])
    found = predicted("new.lgm")
    assert list(found) == ["name", "y", "x", "probability", "state", "mean", "std"]
    for name, values in (
        ("probability", gp.probability(PLACES)),
        ("mean", gp(PLACES).mean),
        ("std", gp(PLACES).stddev),
    ):
        np.testing.assert_allclose(found[name], values, atol=5e-3)
    assert found.state.tolist() == STATES
    assert f"Read 12 scans in 2-D.\nSkipped {gp.num_skipped} beams" in report
    info = localgrid("info new.lgm")
    assert all(text in info for text in ("2-D occupancy", "resolution   0.2", "12, with", "range    3.5", "y: 5412"))


def test_update_and_merge_give_the_map_of_all_scans(device):
    localgrid("occupancy all.log -o all.lgm --resolution 0.4")
    for words in (
        "occupancy first.log.gz -o one.lgm --resolution 0.4",
        "occupancy second.log -o two.lgm --resolution 0.4",
        "merge one.lgm two.lgm -o both.lgm",
        "update one.lgm second.log",
        "export both.lgm -o both.yaml --resolution 0.8",
    ):
        localgrid(words, "--device", device)
    for name in ("one.lgm", "both.lgm"):
        assert lg.load(name).num_scans == len(POSES)
        np.testing.assert_allclose(predicted(name)["mean"], predicted("all.lgm")["mean"], atol=0.01)


def test_update_keeps_the_stored_sensor_model():
    localgrid("occupancy first.log.gz -o new.lgm --min-range 0.9 --seed 3")
    assert "Skipped" in localgrid("update new.lgm second.log")
    assert "Skipped" not in localgrid("update new.lgm second.log --min-range 0")
    assert lg.load("new.lgm").sensor == lg.SensorModel(min_range=0.9, seed=3)


def test_update_takes_labelled_points():
    pd.DataFrame({"x": PLACES[2, 0], "y": PLACES[2, 1], "wall": [1, 1]}).to_csv("labels.csv", index=False)
    localgrid("update room.lgm labels.csv --target wall")
    assert predicted("room.lgm").state.tolist() == ["free", "occupied", "occupied", "free"]


@pytest.mark.parametrize(
    ("option", "states"), [("", ["unseen", "occupied"]), ("--world-frame", ["occupied", "unseen"])]
)
def test_a_cloud_is_in_the_sensors_frame_or_the_worlds(option, states):
    write_ply("cloud.ply", np.array([[1.0, 0.0, 0.0]]))
    Path("poses.txt").write_text("0 0 0 1 0 0 0 1\n")
    Path("places.csv").write_text("x,y,z\n1,0,0\n1,0,1\n")
    localgrid(f"occupancy cloud.ply {option} --poses poses.txt -o new.lgm")
    assert predicted("new.lgm").state.tolist() == states


def test_one_blank_scan_is_only_a_warning():
    Path("blink.log").write_text(log(POSES[:1], np.zeros_like) + log(POSES[1:3]))
    result = outcome("occupancy blink.log -o new.lgm")
    assert "1 scan had no valid beam" in result.stderr
    assert "Skipped 181 beams" in result.stdout


def test_predict_keeps_every_row_and_column():
    Path("holes.csv").write_text("a,b,c,state\n1.2,2,1.05,CA\n,2,1,NY\n50,0,0,TX\n")
    localgrid("predict cube.lgm holes.csv -o out.csv --inputs a,b,c --skip-invalid")
    found = pd.read_csv("out.csv", keep_default_na=False)
    assert (found.query_state.tolist(), found.state.tolist()) == (["CA", "NY", "TX"], ["occupied", "", "unseen"])
    assert found.probability[1:].tolist() == ["", "0.5"]


@pytest.mark.parametrize("side", [0.05, 0.1, 0.25, 0.5])
def test_map_server_finds_the_room_where_it_is_and_closed(side):
    localgrid(f"export room.lgm -o room.pgm --resolution {side}")
    served = Served("room.yaml")
    assert served.fields["resolution"] == side
    assert [served.at(*place) for place in PLACES] == [FREE, OCCUPIED, UNKNOWN, FREE]
    assert distances_to_walls(served.centres(OCCUPIED)).max() < 0.25 + 0.71 * side
    walls = CORNER + np.concatenate(np.linspace(ROOM[:-1], ROOM[1:], 30)[2:-2])
    assert {served.at(*place) for place in walls} == {OCCUPIED}


def test_bounds_crop_the_cells():
    localgrid("export room.lgm -o part.yaml --bounds 512343,512346,5412301,5412303")
    served = Served("part.yaml")
    assert served.data.shape == (20, 30)
    assert served.fields["origin"] == pytest.approx([512343, 5412301, 0], abs=1e-8)
    assert served.at(*PLACES[1]) == OCCUPIED
    assert "unseen. The map spans x from 5123" in outcome("export room.lgm -o none.png --bounds 0,1,0,1").stderr


@pytest.mark.parametrize(
    ("option", "low", "high"),
    [
        ("--level 0.65", OCCUPIED, FREE),
        ("--level 0.65 --resolution 0.2", OCCUPIED, FREE),
        ("--heights 0.3,0.8", OCCUPIED, FREE),
        ("--heights 0.3,1.1 --bounds 0,2,1,3,0,2", OCCUPIED, OCCUPIED),
    ],
)
def test_a_volume_is_cut_or_flattened_for_ros(option, low, high):
    localgrid(f"export cube.lgm -o cube.yaml {option}")
    served = Served("cube.yaml")
    assert (served.at(0.85, 2.05), served.at(1.25, 2.05)) == (low, high)


def test_voxels():
    localgrid("export room.lgm -o room.ply")
    flat = voxels("room.ply")
    assert len(flat) > 150
    assert distances_to_walls(np.c_[flat["x"], flat["y"]]).max() < 0.3
    assert (flat["z"] == 0).all()
    assert (flat["probability"] > 0.65).all()
    localgrid("export cube.lgm -o cube.ply --bounds 1.2,2,1,3,0,1.1")
    assert np.median(voxels("cube.ply")["z"]) == pytest.approx(1.05)
    localgrid("export cube.lgm -o cube.ply --level 0.62 --resolution 0.2")
    np.testing.assert_allclose(voxels("cube.ply")["z"], 0.62)


@pytest.mark.parametrize("words", ["room.lgm", "cube.lgm --heights 0.3,0.8"])
def test_pictures_show_unseen_free_and_occupied_space(words):
    localgrid(f"export {words} -o map.png")
    pixels = imread("map.png")[..., :3]
    assert (np.abs(pixels - to_rgb(occupancy._UNSEEN)).max(2) < 0.01).mean() > 0.05
    assert (pixels.max(2) < 0.1).mean() > 0.01


def test_the_picture_is_the_right_way_up_and_keeps_thin_walls(monkeypatch):
    monkeypatch.setattr(occupancy, "_MOST_CELLS", 20)
    state = torch.ones(39, 20, dtype=torch.int8)
    state[30, 3], state[:2] = lg.CellState.OCCUPIED, lg.CellState.UNSEEN
    axes = occupancy_figure(lg.OccupancyGrid((100, 50), 1, (state == 3).float(), state, state.float())).axes[0]
    image = axes.images[0]
    assert (image.origin, axes.get_aspect(), list(image.get_extent())) == ("lower", 1, [100, 140, 50, 70])
    assert np.argwhere(image.get_array() == 1).tolist() == [[1, 15]]
    assert image.get_array().mask[:, 0].all()


REFUSALS = {
    "occupancy all.log -o all.log": "would overwrite",
    "occupancy frames -o frames/frame-0.pose.txt": "would overwrite",
    "occupancy frames -o new.lgm --intrinsics 1,2": "--intrinsics takes",
    "occupancy all.log all.log -o new.lgm": "twice",
    "occupancy nothing.log -o new.lgm": "nothing.log",
    "occupancy all.log -o new.lgm --resolution 0": "--resolution takes a positive",
    "occupancy all.log -o new.lgm --min-range 2 --max-range 1": "--min-range < --max-range",
    "occupancy all.log -o new.lgm --clear-range -1": "--clear-range must",
    "occupancy all.log -o new.lgm --min-range 50": "all.log has no valid beam.*--min-range 50",
    "occupancy all.log blank.log -o new.lgm": "blank.log has no valid beam",
    "occupancy all.log -o new.lgm --memory-limit 0": "all.log, line 1: .*--resolution.*--memory-limit",
    "occupancy frames -o new.lgm --intrinsics 30,30,15,11 --depth-scale 1e-3": "--depth-scale.*--resolution.$",
    "occupancy all.log -o new.lgm --resolution 1e-6": "all.log, line 1: The sensor is 5.41e.06 from the origin",
    "occupancy all.log -o new.yaml": "localgrid export map.lgm -o new.yaml",
    "occupancy all.log -o new.lgm --depth-scale 1000": "--depth-scale",
    "occupancy frames -o new.lgm --intrinsics 500,500,320,240": "--intrinsics",
    "map all.log -o new.lgm": "localgrid occupancy all.log",
    "map first.log.gz -o new.lgm": "localgrid occupancy",
    "map frames -o new.lgm": "localgrid occupancy",
    "map cloud.ply -o new.lgm": "localgrid occupancy",
    "map labels.csv -o new.lgm --like room.lgm": "room.lgm is an occupancy map",
    "update room.lgm second.log cut.log": "cut.log,? line 2",
    "update room.lgm frames --intrinsics 30,30,15.5,11.5": "map is 2-D.*3-D",
    "update room.lgm second.log --noise-std 1": "--noise-std can only be given for a table",
    "update room.lgm labels.csv --seed 0": "--seed can only be given for scans",
    "update room.lgm labels.csv": "labels.csv: the column 'occupied' holds 0.7",
    "update room.lgm labels.csv second.log": "separate runs",
    "update field.lgm labels.csv --max-range 3": "--max-range can only be given for an occupancy map",
    "update field.lgm all.log": "localgrid occupancy",
    "merge room.lgm cube.lgm -o new.lgm": "room.lgm is 2-D and cube.lgm is 3-D",
    "merge room.lgm coarse.lgm -o new.lgm": "--resolution 0.1",
    "merge field.lgm room.lgm -o new.lgm": "room.lgm is an occupancy map and field.lgm maps a field",
    "predict cube.lgm places.csv -o new.csv": "no column 'z'",
    "predict room.lgm places.csv -o new.csv --noise name": "--noise can only",
    "export field.lgm -o new.yaml": "maps a field",
    "export field.lgm -o new.ply": "maps a field",
    "export field.lgm -o new.png --resolution 1": "--resolution can only",
    "export room.lgm -o new.png --pixels 100": "Use --resolution",
    "export room.lgm -o new.yaml --heights 0,1": "room.lgm is 2-D",
    "export room.lgm -o new.ply --bounds 0,1,0,1,0,1": "--bounds takes",
    "export room.lgm -o new.png --resolution nan": "--resolution takes",
    "export room.lgm -o new.pgm --bounds 0,1e6,0,1e6": "would take.*--bounds",
    "export named.pgm -o named.yaml": "would overwrite the input named.pgm",
    "export cube.lgm -o new.yaml": "--level Z.*--heights",
    "export cube.lgm -o new.yaml --level 1 --heights 0,1": "one of them",
    "export cube.lgm -o new.yaml --heights 1,0": "higher",
    "export cube.lgm -o new.yaml --level nan": "finite",
    "export cube.lgm -o new.png --level 5 --bounds 0,1,0,1,0,1": "within",
}


@pytest.mark.parametrize("words", REFUSALS)
def test_bad_input_gets_one_message_and_changes_nothing(words):
    Path("blank.log").write_text(log(POSES[:2], np.zeros_like))
    Path("cut.log").write_text(log(POSES[:2])[:-300])
    Path("labels.csv").write_text("x,y,occupied\n1,2,1\n3,4,0.7\n")
    Path("cloud.ply").write_text("ply\nformat ascii 1.0\n")
    Path("named.pgm").write_bytes(Path("room.lgm").read_bytes())
    lg.save(lg.OccupancyGP(resolution=0.2), "coarse.lgm")
    before = contents()
    assert re.search(f"^Error: .*{REFUSALS[words]}", refusal(words))
    assert contents() == before
