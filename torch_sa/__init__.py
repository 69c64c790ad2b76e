"""Semialgebraic layers for PyTorch, and their export to polynomial constraints."""

from torch_sa import functional
from torch_sa._activations import SASigmoid, SASoftplus, SATanh

__all__ = ["SASigmoid", "SASoftplus", "SATanh", "functional"]
