"""Comparisons, rounding and choices on scalar expressions, composed exactly from step, floor and round."""
