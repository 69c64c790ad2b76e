"""Global stability.

    maximise t over V:   V >= t |m|^2   and   V - V+ >= t |m|^2   at every state,

where V has mean 1 on the unit ball and m are the Gram bases. Any t > 0 is a proof. The program is that of
Detailleur, Wahby, Ducard and Onder; see docs/paper.md.
"""

from __future__ import annotations

from functools import partial

from torch_sa._shared import Polynomial
from verify._check.lifted.certificate import LiftedCertificate, Proof
from verify._search.agenda import Task
from verify._search.lifted import lure, sectors
from verify._search.lifted.diagnosis import FAR, STARTS, other_equilibria, unstable_slopes
from verify._search.lifted.relaxation import Relaxation, Setting, offer
from verify._search.lifted.settings import SETTINGS
from verify._search.lifted.stepping import Programs, Solve
from verify._search.sos.program import Program
from verify._search.sos.solvers import work_of_block, work_of_iteration
from verify._search.state import Search
from verify._simulation.geometry import in_ball


class GlobalSearch(Programs):
    """The programs in order of cost. If the cheapest fails, a counterexample is sought before the others run."""

    def __init__(self, search: Search) -> None:
        relaxations = [Relaxation(), Relaxation(neurons=True)] if search.degree in (None, 2) else []
        if (degree := search.degree or 4) > 2:
            relaxations += [Relaxation(degree, degree // 2, not dense, dense, rich=True) for dense in (False, True)]
        first, *later = (partial(self._build, each, 20 if k else 2) for k, each in enumerate(relaxations))
        tasks: list[Task] = [first, self._diagnose, *later]
        if search.lifted_size > SETTINGS.small_block:
            sectored = Solve(self._with_sectors, 150 * work_of_iteration([search.lifted_size]))
            tasks[:2] = [sectored] * (search.degree in (None, 2)) + [self._diagnose, first]
        tasks.insert(1, self._with_integrators)
        super().__init__(search, *tasks)
        self.is_finished = not search.loop.is_total

    def step(self) -> None:
        super().step()
        self.is_finished |= bool(self.search.counterexample) or self.search.volume == float("inf")

    def _diagnose(self) -> None:
        search, near = self.search, self.search.linearisation
        search.counterexample = other_equilibria(near) or near.counterexample(STARTS, FAR)
        search.unstable_slopes = None if search.counterexample else unstable_slopes(near)

    def _with_sectors(self) -> None:
        self.search.report(f"global stability with {sectors.DESCRIPTION}")
        if certificate := sectors.solve(self.search, self.search.linearisation.frame):
            offer(self.search, certificate, sectors.DESCRIPTION)

    def _with_integrators(self) -> None:
        if certificate := lure.solve(self.search):
            self.search.offer(certificate, lure.DESCRIPTION)

    def _build(self, relaxation: Relaxation, solves: int) -> Task | None:
        if not self.affords(relaxation, solves):
            return None
        setting = global_setting(self.search, relaxation)
        if not self.affords(relaxation, solves, len(setting.basis)):
            return None
        return Solve(partial(self._solve, setting), work_of_block(len(setting.basis)))

    def _solve(self, setting: Setting) -> None:
        self.search.report(f"global stability with {setting.relaxation}")
        if found := global_lyapunov(self.search, setting):
            (lyapunov, proofs), graph, chart = found, self.search.loop.graph, setting.lifting.chart
            certificate = LiftedCertificate(graph, chart, lyapunov, None, None, proofs)
            offer(self.search, certificate, str(setting.relaxation))


def global_lyapunov(search: Search, setting: Setting) -> tuple[Polynomial, dict[str, Proof]] | None:
    """A function that is positive and decreases everywhere, with the proofs of both; or None if none has a margin."""
    program = Program(setting.scales)
    margin, lyapunov = program.scalar(), setting.candidate(program)
    conditions = {
        "positive": setting.positive(program, lyapunov, margin),
        "decrease": setting.vanishing(program, lyapunov - setting.after(lyapunov), margin),
    }
    unknowns = program.maximise(margin, search.solver)
    if not min(condition.slack(unknowns) for condition in conditions.values()) > 0:
        return None
    return lyapunov.at(unknowns), {name: condition.proof(unknowns) for name, condition in conditions.items()}


def global_setting(search: Search, relaxation: Relaxation) -> Setting:
    lifting = relaxation.lift(search.loop, search.linearisation.frame)
    return Setting(relaxation, lifting, lifting.facts, in_ball(lifting.n_states), search.linearisation.rate)
