"""What `reach` returns."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_sa._shared import Floats
from verify._check.arithmetic.modes import ieee_arithmetic
from verify._check.flow.certificate import Counterexample, ReachCertificate
from verify._check.flow.core import ProvedCore
from verify._check.flow.reach import CheckedReach, check_reach
from verify._check.region import Ending
from verify._model import wording
from verify._model.counting import close_as_asked
from verify._model.loop import identical
from verify._model.names import labels
from verify._model.plants.plant import Plant
from verify._model.requirements import Requirement
from verify._model.specification import Specification
from verify._model.wording import Rounding
from verify._result.report import Row, Words, bounds_row, ending_rows, ending_words, uncertainty_rows
from verify._result.single import SingleProof
from verify._runtime.outcome import Finding
from verify._simulation.rollouts import Simulator, simulator_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LISTED = 100


@dataclass(frozen=True, eq=False, repr=False)
class Answer(SingleProof[CheckedReach]):
    """The verdict of `reach` on a box of starts. It is immutable, and prints as a short report.

    A box has a row (low, high) for each state. With neither `certified` nor a `counterexample`, the question is
    undecided.

    Attributes:
        reason: why the whole box is not proved, if it is not.
    """

    reason: str
    _specification: Specification
    _proof: CheckedReach | ReachCertificate | None = None
    _equilibrium: Floats | None = None
    _notes: tuple[str, ...] = ()
    _names: tuple[str, ...] = ()
    _paused: Any = None
    _finding: Finding = Finding.UNDECIDED

    def _check(self, certificate: ReachCertificate) -> CheckedReach:
        return check_reach(certificate)

    @property
    def _core(self) -> ProvedCore | None:
        """Only where the loop is asked to converge is anything said of an equilibrium."""
        return self._checked.core if self._checked and self.converge else None

    @property
    def _unasked_limit(self) -> Floats | None:
        """The point that the loop converges to though that was not asked. No trajectory need ever reach it."""
        core = self._checked.core if self._checked and not self.converge else None
        return core.equilibrium if core and core.ending is Ending.EQUILIBRIUM else None

    @property
    def _counterexample(self) -> Counterexample | None:
        return self._checked.certificate.counterexample if self._checked else None

    @property
    def _has_findings(self) -> bool:
        return self._checked is not None and (self.box is not None or self._checked.breach is not None)

    @property
    def certified(self) -> bool:
        """Whether the checker confirmed the specification for all of the initial box."""
        return self._checked is not None and self._checked.certified

    @property
    def initial(self) -> Floats:
        """The box of starts that was asked about."""
        return self._specification.initial + 0.0

    @property
    def bounds(self) -> Floats:
        """The box to stay in, with infinite limits where there are none."""
        return self._specification.bounds + 0.0

    @property
    def avoid(self) -> Floats:
        """The boxes to stay out of, of shape (boxes, n, 2)."""
        return self._specification.avoid + 0.0

    @property
    def require(self) -> tuple[Requirement, ...]:
        """The requirements. A quantity that was given as a function stands here by its name."""
        return tuple(
            Requirement(
                limit.name,
                limit.low if np.isfinite(limit.low) else None,
                limit.high if np.isfinite(limit.high) else None,
                steps=None if limit.is_permanent else (limit.first, None if limit.is_late else int(limit.last)),
            )
            for limit in self._specification.limits
        )

    @property
    def steps(self) -> int | None:
        """The steps that are in question, or None for all time."""
        return self._specification.steps

    @property
    def converge(self) -> bool:
        """Whether the loop is asked to converge or, if it is uncertain or switches, to settle. False with `steps`."""
        return self._specification.converge and self.steps is None

    @property
    def box(self) -> Floats | None:
        """The largest box proved: the initial one, shrunk about its centre. None if nothing is proved."""
        return _copy(self._checked.certificate.box if self._checked else None)

    @property
    def tube(self) -> Floats | None:
        """Limits on the states from `box` at each step, of shape (steps + 1, n, 2).

        Without `steps`, its last row holds all later steps too.
        """
        return _copy(self._checked.tube if self._checked else None)

    @property
    def settles_in(self) -> Floats | None:
        """A box that every trajectory from `box` enters and never leaves again; a point if all converge to it.

        None with `steps`.
        """
        return _copy(self._checked.settles_in if self._checked else None)

    @property
    def equilibrium(self) -> Floats | None:
        """The equilibrium that was examined, of the nominal loop if it moves; None if none was found or needed."""
        core = self._core
        return _copy(core.equilibrium if core else self._equilibrium)

    @property
    def counterexample(self) -> Floats | None:
        """A trajectory that the checker confirmed to break a limit, with one row for each step; or None.

        Under exact sampling the breach may lie between two rows.
        """
        return _copy(self._trajectory)

    @property
    def counterexample_values(self) -> dict[str, Any] | None:
        """What causes the counterexample, by name: a number for each parameter, and one a step for each disturbance."""
        found = self._counterexample
        if not found:
            return None
        return dict(
            zip(
                self._specification.model.value_names,
                [*found.parameters.tolist(), *found.disturbances.T.copy()],
                strict=True,
            )
        )

    @cached_property
    def _step(self) -> Simulator:
        low, high = self._specification.initial.T
        states = low + np.random.default_rng(0).random((8, len(low))) * (high - low)
        return simulator_for(
            self._specification.model,
            states,
            max(self._checked.certificate.settings.substeps if self._checked else 0, 64),
        )

    @cached_property
    def _trajectory(self) -> Floats | None:
        found = self._counterexample
        if not (self._checked and found):
            return None
        states, roundings = [found.start], np.zeros(self._specification.model.n_roundings)
        for disturbances in found.disturbances[: self._checked.breach]:
            states.append(self._step(states[-1], np.r_[found.parameters, disturbances, roundings]))
        return np.array(states)

    @ieee_arithmetic()
    def matches(self, controller: Any, plant: Plant) -> bool:
        """Whether this answer is about exactly this loop: it is traced again, and every stored number compared."""
        return identical(self._loop, close_as_asked(self._specification, controller, plant))

    def plot(self, states: Sequence[int | str] = (0, 1), figure: Figure | None = None) -> Figure:
        """Draw the tube, the limits, the inputs and the counterexample, over time and in the plane of two `states`.

        They fill a new figure, or the empty one that is given. The thin trajectories are only simulated.
        """
        from verify._result.tube_plot import Findings, draw

        names = labels(self._names, self._specification.model.n_states)
        findings = Findings(self.box, self.tube, self.settles_in, self._counterexample)
        figure = draw(self._specification, findings, self._step, names, states, figure)
        figure.suptitle(self._title)
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the proof of `box` and the counterexample atomically, for `load` to check again.

        With neither, it raises ValueError.
        """
        if not self._has_findings:
            raise ValueError(f"nothing was proved or refuted: {self.reason}")
        super().save(path)

    @property
    def _title(self) -> str:
        core = self._core
        if self.certified and core:
            return "Certified: every start keeps the limits and " + (
                "converges" if core.ending is Ending.EQUILIBRIUM else "settles"
            )
        if self.certified and self.steps is None:
            return "Certified: every start keeps the limits for ever"
        if self.certified:
            return f"Certified: every start keeps the limits for {self.steps} step{'s' * (self.steps != 1)}"
        if self._checked and self._checked.breach is not None:
            return "Refuted: a trajectory breaks a limit"
        return "Not certified, and not refuted" if self._finding is Finding.UNDECIDED else self._finding.value

    def _draw(self, figure: Figure) -> Figure:
        return self.plot(figure=figure)

    def _in_words(self) -> Words:
        core, outside = self._core, ["Starts outside the " + ("initial" if self.certified else "proved") + " box."]
        claim = f"{', and for all that is uncertain,' * self._loop.is_uncertain} the loop keeps the listed limits "
        ending = core.ending if core else Ending.ULTIMATE_BOUND
        end = ending_words(ending) if self._unasked_limit is None else "converges to the listed point"
        claim += f"for ever, and {end}." if self.steps is None else f"up to step {self.steps}."
        if self.steps is not None:
            outside.append(f"Anything after step {self.steps}, and so stability.")
        elif not self.converge and self._unasked_limit is None:
            outside.append("Convergence, to an equilibrium or to a cycle, and stability.")
        caption = (
            "The shaded tube is proved to hold the reachable set at each sample. The thin trajectories and the inputs "
            "are simulated."
        )
        if self.certified:
            return Words("proved", f"From every start in the initial box{claim}", outside, caption)
        part = f" From every start in the smaller, proved box{claim}"
        if self.box is None:
            part, outside, caption = " No start is proved.", [], "The trajectories are only simulated."
        if self._counterexample:
            caption += " The red one is the counterexample, whose breach the checker confirmed."
            signals = (pair for pair in (self.counterexample_values or {}).items() if np.ndim(pair[1]))
            rows = [(name, f"step by step: {_listed(values)}") for name, values in signals if len(values)]
            return Words("refuted", f"The checker confirmed a counterexample.{part}", outside, caption, rows)
        return Words("undecided", f"The question is neither proved nor refuted.{part}", outside, caption)

    def _rows(self) -> Iterator[Row]:
        specification, core = self._specification, self._core
        names = labels(self._names, self._loop.n_states) if self._names else []
        yield "initial", wording.spans(self.initial, names, Rounding.INWARDS)
        yield "steps", "all" if self.steps is None else str(self.steps)
        if not specification.converge:
            yield "converge", "not asked" + ": nothing is said of an equilibrium" * (self._unasked_limit is None)
        yield bounds_row(self.bounds, names)
        yield from (("avoid", wording.avoided(box, names)) for box in specification.avoid)
        yield from (("require", wording.requirement(limit)) for limit in specification.limits)
        yield from uncertainty_rows(self._loop)
        if not self.certified:
            yield "proved", "nothing" if self.box is None else wording.spans(self.box, names, Rounding.INWARDS)
        if self.equilibrium is not None and not (core and core.ending is Ending.ULTIMATE_BOUND):
            yield "equilibrium", wording.point(self.equilibrium, self.initial)
        if core:
            yield from ending_rows(self._loop, core.ending, core.settles_in, names)
        elif self._unasked_limit is not None:
            yield "converges to", wording.point(self._unasked_limit, self.initial)
        elif self.settles_in is not None:
            yield "settles in", wording.spans(self.settles_in, names, Rounding.OUTWARDS)
        if self._checked and (found := self._counterexample):
            broken = wording.limit_named(self._checked.certificate.specification, self._checked.broken_limit, names)
            yield "breaks", f"{broken}, by step {self._checked.breach}, from {wording.point(found.start, self.initial)}"
            causes = [wording.parameter_values(self._loop, found.parameters)]
            causes += ["the disturbances in counterexample_values"] * self._loop.is_disturbed
            if any(causes):
                yield "under", ", ".join(filter(None, causes))


def _listed(values: Floats) -> str:
    return ", ".join(f"{value:.6g}" for value in values[:_MOST_LISTED]) + ", ..." * (len(values) > _MOST_LISTED)


def _copy(array: Floats | None) -> Floats | None:
    return None if array is None else array + 0.0
