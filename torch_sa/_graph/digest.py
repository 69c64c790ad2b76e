"""A name for a graph that changes with any of its numbers, and is the same on every machine."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import fields

import numpy as np

from torch_sa._graph.nodes import Graph, Node
from torch_sa._graph.nonlinearities import Nonlinearity


def digest_of(graph: Graph, n_states: int) -> str:
    """SHA-256, in hexadecimal. The graph alone does not say how many of its inputs and outputs are a state."""
    return hashlib.sha256(b"".join(_parts((graph, n_states) if n_states else graph))).hexdigest()


def _parts(item: object) -> Iterator[bytes]:
    if isinstance(item, Graph | Node):
        yield type(item).__name__.encode()
        for field in fields(item):
            yield from _parts(getattr(item, field.name))
    elif isinstance(item, Nonlinearity):
        yield item.name.encode()
        yield from _parts(list(item.parameters))
    elif isinstance(item, tuple):
        yield f"[{len(item)}]".encode()
        for member in item:
            yield from _parts(member)
    else:
        numbers = np.asarray(item, dtype=float) + 0.0  # no negative zeros
        yield str(numbers.shape).encode() + numbers.astype("<f8").tobytes()
