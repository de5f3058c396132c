"""From beams to labelled points, from answers to grids and collisions, and IFOM's latent grid, sums and recovery."""
