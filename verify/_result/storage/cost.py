"""What `load` will be charged for a certificate that a search has proved cell by cell, with no meter running."""

from __future__ import annotations

import numpy as np

from verify._check.flow.certificate import FlowCertificate, ReachCertificate
from verify._check.flow.core import check_core, cone_scale, entering, returning, settling
from verify._check.flow.loop import FlowLoop
from verify._check.flow.mapping import CellMap, pay_for_map
from verify._check.flow.region import loop_of
from verify._check.flow.tubes import StepBudget
from verify._check.meter import CELLS, Meter, spend
from verify._check.sets.frame import Frame
from verify._check.sets.terminal import TerminalSet
from verify._check.small_gain.conditions import check_small_gain


def foreseen(certificate: FlowCertificate | ReachCertificate) -> Meter:
    """The checker pays in advance for the steps that a certificate states, so no tube needs to be followed."""
    with (meter := Meter()).running():
        if isinstance(certificate, ReachCertificate):
            loop = FlowLoop(certificate.specification, certificate.settings)
        else:
            loop = loop_of(certificate.specification, certificate.settings)
        if isinstance(certificate, ReachCertificate) and (grid := certificate.grid) and certificate.box is not None:
            pay_for_map(CellMap(loop.specification, loop.settings, grid, certificate.box), grid)
        goals: list[TerminalSet] = []
        if (core := certificate.core) and core.region:
            goals.append(check_core(loop, core, map).cells)
        elif core and core.small_gain:
            goals.append(starts := check_small_gain(loop.specification, core.small_gain).starts)
            StepBudget(entering(loop, loop.cells_of(core.paving).frame, starts), core.paving.work)
        elif core:
            goals.append(cells := loop.cells_of(core.paving))
            frame, box, proof = cells.frame, core.paving.box, core.convergence
            StepBudget(returning(loop, cells), core.paving.work)
            if proof and proof.steps is None:
                StepBudget(
                    loop.cones(proof.equilibrium, frame, cone_scale(loop, frame, box, proof.equilibrium)), proof.work
                )
            elif core.settling:
                StepBudget(settling(loop, frame, core.settling, 1), int((core.paving.ranks > 0).sum()) * core.settling)
            if proof and proof.steps:
                StepBudget(loop.contraction(frame, box, proof.steps, proof.steps), proof.work)
                StepBudget(loop.tubes(frame, [], proof.steps + 1), proof.work)
        for paving in certificate.pavings:
            earliest = loop.specification.last_timed_step if paving.timed or not core else 0
            test = loop.tubes(Frame(paving.origin, paving.frame), goals, earliest, paving.timed)
            StepBudget(test, paving.work)
            spend(CELLS, np.count_nonzero(paving.ranks) * test.landing_units)
    return meter
