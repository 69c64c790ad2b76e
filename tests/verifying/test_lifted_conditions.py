"""For each condition of the lifted checker, a false claim that meets all the others."""

from dataclasses import replace

import numpy as np
import pytest
from graphs import RELU, Tape, X, Y, proof, scaling

from torch_sa._graph.elementary import Sqrt
from torch_sa._polynomial import Polynomial, monomials_in
from verify._check.certificate import Rejected
from verify._check.checker import check
from verify._check.lifted.certificate import Chart, Domain, LiftedCertificate, Proof, Square
from verify._check.lifted.facts import Fact, Facts
from verify._check.lifted.identity import confirm
from verify._check.split.certificate import Candidate, SplitCertificate
from verify._model.loop import ClosedLoop
from verify._model.specification import Specification

CHART = Chart(np.zeros(1), np.eye(1))
PROOFS = {"positive": proof(), "decrease": proof()}
SQUARE = X * X


def everywhere(graph, lyapunov=SQUARE, chart=CHART, **proofs):
    return LiftedCertificate(graph, chart, lyapunov, None, None, PROOFS | proofs)


def domain(low=-np.inf, high=np.inf, centre=0.0, radius=2.0):
    return Domain(np.array([centre]), radius, np.array([[low, high]]))


def locally(graph, where=None, lyapunov=SQUARE, shape=None, chart=CHART, **proofs):
    """By default the region is |xi| <= 1."""
    faces = {"ball": proof(constant=True, region=2), **dict.fromkeys(["low0", "high0"], proof([0], True, region=0.55))}
    return LiftedCertificate(graph, chart, lyapunov, shape, where or domain(), PROOFS | faces | proofs)


def cliff(at):
    """x+ = x / 2 up to a point, and divergence soon beyond it."""
    tape = Tape(1)
    beyond = tape.apply(RELU, tape.sum((np.sign(at), 0), bias=-abs(at)))
    return tape.graph(tape.sum((0.5, 0), (100 * np.sign(at), beyond)))


def root(bias):
    """x+ = x / 2 wherever sqrt(x + bias) is defined."""
    tape = Tape(1)
    tape.apply(Sqrt(), tape.sum((1, 0), bias=bias))
    return tape.graph(tape.sum((0.5, 0)))


STABLE, UNSTABLE, AT_THREE = scaling(0.5), scaling(2.0), scaling(0.5, bias=1.5)
ABOUT_THREE = Chart(np.array([3.0]), np.eye(1))
# This is at most 1 on [-0.2, 1.8].
LOPSIDED = (X * X - 1.6 * X) * (1 / 0.36)
ON_LOPSIDED = {"ball": proof(constant=True, region=0.8), "invariant": proof(constant=True, region=0.5)}

TRUE = {
    "global": everywhere(STABLE),
    "sublevel set": locally(cliff(3)),
    "bounds": locally(cliff(1.5), domain(-1.2, 1.2)),
    "bounds elsewhere": locally(AT_THREE, domain(1.8, 4.2), chart=ABOUT_THREE),
    "shape": locally(STABLE, shape=LOPSIDED, **ON_LOPSIDED),
    "ball off centre": locally(
        STABLE,
        domain(centre=0.8, radius=1.3),
        shape=LOPSIDED,
        **ON_LOPSIDED | {"ball": proof(constant=True, region=0.5)},
    ),
    "a mirrored frame": everywhere(
        scaling(0.5, 0.5), SQUARE + Y * Y, Chart(np.zeros(2), -np.eye(2)), **dict.fromkeys(PROOFS, proof([0, 1]))
    ),
    "root": locally(root(3.0)),
    "quartic": everywhere(
        STABLE, SQUARE + X**4, **dict.fromkeys(PROOFS, Proof(Square(monomials_in([0], 1, 2), np.eye(2))))
    ),
}


@pytest.mark.parametrize("name", TRUE)
def test_a_true_claim_passes(name):
    assert check(TRUE[name]).region.contains(TRUE[name].chart.equilibrium[None]).all()


EMPTY = dict.fromkeys(["ball", "invariant", "decrease"], proof(constant=True, region=10))
PLANE = Chart(np.zeros(2), np.eye(2))

