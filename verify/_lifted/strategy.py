"""Which programs run, in which order: cheap ones first, and dear ones while time remains."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from verify._lifted.alternation import Solution, alternate, certify, problem_a
from verify._lifted.globally import global_setting, prove_globally
from verify._lifted.relaxation import Relaxation
from verify._lifted.shape import Shape
from verify._lifted.sublevel import LocalProgram
from verify._search import Search
from verify._sos.solvers import NoSolution

T = TypeVar("T")

_TRIALS = 16
_LARGEST_DILATION = 1e6
# Beyond this many states, their squares would dominate the Gram basis.
_FEW_STATES = 6
SMALL_BLOCK = 40


def search_globally(search: Search) -> bool:
    """Try for a global certificate. Before any but the cheapest program, look for a counterexample."""
    if not search.rest.is_total:
        return False
    ladder = []
    if search.degree in (None, 2):
        ladder += [Relaxation(), Relaxation(neurons=True)]
    if search.degree != 2:
        degree = search.degree or 4
        ladder += [
            Relaxation(degree, degree // 2, coupled=not dense, dense=dense, rich=True) for dense in (False, True)
        ]
    for rung, relaxation in enumerate(ladder):
        if rung == int(search.lifted_size <= SMALL_BLOCK):
            search.counterexample = search.behaviour.counterexample((1e-2, 1.0, 10.0, 1e3), far=1e8)
        if search.counterexample:
            break
        if rung and not search.solver.affords(_least_block(search, relaxation), 10):
            continue
        with search.stage(f"global stability with {relaxation}"):
            setting = global_setting(search, relaxation)
            if (not rung or search.solver.affords(len(setting.basis), 10)) and prove_globally(search, setting):
                return True
    return False


def _least_block(search: Search, relaxation: Relaxation) -> int:
    """The states' share of the Gram basis, which is known before anything is built."""
    return math.comb(len(search.bounds) + relaxation.state_degree, relaxation.state_degree) - 1


def search_locally(search: Search, thorough: bool = True) -> None:
    """Find as large a region as the time allows or, unless `thorough`, as the cheap programs give."""
    n = len(search.bounds)
    plain = Relaxation(state_degree=2 if n <= _FEW_STATES else 1)
    current = None
    with search.stage("a first region"):
        current = _first_solution(search, plain)
    if current is None or search.behaviour.is_kinked or np.isfinite(search.bounds).all():
        with search.stage("a sublevel set of a V that reads the neurons"):
            _rich_sublevel_set(search, whole_box_only=current is not None and not search.behaviour.is_kinked)
    if current is None:
        return
    with search.stage(f"alternation with {plain}"):
        current = alternate(search, current, 0.002)
    if thorough:
        _coupled_alternation(search, current)


def _coupled_alternation(search: Search, current: Solution) -> None:
    """Go on from a quadratic region, at the highest degree that fits the time and starts."""
    degrees = [search.degree] if search.degree else [4, 2]
    for relaxation in (Relaxation(degree, degree // 2 + 1, coupled=True) for degree in degrees):
        size = _least_block(search, relaxation)
        if search.solver.affords(size, 10):
            size = len(current.setting.under(relaxation).basis)
        if not search.solver.affords(size, 10):
            search.remarks.append(f"{relaxation} needs a Gram block of size {size}, too large for the time limit")
            continue
        with search.stage(f"alternation with {relaxation}"):
            shape = current.shape.raised(relaxation.degree)
            for factor in (0.999, 0.96, 0.85, 0.6):
                if start := problem_a(search, relaxation, shape.dilated(factor)):
                    alternate(search, start, 0.02)
                    return


def _first_solution(search: Search, relaxation: Relaxation) -> Solution | None:
    """The largest provable dilation of a guess: the linearisation's ellipsoid, or at a kink that of a local V."""
    shape = Shape.ball(search.behaviour.frame)
    if search.behaviour.is_kinked:
        local = LocalProgram.on(search, Relaxation(), shape.frame * 1e-3 * min(1, shape.room(search.limits)))
        margin = local.margin()
        if not (margin > 0 and (certificate := local.largest_sublevel_set(margin))):
            return None
        shape = Shape(shape.frame, certificate.lyapunov).balanced()

    def attempt(factor: float) -> Solution | None:
        solution = problem_a(search, relaxation, shape.dilated(factor))
        return solution if solution and certify(search, solution) else None

    return _largest(attempt, shape.room(search.limits), 1.1)


def _rich_sublevel_set(search: Search, whole_box_only: bool) -> None:
    """Prove a decrease on the user's box or, failing that, on the largest ball in it."""
    relaxation, frame = Relaxation(neurons=True), search.behaviour.frame
    if not (search.rest.is_total and search.solver.affords(len(global_setting(search, relaxation).basis), 30)):
        return

    def attempt(local: LocalProgram) -> bool:
        margin = local.margin()
        certificate = local.largest_sublevel_set(margin) if margin > 0 else None
        return certificate is not None and search.offer(certificate, f"sublevel set of {relaxation}")

    if np.isfinite(search.bounds).all():
        box = np.diag(np.abs(search.limits).max(axis=1))
        if attempt(LocalProgram.on(search, relaxation, box, 1.05 * math.sqrt(len(box)))) or whole_box_only:
            return
    room = 4 * Shape.ball(frame).room(search.limits)
    _largest(lambda factor: attempt(LocalProgram.on(search, relaxation, factor * frame)), room, 1.05)


def _largest(attempt: Callable[[float], T | None], most: float, precision: float) -> T | None:
    """The attempt at the largest factor that succeeds: ever longer strides from 1, then bisection."""
    most = min(most, _LARGEST_DILATION)
    factor, stride, good, bad, best, failure, answered = min(1.0, most), 2.0, 0.0, math.inf, None, None, False
    for _ in range(_TRIALS):
        try:
            result, answered = attempt(factor), True
        except NoSolution as error:
            result, failure = None, error
        good, bad, best = (factor, bad, result) if result else (good, factor, best)
        if good >= most or bad <= precision * good or bad < 1e-9:
            break
        factor = min(most, good * stride) if bad == math.inf else math.sqrt(good * bad) if good else bad / stride
        stride *= 2
    if failure and not answered:
        raise failure
    return best
