"""The coordinates xi in which cells are boxes, and both changes between them and the states."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torch_sa._shared import Floats, balls
from verify._check.arithmetic.matrices import Balls, frame_inverse, product
from verify._check.arithmetic.precision import exclusive_precision, middle_of
from verify._check.engine.zonotope.running import WEIGHTS


@dataclass(frozen=True, eq=False)
class Frame:
    """x = origin + matrix @ (xi, parameters), where the origin may be given in balls."""

    origin: Floats | Balls
    matrix: Floats

    @classmethod
    def identity(cls, n_states: int, n_parameters: int) -> Frame:
        return cls(np.zeros(n_states), np.eye(n_states, n_states + n_parameters))

    @cached_property
    def is_identity(self) -> bool:
        return bool((self.origin == 0).all() and np.array_equal(self.matrix, np.eye(*self.matrix.shape)))

    @cached_property
    def entrance(self) -> Floats:
        """The change from xi to the states."""
        return self._change(balls(self.origin), balls(self.matrix))

    @cached_property
    def exit(self) -> Floats:
        """The change from the states to xi. Raises `Rejected` unless the frame is proved invertible."""
        n = len(self.matrix)
        with exclusive_precision():
            back = frame_inverse(self.matrix[:, :n])
            shifts = -product(back, np.c_[balls(self.origin), balls(self.matrix[:, n:])])
        return self._change(shifts[:, 0], np.c_[back, shifts[:, 1:]])

    def _change(self, bias: Balls, weights: Balls) -> Floats:
        """Parameters are their own coordinates."""
        n, width = self.matrix.shape
        return linear_map(np.r_[bias, balls(np.zeros(width - n))], np.r_[weights, balls(np.eye(width)[n:])])

    @cached_property
    def inverse(self) -> Floats:
        """About the inverse of the matrix's square part."""
        n = len(self.matrix)
        return self.exit[1:].reshape(self.matrix.shape[1], -1)[:n, WEIGHTS : WEIGHTS + n]

    def states(self, points: Floats) -> Floats:
        """The states at points (xi, parameters), in floating point."""
        return self.origin.astype(float) + points @ self.matrix.T

    def local(self, points: Floats) -> Floats:
        """(xi, parameters) at points (states, parameters), in floating point."""
        n = len(self.matrix)
        deviations = points[..., :n] - self.origin.astype(float) - points[..., n:] @ self.matrix[:, n:].T
        return np.concatenate([deviations @ self.inverse.T, points[..., n:]], axis=-1)


def linear_map(bias: Balls, weights: Balls) -> Floats:
    """For the engine. It allows for each number's rounding, with as much to spare, so only a wider ball counts."""
    exact = np.c_[bias, weights]
    with exclusive_precision():
        numbers = np.vectorize(lambda ball: float(ball.mid()), otypes=[float])(exact)
        radii = np.vectorize(lambda ball: middle_of(ball - ball.mid())[1], otypes=[float])(exact)
    is_zero, is_one = exact == 0, weights == 1
    lost = (np.abs(numbers) < 2.0**-1022) & ~is_zero
    errors = np.where(radii <= 2.0**-60 * np.abs(numbers), 0, radii) + lost * 2.0**-1022
    axes = np.where(((~is_zero).sum(axis=1) == 1) & is_one.any(axis=1), is_one.argmax(axis=1), -1)
    return np.r_[errors[:, 1:].max(), np.c_[axes, numbers[:, 0], errors[:, 0], numbers[:, 1:]].ravel()]