FALSE = {
    "V rises": (everywhere(UNSTABLE), "'decrease' fails"),
    "V stays level": (everywhere(scaling(-1.0)), "'decrease' fails"),
    "V is negative": (everywhere(UNSTABLE, -SQUARE), "'positive' fails"),
    "V decreases by nothing": (everywhere(scaling(-1.0), decrease=proof([])), "not strict"),
    "V ignores a state": (everywhere(scaling(0.5, 2.0), chart=PLANE), "not strict"),
    "V is raised": (everywhere(STABLE, 1 + SQUARE, positive=proof(constant=True)), "must vanish"),
    "V is raised on a shape": (
        replace(TRUE["shape"], lyapunov=1 + SQUARE, proofs=TRUE["shape"].proofs | {"positive": proof(constant=True)}),
        "must vanish",
    ),
    "an empty region": (locally(UNSTABLE, shape=2 + SQUARE, **EMPTY), "must vanish"),
    "a shape without a domain": (replace(everywhere(STABLE), shape=LOPSIDED), "needs a domain"),
    "not invariant": (locally(scaling(-0.9), shape=LOPSIDED, **ON_LOPSIDED), "'invariant' fails"),
    "beyond the ball": (locally(cliff(0.8), domain(radius=0.7)), "'ball' fails"),
    "beyond a ball off centre": (locally(cliff(-0.8), domain(centre=1.3)), "'ball' fails"),
    "beyond the lower bound": (locally(cliff(-0.8), domain(low=-0.7, high=9)), "'low0' fails"),
    "beyond the upper bound": (locally(cliff(0.8), domain(low=-9, high=0.7)), "'high0' fails"),
    "beyond a bound elsewhere": (locally(AT_THREE, domain(high=3.5), chart=ABOUT_THREE), "'high0' fails"),
    "a ball that proves itself": (
        locally(cliff(0.8), domain(radius=0.7), ball=proof([], ball=1)),
        "relies on 'ball'",
    ),
    "a local fact in a global proof": (everywhere(cliff(3), decrease=proof(ball=1e-3)), "relies on 'ball'"),
    "a missing proof": (replace(everywhere(UNSTABLE), proofs={"positive": proof()}), "'decrease' is missing"),
    "undefined somewhere": (everywhere(root(3.0)), "needs a bounded domain"),
    "undefined on the region": (locally(root(0.5)), "not proved defined on the whole domain"),
    "undefined at the equilibrium": (locally(root(0.0)), "not finite near the stated equilibrium"),
    "a region that reads a root": (locally(root(3.0), shape=SQUARE + Y * Y), "in the states alone"),
    "a root's fact in the ball's proof": (
        locally(root(3.0), ball=proof([0], True, {"2.curve0": 0.0}, region=2)),
        "relies on",
    ),
    "a variable without a successor": (everywhere(cliff(3), SQUARE + Y * Y), "next value is not lifted"),
    "three steps": (everywhere(STABLE, chart=replace(CHART, steps=3)), "neither one step nor two"),
    "a slot kept twice": (everywhere(STABLE, chart=replace(CHART, kept=(1, 1))), "keeps a slot twice"),
    "a kept state": (everywhere(STABLE, chart=replace(CHART, kept=(1, 0))), "does not compute"),
    "a kept slot beyond the tape": (everywhere(STABLE, chart=replace(CHART, kept=(2,))), "does not compute"),
    "an equilibrium of another size": (
        everywhere(STABLE, chart=replace(CHART, equilibrium=np.zeros(2))),
        "number of states",
    ),
    "a frame of another size": (everywhere(STABLE, chart=replace(CHART, frame=np.eye(2))), "frame does not fit"),
    "a zero frame": (everywhere(scaling(0.5, 0.5), chart=replace(PLANE, frame=np.diag([1.0, 0]))), "near to singular"),
    "a flat frame": (
        everywhere(scaling(0.5, 0.5), chart=replace(PLANE, frame=np.array([[1, 1], [1, 1 + 1e-12]]))),
        "near to singular",
    ),
    "a centre of another size": (locally(STABLE, replace(domain(), centre=np.zeros(0))), "domain does not fit"),
    "bounds of another size": (locally(STABLE, replace(domain(), bounds=np.zeros((0, 2)))), "bounds do not fit"),
    "a bound that is no number": (locally(STABLE, domain(low=np.nan)), "bounds reach beyond"),
    "a negative radius": (locally(STABLE, domain(radius=-2.0)), "radius is not a positive"),
    "no radius": (locally(STABLE, domain(radius=0.0)), "radius is not a positive"),
    "an infinite radius": (locally(STABLE, domain(radius=np.inf)), "radius is not a positive"),
    "an empty domain": (locally(STABLE, domain(5, 6)), "domain is empty"),
}


