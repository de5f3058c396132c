"""What the options of `localgrid map` say about the kernel, and the empty maps that they leave in question."""

from enum import StrEnum
from typing import TYPE_CHECKING, Any, NamedTuple

from . import parsing

if TYPE_CHECKING:
    from ...io.surveys.survey import Columns
    from ...models.coupled.coupled_map import CoupledMap
    from ...models.surveys.recipes import Given, PoseStd


class Kernel(StrEnum):
    AUTO = "auto"
    RBF = "rbf"
    MATERN = "matern"
    CURL_FREE = "curl-free"


class Settings(NamedTuple):
    """The options' values, for some columns."""

    given: "Given"
    spacing: list[float] | None
    periods: list[float | None] | None


class KernelOptions(NamedTuple):
    """As they were typed."""

    kernel: Kernel
    lengthscale: str | None
    signal_std: str | None
    spacing: str | None
    smoothness: float | None
    fields: int | None
    period: str | None
    redundancy: float | None
    trend: bool

    def settled(self, uncertain: bool) -> "KernelOptions":
        """With `uncertain` poses, auto has only one kernel to choose from."""
        if not (uncertain and self.kernel == Kernel.AUTO):
            return self
        if self._matern_only:
            raise ValueError(f"{self._matern_only} can only be given for --kernel matern, which has no --position-std.")
        return self._replace(kernel=Kernel.RBF)

    def check(self, copied: bool) -> None:
        """Refuse options that contradict each other, or a map that is `copied` with --like."""
        if copied and not (self.kernel == Kernel.AUTO and self.trend and set(self[1:-1]) == {None}):
            raise ValueError(
                "--like takes the kernel, its scales, the mean and the spacing from its map, so they cannot also be "
                "given."
            )
        if self._matern_only and self._smooth:
            raise ValueError(f"{self._matern_only} can only be given for --kernel matern.")
        if self.kernel != Kernel.CURL_FREE:
            parsing.refuse({"--redundancy": self.redundancy}, "--kernel curl-free", f"the kernel is {self.kernel}")
        elif not self.trend:
            raise ValueError("--no-trend can only be given for --kernel matern or rbf. A curl-free map has no trend.")
        if self.spacing and self.kernel == Kernel.AUTO and not self._matern_only:
            raise ValueError(
                "--spacing needs --kernel matern, for the inputs' units, or --kernel rbf, for lengthscales."
            )

    def read(self, columns: "Columns", noise_std: list[float] | None) -> Settings:
        from ...models.surveys.recipes import SMOOTHNESSES, Given

        inputs, targets = columns.inputs, columns.targets
        if self.kernel == Kernel.CURL_FREE:
            _check_vector(columns)
            targets = targets[:1]
        if len(inputs) > 2 and self.rough:
            raise ValueError(f"A Matern map has 1 or 2 inputs, not {', '.join(inputs)}. Use --kernel rbf.")
        if self.smoothness is not None and self.smoothness not in (allowed := SMOOTHNESSES[len(inputs)]):
            choices = " or ".join(f"{nu:g}" for nu in allowed)
            raise ValueError(f"In {len(inputs)}-D, --smoothness is {choices}, not {self.smoothness:g}.")
        spacing = parsing.scales(self.spacing, "--spacing", inputs)
        if self._smooth and spacing and (len(spacing) > 1 or not 0.3 <= spacing[0] <= 1):
            raise ValueError(
                f"For --kernel {self.kernel}, --spacing is one number of lengthscales from 0.3 to 1, "
                f"not {self.spacing!r}."
            )
        given = Given(
            parsing.scales(self.lengthscale, "--lengthscale", inputs),
            parsing.scales(self.signal_std, "--signal-std", targets),
            noise_std,
            None if self.redundancy is None else parsing.positive(self.redundancy, "--redundancy"),
        )
        return Settings(given, spacing, parsing.periods(self.period, inputs))

    def candidates(self, settings: Settings, rows: int, dims: int, outputs: int) -> tuple[dict[str, Any], str]:
        """The empty maps by their kernel's name, and the reason if `auto` is left with one kernel."""
        from ...models.surveys import recipes

        (given, spacing, periods), maps = settings, dict[str, Any]()
        if not self.rough:
            maps["RBF"] = [recipes.rbf_map(dims, outputs, given, spacing=spacing and spacing[0])]
        if self.kernel != Kernel.RBF and dims <= 2:
            shape = (self.smoothness, self.fields, self.trend)
            maps["Matern"] = recipes.matern_maps(dims, outputs, given, rows, *shape, spacing=spacing, period=periods)
        if self.kernel != Kernel.AUTO or len(maps) > 1:
            return maps, ""
        return maps, "a Matern map has at most 2 inputs" if dims > 2 else f"only it takes {self._matern_only}"

    def coupled(self, settings: Settings, errors: "PoseStd | None", targets: list[str]) -> "CoupledMap | None":
        """The empty map, if it is of a magnetic field or from uncertain poses."""
        from ...models.surveys import recipes

        spacing = settings.spacing and settings.spacing[0]
        if self.kernel == Kernel.CURL_FREE:
            return recipes.magnetic_map(settings.given, errors, spacing=spacing)
        if errors and len(targets) > 1:
            raise ValueError(
                f"--position-std takes one --target, not {', '.join(targets)}. Map them one at a time, or a magnetic "
                "field with --kernel curl-free."
            )
        return errors and recipes.noisy_input_map(settings.given, errors, spacing=spacing)

    @property
    def rough(self) -> bool:
        """Whether only a Matern map is in question."""
        return self.kernel == Kernel.MATERN or bool(self._matern_only)

    @property
    def _smooth(self) -> bool:
        return self.kernel in (Kernel.RBF, Kernel.CURL_FREE)

    @property
    def _matern_only(self) -> str:
        named = {"--smoothness": self.smoothness, "--fields": self.fields, "--period": self.period}
        return " and ".join(name for name, value in named.items() if value is not None)


def _check_vector(columns: "Columns") -> None:
    if not 2 <= len(columns.inputs) <= len(columns.targets) <= 3:
        raise ValueError(
            "--kernel curl-free takes 2 or 3 --inputs and the field's 3 components as --target, in the same order of "
            f"axes (on a plane, 2 will do). This is {', '.join(columns.targets)} over {', '.join(columns.inputs)}."
        )
    check_quaternion(columns)


def check_quaternion(columns: "Columns") -> None:
    if columns.quaternion and len(columns.targets) != 3:
        raise ValueError(f"--quaternion turns 3 components, but --target has only {', '.join(columns.targets)}.")
    if columns.quaternion and "w" in columns.quaternion[3].lower() and "w" not in columns.quaternion[0].lower():
        *vector, scalar = columns.quaternion
        raise ValueError(f"--quaternion takes the scalar part first: {','.join([scalar, *vector])}.")
