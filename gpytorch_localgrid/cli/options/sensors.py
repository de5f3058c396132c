"""The options that `occupancy` and `update` share: how scans are read, and what their beams say."""

import dataclasses
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import bags, parsing

if TYPE_CHECKING:
    from ...io.scans import ScanOptions
    from ...occupancy.sensor import SensorModel


def _beams(metavar: str, text: str, **limits: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Beams, for occupancy", **limits)


def _reading(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel="Reading scans")


MaxRange = Annotated[float | None, _beams("R", "Cut longer beams to this length; they make no wall.")]
MinRange = Annotated[float | None, _beams("R", "Skip shorter beams, such as those that hit the robot.")]
ClearRange = Annotated[float | None, _beams("R", "How far a beam with no return clears space; by default 100 cells.")]
Seed = Annotated[int | None, _beams("N", "The seed for the free points sampled along the beams.", min=0)]
Poses = Annotated[Path | None, _reading("FILE", "Sensor-to-world poses for depth images or clouds.")]
Intrinsics = Annotated[
    str | None, _reading("FILE|FX,FY,CX,CY", "The depth camera's focal lengths and centre, in pixels.")
]
DepthScale = Annotated[float | None, _reading("S", "Depth image units per metre, such as 1000 or 5000.")]
SensorMax = Annotated[float | None, _reading("R", "The range that a laser reports when nothing returns.")]
WorldFrame = Annotated[bool, _reading("", "The clouds' points are in the world frame already.", "--world-frame")]


@dataclasses.dataclass(frozen=True)
class BeamOptions:
    max_range: MaxRange = None
    min_range: MinRange = None
    clear_range: ClearRange = None
    seed: Seed = None

    def applied_to(self, sensor: "SensorModel") -> "SensorModel":
        given: dict[str, Any] = {name: value for name, value in vars(self).items() if value is not None}
        try:
            return dataclasses.replace(sensor, **given)
        except ValueError as error:
            raise ValueError(re.sub(r"(\w+)_range", r"--\1-range", str(error))) from None


@dataclasses.dataclass(frozen=True)
class ReaderOptions:
    poses: Poses = None
    intrinsics: Intrinsics = None
    depth_scale: DepthScale = None
    sensor_max: SensorMax = None
    world_frame: WorldFrame = False
    topic: bags.Topic = None
    pose_topic: bags.PoseTopic = None
    frame: bags.Frame = None
    mount: bags.Mount = None

    @property
    def files(self) -> list[Path]:
        named = [self.poses, Path(self.intrinsics) if self.intrinsics else None]
        return [path for path in named if path and path.is_file()]

    def read(self) -> "ScanOptions":
        from ...io.scans import ScanOptions

        camera: Any = None if self.intrinsics is None else Path(self.intrinsics)
        if self.intrinsics is not None and not camera.is_file():
            camera = tuple(parsing.numbers(self.intrinsics, "--intrinsics", {4}, "an existing file, or fx,fy,cx,cy"))
        bag = bags.BagFlags(self.topic, self.pose_topic, self.frame, self.mount).options()
        return ScanOptions(self.poses, camera, self.depth_scale, self.sensor_max, self.world_frame, bag)
