"""Remove the drift from a path that meets itself, by the magnetic field along it.

FILE has the columns px, py, pz and qw, qx, qy, qz (the odometry's pose, from body to world) and mx, my, mz (the field
in body axes; three zeros if missing). If it has true_x and true_y too, the errors are printed. Without a file, a walk
is simulated.
"""

import sys

import common
import simulation

import gpytorch_localgrid as lg

args = common.arguments(
    __doc__,
    value_unit="µT",
    position_std={"type": common.positive, "help": "the odometry's error per row; by default a tenth of a step"},
    rotation_std={"type": common.positive, "default": 0.002, "help": "that of its heading; by default 0.002 radians"},
)
columns = "px py pz", "qw qx qy qz", "mx my mz"
table = common.read(args.file, " ".join(columns), optional="true_x true_y") if args.file else simulation.magnetic_walk()
positions, quaternions, readings = log = common.tensors(table, *columns)
if not (step := positions.diff(dim=0).norm(dim=1).mean().item()):
    sys.exit("The odometry never moves.")

# On level ground, height and tilt drift far less than position and heading.
shift, turn = args.position_std or step / 10, args.rotation_std
odometry = {"position_std": [shift, shift, shift / 5], "rotation_std": [turn / 20, turn / 20, turn]}
try:
    slam = lg.MagneticSLAM.from_log(*log, quaternion_order="wxyz", **odometry)
except ValueError as error:  # such as quaternions that are not of length 1
    sys.exit(str(error))
run = slam.run(*log, quaternion_order="wxyz")
paths = {"Odometry": positions[:, :2], "Online": run.positions[:, :2], "Smoothed": run.smooth().positions[:, :2]}
print(f"The filter used {slam.counts['used']:,} readings, and {slam.counts['outlier']:,} did not fit its map.")

titles = list(paths)
if "true_x" in table:
    (truth,) = common.tensors(table, "true_x true_y")
    rmse = {name: (path - truth).square().sum(1).mean().sqrt().item() for name, path in paths.items()}
    titles = [f"{name}: RMSE {value:.3g} {args.length_unit}" for name, value in rmse.items()]
    print(*titles, sep="\n")

# Where a path is right, its laps agree in colour.
figure, panels = common.panels(args, "Magnetic-field SLAM", titles)
seen = readings.any(1)
for axes, path in zip(panels, paths.values(), strict=True):
    axes.plot(*path.T, color="lightgray", linewidth=0.7, zorder=0)
    dots = axes.scatter(*path[seen].T, 6, readings[seen].norm(dim=1))
figure.colorbar(dots, ax=axes, label=f"field strength ({args.value_unit})")
common.save(figure, args)
