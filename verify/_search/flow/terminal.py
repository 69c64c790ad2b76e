"""The search for a core: with cones if the equilibrium stays put, and else as small as the loop's excursions allow."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from torch_sa._shared import Floats
from verify._check.certificate import Map, Rejected
from verify._check.equilibrium import proved_equilibrium
from verify._check.flow.certificate import Convergence, Core, Paving
from verify._check.flow.core import cone_scale, reaches_a_face, returning, well_within
from verify._check.flow.loop import FlowLoop
from verify._check.flow.proof import FlowProof
from verify._check.flow.tubes import Tubes
from verify._check.sets.boxes import cube, over_all_steps
from verify._check.sets.frame import Frame
from verify._check.sets.tree import Tree
from verify._search.flow.branching import Bisection
from verify._search.flow.dynamics import Dynamics
from verify._search.flow.tuning import TUNING
from verify._search.flow.ultimate_bound import tighten
from verify._work import at_most


class CoreSearch:
    """Each step is one pass over the sizes. `proof` has the checked core once the search has ended, if it found one.

    Only `reach`, which `records`, lets a loop with switches merely settle. A core that only settles is kept in reserve
    while a better is sought.
    """

    def __init__(self, loop: FlowLoop, dynamics: Dynamics, mapper: Map, records: bool = False) -> None:
        self.loop, self.dynamics, self.mapper, self._records = loop, dynamics, mapper, records
        self._must_converge = not (loop.model.is_uncertain or (records and loop.model.has_jumps))
        self._can_be_finer = 0 < loop.settings.substeps * 2 * TUNING.finer <= TUNING.most_substeps
        self._passes, self.is_finished = 0, False
        self._reserve: Core | None = None
        self.proof: FlowProof | None = None

    def step(self) -> None:
        """The last pass could take for ever, so it is cut short, and repeated with ever more work."""
        index, stays_put = min(self._passes, len(TUNING.tubes) - 1), self._stays_put()
        is_last, most_tubes = index == len(TUNING.tubes) - 1, TUNING.tubes[index]
        allowed, found = TUNING.long_pass * 4 ** (self._passes - index) if is_last else math.inf, []
        with at_most(allowed):
            found.append(self._with_cones(most_tubes) if stays_put else None)
        if not any(found) and not self._reserve and (is_last or not (stays_put and self._must_converge)):
            with at_most(allowed):
                self._reserve = self._recurrent(most_tubes, self._must_converge)
                found.append(None)
        if core := next(filter(None, found), None if stays_put and index == 0 else self._reserve):
            self.proof, self.is_finished = FlowProof(self.loop, core, self.mapper, self._records), True
        elif not is_last or len(found) < 2:
            self._passes += 1
        elif self._can_be_finer:
            settings = replace(self.loop.settings, substeps=2 * TUNING.finer * self.loop.settings.substeps)
            self.loop, self._passes, self._can_be_finer = FlowLoop(self.loop.specification, settings), 0, False
        else:
            self.is_finished = True

    def _stays_put(self) -> bool:
        try:
            proved_equilibrium(self.loop.model, self.dynamics.centre)
        except Rejected:
            return False
        return not self.dynamics.is_on_a_jump

    def _with_cones(self, most_tubes: int) -> Core | None:
        frame, centre, n = self.dynamics.frame(follows_parameters=False), self.dynamics.centre, self.loop.n
        bisection = Bisection(self.mapper, most_tubes, is_needed=lambda cells: reaches_a_face(cells, n))
        for size in TUNING.cone_sizes if most_tubes == TUNING.tubes[0] else TUNING.cone_sizes[1:3]:
            box, tree = cube(n, size), self.loop.cells(frame, cube(n, 1.0)).tree
            tubes = bisection(self.loop.cones(centre, frame, cone_scale(self.loop, frame, box, centre)), tree)
            if tubes and (returned := self._returned(frame, box, 16 * most_tubes, 0.0)):
                return Core(_paving(frame, *returned), Convergence(centre, tree.encode()[0], _work(tubes)))
        return None

    def _returned(self, frame: Frame, box: Floats, most_tubes: int, error_margin: float) -> tuple[Tree, Tubes] | None:
        tree = self.loop.cells(frame, box).tree
        tubes = Bisection(self.mapper, most_tubes)(
            returning(self.loop, self.loop.proved(frame, box)), tree, error_margin
        )
        return (tree, tubes) if tubes else None

    def _recurrent(self, most_tubes: int, must_converge: bool) -> Core | None:
        for frame, box in self._boxes():
            error_margin = 3 * float(
                np.linalg.norm(self.loop.settings.metric, axis=0)
                @ np.abs(frame.matrix[:, : len(box)])
                @ np.abs(box).max(axis=1)
            )
            if returned := self._returned(frame, box, most_tubes, error_margin):
                convergence = None
                with at_most(math.inf if must_converge else TUNING.spare_work):
                    convergence = self._contraction(frame, box, max(most_tubes, TUNING.tubes[1]), error_margin)
                if convergence or not must_converge:
                    return self._settled(frame, *returned, convergence, error_margin)
        return None

    def _boxes(self) -> Iterator[tuple[Frame, Floats]]:
        """Ever wider boxes about the loop's excursions."""
        frame = self.dynamics.frame(follows_parameters=True)
        excursions = self.dynamics.excursions
        if not np.abs(excursions).max() < 1e3:
            return
        floor = max(0.1 * np.abs(excursions).max(), TUNING.least_size)
        box = np.stack([np.minimum(excursions[:, 0], -floor), np.maximum(excursions[:, 1], floor)], axis=1)
        yield from ((frame, margin * box) for margin in TUNING.margins)
        if floor == TUNING.least_size:  # rounding may need more room than simulation shows
            yield from ((frame, margin * box) for margin in (64, 4096))
        elif self.dynamics.is_on_a_stair:
            # A quantiser's error is bounded as if it were a disturbance, and simulation shows far less.
            yield from ((frame, margin * np.abs(box).max() * np.tile([-1, 1], (len(box), 1))) for margin in (2, 4, 8))

    def _contraction(self, frame: Frame, box: Floats, most_tubes: int, error_margin: float) -> Convergence | None:
        """Rounding errors are not constant, so an equilibrium for each constant value would say nothing of them."""
        if self.loop.model.n_roundings or self.dynamics.is_on_a_jump:
            return None
        loop, tree = self.loop, self.loop.cells(frame, box).tree
        bisection = Bisection(self.mapper, most_tubes, widened=loop.with_differences)
        first = bisection(loop.contraction(frame, box, 1, loop.settings.longest // 4), tree)
        for steps in int(first.steps.max()) * np.array([1, 2, 4]) if first else ():
            once_more = replace(loop.tubes(frame, [loop.proved(frame, well_within(box))], steps + 1), latest=steps + 1)
            within = Bisection(self.mapper, 2 * len(tree) + 16)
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
        """The core with the narrowest box to settle in that the spare work finds."""
        best = _paving(frame, tree, tubes), 0, over_all_steps(tubes.hull)
        with at_most(TUNING.spare_work):
            for steps, hull, finer, returns in tighten(
                self.loop, self.dynamics, frame, tree, self.mapper, error_margin
            ):
                if (np.ptp(hull, axis=1) / np.ptp(best[2], axis=1)).mean() < 1:
                    best = _paving(frame, finer, returns), steps, hull
                if (np.ptp(best[2], axis=1) <= TUNING.negligible * self.dynamics.scales).all():
                    break
        paving, steps, hull = best
        return Core(paving, convergence, steps, hull + TUNING.slack * np.ptp(hull, axis=1)[:, None] * [-1, 1])


def arrival_test(dynamics: Dynamics) -> Callable[[Floats, Floats], np.ndarray]:
    """Whether simulated states, under these uncertain values, have come about as near as the loop ever stays."""
    frame, n = dynamics.frame(follows_parameters=True), len(dynamics.centre)
    excursion = np.abs(dynamics.excursions).max()
    near = max(1.5 * excursion if excursion < 1e3 else 0, TUNING.near)
    return lambda states, values: (
        np.abs(frame.local(np.c_[states, values][:, : frame.matrix.shape[1]])[:, :n]).max(axis=1) <= near
    )


def _paving(frame: Frame, tree: Tree, tubes: Tubes) -> Paving:
    cuts, ranks = tree.encode()
    return Paving(frame.origin, frame.matrix, tree.box[: len(frame.origin)], cuts, np.ones_like(ranks), _work(tubes))


def _work(tubes: Tubes) -> int:
    return int((tubes.steps + 1).sum())
