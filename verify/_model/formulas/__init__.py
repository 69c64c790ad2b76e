"""Dynamics, outputs and quantities that are written as text."""
