"""The entry points, `verify`, `reach`, `l2_gain` and `load`."""

from __future__ import annotations

import math
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from torch_sa._shared import Floats
from verify._check.arithmetic.modes import ieee_arithmetic
from verify._check.certificate import Certificate, Map
from verify._check.checker import check
from verify._check.disk.certificate import DiskCertificate
from verify._check.disk.conditions import check_disk
from verify._check.flow.certificate import ReachCertificate
from verify._check.flow.reach import CheckedReach, check_reach
from verify._check.kernels import load_kernels
from verify._check.lifted.gain import GainCertificate, check_gain
from verify._check.meter import OverLimit
from verify._model import arguments
from verify._model.closing import close_loop
from verify._model.counting import with_whole_states
from verify._model.loop import ClosedLoop
from verify._model.names import plain, show
from verify._model.outputs import labels_of, read_outputs, with_outputs
from verify._model.plants.plant import Plant
from verify._model.requirements import Requirement, read_specification
from verify._model.specification import Specification
from verify._result.answer import Answer
from verify._result.disk import DiskResult
from verify._result.gain import L2Gain
from verify._result.rechecking import FAULTS
from verify._result.result import Result, Round
from verify._result.storage.file import Contents, over_the_limits, read_certificate
from verify._resume import Paused, reach_search, require_resumable, same_equilibrium, verification
from verify._runtime.call import Call
from verify._runtime.deadline import Deadline
from verify._runtime.memory import require_room_to_trace
from verify._runtime.workers import Workers
from verify._search import methods, reasons, sizes
from verify._search.lifted.gain import NO_DISTURBANCE, GainSearch
from verify._search.sos.solvers import Solver
from verify._search.state import Search
from verify._simulation.equilibrium import nearest_equilibrium
from verify._simulation.quantisers import quantised_equilibrium

_NEGLIGIBLE_OFFSET = 1e-7
_CONFIRMED = "the checker confirms the certificate"
_observer: ContextVar[Callable[[Callable[[], Any]], None]] = ContextVar("observer", default=lambda _: None)


