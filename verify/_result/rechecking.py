"""A pickle holds certificates and no verdicts. Each is checked again when it is first needed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self, TypeVar

from verify._check.certificate import Rejected
from verify._model.names import plain

Claim = TypeVar("Claim")
Verdict = TypeVar("Verdict")

# Absurd numbers in a certificate may break a step of the check.
FAULTS = (Rejected, ArithmeticError, RuntimeError, ValueError)


class Immutable:
    """Like a tuple of numbers, it is its own copy."""

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, _: dict[int, Any]) -> Self:
        return self


def rechecked(check: Callable[[Claim], Verdict], certificate: Claim) -> Verdict:
    try:
        return check(certificate)
    except FAULTS as fault:
        raise ValueError(f"the checker refuses the unpickled certificate: {plain(str(fault)):.500}") from None
