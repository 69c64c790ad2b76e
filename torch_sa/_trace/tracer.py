"""Tracing a callable into a graph, and testing the graph against it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_sa._graph.nodes import Activation, Floats, Graph, Implicit
from torch_sa._graph.nonlinearities import Nonlinearity
from torch_sa._graph.smooth import Softplus
from torch_sa._trace.calling import Convention, explain, probe
from torch_sa._trace.errors import HIDDEN_STATE, TraceError, Unsupported
from torch_sa._trace.expressions import Expressions, Input, Scalar
from torch_sa._trace.primitives import function_of
from torch_sa._trace.recorder import Recorder
from torch_sa._trace.registry import announcing_activations
from torch_sa._trace.sandbox import Sandbox
from torch_sa._trace.schedule import needed, to_graph
from torch_sa._trace.subject import Subject

# The batch sizes and scales of the inputs on which graph and callable are compared.
_TRIALS = ((1, 1.0), (3, 1e-3), (64, 0.1), (64, 1.0), (32, 10.0), (16, 1e3))
_TOLERANCE = 1e-9
# They must agree on this many points. Where the trials give too few, more are sought among this many at each scale.
_FEWEST, _CANDIDATES = 16, 512
_HUGE = 1e150

Draw = Callable[[int, int], Tensor]


@dataclass(frozen=True, eq=False)
class Trace:
    """A graph from (inputs, state) to (outputs, next state), and what a report on it must say."""

    graph: Graph
    n_states: int
    notes: tuple[str, ...]
    overwrites_input: bool

    @property
    def n_outputs(self) -> int:
        return len(self.graph.outputs) - self.n_states


def trace(
    function: Callable[..., Any],
    sizes: Sequence[int],
    n_outputs: int | None = None,
    *,
    role: str = "module",
    stateful: bool = False,
) -> Trace:
    """Trace a callable whose arguments have these sizes, followed by a state if it takes one and `stateful` is set.

    `role` names the callable in errors and notes. Raises `TraceError` for whatever has no faithful graph.
    """
    generator = np.random.default_rng(0)

    def draw(batch: int, width: int) -> Tensor:
        return torch.from_numpy(generator.normal(size=(batch, width)))

    subject = Subject(function, role)
    with subject.evaluating(), announcing_activations():
        first = probe(subject, sizes, n_outputs, stateful, draw)
        convention = first.convention
        try:
            graph = _record(convention, draw)
            _compare(graph, first.points, first.values, role)
            _test(graph, convention, draw)
        except TraceError:
            raise
        except Exception as failure:
            raise explain(subject, failure, sizes) from failure
    return Trace(graph, convention.n_states, _notes(subject, graph), first.overwrites_input)


def nonlinearity_of(module: nn.Module) -> Nonlinearity:
    """The scalar function that an activation module computes, with its hooks and overrides."""
    subject = Subject(module, "activation")
    recorder = Recorder(subject, Expressions(), None)
    with subject.evaluating(), announcing_activations():
        try:
            return recorder.run(lambda: function_of(subject.function, recorder))
        except Unsupported as reason:
            raise TraceError(f"tracing {reason}") from None


def _record(convention: Convention, draw: Draw) -> Graph:
    """Record calls on different inputs until two in a row agree.

    The first shows which steps constants may share with the input. If the second finds any, a third must match it.
    """
    subject, expressions, width = convention.subject, Expressions(), convention.width
    memory, recorder, calls = subject.memory(), None, []
    for _ in range(3):
        recorder = Recorder(subject, expressions, recorder)
        calls.append(_record_call(convention, recorder, draw(2 if convention.any_batch else 1, width)))
        subject.require_unchanged(memory, recorder.is_traced)
        if len(calls) > 1 and calls[-1] == calls[-2]:
            break
        if len(calls) == 3 or (len(calls) == 2 and not recorder.followed_constants):
            raise TraceError(
                f"the {subject.role} does not take the same steps on every call: it has hidden state, draws random "
                f"numbers, or takes the input's value out of torch. {HIDDEN_STATE}"
            )
    if any(isinstance(s.recipe, Input) and s.recipe.position >= width for s in needed(calls[-1])):
        raise TraceError(
            f"the {subject.role} mixes the rows of a batch. Index and reduce along the last dimension, "
            "as in x[..., 0] and x.sum(-1)"
        )
    return to_graph(width, calls[-1])


def _record_call(convention: Convention, recorder: Recorder, points: Tensor) -> list[Scalar]:
    """The expressions of the first row of one call's result."""
    expressions = recorder.expressions
    recorder.write(points, np.array([expressions.input(i) for i in range(points.numel())], dtype=object))
    rows = convention.run(recorder, points)
    try:
        return [expressions.scalar(value) for value in recorder.read(rows)[0]]
    except Unsupported as reason:
        raise TraceError(f"the output of the {convention.subject.role} {reason}") from None


