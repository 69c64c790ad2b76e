"""What every kind of certificate has in common. Nothing in one is trusted."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, Protocol

from verify._model.specification import Specification

# Applies a test to batches of cells, and gives the results in their order. `map` is one.
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class Rejected(Exception):
    """The checker could not confirm a claim."""


class Certificate(Protocol):
    @property
    def specification(self) -> Specification:
        """The question that the certificate claims to answer."""
