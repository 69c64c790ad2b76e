"""The conditions on the core: that the loop returns to it, where it settles, and that it converges there."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from torch_sa._shared import Floats, Slots, balls
from verify._check.arithmetic.matrices import frame_inverse
from verify._check.arithmetic.precision import exclusive_precision, limits_of
from verify._check.certificate import Map, Rejected
from verify._check.equilibrium import pay_for_equilibrium, proved_equilibrium
from verify._check.flow.certificate import Convergence, Core
from verify._check.flow.loop import SHRUNK, FlowLoop
from verify._check.flow.tubes import StepBudget, Tubes, TubeTest, sides_to_cut
from verify._check.lyapunov import LevelSet, check_level_set
from verify._check.meter import CELLS, spend
from verify._check.region import Ending
from verify._check.sets.admissible import AdmissibleSet
from verify._check.sets.boxes import bisect, cube, over_all_steps
from verify._check.sets.cells import Cells
from verify._check.sets.frame import Frame
from verify._check.sets.terminal import TerminalSet
from verify._check.small_gain.conditions import ProvedSet, check_small_gain

_FINER_TRIES = 3
# About so many cells may be tried to show that the box about a region keeps the limits.
_HULL_CELLS = 256
# A contraction's stated equilibrium x must be right to one of these shares of 1 + |x|.
_ACCURACIES = 2.0 ** -np.array([20, 28, 36])


@dataclass(frozen=True, eq=False)
class ProvedCore:
    """From the core's cells the loop returns to them within `period` steps, and never leaves `hull`.

    If there is a terminal set by small gain, `kept`, the loop reaches that within so many steps instead. If the cells
    lie in another method's `region`, the loop need not return, and `period` is only a long time.
    """

    cells: Cells
    period: int
    hull: Floats
    ending: Ending
    equilibrium: Floats
    settles_in: Floats
    kept: ProvedSet | None = None
    region: LevelSet | None = None

    @property
    def terminal_set(self) -> TerminalSet:
        """Where a tube may end."""
        return self.kept.starts if self.kept else self.cells

    @property
    def n_tubes(self) -> int:
        """The size of the tree whose tubes proved it."""
        return 1 if self.region else len(self.cells.tree)


def check_core(loop: FlowLoop, core: Core, mapper: Map) -> ProvedCore:
    cells = loop.cells_of(core.paving)
    members = cells.tree.leaves[core.paving.ranks > 0]
    cells.tree.mark(members, 1)
    middle = core.paving.box.mean(axis=1)
    if not cells.tree.covers(np.r_[np.c_[middle, middle], loop.model.parameters]):
        raise Rejected("the core does not hold its centre for every value of the parameters")
    if core.region:
        return _check_landing(loop, core, cells, members, mapper)
    if core.small_gain:
        return _check_small_gain(loop, core, cells, members, mapper)
    returns = _confirmed(returning(loop, cells), cells.tree.cells(members), core.paving.work, mapper, "to return to it")
    period, hull = int(returns.steps.max()), over_all_steps(returns.hull)
    if core.convergence and core.convergence.steps is None:
        point = _check_cones(loop, cells.frame, core.paving.box, core.convergence, mapper)
        _require_stated(core.settles_in, np.c_[point, point])
        return ProvedCore(cells, period, hull, Ending.EQUILIBRIUM, point, np.c_[point, point])
    if core.settles_in is None:
        raise Rejected("the certificate does not say where the loop settles")
    _check_settling(loop, cells.frame, cells.tree.cells(members), core, period, hull, mapper)
    ending, centre = Ending.ULTIMATE_BOUND, np.clip(loop.settings.typical, *core.settles_in.T)
    if core.convergence:
        _check_contraction(loop, cells.frame, core.paving.box, core.convergence, mapper)
        ending = Ending.CONTRACTION if loop.model.is_uncertain else Ending.EQUILIBRIUM
    if ending is Ending.EQUILIBRIUM:
        _require_accurate(loop, cells, centre)
    return ProvedCore(cells, period, hull, ending, centre, core.settles_in)


def _check_landing(loop: FlowLoop, core: Core, cells: Cells, members: Slots, mapper: Map) -> ProvedCore:
    assert core.region is not None
    if core.convergence or core.small_gain or core.settles_in is not None:
        raise Rejected("a core within a region takes its ending from that region alone")
    region = check_level_set(core.region, loop.model, mapper)
    spend(CELLS, len(members) * region.units_a_cell)
    if not region.holds(cells.frame, cells.tree.cells(members)).all():
        raise Rejected("a cell of the core is not proved to lie in its region")
    whole = loop.cells(loop.identity, region.hull).tree.box.T[None]
    if not StepBudget(test := keeping(loop), _HULL_CELLS).confirm(test, whole, mapper):
        raise Rejected("the box about the core's region is not proved to keep the limits")
    return ProvedCore(
        cells, loop.settings.longest, region.hull, region.ending, region.equilibrium, region.settles_in, region=region
    )


def keeping(loop: FlowLoop) -> TubeTest:
    """The states of a cell keep the permanent limits."""
    return loop.tubes(loop.identity, [], earliest=0)


def _check_small_gain(loop: FlowLoop, core: Core, cells: Cells, members: Slots, mapper: Map) -> ProvedCore:
    assert core.small_gain is not None
    if core.convergence or (core.settles_in is None and not core.small_gain.contracts):
        raise Rejected(
            "a terminal set by small gain has no cells for convergence, and must contract or say where it settles"
        )
    proved = check_small_gain(loop.specification, core.small_gain)
    test = entering(loop, cells.frame, proved.starts)
    tubes = _confirmed(test, cells.tree.cells(members), core.paving.work, mapper, "to reach its terminal set")
    hull, settles_in = over_all_steps(np.r_[tubes.hull, [proved.hull]]), core.settles_in
    ending, centre = Ending.CONTRACTION if core.small_gain.contracts else Ending.ULTIMATE_BOUND, loop.settings.typical
    if settles_in is None:
        ending, centre = Ending.EQUILIBRIUM, _held_equilibrium(loop, proved.starts, mapper)
        settles_in = np.c_[centre, centre]
    else:
        _require_stated(settles_in, proved.settles_in)
        if not loop.model.is_uncertain:
            ending = Ending.ULTIMATE_BOUND
    period = int(tubes.steps.max()) + 1
    return ProvedCore(cells, period, hull, ending, np.clip(centre, *settles_in.T), settles_in, proved)


def entering(loop: FlowLoop, frame: Frame, starts: AdmissibleSet) -> TubeTest:
    return replace(loop.tubes(frame, [starts], earliest=0), rows=1, sweeps=True)


def _held_equilibrium(loop: FlowLoop, starts: AdmissibleSet, mapper: Map) -> Floats:
    """One that no uncertain value moves, and whose constant trajectory all others from the set converge to."""
    pay_for_equilibrium(loop.model)
    found = proved_equilibrium(loop.model, loop.settings.typical)
    test, cell = entering(loop, Frame(found.state, loop.identity.matrix), starts), cube(loop.n, 0.0)
    _confirmed(test, np.r_[cell, loop.model.parameters].T[None], 0, mapper, "to hold the equilibrium")
    return found.point


def returning(loop: FlowLoop, cells: Cells) -> TubeTest:
    """After at least one step, a tube lies within the core again."""
    return replace(loop.tubes(cells.frame, [cells], earliest=1), rows=1, sweeps=True)


def settling(loop: FlowLoop, frame: Frame, steps: int, period: int) -> TubeTest:
    """The last row of its hull holds the states from `steps` to `steps + period` steps after a visit to the core."""
    return replace(loop.tubes(frame, [], earliest=steps + period), rows=steps + 1, sweeps=True)


def cone_scale(loop: FlowLoop, frame: Frame, box: Floats, guess: Floats) -> float:
    """A bound on the box's distance from the equilibrium, in the frame's greatest coordinate."""
    if frame.matrix[:, loop.n :].any():
        raise Rejected("the frame of a core with cones must not move with the parameters")
    state = proved_equilibrium(loop.model, guess).state
    with exclusive_precision():
        offsets = frame_inverse(frame.matrix[:, : loop.n]) @ (balls(frame.origin) - state)
        scale = np.max([limits_of(abs(end))[1] for end in (offsets[:, None] + balls(box)).ravel()])
    if not 0 < scale < 1e100:
        raise Rejected("the core's size is out of range")
    return float(scale)


def reaches_a_face(cells: Floats, n: int) -> np.ndarray:
    """Every state is a multiple of one on the unit cube's surface, so the cells within the cube need no proof."""
    return np.asarray((np.abs(cells[..., :n]) >= 1).any(axis=(1, 2)))


