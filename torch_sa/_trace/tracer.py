"""Tracing a callable into a graph, and testing the graph against it."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_sa._graph.nodes import Activation, Graph, Implicit
from torch_sa._graph.nonlinearities import Nonlinearity
from torch_sa._graph.smooth import Softplus
from torch_sa._trace.calling import Draw, Probe, probe
from torch_sa._trace.comparison import Mismatch, compare
from torch_sa._trace.errors import TraceError, Unsupported
from torch_sa._trace.expressions import Expressions
from torch_sa._trace.failures import explain
from torch_sa._trace.native import as_it_is
from torch_sa._trace.performed import Run
from torch_sa._trace.primitives import function_of
from torch_sa._trace.recorder import Recorder
from torch_sa._trace.recording import MixedRows, Recording
from torch_sa._trace.registry import announcing_activations
from torch_sa._trace.roundoff import float32_notes
from torch_sa._trace.single import covering_graph
from torch_sa._trace.subject import Subject
from torch_sa._trace.trials import require_match, require_steady

# A trace sets switches that all threads share, and changes the layers of a function. Two at once would undo each
# other's work, and restore each other's settings in place of the user's.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True, eq=False)
class Trace:
    """A graph from (inputs, state) to (outputs, next state), and what a report on it must say.

    The last `n_roundings` inputs, which follow the state, are unknowns in [-1, 1] that may change at every call.
    They cover the rounding of the operations in `run`.
    """

    graph: Graph
    n_states: int
    notes: tuple[str, ...]
    overwrites_input: bool
    n_roundings: int = 0
    run: Run | None = None

    @property
    def n_outputs(self) -> int:
        return len(self.graph.outputs) - self.n_states


@contextmanager
def _in_turn() -> Iterator[None]:
    with _ONE_AT_A_TIME:
        yield


@_in_turn()
def trace(
    function: Callable[..., Any],
    sizes: Sequence[int],
    n_outputs: int | None = None,
    *,
    role: str = "module",
    stateful: bool = False,
    precision: str | None = None,
    narrow: bool = False,
    is_pure: bool = False,
    whole: Sequence[int] = (),
) -> Trace:
    """Trace a callable whose arguments have these sizes, followed by a state if it takes one and `stateful` is set.

    `role` names the callable in errors and notes. Raises `TraceError` for whatever has no faithful graph.
    With `precision="float32"`, every float32 evaluation equals the graph at some values of its unknowns, wherever
    the graph is defined for all of them. A `narrow` graph follows the rules of format version 2. With `whole`,
    that holds only where the inputs at these positions are whole numbers, which are then not rounded.

    Code of this library may be declared `is_pure`: it has no memory, no weights and no other float64 behaviour. Its
    graph is still tested against it, but it is not searched for those.
    """
    if precision not in (None, "float32"):
        raise ValueError(f"precision must be 'float32' or None, not {precision!r}")
    generator = np.random.default_rng(0)

    def draw(batch: int, width: int) -> Tensor:
        return torch.from_numpy(generator.normal(size=(batch, width)))

    subject, notes, run = Subject(function, role), list[str](), None
    call_first = partial(probe, subject, sizes, n_outputs, stateful, draw)
    try:
        with announcing_activations():
            with subject.evaluating():
                try:
                    graph, closes_gaps = _tested_graph(first := call_first(), draw, is_pure)
                except MixedRows:
                    # NumPy code is written for one point, and may run on a batch by accident.
                    if not first.steps.calls_numpy or first.steps.reads_input:
                        raise
                    graph, closes_gaps = _tested_graph(first := call_first(may_batch=False), draw)
                    notes.append(f"The {role} is NumPy code that would mix a batch's rows; it was given one vector.")
            own_type = None
            if not is_pure:
                graph, closes_gaps, own_type = as_it_is(graph, closes_gaps, first, draw)
        if closes_gaps:
            notes.append(
                f"The segments of a table in the {role} miss each other by a relative 1e-15 at most. That counts as "
                "rounding, and they are taken to meet."
            )
        if precision is not None:
            (graph, run), own_type = covering_graph(graph, first.convention, draw, narrow, whole), None
            notes += float32_notes(narrow)
    except TraceError:
        raise
    except Exception as failure:
        raise explain(subject, failure, sizes, has_run=True) from failure
    convention, notes = first.convention, [*_notes(subject, graph, own_type), *notes]
    n_roundings = graph.n_inputs - convention.width
    return Trace(graph, convention.n_states, tuple(notes), first.overwrites_input, n_roundings, run)


@_in_turn()
def nonlinearity_of(module: nn.Module) -> Nonlinearity:
    """The scalar function that an activation module computes, with its hooks and overrides."""
    subject = Subject(module, "activation")
    recorder = Recorder(subject, Expressions(), None)
    with subject.evaluating(), announcing_activations():
        try:
            return recorder.run(lambda: function_of(subject.function, recorder))
        except Unsupported as reason:
            raise TraceError(f"tracing {reason}") from None


def _tested_graph(first: Probe, draw: Draw, is_pure: bool = False) -> tuple[Graph, bool]:
    convention, role = first.convention, first.convention.subject.role
    if first.finding:
        raise TraceError(f"the {role} {first.finding}")
    recording = Recording(convention, draw)
    graph = recording.graph()
    try:
        compare(graph, convention, first.points, first.values)
        if not is_pure:
            require_steady(recording, first)
        require_match(graph, convention, draw)
    except Mismatch as mismatch:
        raise TraceError(
            f"the traced {role} {mismatch}. It depends on the batch size or on earlier calls, computes outside torch, "
            "or has an activation that differs from its registered description. Make it a plain function of its input"
        ) from None
    return graph, recording.closes_gaps


def _notes(subject: Subject, graph: Graph, own_type: torch.dtype | None) -> tuple[str, ...]:
    notes = []
    if subject.was_training:
        notes.append(f"The {subject.role} is in training mode; its eval-mode behaviour was used.")
    if torch.is_autocast_enabled("cpu"):
        notes.append(f"Autocast is on; the {subject.role}'s behaviour without it was used.")
    if own_type is not None:
        notes.append(
            f"What the {subject.role} computes depends on floating-point types; "
            f"its behaviour on {str(own_type).removeprefix('torch.')} inputs was used."
        )
    functions = [node.function for node in graph.nodes if isinstance(node, Activation)]
    functions += [function for node in graph.nodes if isinstance(node, Implicit) for function in node.functions]
    if any(isinstance(function, Softplus) for function in functions):
        notes.append(
            f"The {subject.role}'s softplus is taken as log(1 + exp(beta v)) / beta everywhere; torch's switch to "
            "the identity above its threshold, a relative change of about 1e-10 at most, counts as rounding."
        )
    return tuple(notes)
