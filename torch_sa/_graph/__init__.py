"""The one description of controllers and plants that everything after tracing reads."""

# Defining a nonlinearity registers its name.
from torch_sa._graph import elementary, jumps, rectifiers, smooth, special  # noqa: F401
