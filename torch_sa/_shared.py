"""All that `verify` and `training` use of this package beyond its public names: graphs, polynomials and tracing."""

from torch_sa._graph.nodes import Activation, Affine, Floats, Graph, Implicit, Node, Product, Slots
from torch_sa._graph.nonlinearities import REGISTRY, Nonlinearity, PiecewiseLinear, hull
from torch_sa._polynomial import (
    Monomials,
    Polynomial,
    balls,
    degrees,
    distinct,
    evaluate,
    locate,
    monomials_in,
    multiply,
    outer,
    stack,
)
from torch_sa._trace.expressions import Expressions, Scalar
from torch_sa._trace.schedule import replay, to_graph
from torch_sa._trace.tracer import Trace, trace

__all__ = [
    "REGISTRY",
    "Activation",
    "Affine",
    "Expressions",
    "Floats",
    "Graph",
    "Implicit",
    "Monomials",
    "Node",
    "Nonlinearity",
    "PiecewiseLinear",
    "Polynomial",
    "Product",
    "Scalar",
    "Slots",
    "Trace",
    "balls",
    "degrees",
    "distinct",
    "evaluate",
    "hull",
    "locate",
    "monomials_in",
    "multiply",
    "outer",
    "replay",
    "stack",
    "to_graph",
    "trace",
]
