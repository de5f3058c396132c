"""Map free and occupied space from laser scans, and test the map on every fifth scan, which it has not seen.

FILE has a row for each beam, with the columns px, py and heading (the laser's pose), angle (to the left of the heading)
and range. Angles are in radians. Without a file, a drive through a flat is simulated.
"""

import sys

import common
import numpy as np
import simulation

import gpytorch_localgrid as lg

args = common.arguments(
    __doc__,
    resolution={"type": common.positive, "help": "a cell's side; by default a 25th of the median range"},
    sensor_max={"type": common.positive, "help": "the range that means no return; by default the file's longest"},
)
table = common.read(args.file, "px py heading angle range") if args.file else simulation.laser_scans()
sensor_max = args.sensor_max or table.range.max()
table["hit"] = table.range.between(0, sensor_max, inclusive="neither")
table["scan"] = table.groupby(["px", "py", "heading"], sort=False).ngroup()
train, test = table[table.scan % 5 != 2], table[(table.scan % 5 == 2) & table.hit]
if table[["heading", "angle"]].abs().max(axis=None) > 6.3:
    sys.exit("The columns heading and angle must be in radians, within one turn of zero.")
if test.empty:
    sys.exit("This example needs scans from at least three poses, with beams that hit something.")

# A beam with no return clears space only as far as beams commonly reach.
median = table.range[table.hit].median()
sensor = lg.SensorModel(clear_range=2 * median)
gp = lg.OccupancyGP(resolution=args.resolution or median / 25, sensor=sensor)
for pose, scan in train.groupby(["px", "py", "heading"], sort=False):
    gp.update_ranges(scan.range.to_numpy(), scan.angle.to_numpy(), pose, sensor_max=sensor_max)

# A beam's end is occupied, and its middle is free.
origins, direction = test[["px", "py"]].to_numpy(), test.heading + test.angle
beams = np.c_[test.range * np.cos(direction), test.range * np.sin(direction)]
walls_found = (gp.probability(origins + beams) > 0.5).double().mean().item()
space_found = (gp.probability(origins + beams / 2) < 0.5).double().mean().item()
print(f"Of {len(test):,} held-out beams, {walls_found:.1%} have an occupied end and {space_found:.1%} a free middle.")

grid = gp.grid()
title = f"{gp.num_scans} scans in cells of {grid.resolution:.3g} {args.length_unit}"
figure, (axes,) = common.panels(args, "Occupancy", [title])
pixels = grid.centres().reshape(*grid.state.shape, 2)
common.paint(axes, pixels, grid.probability, "probability of being occupied", cmap="gray_r", vmin=0, vmax=1)
axes.plot(table.px, table.py, linewidth=1, label="path")
axes.legend(loc="upper right")
figure.set_size_inches(8, 6)
common.save(figure, args)
