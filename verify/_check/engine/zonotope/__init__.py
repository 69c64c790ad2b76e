"""Kernels for zonotopes. No other kernel knows how one is stored."""
