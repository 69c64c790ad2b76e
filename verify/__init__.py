"""Checked stability proofs for a neural controller in closed loop with a plant."""

from verify._api import load, verify
from verify._problem.plant import Plant
from verify._result.result import Result

__all__ = ["Plant", "Result", "load", "verify"]
