"""Noise models beyond GPyTorch's own."""