def well_within(box: Floats) -> Floats:
    return box + (1 - SHRUNK) * np.ptp(box, axis=1)[:, None] * [1, -1]


def _confirmed(test: TubeTest, cells: Floats, work: int, mapper: Map, claim: str) -> Tubes:
    tubes = StepBudget(test, work).confirm(test, cells, mapper)
    if tubes is None:
        raise Rejected(f"a cell of the core is not proved {claim}")
    return tubes


def _check_cones(loop: FlowLoop, frame: Frame, box: Floats, convergence: Convergence, mapper: Map) -> Floats:
    """Returns the equilibrium in floats."""
    pay_for_equilibrium(loop.model)
    test = loop.cones(convergence.equilibrium, frame, cone_scale(loop, frame, box, convergence.equilibrium))
    tree = loop.cells(frame, cube(loop.n, 1.0), convergence.cuts).tree
    budget = StepBudget(test, convergence.work)
    if not budget.confirm(test, tree.cells(tree.leaves), mapper, lambda cells: reaches_a_face(cells, loop.n)):
        raise Rejected("a cone of the core is not proved to shrink")
    return proved_equilibrium(loop.model, convergence.equilibrium).point


def _require_stated(stated: Floats | None, found: Floats) -> None:
    if stated is not None and not _holds(stated, found):
        raise Rejected("the loop is not proved to settle in the stated box")


