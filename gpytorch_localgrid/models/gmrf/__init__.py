"""The GMRF map: its sums per cell, its nodes and its exact posterior."""
