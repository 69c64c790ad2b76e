"""The search that answers `reach` by both of its proofs: tubes to a terminal set or a horizon, and a cell map."""

from __future__ import annotations

import math
from contextlib import suppress

from torch_sa._shared import Floats
from verify._check.certificate import Rejected
from verify._check.flow.counters import counted
from verify._check.flow.proof import FlowProof
from verify._check.flow.reach import CheckedReach, conclude, with_counterexample
from verify._model.specification import Specification
from verify._runtime.call import Call
from verify._runtime.outcome import joined
from verify._search import reasons
from verify._search.diagnosis import Diagnosis
from verify._search.flow.hints import Hints
from verify._search.flow.landing import RegionSource
from verify._search.flow.mapping import MapSearch
from verify._search.flow.reach import ReachSearch
from verify._search.flow.survey import Survey
from verify._search.flow.tuning import TUNING
from verify._search.method import Method
from verify._search.scheduler import Contender
from verify._work import spent


class FullReachSearch(ReachSearch):
    """A cell map is sought where the loop need not converge, and wherever it jumps or, over a horizon, counts."""

    def __init__(
        self,
        specification: Specification,
        guess: Floats,
        equilibrium: Floats | None,
        call: Call,
        earlier: CheckedReach | None = None,
        hints: Hints | None = None,
        source: RegionSource | None = None,
    ) -> None:
        super().__init__(specification, guess, equilibrium, call, earlier, hints, source)
        self._cells, self._advice = MapSearch(specification, call, earlier), _Advice(specification)
        self._must_converge, jumps = (
            specification.converge and specification.steps is None,
            specification.model.has_jumps,
        )
        tubes, self._map_from = list(self._scheduler.contenders), math.inf
        advice = [Contender(self._advice, self._needs_advice)] * self._must_converge
        self._scheduler.contenders = [*tubes, *advice]
        if specification.converge and not (jumps or (specification.steps and counted(specification).grains.any())):
            return
        self.is_finished |= self._cells.is_finished or (equilibrium is None and not specification.converge)
        # Where tubes alone may do, they go first: they prove more of where the loop ends up.
        is_short = (specification.steps or math.inf) <= TUNING.many_timed_steps
        lead = TUNING.before_doubt * (0.5 * is_short if jumps else 2)
        mapping = Contender(self._cells, self._needs_cells, due=lead)
        self._scheduler.contenders = [*tubes, mapping, *advice] if self._must_converge else [mapping, *tubes]
        for contender in tubes:
            contender.share = lambda own=contender.share: own() * self._needs_tubes()  # type: ignore[misc]

    def _begin(self, proof: FlowProof) -> None:
        super()._begin(proof)
        if self._must_converge:
            self._cells.propagation, self._map_from = self._propagation, spent() + TUNING.before_doubt

    def _needs_tubes(self) -> float:
        """They cannot end where the loop counts or keeps to a cycle, unless it stops or the cycle is small."""
        cells, specification = self._cells, self.specification
        if cells.share >= 1 or (cells.counterexample and cells.is_finished and not self._counterexample):
            return 0.0
        if self._must_converge:
            return 1.0
        is_cycling = cells.survey and cells.survey.keeps_moving and not specification.model.is_disturbed
        return TUNING.trailing_share if is_cycling or (cells.survey and cells.survey.is_whole.any()) else 1.0

    def _needs_cells(self) -> float:
        """To converge, the loop needs a core first."""
        if self._must_converge and not (self._cells.propagation and (self.is_finished or spent() > self._map_from)):
            return 0.0
        return float(self._share < 1 and not (self._counterexample and self._share))

    def _needs_advice(self) -> float:
        is_late = self.is_finished or (self.specification.model.has_jumps and spent() > TUNING.before_doubt / 4)
        return float(is_late and not (self._share or self._cells.share or self._counterexample))

    @property
    def _is_mapping(self) -> bool:
        is_sought = any(each.method is self._cells for each in self._scheduler.contenders)
        return is_sought and not self._cells.is_finished and bool(self._cells.propagation or not self._must_converge)

    def _outlook(self) -> str:
        """Where simulation speaks against the question, a cell map that is still sought promises nothing."""
        if not self._is_mapping:
            return super()._outlook()
        is_failing = self._cells.failing or (self.specification.converge and self._failing)
        return "" if is_failing else reasons.BEFORE_THE_MAP

    def answer(self, cause: str | None) -> tuple[CheckedReach | None, str]:
        (answer, reason), cells = super().answer(cause), self._cells
        if answer and answer.certified:
            return answer, reason
        if cells.best and cells.share > self._share:
            answer = self._or_refutation(cells.best, answer)
        elif cells.loop and cells.counterexample and not (answer and answer.breach is not None):
            refutation = conclude(cells.loop, None, None, cells.counterexample)
            answer = self._or_refutation(answer if self._share else None, refutation)
        if answer and answer.certified:
            return answer, "the whole box is proved"
        if answer and answer.breach is not None and (found := answer.certificate.counterexample):
            diagnosis = Diagnosis(self.specification)
            return answer, diagnosis.counterexample(found.start, found.parameters, answer.broken_limit, answer.breach)
        if self.specification.converge:  # where the loop jumps, what is said of its equilibrium may be beside the point
            parts = reason, None if self._share else self._advice.text
            return answer, joined(*parts[:: -1 if self.specification.model.has_jumps else 1])
        outlook = self._outlook() if cause == reasons.OUT_OF_TIME else None
        return answer, joined(cells.failing or cells.obstacle, cause, outlook)

    def _or_refutation(self, proof: CheckedReach | None, other: CheckedReach | None) -> CheckedReach | None:
        """The proof with a counterexample, if one is known; or the other answer, if that alone confirms its own."""
        theirs = other and other.certificate.counterexample
        found = theirs or self._cells.counterexample
        if proof is None or found is None or proof.certificate.counterexample:
            return proof or other
        with suppress(Rejected):
            return with_counterexample(proof, found)
        return other if theirs else proof


class _Advice(Method):
    """What to ask of a loop that is seen not to converge."""

    name = "flow"

    def __init__(self, specification: Specification) -> None:
        self._specification = specification
        self.text: str | None = None

    def step(self) -> None:
        survey = Survey.of(self._specification, is_calm=True)
        if not self._specification.model.has_jumps and survey.is_conservative():
            self.text = reasons.CONSERVED
        elif survey.keeps_moving:
            self.text = reasons.CYCLES
        self.is_finished = True
