"""What `torch-sa margins` does."""

from __future__ import annotations

from pathlib import Path

from verify._cli.folder import MarginsFolder
from verify._cli.outcome import BadInput, Outcome, Status, reading, remark
from verify._cli.problem import read_problem
from verify._margins import margins, read_question
from verify._model.plants.discretisation import with_reading
from verify._result.margins import NAMES
from verify._result.report import line

_KEYS = ("initial", "bounds", "require", "equilibrium", "time_limit")


def find_margins(path: Path, output: Path | None, *, quiet: bool) -> Outcome:
    folder = MarginsFolder(output or path.parent / f"{path.stem}-margins")
    folder.set_aside()
    problem = read_problem(path)
    options = problem.options
    with reading(path):
        if others := [key for key in options if key not in _KEYS]:
            raise ValueError(f"the key {others[0]!r} does not apply to margins, which take {', '.join(_KEYS)}")
        read_question(problem.loop, problem.plant, *map(options.get, _KEYS[:3]))
    folder.require_writable()
    found = margins(problem.controller, problem.plant, **options, progress=False if quiet else None)
    details = {name: getattr(found, name) for name in NAMES}
    details |= {"gain": found.gain and list(found.gain), "notes": list(with_reading(found._notes))}
    outcome = Outcome(Status.CERTIFIED if found.certified else Status.NOT_CERTIFIED, found.reason, str(found), details)
    try:
        files = folder.publish_margins(found)
    except BadInput as fault:
        remark(fault)
        return Outcome(Status.BAD_INPUT, str(fault), outcome.text, {"verdict": outcome.record})
    text = "\n".join([outcome.text, *(line("file", file) for file in files)])
    return Outcome(outcome.status, outcome.reason, text, details | {"files": files})
