"""Following the tubes of many cells, on any core or process."""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from torch_sa._shared import Floats, Slots
from verify._check.arithmetic.modes import ieee_arithmetic
from verify._check.batches import mapped
from verify._check.certificate import Map, Rejected
from verify._check.engine.lowering.program import MOST_GENERATORS, Accuracy, Program
from verify._check.engine.reach.limits import HOLDS, NO_LIMITS, UNKNOWN, Limits
from verify._check.engine.reach.terminal import Sets
from verify._check.engine.reach.tubes import Outcomes, ReachAvoid, follow_cells
from verify._check.meter import CALL, CELLS, spend
from verify._check.sets.boxes import bisect, empty_hull, hull_of
from verify._check.sets.frame import Frame
from verify._check.sets.terminal import NO_SETS
from verify._work import pay

LONGEST = 10**6
# A batch is about this much work: enough to hide the cost of handing it to a thread or a process.
_BATCH_UNITS, _FEWEST_BATCHES = 5e7, 8
# Another release or processor may round differently, so a stored cell that fails is cut further, within these limits.
_MORE_ROUNDS, _MORE_WORK, _SPARE_TUBES = 12, 3, 32
# Spare tubes are paid for at their greatest length, so there are fewer where they would be more than this much work.
_SPARE_UNITS = 6e10
# The price of a step covers looking for its states in so many pavings.
_TERMINALS_INCLUDED = 4
# Of the rows of an admissible set, about this share must be applied to the zonotope of a tube that ends in it.
_LANDING_SHARE = 0.25
# What a search pays at each step for each set that it looks in.
_PER_SET = 130


