"""What every kind of certificate has in common. Nothing in one is trusted."""

from __future__ import annotations

from typing import Protocol

from torch_sa._shared import Floats
from verify._problem.question import Question


class Rejected(Exception):
    """The checker could not confirm a claim."""


class Certificate(Protocol):
    @property
    def question(self) -> Question:
        """The question that the certificate claims to answer."""

    @property
    def frame(self) -> Floats:
        """The matrix of its coordinates xi, with x = equilibrium + frame @ xi."""
