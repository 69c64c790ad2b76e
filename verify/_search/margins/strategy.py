"""The whole search of `margins`: the loop as it is, and then all its margins side by side."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from torch_sa._shared import Floats
from verify._check.disk.certificate import is_global
from verify._check.region import Ending
from verify._model.changes import Change, OpenedLoop
from verify._model.closing import used_inputs
from verify._model.loop import ClosedLoop
from verify._model.names import show
from verify._model.plants.plant import Plant
from verify._model.specification import Specification
from verify._runtime.call import Call
from verify._runtime.outcome import LOCAL_DISK, joined
from verify._search import reasons, sizes
from verify._search.diagnosis import instability
from verify._search.flow.dynamics import Dynamics
from verify._search.margins.failures import Failures
from verify._search.margins.figures import SHORT, Figure, Ladder, Steps, Way, short_of
from verify._search.margins.linear import MOST_DELAY, MOST_FACTOR
from verify._search.margins.storage import StorageSearch
from verify._search.margins.trials import BoxTrial, GlobalTrial, InTurn, Refused, StorageTrial, Trial
from verify._search.scheduler import Contender, Scheduler, until_stopped
from verify._simulation.equilibrium import nearest_equilibrium
from verify._simulation.quantisers import quantised_equilibrium
from verify._simulation.rollouts import work_to_simulate
from verify._work import SECOND, Work, pay

# Each step of delay needs a proof of its own, so a loop that no delay is seen to upset gets only so many.
_DELAYS_WITHOUT_FAILURE = 10
# A disk that the whole box does not allow is sought on halves of it, down to this many halvings. They end at this
# share of the disk that fails, and each must gain the last factor. Round guesses.
_HALVINGS, _USEFUL, _GAIN = 8, 0.25, 1.5
_NO_INPUT = "the plant reads no input"


class MarginSearch:
    """`close` joins the controller to a changed plant. `point` is the equilibrium nearest the `guess`, if any."""

    def __init__(
        self,
        specification: Specification,
        plant: Plant,
        close: Callable[[Plant], ClosedLoop],
        guess: Floats,
        point: Floats | None,
        call: Call,
    ) -> None:
        self._specification, self._plant, self._close, self._call = specification, plant, close, call
        self._loop, self._point, self._centre = specification.model, point, guess if point is None else point
        self._has_input = bool(used_inputs(plant))
        self.delay = Steps(self._most_delay, "delay", lambda steps: self._trial(Change(delay=steps)), call.report)
        self.gain = Ladder(self._gain_ways, "gain", lambda ends: self._trial(Change(gain=ends)), call.report)
        self.disk = Ladder(self._disk_ways, "disk", lambda size: self._disk_trial(*size), call.report)
        self.local_disk = Ladder(self._local_ways, LOCAL_DISK, lambda both: self._disk_trial(*both), call.report)
        self.tolerance = Ladder(
            self._tolerance_ways, "tolerance", lambda factor: self._trial(Change(tolerance=factor[0])), call.report
        )
        self.figures: list[Figure] = [self.gain, self.delay, self.disk, self.tolerance]

    def run(self) -> str | None:
        """Returns why the search was stopped, if it was. All but the disk wait for the unchanged loop's proof."""

        def once_proved() -> float:
            return float(self.delay.value is not None)

        def without_a_disk() -> float:
            return once_proved() * (self.disk.is_finished and self.disk.value is None)

        contenders = [Contender(self.delay), Contender(self.gain, once_proved), Contender(self.tolerance, once_proved)]
        contenders += [Contender(self.disk, due=1), Contender(self.local_disk, without_a_disk)]
        return until_stopped(lambda: Scheduler(contenders, float).run(lambda: None), Work(), self._call.deadline)

    def why_unproved(self, cause: str | None) -> str:
        """Why the unchanged loop has no proof. `cause` is what stopped the search, if anything did."""
        if self._point is not None and self.delay.failure and (unstable := instability(self._dynamics)):
            return unstable
        is_box = not is_global(self._specification)
        more = "raise time_limit" + ", or ask about a smaller box" * is_box if cause == reasons.OUT_OF_TIME else None
        remedy = None if is_box or self._point is None else "pass initial for the margins from a box of starts"
        return joined(self.delay.failure or joined(cause, self.delay.standing(0), more), remedy)

    def seen(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """By the margins' names, the failures and the linearisation's margins, as far as they have been worked out."""
        if "failures" not in vars(self):
            return {}, {}
        names, linear = ("gain", "delay", "disk", "phase", "tolerance"), self.failures.linear
        edges = {name: vars(self.failures)[name] for name in names if name in vars(self.failures)}
        classical = {name: getattr(linear, name) for name in edges if linear and name != "tolerance"}
        if classical.get("delay"):
            classical["delay"] -= 1
        return edges, classical

    @property
    def notes(self) -> tuple[str, ...]:
        if "failures" not in vars(self) or not self.failures.has_trim:
            return ()
        return (
            f"The controller sends {show(self.failures.trim)} at the equilibrium. A gain multiplies all of that, "
            "which moves the equilibrium. The disk and the linearisation's gain act on the deviation from it."
            + " A further delay starts with inputs of zero."
            * (not is_global(self._specification)),
        )

    @cached_property
    def _dynamics(self) -> Dynamics:
        return Dynamics.from_starts(self._loop, self._centre, self._specification.initial)

    @cached_property
    def _opened(self) -> OpenedLoop:
        return OpenedLoop.of(self._loop, self._plant)

    @cached_property
    def failures(self) -> Failures:
        return Failures(self._specification, self._opened, self._dynamics)

    def _most_delay(self) -> int:
        if not self._has_input:
            return 0
        edge = self.failures.delay
        return min(int(edge.value) - 1, MOST_DELAY) if edge else _DELAYS_WITHOUT_FAILURE

    def _gain_ways(self, figure: Figure) -> Iterator[Way]:
        if not self._has_input:
            figure.failure = _NO_INPUT
            return
        below, above = self.failures.gain
        low = short_of(below.value) if below else 1 / MOST_FACTOR
        high = short_of(above.value) if above else MOST_FACTOR
        yield Way((1.0, 1.0), (low, high))
        start = figure.value or (1.0, 1.0)
        yield Way(start, (start[0], high))
        start = figure.value or (1.0, 1.0)
        yield Way(start, (low, start[1]))

    def _tolerance_ways(self, figure: Figure) -> Iterator[Way]:
        if not self._loop.is_uncertain:
            figure.failure = "the plant states no parameter, disturbance or noise"
            return
        edge = self.failures.tolerance
        yield Way((1.0,), (short_of(edge.value) if edge else MOST_FACTOR,))

    def _disk_ways(self, figure: Figure) -> Iterator[Way]:
        figure.failure = self._no_storage(self._loop) if self._has_input else _NO_INPUT
        if self._has_input and not (self.delay.is_finished and self.delay.value is None):
            most = self._most_disk
            yield from [Way((0.0,), (most,))] * (not figure.failure)

    def _local_ways(self, figure: Figure) -> Iterator[Way]:
        """A value is a disk's size and a share of the box. Only one that is larger replaces that of a larger box."""
        if is_global(self._specification) or not self._has_input or self._no_storage(self._loop):
            return
        most, before = self._most_disk, 0.0
        for share in (0.5**count for count in range(1, _HALVINGS + 1)):
            yield Way((_GAIN * before, share), (most, share))
            size = figure.value[0] if figure.value else 0.0
            if size >= _USEFUL * most or 0 < size == before:
                return
            before = size

    @property
    def _most_disk(self) -> float:
        """The phase's failure is worked out too, for the report."""
        edge, _ = self.failures.disk, self.failures.phase
        return (edge.value if edge else 2) / (1 + SHORT)

    def _no_storage(self, loop: ClosedLoop) -> str | None:
        if loop.rates is not None:
            return "a storage function does not carry exact sampling; use a discretisation such as 'zoh' or 'rk4'"
        if self._point is None:
            return "no equilibrium was found"
        values = np.tile(np.r_[loop.parameters, loop.disturbances].mean(axis=1), (1 + len(loop.disturbances), 1))
        values[1:, len(loop.parameters) :][np.diag_indices(len(loop.disturbances))] = loop.disturbances[:, 1]
        point = Change.padded(self._point, self._loop, loop, self.failures.trim)
        moved = loop.graph(np.c_[np.tile(point, (len(values), 1)), values])
        if (moved != moved[0]).any():
            return (
                "a disturbance or noise keeps the loop from its equilibrium, and an uncertainty with memory could save "
                "up that energy without bound; ask for the disk margin of the plant without them"
            )
        return None

    def _disk_trial(self, size: float, share: float = 1.0) -> Trial:
        """With a `share` below 1, the box is scaled about the equilibrium."""
        asked, centre = self._specification, self._centre[:, None]
        asked = asked if share == 1 else replace(asked, initial=centre + share * (asked.initial - centre))
        search = StorageSearch(asked, self._opened, size, self._centre, share * self._dynamics.scales)
        change = f"a dynamic uncertainty of size {size!r} on each input"
        return StorageTrial(search, self._loop, change + f", from 1/{1 / share:g} of the box's sides" * (share < 1))

    def _trial(self, change: Change) -> Trial:
        """From a box, by `reach`. For every state, by a storage function, which is quick, and else by `verify`."""
        plant, loop, guess, point = self._plant, self._loop, self._centre, self._point
        if is_changed := change != Change():
            _pay_for_tracing(loop)
            plant = change.of_plant(plant)
            loop = self._close(plant)
            guess = Change.padded(guess, self._loop, loop, self.failures.trim)
        if refusal := sizes.too_large(loop):
            return Refused(refusal)
        asked = Change.asked_of(self._specification, loop)
        if is_changed and (point := quantised_equilibrium(loop.nominal, guess, asked.initial)) is None:
            point = nearest_equilibrium(loop.nominal, guess, asked.initial)
        converges = is_changed and self.delay.proofs[0].ending is not Ending.ULTIMATE_BOUND and not loop.is_disturbed
        if not is_global(self._specification):
            return BoxTrial(asked, guess, point, str(change), converges, self._call)
        if point is None:
            return Refused(reasons.no_equilibrium(guess))
        asked = Specification.within(loop, asked.bounds)
        searched = GlobalTrial(asked, point, str(change), converges, self._call)
        if not is_changed or self._no_storage(loop):
            return searched
        scales = Change.padded(self._dynamics.scales, self._loop, loop, self.failures.sizes)
        _pay_for_tracing(loop)
        storage = StorageSearch(asked, OpenedLoop.of(loop, plant), 0.0, point, scales)
        return InTurn(StorageTrial(storage, loop, str(change)), searched)


def _pay_for_tracing(loop: ClosedLoop) -> None:
    pay(SECOND / 5 + 2e4 * loop.graph.starts[-1] + 100 * work_to_simulate(loop.graph, loop.n_states))
