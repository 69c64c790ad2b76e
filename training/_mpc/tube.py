"""Tube model predictive control of a linear plant."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.linalg import block_diag, solve_discrete_are

from torch_sa._shared import Floats
from training._arrays import numbers, whole
from training._mpc.invariant import maximal_invariant_set, robust_invariant_set
from training._mpc.operating_point import read_operating_point
from training._mpc.polytope import Polytope, read_set
from training._mpc.program import Program
from verify._shared import show


@dataclass(frozen=True, eq=False)
class Plan:
    """The MPC's answer at states of shape (..., n), with m inputs.

    Attributes:
        feasible: whether each state has a plan, of shape (...,). Where it has none, the rest is NaN.
        input: u, of shape (..., m).
        nominal_states: z, of shape (..., horizon + 1, n).
        nominal_inputs: v, of shape (..., horizon, m).
    """

    feasible: np.ndarray
    input: Floats
    nominal_states: Floats
    nominal_inputs: Floats


class TubeMPC:
    """The controller u = v_0 + K (x - z_0) for x+ = A x + B u + G w, where z and v solve

        minimise    the sum over i < horizon of z_i' Q z_i + v_i' R v_i, plus z_N' P z_N
        subject to  z_(i+1) = A z_i + B v_i,  x - z_0 in `tube`,  z_N in `terminal_set`,
                    v_i in `tightened_inputs`,  z_i in `tightened_states`.

    K and P are those of the LQR. From a feasible state, the loop keeps to `inputs` and `states` whatever the
    disturbances do. Without disturbances the tube is a point, and this is nominal MPC.

    Args:
        A, B: the plant. A one-dimensional B is a single input.
        Q, R: the weights, each a matrix, its diagonal, or a multiple of the identity. Q must see every mode of A.
        horizon: the number of steps N.
        inputs, states, disturbances: each a `Polytope`, or a (low, high) pair for each coordinate. They may be
            lopsided. The first two must surround the equilibrium, and may be unbounded. The last must be bounded and
            contain zero. If the tube leaves no room inside a constraint, a ValueError names that constraint.
        disturbance_matrix: G, by default the identity. B makes w an error in the input.
        equilibrium: the state to steer to, by default the origin. The cost is of the deviations from it, while the
            constraints, states and inputs are absolute.
        equilibrium_input: the input there, by default the least one that holds x+ = A x + B u there. If it is given,
            A and B are taken as a linearisation, which acts on the deviations.

    Attributes:
        K, P: the LQR's gain, with u = K x in deviations, and its cost matrix.
        horizon, equilibrium, equilibrium_input: as given, or their defaults.
        inputs, states: the constraints, each as a `Polytope`.
        tube: a robustly invariant `Polytope` of errors x - z, which contains the minimal one.
        tightened_inputs, tightened_states: the constraints on v and z, each a `Polytope`.
        terminal_set: the maximal invariant `Polytope` of the LQR under the tightened constraints.
    """

    def __init__(
        self,
        A: Any,
        B: Any,
        Q: Any,
        R: Any,
        horizon: int,
        *,
        inputs: Any = None,
        states: Any = None,
        disturbances: Any = None,
        disturbance_matrix: Any = None,
        equilibrium: Any = None,
        equilibrium_input: Any = None,
    ) -> None:
        A = np.atleast_2d(numbers(A, "A"))
        if A.ndim != 2 or A.shape[0] != A.shape[1]:
            raise ValueError(f"A must be a square matrix, but has shape {A.shape}")
        B = _columns(B, "B", len(A))
        n, m = B.shape
        Q, R = _weight(Q, "Q", n, definite=False), _weight(R, "R", m, definite=True)
        self.horizon = whole(horizon, "horizon")
        self.equilibrium, self.equilibrium_input = read_operating_point(A, B, equilibrium, equilibrium_input)
        self.inputs, self.states = read_set(inputs, "inputs", m), read_set(states, "states", n)
        inputs = _about(self.inputs, self.equilibrium_input, "inputs")
        states = _about(self.states, self.equilibrium, "states")
        if disturbances is None and disturbance_matrix is not None:
            raise ValueError("disturbance_matrix is given, but disturbances is not")
        G = np.eye(n) if disturbance_matrix is None else _columns(disturbance_matrix, "disturbance_matrix", n)
        noise = _disturbances(disturbances, G.shape[1])

        self.K, self.P = _lqr(A, B, Q, R)
        closed, normals = A + B @ self.K, np.vstack([self.inputs.A @ self.K, self.states.A])
        self._is_nominal = not noise.support(np.vstack([G, -G])).any()
        point = read_set(np.zeros((n, 2)), "tube", n)
        self.tube = point if self._is_nominal else robust_invariant_set(closed, G, noise, normals)
        inputs = _tightened(inputs, self.tube.support(inputs.A @ self.K), "input", self.equilibrium_input)
        states = _tightened(states, self.tube.support(states.A), "state", self.equilibrium)
        terminal = maximal_invariant_set(closed, Polytope(normals, np.concatenate([inputs.b, states.b])))
        self.tightened_inputs = _moved(inputs, self.equilibrium_input)
        self.tightened_states, self.terminal_set = _moved(states, self.equilibrium), _moved(terminal, self.equilibrium)

        self._z, self._v = _predictions(A, B, self.K, self.horizon)
        self._program = self._condense(R + B.T @ self.P @ B, inputs, states, terminal)

    def __call__(self, states: Any) -> Any:
        """The input at states of shape (..., n), and NaN at infeasible ones. A tensor gives a tensor."""
        x, variables = self._optimise(states)
        u = self._input(x, variables)
        if not isinstance(states, torch.Tensor):
            return u
        return torch.from_numpy(u).to(states.device, states.dtype if states.is_floating_point() else None)

    def plan(self, states: Any) -> Plan:
        """Feasibility, the input and the nominal trajectory at states of shape (..., n), as arrays."""
        x, variables = self._optimise(states)
        z, v = (np.tensordot(variables, maps, (-1, -1)) for maps in (self._z, self._v))
        return Plan(
            ~np.isnan(variables[..., -1]), self._input(x, variables), z + self.equilibrium, v + self.equilibrium_input
        )

    def __repr__(self) -> str:
        return f"<TubeMPC of {self.K.shape[1]} states and {self.K.shape[0]} inputs, with horizon {self.horizon}>"

    def _condense(self, curvature: Floats, inputs: Polytope, states: Polytope, terminal: Polytope) -> Program:
        """In deviations, with v_i = K z_i + c_i the cost is z_0' P z_0 plus the sum of c_i' (R + B' P B) c_i."""
        n = len(self.P)
        parts = [*((inputs, v) for v in self._v), *((states, z) for z in self._z[:-1]), (terminal, self._z[-1])]
        G, g = np.vstack([part.A @ maps for part, maps in parts]), np.concatenate([part.b for part, _ in parts])
        H = block_diag(self.P, *[curvature] * self.horizon)
        if self._is_nominal:
            return Program(H[n:, n:], G[:, n:], g, -G[:, :n])
        S = np.vstack([np.zeros((len(g), n)), -self.tube.A])
        return Program(H, np.vstack([G, -self.tube.A @ self._z[0]]), np.concatenate([g, self.tube.b]), S)

    def _optimise(self, states: Any) -> tuple[Floats, Floats]:
        """The states' deviations as an array, and the optimal (z_0, c) at each."""
        x, n = numbers(states, "states"), len(self.P)
        if x.shape[-1:] != (n,):
            raise ValueError(f"states must have shape (..., {n}), not {x.shape}")
        x = x - self.equilibrium
        variables = self._program.solve(x.reshape(-1, n))
        if self._is_nominal:
            variables = np.hstack([np.where(np.isnan(variables[:, :1]), np.nan, x.reshape(-1, n)), variables])
        return x, variables.reshape(*x.shape[:-1], variables.shape[1])

    def _input(self, x: Floats, variables: Floats) -> Floats:
        m, n = self.K.shape
        return self.equilibrium_input + x @ self.K.T + variables[..., n : n + m]


def _lqr(A: Floats, B: Floats, Q: Floats, R: Floats) -> tuple[Floats, Floats]:
    fault = "the LQR has no stabilising solution: B must reach every unstable mode of A, and Q must see every mode"
    try:
        P = solve_discrete_are(A, B, Q, R)
        np.linalg.cholesky(P)
    except (np.linalg.LinAlgError, ValueError):
        raise ValueError(fault) from None
    K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    if np.abs(np.linalg.eigvals(A + B @ K)).max() > 1 - 1e-9:
        raise ValueError(fault)
    return K, P


def _predictions(A: Floats, B: Floats, K: Floats, horizon: int) -> tuple[Floats, Floats]:
    """The matrices that give each z_i and v_i from (z_0, c). Predicting under K keeps them bounded."""
    n, m = B.shape
    variables = np.eye(n + horizon * m)
    z, v = [variables[:n]], []
    for correction in np.split(variables[n:], horizon):
        v.append(K @ z[-1] + correction)
        z.append(A @ z[-1] + B @ v[-1])
    return np.array(z), np.array(v)


def _tightened(allowed: Polytope, used: Floats, kind: str, centre: Floats) -> Polytope:
    tightened = Polytope(allowed.A, allowed.b - used)
    if (tightened.b > 0).all():
        return tightened
    worst = np.argmax(used / allowed.b)
    fault = "is empty" if tightened.support(0 * centre) < 0 else f"does not surround {_place(centre)}"
    raise ValueError(
        f"the tightened {kind} set {fault}: the tube takes up {used[worst]:.4g} along "
        f"{(allowed.A[worst] + 0.0).tolist()}, where {kind}s allows {allowed.b[worst]:.4g}; "
        f"shrink disturbances, widen {kind}s, or change Q and R"
    )


def _columns(value: Any, name: str, n: int) -> Floats:
    matrix = np.atleast_1d(numbers(value, name))
    if matrix.ndim > 2 or len(matrix) != n or not matrix.size:
        raise ValueError(f"{name} must have one row for each of the {n} states, but has shape {matrix.shape}")
    return matrix.reshape(n, -1)


def _weight(value: Any, name: str, size: int, definite: bool) -> Floats:
    matrix = numbers(value, name)
    if matrix.shape not in ((), (size,), (size, size)):
        raise ValueError(f"{name} must be a number or have shape ({size},) or ({size}, {size}), not {matrix.shape}")
    matrix = matrix if matrix.ndim == 2 else matrix * np.eye(size)
    scale, least = np.abs(matrix).max(), np.linalg.eigvalsh(matrix)[0]
    if np.abs(matrix - matrix.T).max() > 1e-6 * scale or (least <= 0 if definite else least < -1e-12 * scale):
        raise ValueError(f"{name} must be symmetric and positive {'' if definite else 'semi'}definite")
    return (matrix + matrix.T) / 2


def _about(allowed: Polytope, centre: Floats, name: str) -> Polytope:
    """The allowed deviations from the centre."""
    deviations = _moved(allowed, -centre)
    if (deviations.b <= 0).any():
        raise ValueError(f"{name} must have {_place(centre)} in its interior")
    return deviations


def _moved(polytope: Polytope, shift: Floats) -> Polytope:
    return Polytope(polytope.A, polytope.b + polytope.A @ shift)


def _place(centre: Floats) -> str:
    return f"the equilibrium's {show(centre)}" if centre.any() else "the origin"


def _disturbances(value: Any, size: int) -> Polytope:
    noise = read_set(np.zeros((size, 2)) if value is None else value, "disturbances", size)
    if (noise.b < 0).any():
        raise ValueError("disturbances must contain zero; move a constant disturbance into the model")
    if not np.isfinite(noise.bounds()).all():
        raise ValueError("disturbances must be bounded")
    return noise
