"""GPyTorch kernels: two that put a lattice inside any ExactGP, and two dense ones."""