def _test(graph: Graph, convention: Convention, draw: Draw) -> None:
    agreed = 0
    for batch, scale in _TRIALS:
        points = scale * draw(batch if convention.any_batch else min(batch, 8), convention.width)
        agreed += _trial(graph, convention, points)
    for scale in np.geomspace(1e-4, 1e6, 11):
        if agreed >= _FEWEST:
            break
        points = scale * draw(_CANDIDATES, convention.width)
        points = torch.cat([points, points.abs(), -points.abs()])
        points = points[torch.from_numpy(_size(graph.tape(points.numpy())) < _HUGE)][:_FEWEST]
        agreed += _trial(graph, convention, points) if len(points) else 0
    if agreed < _FEWEST:
        raise TraceError(
            f"the {convention.subject.role} is undefined or overflows at nearly every input tried, so its trace cannot "
            "be tested. Check its divisors and the arguments of its roots and logarithms, and measure the state "
            "from a point where they are defined"
        )


def _trial(graph: Graph, convention: Convention, points: Tensor) -> int:
    """Call the subject on the points, and count those where it agrees with the graph."""
    subject, agreed = convention.subject, 0
    for part in [points] if convention.any_batch else points.split(1):
        try:
            values = convention.run(Sandbox(subject), part)
        except TraceError:
            raise
        except Exception:
            if len(points) == 1 and convention.any_batch:  # a bare squeeze() breaks on a batch of one only
                continue
            raise
        agreed += _compare(graph, part, values, subject.role)
    return agreed


def _size(tape: Floats) -> Floats:
    """The largest number on each point's tape, or NaN where one is undefined."""
    return np.abs(tape).max(axis=0, initial=1.0)


def _compare(graph: Graph, points: Tensor, values: Tensor, role: str) -> int:
    """Refuse unless graph and callable agree to rounding wherever the graph is defined and within float64's range.

    Returns the number of points where they do. Nothing is ever proved of a point where the graph is undefined.
    """
    tape, expected = graph.tape(points.numpy()), values.numpy(force=True)
    found, size = tape[graph.outputs].T, _size(tape)
    if found.shape != expected.shape:
        raise TraceError(f"the size of the {role}'s output depends on the batch. Keep the batch dimension first")
    with np.errstate(invalid="ignore", over="ignore"):
        agrees = (np.abs(found - expected) <= _TOLERANCE * size[:, None]).all(axis=1) & (size < _HUGE)
    wrong = ~agrees & (size < _HUGE)
    if wrong.any():
        row = wrong.argmax()
        raise TraceError(
            f"the traced {role} gives {found[row]} at {points[row].numpy()}, but the {role} itself gives "
            f"{expected[row]}. It depends on the batch size or on earlier calls, computes outside torch, or has "
            "an activation that differs from its registered description. Make it a plain function of its input"
        )
    return int(agrees.sum())


def _notes(subject: Subject, graph: Graph) -> tuple[str, ...]:
    notes = []
    if subject.was_training:
        notes.append(f"The {subject.role} is in training mode; its eval-mode behaviour was used.")
    functions = [node.function for node in graph.nodes if isinstance(node, Activation)]
    functions += [function for node in graph.nodes if isinstance(node, Implicit) for function in node.functions]
    if any(isinstance(function, Softplus) for function in functions):
        notes.append(
            f"The {subject.role}'s softplus is taken as log(1 + exp(beta v)) / beta everywhere; torch's switch to "
            "the identity above its threshold, a relative change of about 1e-10 at most, counts as rounding."
        )
    return tuple(notes)