def _holds(outer: Floats, inner: Floats) -> bool:
    return outer.shape == inner.shape and bool(((outer[:, 0] <= inner[:, 0]) & (inner[:, 1] <= outer[:, 1])).all())


def _check_settling(
    loop: FlowLoop, frame: Frame, cells: Floats, core: Core, period: int, hull: Floats, mapper: Map
) -> None:
    assert core.settles_in is not None
    for _ in range(_FINER_TRIES if core.settling and not _holds(core.settles_in, hull) else 0):
        test = settling(loop, frame, core.settling, period)
        tubes = _confirmed(test, cells, len(cells) * test.latest, mapper, "to stay within the limits")
        hull = np.clip(tubes.hull[-1], hull[:, :1], hull[:, 1:])
        if _holds(core.settles_in, hull) or len(tubes.influence) != len(cells):
            break
        cells = bisect(cells, sides_to_cut(cells, tubes.influence))
    _require_stated(core.settles_in, hull)


def _check_contraction(loop: FlowLoop, frame: Frame, box: Floats, convergence: Convergence, mapper: Map) -> None:
    """A fixed point of K steps could lie on a periodic orbit, unless K + 1 steps end in the box too."""
    steps, tree = convergence.steps or 0, loop.cells(frame, box, convergence.cuts).tree
    if steps < 1:
        raise Rejected("a contraction needs at least one step")
    if loop.model.n_roundings:
        raise Rejected("two trajectories do not share their rounding errors, so a contraction says nothing of them")
    cells = tree.cells(tree.leaves)
    _confirmed(
        loop.contraction(frame, box, steps, steps),
        loop.with_differences(cells),
        convergence.work,
        mapper,
        "to contract",
    )
    once_more = replace(loop.tubes(frame, [loop.proved(frame, well_within(box))], steps + 1), latest=steps + 1)
    _confirmed(once_more, cells, convergence.work, mapper, "to hold an equilibrium")


def _require_accurate(loop: FlowLoop, core: Cells, point: Floats) -> None:
    """A small cube about the point reaches the core, and returns to itself for ever. So it holds the equilibrium."""
    frame, sizes = Frame(point, core.frame.matrix), 1 + np.abs(point)
    for half_width in _ACCURACIES * (sizes / np.abs(frame.matrix).sum(axis=1)).min():
        small = loop.proved(frame, cube(loop.n, half_width))
        tests, cell = (loop.tubes(frame, [core], earliest=0), returning(loop, small)), small.tree.box.T[None]
        if all(StepBudget(test, 0).confirm(test, cell, map) for test in tests):
            return
    raise Rejected("the equilibrium is not proved to lie at the stated state")
