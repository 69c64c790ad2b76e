import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from training import Polytope, TubeMPC

A, B = np.array([[1, 0.1], [0, 1.05]]), np.array([[0], [0.1]])
PAPER = {"A": A, "B": B, "Q": 5, "R": 1, "horizon": 10, "inputs": (-1, 1)}
INPUT_ERROR = {"disturbances": (-0.1, 0.1), "disturbance_matrix": B}
TRIANGLE = np.array([[-0.002, -0.003], [0.008, -0.003], [-0.002, 0.007]])


def scalar(disturbances):
    """x+ = x + u + w, with the weights for which K = -0.5."""
    return TubeMPC(1, 1, 1, 2, 5, inputs=(-1, 1), disturbances=disturbances)


@pytest.fixture(scope="module")
def paper():
    return TubeMPC(**PAPER, **INPUT_ERROR)


def paper_case():
    return TubeMPC(**PAPER, **INPUT_ERROR), A, B, np.array([[0, -0.01], [0, 0.01]])


def lopsided_case():
    states = Polytope([[1, 1], [-1, 0], [0, -1]], [1, 2, 0.6])
    noise = Polytope([[-1, 0], [0, -1], [1, 1]], [0.002, 0.003, 0.005])
    return TubeMPC(A, B, 5, 1, 10, inputs=(-0.8, 1.5), states=states, disturbances=noise), A, B, TRIANGLE


def six_state_case():
    a, b = np.kron(np.eye(3), [[1, 0.2], [0, 1]]), np.kron(np.eye(3), [[0], [0.2]])
    a[1, 2] = a[3, 4] = 0.06
    noise = [(-0.004, 0.008)] * 6
    mpc = TubeMPC(a, b, 1, 1, 8, inputs=[(-1, 2)] * 3, states=[(-3, 2)] * 6, disturbances=noise)
    return mpc, a, b, np.array(list(itertools.product(*noise)))


def half_disturbed_case():
    a, b = np.diag([1.1, 0.9]), np.eye(2)
    mpc = TubeMPC(a, b, 1, 1, 5, inputs=[(-1, 1)] * 2, disturbances=[(0, 0.1), (0, 0)])
    return mpc, a, b, np.array([[0, 0], [0.1, 0]])


@pytest.fixture(scope="module", params=[paper_case, lopsided_case, six_state_case, half_disturbed_case])
def case(request):
    """An MPC, its plant's matrices, and the vertices of what the disturbance adds to the state."""
    return request.param()


def test_the_papers_gain_and_tightening(paper):
    assert_allclose(paper.K, [[-1.873, -3.321]], atol=5e-4)
    assert_allclose(paper.tightened_inputs.bounds(), [[-0.847, 0.847]], atol=5e-4)


def test_the_papers_feasible_area_on_its_grid(paper):
    plan = paper.plan(np.stack(np.meshgrid(np.linspace(-3, 3, 250), np.linspace(-2, 2, 250)), -1))
    assert plan.feasible.sum() * 24 / 249**2 == pytest.approx(6.86, abs=0.02)
    assert np.isnan(plan.input[~plan.feasible]).all()
    assert np.abs(plan.input[plan.feasible]).max() <= 1 + 1e-8


def test_an_asymmetric_tube_holds_the_whole_infinite_sum():
    mpc = scalar((-0.1, 0.3))
    assert_allclose(mpc.K, [[-0.5]])
    ((low, high),) = mpc.tube.bounds()
    assert -0.2001 < low <= -0.2
    assert 0.6 <= high < 0.6001
    ((low, high),) = mpc.tightened_inputs.bounds()
    assert -0.7 <= low < -0.6999
    assert 0.8999 < high <= 0.9


@pytest.mark.parametrize(("state", "nominal"), [(1, 0.4), (-1, -0.8)])
def test_the_tube_holds_the_state_minus_the_nominal_state(state, nominal):
    assert scalar((-0.1, 0.3)).plan([state]).nominal_states[0, 0] == pytest.approx(nominal, abs=1e-4)


def test_an_empty_tightened_set_is_explained():
    with pytest.raises(ValueError, match=r"tightened input set is empty: the tube takes up 1\.2 .* allows 1;"):
        scalar((-1.2, 1.2))


