"""What `torch-sa verify` and `torch-sa check` do."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from verify._api import load, verify
from verify._cli.folder import Folder
from verify._cli.outcome import Outcome, Status, reading
from verify._cli.problem import Problem, read_problem
from verify._problem.discretisation import with_reading
from verify._problem.names import labels, plain, show
from verify._result.result import Result
from verify._search.sos.solvers import Solver


def verify_problem(path: Path, output: Path | None, *, quiet: bool) -> Outcome:
    folder = Folder(output or path.parent / f"{path.stem}-result")
    folder.set_aside()
    problem = read_problem(path)
    with reading(path):
        Solver(problem.options.get("solver"))  # refuses one that is not installed
    folder.require_writable()
    result = verify(problem.controller, problem.plant, **problem.options, progress=False if quiet else None)
    files, outcome = folder.publish(result), _outcome(result)
    lines = [_row(kind, file) for kind, file in files.items() if file]
    return replace(outcome, text="\n".join([outcome.text, *lines]), details=outcome.details | {"files": files})


def check_certificate(path: Path, problem_path: Path | None, limit_factor: float) -> Outcome:
    problem = None if problem_path is None else read_problem(problem_path)
    with reading():
        result = load(path, limit_factor=limit_factor)
    outcome = _outcome(result)
    if problem is None or not result.certified:
        return replace(outcome, details=outcome.details | {"matches": None})
    if mismatch := _mismatch(result, problem):
        reason = f"the certificate is valid, but not for {problem_path}: {mismatch}"
        text = f"Not certified for this problem\n{_row('reason', reason)}"
        return Outcome(Status.NOT_CERTIFIED, reason, text, {"matches": False})
    confirmation = _row("problem", f"{problem_path}: the same loop and equilibrium, and a region within its bounds")
    return replace(outcome, text=f"{outcome.text}\n{confirmation}", details=outcome.details | {"matches": True})


def _outcome(result: Result) -> Outcome:
    is_local = result.certified and not result.is_global
    details = {
        "is_global": result.is_global,
        "states": labels(result._names, result._graph.n_inputs),
        "equilibrium": None if result.equilibrium is None else result.equilibrium.tolist(),
        "volume": result.volume() if is_local else None,
        "extent": result._region.extent.tolist() if is_local else None,
        "notes": list(with_reading(result._notes)),
    }
    return Outcome(Status.CERTIFIED if result.certified else Status.NOT_CERTIFIED, result.reason, str(result), details)


def _mismatch(result: Result, problem: Problem) -> str | None:
    """Why a certified result does not answer the problem, or None if it does."""
    if not result.matches(problem.controller, problem.plant):
        return "it is about another loop; the controller or the plant differs"
    if problem.equilibrium is None:
        return "no equilibrium is found from the problem's starting point"
    # Every state of the region converges to the certified equilibrium, so the region holds no other.
    if not result.contains(problem.equilibrium):
        return f"it is about the equilibrium {show(result._region.equilibrium)}, not {show(problem.equilibrium)}"
    proved, names = result._region.bounds, labels(problem.plant.names or (), len(problem.bounds))
    for position, (low, high) in enumerate(problem.bounds):
        least, most = (-float("inf"), float("inf")) if proved is None else proved[position]
        if not (low <= least and most <= high):
            return f"its region is proved to keep {names[position]} in [{least}, {most}], not in [{low}, {high}]"
    return None


def _row(label: str, text: str) -> str:
    return f"  {label:<12}{plain(text)}"
