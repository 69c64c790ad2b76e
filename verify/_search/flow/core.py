"""The search for a core: with cones if the equilibrium stays put, and else as small as the loop's excursions allow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from torch_sa._shared import Floats
from verify._check.certificate import Rejected
from verify._check.flow.certificate import Convergence, Core, Paving, Settings
from verify._check.flow.core import cone_scale, reaches_a_face, returning, well_within
from verify._check.flow.loop import FlowLoop
from verify._check.flow.proof import FlowProof
from verify._check.flow.stationary import stationary_state
from verify._check.flow.tubes import Tubes
from verify._check.sets.boxes import cube, over_all_steps
from verify._check.sets.frame import Frame
from verify._check.sets.tree import Tree
from verify._model.specification import Specification
from verify._runtime.deadline import Deadline
from verify._runtime.workers import Workers
from verify._search.flow.cutting import Bisection
from verify._search.flow.dynamics import MOST_SUBSTEPS, Dynamics
from verify._search.flow.settling import tighten

_CONE_SIZES = 2.0 ** -np.arange(5, 30, 6)
_MARGINS = (1.08, 1.3, 2.0, 4.0)
_LEAST_SIZE, _NEAR = 2.0**-26, 0.01
# A box to settle in that is this share of the states' scales is not worth narrowing.
_NEGLIGIBLE = 1e-7
# Each pass over the sizes allows so many tubes for each.
_EFFORTS = (1, 200, 20_000)
# The stated box is this much wider than the proved one, so that another processor confirms it too.
_SLACK = 0.002


@dataclass(frozen=True, eq=False)
class CoreSearch:
    loop: FlowLoop
    dynamics: Dynamics
    workers: Workers
    deadline: Deadline

    def __call__(self, must_converge: bool) -> Core | None:
        """The best core found. One that only settles is kept in reserve while a better is sought."""
        stays_put, reserve = self._stays_put(), None
        for effort in _EFFORTS:
            with self.deadline.share(1 / 2 if effort == _EFFORTS[-1] and stays_put else 1):
                if stays_put and (core := self._with_cones(effort)):
                    return core
            if not (stays_put and must_converge and effort < _EFFORTS[-1]):
                reserve = reserve or self._recurrent(effort, must_converge)
            if reserve and not (stays_put and effort == _EFFORTS[0]):
                break
        return reserve

    def _stays_put(self) -> bool:
        try:
            stationary_state(self.loop.model, self.dynamics.centre)
        except Rejected:
            return False
        return not self.dynamics.is_on_a_jump

    def _with_cones(self, effort: int) -> Core | None:
        frame, centre, n = self.dynamics.frame(follows_parameters=False), self.dynamics.centre, self.loop.n
        bisection = Bisection(self.workers, effort, is_needed=lambda cells: reaches_a_face(cells, n))
        for size in _CONE_SIZES if effort == _EFFORTS[0] else _CONE_SIZES[1:3]:
            self.deadline.remaining()
            box, tree = cube(n, size), self.loop.cells(frame, cube(n, 1.0)).tree
            tubes = bisection(self.loop.cones(centre, frame, cone_scale(self.loop, frame, box, centre)), tree)
            if tubes and (returned := self._returned(frame, box, 16 * effort, 0.0)):
                return Core(_paving(frame, *returned), Convergence(centre, tree.encode()[0], _work(tubes)))
        return None

    def _returned(self, frame: Frame, box: Floats, effort: int, error_margin: float) -> tuple[Tree, Tubes] | None:
        tree = self.loop.cells(frame, box).tree
        tubes = Bisection(self.workers, effort)(returning(self.loop, self.loop.proved(frame, box)), tree, error_margin)
        return (tree, tubes) if tubes else None

    def _recurrent(self, effort: int, must_converge: bool) -> Core | None:
        for frame, box in self._boxes():
            self.deadline.remaining()
            error_margin = 3 * float(
                np.linalg.norm(self.loop.settings.metric, axis=0)
                @ np.abs(frame.matrix[:, : len(box)])
                @ np.abs(box).max(axis=1)
            )
            if returned := self._returned(frame, box, effort, error_margin):
                convergence = None
                with self.deadline.share(1 if must_converge else 1 / 8):
                    convergence = self._contraction(frame, box, max(effort, _EFFORTS[1]), error_margin)
                if convergence or not must_converge:
                    return self._settled(frame, *returned, convergence, error_margin)
        return None

    def _boxes(self) -> Iterator[tuple[Frame, Floats]]:
        """Ever wider boxes about the loop's excursions."""
        frame = self.dynamics.frame(follows_parameters=True)
        excursions = self.dynamics.excursions(self.deadline)
        if not np.abs(excursions).max() < 1e3:
            return
        floor = max(0.1 * np.abs(excursions).max(), _LEAST_SIZE)
        box = np.stack([np.minimum(excursions[:, 0], -floor), np.maximum(excursions[:, 1], floor)], axis=1)
        yield from ((frame, margin * box) for margin in _MARGINS)
        if floor == _LEAST_SIZE:  # rounding may need more room than simulation shows
            yield from ((frame, margin * box) for margin in (64, 4096))

    def _contraction(self, frame: Frame, box: Floats, effort: int, error_margin: float) -> Convergence | None:
        """Rounding errors are not constant, so an equilibrium for each constant value would say nothing of them."""
        if self.loop.model.n_roundings or self.dynamics.is_on_a_jump:
            return None
        loop, tree = self.loop, self.loop.cells(frame, box).tree
        bisection = Bisection(self.workers, effort, widened=loop.with_differences)
        first = bisection(loop.contraction(frame, box, 1, loop.settings.longest // 4), tree)
        for steps in int(first.steps.max()) * np.array([1, 2, 4]) if first else ():
            once_more = replace(loop.tubes(frame, [loop.proved(frame, well_within(box))], steps + 1), latest=steps + 1)
            within = Bisection(self.workers, 2 * len(tree) + 16)
            if within(once_more, tree, error_margin):
                tubes = replace(bisection, most_tubes=2 * len(tree) + 16)(
                    loop.contraction(frame, box, steps, steps), tree
                )
                if tubes:
                    return Convergence(self.dynamics.centre, tree.encode()[0], _work(tubes), int(steps))
        return None

    def _settled(
        self, frame: Frame, tree: Tree, tubes: Tubes, convergence: Convergence | None, error_margin: float
    ) -> Core:
        """The core with the narrowest box to settle in that a share of the time finds."""
        best = _paving(frame, tree, tubes), 0, over_all_steps(tubes.hull)
        with self.deadline.share(1 / 4):
            for steps, hull, finer, returns in tighten(
                self.loop, self.dynamics, frame, tree, self.workers, error_margin
            ):
                if (np.ptp(hull, axis=1) / np.ptp(best[2], axis=1)).mean() < 1:
                    best = _paving(frame, finer, returns), steps, hull
                if (np.ptp(best[2], axis=1) <= _NEGLIGIBLE * self.dynamics.scales).all():
                    break
        paving, steps, hull = best
        return Core(paving, convergence, steps, hull + _SLACK * np.ptp(hull, axis=1)[:, None] * [-1, 1])


def find_core(
    specification: Specification,
    dynamics: Dynamics,
    settings: Settings,
    workers: Workers,
    deadline: Deadline,
    records: bool = False,
) -> FlowProof | None:
    """A ledger with a checked core. Only `reach`, which `records`, lets a loop with switches merely settle."""
    model = specification.model
    must_converge = not (model.is_uncertain or (records and model.has_jumps))
    for factor in (1, 8) if 0 < settings.substeps * 8 <= MOST_SUBSTEPS else (1,):
        loop = FlowLoop(specification, replace(settings, substeps=factor * settings.substeps))
        if core := CoreSearch(loop, dynamics, workers, deadline)(must_converge):
            return FlowProof(loop, core, workers.test_cells, records)
    return None


def arrival_test(dynamics: Dynamics, deadline: Deadline) -> Callable[[Floats, Floats], np.ndarray]:
    """Whether simulated states, under these uncertain values, have come about as near as the loop ever stays."""
    frame, n = dynamics.frame(follows_parameters=True), len(dynamics.centre)
    excursion = np.abs(dynamics.excursions(deadline)).max()
    near = max(1.5 * excursion if excursion < 1e3 else 0, _NEAR)
    return lambda states, values: (
        np.abs(frame.local(np.c_[states, values][:, : frame.matrix.shape[1]])[:, :n]).max(axis=1) <= near
    )


def _paving(frame: Frame, tree: Tree, tubes: Tubes) -> Paving:
    cuts, ranks = tree.encode()
    return Paving(frame.origin, frame.matrix, tree.box[: len(frame.origin)], cuts, np.ones_like(ranks), _work(tubes))


def _work(tubes: Tubes) -> int:
    return int((tubes.steps + 1).sum())
