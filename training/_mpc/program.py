"""One quadratic program, solved for many states."""

from __future__ import annotations

import daqp  # type: ignore[import-not-found]
import numpy as np

from torch_sa._shared import Floats

_OPTIMAL, _INEXACT, _INFEASIBLE = 1, 4, -1
_TOLERANCE = 1e-9
_INEXACT_TOLERANCE = 1e-6


class Program:
    """Minimise y' H y subject to G y <= g + S x, where H is positive definite and g is positive."""

    def __init__(self, H: Floats, G: Floats, g: Floats, S: Floats) -> None:
        # In the solver's variables the cost is the squared length and the nearest constraint is at distance 1.
        change = np.linalg.inv(np.linalg.cholesky(H)).T
        rows, shifts = G @ change / g[:, None], S / g[:, None]
        lengths = np.linalg.norm(rows, axis=1)
        longest = lengths.max(initial=0) or 1.0
        movable = lengths > 1e-13 * longest
        self._change = change / longest
        self._rows = np.ascontiguousarray(rows[movable] / lengths[movable, None])
        self._offsets = longest / lengths[movable]
        self._shifts, self._fixed = shifts[movable], shifts[~movable]

    def solve(self, states: Floats) -> Floats:
        """The minimiser for each row x, or NaN where there is none."""
        size = len(self._change)
        solutions = np.full((len(states), size), np.nan)
        model, idle = None, np.zeros(len(self._rows), dtype=np.intc)
        for i in np.flatnonzero((states @ self._fixed.T >= -1 - _TOLERANCE).all(axis=1)):
            limits = self._offsets * (1 + self._shifts @ states[i])
            if limits.min(initial=0) >= 0:
                solutions[i] = 0
                continue
            if model is None:
                model = daqp.Model()
                model.setup(np.eye(size), np.zeros(size), self._rows, self._offsets.copy())
                model.settings = {"primal_tol": _TOLERANCE}
            # A cold start makes each answer independent of the states before it.
            model.update(bupper=limits, sense=idle.copy())
            solution, _, status, _ = model.solve()
            if status == _OPTIMAL or (status == _INEXACT and self._nearly_meets(solution, limits)):
                solutions[i] = solution
            elif status != _INFEASIBLE:
                raise RuntimeError(f"DAQP stopped with exit flag {status} at the state {states[i].tolist()}")
        return solutions @ self._change.T

    def _nearly_meets(self, solution: Floats, limits: Floats) -> bool:
        """The facets of a nearly flat tube are nearly parallel, and rounding then keeps DAQP from its tolerance."""
        return bool((self._rows @ solution - limits).max() <= _INEXACT_TOLERANCE * max(1, np.abs(solution).max()))
