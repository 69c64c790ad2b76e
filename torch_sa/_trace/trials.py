"""Further calls that test a recording: on other inputs, on other batch sizes, and as the first call of all."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_sa._graph.nodes import Graph
from torch_sa._trace.calling import Convention, Draw, Probe
from torch_sa._trace.comparison import are_defined, compare
from torch_sa._trace.domain import inside_domain
from torch_sa._trace.errors import HIDDEN_STATE, TraceError
from torch_sa._trace.outside import Watch
from torch_sa._trace.recording import Recording
from torch_sa._trace.sandbox import Sandbox
from torch_sa._trace.steps import Steps

# The batch sizes of the trials, each with the scales of its inputs.
_TRIALS = ((1, [1.0]), (3, [1e-3]), (64, [0.1, 1.0]), (128, [1e-9, 1e-6, 1e-3, 0.1, 1.0, 1.0, 10.0, 1e3]))
_ONE_AT_A_TIME = 40
# Each output must match at this many points. Where the trials give too few, more are sought at these scales.
_FEWEST, _CANDIDATES = 16, 512
_SCALES = (*np.geomspace(1e-4, 1e6, 11), 1e-6, 1e-9, 1e9)


def trial_points(convention: Convention, draw: Draw) -> Iterator[Tensor]:
    """Batches of inputs at many scales, which the subject's type holds exactly."""
    for batch, scales in _TRIALS if convention.any_batch else [(_ONE_AT_A_TIME, _TRIALS[-1][1])]:
        points = torch.from_numpy(np.resize(scales, (batch, 1))) * draw(batch, convention.width)
        yield points.to(convention.subject.dtype).double()


def trial(graph: Graph, convention: Convention, points: Tensor, call: Callable[[Tensor], Tensor]) -> NDArray[np.int64]:
    """Call the subject afresh on the points, and count for each output those where it matches the graph."""
    convention.subject.reset()
    nowhere = np.zeros(len(graph.outputs), dtype=np.int64)
    try:
        values = call(points) if convention.any_batch else torch.cat([call(point) for point in points.split(1)])
    except TraceError:
        raise
    except (torch.linalg.LinAlgError, IndexError):  # torch's way to say that a result is undefined
        defined = points[are_defined(graph, points, convention.subject)]
        if len(defined) == len(points) > 1:
            raise
        return trial(graph, convention, defined, call) if 0 < len(defined) < len(points) else nowhere
    except Exception:
        if len(points) == 1 and convention.any_batch:  # a bare squeeze() breaks on a batch of one only
            return nowhere
        raise
    return compare(graph, convention, points, values)


def require_match(graph: Graph, convention: Convention, draw: Draw) -> None:
    """Refuse unless every output of the graph matches the sandboxed subject at enough points."""
    subject = convention.subject

    def count(points: Tensor) -> NDArray[np.int64]:
        return trial(graph, convention, points, lambda part: convention.run(Sandbox(subject), part))

    agreed, defined = np.sum([count(points) for points in trial_points(convention, draw)], axis=0), 0
    for scale in _SCALES:
        if agreed.min() >= _FEWEST:
            return
        points = scale * draw(_CANDIDATES, convention.width)
        points = torch.cat([points, points.abs(), -points.abs()])
        if len(points := points[are_defined(graph, points, subject)][:_FEWEST]):
            agreed, defined = agreed + count(points), defined + len(points)
    if agreed.min() < _FEWEST and len(points := inside_domain(graph, _FEWEST)):
        agreed, defined = agreed + count(torch.from_numpy(points)), defined + len(points)
    if defined < _FEWEST and agreed.min() < _FEWEST:
        raise TraceError(
            f"the {subject.role} is undefined or overflows at nearly every input tried, so its trace cannot "
            "be tested. Check its divisors and the arguments of its roots and logarithms, and measure the state "
            "from a point where they are defined"
        )
    if agreed.min() < _FEWEST:
        raise TraceError(
            f"rounding swamps output {agreed.argmin() + 1} of the {subject.role} at nearly every input tried, so its "
            "trace cannot be tested. Remove huge terms that cancel, and write a missing limit as None or infinity"
        )


def require_steady(recording: Recording, first: Probe) -> None:
    """Refuse unless the first call of all did what later ones do, and none consults the world outside."""
    convention, subject = recording.convention, recording.convention.subject
    later = _steps(convention, first.points, is_watched=True)
    if (step := first.steps.difference(later)) is not None:
        # The first call may have done more, such as finding a size. Recording it shows whether that mattered.
        subject.reset()
        can_repeat = _steps(convention, first.points).difference(first.steps) is None
        subject.reset()
        if not can_repeat or recording.call() != recording.outputs:
            raise TraceError(f"the {subject.role}'s first call differs from later ones, at {step!r}. {HIDDEN_STATE}")
    if convention.any_batch:
        _require_steady_alone(recording, first.points[:1].clone(), later)


def _require_steady_alone(recording: Recording, point: Tensor, in_a_batch: Steps) -> None:
    """A deployed controller gets one point at a time, for which its code may take another path."""
    convention, subject = recording.convention, recording.convention.subject
    subject.reset()
    try:
        alone = _steps(convention, point)
    except TraceError:
        raise
    except Exception:  # a bare squeeze() breaks on a batch of one only
        return
    require_no_effect(convention, point)
    if not alone.names <= in_a_batch.names:
        recording.call(point)


def require_no_effect(convention: Convention, points: Tensor) -> None:
    """Refuse if one more call changes the subject's memory, or consults the world outside."""
    memory = convention.subject.memory()
    _steps(convention, points, is_watched=True)
    convention.subject.require_unchanged(memory)


def _steps(convention: Convention, points: Tensor, *, is_watched: bool = False) -> Steps:
    subject = convention.subject
    sandbox, watch = Sandbox(subject), Watch(subject.function, subject.role, is_first=False) if is_watched else None
    convention.run(sandbox, points, watch=watch)
    if watch and watch.finding:
        raise TraceError(f"the {subject.role} {watch.finding}")
    return sandbox.steps
