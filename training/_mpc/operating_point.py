"""The state that an MPC steers to, and the input that holds it there."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import null_space

from torch_sa._shared import Floats
from training._arrays import vector
from verify._shared import show

_AT_REST = 1e-6


def read_operating_point(A: Floats, B: Floats, equilibrium: Any, equilibrium_input: Any) -> tuple[Floats, Floats]:
    n, m = B.shape
    state = vector(equilibrium, "equilibrium", n)
    if equilibrium_input is not None:
        return state, vector(equilibrium_input, "equilibrium_input", m)
    held = np.linalg.lstsq(B, state - A @ state, rcond=None)[0] + 0.0
    if (np.abs(A @ state + B @ held - state) <= _AT_REST * np.abs(state).max()).all():
        return state, held
    steady = null_space(np.hstack([A - np.eye(n), B]))[:n]
    nearest = steady @ np.linalg.lstsq(steady, state, rcond=None)[0]
    raise ValueError(
        f"no input holds x+ = A x + B u at the equilibrium {show(state)}; the nearest state that can be held is "
        f"{show(nearest)}. If A and B are a linearisation there, pass equilibrium_input too"
    )
