"""The search for a core: by small gain, or a box with cones or as small as the loop's excursions allow."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from torch_sa._shared import Floats
from verify._check.certificate import Map, Rejected
from verify._check.equilibrium import proved_equilibrium
from verify._check.flow.certificate import Convergence, Core
from verify._check.flow.core import cone_scale, reaches_a_face, returning, well_within
from verify._check.flow.loop import FlowLoop
from verify._check.flow.proof import FlowProof
from verify._check.flow.tubes import Tubes
from verify._check.sets.boxes import cube, over_all_steps
from verify._check.sets.frame import Frame
from verify._check.sets.tree import Tree
from verify._search.flow.branching import Bisection
from verify._search.flow.dynamics import Dynamics
from verify._search.flow.small_gain import SmallGainSearch, paving_of
from verify._search.flow.tuning import TUNING
from verify._search.flow.ultimate_bound import tighten
from verify._work import at_most


class CoreSearch:
    """`proof` has the checked core once the search has ended, if it found one.

    A step is one of the search by small gain, or one pass over the sizes of a box. Only `reach`, which `records`, lets
    a loop with switches merely settle. A core that only settles is kept in reserve while a better is sought. Where
    tubes may leave the bounds, `within` has those that a terminal set by small gain must keep all the same. Unless
    it `narrows`, any ultimate bound will do.
    """

    def __init__(
        self,
        loop: FlowLoop,
        dynamics: Dynamics,
        mapper: Map,
        records: bool = False,
        within: Floats | None = None,
        narrows: bool = True,
    ) -> None:
        self.loop, self.dynamics, self.mapper, self._records = loop, dynamics, mapper, records
        self._must_converge = not (loop.model.is_uncertain or (records and loop.model.has_jumps))
        self._can_be_finer = 0 < loop.settings.substeps * 2 * TUNING.finer <= TUNING.most_substeps
        self._passes, self._narrows, self.is_finished = 0, narrows, False
        self._kept = loop.specification if within is None else replace(loop.specification, bounds=within)
        self._small_gain: SmallGainSearch | None = None
        self._reserve: Core | None = None
        self.proof: FlowProof | None = None

    @property
    def is_failing(self) -> bool:
        """Whether small gain and the quick passes have all found nothing."""
        gain, is_slow = self._small_gain, self._passes >= len(TUNING.tubes) - 1
        has_none = bool(gain and gain.is_finished and not gain.core and not self._reserve)
        return not self.proof and (self.is_finished or (is_slow and has_none))

    @property
    def has_failed_at_length(self) -> bool:
        """Whether a long pass has found nothing either."""
        return self.is_failing and self._passes >= len(TUNING.tubes)

    def step(self) -> None:
        stays_put = self._stays_put()
        if self._small_gain is None and self._passes >= self._passes_before_small_gain(stays_put):
            self._small_gain = SmallGainSearch(
                self.loop, self._kept, self.dynamics, self.mapper, stays_put, self._narrows
            )
        found = self._small_gain
        if found and not found.is_finished:
            found.step()
        elif found and found.core and (found.core.settles_in is None or not (stays_put or self._must_converge)):
            self._finish(found.core if stays_put or found.is_sharp else self._best_of(found.core))
        elif found and stays_put and self._reserve and self._passes > 1:
            self._finish(self._reserve)
        else:
            self._pass(stays_put)

    def _passes_before_small_gain(self, stays_put: bool) -> int:
        """A box does as well, and for less, where no disturbance spreads its tube and few cells prove it."""
        if stays_put:
            return 1 if self.loop.n >= TUNING.many_states else 2
        return int(not (len(self.loop.model.disturbances) or self.loop.model.has_jumps))

    def _finish(self, core: Core) -> None:
        self.proof, self.is_finished = FlowProof(self.loop, core, self.mapper, self._records), True

    def _best_of(self, core: Core) -> Core:
        """A box that returns to itself follows the loop's bending more closely than one line for each nonlinearity."""
        assert core.small_gain is not None
        assert core.settles_in is not None
        rival = None
        with at_most(TUNING.rival_work):
            passes = TUNING.tubes[: 1 if self.loop.n >= TUNING.many_states else 2]
            rival = next(filter(None, (self._recurrent(most_tubes, False, math.inf)[0] for most_tubes in passes)), None)
        if rival is None or rival.settles_in is None:
            return core
        if bool(rival.convergence) != core.small_gain.contracts:
            return rival if rival.convergence else core
        shares = np.ptp(rival.settles_in, axis=1) / np.ptp(core.settles_in, axis=1)
        return rival if shares.mean() < TUNING.narrower else core

    def _pass(self, stays_put: bool) -> None:
        """The last pass could take for ever, so it is cut short, and repeated with ever more work.

        Where tubes are long, the boxes of any pass could. So each has its share, and the next one gets its turn.
        """
        index = min(self._passes, len(TUNING.tubes) - 1)
        is_last, most_tubes = index == len(TUNING.tubes) - 1, TUNING.tubes[index]
        allowed, found = TUNING.long_pass * 4 ** (self._passes - index) if is_last else math.inf, []
        with at_most(allowed):
            found.append(self._with_cones(most_tubes) if stays_put else None)
        if not any(found) and not self._reserve and (is_last or not (stays_put and self._must_converge)):
            with at_most(allowed):
                work = allowed if is_last else TUNING.long_pass
                self._reserve, has_tried_all = self._recurrent(most_tubes, self._must_converge, work)
                found += [None] * has_tried_all
        settled = self._small_gain.core if self._small_gain and not self._must_converge else None
        is_early = stays_put and (index == 0 or self._small_gain is None)
        if core := next(filter(None, found), None if is_early else self._reserve or settled):
            self._finish(core)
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
                return Core(paving_of(frame, *returned), Convergence(centre, tree.encode()[0], _work(tubes)))
        return None

    def _returned(self, frame: Frame, box: Floats, most_tubes: int, error_margin: float) -> tuple[Tree, Tubes] | None:
        tree, test = self.loop.cells(frame, box).tree, returning(self.loop, self.loop.proved(frame, box))
        if self.loop.model.is_disturbed and self.dynamics.is_stable:  # then a tube ends by not narrowing any more
            test = replace(test, latest=min(test.latest, int(TUNING.returning * self.dynamics.time_constant)))
        tubes = Bisection(self.mapper, most_tubes)(test, tree, error_margin)
        return (tree, tubes) if tubes else None

    def _recurrent(self, most_tubes: int, must_converge: bool, work: float) -> tuple[Core | None, bool]:
        """The first box that returns to itself, and whether none was left for its share of this work."""
        boxes, ended = list(self._boxes()), 0
        for frame, box in boxes:
            error_margin = 3 * float(
                np.linalg.norm(self.loop.settings.metric, axis=0)
                @ np.abs(frame.matrix[:, : len(box)])
                @ np.abs(box).max(axis=1)
            )
            returned = None
            with at_most(work / len(boxes) if most_tubes > 1 else math.inf):
                returned, ended = self._returned(frame, box, most_tubes, error_margin), ended + 1
            if returned:
                convergence = None
                with at_most(math.inf if must_converge else TUNING.spare_work):
                    convergence = self._contraction(frame, box, max(most_tubes, TUNING.tubes[1]), error_margin)
                if convergence or not must_converge:
                    return self._settled(frame, *returned, convergence, error_margin), True
        return None, ended == len(boxes)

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
        best = paving_of(frame, tree, tubes), 0, over_all_steps(tubes.hull)
        with at_most(TUNING.spare_work * self._narrows):
            for steps, hull, finer, returns in tighten(
                self.loop, self.dynamics, frame, tree, self.mapper, error_margin
            ):
                if (np.ptp(hull, axis=1) / np.ptp(best[2], axis=1)).mean() < 1:
                    best = paving_of(frame, finer, returns), steps, hull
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


def _work(tubes: Tubes) -> int:
    return int(tubes.work.sum())
