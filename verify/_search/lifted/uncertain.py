"""Which programs run for a loop with parameters or disturbances.

If no uncertain value moves the equilibrium they seek convergence, and otherwise an ultimate bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from torch_sa._shared import Affine, Floats
from verify._check.certificate import Rejected
from verify._check.checker import check
from verify._check.lifted.uncertain import Stage, UncertainCertificate
from verify._check.lifted.uncertain_loop import UncertainLoop
from verify._search.agenda import Task
from verify._search.lifted import ellipsoids
from verify._search.lifted.bisection import Bisection
from verify._search.lifted.ellipsoids import Invariant, log_size
from verify._search.lifted.globally import global_lyapunov
from verify._search.lifted.relaxation import Relaxation
from verify._search.lifted.settings import SETTINGS
from verify._search.lifted.shape import Shape
from verify._search.lifted.stepping import Programs, Solve
from verify._search.lifted.uncertain_setting import Aim, Family, UncertainSetting
from verify._search.sos.solvers import work_of_block
from verify._search.state import Search
from verify._work import pay


class UncertainPrograms(Programs):
    """What the searches under uncertainty share."""

    # Whether the reason should say so if even the cheapest program is too large.
    _tells_size = True

    @cached_property
    def loop(self) -> UncertainLoop:
        return UncertainLoop(self.search.specification.model, self.search.specification.equilibrium)

    def family(self, relaxation: Relaxation) -> Family:
        return Family(self.loop, relaxation, self.search.linearisation.rate, self.search.solver)

    @cached_property
    def excursions(self) -> Floats:
        return ellipsoids.excursions(self.loop, self.search.linearisation)

    @cached_property
    def aim(self) -> Aim:
        small = 1e-6 * self.search.linearisation.frame
        at_rest = self.family(Relaxation()).on(small, Aim.CONVERGENCE, small).is_at_rest
        return Aim.CONVERGENCE if at_rest else Aim.BOUND

    def relaxations(self, with_neurons: bool) -> list[Relaxation]:
        """In order of cost, for one parameter."""
        couplings = (False, True) if len(self.search.specification.model.parameters) else (False,)
        return [Relaxation(coupled=c, neurons=n) for n in (False, True)[: 1 + with_neurons] for c in couplings]

    def work(self, relaxation: Relaxation, solves: int) -> float:
        """About that of so many solves, or 0 if they are not worth starting."""
        search, model = self.search, self.search.specification.model
        units = sum(len(node) for node in model.graph.nodes if not isinstance(node, Affine))
        block = (model.n_states + len(model.disturbances) + units * (1 + relaxation.neurons)) * (
            1 + len(model.parameters) * relaxation.coupled
        )
        if self.affords(relaxation, solves, block):
            return solves * work_of_block(block)
        if relaxation == Relaxation() and self._tells_size:
            search.oversized = f"{describe(relaxation)} needs a Gram block of size {block}, which would take too long"
        return 0.0

    def enclose(
        self, family: Family, work: float, then: Callable[[Invariant | None], Task | None], is_rough: bool = False
    ) -> Task:
        """Seek a small invariant ellipsoid, on domains that grow from the linearisation's to hold what they give."""

        def attempt(frame: Floats, left: int) -> Task | None:
            try:
                found = ellipsoids.smallest(family, SETTINGS.inflation * frame, is_local=True, is_rough=is_rough)
            except Rejected:  # the ball may reach a singularity
                found = None
            if found is None or isinstance(found, Invariant):
                return then(found)
            return Solve(partial(attempt, found, left - 1), work) if left else then(None)

        return Solve(partial(attempt, self.excursions, SETTINGS.inflations), work)

    def narrow(self, family: Family, found: Invariant, work: float, then: Callable[[Invariant], Task | None]) -> Task:
        """Add stages while they gain."""

        def task() -> Task | None:
            later = ellipsoids.narrowed(family, found)
            return self.narrow(family, later, work, then) if later else then(found)

        return Solve(task, work)

    def certificate(self, stages: tuple[Stage, ...], start: Floats | None, end: Floats | None) -> UncertainCertificate:
        pay(work_to_check(stages))
        return UncertainCertificate(self.search.specification, start, stages, end)


class UncertainGlobally(UncertainPrograms):
    """From every state. It runs only if the loop's ending is the one that it is `for_aim`."""

    _tells_size = False

    def __init__(self, search: Search, for_aim: Aim) -> None:
        super().__init__(search)
        self._for_aim = for_aim
        self.tasks = tuple(partial(self._build, each) for each in self.relaxations(for_aim is Aim.CONVERGENCE))

    def step(self) -> None:
        if self.search.counterexample:
            self.is_finished = True
        else:
            super().step()

    @property
    def next_work(self) -> float:
        return 0.0 if self.search.counterexample else super().next_work

    def _build(self, relaxation: Relaxation) -> Task | None:
        is_bound = self._for_aim is Aim.BOUND
        solves = 30 if is_bound else 2 if relaxation == Relaxation() else 20
        if not (work := self.work(relaxation, solves)) or self.aim is not self._for_aim:
            return None
        if relaxation.neurons and not (self.loop.is_total and self.search.lifted_size > len(self.search.bounds)):
            return None
        try:
            setting = self.family(relaxation).on(self.search.linearisation.frame, self._for_aim, None)
        except Rejected:  # a function may be undefined
            return None
        if is_bound:
            return Solve(partial(self._bound, relaxation, work / 3), work / 3)
        return Solve(partial(self._converge, relaxation, setting), work / solves)

    def _converge(self, relaxation: Relaxation, setting: UncertainSetting) -> None:
        self.search.report(f"global stability with {describe(relaxation)}")
        if found := global_lyapunov(self.search, setting):
            stage = Stage(setting.lifting.chart, *found)
            self.search.offer(self.certificate((stage,), None, None), describe(relaxation))

    def _bound(self, relaxation: Relaxation, work: float) -> Task | None:
        self.search.report(f"a global ultimate bound with {describe(relaxation)}")

        def offer(found: Invariant) -> None:
            self.search.offer(self.certificate(found.stages, None, found.outer), describe(relaxation, found))

        family, narrows = self.family(relaxation), self.search.call.narrows
        found = ellipsoids.smallest(family, self.excursions, is_local=False, is_rough=not narrows)
        if not isinstance(found, Invariant):
            return None
        return self.narrow(family, found, work, offer) if narrows else partial(offer, found)


