"""What `resume=` takes from an earlier result: its whole search, else its checked cells, else only hints."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from torch_sa._shared import Floats
from verify._check.certificate import Rejected
from verify._check.checker import require_answers
from verify._check.flow.certificate import FlowCertificate, ReachCertificate
from verify._model.specification import Specification
from verify._result.answer import Answer
from verify._result.result import Result
from verify._runtime.call import Call
from verify._search.flow.cycles import FullReachSearch
from verify._search.flow.hints import Hints
from verify._search.flow.reach import ReachSearch
from verify._search.methods import Verification
from verify._search.regions import lifted_regions
from verify._search.sos.solvers import Solver
from verify._search.state import Found, Search


@dataclass(eq=False)
class Paused:
    """The search that a result keeps, until a call with the same question and `options` takes it over."""

    searches: list[Any]
    specification: Specification
    options: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds certificates, and no search."""
        return type(None), ()


def require_resumable(earlier: object) -> None:
    if not (earlier is None or isinstance(earlier, Result | Answer)):
        raise TypeError(
            f"resume must be a result of verify or an answer of reach, not a {type(earlier).__name__}; "
            "for a saved one, pass load(path)"
        )


def same_equilibrium(point: Floats, earlier: Result | Answer | None) -> Floats:
    """The earlier question's, if it differs only as another processor's rounding would."""
    if isinstance(earlier, Result) and earlier.history:
        known = earlier.history[-1]._certificate.specification.equilibrium
        return known if _is_near(known, point) else point
    return point


def verification(
    specification: Specification, method: str, degree: int | None, solver: Solver, call: Call, earlier: Any
) -> tuple[Verification, Paused]:
    paused = Paused([], specification, (method, degree, solver.name))
    if isinstance(whole := _taken(earlier, paused), Verification):
        search = whole.search
        search.call.renew(call)
    else:
        search = Search(specification, degree, solver, call, history=_checked_rounds(earlier, specification))
        whole = Verification(
            search, method, None if search.history else _hints(earlier, specification, FlowCertificate)
        )
    search.solver, search.earlier_seconds = solver, search.history[-1].seconds if search.history else 0.0
    return whole, paused


def reach_search(
    specification: Specification, guess: Floats, point: Floats | None, call: Call, earlier: Any
) -> tuple[ReachSearch, Paused]:
    paused = Paused([], specification, tuple(guess if point is None else point))
    if isinstance(search := _taken(earlier, paused), ReachSearch):
        search.call.renew(call)
        return search, paused
    source = partial(lifted_regions, specification.model, call)
    if isinstance(earlier, Answer) and not specification.differences(earlier._specification) and earlier._checked:
        checked = earlier._checked
        if not checked.core or _is_near(checked.certificate.settings.typical, guess if point is None else point):
            return FullReachSearch(specification, guess, point, call, earlier=checked, source=source), paused
    return FullReachSearch(
        specification, guess, point, call, hints=_hints(earlier, specification, ReachCertificate), source=source
    ), paused


def _taken(earlier: Any, asked: Paused) -> object:
    kept = earlier and earlier._paused
    if kept and kept.options == asked.options and not kept.specification.differences(asked.specification):
        try:
            return kept.searches.pop()
        except IndexError:
            pass
    return None


def _checked_rounds(earlier: Any, specification: Specification) -> list[Found]:
    """The last round, after the flow method's last if that is another; or none, if they answer another question."""
    rounds = earlier.history if isinstance(earlier, Result) else ()
    by_flow = [each for each in rounds if isinstance(each._certificate, FlowCertificate)]
    rounds = tuple(dict.fromkeys([*by_flow[-1:], *rounds[-1:]]))
    try:
        for each in rounds:
            require_answers(each._certificate.specification, specification)
    except Rejected:
        return []
    if by_flow and specification.differences(by_flow[-1]._certificate.specification):
        return []
    return [Found(each._checked, each.volume, each.seconds, each.description) for each in rounds]


def _hints(earlier: Any, specification: Specification, kind: type) -> Hints | None:
    """Between `verify` and `reach`, only the cubes about the terminal set are of use."""
    if isinstance(earlier, Result):
        certificates = [each._certificate for each in earlier.history]
    else:
        certificates = [getattr(earlier._proof, "certificate", earlier._proof)] if earlier else []
    for certificate in reversed(certificates):
        if isinstance(certificate, FlowCertificate | ReachCertificate):
            cubes = tuple(paving for paving in certificate.pavings if not (paving.timed or paving.recursive))
            return Hints.of(
                certificate if isinstance(certificate, kind) else replace(certificate, pavings=cubes), specification
            )
    return None


def _is_near(known: Floats, point: Floats) -> bool:
    return known.shape == point.shape and bool(np.allclose(known, point, rtol=1e-9, atol=1e-12))