@ieee_arithmetic()
def verify(
    controller: Any,
    plant: Plant,
    *,
    bounds: Any = None,
    method: str = "auto",
    degree: int | None = None,
    equilibrium: Any = None,
    solver: str | None = None,
    precision: str | None = None,
    time_limit: float | None = 300,
    progress: bool | Callable[[str], None] | None = None,
    executor: Executor | None = None,
    resume: Result | Answer | None = None,
) -> Result:
    """Prove that the loop of a controller and a plant is asymptotically stable, and from which states.

    With a controller that has state, the loop's states are the plant's and then the controller's. `bounds` and
    `equilibrium` may cover all of them, or the plant's alone. See docs/verify.md.

    Args:
        controller: a module or function from the plant's output to its input, with or without state. It is left
            untouched. It may also be a gain K for u = K x, with no minus sign added, a discrete system of
            python-control or SciPy, a CasADi function, or None.
        plant: a `Plant`. The claim holds for all its parameters, disturbances and noise.
        bounds: a (low, high) pair for each state. The result is the largest region found inside that box. A limit may
            be infinite, and the equilibrium must lie strictly inside. Without a finite limit, a global proof is
            sought first, and then the largest region beside it.
        method: "flow" (large regions, and any plant), "split" or "lifted" (a polynomial Lyapunov function), or "auto".
            Only flow carries exact sampling and rounding, and split carries no uncertainty. See docs/methods.md.
        degree: that of the polynomials of split and lifted, even and from 2 to 12. By default it rises while that pays.
        equilibrium: the equilibrium nearest this state is examined; by default, that nearest the origin. If it lies
            elsewhere, a warning names the offset.
        solver: for the lifted method, "CLARABEL", "SCS" or another semidefinite solver of cvxpy, such as "MOSEK". The
            default is Clarabel, and SCS for large networks and where Clarabel would need over 1 GB.
        precision: "float32" covers the rounding of a controller that runs in that type. See
            docs/float32.md.
        time_limit: seconds, or None. At the limit, and on Ctrl-C, the best result that is already checked is returned.
        progress: True prints progress to standard error, False does not, and a function receives each line.
            By default it is printed once the call has run for five seconds.
        executor: a `concurrent.futures.Executor` that tests the cells of flow and split, such as a Dask cluster's; by
            default, the local cores. See docs/verify.md#cores-clusters-and-memory.
        resume: an earlier result, fresh or loaded. For the same question the search goes on from it, and never returns
            less. For any other, its cells are only hints, and all is proved again.
    """
    methods.require_method(method)
    arguments.check_options(degree, time_limit)
    call = _begun(time_limit, progress, executor, resume)
    engine = Solver(solver)
    require_room_to_trace(controller)
    loop = close_loop(controller, plant, precision)
    box, guess = arguments.read_bounds(bounds, loop), arguments.read_guess(equilibrium, loop)

    if refusal := sizes.too_large(loop):
        return Result(refusal, (), loop, None, box, loop.notes, loop.state_names)
    if (point := quantised_equilibrium(loop.nominal, guess, box)) is None:
        point = nearest_equilibrium(loop.nominal, guess, box)
    elif not loop.is_uncertain:
        return Result(reasons.QUANTISED, (), loop, point, box, loop.notes, loop.state_names)
    if point is None:
        return Result(reasons.no_equilibrium(guess), (), loop, None, box, loop.notes, loop.state_names)
    arguments.require_inside(point, box, loop.state_names)
    notes = loop.notes + _offset_note(loop, point, guess, equilibrium)
    specification = Specification.within(loop, box, same_equilibrium(point, resume))
    whole, paused = verification(specification, method, degree, engine, call, resume)

    def result(reason: str, paused: Paused | None = None) -> Result:
        history = tuple(
            Round(each.volume, each.seconds, each.description, each.checked) for each in whole.search.history
        )
        remarks = (*notes, *whole.search.notes, *whole.notes, *filter(None, [call.workers.failure]))
        return Result(reason, history, loop, point, box, remarks, loop.state_names, paused)

    whole.search.call.on_gain = partial(_observer.get(), lambda: result(whole.stopped(reasons.UNFINISHED)))
    reason = whole.run()
    paused.searches += [whole] * (whole.cause == reasons.OUT_OF_TIME)
    return result(reason, paused)


@ieee_arithmetic()
def reach(
    controller: Any,
    plant: Plant,
    initial: Any,
    *,
    bounds: Any = None,
    avoid: Any = (),
    require: Sequence[Requirement] | Requirement = (),
    steps: int | None = None,
    converge: bool = True,
    equilibrium: Any = None,
    precision: str | None = None,
    time_limit: float | None = 300,
    progress: bool | Callable[[str], None] | None = None,
    executor: Executor | None = None,
    resume: Result | Answer | None = None,
) -> Answer:
    """Prove that from every state of a box the loop keeps its limits and converges, or find a counterexample.

    A box is a (low, high) pair for each state. With `discretisation="exact"` the limits hold between the samples too.
    See docs/reach.md.

    Args:
        controller, plant: as for `verify`. The claim holds for all the plant's parameters, disturbances and noise.
        initial: the box of starts. A side may have no width. Delayed inputs and a controller's states start at zero
            unless they have pairs too.
        bounds: the box within which the loop must stay. A limit may be infinite.
        avoid: a list of boxes that the loop must not enter. A limit may be infinite, or None.
        require: a `Requirement` that the loop must meet, or a list of them.
        steps: if given, only so many steps are in question, and no equilibrium is needed. Otherwise the limits hold for
            ever, and the loop must converge or, if it is uncertain or switches, settle.
        converge: if False, the limits hold for ever and no equilibrium is needed: for limit cycles, relays and
            counters. `settles_in` is still given. See docs/reach.md#loops-that-do-not-converge.
        equilibrium: the loop must converge to the equilibrium nearest this state; by default, that nearest the origin.
        precision, progress, executor, resume: as for `verify`.
        time_limit: seconds, or None. At the limit, and on Ctrl-C, the best answer that is already checked is returned.
    """
    arguments.check_options(None, time_limit)
    call = _begun(time_limit, progress, executor, resume)
    require_room_to_trace(controller)
    loop = close_loop(controller, plant, precision)
    specification = read_specification(loop, plant, initial, bounds, avoid, require, steps, converge)
    if (counting := with_whole_states(loop, controller, plant, specification)) is not loop:
        loop = counting
        specification = read_specification(loop, plant, initial, bounds, avoid, require, steps, converge)
    guess = arguments.read_guess(equilibrium, loop)

    if refusal := sizes.too_large(loop):
        return Answer(refusal, specification, None, None, loop.notes, loop.state_names)
    point = None
    if steps is None and (point := quantised_equilibrium(loop.nominal, guess, specification.initial)) is None:
        point = nearest_equilibrium(loop.nominal, guess, specification.initial)
    examined = point if specification.converge else None
    notes = loop.notes if examined is None else loop.notes + _offset_note(loop, examined, guess, equilibrium)
    search, paused = reach_search(specification, guess, point, call, resume)

    def answer(checked: CheckedReach | None, reason: str, paused: Paused | None = None) -> Answer:
        remarks = (*notes, *filter(None, [call.workers.failure]))
        return Answer(reason, specification, checked, examined, remarks, loop.state_names, paused)

    search.call.on_gain = partial(_observer.get(), lambda: answer(*search.answer(reasons.UNFINISHED)))
    checked, reason = search.run()
    paused.searches += [search] * (search.cause == reasons.OUT_OF_TIME)
    return answer(checked, reason, paused)


