"""Kernels that step a cell through the loop, and test its reachable sets."""
