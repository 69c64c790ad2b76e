"""Kernels for the lines that enclose each scalar function."""
