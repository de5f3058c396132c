"""The occupancy maps, and what they share."""
