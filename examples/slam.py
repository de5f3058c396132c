"""Remove the drift from a walk: python examples/slam.py [LOG.csv]

A log has the columns t, px, py, pz, qw, qx, qy, qz, mx, my, mz. Without one, a walk is simulated.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import gpytorch_localgrid as lg

if len(sys.argv) > 1:
    log = pd.read_csv(sys.argv[1])
    positions, quaternions, readings = (
        log[names.split()].to_numpy() for names in ("px py pz", "qw qx qy qz", "mx my mz")
    )
else:
    random, angles = np.random.default_rng(0), np.arange(0, 25, 0.05)
    truth = np.c_[4 * np.sin(angles), 2 * np.sin(2 * angles), 0 * angles]
    waves = random.normal(size=(100, 3))
    readings = np.cos(truth @ waves.T + random.uniform(0, 6.3, 100)) @ waves + [20, 0, -45]
    readings += random.normal(0, 0.5, readings.shape)
    positions = truth + np.cumsum(random.normal([0.002, -0.002, 0], [0.01, 0.01, 0.001], truth.shape), 0)
    quaternions = np.tile([1.0, 0, 0, 0], (len(truth), 1))

odometry = {"position_std": [0.01, 0.01, 0.002], "rotation_std": [0.0001, 0.0001, 0.002]}
slam = lg.MagneticSLAM.from_log(positions, quaternions, readings, quaternion_order="wxyz", **odometry)
run = slam.run(positions, quaternions, readings, quaternion_order="wxyz")

figure, panels = plt.subplots(1, 3, figsize=(13, 4), sharex=True, sharey=True, layout="constrained")
paths = {"odometry": positions, "online": run.positions, "smoothed": run.smooth().positions}
for axes, (name, path) in zip(panels, paths.items(), strict=True):
    axes.plot(path[:, 0], path[:, 1], linewidth=0.8)
    axes.set(title=name, aspect="equal")
figure.savefig("slam.png")
print("Wrote slam.png.")
