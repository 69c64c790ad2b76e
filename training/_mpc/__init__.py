"""Tube model predictive control, and the polytopes that it is built from."""