def test_the_tube_is_invariant_and_tight_along_the_axes(case):
    mpc, a, b, corners = case
    closed, tube = a + b @ mpc.K, mpc.tube
    normals, offsets = (part[:: 1 + len(part) // 200] for part in (tube.A, tube.b))
    assert (tube.support(normals @ closed) + (normals @ corners.T).max(axis=1) <= offsets * (1 + 1e-7)).all()
    axes = np.vstack([np.eye(len(a)), -np.eye(len(a))])
    least = sum((axes @ np.linalg.matrix_power(closed, i) @ corners.T).max(axis=1) for i in range(1000))
    assert (tube.support(axes) >= least).all()
    assert_allclose(tube.support(axes), least, atol=2e-4 * least.max())


def test_the_terminal_set_is_where_the_lqr_never_meets_a_constraint(case):
    mpc, a, b, _ = case
    rng = np.random.default_rng(0)
    x = starts = rng.normal(size=(2000, len(a))) * rng.uniform(0, 2, (2000, 1))
    allowed = np.ones(len(x), dtype=bool)
    for _ in range(200):
        allowed &= mpc.tightened_inputs.contains(x @ mpc.K.T) & mpc.tightened_states.contains(x)
        x = x @ (a + b @ mpc.K).T
    assert 0 < allowed.mean() < 1
    assert_array_equal(mpc.terminal_set.contains(starts), allowed)


def test_the_worst_disturbances_break_no_constraint(case):
    mpc, a, b, corners = case
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (300, len(a)))
    x = x[mpc.plan(x).feasible][:40]
    assert len(x) == 40
    for step in range(60):
        if step % 15 == 0:
            w = corners[rng.integers(len(corners), size=len(x))]
        u = mpc(x)
        assert (u @ mpc.inputs.A.T <= mpc.inputs.b + 1e-7).all()
        assert (x @ mpc.states.A.T <= mpc.states.b + 1e-7).all()
        x = x @ a.T + u @ b.T + w


@pytest.mark.parametrize("noise", [INPUT_ERROR, {}], ids=["tube", "nominal"])
def test_the_plan_agrees_with_the_uncondensed_program(noise):
    mpc = TubeMPC(**PAPER, **noise, states=[(-2, 1.5), (-np.inf, 0.7)])
    x, z, v = cp.Parameter(2), cp.Variable((11, 2)), cp.Variable((10, 1))
    members = [(mpc.tube, x - z[0]), (mpc.terminal_set, z[10])]
    members += [pair for i in range(10) for pair in ((mpc.tightened_inputs, v[i]), (mpc.tightened_states, z[i]))]
    problem = cp.Problem(
        cp.Minimize(5 * cp.sum_squares(z[:10]) + cp.sum_squares(v) + cp.quad_form(z[10], mpc.P)),
        [z[1:] == z[:10] @ A.T + v @ B.T, *(region.A @ point <= region.b for region, point in members)],
    )
    states = np.random.default_rng(0).uniform([-2.2, -1], [2.2, 1], (40, 2))
    plan = mpc.plan(states)
    assert 5 < plan.feasible.sum() < 35
    for i, x.value in enumerate(states):
        problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        assert plan.feasible[i] == (problem.status == "optimal")
        if plan.feasible[i]:
            assert_allclose(plan.nominal_states[i], z.value, atol=1e-4)
            assert_allclose(plan.nominal_inputs[i], v.value, atol=1e-4)
            assert_allclose(plan.input[i], v.value[0] + mpc.K @ (x.value - z.value[0]), atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_random_plants_with_one_input_get_an_invariant_terminal_set(seed):
    rng = np.random.default_rng(seed)
    a, b = np.eye(6) + 0.15 * rng.normal(size=(6, 6)), 0.3 * rng.normal(size=(6, 1))
    mpc = TubeMPC(a, b, 1, 1, 12, inputs=(-1, 2))
    assert (mpc.terminal_set.support(mpc.terminal_set.A @ (a + b @ mpc.K)) <= mpc.terminal_set.b + 1e-7).all()


def test_without_constraints_it_is_the_lqr():
    mpc = TubeMPC(A, B, 5, 1, 3)
    assert_allclose(mpc([100, -30]), mpc.K @ [100, -30])


@pytest.mark.parametrize("units", [(1e-4, 1e-4), (1e3, 1e-2)])
def test_units_do_not_matter(paper, units):
    T, force = np.diag(units), 1e3
    weights, b = 5 / np.square(units), T @ B / force
    noise = {"disturbances": (-0.1 * force, 0.1 * force), "disturbance_matrix": b}
    mpc = TubeMPC(T @ A @ np.linalg.inv(T), b, weights, force**-2, 10, inputs=(-force, force), **noise)
    x = np.random.default_rng(0).uniform(-1.5, 1.5, (200, 2))
    assert_allclose(mpc(x @ T) / force, paper(x), atol=5e-3)


def test_tensors_batches_and_order(paper):
    x = torch.tensor(np.random.default_rng(0).uniform(-1, 1, (4, 5, 2)), dtype=torch.float32)
    u = paper(x)
    assert (u.shape, u.dtype) == ((4, 5, 1), torch.float32)
    assert_array_equal(paper(x.flip(0)).flip(0), u)
    assert paper(np.empty((0, 2))).shape == (0, 1)
    assert not paper.plan([0, 3]).feasible
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 2\)"):
        paper([1, 2, 3])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1, 0.1]]}, "A must be a square"),
        ({"A": [[np.nan, 0], [0, 1]]}, "A must hold finite"),
        ({"B": [1, 2, 3]}, "B must have one row for each"),
        ({"B": [0.1, 0]}, "no stabilising solution"),
        ({"Q": [0, 1]}, "no stabilising solution"),
        ({"Q": [[1, 2], [2, 1]]}, "Q must be symmetric and positive semidefinite"),
        ({"R": 0}, "R must be symmetric and positive definite"),
        ({"horizon": 0}, "horizon must be at least 1"),
        ({"inputs": (0, 1)}, "inputs must have the origin in its interior"),
        ({"inputs": (1, -1)}, "holds no number"),
        ({"states": Polytope([[1]], [1])}, "states must have 2 dimensions"),
        ({"disturbances": (-1, 1)}, "pair for each of the 2"),
        ({"disturbances": [(0.1, 0.2), (0, 0)]}, "must contain zero"),
        ({"disturbances": [(0, np.inf), (0, 0)]}, "must be bounded"),
        ({"disturbance_matrix": B}, "but disturbances is not"),
        ({"states": [(-1, 0.01), (-1, 1)], **INPUT_ERROR}, "tightened state set does not surround the origin"),
    ],
)
def test_bad_problems_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        TubeMPC(**PAPER | change)


