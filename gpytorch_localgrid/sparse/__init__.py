"""Exact Cholesky factors of sparse matrices whose unknowns have places in space."""
