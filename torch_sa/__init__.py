"""Semialgebraic layers for PyTorch, and their export to polynomial constraints."""

from torch_sa import functional
from torch_sa._activations import SASigmoid, SASoftplus, SATanh
from torch_sa._cells import SAGRUCell, SALSTMCell
from torch_sa._export.c.code import to_c
from torch_sa._export.constraints import export
from torch_sa._graph.nonlinearities import Nonlinearity
from torch_sa._onnx.module import load_onnx
from torch_sa._ren.layers import REN, EquilibriumLayer
from torch_sa._swap import swap_activations
from torch_sa._trace.registry import register_activation

__all__ = [
    "REN",
    "EquilibriumLayer",
    "Nonlinearity",
    "SAGRUCell",
    "SALSTMCell",
    "SASigmoid",
    "SASoftplus",
    "SATanh",
    "export",
    "functional",
    "load_onnx",
    "register_activation",
    "swap_activations",
    "to_c",
]
