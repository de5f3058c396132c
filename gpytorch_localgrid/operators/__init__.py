"""Structured LinearOperators, solves through a weight space, and gradients worked out piece by piece."""