@ieee_arithmetic()
def l2_gain(
    controller: Any,
    plant: Plant,
    output: Any,
    *,
    bounds: Any = None,
    equilibrium: Any = None,
    time_limit: float | None = 300,
    progress: bool | Callable[[str], None] | None = None,
) -> L2Gain:
    """Prove a bound on how much the loop amplifies the energy of its disturbances. See docs/l2-gain.md.

    From the equilibrium, the energy of the outputs, less their values there, is at most `bound` squared times that of
    the disturbances, less the middles of their ranges. An energy is a sum of squares over any number of steps. Noise
    counts as a disturbance. The claim holds for all parameters, and for all disturbances within their ranges.

    Args:
        controller, plant, equilibrium, progress: as for `verify`.
        output: a formula or a function, as the quantity of a `Requirement`, or a list of them.
        bounds: a (low, high) pair for each state. The loop is then also proved to stay in that box.
        time_limit: seconds, or None. At the limit, and on Ctrl-C, the least bound that is already checked is returned.
    """
    arguments.check_options(None, time_limit)
    outputs, started = read_outputs(output), time.monotonic()
    call = Call(Deadline(started + (time_limit or math.inf)), on_line=arguments.reporter(progress, started))
    require_room_to_trace(controller)
    loop = with_outputs(close_loop(controller, plant), plant, outputs)
    box, guess = arguments.read_bounds(bounds, loop), arguments.read_guess(equilibrium, loop)
    asked = Specification.within(loop, box)
    result = partial(L2Gain, _outputs=labels_of(outputs), _notes=loop.notes, _names=loop.state_names)

    if refusal := sizes.too_large(loop) if len(loop.disturbances) else NO_DISTURBANCE:
        return result(refusal, asked)
    if (point := nearest_equilibrium(loop.nominal, guess, box)) is None:
        return result(reasons.no_equilibrium(guess), asked)
    arguments.require_inside(point, box, loop.state_names)
    notes, asked = loop.notes + _offset_note(loop, point, guess, equilibrium), replace(asked, equilibrium=point)
    search = GainSearch(Search(asked, call=call), labels_of(outputs))
    return result(search.run(), asked, _proof=search.best, _description=search.description, _notes=notes)


def _begun(time_limit: float | None, progress: Any, executor: Executor | None, resume: object) -> Call:
    """The clock starts once the kernels are compiled."""
    require_resumable(resume)
    workers = Workers(executor, time_limit)
    load_kernels()
    started = time.monotonic()
    deadline = Deadline(started + (time_limit or math.inf))
    return Call(deadline, workers, arguments.reporter(progress, started), started=started)


