"""The check of an answer of `reach`."""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torch_sa._shared import Floats
from verify._check.arithmetic.modes import ieee_arithmetic, single_threaded_blas
from verify._check.certificate import Map, Rejected
from verify._check.engine.reach.limits import BROKEN
from verify._check.flow.certificate import Counterexample, ReachCertificate
from verify._check.flow.core import ProvedCore
from verify._check.flow.counters import counted
from verify._check.flow.loop import FlowLoop
from verify._check.flow.mapping import CellMap, closed_map
from verify._check.flow.proof import FlowProof
from verify._check.flow.tubes import StepBudget, TubeTest
from verify._check.meter import Meter, spend
from verify._check.region import Ending
from verify._check.sets.boxes import are_within
from verify._model.specification import Specification


@dataclass(frozen=True, eq=False)
class CheckedReach:
    """A certificate that passed. `tube` holds the states from its box. Its counterexample fails by step `breach`."""

    certificate: ReachCertificate
    core: ProvedCore | None
    tube: Floats | None
    breach: int | None
    meter: Meter
    proof: FlowProof | None = None
    settles_in: Floats | None = None

    @cached_property
    def broken_limit(self) -> int:
        """Which limit the counterexample is proved to break: a state's bounds, a requirement, or a box to avoid."""
        certificate = self.certificate
        assert certificate.counterexample is not None
        assert self.breach is not None
        with ieee_arithmetic():
            test, start = _probe(FlowLoop(certificate.specification, certificate.settings), certificate.counterexample)
        test, limits = replace(test, earliest=self.breach, latest=self.breach), test.limits

        def is_among_the_first(count: int) -> bool:
            n_boxes = max(count - limits.n_quantities, 0)
            some = limits._replace(n_quantities=count - n_boxes, n_boxes=n_boxes)
            return bool(replace(test, limits=some)(start).verdicts[0] == BROKEN)

        return bisect_left(range(1, limits.n_quantities + limits.n_boxes), True, key=is_among_the_first)

    @property
    def certified(self) -> bool:
        box = self.certificate.box
        return box is not None and np.array_equal(box, self.certificate.specification.initial)


@ieee_arithmetic()
def check_reach(certificate: ReachCertificate, mapper: Map = map, limit_factor: float = math.inf) -> CheckedReach:
    """Confirm all that a stored answer claims, or raise `Rejected` with the first fault."""
    meter = Meter(limit_factor)
    with meter.running(), single_threaded_blas:
        loop, proof = FlowLoop(certificate.specification, certificate.settings), None
        if certificate.box is not None and (certificate.core or not certificate.grid):
            proof = FlowProof(loop, certificate.core, mapper, records=True)
            proof.replay(certificate.pavings)
        if certificate.box is not None and certificate.grid:
            cells = closed_map(loop.specification, loop.settings, certificate.grid, certificate.box, mapper)
            answer, found = conclude_map(cells, proof), certificate.counterexample
            return replace(with_counterexample(answer, found) if found else answer, meter=meter)
        return replace(conclude(loop, proof, certificate.box, certificate.counterexample), meter=meter)


def conclude(loop: FlowLoop, proof: FlowProof | None, box: Floats | None, found: Counterexample | None) -> CheckedReach:
    """The answer that the proof and the counterexample bear out, for the loop's own specification."""
    _require_a_horizon(loop.specification)
    breach = breach_of(loop, found) if found else None
    if proof is None or box is None:
        return CheckedReach(
            ReachCertificate(loop.specification, loop.settings, None, (), None, found), None, None, breach, Meter()
        )
    core, initial = proof.proved_core, loop.specification.initial
    if proof.loop is not loop or box.shape != initial.shape or not are_within(box.T, initial).all():
        raise Rejected("the proved box is no part of the one asked about")
    _require_an_ending(loop.specification, core)
    for partition in reversed(proof.partitions):
        if (
            partition.timed
            and partition.cells.frame.is_identity
            and partition.cells.tree.covers(np.r_[box, loop.model.parameters])
        ):
            certificate = ReachCertificate(loop.specification, loop.settings, proof.core, proof.pavings(), box, found)
            tube, settles_in = proof.tube(partition), core.settles_in if core else None
            return CheckedReach(certificate, core, tube, breach, Meter(), proof.snapshot(), settles_in)
    raise Rejected("the proved cells do not cover the stated box")


