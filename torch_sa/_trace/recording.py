"""Recording calls of a subject until they are shown to be one function."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from torch import Tensor

from torch_sa._graph.nodes import Graph
from torch_sa._trace.calling import Convention, Draw
from torch_sa._trace.errors import HIDDEN_STATE, TraceError, Unsupported
from torch_sa._trace.expressions import Expressions, Input, Scalar
from torch_sa._trace.recorder import Recorder
from torch_sa._trace.schedule import needed, to_graph
from torch_sa._trace.subject import Subject
from torch_sa._trace.tables.rewriting import with_continuous_tables


class MixedRows(TraceError):
    """A row of the result depends on other rows of the input."""


class Recording:
    """Calls on different inputs, up to two in a row that agree and leave the subject's memory as it was.

    The first shows which steps constants may share with the input. If the second finds any, a third must match it.
    """

    def __init__(
        self,
        convention: Convention,
        draw: Draw,
        recorder: Callable[[Subject, Expressions, Recorder | None], Recorder] = Recorder,
    ) -> None:
        self.convention, self._draw, self._new_recorder = convention, draw, recorder
        self._expressions = Expressions()
        self.recorder: Recorder | None = None
        self.closes_gaps = False
        subject = convention.subject
        earlier, memory = self.call(), subject.memory()
        self.outputs = self.call()
        subject.require_unchanged(memory)
        if self.outputs != earlier and self.recorder and self.recorder.followed_constants:
            earlier, self.outputs = self.outputs, self.call()
        if self.outputs != earlier:
            raise TraceError(
                f"the {subject.role} does not take the same steps on every call: it has hidden state, draws random "
                f"numbers, or takes the input's value out of torch. {HIDDEN_STATE}"
            )

    def graph(self) -> Graph:
        width = self.convention.width
        if any(isinstance(s.recipe, Input) and s.recipe.position >= width for s in needed(self.outputs)):
            raise MixedRows(
                f"the {self.convention.subject.role} mixes the rows of a batch. Index and reduce along the last "
                "dimension, as in x[..., 0] and x.sum(-1)"
            )
        outputs, self.closes_gaps = with_continuous_tables(self._expressions, self.outputs)
        return to_graph(width, outputs)

    def call(self, points: Tensor | None = None) -> list[Scalar]:
        """Record one more call, and give the expressions of the first row of its result."""
        convention, expressions = self.convention, self._expressions
        if points is None:
            points = self._draw(2 if convention.any_batch else 1, convention.width)
        recorder = self.recorder = self._new_recorder(convention.subject, expressions, self.recorder)
        recorder.write(points, np.array([recorder.input(i) for i in range(points.numel())], dtype=object))
        recorder.first_unknown = points.numel()
        rows = convention.run(recorder, points)
        try:
            outputs = [expressions.scalar(value) for value in recorder.read(rows)[0]]
        except Unsupported as reason:
            raise TraceError(f"the output of the {convention.subject.role} {reason}") from None
        recorder.require_known(outputs)
        return outputs