@contextmanager
def observed(observer: Callable[[Callable[[], Any]], None]) -> Iterator[None]:
    """Each time that a call in the block has a better result, the observer gets a function that gives it."""
    token = _observer.set(observer)
    try:
        yield
    finally:
        _observer.reset(token)


def _offset_note(loop: ClosedLoop, point: Floats, guess: Floats, given: Any) -> tuple[str, ...]:
    """Warn if the equilibrium is not where the caller expects it."""
    offset = (point - guess)[: loop.n_plant_states]
    if not np.abs(offset).max() > _NEGLIGIBLE_OFFSET * max(1, np.abs(guess).max()):
        return ()
    place = "the origin" if given is None else show(guess)
    note = f"the equilibrium is {show(point)}, not {place}: an offset of {np.linalg.norm(offset):.5g}"
    warnings.warn(note, stacklevel=4)
    return (note,)


@ieee_arithmetic()
def load(path: str | os.PathLike[str], *, limit_factor: float = 1, executor: Executor | None = None) -> Result | Any:
    """Read a saved certificate, and check it afresh, with no solver and no search.

    No code from the file is run. A certificate that fails the check gives a result that is not certified. A file that
    holds none is a ValueError, and so is one that is too large or would take too long to check. `limit_factor`
    multiplies those limits: raise it for a file that you trust, up to `math.inf`. Cells are tested on the `executor`.
    See docs/certificate-format.md#limits.

    It returns the kind of result that was saved, which a type checker learns from `isinstance`. A `Result` has only
    its last round.
    """
    mapper = Workers(executor).test_cells
    contents = read_certificate(path, limit_factor)
    try:
        if isinstance(contents.certificate, ReachCertificate):
            return _loaded_answer(contents.certificate, contents, mapper, limit_factor)
        if isinstance(contents.certificate, DiskCertificate):
            return _loaded_disk(contents.certificate, contents, limit_factor)
        if isinstance(contents.certificate, GainCertificate):
            return _loaded_gain(contents.certificate, contents, limit_factor)
        return _loaded_result(contents.certificate, contents, mapper, limit_factor)
    except OverLimit as excess:
        raise over_the_limits(path, excess) from None


def _loaded_result(certificate: Certificate, contents: Contents, mapper: Map, limit_factor: float) -> Result:
    started = time.monotonic()
    unchecked = Result("", (), certificate.specification.model, None, None, contents.notes, contents.names)
    try:
        checked = check(certificate, mapper=mapper, limit_factor=limit_factor)
        with checked.meter.running():
            entry = Round._of(checked, time.monotonic() - started, "loaded and checked again")
    except FAULTS as fault:
        return replace(unchecked, reason=_refusal(fault))
    return replace(unchecked, reason=_CONFIRMED, history=(entry,), _bounds=entry._region.bounds)


def _loaded_answer(certificate: ReachCertificate, contents: Contents, mapper: Map, limit_factor: float) -> Answer:
    try:
        checked, reason = check_reach(certificate, mapper, limit_factor), _CONFIRMED
    except FAULTS as fault:
        checked, reason = None, _refusal(fault)
    return Answer(reason, certificate.specification, checked, None, contents.notes, contents.names)


def _loaded_disk(certificate: DiskCertificate, contents: Contents, limit_factor: float) -> DiskResult:
    try:
        checked, reason = check_disk(certificate, limit_factor), _CONFIRMED
    except FAULTS as fault:
        checked, reason = None, _refusal(fault)
    return DiskResult(reason, certificate.specification, checked, contents.notes, contents.names)


def _loaded_gain(certificate: GainCertificate, contents: Contents, limit_factor: float) -> L2Gain:
    try:
        checked, reason = check_gain(certificate, limit_factor), _CONFIRMED
    except FAULTS as fault:
        checked, reason = None, _refusal(fault)
    question = certificate.specification, certificate.outputs
    return L2Gain(reason, *question, checked, "loaded and checked again", contents.notes, contents.names)


def _refusal(fault: Exception) -> str:
    if isinstance(fault, OverLimit):
        raise fault
    return f"the checker refuses the certificate: {plain(str(fault)):.500}"