def conclude_map(cells: CellMap, proof: FlowProof | None = None) -> CheckedReach:
    """The answer that a closed cell map bears out. Where it settles, the proof may lead on to a core."""
    specification = cells.specification
    _require_a_horizon(specification)
    if not are_within(cells.box.T, specification.initial).all():
        raise Rejected("the proved box is no part of the one asked about")
    certificate = ReachCertificate(specification, cells.settings, None, (), cells.box, None, cells.grid)
    tube, settles_in = cells.tube(), cells.settles_in()
    if proof is None or settles_in is None:
        if specification.steps is None and specification.converge:
            raise Rejected("a cell map alone does not prove that the loop converges")
        return CheckedReach(certificate, None, tube, None, Meter(), None, settles_in)
    core, lasting = proof.proved_core, np.r_[settles_in, specification.model.parameters]
    if core is None or proof.loop.specification.differences(specification) or proof.loop.settings is not cells.settings:
        raise Rejected("the cell map and the core are about different questions")
    _require_an_ending(specification, core)
    if not any(each.cells.frame.is_identity and each.cells.tree.covers(lasting) for each in proof.partitions):
        raise Rejected("the proved cells do not cover the box in which the cell map settles")
    certificate = replace(certificate, core=proof.core, pavings=proof.pavings())
    return CheckedReach(certificate, core, tube, None, Meter(), None, core.settles_in)


def _require_an_ending(specification: Specification, core: ProvedCore | None) -> None:
    must_converge = specification.converge and not (specification.model.is_uncertain or specification.model.has_jumps)
    if core and core.ending is Ending.ULTIMATE_BOUND and must_converge:
        raise Rejected("a loop without uncertainty or switches must be proved to converge")


def with_counterexample(answer: CheckedReach, found: Counterexample) -> CheckedReach:
    certificate = replace(answer.certificate, counterexample=found)
    breach = breach_of(FlowLoop(certificate.specification, certificate.settings), found)
    return replace(answer, certificate=certificate, breach=breach)


def _require_a_horizon(specification: Specification) -> None:
    steps, limits = specification.steps, specification.limits
    if steps is not None and (
        steps < 1 or any(steps < end < math.inf for limit in limits for end in (limit.first, limit.last))
    ):
        raise Rejected("the horizon has no step, or ends before a requirement does")


def breach_of(loop: FlowLoop, found: Counterexample) -> int:
    """The step by which the whole enclosure of the trajectory breaks a limit, however the controller rounds."""
    model, steps = loop.model, len(found.disturbances)
    n_chosen = len(model.disturbances) - model.n_roundings
    horizon = math.inf if loop.specification.steps is None else loop.specification.steps
    shapes = found.start.shape, found.parameters.shape, found.disturbances.shape[1:]
    if shapes != ((loop.n,), (len(model.parameters),), (n_chosen,)) or steps > horizon:
        raise Rejected("the counterexample does not fit the question")
    ranges = loop.specification.initial, model.parameters, model.disturbances[:n_chosen]
    if not all(map(np.all, map(are_within, (found.start, found.parameters, found.disturbances), ranges))):
        raise Rejected("the counterexample starts outside the box, or uses a value outside its range")
    spend("its counterexample", 0, (steps + 1) * model.disturbances.nbytes)
    test, start = _probe(loop, found)
    StepBudget(test, 0)
    tubes = test(start)
    if tubes.verdicts[0] != BROKEN:
        raise Rejected("the counterexample is not proved to break a limit")
    return int(tubes.steps[0])


def _probe(loop: FlowLoop, found: Counterexample) -> tuple[TubeTest, Floats]:
    """The test that follows the counterexample in search of a breach, and its one cell."""
    steps, n_chosen = found.disturbances.shape
    if (exact := counted(loop.specification).specification) is not loop.specification:
        loop = FlowLoop(exact, loop.settings)
    signals = np.tile(loop.model.disturbances, (steps + 1, 1, 1))
    signals[:steps, :n_chosen] = found.disturbances[..., None]
    test = loop.tubes(loop.identity, [], steps, timed=True)
    test = replace(test, disturbances=signals, limits=test.limits._replace(probes=True))
    return test, np.tile(np.r_[found.start, found.parameters], (1, 2, 1))
