"""Tuning a controller until its loop has a global proof."""
