"""All that `training` uses of this package beyond its public names."""

from verify._model.arguments import check_options, read_bounds, read_guess, reporter, require_inside
from verify._model.closing import close_loop
from verify._model.loop import ClosedLoop
from verify._model.names import show
from verify._model.plants.plant import input_limits
from verify._model.requirements import read_specification
from verify._runtime.deadline import Deadline, OutOfTime
from verify._runtime.workers import Workers
from verify._search.forms import jacobian_with, linearised, next_state_forms
from verify._search.methods import only_global, require_method
from verify._search.reasons import OUT_OF_TIME
from verify._search.sos.solvers import Solver
from verify._simulation.equilibrium import nearest_equilibrium
from verify._simulation.geometry import in_cube

__all__ = [
    "OUT_OF_TIME",
    "ClosedLoop",
    "Deadline",
    "OutOfTime",
    "Solver",
    "Workers",
    "check_options",
    "close_loop",
    "in_cube",
    "input_limits",
    "jacobian_with",
    "linearised",
    "nearest_equilibrium",
    "next_state_forms",
    "only_global",
    "read_bounds",
    "read_guess",
    "read_specification",
    "reporter",
    "require_inside",
    "require_method",
    "show",
]
