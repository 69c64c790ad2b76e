"""What `torch-sa verify` and `torch-sa check` do."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torch_sa._shared import write_files
from verify._api import l2_gain, load, observed, reach, verify
from verify._cli.c_files import c_mismatch, read_c
from verify._cli.folder import Folder
from verify._cli.matching import mismatch
from verify._cli.outcome import BadInput, Outcome, Status, reading, remark
from verify._cli.problem import Problem, read_problem
from verify._model.names import labels
from verify._model.plants.discretisation import with_reading
from verify._result.answer import Answer
from verify._result.disk import DiskResult
from verify._result.gain import L2Gain
from verify._result.report import Verdict, line
from verify._result.result import Result
from verify._search.sos.solvers import Solver


def verify_problem(path: Path, output: Path | None, *, quiet: bool, resume: bool = False) -> Outcome:
    folder = Folder(output or path.parent / f"{path.stem}-result")
    folder.set_aside()
    problem = read_problem(path)
    with reading(path):
        Solver(problem.options.get("solver"))  # refuses one that is not installed
    folder.require_writable()
    options = problem.options | {"progress": False if quiet else None}
    search: Callable[..., Result | Answer | L2Gain] = verify if problem.specification is None else reach
    if "l2_gain" in options:
        search, options["output"] = l2_gain, options.pop("l2_gain")
        if resume:
            remark("the search for an L2 gain does not resume, so it starts afresh")
    elif resume:
        options["resume"] = _earlier_result(folder)
    with observed(folder.keep):
        result = search(problem.controller, problem.plant, **options)
    outcome = _outcome(result)
    try:
        files = folder.publish(result, ["--problem", str(path)])
    except BadInput as fault:
        return _unwritten(outcome, str(fault))
    lines = [line(kind, file) for kind, file in files.items() if file]
    return replace(outcome, text="\n".join([outcome.text, *lines]), details=outcome.details | {"files": files})


def _earlier_result(folder: Folder) -> Result | Answer | None:
    """The folder's own certificate is checked whatever that costs."""
    if (path := folder.last_certificate()) is None:
        remark(f"{folder.path} holds no certificate to resume from, so the search starts afresh")
        return None
    with reading():
        result = load(path, limit_factor=math.inf)
    if not isinstance(result, Result | Answer):
        remark(f"{path} answers another kind of question, so the search starts afresh")
        return None
    remark(f"resuming from {path}" + f", though {result.reason}" * (not result._has_findings))
    return result


def check_certificate(
    path: Path, problem_path: Path | None, limit_factor: float, page: Path | None = None, c_path: Path | None = None
) -> Outcome:
    if page and page.resolve() in [given.resolve() for given in (path, problem_path) if given]:
        raise BadInput(f"--report would overwrite {page}")
    problem = None if problem_path is None else read_problem(problem_path)
    c_files = c_path and read_c(c_path)
    with reading():
        result = load(path, limit_factor=limit_factor)
    outcome = _outcome(result)
    if c_files and result._has_findings:
        if difference := c_mismatch(c_files, result._loop, problem.loop if problem else None):
            reason = f"the certificate is valid, but not for {c_path}: {difference}"
            text = f"Not certified for this C file\n{line('reason', reason)}"
            return Outcome(Status.NOT_CERTIFIED, reason, text, {"c_matches": False})
        confirmation = line("C file", f"{c_path}: unchanged, and with the digest of this controller")
        outcome = replace(
            outcome, text=f"{outcome.text}\n{confirmation}", details=outcome.details | {"c_matches": True}
        )
    if problem is None or not result._has_findings:
        return _with_page(replace(outcome, details=outcome.details | {"matches": None}), result, page, [str(path)])
    if difference := mismatch(result, problem):
        reason = f"the certificate is valid, but not for {problem_path}: {difference}"
        text = f"Not certified for this problem\n{line('reason', reason)}"
        if page:
            remark(f"{page} is not written, as the certificate is for another problem")
        return Outcome(Status.NOT_CERTIFIED, reason, text, {"matches": False})
    shared = "question" if not isinstance(result, Result) else "equilibrium, and a region within its bounds"
    confirmation = line("problem", f"{problem_path}: the same loop and {shared}")
    outcome = replace(outcome, text=f"{outcome.text}\n{confirmation}", details=outcome.details | {"matches": True})
    return _with_page(outcome, _described(result, problem), page, [str(path), "--problem", str(problem_path)])


