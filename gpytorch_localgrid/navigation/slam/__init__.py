"""Magnetic-field SLAM. `magnetic_slam.py` is the front, and `tracker.py` orders a step."""
