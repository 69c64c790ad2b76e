"""A split certificate as JSON, and back."""

from __future__ import annotations

import numpy as np

from torch_sa._shared import (
    Graph,
)
from verify._check.split.certificate import Candidate, SplitCertificate
from verify._result.storage.fields import Fields
from verify._result.storage.records import (
    Record,
    read_bounds,
    read_bytes,
    read_polynomial,
    write_bounds,
    write_bytes,
    write_polynomial,
)

# Halving more often than this along an axis leaves no float between a cell's ends.
_MOST_HALVINGS = 2100


def write_split(certificate: SplitCertificate) -> Record:
    candidate = certificate.candidate
    return {
        "claim": {
            "equilibrium": candidate.equilibrium,
            "frame": candidate.frame,
            "error_axes": np.eye(len(candidate.frame)),  # earlier readers require it
            "box": candidate.box,
            "bounds": write_bounds(candidate.bounds),
            "gauge": write_polynomial(candidate.lyapunov),
            "steps": candidate.steps,
            "level": candidate.level,
            "core": candidate.core,
        },
        "cuts": write_bytes(certificate.cuts),
        "core_cuts": write_bytes(certificate.core_cuts),
    }


def read_split(fields: Fields, graph: Graph) -> SplitCertificate:
    stated = fields.part("claim")
    candidate = Candidate(
        equilibrium=stated.numbers("equilibrium"),
        frame=stated.numbers("frame", 2),
        box=stated.numbers("box", 2),
        bounds=read_bounds(stated),
        lyapunov=read_polynomial(stated.part("gauge")),
        steps=stated.index("steps"),
        level=stated.number("level"),
        core=stated.number("core"),
    )
    cuts, core_cuts = read_bytes(fields, "cuts"), read_bytes(fields, "core_cuts")
    _require_shallow(cuts, 1, graph.n_inputs)
    _require_shallow(core_cuts, 2 * graph.n_inputs, graph.n_inputs)
    return SplitCertificate(graph, candidate, cuts, core_cuts)


def _require_shallow(cuts: np.ndarray, roots: int, n: int) -> None:
    """Bound the generations in a tree of bisections, since each costs a pass however few cells it has."""
    start, size, most = 0, roots, _MOST_HALVINGS * min(n, 20)
    for _ in range(most):
        start, size = start + size, 2 * int(np.count_nonzero(cuts[start : start + size]))
        if not size:
            return
    raise ValueError(f"its cells are halved more than {most} times over, which is finer than float64")
