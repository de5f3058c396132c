"""What the options of `localgrid map` say about the kernel, and the empty maps that they leave in question."""

from enum import StrEnum
from typing import TYPE_CHECKING, Any, NamedTuple

from . import options

if TYPE_CHECKING:
    from ..io.survey import Columns
    from ..models.recipes import Given


class Kernel(StrEnum):
    AUTO = "auto"
    RBF = "rbf"
    MATERN = "matern"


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
    trend: bool

    def check(self, copied: bool) -> None:
        """Refuse options that contradict each other, or a map that is `copied` with --like."""
        if copied and not (self.kernel == Kernel.AUTO and self.trend and set(self[1:-1]) == {None}):
            raise ValueError(
                "--like takes the kernel, its scales, the mean and the spacing from its map, so they cannot also be "
                "given."
            )
        if self._matern_only and self.kernel == Kernel.RBF:
            raise ValueError(f"{self._matern_only} can only be given for --kernel matern.")
        if self.spacing and self.kernel == Kernel.AUTO and not self._matern_only:
            raise ValueError(
                "--spacing needs --kernel matern, for the inputs' units, or --kernel rbf, for lengthscales."
            )

    def read(self, columns: "Columns", noise_std: list[float] | None) -> Settings:
        from ..models.recipes import SMOOTHNESSES, Given

        inputs = columns.inputs
        if len(inputs) > 2 and (self._matern_only or self.kernel == Kernel.MATERN):
            raise ValueError(f"A Matern map has 1 or 2 inputs, not {', '.join(inputs)}. Use --kernel rbf.")
        if self.smoothness is not None and self.smoothness not in (allowed := SMOOTHNESSES[len(inputs)]):
            choices = " or ".join(f"{nu:g}" for nu in allowed)
            raise ValueError(f"In {len(inputs)}-D, --smoothness is {choices}, not {self.smoothness:g}.")
        spacing = options.scales(self.spacing, "--spacing", inputs)
        if self.kernel == Kernel.RBF and spacing and (len(spacing) > 1 or not 0.3 <= spacing[0] <= 1):
            raise ValueError(
                f"For --kernel rbf, --spacing is one number of lengthscales from 0.3 to 1, not {self.spacing!r}."
            )
        given = Given(
            options.scales(self.lengthscale, "--lengthscale", inputs),
            options.scales(self.signal_std, "--signal-std", columns.targets),
            noise_std,
        )
        return Settings(given, spacing, options.periods(self.period, inputs))

    def candidates(self, settings: Settings, rows: int, dims: int, outputs: int) -> tuple[dict[str, Any], str]:
        """The empty maps by their kernel's name, and the reason if `auto` is left with one kernel."""
        from ..models import recipes

        (given, spacing, periods), maps = settings, dict[str, Any]()
        if self.kernel != Kernel.MATERN and not self._matern_only:
            maps["RBF"] = [recipes.rbf_map(dims, outputs, given, spacing=spacing and spacing[0])]
        if self.kernel != Kernel.RBF and dims <= 2:
            shape = (self.smoothness, self.fields, self.trend)
            maps["Matern"] = recipes.matern_maps(dims, outputs, given, rows, *shape, spacing=spacing, period=periods)
        if self.kernel != Kernel.AUTO or len(maps) > 1:
            return maps, ""
        return maps, "a Matern map has at most 2 inputs" if dims > 2 else f"only it takes {self._matern_only}"

    @property
    def _matern_only(self) -> str:
        named = {"--smoothness": self.smoothness, "--fields": self.fields, "--period": self.period}
        return " and ".join(name for name, value in named.items() if value is not None)
