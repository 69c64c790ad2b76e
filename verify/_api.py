"""The entry points, `verify` and `load`."""

from __future__ import annotations

import math
import os
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from verify._check.arithmetic import ieee_arithmetic
from verify._check.certificate import Rejected
from verify._check.checker import check
from verify._check.loop import shifted_loop
from verify._check.meter import OverLimit
from verify._problem import arguments
from verify._problem.closing import close_loop, require_plain
from verify._problem.equilibrium import nearest_equilibrium
from verify._problem.names import plain, show
from verify._problem.plant import Plant
from verify._problem.question import Question
from verify._result.result import Result, Round
from verify._result.storage.file import over_the_limits, read_certificate
from verify._runtime.deadline import Deadline
from verify._runtime.memory import require_room_to_trace
from verify._runtime.workers import Workers
from verify._search import methods, reasons
from verify._search.linearisation import Linearisation
from verify._search.sos.solvers import Solver
from verify._search.state import Search

_NEGLIGIBLE_OFFSET = 1e-7


@ieee_arithmetic()
def verify(
    controller: Any,
    plant: Plant,
    *,
    bounds: Any = None,
    method: str = "auto",
    degree: int | None = None,
    equilibrium: Any = None,
    solver: str | None = None,
    time_limit: float | None = 300,
    progress: bool | Callable[[str], None] | None = None,
    executor: Executor | None = None,
) -> Result:
    """Prove that x+ = plant(x, controller(x)) is asymptotically stable, and from which states.

    Args:
        controller: a module from the plant's output to its input, or one with state. It is left untouched.
            It may also be a gain K for u = K x, a discrete system of python-control or SciPy, or None.
        plant: the dynamics.
        bounds: a (low, high) pair for each state. The result is the largest region found inside that box.
            Without bounds it is global stability if that can be proved, and else the largest region found.
        method: "lifted" (any number of states), "split" (larger regions in few states), or "auto".
        degree: the degree of the Lyapunov function; by default it rises while time remains.
        equilibrium: the equilibrium nearest this state is examined; by default, that nearest the origin.
        solver: "CLARABEL", "SCS" or another semidefinite solver of cvxpy; by default it depends on the size.
        time_limit: seconds after which the best checked result so far is returned, as it is on Ctrl-C.
        progress: True prints progress, False does not, and a function receives each line.
            By default it is printed once the call has run for five seconds.
        executor: where the split method's cells are tested, such as a Dask cluster; by default, on the local cores.
    """
    started = time.monotonic()
    methods.require_method(method)
    arguments.check_options(degree, time_limit)
    report = arguments.reporter(progress, started)
    deadline = Deadline(started + (time_limit or math.inf))
    engine = Solver(solver, deadline)
    workers = Workers(deadline, executor)
    require_room_to_trace(controller)
    loop = close_loop(controller, plant)
    require_plain(loop)
    box, guess = arguments.read_bounds(bounds, loop), arguments.read_guess(equilibrium, loop)

    point = nearest_equilibrium(loop.graph, guess)
    if point is None:
        return Result(reasons.no_equilibrium(guess), (), loop.graph, None, box, loop.notes, loop.names)
    arguments.require_inside(point, box, loop.names)
    notes = loop.notes
    offset = (point - guess)[: loop.n_plant_states]
    if np.abs(offset).max() > _NEGLIGIBLE_OFFSET * max(1, np.abs(guess).max()):
        place = "the origin" if equilibrium is None else show(guess)
        notes += (f"the equilibrium is {show(point)}, not {place}: an offset of {np.linalg.norm(offset):.5g}",)
        warnings.warn(notes[-1], stacklevel=3)
    question = Question(loop.graph, box, point)
    try:
        linearisation = Linearisation(shifted_loop(question))
    except Rejected as fault:
        return Result(reasons.unproved_equilibrium(str(fault)), (), loop.graph, point, box, notes, loop.names)

    search = Search(question, linearisation, degree, deadline, engine, workers, report, started)
    reason = reasons.hopeless(linearisation) or methods.run(search, method)
    notes += (*search.notes, *filter(None, [workers.failure]))
    history = tuple(Round._of(answer.checked, answer.seconds, answer.description) for answer in search.history)
    return Result(reason, history, loop.graph, point, box, notes, loop.names)


@ieee_arithmetic()
def load(path: str | os.PathLike[str], *, limit_factor: float = 1) -> Result:
    """Read a saved certificate and check it afresh. This needs no solver and runs no code from the file.

    A certificate that fails the check gives a result that is not certified. A file that holds none is a ValueError,
    and so is one that is too large or would take too long to check. `limit_factor` multiplies those limits: raise it
    for a file that you trust, up to `math.inf`.
    """
    started = time.monotonic()
    contents = read_certificate(path, limit_factor)
    graph, notes, names = contents.certificate.question.graph, contents.notes, contents.names
    try:
        checked = check(contents.certificate, mapper=Workers(Deadline()).test_cells, limit_factor=limit_factor)
        with checked.meter.running():
            entry = Round._of(checked, time.monotonic() - started, "loaded and checked again")
    except OverLimit as excess:
        raise over_the_limits(path, excess) from None
    except (Rejected, ArithmeticError, RuntimeError, ValueError) as fault:  # absurd numbers may break a step of it
        return Result(
            f"the checker refuses the certificate: {plain(str(fault)):.500}", (), graph, None, None, notes, names
        )
    return Result("the checker confirms the certificate", (entry,), graph, None, entry._region.bounds, notes, names)
