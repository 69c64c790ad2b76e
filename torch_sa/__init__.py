"""Semialgebraic layers for PyTorch, and their export to polynomial constraints."""

from torch_sa import functional
from torch_sa._activations import SASigmoid, SASoftplus, SATanh
from torch_sa._cells import SAGRUCell, SALSTMCell
from torch_sa._ren.layers import REN, EquilibriumLayer
from torch_sa._swap import swap_activations

__all__ = [
    "REN",
    "EquilibriumLayer",
    "SAGRUCell",
    "SALSTMCell",
    "SASigmoid",
    "SASoftplus",
    "SATanh",
    "functional",
    "swap_activations",
]
