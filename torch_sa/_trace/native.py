"""Holding the trace of a promoted copy against the callable as it is, in its own floating-point type."""

from __future__ import annotations

from dataclasses import replace

import torch

from torch_sa._graph.nodes import Graph
from torch_sa._trace.calling import Convention, Draw, Probe
from torch_sa._trace.comparison import Mismatch
from torch_sa._trace.errors import TraceError
from torch_sa._trace.recording import Recording
from torch_sa._trace.sandbox import Sandbox
from torch_sa._trace.steps import Steps, Tolerance
from torch_sa._trace.trials import require_no_effect, trial, trial_points

# Constants that float32 and float64 compute alike differ by less than this, relative to their largest entry.
_ROUNDING = Tolerance(1e-5)
# From the same literals, only a decision makes more of a difference than this. The inverse of a mass matrix loses
# digits in float32, and sin(pi) is all rounding.
_GROSS = Tolerance(1e-2, 1e-5, allows_overflow=True)


def as_it_is(graph: Graph, closes_gaps: bool, first: Probe, draw: Draw) -> tuple[Graph, bool, torch.dtype | None]:
    """The graph of the untouched callable, whether it closes gaps, and its type if it is not the promoted copy's.

    The first of the subject's possible types in which it runs is its own. A callable that runs in none is only
    defined by promotion.
    """
    promoted = first.convention.subject
    for dtype in promoted.possible_types():
        convention = replace(first.convention, subject=promoted.untouched(dtype))
        with convention.subject.evaluating():
            if (steps := _steps(convention, first)) is None:
                continue
            if dtype != torch.float64:
                require_no_effect(convention, first.points)
            is_same = _is_same(graph, convention, steps, first, draw)
            own = (graph, closes_gaps, None) if is_same else (*_record(convention, draw), dtype)
        if dtype == torch.float64 and not promoted.weight_types:
            _require_same_in_float32(first, steps)
        return own
    return graph, closes_gaps, None


def _steps(convention: Convention, first: Probe) -> Steps | None:
    """The steps of a call on the probe's points, or None if the subject fails in this type."""
    sandbox = Sandbox(convention.subject)
    try:
        convention.run(sandbox, first.points)
    except TraceError:
        raise
    except Exception:
        return None
    return sandbox.steps


def _is_same(graph: Graph, convention: Convention, steps: Steps, first: Probe, draw: Draw) -> bool:
    if steps.rounds_constants or steps.difference(first.steps, _ROUNDING) is not None:
        return False
    try:
        _compare(graph, convention, draw)
    except Mismatch:
        return False
    return True


def _record(convention: Convention, draw: Draw) -> tuple[Graph, bool]:
    convention.subject.reset()
    convention.run(Sandbox(convention.subject), draw(1 + convention.any_batch, convention.width))
    recording = Recording(convention, draw)
    graph = recording.graph()
    try:
        _compare(graph, convention, draw)
    except Mismatch as mismatch:
        raise TraceError(
            f"the traced {convention.subject.role} {mismatch} in {convention.subject.dtype}. What it computes depends "
            "on the type of its input, on the gradient mode or on being traced. Make it a plain function of its input"
        ) from None
    return graph, recording.closes_gaps


def _compare(graph: Graph, convention: Convention, draw: Draw) -> None:
    for points in trial_points(convention, draw):
        trial(graph, convention, points, convention.call)
    try:
        with torch.enable_grad():
            convention.call(points[:2] if convention.any_batch else points[:1])
    except (RuntimeError, TypeError):  # not all code can run while gradients are recorded
        return
    trial(graph, convention, points[:8], torch.enable_grad()(convention.call))


def _require_same_in_float32(first: Probe, in_float64: Steps) -> None:
    """Nothing says which type a callable without weights is given, so that must not matter."""
    convention = replace(first.convention, subject=first.convention.subject.untouched(torch.float32))
    with convention.subject.evaluating():
        if (steps := _steps(convention, first)) is None:
            return
    tolerance = _GROSS if steps.literals == in_float64.literals else _ROUNDING
    if (step := steps.difference(in_float64, tolerance)) is not None:
        raise TraceError(
            f"the {convention.subject.role} computes one function in float32 and another in float64, from {step!r} on, "
            "and has no weights that say which is meant. Replace what follows the dtype, such as torch.finfo or a "
            "default eps, by a number, or cast the input first"
        )
