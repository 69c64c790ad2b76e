"""Textbook problems, on each solver."""

import numpy as np
import pytest

from torch_sa._polynomial import Polynomial, monomials_in
from verify._check.certificate import Rejected
from verify._check.lifted.facts import Fact, Facts
from verify._check.lifted.identity import confirm
from verify._search.sos import backends, worker
from verify._search.sos.positivity import Hypotheses, Positivity
from verify._search.sos.program import Program
from verify._search.sos.solvers import NoSolution, Solver, SolverFailure

x, y, z = map(Polynomial.variable, range(3))


@pytest.fixture(params=["CLARABEL", "SCS", "through cvxpy"])
def solver(request, monkeypatch):
    if request.param != "through cvxpy":
        return Solver(request.param)

    def through_cvxpy(requests):
        return [backends._cvxpy(backends.SimpleNamespace(**data), "CLARABEL") for _, data in requests]

    monkeypatch.setattr(worker, "call", through_cvxpy)
    return Solver()


def is_checked_sos(polynomial, solver):
    program = Program(np.ones(3))
    margin = program.scalar()
    constraint = Positivity(
        program, polynomial, monomials_in(range(3), 0, polynomial.degree // 2), Hypotheses(), margin
    )
    try:
        confirm(polynomial, Facts(), constraint.proof(program.maximise(margin, solver)))
    except (NoSolution, Rejected):
        return False
    return True


@pytest.mark.parametrize(
    "polynomial",
    [
        x**4 * y**2 + y**4 * z**2 + z**4 * x**2 - 3 * x**2 * y**2 * z**2,
        x + x * y + x * y**2,
        Polynomial.constant(-1.0),
        (x - y) ** 2 - 1e-9 * y**2,
    ],
    ids=str,
)
def test_not_sums_of_squares(polynomial, solver):
    assert not is_checked_sos(polynomial, solver)


@pytest.mark.parametrize(
    "polynomial", [(x - y) ** 2 + 1e-3 * y**2, 2 * x**4 + 2 * x**3 * y - (x * y) ** 2 + 5 * y**4], ids=str
)
def test_sums_of_squares(polynomial, solver):
    assert is_checked_sos(polynomial, solver)


def test_least_upper_bound_respects_equalities(solver):
    program = Program(np.ones(1), precision=1e-7)
    bound = program.scalar()
    Positivity(program, bound - (1 + x), monomials_in([0], 0, 1), Hypotheses(equalities={"unit": x * x - 1}), 0.0)
    assert bound.at(program.maximise(-bound, solver))([0.0]) == pytest.approx(2, abs=1e-5)


def test_triangles_are_ordered_as_each_solver_reads_them(solver):
    form = 4 * x * x + 5 * y * y + 6 * z * z + 2 * x * y + 4 * x * z + 6 * y * z
    program = Program(np.ones(3), precision=1e-7)
    least = program.scalar()
    Positivity(program, form, monomials_in(range(3), 1, 1), Hypotheses(), least)
    assert least.at(program.maximise(least, solver))([0.0]) == pytest.approx(2.194397, abs=1e-5)


def test_a_proof_on_a_set_is_refused_off_it(solver):
    target, program = 2 - x, Program(np.ones(1))
    margin = program.scalar()
    constraint = Positivity(program, target, monomials_in([0], 0, 1), Hypotheses().given("ball", 1 - x * x), margin)
    proof = constraint.proof(program.maximise(margin, solver))
    confirm(target, Facts({"ball": Fact(1 - x * x)}), proof)
    with pytest.raises(Rejected, match="not positive definite"):
        confirm(target, Facts({"ball": Fact(4.01 - x * x)}), proof)
    with pytest.raises(Rejected, match="not known to hold"):
        confirm(target, Facts(), proof)


def test_a_product_of_unknowns_is_bilinear():
    program = Program(np.ones(1))
    first, second = (program.polynomial(monomials_in([0], 0, 2)) for _ in range(2))
    with pytest.raises(ValueError, match="bilinear"):
        first * second


@pytest.mark.parametrize("name", [None, "CLARABEL"])
def test_a_block_too_large_for_clarabel(name, monkeypatch):
    asked = []
    monkeypatch.setattr(worker, "call", lambda requests: asked.append(requests[0][0]) or ["stopped"])
    program = Program(np.ones(1))
    objective = program.scalar()
    program.semidefinite(300)
    program.require_zero(objective - 1)
    with pytest.raises(SolverFailure, match="size 300 .* 108 GB" if name else "SCS failed"):
        program.maximise(objective, Solver(name))
    assert asked == ([] if name else ["SCS"])
