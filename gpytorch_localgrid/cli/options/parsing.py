"""From the text of an option to its value, and the refusal of options that do not apply."""

import csv
import math
from collections.abc import Mapping
from pathlib import Path


def _split(text: str) -> list[str]:
    """At the commas outside double quotes."""
    parts = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))
    return [part.strip() for part in parts or [""]]


def names(text: str | None, option: str, count: int | None = None) -> list[str] | None:
    found = None if text is None else _split(text)
    if found and (not all(found) or count not in (None, len(found))):
        raise ValueError(
            f"{option} takes {count or 'one or more'} column name{'s' * (count != 1)} here, "
            f"separated by commas, not {text!r}. A name with a comma goes in double quotes."
        )
    return found


def numbers(text: str, option: str, counts: set[int], meaning: str) -> list[float]:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = []
    if len(values) not in counts or not all(map(math.isfinite, values)):
        raise ValueError(f"{option} takes {meaning}, not {text!r}.")
    return values


def ranges(text: str, option: str, axes: set[int], meaning: str) -> tuple[list[float], list[float]]:
    """The lows and the highs, from a pair for each axis."""
    values = numbers(text, option, {2 * count for count in axes}, meaning)
    if any(low >= high for low, high in zip(values[0::2], values[1::2], strict=True)):
        raise ValueError(f"{option} takes {meaning}, not {text!r}.")
    return values[0::2], values[1::2]


def positive(value: float, option: str) -> float:
    if not 1e-20 < value < 1e20:
        raise ValueError(f"{option} takes a positive number, not {value:g}.")
    return value


def refuse(values: Mapping[str, object], purpose: str, fact: str) -> None:
    """An error if any of these options was given."""
    if given := [name for name, value in values.items() if value is not None and value is not False]:
        raise ValueError(f"{' and '.join(given)} can only be given for {purpose}, but {fact}.")


def scales(text: str | None, option: str, columns: list[str]) -> list[float] | None:
    """One positive number for all the columns, or one for each."""
    if text is None:
        return None
    meaning = "a positive number" + (f", or one for each of {', '.join(columns)}" if len(columns) > 1 else "")
    values = numbers(text, option, {1, len(columns)}, meaning)
    if not all(1e-20 < value < 1e20 for value in values):
        raise ValueError(f"{option} takes {meaning}, not {text!r}.")
    return values


def noise_deviations(text: str | None, targets: list[str], files: list[Path]) -> list[list[float]] | None:
    """A row for all files or one for each, of one deviation or one per target. Several targets take the list."""
    values = scales(text, "--noise-std", targets if len(targets) > 1 else list(map(str, files)))
    return None if values is None else [values] if len(targets) > 1 else [[value] for value in values]


def periods(text: str | None, inputs: list[str]) -> list[float | None] | None:
    if text is None:
        return None
    found: list[float | None] = [None] * len(inputs)
    for part in _split(text):
        name, _, value = part.rpartition("=")
        if name.strip().casefold() not in (known := [each.casefold() for each in inputs]):
            raise ValueError(f"--period takes an input and its period, as in {inputs[-1]}=360, not {text!r}.")
        found[known.index(name.strip().casefold())] = max(scales(value, "--period", [name]) or [])
    return found


def deviations(text: str, option: str, count: int, each: str) -> list[float]:
    meaning = f"one standard deviation{each}"
    values = numbers(text, option, {1, count}, meaning)
    if not all(0 <= value < 1e20 for value in values):
        raise ValueError(f"{option} takes {meaning}, not {text!r}.")
    return values * (count // len(values))


def flag(parameter: str) -> str:
    return f"--{parameter.replace('_', '-')}"


def by_flag(*groups: object) -> dict[str, object]:
    """The values in these groups of options, for `refuse`."""
    return {flag(name): value for group in groups for name, value in vars(group).items()}
