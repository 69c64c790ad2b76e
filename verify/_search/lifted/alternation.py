"""The region-of-attraction iteration, on a region Q = {q <= 1} and a Lyapunov function V.

    decrease      V - V+ >= 0 on Q          invariance    1 - q+ >= 0 on Q

Both are bilinear in q and the multipliers of 1 - q. Problem A fixes q and finds the rest. Problem B frees q, with
the bilinear terms linearised about A's solution, and enlarges the volume subject to containing the old region.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from torch_sa._shared import Polynomial, monomials_in
from verify._check.certificate import Rejected
from verify._check.lifted.certificate import Domain, LiftedCertificate, Proof
from verify._check.lifted.facts import Fact
from verify._check.lifted.ranges import Ranges
from verify._search.lifted.containment import prove_inside, unit_faces
from verify._search.lifted.relaxation import Relaxation, Setting, offer
from verify._search.lifted.sensitivity import Sensitivity
from verify._search.lifted.settings import SETTINGS
from verify._search.lifted.shape import Shape
from verify._search.sos.positivity import Hypotheses, Positivity
from verify._search.sos.program import Program, maximise_all
from verify._search.sos.solvers import work_of_block
from verify._search.state import Search
from verify._work import pay


@dataclass(frozen=True, eq=False)
class Solution:
    """A solution of problem A."""

    shape: Shape
    setting: Setting
    domain: Domain
    lyapunov: Polynomial
    proofs: dict[str, Proof]

    @property
    def work(self) -> float:
        """About that of problem A or B from here. Each has two large Gram blocks."""
        return 2 * work_of_block(len(self.setting.basis))


def set_up(search: Search, relaxation: Relaxation, shape: Shape) -> tuple[Setting, Domain, dict[str, Proof]] | None:
    """The region's setting, a domain around it, and the proofs that the domain holds it; or None without those."""
    lifting, n, degree = relaxation.lift(search.loop, shape.frame), len(shape.frame), shape.level_function.degree
    basis, region = (
        monomials_in(range(n), 0, degree // 2 + (degree > 2)),
        Hypotheses().given("region", 1 - shape.level_function),
    )
    pay(3e7)  # for measuring the shape
    centre, radius = shape.enclosure
    for widening in (1.0, 1.15, 1.5):
        domain = Domain(centre, widening * radius, search.bounds)
        if inside := prove_inside(lifting, domain, basis, region, np.ones(n), search.solver):
            try:
                facts = Ranges(lifting, domain).facts.given({"region": Fact(1 - shape.level_function)})
            except Rejected:  # the domain may reach a singularity, which a smaller region can avoid
                return None
            samples = np.concatenate([share * shape.outline.points for share in (1.0, 0.6, 0.3)])
            return Setting(relaxation, lifting, facts, samples, search.linearisation.rate), domain, inside
    return None


def problem_a(search: Search, relaxation: Relaxation, shape: Shape) -> Solution | None:
    """With q fixed the two conditions are separate programs, and each maximises its margin."""
    if not (prepared := set_up(search, relaxation, shape)):
        return None
    setting, domain, inside = prepared
    first, second = (Program(setting.scales, SETTINGS.margin_precision) for _ in range(2))
    margins = first.scalar(), second.scalar()
    lyapunov = setting.candidate(second)
    conditions = {
        "invariant": (0, setting.nonnegative(first, 1 - setting.after(shape.level_function), margins[0])),
        "positive": (1, setting.positive(second, lyapunov, margins[1])),
        "decrease": (1, setting.vanishing(second, lyapunov - setting.after(lyapunov), margins[1])),
    }
    unknowns = maximise_all([(first, margins[0]), (second, margins[1])], search.solver)
    if min(condition.slack(unknowns[k]) for k, condition in conditions.values()) <= 0:
        return None
    proofs = {name: condition.proof(unknowns[k]) for name, (k, condition) in conditions.items()}
    return Solution(shape, setting, domain, lyapunov.at(unknowns[1]), proofs | inside)


def problem_b(search: Search, current: Solution, trust: float) -> Shape:
    """The region between the old one and its level 1 + trust that has the most volume, to first order."""
    setting, old = current.setting, current.shape.level_function
    program, degree = Program(setting.scales), setting.relaxation.degree
    level_function, lyapunov = program.polynomial(monomials_in(setting.states, 1, degree)), setting.candidate(program)

    # A term s g(q) is about s g(old) + s_A (g(q) - g(old)). The constraint supplies the first part, with a new s.
    linearised = Sensitivity(setting, current.domain, current.shape)
    invariance, decrease = (
        (level_function - old).transformed(partial(linearised.drift, current.proofs[name]))
        for name in ("invariant", "decrease")
    )
    setting.nonnegative(program, 1 - setting.after(level_function) - invariance, SETTINGS.margin)
    setting.vanishing(program, lyapunov - setting.after(lyapunov) - decrease, SETTINGS.margin)
    setting.positive(program, lyapunov, SETTINGS.margin)

    basis = monomials_in(setting.states, 0, degree // 2)
    Positivity(program, 1 - level_function, basis, Hypotheses().given("old", 1 - old), 0.0)
    Positivity(program, level_function - 1, basis, Hypotheses().given("far", old - 1 - trust), 1e-4 * trust)
    for name, (face, size) in unit_faces(setting.lifting, current.domain).items():
        if name != "ball":
            Positivity(
                program,
                level_function - 1,
                basis,
                Hypotheses().given("outside", SETTINGS.proposal_clearance * size - face),
                0.0,
            )

    # Lowering q by dq at a point x of the edge adds volume in proportion to |x|^n dq / (x . grad q).
    edge = current.shape.outline.points
    steepness = np.maximum(1e3 * (old(1.001 * edge) - old(edge)), 0.2)
    gain = -level_function.mean(edge, np.linalg.norm(edge, axis=1) ** len(setting.states) / steepness)
    return Shape(current.shape.frame, level_function.at(program.maximise(gain, search.solver)))


def certify(search: Search, solution: Solution) -> bool:
    """Offer the solution to the checker."""
    chart, level_function = solution.setting.lifting.chart, solution.shape.level_function
    certificate = LiftedCertificate(
        search.loop.graph, chart, solution.lyapunov, level_function, solution.domain, solution.proofs
    )
    return offer(search, certificate, f"alternation with {solution.setting.relaxation}")