@pytest.mark.parametrize("name", FALSE)
def test_a_false_claim_is_rejected(name):
    certificate, fault = FALSE[name]
    with pytest.raises(Rejected, match=fault):
        check(certificate)


FACTS = Facts({"square": Fact(SQUARE)}, {"same": Fact(SQUARE - Y * Y)}, {1: Fact(SQUARE)}, {2})
BOTH = monomials_in([0, 1], 1, 1)


@pytest.mark.parametrize(
    ("target", "given"),
    [
        (2 * SQUARE, proof(square=1)),
        (2 * SQUARE - Y * Y, proof([0, 1], equalities={"same": 1.5})),
        (Y + Y * Y, proof([0, 1])),
        (SQUARE - Polynomial.variable(2), proof()),
        (1 - Y + Y * Y, proof([1], constant=True)),
        (SQUARE + 1.9 * X * Y + Y * Y, Proof(Square(BOTH, np.array([[9.0, -5], [-5, -1]])))),
    ],
)
def test_a_true_identity_passes(target, given):
    assert confirm(target, FACTS, given) is None


@pytest.mark.parametrize(
    ("target", "given", "fault"),
    [
        (-SQUARE, proof(square=-2), "multiplier of square"),
        (-SQUARE, proof(square=2), "Gram matrix, with"),
        (-SQUARE, proof(wishful=2), "relies on 'wishful'"),
        (-SQUARE, proof(equalities={"square": -2.0}), "relies on 'square'"),
        (-SQUARE, Proof(Square(BOTH[:1], np.eye(1))), "neither cancels"),
        (SQUARE + X**3, proof(), r"the term in z1\^3 neither cancels"),
        (SQUARE + 1e-300 * X, proof(), "neither cancels"),
        (SQUARE - 2 * Y + Y * Y, proof([0, 1]), "Gram matrix, with"),
        (SQUARE + Y**3, proof(), "neither cancels"),
        (SQUARE + 2.1 * X * Y + Y * Y, Proof(Square(BOTH, np.eye(2))), "Gram matrix, with"),
        (SQUARE + Y * Y, Proof(Square(BOTH, np.array([[1.0, 0.1], [-0.1, 1]]))), "not symmetric"),
        (SQUARE + Y * Y, Proof(Square(BOTH, np.eye(1))), "does not fit its basis"),
        (SQUARE + Y * Y, Proof(Square(np.array([[0, 1], [2, 0]]), np.eye(2))), "standard form"),
    ],
)
def test_a_false_identity_is_rejected(target, given, fault):
    with pytest.raises(Rejected, match=fault):
        confirm(target, FACTS, given)


BOX = np.array([[-1.2, 1.2]])
CANDIDATE = Candidate(np.zeros(1), np.eye(1), BOX, BOX, SQUARE, 1)
SPLIT = SplitCertificate(STABLE, CANDIDATE, np.uint8([1, 1, 1, 0, 0, 0, 0]), np.zeros(2, np.uint8))


@pytest.mark.parametrize("certificate", [locally(STABLE, domain(-1.2, 1.2)), SPLIT], ids=["lifted", "split"])
def test_a_certificate_must_answer_the_question_asked(certificate):
    specification = Specification.within(ClosedLoop.of(scaling(0.5)), BOX, np.zeros(1))
    assert check(certificate, specification).certificate is certificate
    assert check(certificate, replace(specification, bounds=2 * BOX)).certificate is certificate
    for change, fault in [
        ({"model": ClosedLoop.of(scaling(np.nextafter(0.5, 1)))}, "another loop"),
        ({"equilibrium": np.array([1e-9])}, "another equilibrium"),
        ({"bounds": np.array([[-1.1, 9]])}, "reach beyond"),
        ({"bounds": np.array([[-9, 1.1]])}, "reach beyond"),
    ]:
        with pytest.raises(Rejected, match=fault):
            check(certificate, replace(specification, **change))


def test_a_global_region_is_not_within_bounds():
    certificate = everywhere(scaling(0.5, 0.5), SQUARE + Y * Y, PLANE, positive=proof([0, 1]), decrease=proof([0, 1]))
    assert check(certificate).region.is_global
    with pytest.raises(Rejected, match="reach beyond"):
        check(certificate, replace(certificate.specification, bounds=np.array([[-np.inf, np.inf], [-1, 1]])))
