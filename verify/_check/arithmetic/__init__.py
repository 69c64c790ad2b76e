"""Floating point, ball arithmetic, and what is proved in balls alone."""
