"""The one description of controllers and plants that everything after tracing reads."""

from torch_sa._graph import elementary, jumps, smooth  # noqa: F401  (defining a nonlinearity registers its name)
