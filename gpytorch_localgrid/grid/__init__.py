"""The unbounded lattice: its tiles, the basis functions on its nodes, and the sums that data add to."""