def _described(result: Result | Answer | DiskResult | L2Gain, problem: Problem) -> Verdict:
    """A loaded result with the description and the names of the problem that it matches."""
    loop, names = replace(problem.loop, is_narrow=result._loop.is_narrow), problem.loop.state_names
    if loop.is_narrow:  # the problem's digest is of today's rules
        loop = replace(loop, digest="")
    if isinstance(result, Result):
        return replace(result, _model=loop, _names=names)
    if isinstance(result, DiskResult):
        opened = replace(loop, graph=result._loop.graph)
        return replace(result, _specification=replace(result._specification, model=opened), _names=names)
    if isinstance(result, L2Gain):
        asked = replace(result._specification, model=loop)
        return replace(result, _specification=asked, _outputs=tuple(problem.options["l2_gain"]), _names=names)
    assert problem.specification is not None
    return replace(result, _specification=replace(problem.specification, model=loop), _names=names)


def _with_page(outcome: Outcome, result: Verdict, path: Path | None, arguments: list[str]) -> Outcome:
    if path is None:
        return outcome
    try:
        write_files({path: result._page(result._picture(), arguments).document.encode()})
    except OSError as error:
        return _unwritten(outcome, f"cannot write to {path}: {error.strerror or error}")
    return replace(outcome, text=f"{outcome.text}\n{line('page', str(path))}")


def _unwritten(outcome: Outcome, fault: str) -> Outcome:
    """The verdict is printed even so."""
    remark(fault)
    return Outcome(Status.BAD_INPUT, fault, outcome.text, {"verdict": outcome.record})


def _outcome(result: Result | Answer | DiskResult | L2Gain) -> Outcome:
    details = {
        "equilibrium": _listed(result.equilibrium),
        "settles_in": None if isinstance(result, L2Gain) else _listed(result.settles_in),
        "bounds": _listed(result.bounds),
        "precision": result.precision,
        "digest": result._loop.digest or None,
        "for_all": result.parameters | result.disturbances | result.noise,
        "notes": list(with_reading(result._notes)),
    }
    if isinstance(result, DiskResult):
        details |= {"disk": result.size, "is_global": result.is_global, "initial": _listed(result.initial)}
    elif isinstance(result, L2Gain):
        states = labels(result._names, result._loop.n_states)
        details |= {"states": states, "outputs": list(result._outputs), "l2_gain": result.bound}
    else:
        details |= _of_answer(result) if isinstance(result, Answer) else _of_region(result)
    status = Status.NOT_CERTIFIED if details.get("counterexample") is None else Status.REFUTED
    return Outcome(Status.CERTIFIED if result.certified else status, result.reason, str(result), details)


def _of_region(result: Result) -> dict[str, Any]:
    is_local = result.certified and not result.is_global
    return {
        "is_global": result.is_global,
        "states": labels(result._names, result._model.n_states),
        "volume": result.volume() if is_local else None,
        "extent": result._region.extent.tolist() if is_local else None,
    }


def _of_answer(answer: Answer) -> dict[str, Any]:
    values = answer.counterexample_values
    return {
        "states": labels(answer._names, answer._specification.model.n_states),
        "initial": _listed(answer.initial),
        "avoid": _listed(answer.avoid),
        "require": [asdict(requirement) for requirement in answer.require],
        "steps": answer.steps,
        "converge": answer.converge,
        "box": _listed(answer.box),
        "tube": _listed(answer.tube),
        "counterexample": _listed(answer.counterexample),
        "counterexample_values": values and {name: _listed(value) for name, value in values.items()},
    }


def _listed(array: ArrayLike | None) -> Any:
    return None if array is None else np.asarray(array).tolist()
