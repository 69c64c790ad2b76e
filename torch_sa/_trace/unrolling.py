"""Acyclic equilibrium layers as the sums and activations that they perform, so that each can be rounded."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_sa._graph.nodes import Graph, Implicit
from torch_sa._ren.layers import _Network
from torch_sa._ren.matrices import Explicit
from torch_sa._trace.errors import TraceError
from torch_sa._trace.subject import Subject


class _Unrolled(Explicit):
    def solve(self, offset: Tensor) -> Tensor:
        feedback, rows = self.matrices["D11"], offset.reshape(-1, offset.shape[-1])
        known = rows[:, :0]
        for i, activation in enumerate(self.activations):
            v = torch.addmm(rows[:, i : i + 1], known, feedback[i, :i, None]) if i else rows[:, :1].clone()
            known = torch.cat([known, activation(v)], -1)
        return known.reshape(offset.shape)


@contextmanager
def unrolling(subject: Subject) -> Iterator[None]:
    """Build each layer's explicit matrices once, so that they count as stored, and take its neurons one by one."""
    with ExitStack() as stack:
        for layer in subject.layers:
            if isinstance(layer, _Network) and _is_acyclic(layer):
                vars(layer)["_explicit"] = partial(_Unrolled, *layer._explicit())
                stack.callback(vars(layer).pop, "_explicit", None)
        yield


def _is_acyclic(layer: _Network) -> bool:
    return not layer._explicit().matrices["D11"].triu().any()


def require_acyclic(graph: Graph, subject: Subject) -> None:
    if not any(isinstance(node, Implicit) and np.triu(node.feedback).any() for node in graph.nodes):
        return
    cyclic = [(path, m) for m, path in subject.layers.items() if isinstance(m, _Network) and not _is_acyclic(m)]
    names = ", ".join(f"{path!r} ({type(m).__name__})" if path else type(m).__name__ for path, m in cyclic)
    raise TraceError(
        f"the {subject.role} has an implicit equilibrium layer{f', {names}' * bool(names)}, whose iteration has no "
        "bound on its rounding in float32. Build it with acyclic=True"
    )
