"""Which programs seek a region of attraction, and in which order: cheap ones first.

They are those of Detailleur, Wahby, Ducard and Onder, "Contributions to Semialgebraic-Set-Based Stability Verification
of Dynamical Systems with Neural-Network-Based Controllers". docs/paper.md says what differs.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from torch_sa._shared import Floats
from verify._check.certificate import Rejected
from verify._check.lifted.certificate import Domain
from verify._search.agenda import Task
from verify._search.lifted import sectors
from verify._search.lifted.alternation import Solution, certify, problem_a, problem_b, set_up
from verify._search.lifted.bisection import Bisection
from verify._search.lifted.globally import global_setting
from verify._search.lifted.relaxation import Relaxation, offer
from verify._search.lifted.settings import SETTINGS
from verify._search.lifted.shape import Shape
from verify._search.lifted.stepping import Programs, Solve
from verify._search.lifted.sublevel import LocalProgram
from verify._search.sos.solvers import NoSolution, work_of_block, work_of_iteration
from verify._search.state import Search


class LiftedSearch(Programs):
    """`shape` is the sectors' largest ellipsoid, and `current` the last solution of problem A that passed."""

    def __init__(self, search: Search) -> None:
        coupled = [partial(self._couple, degree) for degree in ([search.degree] if search.degree else [4, 2])]
        super().__init__(search, self._with_sectors, self._first_region, self._sublevel_set, self._alternate, *coupled)
        self._plain = Relaxation(state_degree=2 if len(search.bounds) <= SETTINGS.few_states else 1)
        self.shape: Shape | None = None
        self.current: Solution | None = None

    def _with_sectors(self, last: Shape | None = None, left: int = SETTINGS.reframings) -> Task | None:
        """The largest ellipsoid with sectors; then again while that gains, in coordinates that make it a ball."""
        search, shape = self.search, self.shape
        if search.lifted_size <= SETTINGS.small_block or not left:
            return None
        if left == SETTINGS.reframings:
            search.report(f"a first region with {sectors.DESCRIPTION}")
        elif not shape or (last and shape.volume < 1.1 * last.volume):
            return None
        frame = shape.frame if shape else search.linearisation.frame
        then, work = partial(self._with_sectors, shape, left - 1), 1000 * work_of_iteration([search.lifted_size])
        room = Shape.ball(frame).room(search.limits)
        return Solve(Bisection(partial(self._try_sectors, frame), room, work, then=then), work)

    def _try_sectors(self, frame: Floats, factor: float) -> bool:
        try:
            found = sectors.solve(self.search, factor * frame, Domain(np.zeros(len(frame)), 1.0, self.search.bounds))
        except Rejected:  # the ball may reach a singularity
            return False
        if not (found and offer(self.search, found, sectors.DESCRIPTION)):
            return False
        shape = Shape(found.chart.frame, found.lyapunov).balanced()
        self.shape = shape if not self.shape or shape.volume > self.shape.volume else self.shape
        return True

    def _first_region(self) -> Task | None:
        """The largest provable dilation of the sectors' ellipsoid, the linearisation's, or at a kink a local V's."""
        search = self.search
        search.report("a first region by sums of squares")
        shape = self.shape or Shape.ball(search.linearisation.frame)
        if not self.shape and search.linearisation.is_kinked:
            if not self._is_worth_starting(Relaxation(), 3, 0):
                return None
            frame = shape.frame * 1e-3 * min(1, shape.room(search.limits))
            if not (certificate := LocalProgram.on(search, Relaxation(), frame).largest_sublevel_set()):
                return None
            shape = Shape(shape.frame, certificate.lyapunov).balanced()
        room, block = shape.room(search.limits), search.lifted_size
        if block > SETTINGS.small_block:  # on a region, neurons may drop out
            prepared = set_up(search, self._plain, shape.dilated(min(1.0, room)))
            if not self._is_worth_starting(self._plain, 3, block := len(prepared[0].basis) if prepared else block):
                return None
        work = 2 * work_of_block(block)
        return Solve(Bisection(lambda factor: self._try(self._plain, shape.dilated(factor)), room, work), work)

    def _is_worth_starting(self, relaxation: Relaxation, solves: int, block: int) -> bool:
        if not (is_worth := self.affords(relaxation, solves, block)):
            size = block or self.search.lifted_size
            self.search.oversized = (
                f"{relaxation} needs a Gram block of size {size}, which would take too long to solve"
            )
        return is_worth

    def _try(self, relaxation: Relaxation, shape: Shape) -> bool:
        solution = problem_a(self.search, relaxation, shape)
        if is_proved := bool(solution and certify(self.search, solution)):
            self.current = solution
        return is_proved

    def _sublevel_set(self) -> Task | None:
        """A V that reads the neurons, on the user's box or, where nothing else serves, on the largest ball in it."""
        search, relaxation = self.search, Relaxation(neurons=True)
        has_box, needs_ball = np.isfinite(search.bounds).all(), not self.current or search.linearisation.is_kinked
        if not ((has_box or needs_ball) and search.loop.is_total and self.affords(relaxation, 30)):
            return None
        if not self.affords(relaxation, 30, block := len(global_setting(search, relaxation).basis)):
            return None
        search.report("a sublevel set of a V that reads the neurons")

        def attempt(frame: Floats, radius: float, factor: float = 1.0) -> bool:
            certificate = LocalProgram.on(search, relaxation, factor * frame, radius).largest_sublevel_set()
            return certificate is not None and offer(search, certificate, f"sublevel set of {relaxation}")

        frame, work = search.linearisation.frame, 3 * work_of_block(block)
        ball = Bisection(partial(attempt, frame, 1.0), 4 * Shape.ball(frame).room(search.limits), work, 1.05)

        def on_box() -> Task | None:
            holds = attempt(np.diag(np.abs(search.limits).max(axis=1)), 1.05 * math.sqrt(len(frame)))
            return Solve(ball, work) if needs_ball and not holds else None

        return Solve(on_box if has_box else ball, work)

    def _alternate(self) -> Task | None:
        """Enlarge the region until a round adds too little to its volume."""
        if not self.current:
            return None
        self.search.report(f"alternation with {self.current.setting.relaxation}")
        return Solve(partial(self._propose, self.current, 1.0, SETTINGS.rounds), self.current.work)

    def _propose(self, start: Solution, trust: float, left: int) -> Task | None:
        if not left or trust < SETTINGS.narrowest_trust:
            return None
        try:
            proposal = problem_b(self.search, start, trust)
        except (NoSolution, Rejected):
            return None
        if not _gains(start, proposal):
            return None
        return Solve(partial(self._approach, start, trust, left, proposal, SETTINGS.steps), start.work)

    def _approach(
        self, start: Solution, trust: float, left: int, proposal: Shape, steps: tuple[float, ...]
    ) -> Task | None:
        """The line search towards problem B's region."""
        step, shape = steps[0], start.shape.towards(proposal, steps[0])
        if self._try(start.setting.relaxation, shape) and self.current:
            trust = min(2 * trust, SETTINGS.widest_trust) if step == 1 else step * trust
            return (
                Solve(partial(self._propose, self.current, trust, left - 1), start.work)
                if _gains(start, shape)
                else None
            )
        if steps[1:]:
            return Solve(partial(self._approach, start, trust, left, proposal, steps[1:]), start.work)
        return Solve(partial(self._propose, start, trust / 5, left - 1), start.work)

    def _couple(self, degree: int) -> Task | None:
        """Go on from a quadratic region with multipliers that depend on the state, unless a higher degree has."""
        relaxation, start, n = Relaxation(degree, degree // 2 + 1, coupled=True), self.current, len(self.search.bounds)
        if not start or start.setting.relaxation.coupled:
            return None
        if self.affords(relaxation, 10, block := math.comb(n + relaxation.state_degree, n) - 1):
            block = len(start.setting.under(relaxation).basis)
        if not self._is_worth_starting(relaxation, 10, block):
            return None
        work = 2 * work_of_block(block)

        def begin(factors: tuple[float, ...]) -> Task | None:
            if self._try(relaxation, start.shape.raised(degree).dilated(factors[0])):
                return self._alternate
            return Solve(partial(begin, factors[1:]), work) if factors[1:] else None

        return Solve(partial(begin, SETTINGS.coupled_starts), work)


def _gains(start: Solution, shape: Shape) -> bool:
    least = SETTINGS.least_coupled_gain if start.setting.relaxation.coupled else SETTINGS.least_gain
    return shape.volume >= (1 + least) * start.shape.volume
