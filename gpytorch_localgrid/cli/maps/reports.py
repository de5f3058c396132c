"""What the commands say about a map."""

import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from gpytorch.means import LinearMean

from ..._errors import counted
from ...io.geo.coordinates import Coordinates
from ...io.surveys.survey import CHOICE, SCORES, Columns
from ...likelihoods.noisy_input import NoisyInputLikelihood
from ...models.base_map import BaseMap
from ...models.coupled.coupled_map import CoupledMap
from ...models.coupled.magnetic_field_gp import MagneticFieldGP
from ...models.gmrf.gmrf import GMRF
from ...models.hyperparameters import Hyperparameters, natural_values, show
from ...models.occupancy.occupancy_map import OccupancyMap
from ...models.pitc.online_pitc import OnlinePITC
from ...models.surveys.surveying import AnyMap, anomaly_std
from ...spde.fields import fields_of
from ...spde.lattice_domain import LatticeDomain

_NO_GAIN = 0.98  # an error, as a share of the values' standard deviation


def extent(gp: BaseMap[Any]) -> list[str]:
    return [f"{name} from {low} to {high}" for name, low, high in _sides(gp, lambda end: round(end, 3))]


def print_extent(gp: BaseMap[Any]) -> None:
    if description := Coordinates.of(gp).describe():
        print(description)
    for name, low, high in _sides(gp, lambda end: end):
        print(f"{name}: {low} to {high}")


def _sides(gp: BaseMap[Any], rounded: Callable[[float], float]) -> Iterator[tuple[str, str, str]]:
    """Each of the user's columns, with its lowest and highest value."""
    columns, coordinates = Columns.of(gp), Coordinates.of(gp)
    for place, (name, (low, high)) in enumerate(zip(columns.inputs, Coordinates.extent(gp).T.tolist(), strict=True)):
        if name in columns.dates:
            yield name, _date(low), _date(high)
        elif coordinates.geographic and place in coordinates.order[:2]:
            # These are of a box in the map's own coordinates, so further digits would mean nothing.
            step = 10.0 ** math.floor(math.log10(max(high - low, 1e-4) / 100))
            yield name, f"about {math.floor(low / step) * step:.10g}", f"{math.ceil(high / step) * step:.10g}"
        else:
            yield name, f"{rounded(low):.10g}", f"{rounded(high):.10g}"


def _date(seconds: float) -> str:
    text = str(np.datetime64(round(seconds * 1000), "ms")).removesuffix(".000")
    return text.removesuffix("T00:00:00") if seconds % 86400 == 0 else f"{text.replace('T', ' ')} UTC"


def _axes(gp: BaseMap[Any]) -> list[str]:
    """The map's own, with the unit of any that holds dates."""
    columns = Columns.of(gp)
    axes = Coordinates.of(gp).axes(columns.inputs)
    return [f"{name} (seconds)" if name in columns.dates else name for name in axes]


def print_occupancy(gp: OccupancyMap[Any]) -> None:
    sensor, dims = gp.sensor, gp._shape()[0]
    print(f"{f'{dims}-D occupancy' if dims else 'Occupancy'} map ({type(gp).__name__})")
    print(f"  resolution   {gp.resolution:g}")
    print(f"  scans        {gp.num_scans:,}, with {counted(gp.num_skipped, 'beam')} skipped")
    print(f"  min range    {sensor.min_range:g}")
    print(f"  max range    {f'{sensor.max_range:g}' if sensor.max_range < math.inf else 'none'}")
    print(f"  clear range  {sensor._clearing(gp.resolution):g}")
    print(f"  seed         {sensor.seed}")


