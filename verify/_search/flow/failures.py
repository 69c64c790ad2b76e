"""Why a cell's tube failed: the limit that it could not be shown to keep, and what widened it."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np

from torch_sa._shared import Floats
from verify._check.flow.loop import FlowLoop
from verify._check.sets.frame import Frame
from verify._model import wording
from verify._search import reasons
from verify._search.flow.dynamics import Dynamics
from verify._search.flow.tuning import TUNING
from verify._simulation.rollouts import Simulator
from verify._simulation.widening import apportion, work_to_apportion
from verify._work import spent


@dataclass(frozen=True, eq=False)
class FailedCell:
    """Its tube was followed for so many `steps`. It `is_late` if no tube is followed for longer."""

    loop: FlowLoop
    frame: Frame
    cell: Floats
    timed: bool
    steps: int
    is_late: bool

    def work(self, step: Simulator) -> float:
        test = self.loop.tubes(self.frame, [], self.steps, self.timed)
        tubes = 2 + (test.limits.n_quantities + test.limits.n_boxes).bit_length()
        return work_to_apportion(step, self.steps) + tubes * (self.steps + 1) * test.units

    def explained(self, step: Simulator) -> str:
        def to_states(points: Floats) -> Floats:
            return np.c_[self.frame.states(points), points[:, self.loop.n :]]

        sources = apportion(step, self.cell, to_states, self.steps, self.loop.settings.metric)
        return reasons.failed_cell(self.steps, self._fate(), sources)

    def _fate(self) -> str:
        """The tube is followed again, with only the first so many limits."""
        test, specification = self.loop.tubes(self.frame, [], self.steps, self.timed), self.loop.specification
        limits, n_limits = test.limits, test.limits.n_quantities + test.limits.n_boxes

        def fails(count: int) -> bool:
            n_boxes = max(count - limits.n_quantities, 0)
            some = replace(test, limits=limits._replace(n_quantities=count - n_boxes, n_boxes=n_boxes))
            return not some.paid(some(self.cell[None])).hold[0]

        if not fails(n_limits):
            return "is not shown to be in a terminal set" if self.is_late else "has grown too wide"
        if count := bisect_left(range(n_limits), True, key=fails):
            limit = wording.limit_named(specification, count - 1, specification.model.state_names)
            return f"is not shown to keep {limit}"
        return "overflows, or reaches where the loop may be undefined or cannot be integrated"


class Explanation:
    """The words for a recent failure. They are found during the search, since at its time limit there is no time."""

    def __init__(self) -> None:
        self.text: str | None = None
        self._due, self.lacks_a_terminal_set = 0.0, False

    def note_no_terminal_set(self, dynamics: Dynamics) -> None:
        if dynamics.model.is_uncertain and not self.lacks_a_terminal_set:
            steps = int(min(4 * dynamics.time_constant, TUNING.excursion_steps))
            cell = np.c_[np.tile(dynamics.centre, (2, 1)), dynamics.model.parameters.T]
            if _is_cheap(work_to_apportion(dynamics.step, steps), True):
                sources = apportion(dynamics.step, cell, np.asarray, steps, np.linalg.inv(dynamics.axes).astype(float))
                self.text = reasons.widened("a tube from the equilibrium", sources)
        self.lacks_a_terminal_set = True

    def update(self, failed: FailedCell | None, step: Simulator, is_last: bool = False) -> None:
        if failed is None or not (is_last or spent() >= self._due):
            return
        if _is_cheap(failed.work(step), is_last):
            self.text, self._due = failed.explained(step), TUNING.growth * spent()
        else:
            self._due = TUNING.gain * spent()


def _is_cheap(work: float, is_last: bool) -> bool:
    """Beside the work so far. A search that may yet succeed spares less."""
    return work <= (spent() / 2 + TUNING.cheap_work if is_last else TUNING.explaining * spent())
