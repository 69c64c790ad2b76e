"""How a search ended, as a value. A report takes its heading from this, and never from the reason's words."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple


class Finding(Enum):
    """What a search that proved nothing has shown of the loop. Each member's value is the report's heading."""

    UNDECIDED = "Not certified, which does not mean unstable"
    UNSTABLE = "Not certified: the equilibrium is unstable"
    UNSTABLE_FOR_SOME = "Not certified: the equilibrium is unstable for some of the uncertain values"
    STRAYS = "Not certified: simulation shows that the loop strays from its equilibrium"
    LIMIT = "Not certified: a limit is in the way"


class Reason(str):
    """A reason that carries its finding. Plain text is undecided."""

    finding: Finding

    def __new__(cls, text: str, finding: Finding = Finding.UNDECIDED) -> Reason:
        reason = super().__new__(cls, text)
        reason.finding = finding
        return reason


def finding_of(reason: str | None) -> Finding:
    return reason.finding if isinstance(reason, Reason) else Finding.UNDECIDED


def joined(*parts: str | None) -> Reason:
    """The parts that are not empty, with the first finding among them. Advice that is repeated stays once, last."""
    findings = (finding for finding in map(finding_of, parts) if finding is not Finding.UNDECIDED)
    clauses = dict.fromkeys(reversed("; ".join(filter(None, parts)).split("; ")))
    return Reason("; ".join(reversed(clauses)), next(findings, Finding.UNDECIDED))


# The name of the disk margin for a smaller box than was asked about.
LOCAL_DISK = "local disk"


class Edge(NamedTuple):
    """The size of a change at which the loop is seen to fail, and what is seen."""

    value: float
    cause: str