def print_hyperparameters(gp: AnyMap) -> None:
    assert gp._content
    columns, axes, fixed = Columns.of(gp), _axes(gp), gp._content.fixed
    if CHOICE in gp.metadata:
        print(gp.metadata[CHOICE])
    if isinstance(gp, MagneticFieldGP):
        return _print_magnetic(gp, columns)
    if isinstance(gp, OnlinePITC):
        print(f"{', '.join(columns.targets)}: online PITC, in slices of {gp._slice_size}")
        for module in (fixed.kernel, fixed.likelihood, fixed.mean):
            for name, value in natural_values(module).items():
                print(f"  {name}  {show(value)}")
        return
    for output, name in enumerate(columns.targets):
        if isinstance(gp, GMRF):
            _print_fields(name, fixed, output, axes)
        else:
            profile = gp._content.fields[output].basis.profile
            print(f"{name}: {'RBF kernel' if profile.is_gaussian else profile.name}")
            print(f"  lengthscale  {_along(profile.lengths.tolist(), axes)}")
            print(f"  signal std   {profile.variance**0.5:.5g}")
        _print_noise(fixed, output, columns)
        centre = (np.array(gp._content.low) + gp._content.high) / 2
        print(f"  mean         {_mean(fixed, output, centre, axes)}")


def print_nodes(gp: AnyMap) -> None:
    if isinstance(gp, OnlinePITC):
        print(f"Support set: {counted(len(gp.support), 'point')}")
    elif isinstance(gp, MagneticFieldGP) and gp._content:
        count = sum(len(field.store.nodes) * field.store.nodes.tile_size for field in gp._content.fields)
        print(f"Lattice: {count:,} nodes, {gp._content.design.spacing:.2g} lengthscales apart")
    elif not isinstance(gp, GMRF):
        for field in gp._content.fields if gp._content else []:
            nodes = field.store.nodes
            print(f"Lattice: {len(nodes) * nodes.tile_size:,} nodes, {field.basis.spacing:.2g} lengthscales apart")
    elif gp._content and isinstance(domain := gp._content.domain, LatticeDomain):
        inputs, shapes = _axes(gp), domain.shapes(gp._content.extent, gp._content.fields[0])
        print(f"Lattice: about {sum(map(math.prod, shapes)):,.0f} nodes, spaced {_along(domain.steps, inputs)}")
        for name, period in zip(inputs, gp._options.period, strict=True):
            if period:
                print(f"{name} repeats every {period:.7g}")
    elif gp._content:
        print(f"Mesh: {len(gp._content.domain.state()[1]['vertices']):,} vertices")


def print_noises(files: Sequence[Path], variances: np.ndarray | None) -> None:
    """What was learned for several files: (files, outputs) variances, or None if they share one."""
    if variances is None:
        print("The files share that noise. To give each its own, use --noise-std A,B or a --noise column.")
    for path, own in zip(files, [] if variances is None else variances, strict=False):
        print(f"Noise std of {path}: {', '.join(f'{variance**0.5:.5g}' for variance in own)}")


def print_copies(gp: AnyMap, copies: int, among: str = "") -> None:
    if copies:
        weight = "counts every row" if isinstance(gp, CoupledMap) else "weighs readings at one place by their scatter"
        print(f"Exact copies of other rows{among}: {copies:,}. The map {weight}.")


def print_places(places: int, rows: int) -> None:
    if places < rows:
        print(f"The rows lie at {counted(places, 'place')}. Readings at one place are held out together.")


def print_scores(gp: AnyMap) -> None:
    tests = gp.metadata.get(SCORES, [])
    for output, name in enumerate(Columns.of(gp).targets if tests else []):
        print(f"Held-out error of {name}, whose standard deviation is {tests[0]['spread'][output]:.4g}:")
        for test in tests:
            how = "picked at random" if test["run"] == 1 else f"in runs of {test['run']}"
            if test.get("folds"):
                how = f"in {test['folds']} folds" + f" of runs of {test['run']}" * (test["run"] > 1)
            if test.get("poses"):
                how = f"of {counted(test['total'], 'whole pose')} {how}"
            print(
                f"  RMSE {test['rmse'][output]:.4g}, 95% coverage {test['coverage'][output]:.1%} "
                f"on {test['count']:,} rows {how}"
            )
        if tests[0]["rmse"][output] > _NO_GAIN * tests[0]["spread"][output] > 0:
            print("  That is no better than their average: check the columns, and the unit of a given lengthscale.")
        # Allow three standard errors, so that a small sample does not raise a false alarm.
        if any(
            test["coverage"][output] < 0.92 - 3 * (0.95 * 0.05 * test["run"] / test.get("total", test["count"])) ** 0.5
            for test in tests
        ):
            print("  The error bars are too narrow: the noise is set too low, or the field is rougher than the kernel.")


