"""Lookup tables, written with ReLUs so that what is continuous has no jump in the graph."""
