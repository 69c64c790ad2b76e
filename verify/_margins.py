"""The entry point `margins`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from verify._api import _begun, _offset_note
from verify._check.arithmetic.modes import ieee_arithmetic
from verify._check.disk.conditions import CheckedDisk
from verify._check.flow.reach import CheckedReach
from verify._check.region import Ending
from verify._model import arguments
from verify._model.closing import close_loop
from verify._model.loop import ClosedLoop
from verify._model.plants.plant import Plant
from verify._model.requirements import Requirement, read_specification
from verify._model.specification import Specification
from verify._result.answer import Answer
from verify._result.disk import DiskResult
from verify._result.margins import Margins, Proof
from verify._result.result import Result, Round
from verify._runtime.memory import require_room_to_trace
from verify._runtime.outcome import LOCAL_DISK
from verify._search import sizes
from verify._search.margins.strategy import MarginSearch
from verify._search.margins.trials import Proved
from verify._simulation.equilibrium import nearest_equilibrium
from verify._simulation.quantisers import quantised_equilibrium

_BEFORE_THE_CHANGE = "A requirement reads an input as the controller sends it, before any gain, delay or disk."


@ieee_arithmetic()
def margins(
    controller: Any,
    plant: Plant,
    initial: Any = None,
    *,
    bounds: Any = None,
    require: Sequence[Requirement] | Requirement = (),
    equilibrium: Any = None,
    time_limit: float | None = 300,
    progress: bool | Callable[[str], None] | None = None,
    executor: Executor | None = None,
) -> Margins:
    """Prove how far the loop may change at the controller's output while a claim still holds.

    The result has `gain`, `delay`, `disk`, `phase` and `tolerance`, each None if nothing is proved, and their checked
    `proofs`. It prints as a table, and has `plot`, `report` and `save`. See docs/margins.md.

    Args:
        controller, plant, equilibrium, progress, executor: as for `verify`.
        initial: a box of starts, for the claim of `reach`. Without one, the claim is the global one of `verify`.
        bounds, require: as for `reach`. They need `initial`.
        time_limit: seconds for all the margins together, or None. At the limit, and on Ctrl-C, those that are already
            checked are returned.
    """
    arguments.check_options(None, time_limit)
    call = _begun(time_limit, progress, executor, None)
    require_room_to_trace(controller)
    loop = close_loop(controller, plant)
    specification, guess = read_question(loop, plant, initial, bounds, require), arguments.read_guess(equilibrium, loop)
    if refusal := sizes.too_large(loop):
        return Margins(refusal, specification, loop.notes, loop.state_names)
    if (point := quantised_equilibrium(loop.nominal, guess, specification.initial)) is None:
        point = nearest_equilibrium(loop.nominal, guess, specification.initial)
    notes = loop.notes if point is None else loop.notes + _offset_note(loop, point, guess, equilibrium)
    search = MarginSearch(specification, plant, partial(close_loop, controller), guess, point, call)
    cause = search.run()
    notes += tuple(filter(None, [call.workers.failure]))
    return _findings(
        search, Margins(cause or "each search ran its course", specification, notes, loop.state_names), cause
    )


def read_question(loop: ClosedLoop, plant: Plant, initial: Any, bounds: Any, require: Any) -> Specification:
    if initial is not None:
        return read_specification(loop, plant, initial, bounds, (), require, None)
    box = arguments.read_bounds(bounds, loop)
    if np.isfinite(box).any() or require:
        raise ValueError("bounds and require need initial, the box of starts: a claim for every state keeps no limits")
    return Specification.within(loop, box)


def _findings(search: MarginSearch, empty: Margins, cause: str | None) -> Margins:
    proved = {each.name: each.proofs[each.value] for each in search.figures if each.value is not None}
    unproved = None if search.delay.proofs else search.why_unproved(cause)
    if not proved:
        return replace(empty, reason=f"the unchanged loop is not proved: {unproved}")
    values = {each.name: each.value for each in search.figures} | {"disk": search.disk.value and search.disk.value[0]}
    values["tolerance"] = search.tolerance.value and search.tolerance.value[0]
    if not values["tolerance"] and empty._loop.is_uncertain and search.delay.proofs:
        values["tolerance"], proved["tolerance"] = 1.0, search.delay.proofs[0]
    proved |= {f"delay {steps}": proof for steps, proof in search.delay.proofs.items() if steps < values["delay"]}
    proved |= {LOCAL_DISK: local.proofs[local.value]} if (local := search.local_disk).value else {}
    proofs = {name: _result(each) for name, each in proved.items()}
    proofs |= {"phase": proofs["disk"]} if "disk" in proofs else {}

    causes = {}
    for figure in (each for each in search.figures if each is not search.tolerance or empty._loop.is_uncertain):
        if unproved and figure is not search.disk:
            causes[figure.name] = f"the search for the unchanged loop's proof ended: {unproved}"
        elif why := figure.failure if figure.is_finished else cause:
            causes[figure.name] = why
    notes = empty._notes + search.notes + (_BEFORE_THE_CHANGE,) * empty._specification.has_wide_limits
    converges = all(each.ending is not Ending.ULTIMATE_BOUND for each in proved.values())
    converges &= not empty._loop.is_disturbed or all(each.ending is Ending.EQUILIBRIUM for each in proved.values())
    edges, linear = search.seen()
    return replace(
        empty,
        **values,
        _proofs=proofs,
        _notes=notes,
        _converges=converges,
        _edges=edges,
        _linear=linear,
        _causes=causes,
    )


def _result(proved: Proved) -> Proof:
    proof, loop = proved.proof, proved.loop
    notes, reason = (f"This proves a margin, for the loop with {proved.change}.", *loop.notes), "the margin is proved"
    if isinstance(proof, CheckedDisk):
        return DiskResult(reason, proof.certificate.specification, proof, notes, loop.state_names)
    if isinstance(proof, CheckedReach):
        return Answer(reason, proof.certificate.specification, proof, None, notes, loop.state_names)
    history = (Round(proof.volume, proof.seconds, proof.description, proof.checked),)
    return Result(reason, history, loop, None, None, notes, loop.state_names)