def _print_magnetic(gp: MagneticFieldGP, columns: Columns) -> None:
    earth = gp.earth_field
    assert gp._content and earth is not None
    lengths = gp._content.profile.lengths.tolist()
    print(f"{', '.join(columns.targets)}: curl-free kernel")
    print(f"  lengthscale  {f'{lengths[0]:.5g}' if len(set(lengths)) == 1 else _along(lengths, _axes(gp))}")
    print(f"  signal std   {anomaly_std(gp):.5g}")
    _print_noise(gp._content.fixed, 0, columns)
    print(f"  redundancy   {gp.redundancy:.4g} (successive readings worth one independent reading)")
    print(f"  mean         {', '.join(f'{value:.5g}' for value in earth.tolist())}")
    if columns.quaternion:
        print(f"Readings are turned into world axes by {', '.join(columns.quaternion)}.")


def _print_noise(fixed: Hyperparameters, output: int, columns: Columns) -> None:
    noise = f"{fixed.noise[output] ** 0.5:.5g}" if fixed.noise else "given per point"
    print(f"  noise std    {noise}" + (f" (typical; each row's is in {columns.noise})" if columns.noise else ""))
    if not isinstance(likelihood := fixed.likelihood, NoisyInputLikelihood):
        return
    whose = f"shared by each {columns.group or 'pose'}" if likelihood.shared else "each row's own"
    print(f"  position std {_deviations(likelihood.input_covar)} ({whose})")
    if likelihood.orientation_covar is not None:
        print(f"  turn std     {_deviations(likelihood.orientation_covar)} rad")


def _deviations(covariance: Any) -> str:
    if covariance.dim() > 2:
        return "given per pose"
    return ", ".join(f"{variance**0.5:.5g}" for variance in covariance.diagonal().tolist())


def _print_fields(name: str, fixed: Hyperparameters, output: int, inputs: list[str]) -> None:
    fields = fields_of(fixed.kernel, output)
    print(f"{name}: Matern kernel" + f", a sum of {len(fields)} fields" * (len(fields) > 1))
    for number, field in enumerate(fields, 1):
        axes = np.array(field.axes.tolist()) * math.sqrt(2 * field.nu)
        lengths = np.linalg.norm(axes, axis=0)
        text = _along(lengths.tolist(), inputs)
        if field.rotated:
            angle = (math.degrees(math.atan2(*axes[::-1, lengths.argmax()])) + 90) % 180 - 90
            text = f"{lengths.max():.5g} at {angle:.3g} degrees from {inputs[0]}, {lengths.min():.5g} across"
        print(f"  field {number}      nu = {field.nu:g}" if len(fields) > 1 else f"  smoothness   nu = {field.nu:g}")
        print(f"  lengthscale  {text}")
        print(f"  signal std   {field.variance.item() ** 0.5:.5g}")


def _mean(fixed: Hyperparameters, output: int, centre: np.ndarray, inputs: list[str]) -> str:
    if fixed.constants:
        return f"{fixed.constants[output]:.7g}"
    mean: Any = fixed.mean
    if type(mean) is not LinearMean:
        return type(mean).__name__
    slopes, offsets = np.array(mean.weights.tolist()).reshape(-1, len(inputs)), [0.0]
    if mean.bias is not None:
        offsets = mean.bias.flatten().tolist()
    own = slopes[output % len(slopes)]
    return (
        f"{offsets[output % len(offsets)] + own @ centre:.7g} at the centre, with slopes {_along(own.tolist(), inputs)}"
    )


def _along(values: Sequence[float], inputs: list[str]) -> str:
    return ", ".join(f"{value:.5g} along {axis}" for value, axis in zip(values, inputs, strict=True))