def test_the_support_of_unbounded_flat_and_empty_polytopes():
    assert_array_equal(Polytope([[1, 0]], [2]).bounds(), [[-np.inf, 2], [-np.inf, np.inf]])
    segment = Polytope([[1, -1], [-1, 1], [1, 0], [-1, 0]], [0, 0, 2, 1])
    assert_allclose(segment.support([[1, 1], [1, -1], [0, -1]]), [4, 0, 1], atol=1e-12)
    assert Polytope([[1], [-1]], [1, -2]).support([1]) == -np.inf


def test_an_operating_point_shifts_the_controller_and_its_sets(paper):
    point, held, x = np.array([3, 0.5]), 2.0, np.random.default_rng(0).uniform(-2, 2, (200, 2))
    moved = TubeMPC(**PAPER | {"inputs": (1, 3)}, **INPUT_ERROR, equilibrium=point, equilibrium_input=held)
    plan, wanted = moved.plan(x + point), paper.plan(x)
    assert 0 < plan.feasible.sum() < len(x)
    assert_allclose(plan.input, wanted.input + held, atol=1e-7)
    assert_allclose(plan.nominal_states, wanted.nominal_states + point, atol=1e-7)
    assert_allclose(plan.nominal_inputs, wanted.nominal_inputs + held, atol=1e-7)
    assert_allclose(moved.terminal_set.bounds(), paper.terminal_set.bounds() + point[:, None], atol=1e-7)
    assert_allclose(moved.tightened_inputs.bounds(), paper.tightened_inputs.bounds() + held, atol=1e-7)


def test_the_input_at_an_operating_point_follows_from_the_model():
    assert TubeMPC(1.2, 1, 1, 1, 3, inputs=(-1, -0.1), states=(1, 4), equilibrium=2)([2]) == pytest.approx([-0.4])
    with pytest.raises(ValueError, match="inputs must have the equilibrium's"):
        TubeMPC(1.2, 1, 1, 1, 3, inputs=(-0.3, 1), equilibrium=2)
    with pytest.raises(ValueError, match="no input holds"):
        TubeMPC(**PAPER, equilibrium=[1, 1])
