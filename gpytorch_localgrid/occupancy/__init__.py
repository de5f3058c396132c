"""The geometry of occupancy mapping: from beams to labelled points, and from answers to grids and collisions."""
