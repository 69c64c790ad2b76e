"""Local stability on a given domain D, then the largest sublevel set in it.

    first    maximise t over V:              V >= t |m|^2 everywhere,   V - V+ >= t |m|^2 on D
    then     maximise level over V again:    the same with a share of that t,   V >= level outside each face of D

V has mean 1 on D. The multiplier of V in the last condition is fixed at 1, which rules out the all-zero solution.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats, stack
from verify._check.lifted.certificate import Domain, LiftedCertificate
from verify._check.lifted.ranges import Ranges
from verify._search.lifted.containment import prove_inside, unit_faces
from verify._search.lifted.relaxation import Relaxation, Setting
from verify._search.lifted.settings import SETTINGS
from verify._search.sos.expression import Expression
from verify._search.sos.positivity import ONE, Positivity
from verify._search.sos.program import Program
from verify._search.state import Search
from verify._simulation.geometry import in_ball


@dataclass(frozen=True, eq=False)
class LocalProgram:
    """The programs for the domain that the unit ball of a frame and the user's bounds have in common."""

    search: Search
    domain: Domain
    inside: Setting
    everywhere: Setting

    @classmethod
    def on(cls, search: Search, relaxation: Relaxation, frame: Floats, radius: float = 1.0) -> LocalProgram:
        lifting = relaxation.lift(search.loop, frame)
        domain = Domain(np.zeros(len(frame)), radius, search.bounds)
        moves = np.clip(radius * in_ball(len(frame)) @ frame.T, *search.limits.T)
        samples = moves @ np.linalg.inv(frame).T
        inside, everywhere = (
            Setting(relaxation, lifting, facts, samples, search.linearisation.rate)
            for facts in (Ranges(lifting, domain).facts, lifting.facts)
        )
        return cls(search, domain, inside, everywhere)

    def _conditions(self, program: Program, margin: Expression | float) -> tuple[Expression, dict[str, Positivity]]:
        lyapunov = self.inside.candidate(program)
        decrease = lyapunov - self.inside.after(lyapunov)
        return lyapunov, {
            "positive": self.everywhere.positive(program, lyapunov, margin),
            "decrease": self.inside.vanishing(program, decrease, margin),
        }

    def _margin(self) -> float:
        """The best t. V can decrease on the whole domain if it is positive."""
        program = Program(self.inside.scales)
        margin = program.scalar()
        _, conditions = self._conditions(program, margin)
        unknowns = program.maximise(margin, self.search.solver)
        return min(condition.slack(unknowns) for condition in conditions.values())

    def largest_sublevel_set(self) -> LiftedCertificate | None:
        if not (margin := SETTINGS.margin_share * self._margin()) > 0:
            return None
        program, lifting = Program(self.inside.scales), self.inside.lifting
        level = program.scalar()
        lyapunov, conditions = self._conditions(program, margin)
        basis, facts = stack([ONE, self.everywhere.positive_basis]), self.everywhere.present_hypotheses
        for face, _ in unit_faces(lifting, self.domain).values():
            Positivity(program, lyapunov - level, basis, facts.given("outside", -face), 1e-3 * margin)
        unknowns = program.maximise(level, self.search.solver)
        height = SETTINGS.below_the_level * level.at(unknowns).coefficients.sum()
        if height <= 0:
            return None
        level_function = lyapunov.at(unknowns) * (1 / height)
        region = facts.given("region", 1 - level_function)
        proofs = prove_inside(lifting, self.domain, basis, region, self.inside.scales, self.search.solver)
        if proofs is None:
            return None
        proofs |= {name: condition.proof(unknowns, 1 / height) for name, condition in conditions.items()}
        return LiftedCertificate(self.search.loop.graph, lifting.chart, level_function, None, self.domain, proofs)
