"""Which programs run, in which order: cheap ones first, and dear ones while time remains."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import TypeVar

import numpy as np

from verify._check.certificate import Rejected
from verify._check.lifted.certificate import Domain, LiftedCertificate
from verify._runtime.memory import available
from verify._search.lifted import sectors
from verify._search.lifted.alternation import Prepared, Solution, alternate, certify, problem_a, set_up, solve_prepared
from verify._search.lifted.globally import global_setting, prove_globally
from verify._search.lifted.relaxation import Relaxation
from verify._search.lifted.shape import Shape
from verify._search.lifted.sublevel import LocalProgram
from verify._search.sos.positivity import gram_bytes
from verify._search.sos.solvers import NoSolution
from verify._search.state import Search

T = TypeVar("T")

_TRIALS, _REFRAMINGS = 16, 3
_LARGEST_DILATION = 1e6
# Beyond this many states, their squares would dominate the Gram basis.
_FEW_STATES = 6
SMALL_BLOCK = 40


def search_globally(search: Search) -> bool:
    """Try for a global certificate. Before any but the cheapest program, look for a counterexample."""
    if not search.loop.is_total:
        return False
    cheapest, others = _global_ladder(search)
    if any(attempt() for attempt in cheapest):
        return True
    search.counterexample = search.linearisation.counterexample((1e-2, 1.0, 10.0, 1e3), far=1e8)
    return not search.counterexample and any(attempt() for attempt in others)


def _global_ladder(search: Search) -> tuple[list[Callable[[], bool]], list[Callable[[], bool]]]:
    """The global programs in order of cost: the one that is cheaper than a simulation, if any, and the others."""
    relaxations = [Relaxation(), Relaxation(neurons=True)] if search.degree in (None, 2) else []
    if search.degree != 2:
        degree = search.degree or 4
        relaxations.append(Relaxation(degree, degree // 2, coupled=True, rich=True))
        relaxations.append(Relaxation(degree, degree // 2, dense=True, rich=True))
    first = partial(_try_globally, search, relaxations[0])
    later = [partial(_try_globally, search, relaxation, solves=10) for relaxation in relaxations[1:]]
    if search.lifted_size <= SMALL_BLOCK:
        return [partial(first, solves=0)], [*later]
    with_sectors = [partial(_try_sectors_globally, search)] if search.degree in (None, 2) else []
    return [*with_sectors], [partial(first, solves=1), *later]


def _try_sectors_globally(search: Search) -> bool:
    with search.stage(f"global stability with {sectors.DESCRIPTION}"):
        certificate = sectors.solve(search, search.linearisation.frame)
        return certificate is not None and search.offer(certificate, sectors.DESCRIPTION)
    return False


def _try_globally(search: Search, relaxation: Relaxation, solves: int) -> bool:
    """The program is skipped unless there is time for so many solves of it."""
    if _affords(search, _least_block(search, relaxation), solves):
        with search.stage(f"global stability with {relaxation}"):
            setting = global_setting(search, relaxation)
            return _affords(search, len(setting.basis), solves) and prove_globally(search, setting)
    return False


def _least_block(search: Search, relaxation: Relaxation, prunable: bool = False) -> int:
    """The part of the Gram basis that is known before anything is built. On a region, neurons may drop out."""
    n = len(search.bounds)
    lifted = 0 if prunable else search.lifted_size - n
    return max(
        math.comb(n + relaxation.state_degree, n) - 1 + lifted,
        math.comb(n + lifted, relaxation.degree // 2) * relaxation.dense,
    )


def _affords(search: Search, block: int, solves: int) -> bool:
    return search.solver.affords(block, solves) and gram_bytes(block) <= available()


def _too_large(relaxation: Relaxation, block: int) -> str:
    limit = "the time limit" if gram_bytes(block) <= available() else "the memory at hand; lower the degree"
    return f"{relaxation} needs a Gram block of size {block}, too large for {limit}"


def search_locally(search: Search, thorough: bool = True) -> None:
    """Find as large a region as the time allows or, unless `thorough`, as the cheap programs give."""
    n = len(search.bounds)
    plain = Relaxation(state_degree=2 if n <= _FEW_STATES else 1)
    current = guess = None
    if search.lifted_size > SMALL_BLOCK:
        with search.stage(f"a first region with {sectors.DESCRIPTION}"):
            guess = _sector_region(search)
    with search.stage("a first region"):
        current = _first_solution(search, plain, guess)
    if current is None or search.linearisation.is_kinked or np.isfinite(search.bounds).all():
        with search.stage("a sublevel set of a V that reads the neurons"):
            _rich_sublevel_set(search, whole_box_only=current is not None and not search.linearisation.is_kinked)
    if current is None:
        return
    with search.stage(f"alternation with {plain}"):
        current = alternate(search, current, 0.002)
    if thorough:
        _coupled_alternation(search, current)


def _sector_region(search: Search) -> Shape | None:
    """The largest ellipsoid with sectors; then again, in the coordinates in which that one is a ball."""
    frame, shape = search.linearisation.frame, None

    def attempt(factor: float) -> LiftedCertificate | None:
        try:
            certificate = sectors.solve(search, factor * frame, Domain(np.zeros(len(frame)), 1.0, search.bounds))
        except Rejected:  # the ball may reach a singularity
            return None
        return certificate if certificate and search.offer(certificate, sectors.DESCRIPTION) else None

    for _ in range(_REFRAMINGS):
        before = search.volume
        best = _largest(attempt, Shape.ball(frame).room(search.limits), 1.1)
        if not best or search.volume <= before:
            break
        shape = Shape(best.chart.frame, best.lyapunov).balanced()
        frame = shape.frame
        if search.volume < 1.1 * before:
            break
    return shape


def _coupled_alternation(search: Search, current: Solution) -> None:
    """Go on from a quadratic region, at the highest degree that fits the time and starts."""
    degrees = [search.degree] if search.degree else [4, 2]
    for relaxation in (Relaxation(degree, degree // 2 + 1, coupled=True) for degree in degrees):
        size = _least_block(search, relaxation, prunable=True)
        if _affords(search, size, 10):
            size = len(current.setting.under(relaxation).basis)
        if not _affords(search, size, 10):
            search.remarks.append(_too_large(relaxation, size))
            continue
        with search.stage(f"alternation with {relaxation}"):
            shape = current.shape.raised(relaxation.degree)
            for factor in (0.999, 0.96, 0.85, 0.6):
                if start := problem_a(search, relaxation, shape.dilated(factor)):
                    alternate(search, start, 0.02)
                    return


def _first_solution(search: Search, relaxation: Relaxation, guess: Shape | None) -> Solution | None:
    """The largest provable dilation of the guess, of the linearisation's ellipsoid, or at a kink of a local V's."""
    shape = guess or Shape.ball(search.linearisation.frame)
    if not guess and search.linearisation.is_kinked:
        local = LocalProgram.on(search, Relaxation(), shape.frame * 1e-3 * min(1, shape.room(search.limits)))
        margin = local.margin()
        if not (margin > 0 and (certificate := local.largest_sublevel_set(margin))):
            return None
        shape = Shape(shape.frame, certificate.lyapunov).balanced()

    @lru_cache(1)
    def prepare(factor: float) -> Prepared | None:
        return set_up(search, relaxation, shape.dilated(factor))

    def attempt(factor: float) -> Solution | None:
        prepared = prepare(factor)
        solution = solve_prepared(search, prepared) if prepared else None
        return solution if solution and certify(search, solution) else None

    room = shape.room(search.limits)
    first = prepare(min(1.0, room)) if guess else None
    if first and not _affords(search, size := len(first.setting.basis), 3):
        search.remarks.append(_too_large(relaxation, size))
        return None
    return _largest(attempt, room, 1.1)


def _rich_sublevel_set(search: Search, whole_box_only: bool) -> None:
    """Prove a decrease on the user's box or, failing that, on the largest ball in it."""
    relaxation, frame = Relaxation(neurons=True), search.linearisation.frame
    if not (search.loop.is_total and _affords(search, search.lifted_size, 30)):
        return
    if not _affords(search, len(global_setting(search, relaxation).basis), 30):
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
