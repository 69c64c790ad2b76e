"""A lifted certificate under uncertainty, and its conditions. docs/proofs-lyapunov.md has the argument.

Every set is an ellipsoid x* + frame @ u with |u| <= 1, and is stored as its frame.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from flint import arb, ctx

from torch_sa._shared import Floats, Polynomial, balls, locate
from verify._check.arithmetic.matrices import Balls, frame_inverse, norm, product
from verify._check.arithmetic.precision import BITS
from verify._check.certificate import Rejected
from verify._check.lifted.certificate import Chart, Domain, Proof
from verify._check.lifted.conditions import confirm_all, require_strict
from verify._check.lifted.facts import Facts
from verify._check.lifted.lifting import Lifting
from verify._check.lifted.ranges import Ranges
from verify._check.lifted.uncertain_loop import UncertainLoop
from verify._check.meter import BALL, MULTIPLY_ADD, spend
from verify._check.region import require_usable
from verify._model.specification import Specification


@dataclass(frozen=True, eq=False)
class Stage:
    """A function V of the states and parameters, with its proofs. On a domain, that is the chart's unit ball.

    With a `rate`, the claim is V+ - level < rate (V - level).
    """

    chart: Chart
    lyapunov: Polynomial
    proofs: Mapping[str, Proof]
    rate: float | None = None
    level: float = 1.0


@dataclass(frozen=True, eq=False)
class UncertainCertificate:
    """A claim for all uncertain values, from the ellipsoid `start` or, without one, from every state.

    Without `end` there is one stage, whose V decreases. With it, each stage shows that the loop settles in the next
    one's domain, and the last that it settles in the ellipsoid `end`.
    """

    specification: Specification
    start: Floats | None
    stages: tuple[Stage, ...]
    end: Floats | None


def check_uncertain(certificate: UncertainCertificate) -> UncertainLoop:
    """Confirm every obligation, or raise `Rejected`."""
    specification, start, stages = certificate.specification, certificate.start, certificate.stages
    model = specification.model
    if len(model.graph.outputs) != model.n_states or not stages:
        raise Rejected("the certificate has no stage, or its loop does not fit its states")
    loop, first = UncertainLoop(model, specification.equilibrium), stages[0]
    with ctx.workprec(BITS):
        lifting = lifted(loop, first)
        if start is None and np.isfinite(specification.bounds).any():
            raise Rejected("a claim for every state can keep no bounds")
        if start is not None:
            require_within(loop, first.chart.frame, specification.bounds)
            confirm_all({"start": (gauge(lifting, start) - first.lyapunov, lifting.facts)}, first.proofs)
        if certificate.end is not None:
            require_settling(loop, stages, certificate.end, start is not None)
        elif len(stages) > 1:
            raise Rejected("a proof of convergence has one stage")
        else:
            domain = None if start is None else first.chart.frame
            if domain is not None:
                _require_inside_its_domain(lifting, first)
            require_dissipation(lifting, first, facts_on(lifting, domain), Polynomial.constant(0.0))
    return loop


def require_dissipation(lifting: Lifting, stage: Stage, facts: Facts, supply: Polynomial) -> None:
    """V >= 0 and V - V+ + supply >= c |xi|^2 for some c > 0, wherever the facts hold."""
    now = stage.lyapunov.as_balls()
    confirm_all({"positive": (now, facts), "decrease": (now - lifting.after(now) + supply, facts)}, stage.proofs)
    require_strict(stage.proofs["decrease"], lifting.n_states)


def require_settling(loop: UncertainLoop, stages: Sequence[Stage], end: Floats, is_local: bool) -> None:
    """Each stage's set {V <= level} attracts, is invariant, and lies in the next ellipsoid."""
    if not stages:
        raise Rejected("no stage shows that the loop stays in the last ellipsoid")
    for k, (stage, frame) in enumerate(zip(stages, [*(each.chart.frame for each in stages[1:]), end], strict=True)):
        lifting, now = lifted(loop, stage), stage.lyapunov.as_balls()
        if stage.rate is None or not (0 <= stage.rate <= 1 and 0 < stage.level <= 1):
            raise Rejected("a stage's rate or level is not between 0 and 1")
        if is_local and not k:
            _require_inside_its_domain(lifting, stage)
        contracts = (now - stage.level) * arb(stage.rate) - (lifting.after(now) - stage.level)
        obligations = {
            "contracts": (contracts, facts_on(lifting, stage.chart.frame if is_local or k else None)),
            "next": (now - gauge(lifting, frame) * arb(stage.level), lifting.facts),
        }
        confirm_all(obligations, stage.proofs)
        if locate(np.zeros((1, 0), np.int64), stage.proofs["contracts"].square.basis)[0] < 0:
            raise Rejected("the contraction towards the ultimate bound is not strict")


