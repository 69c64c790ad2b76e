"""Why a checked certificate does not answer a problem file. Each function gives None if it does."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from verify._cli.problem import Problem
from verify._model.closing import close_like
from verify._model.loop import identical
from verify._model.names import labels, show
from verify._model.specification import Specification
from verify._result.answer import Answer
from verify._result.disk import DiskResult
from verify._result.gain import L2Gain
from verify._result.result import Result

_OTHER_LOOP = "it is about another loop; the controller, the plant or the precision differs"
# The problem's equilibrium is found in floating point, to about this share of the states' sizes.
_ACCURACY = 1e-8


def mismatch(result: Result | Answer | DiskResult | L2Gain, problem: Problem) -> str | None:
    if isinstance(result, L2Gain):
        return _of_gain(result, problem)
    if "l2_gain" in problem.options:
        return "the problem asks for an L2 gain, and it is not about one"
    if isinstance(result, DiskResult):
        return _of_disk(result, problem)
    model = result._specification.model if isinstance(result, Answer) else result._model
    may_be_older = (model.is_narrow or model.has_jumps) and not identical(model, problem.loop)
    if may_be_older and bool(model.n_roundings) == bool(problem.loop.n_roundings):
        loop = close_like(model, problem.controller, problem.plant)
        asked = problem.specification and replace(problem.specification, model=loop)
        problem = replace(problem, loop=loop, specification=asked)
    if isinstance(result, Answer):
        if problem.specification is None:
            return "it is about an initial box, but the problem has none and asks for a region"
        return _of_questions(result._specification, problem.specification) or _of_equilibria(result, problem)
    if problem.specification is not None:
        return "it is about a region, but the problem asks about an initial box"
    return _of_region(result, problem)


def _of_disk(result: DiskResult, problem: Problem) -> str | None:
    if problem.loop.n_roundings or not result.matches(problem.controller, problem.plant):
        return _OTHER_LOOP
    asked = problem.specification or Specification.within(problem.loop, problem.bounds)
    return _of_questions(result._specification, replace(asked, model=result._loop)) or _of_equilibria(result, problem)


def _of_region(result: Result, problem: Problem) -> str | None:
    if not identical(result._model, problem.loop):
        return _OTHER_LOOP
    if problem.equilibrium is None:
        return "no equilibrium is found from the problem's starting point"
    # Every state of the region ends where the certificate says, so the region holds no other equilibrium.
    if not result.contains(problem.equilibrium):
        return f"it is about the equilibrium {show(result._region.equilibrium)}, not {show(problem.equilibrium)}"
    proved, names = result._region.bounds, labels(problem.plant.names or (), len(problem.bounds))
    for position, (low, high) in enumerate(problem.bounds):
        least, most = (-float("inf"), float("inf")) if proved is None else proved[position]
        if not (low <= least and most <= high):
            return f"its region is proved to keep {names[position]} in [{least}, {most}], not in [{low}, {high}]"
    return None


def _of_gain(result: L2Gain, problem: Problem) -> str | None:
    if "l2_gain" not in problem.options:
        return "it is about an L2 gain, but the problem asks for none"
    if not identical(result._loop, problem.loop):
        return "it is about another loop; the controller, the plant or the outputs differ"
    start, point = result.equilibrium, problem.equilibrium
    assert start is not None
    if point is None:
        return "no equilibrium is found from the problem's starting point"
    if not np.abs(start - point).max() <= _ACCURACY * max(np.abs(point).max(), 1e-4):
        return f"it is about the equilibrium {show(start)}, not {show(point)}"
    return None if np.array_equal(result.bounds, problem.bounds) else "it answers a question that differs in bounds"


def _of_questions(answered: Specification, asked: Specification) -> str | None:
    if "loop" in (differing := answered.differences(asked)):
        return _OTHER_LOOP
    return f"it answers a question that differs in {', '.join(differing)}" if differing else None


def _of_equilibria(answer: Answer | DiskResult, problem: Problem) -> str | None:
    """A loop that chatters may have no equilibrium, and still settle. A counterexample needs none."""
    box, point = answer.settles_in, problem.equilibrium
    if box is None or point is None or getattr(answer, "counterexample", None) is not None:
        return None
    slack = _ACCURACY * np.nan_to_num(np.abs(np.c_[box, answer._specification.initial]), posinf=1).max()
    if ((box[:, 0] - slack <= point) & (point <= box[:, 1] + slack)).all():
        return None
    return f"it is about the equilibrium {show(box.mean(axis=1))}, not {show(point)}"
