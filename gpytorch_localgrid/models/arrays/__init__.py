"""Arrays of sensors: their geometry, their calibration, and the dense GP for uncertain poses."""
