"""A global proof by an absorbing set: a box that every trajectory enters, and then `reach` from all of that box.

The box comes from the peak-to-peak gain of the loop's linear part, with the bounded terms as its input.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError

from verify._check.absorbing.entering import LinearInclusion
from verify._check.absorbing.region import AbsorbingCertificate
from verify._check.certificate import Rejected
from verify._check.flow.certificate import FlowCertificate
from verify._model import wording
from verify._search.flow.reach import ReachSearch
from verify._search.method import Method
from verify._search.state import Search
from verify._work import pay

DESCRIPTION = "an absorbing box, and flow from all of it"
# Round guesses: the decay over half the horizon, the box's room beyond its bound, and the most numbers in the powers.
_DECAY, _ROOM, _MOST_ENTRIES = 1e-4, 1.01, 2**21


class AbsorbingSearch(Method):
    name = "flow"

    def __init__(self, search: Search) -> None:
        self._search, self._horizon = search, 8
        self._reach: ReachSearch | None = None

    def step(self) -> None:
        goes_on = False
        with suppress(Rejected, ArithmeticError, LinAlgError, MemoryError):
            goes_on = not self._search.counterexample and (
                self._prove(self._reach) if self._reach else self._find_box()
            )
        self.is_finished = not goes_on

    def _find_box(self) -> bool:
        search, specification, n = self._search, self._search.specification, len(self._search.bounds)
        centre = specification.equilibrium
        pay(5e4 * specification.model.graph.starts[-1] + 500 * len(specification.model.graph.nodes) * n**2)
        inclusion, horizon = LinearInclusion.of(specification.model, centre), 8
        if not (decay := np.abs(np.linalg.eigvals(inclusion.matrix.middle)).max()) < 1:
            return False
        while horizon < n or decay ** (horizon / 2) > _DECAY:
            if (horizon := 2 * horizon) * n * n > _MOST_ENTRIES:
                return False
        pay(horizon * (2000 + 100 * n * n))
        memory, forced = inclusion.unrolled(horizon)
        # A state that nothing forces still needs a side with some width.
        forced = np.where(forced > 1e-9 * (1 + np.abs(centre)), forced, 1e-3 * (1 + np.abs(centre)))
        radius = _ROOM * np.linalg.solve(np.eye(n) - memory, forced)
        if not ((radius > 0) & (radius < 1e100)).all():
            return False
        box = centre[:, None] + radius[:, None] * [-1, 1]
        search.report(
            f"seeking a global proof from the absorbing box {wording.spans(box, [], wording.Rounding.OUTWARDS)}"
        )
        asked = replace(specification, initial=box, equilibrium=np.zeros(0))
        self._horizon, self._reach = horizon, ReachSearch(asked, centre, centre, search.call)
        return True

    def _prove(self, reach: ReachSearch) -> bool:
        if not (reach.is_finished or reach.falls_short):
            reach.step()
            return True
        answer = reach.answer(None)[0]
        if answer and answer.certified and (found := answer.certificate).core:
            cells = FlowCertificate(self._search.specification, found.settings, found.core, found.pavings)
            self._search.offer(AbsorbingCertificate(cells, reach.specification.initial, self._horizon), DESCRIPTION)
        return False
