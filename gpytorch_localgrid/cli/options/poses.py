"""The options that say how a sensor was held, and how well its pose is known."""

from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from . import parsing

if TYPE_CHECKING:
    from ...models.surveys.recipes import PoseStd


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Poses")


Quaternion = Annotated[
    str | None, _option("W,X,Y,Z", "The columns that turn body-frame readings into world axes; the scalar first.")
]
Group = Annotated[str | None, _option("COLUMN", "Rows with the same label here share the error of one pose.")]
PositionStd = Annotated[str | None, _option("S", "The error of each recorded position: one, or one per input.")]
OrientationStd = Annotated[str | None, _option("S", "The error of each orientation, in radians: one, or in 3-D three.")]


class PoseOptions(NamedTuple):
    """As they were typed."""

    quaternion: str | None
    group: str | None
    position_std: str | None
    orientation_std: str | None

    def check(self, kernel: str, copied: bool) -> None:
        """Refuse options that contradict each other, or a map that is `copied` with --like."""
        errors = {"--position-std": self.position_std, "--orientation-std": self.orientation_std}
        if copied:
            return parsing.refuse(errors, "a new kind of map", "--like takes the poses' errors from its map")
        if kernel != "curl-free":
            parsing.refuse({"--quaternion": self.quaternion}, "--kernel curl-free", f"the kernel is {kernel}")
        if self.position_std is None:
            named = {"--group": self.group, "--orientation-std": self.orientation_std}
            parsing.refuse(named, "uncertain poses", "there is no --position-std. Give the positions' error with it")
        elif kernel == "matern":
            raise ValueError("--position-std needs the slope of a smooth field. Use --kernel rbf or curl-free.")
        elif self.orientation_std is not None and not self.group and kernel != "curl-free":
            raise ValueError("--orientation-std does not move a single sensor. Name the array's poses with --group.")

    def read(self, inputs: list[str]) -> "PoseStd | None":
        from ...models.surveys.recipes import PoseStd

        if self.position_std is None:
            return None
        each = f", or one for each of {', '.join(inputs)}" * (len(inputs) > 1)
        position, orientation = parsing.deviations(self.position_std, "--position-std", len(inputs), each), None
        if self.orientation_std is not None:
            if len(inputs) == 1:
                raise ValueError("--orientation-std needs 2 or 3 inputs, as nothing turns along a line.")
            angles, each = (3, ", or one about each input's axis") if len(inputs) == 3 else (1, " for the heading")
            orientation = parsing.deviations(self.orientation_std, "--orientation-std", angles, each)
            if max(orientation) > 1:
                raise ValueError(f"--orientation-std is a small angle in radians, not {self.orientation_std!r}.")
        if not any(position + (orientation or [])):
            raise ValueError("--position-std is zero, so the poses are exact. Leave it out, and --group too.")
        return PoseStd(position, orientation, shared=bool(self.group))