class UncertainRegionally(UncertainPrograms):
    """The largest ellipsoid by bisection; then again while that gains, in coordinates that make the last a ball."""

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        shares = SETTINGS.settling_share, 1.0
        growth = (partial(self._begin, each, share) for share in shares for each in self.relaxations(False))
        self.tasks = tuple(task for each in growth for task in (each, self._settle))
        self._settled: Invariant | None = None
        self._best: tuple[Relaxation, Invariant] | None = None

    def _begin(self, relaxation: Relaxation, share: float) -> Task | None:
        if (share == 1 and (self._best or self.aim is Aim.CONVERGENCE)) or not self.work(relaxation, 30):
            return None
        self.search.report(f"a region with {describe(relaxation)}")
        grow = partial(self._grow, relaxation, share, None, SETTINGS.reframings)
        near = self.search.linearisation.frame
        if self._best or self.aim is Aim.CONVERGENCE:
            return partial(grow, near)
        small = SETTINGS.first_region * min(1, Shape.ball(near).room(self.search.limits)) * near
        if share < 1 and np.linalg.norm(np.linalg.solve(small, self.excursions), 2) < 0.5:
            return partial(grow, small)

        def about(found: Invariant | None) -> Task | None:
            return partial(grow, found.stages[0].chart.frame / math.sqrt(share)) if found else None

        # Only its size is wanted. The last tries, at the share 1, seek the best rate too.
        return self.enclose(self.family(relaxation), self.work(relaxation, 3 if share < 1 else 10), about, share < 1)

    def _grow(
        self, relaxation: Relaxation, share: float, last: Invariant | None, left: int, first: Floats
    ) -> Task | None:
        best, near = self._best[1] if self._best else None, self.search.linearisation.frame
        has_gained = best and not (last and log_size(best.inner) < log_size(last.inner) + SETTINGS.least_narrowing)
        if not (left == SETTINGS.reframings or (left and has_gained)):
            return None
        frame, work = best.stages[0].chart.frame if best else first, self.work(relaxation, 3)
        if best:  # of the same size as the last domain, and of its region's shape
            frame = best.inner * math.exp(log_size(frame) - log_size(best.inner))
        farthest = SETTINGS.largest_dilation * math.exp(max(log_size(near), log_size(first)) - log_size(frame))
        most, least = min(Shape.ball(frame).room(self.search.limits), farthest), 0.5 if self.aim is Aim.BOUND else 1e-9
        then = partial(self._grow, relaxation, share, best, left - 1, first)
        return Solve(Bisection(partial(self._try, relaxation, share, frame), most, work, then=then, least=least), work)

    def _try(self, relaxation: Relaxation, share: float, frame: Floats, factor: float) -> bool:
        best = self._best[1] if self._best else None
        try:
            rate = best.stages[0].rate if best else None
            found = ellipsoids.largest(self.family(relaxation), factor * frame, self.aim, share, rate)
        except Rejected:  # the ball may reach a singularity
            return False
        if not found:
            return False
        # A region whose ultimate bound is narrowed already is not given up for a trifle.
        if not best or log_size(found.inner) > log_size(best.inner) + SETTINGS.least_narrowing * (
            best is self._settled
        ):
            end = found.outer if self.aim is Aim.BOUND else None
            if not self.search.offer(self.certificate(found.stages, found.inner, end), describe(relaxation)):
                return False
            self._best = relaxation, found
        return True

    def _settle(self) -> Task | None:
        """The same region, with a smaller ultimate bound."""
        if not self._best or self.aim is not Aim.BOUND or self._best[1] is self._settled:
            return None
        search, (relaxation, best) = self.search, self._best

        def keep(found: Invariant) -> None:
            checked = check(self.certificate(found.stages, found.inner, found.outer), search.specification)
            last = search.history[-1].checked
            is_same = isinstance(last.certificate, UncertainCertificate) and last.certificate.start is found.inner
            search.keep(checked, describe(relaxation, found), includes=last if is_same else None)
            self._settled = best

        return self.narrow(self.family(relaxation), best, self.work(relaxation, 10), keep)


def describe(relaxation: Relaxation, found: Invariant | None = None) -> str:
    words = "a quadratic V in the states" + " and neurons" * relaxation.neurons
    words += ", affine in the parameters" * relaxation.coupled
    return words + (f", in {len(found.stages)} stages" if found and len(found.stages) > 1 else "")


def work_to_check(stages: tuple[Stage, ...]) -> float:
    """About the work of their check."""
    proofs = [proof for stage in stages for proof in stage.proofs.values()]
    terms = sum(len(proof.inequalities) + len(proof.equalities) + proof.square.gram.size / 50 for proof in proofs)
    return 1e7 * len(stages) + 2e5 * terms