def _require_inside_its_domain(lifting: Lifting, stage: Stage) -> None:
    ball = Polynomial.quadratic(np.eye(lifting.n_states))
    confirm_all({"domain": (stage.lyapunov.as_balls() - ball, lifting.facts)}, stage.proofs)


def lifted(loop: UncertainLoop, stage: Stage) -> Lifting:
    """The stage's variables. Its V must be zero at x* for all parameters, and defined wherever it is asked for."""
    require_usable(stage.chart.frame, len(loop.equilibrium))
    lifting = Lifting(loop, stage.chart)
    if not np.isin(stage.lyapunov.monomials - 1, lifting.resting).any(axis=1).all():
        raise Rejected("V is not proved to vanish at the equilibrium for all parameters")
    if not loop.is_total and stage.lyapunov.variables.max(initial=0) >= lifting.own.start:
        raise Rejected("a function of the loop is not defined everywhere, so V may not read the neurons")
    return lifting


def facts_on(lifting: Lifting, frame: Floats | None) -> Facts:
    """Those that hold for all uncertain values, on the frame's ellipsoid or, without one, at every state."""
    with ctx.workprec(BITS):
        return (Ranges(lifting, None) if frame is None else _OnEllipsoid(lifting, frame)).facts


class _OnEllipsoid(Ranges):
    """Its domain is a ball about the ellipsoid, but each linear form gets its range on the ellipsoid itself."""

    def __init__(self, lifting: Lifting, frame: Floats) -> None:
        n = lifting.n_states
        require_usable(frame, n)
        spend("its number of states", MULTIPLY_ADD * n**3 + 10 * BALL * n**2)
        self._axes = product(lifting.inverse_frame, balls(frame))
        is_ball = np.array_equal(frame, lifting.chart.frame)
        radius = 1.0 if is_ball else math.nextafter(float(norm(self._axes.ravel())), math.inf)
        super().__init__(lifting, Domain(np.zeros(n), radius, np.tile([-np.inf, np.inf], (n, 1))))

    def _on_ball(self, direction: Balls) -> arb:
        return arb(0, norm(direction @ self._axes))


def gauge(lifting: Lifting, frame: Floats) -> Polynomial:
    """The quadratic form in xi that is at most 1 just on the frame's ellipsoid."""
    n = lifting.n_states
    require_usable(frame, n)
    spend("its number of states", 6 * MULTIPLY_ADD * n**3 + 10 * BALL * n**2)
    rows = product(frame_inverse(frame), balls(lifting.chart.frame))
    return Polynomial.quadratic(product(rows.T, rows))


def box_about(loop: UncertainLoop, frame: Floats) -> Floats:
    """A box that holds the ellipsoid, by the Cauchy-Schwarz inequality."""
    with ctx.workprec(BITS):
        sides = [(x - norm(row), x + norm(row)) for x, row in zip(loop.tape, balls(frame), strict=False)]
        return np.nextafter([(float(low.lower()), float(high.upper())) for low, high in sides], [-np.inf, np.inf])


def require_within(loop: UncertainLoop, frame: Floats, bounds: Floats) -> None:
    box = box_about(loop, frame)
    if not (bounds.shape == box.shape and ((bounds[:, 0] <= box[:, 0]) & (box[:, 1] <= bounds[:, 1])).all()):
        raise Rejected("the loop is not proved to stay within the bounds")
