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

from verify import _arguments, _methods, _reasons
from verify._check.certificate import Rejected
from verify._check.checker import check
from verify._check.lifting import Rest
from verify._loop.behaviour import Behaviour, nearest_equilibrium, show
from verify._loop.closing import close_loop
from verify._loop.names import plain
from verify._loop.plant import Plant
from verify._memory import require_room_to_trace
from verify._result import Result, Round
from verify._search import Search
from verify._sos.solvers import Solver
from verify._storage.file import read_certificate
from verify._workers import Workers

_NEGLIGIBLE_OFFSET = 1e-7


def verify(
    controller: Callable[..., Any],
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
    _arguments.check_options(method, degree, time_limit)
    report = _arguments.reporter(progress, started)
    engine = Solver(solver, started + (time_limit or math.inf))
    workers = Workers(engine, executor)
    require_room_to_trace(controller)
    loop = close_loop(controller, plant)
    box, guess = _arguments.read_bounds(bounds, loop), _arguments.read_guess(equilibrium, loop)

    point = nearest_equilibrium(loop.graph, guess)
    if point is None:
        return Result(_reasons.no_equilibrium(guess), (), loop.graph, None, box, loop.notes, loop.names)
    if not ((box[:, 0] < point) & (point < box[:, 1])).all():
        raise ValueError(f"the equilibrium {show(point)} is not inside bounds; widen them, or pass another equilibrium")
    notes = loop.notes
    offset = (point - guess)[: loop.n_plant_states]
    if np.abs(offset).max() > _NEGLIGIBLE_OFFSET * max(1, np.abs(guess).max()):
        place = "the origin" if equilibrium is None else show(guess)
        notes += (f"the equilibrium is {show(point)}, not {place}: an offset of {np.linalg.norm(offset):.5g}",)
        warnings.warn(notes[-1], stacklevel=2)
    try:
        behaviour = Behaviour(Rest(loop.graph, point))
    except Rejected as fault:
        return Result(_reasons.unproved_equilibrium(str(fault)), (), loop.graph, point, box, notes, loop.names)

    search = Search(behaviour, box, degree, engine, workers, report, started)
    reason = _reasons.hopeless(behaviour) or _methods.run(search, method)
    notes += (*search.notes, *filter(None, [workers.failure]))
    return Result(reason, tuple(search.history), loop.graph, point, box, notes, loop.names)


def load(path: str | os.PathLike[str], *, limit_factor: float = 1) -> Result:
    """Read a saved certificate and check it afresh. This needs no solver and runs no code from the file.

    A certificate that fails the check gives a result that is not certified. A file that holds none is a ValueError,
    and so is one that is too large or would take too long to check. `limit_factor` multiplies those limits: raise it
    for a file that you trust, up to `math.inf`.
    """
    started = time.monotonic()
    contents = read_certificate(path, limit_factor)
    graph, notes, names = contents.certificate.graph, contents.notes, contents.names
    try:
        entry = Round._of(check(contents.certificate, Workers(Solver()).examine), started, "loaded and checked again")
    except (Rejected, ArithmeticError, RuntimeError, ValueError) as fault:  # absurd numbers may break a step of it
        return Result(
            f"the checker refuses the certificate: {plain(str(fault)):.500}", (), graph, None, None, notes, names
        )
    return Result("the checker confirms the certificate", (entry,), graph, None, entry._region.bounds, notes, names)
