"""The options of every command that reads ROS bags."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import parsing

if TYPE_CHECKING:
    from ...io.scan_files.records import BagOptions


def _bag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="ROS bags")


Topic = Annotated[str | None, _bag("NAME", "The sensor's topic, if there are several.")]
PoseTopic = Annotated[str | None, _bag("NAME", "Where the poses are: a topic of Odometry, or /tf.")]
Frame = Annotated[str | None, _bag("NAME", "The fixed frame, such as map or odom.")]
Mount = Annotated[
    str | None, _bag("X,Y,Z,ROLL,PITCH,YAW", "The sensor's pose on the robot, if the bag lacks it; in radians.")
]


@dataclass(frozen=True)
class BagFlags:
    topic: Topic = None
    pose_topic: PoseTopic = None
    frame: Frame = None
    mount: Mount = None

    def options(self) -> "BagOptions":
        from ...io.scan_files.records import BagOptions

        meaning = "x,y,z in metres and roll,pitch,yaw in radians"
        mount = None if self.mount is None else tuple(parsing.numbers(self.mount, "--mount", {6}, meaning))
        if mount and max(map(abs, mount[3:])) > 2.01 * math.pi:
            raise ValueError(f"--mount takes {meaning}, not {self.mount!r}, which looks like degrees.")
        return BagOptions(self.topic, self.pose_topic, self.frame, mount)