class Recipe:
    """A program, which another process writes again, once, from the same arguments."""

    def __init__(self, write: Callable[..., Program], *arguments: Any) -> None:
        self._source, self.program = (write, arguments), write(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rewritten, (self._pickled,)

    @cached_property
    def _pickled(self) -> bytes:
        return pickle.dumps(self._source)


@lru_cache(4)
@ieee_arithmetic()
def _rewritten(source: bytes) -> Recipe:
    write, arguments = pickle.loads(source)
    return Recipe(write, *arguments)


@dataclass(frozen=True, eq=False)
class Tubes:
    """For each cell its verdict, its last step, the set that it reached, and each side's influence on its errors.

    `hull` has the limits of every proved cell's states, step by step. If it has as many rows as were asked for, the
    last stands for all later steps. `work` has what each tube cost, in steps.
    """

    verdicts: Slots
    steps: Slots
    terminals: Slots
    influence: Floats
    hull: Floats
    work: Slots

    @property
    def hold(self) -> np.ndarray:
        return self.verdicts == HOLDS

    def of(self, cells: np.ndarray) -> Tubes:
        """Those of some cells, which must include all that hold."""
        return Tubes(
            self.verdicts[cells],
            self.steps[cells],
            self.terminals[cells],
            self.influence[cells],
            self.hull,
            self.work[cells],
        )

    @classmethod
    def join(cls, parts: Iterable[Tubes]) -> Tubes:
        """The hulls are merged as they come, so that only one is kept."""
        arrays, hulls = [], list[Floats]()
        for part in parts:
            arrays.append((part.verdicts, part.steps, part.terminals, part.influence, part.work))
            hulls = [hull_of([*hulls, part.hull]) if len(part.hull) or not hulls else hulls[0]]
        verdicts, steps, terminals, influence, work = (np.concatenate(group) for group in zip(*arrays, strict=True))
        return cls(verdicts, steps, terminals, influence, hulls[0], work)


@dataclass(frozen=True, eq=False)
class TubeTest:
    """Tests cells of the frame `start`, in an array of shape (cells, 2, sides). `ReachAvoid` says what they must do.

    `disturbances` has the shape (steps, disturbances, 2). A batch takes at most `budget` steps, and leaves the cells
    that it does not finish unknown.
    """

    recipe: Recipe
    metric: Floats
    generators: int
    start: Frame
    disturbances: Floats
    earliest: int
    latest: int
    terminals: Sets = NO_SETS
    domains: Sets = NO_SETS
    limits: Limits = NO_LIMITS
    rows: int = 0
    sweeps: bool = False
    error_ratio: float = math.inf
    error_margin: float = math.inf
    budget: int = 2**62
    ellipsoid: bool = False
    leap: float = 0.0

    def __post_init__(self) -> None:
        layout = self.recipe.program.layout
        if not (0 <= self.earliest <= self.latest <= LONGEST and 0 <= self.generators <= MOST_GENERATORS):
            raise Rejected("a number of steps or of generators is out of range")
        shapes = self.metric.shape, self.start.matrix.shape, self.disturbances.shape[1:]
        if shapes != ((layout.n_states,) * 2, (layout.n_states, self.recipe.program.width), (layout.n_disturbances, 2)):
            raise Rejected("a frame, the metric or the disturbances do not fit the loop")
        if any(sets.n_sets and sets.width != self.recipe.program.width for sets in (self.terminals, self.domains)):
            raise Rejected("a terminal set does not fit the loop")

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(self.generators, self.ellipsoid, self.leap)

    @property
    def units(self) -> float:
        """The work of one step."""
        return self.recipe.program.units(self.accuracy)

    @property
    def landing_units(self) -> float:
        """The most work of the test that ends a tube in an admissible set."""
        return self.terminals.most_rows * (60 + self.recipe.program.width * (4 + self.generators / 12))

    @property
    def hull_bytes(self) -> int:
        return 16 * min(self.rows, self.latest + 1) * len(self.metric)

    def on(self, cells: Floats, mapper: Map, steps_each: float | None = None) -> Tubes:
        """The tubes of all cells, in batches for the mapper. `steps_each` is a guess that sizes the batches."""
        size = _BATCH_UNITS / (self.units * (steps_each or self.latest / 4 + 1))
        size = int(max(1, min(size, len(cells) / _FEWEST_BATCHES), size / 16))
        parts = [cells[first : first + size] for first in range(0, len(cells), size)] or [cells]
        spend(CELLS, len(parts) * (20 * CALL + self.hull_bytes) + len(cells) * self.landing_units)
        return self.paid(Tubes.join(mapped(self, parts, mapper)), len(parts))

    def paid(self, tubes: Tubes, batches: int = 1) -> Tubes:
        """Count their work, if they are a search's."""
        landings = _LANDING_SHARE * self.landing_units * np.count_nonzero(tubes.hold & (tubes.terminals == 0))
        looking = _PER_SET * (self.terminals.n_sets + self.domains.n_sets)
        pay(20 * CALL * batches + (self.units + looking) * tubes.work.sum() + landings)
        return tubes

    @ieee_arithmetic()
    def __call__(self, cells: Floats, called_off: Slots | None = None) -> Tubes:
        program, count = self.recipe.program, len(cells)
        n, rows = program.layout.n_states, min(self.rows, self.latest + 1)
        if cells.shape[1:] != (2, program.width):
            raise Rejected("a cell does not fit the loop")
        verdicts, steps, terminals = np.full((3, count), [[UNKNOWN], [0], [-1]], dtype=np.int64)
        influence, hull = np.zeros((count, program.width)), empty_hull(rows, n)
        work = np.ones(count)
        outcomes = Outcomes(
            verdicts, steps, terminals, influence, rows, bool(self.sweeps), hull, np.empty_like(hull), work
        )
        budget = np.array([self.budget], dtype=np.int64)
        machine = program.machine(self.metric, self.accuracy, called_off)
        follow_cells(machine, self._task(), np.ascontiguousarray(cells, dtype=float), count, outcomes, budget)
        return Tubes(
            verdicts,
            steps,
            terminals,
            influence,
            hull[: steps[verdicts == HOLDS].max(initial=-1) + 1].copy(),
            np.ceil(work).astype(np.int64),
        )

    def _task(self) -> ReachAvoid:
        return ReachAvoid(
            earliest=int(self.earliest),
            latest=int(self.latest),
            terminals=self.terminals,
            domains=self.domains,
            error_ratio=float(self.error_ratio),
            error_margin=float(self.error_margin),
            entrance=self.start.entrance,
            n_signals=len(self.disturbances),
            disturbances=np.ascontiguousarray(self.disturbances, dtype=float),
            limits=self.limits,
        )


class StepBudget:
    """The steps that a certificate may take: a few times those that it states. They are paid for in advance."""

    def __init__(self, test: TubeTest, stated: int) -> None:
        self._steps_each: float | None = None
        self._spare = int(np.clip(_SPARE_UNITS / ((test.latest + 1) * test.units), 2, _SPARE_TUBES))
        self._left = _MORE_WORK * stated + self._spare * test.latest
        test.recipe.program.pay_for_room(test.accuracy)
        spend(CELLS, self._left * test.units, 4 * test.hull_bytes)
        self._terminals_paid: float = _TERMINALS_INCLUDED

    def confirm(
        self, test: TubeTest, cells: Floats, mapper: Map, is_needed: Callable[[Floats], np.ndarray] | None = None
    ) -> Tubes | None:
        """The tubes of the cells, cut further where they fail; or None if that does not help in time."""
        self._pay_for_terminals(test)
        proved = []
        for _ in range(_MORE_ROUNDS):
            spend("its cells", 0, 6 * cells.nbytes)
            cells = cells if is_needed is None else cells[is_needed(cells)]
            tubes = Tubes.join(self._in_parts(test, cells, mapper))
            holds = tubes.hold
            proved.append(tubes.of(holds))
            if holds.all():
                return Tubes.join(proved)
            if self._left < 0:
                break
            cells = bisect(cells[~holds], sides_to_cut(cells[~holds], tubes.influence[~holds]))
        return None

    def _pay_for_terminals(self, test: TubeTest) -> None:
        more = max(test.terminals.n_rows / test.recipe.program.width - self._terminals_paid, 0)
        spend(CELLS, max(self._left, 0) * more * (100 + test.start.matrix.size))
        self._terminals_paid += more

    def _in_parts(self, test: TubeTest, cells: Floats, mapper: Map) -> Iterator[Tubes]:
        """Go in parts that could not overdraw the allowance by much, however long their tubes."""
        while len(cells) and self._left >= 0:
            count = self._left // (test.latest + 1) + self._spare
            yield (tubes := test.on(cells[:count], mapper, self._steps_each))
            self._steps_each = float(tubes.work.mean())
            cells, self._left = cells[count:], self._left - int(tubes.work.sum())
        yield replace(test, budget=-1)(cells)


def sides_to_cut(cells: Floats, influence: Floats) -> Slots:
    """The side of most influence; where none has any, the widest by its share of the widest cell's."""
    widths = cells[:, 1] - cells[:, 0]
    shares = widths / np.maximum(widths.max(axis=0, initial=0), 1e-300)
    influence = np.where(np.isfinite(influence) & (widths > 0), influence, 0)
    return np.where(influence.max(axis=1, initial=0) > 0, influence.argmax(axis=1), shares.argmax(axis=1))
