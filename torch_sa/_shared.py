"""All that `verify` and `training` use of this package beyond its public names: graphs, polynomials and tracing."""

from torch_sa._export.c.code import require_name
from torch_sa._export.c.files import stated_digest
from torch_sa._files import write_files
from torch_sa._graph.digest import digest_of
from torch_sa._graph.elementary import Cos, Log, Reciprocal, Sin, Sqrt
from torch_sa._graph.jumps import Floor, Round, Step
from torch_sa._graph.nodes import Activation, Affine, Builder, Floats, Graph, Implicit, Node, Product, Slots
from torch_sa._graph.nonlinearities import REGISTRY, Clamp, LeakyReLU, Nonlinearity, PiecewiseLinear, hull
from torch_sa._linear import Gain, from_system, is_gain, is_system, require_discrete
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
from torch_sa._ren.equilibrium import equilibrium
from torch_sa._trace.arrays import Array, to_tensor, uses_numpy
from torch_sa._trace.detours import detours, is_tracing, needs_detours
from torch_sa._trace.expressions import Expressions, Scalar, lattice_of
from torch_sa._trace.reachable import INSIDE, walk
from torch_sa._trace.registry import announcing_activations
from torch_sa._trace.roundoff import float32_notes
from torch_sa._trace.schedule import replay, to_graph
from torch_sa._trace.tables.rewriting import KEEPS_JUMPS
from torch_sa._trace.tracer import Trace, trace

__all__ = [
    "INSIDE",
    "KEEPS_JUMPS",
    "REGISTRY",
    "Activation",
    "Affine",
    "Array",
    "Builder",
    "Clamp",
    "Cos",
    "Expressions",
    "Floats",
    "Floor",
    "Gain",
    "Graph",
    "Implicit",
    "LeakyReLU",
    "Log",
    "Monomials",
    "Node",
    "Nonlinearity",
    "PiecewiseLinear",
    "Polynomial",
    "Product",
    "Reciprocal",
    "Round",
    "Scalar",
    "Sin",
    "Slots",
    "Sqrt",
    "Step",
    "Trace",
    "announcing_activations",
    "balls",
    "degrees",
    "detours",
    "digest_of",
    "distinct",
    "equilibrium",
    "evaluate",
    "float32_notes",
    "from_system",
    "hull",
    "is_gain",
    "is_system",
    "is_tracing",
    "lattice_of",
    "locate",
    "monomials_in",
    "multiply",
    "needs_detours",
    "outer",
    "replay",
    "require_discrete",
    "require_name",
    "stack",
    "stated_digest",
    "to_graph",
    "to_tensor",
    "trace",
    "uses_numpy",
    "walk",
    "write_files",
]
