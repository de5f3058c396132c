"""What `localize` says and draws of its track."""

import warnings
from typing import Any

import torch
from matplotlib.figure import Figure

from ..._errors import counted
from ...io.logs import Log
from ...models.coupled.magnetic_field_gp import MagneticFieldGP
from ...models.pitc.online_pitc import OnlinePITC
from ...navigation.replay import Track
from ...plot.paths import Samples, paths_figure


def report(track: Track, surveyed: bool) -> None:
    if surveyed:
        print(f"Position uncertainty: {track.spreads.median():.3g} (median), {track.spreads[-1]:.3g} at the end.")
    else:
        print("With no map, drift is corrected only where the path meets itself, and the error is not known.")
    shares = track.effective_shares
    print(
        f"Effective sample size: {float(shares.median()):.0%} of the particles (median), {shares.min():.0%} at least."
    )
    if lost := int(track.lost.sum()):
        moved = f" A search moved the estimate {counted(track.recoveries, 'time')}." * bool(track.recoveries)
        print(f"In {lost:,} of {counted(len(shares), 'row')} the readings did not fit the map, or it was left.{moved}")
    if lost > len(shares) / 4:
        warnings.warn(
            "The track is in doubt. Check that the log has the map's units and axes, and runs through the surveyed "
            "area. If it does, try a larger --position-std or --noise-std.",
            stacklevel=1,
        )


def figure(gp: Any, log: Log, track: Track) -> Figure:
    """A map is drawn if that is quick, and otherwise the readings along the estimate."""
    magnetic, dims = isinstance(gp, MagneticFieldGP), gp._shape()[0]
    values = log.readings if magnetic else log.readings[:, 0]
    if magnetic and "sensor_bias" in gp.metadata:
        values = values - torch.tensor(gp.metadata["sensor_bias"])
    background = gp if dims == 2 and not isinstance(gp, OnlinePITC) else Samples(track.positions, values)
    label = f"magnitude of {', '.join(log.field_names)}" if magnetic else log.field_names[0]
    return paths_figure(log.positions[:, :dims], {"estimate": track.positions[:, :dims]}, background, label)
