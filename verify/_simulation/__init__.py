"""Experiments in floating point. They steer searches, estimate volumes and draw pictures; no proof trusts them."""
