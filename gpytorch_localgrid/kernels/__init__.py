"""The kernel that puts the lattice inside any ExactGP."""
