"""All that `training` uses of this package beyond its public names."""

from verify._problem.arguments import check_options, read_bounds, read_guess, reporter, require_inside
from verify._problem.closing import close_loop
from verify._problem.equilibrium import nearest_equilibrium
from verify._problem.geometry import in_cube
from verify._problem.names import show
from verify._problem.plant import input_limits
from verify._problem.requirements import read_specification
from verify._runtime.deadline import Deadline, OutOfTime
from verify._runtime.workers import Workers
from verify._search.methods import require_method
from verify._search.sos.solvers import Solver

__all__ = [
    "Deadline",
    "OutOfTime",
    "Solver",
    "Workers",
    "check_options",
    "close_loop",
    "in_cube",
    "input_limits",
    "nearest_equilibrium",
    "read_bounds",
    "read_guess",
    "read_specification",
    "reporter",
    "require_inside",
    "require_method",
    "show",
]
