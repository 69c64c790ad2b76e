"""The test of a candidate on cells, on the cones of its core, and on single states."""

from __future__ import annotations

import math
import pickle
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from torch_sa._shared import Floats, Slots, balls
from verify._check.arithmetic.matrices import Balls
from verify._check.arithmetic.modes import ieee_arithmetic
from verify._check.arithmetic.precision import exclusive_precision, limits_of
from verify._check.certificate import Rejected
from verify._check.engine.lowering.program import Accuracy, Program, cone_program, pay_for_writing, values_program
from verify._check.engine.reach.decrease import CELL, CONE, POINT, Condition, settle_cells
from verify._check.engine.reach.limits import NO_LIMITS
from verify._check.loop import ShiftedLoop
from verify._check.meter import CELLS, spend
from verify._check.sets.frame import Frame
from verify._check.split.certificate import Candidate
from verify._check.split.taylor import taylor_of
from verify._model.loop import ClosedLoop

_MOST_STEPS = 256
# For each state, so many generators are kept for errors.
_GENERATORS = 4
# A batch is about this much work: enough to hide the cost of handing it to a thread or a process.
_BATCH_UNITS = 3e7


@dataclass(frozen=True, eq=False)
class Verdicts:
    """For each cell: whether its decrease is proved, and a level below which the region misses it.

    `influence` says how much each axis adds to the error. It only guides the search. `steps` counts those of all cells.
    """

    decreases: np.ndarray
    lower_bound: Floats
    influence: Floats
    steps: int


class CellTest:
    """Tests cells, given as an array of shape (cells, 2, n) of their lower and upper corners.

    With `cones`, a cell stands for the cone of all its multiples by a t in (0, candidate.core].
    """

    def __init__(self, loop: ShiftedLoop, candidate: Candidate, cones: bool = False) -> None:
        n = loop.graph.n_inputs
        _require_usable(candidate, n)
        self.loop, self.candidate, self.cones = loop, candidate, cones
        scale = candidate.core if cones else None
        self._taylor = taylor_of(candidate.lyapunov, n, scale)
        self._frame = Frame(np.zeros(n) if cones else loop.tape[:n], candidate.frame)
        self._program = _program(loop, scale)
        inner = inner_limits(loop, candidate)
        # The domain is convex and holds the equilibrium, so for a cone it is enough that its widest end lands in it.
        self._domain = np.nextafter(inner / scale, 0) if scale else np.r_[candidate.box, candidate.bounds]
        self._accuracy = Accuracy(n * min(candidate.steps, _GENERATORS) + n)
        units = self._program.units(self._accuracy) + len(self._taylor.shifts) + 4 * n**3
        self._program.pay_for_room(self._accuracy)
        self.units = candidate.steps * units
        self.batch = int(np.clip(_BATCH_UNITS / self.units, 16, 8192))

    def pay_for(self, count: int) -> None:
        spend(CELLS, count * self.units, 80 * self._taylor.n * count)

    def __call__(self, cells: Floats, called_off: Slots | None = None) -> Verdicts:
        return self._run(CONE if self.cones else CELL, self._frame, cells, called_off)

    def contains(self, states: Floats) -> np.ndarray:
        """Whether each state is proved to lie in the candidate's region."""
        return self._run(POINT, Frame.identity(self._taylor.n, 0), np.stack([states, states], axis=1)).decreases

    def holds(self, frame: Frame, cells: Floats) -> np.ndarray:
        """The same for all states of each cell of a frame."""
        if frame.matrix.shape != self.candidate.frame.shape:
            raise Rejected("a frame does not fit the loop")
        return self._run(POINT, frame, cells).decreases

    @ieee_arithmetic()
    def _run(self, kind: int, start: Frame, cells: Floats, called_off: Slots | None = None) -> Verdicts:
        count, n = len(cells), self._taylor.n
        if cells.shape[1:] != (2, n):
            raise Rejected("a cell does not fit the loop")
        first, later = np.zeros((2, 2 + n + n * n))
        condition = Condition(
            kind=kind,
            steps=int(self.candidate.steps),
            level=float(self.candidate.level),
            core=float(self.candidate.core),
            entrance=start.entrance,
            exit=self._frame.exit,
            domain=np.ascontiguousarray(self._domain, dtype=float),
            taylor=self._taylor,
            no_limits=NO_LIMITS,
            first=first,
            later=later,
        )
        machine = self._program.machine(self._frame.inverse, self._accuracy, called_off, self._taylor)
        holds, lower_bounds, influence = np.zeros(count, dtype=np.int64), np.zeros(count), np.zeros((count, n))
        corners = np.ascontiguousarray(cells, dtype=float)
        steps = settle_cells(machine, condition, corners, count, holds, lower_bounds, influence)
        return Verdicts(holds == 1, lower_bounds, influence, steps)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process builds the test again, once, from the loop and the candidate."""
        return _rebuilt, self._recipe

    @cached_property
    def _recipe(self) -> tuple[bytes, bytes]:
        return pickle.dumps((self.loop.graph, self.loop.guess)), pickle.dumps((self.candidate, self.cones))


def inner_limits(loop: ShiftedLoop, candidate: Candidate) -> Floats:
    """A low and a high limit for each xi, and then for each state's deviation, within which the domain holds it."""
    with exclusive_precision():
        deviations = balls(candidate.bounds) - loop.tape[: len(candidate.bounds), None]
        limits = np.r_[candidate.box, np.where(np.isinf(candidate.bounds), candidate.bounds, _inwards(deviations))]
    if np.isnan(limits).any() or not np.isfinite(candidate.box).all():
        raise Rejected("the domain is not bounded by numbers")
    if not ((limits[:, 0] < 0) & (limits[:, 1] > 0)).all():
        raise Rejected("the equilibrium is not inside the domain")
    return limits


def _inwards(limits: Balls) -> Floats:
    return np.array([(limits_of(low)[1], limits_of(high)[0]) for low, high in limits])


def _require_usable(candidate: Candidate, n: int) -> None:
    if not (candidate.frame.shape == (n, n) and candidate.box.shape == candidate.bounds.shape == (n, 2)):
        raise Rejected("the region does not fit the loop")
    if not (0 < candidate.core <= 1 and 0 < candidate.level < math.inf and 1 <= candidate.steps <= _MOST_STEPS):
        raise Rejected("the core, the level or the number of steps is out of range")


_PROGRAMS: WeakKeyDictionary[ShiftedLoop, dict[float | None, Program]] = WeakKeyDictionary()


def _program(loop: ShiftedLoop, scale: float | None) -> Program:
    """The loop's program for cells, or for the cones of a core of this size. Each is written once."""
    programs, model = _PROGRAMS.setdefault(loop, {}), ClosedLoop.of(loop.graph)
    if scale in programs:
        pay_for_writing(loop.graph)  # the count must not depend on what is kept
    else:
        programs[scale] = cone_program(model, [loop.tape], scale) if scale else values_program(model, loop.equilibrium)
    return programs[scale]


@lru_cache(4)
@ieee_arithmetic()
def _rebuilt(loop: bytes, candidate: bytes) -> CellTest:
    with exclusive_precision():
        return CellTest(_shifted_loop(loop), *pickle.loads(candidate))


@lru_cache(2)
def _shifted_loop(loop: bytes) -> ShiftedLoop:
    return ShiftedLoop(*pickle.loads(loop))
