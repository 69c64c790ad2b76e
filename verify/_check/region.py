"""A region and its Lyapunov function, as functions of the user's states."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum

import numpy as np

from torch_sa._shared import Affine, Floats, Graph, Implicit, Polynomial
from verify._check.arithmetic.matrices import frame_inverse
from verify._check.arithmetic.modes import ieee_arithmetic, single_threaded_blas
from verify._check.arithmetic.precision import exclusive_precision
from verify._check.certificate import Rejected
from verify._check.meter import BALL_BYTES, spend

_CHUNK, _SAMPLES = 2048, 2**17
_WORST_CONDITION = 1e10


class Ending(Enum):
    """What is proved of where the loop ends up."""

    EQUILIBRIUM = "every trajectory converges to one equilibrium"
    CONTRACTION = "a contraction, so each constant value of what is uncertain has its own stable equilibrium"
    ULTIMATE_BOUND = "only the ultimate bound"


class Region(ABC):
    """States are arrays of shape (points, n). `bounds` is None for the whole space.

    `contains` is part of what a certificate claims. The rest measures the region in floating point.
    """

    def __init__(self, equilibrium: Floats, frame: Floats, bounds: Floats | None) -> None:
        self.equilibrium, self.frame, self.bounds, self.is_global = equilibrium, frame, bounds, bounds is None
        self.ending, self.settles_in = Ending.EQUILIBRIUM, np.c_[equilibrium, equilibrium]
        with exclusive_precision():
            self._inverse = frame_inverse(frame).astype(float)

    def local(self, states: Floats) -> Floats:
        """The coordinates xi of states."""
        return (states - self.equilibrium) @ self._inverse.T

    def states(self, points: Floats) -> Floats:
        """The states at coordinates xi."""
        return self.equilibrium + points @ self.frame.T

    def lyapunov(self, states: Floats) -> Floats:
        return in_chunks(self._lyapunov, states)

    def depth(self, states: Floats) -> Floats:
        """An estimate that is non-negative just on a local region, and continuous about its edge."""
        return in_chunks(self._depth, states)

    def contains(self, states: Floats) -> np.ndarray:
        """True only for states that are proved to lie in the region. It may be false for one near the edge."""
        inside = np.asarray(np.isfinite(states).all(axis=1))
        if not self.is_global:
            with single_threaded_blas:
                inside[inside] = in_chunks(self._surely_contains, states[inside])
        return inside

    def _within_bounds(self, box: Floats) -> Floats:
        assert self.bounds is not None
        return np.c_[np.maximum(box[:, 0], self.bounds[:, 0]), np.minimum(box[:, 1], self.bounds[:, 1])]

    @property
    def extent(self) -> Floats:
        """The least and greatest value of each state on a local region, as far as samples show."""
        return np.stack([self.samples.min(axis=0), self.samples.max(axis=0)], axis=1)

    @property
    @abstractmethod
    def volume(self) -> float: ...

    @property
    @abstractmethod
    def samples(self) -> Floats:
        """States that reach out to the edge of a local region."""

    @abstractmethod
    def _surely_contains(self, states: Floats) -> np.ndarray:
        """Whether each finite state is proved to lie in a local region, with an allowance for every rounding."""

    @abstractmethod
    def _lyapunov(self, states: Floats) -> Floats: ...

    @abstractmethod
    def _depth(self, states: Floats) -> Floats: ...


def require_usable(frame: Floats, n: int) -> None:
    """The proof needs only an invertible frame, but a result measures and draws its region in floating point."""
    if frame.shape != (n, n):
        raise Rejected("the frame does not fit the loop")
    sizes = np.abs(frame).max(axis=1, keepdims=True)
    if not (sizes.all() and np.linalg.cond(frame / sizes) < _WORST_CONDITION):
        raise Rejected("the frame is too near to singular")


def pay_for_enclosed_tape(graph: Graph) -> None:
    """Pay for enclosing the tape at each sample of a volume, which takes dense matrices and a copy for each node."""
    entries = sum(len(node) * len(np.unique(node.sources)) for node in graph.nodes if isinstance(node, Affine))
    spend("enclosing its neurons", _SAMPLES * (entries + len(graph.nodes) * graph.starts[-1]), BALL_BYTES * entries)


def units_to_simulate(graph: Graph) -> int:
    """A generous count of the work for one point in floating point."""
    weights = sum(len(node.rows) for node in graph.nodes if isinstance(node, Affine))
    implicit = sum(10 * len(node) * (len(node) + 100) for node in graph.nodes if isinstance(node, Implicit))
    return 20 * graph.starts[-1] + weights + implicit


def pay_for_measuring(graph: Graph, polynomial: Polynomial, steps: int) -> None:
    """Pay for a region's volume, where a sample takes the polynomial and so many steps of the loop."""
    sample = max(steps, 1) * 10 * len(polynomial) * (polynomial.degree + 1) + steps * units_to_simulate(graph)
    numbers = 8 * len(polynomial) + 12 * graph.starts[-1] * bool(steps) + 32 * graph.n_inputs
    spend("measuring its region", _SAMPLES * sample, 8 * _CHUNK * numbers)


@ieee_arithmetic()
def in_chunks(function: Callable[[Floats], Floats], states: Floats) -> Floats:
    with np.errstate(all="ignore"):
        parts = [function(states[start : start + _CHUNK]) for start in range(0, len(states), _CHUNK)]
    return np.concatenate([np.zeros(0), *parts])
