"""Equilibrium layers and recurrent equilibrium networks."""
