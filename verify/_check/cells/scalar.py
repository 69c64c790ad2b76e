"""Lines that enclose a scalar function on many intervals at once."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import pairwise

import numpy as np
from flint import arb, ctx

from torch_sa._shared import Floats, Nonlinearity, PiecewiseLinear
from verify._check.loop import BITS
from verify._check.units import Neuron

# (centre, radius) -> (value, slope, error): |f(v) - value - slope (v - centre)| <= error for |v - centre| <= radius.
Enclosure = Callable[[Floats, Floats], tuple[Floats, Floats, Floats]]

# Bounds the relative rounding error of a formula of up to 100 operations.
ROUNDING = 2.0**-46
TINY = 1e-290

_OFFSET, _OCTAVES = 2.0**-6, 40
_NODE_BITS, _BIN_BITS = 11, 6
_balls_in_use = threading.RLock()


@contextmanager
def exclusive_precision() -> Iterator[None]:
    """The working precision is global, so threads take turns with it."""
    with _balls_in_use, ctx.workprec(BITS):
        yield


@cache
def enclosure(function: Nonlinearity) -> Enclosure:
    with exclusive_precision():
        return _Hinges(function) if isinstance(function, PiecewiseLinear) else _Tabulated(function)


def limits_of(ball: arb) -> tuple[float, float]:
    """Floats on either side of a ball, or NaN if it is not finite."""
    if not ball.is_finite():
        return math.nan, math.nan
    return math.nextafter(float(ball.lower()), -math.inf), math.nextafter(float(ball.upper()), math.inf)


def middle_of(ball: arb) -> tuple[float, float]:
    """A float, and a bound on its distance from the numbers in a ball."""
    middle = float(ball.mid())
    return middle, limits_of(abs(ball - middle))[1]


def _relu(centre: Floats, radius: Floats) -> tuple[Floats, Floats, Floats]:
    """relu(v) - slope v is convex and non-negative for any slope in [0, 1], so it is largest at an end."""
    high, low = np.maximum(centre + radius, 0), np.maximum(radius - centre, 0)
    slope = high / (high + low)
    gap = np.maximum((1 - slope) * high, slope * low) / 2
    return slope * centre + gap, slope, gap


class _Hinges:
    def __init__(self, function: PiecewiseLinear) -> None:
        numbers = [*function.line(), *(weight for _, weight in function.hinges())]
        (self._offset, self._gain, *self._weights), doubts = zip(*map(middle_of, numbers), strict=True)
        self._knots = [knot for knot, _ in function.hinges()]
        # The rounding of everything is at most steepness * (|v| + reach) + the offset's share.
        self._steepness = ROUNDING * len(numbers) * sum(map(abs, [self._gain, *self._weights])) + 2 * sum(doubts)
        self._floor = self._steepness * max(map(abs, self._knots), default=0) + 2 * doubts[0]
        self._floor += ROUNDING * len(numbers) * abs(self._offset)

    def __call__(self, centre: Floats, radius: Floats) -> tuple[Floats, Floats, Floats]:
        value, slope = self._offset + self._gain * centre, np.full_like(centre, self._gain)
        error = self._steepness * (np.abs(centre) + radius) + self._floor
        for knot, weight in zip(self._knots, self._weights, strict=True):
            part, gain, gap = _relu(centre - knot, radius)
            value += weight * part
            slope += weight * gain
            error += abs(weight) * gap
        return value, slope, error


def _place(v: Floats, bits: int, nearest: bool = False) -> np.ndarray:
    """The index of |v| on a grid of 2^bits points in each octave of |v| + _OFFSET; the last stands for all beyond."""
    pattern = (np.abs(v) + _OFFSET).view(np.int64) - np.float64(_OFFSET).view(np.int64)
    return np.clip((pattern + nearest * (1 << (51 - bits))) >> (52 - bits), 0, _OCTAVES << bits)


def _grid(bits: int) -> Floats:
    pattern = (np.arange((_OCTAVES << bits) + 1) << (52 - bits)) + np.float64(_OFFSET).view(np.int64)
    return pattern.view(np.float64) - _OFFSET


class _Tabulated:
    """Taylor's theorem about the nearest node of a fine grid, with the remainder's range from a coarse one.

    The remainder is of second order if the function knows its curvature, and else of first.
    """

    def __init__(self, function: Nonlinearity) -> None:
        self._function = function
        self._is_curved = function.curvature(arb(1)) is not None
        nodes = _grid(_NODE_BITS)
        self._nodes = np.stack([nodes, -nodes], axis=1).ravel()
        self._entries = np.zeros((3, len(self._nodes)))  # value, slope, and the doubt in both
        self._known = np.zeros(len(self._nodes), dtype=bool)

        edges = _grid(_BIN_BITS)
        bins = [arb((a + b) / 2, (b - a) / 2 + ROUNDING * (b + _OFFSET)) for a, b in pairwise(edges)]
        bound = function.curvature if self._is_curved else function.slope
        ranges = [limits_of(bound(ball)) for ball in [*(-ball for ball in reversed(bins)), *bins]]
        levels = [np.array([(math.nan, math.nan), *ranges, (math.nan, math.nan)]).T * [[-1], [1]]]
        # Level k holds the greatest of 2^k neighbouring bins, so that two look-ups cover any run of bins.
        while 2 ** len(levels) <= levels[0].shape[1]:
            levels.append(np.maximum(levels[-1], np.roll(levels[-1], -(2 ** (len(levels) - 1)), axis=1)))
        self._n_bins, self._extremes = levels[0].shape[1], np.concatenate(levels, axis=1)
        self._levels = np.log2(np.arange(1, self._n_bins + 1)).astype(np.int64)

    def __call__(self, centre: Floats, radius: Floats) -> tuple[Floats, Floats, Floats]:
        index = 2 * _place(centre, _NODE_BITS, nearest=True) + (centre < 0)
        if not (known := self._known.take(index)).all():
            self._fill(np.unique(index[~known]))
        node, (value, slope, doubt) = self._nodes.take(index), self._entries.take(index, axis=1)
        offset = centre - node
        reach = (np.abs(offset) + radius) * (1 + ROUNDING)
        below, above = self._range(node - reach, node + reach)
        if self._is_curved:
            quarter = reach * reach / 4
            below, above = np.maximum(below, 0) * quarter, np.maximum(above, 0) * quarter
            shift, error = above - below, above + below
        else:
            slope, shift = (above - below) / 2, 0.0
            error = (above + below) / 2 * reach + ROUNDING * np.abs(slope) * reach
        value, error = value + slope * offset + shift, error * (1 + ROUNDING) + doubt * (1 + reach)

        low, high = self._function.limits()
        if self._function.is_total and high - low < math.inf and (wide := ~(error < (high - low) / 2)).any():
            value[wide], slope[wide] = (low + high) / 2, 0
            error[wide] = (high - low) / 2 + ROUNDING * (abs(low) + abs(high))
        return value, slope, error

    def _range(self, low: Floats, high: Floats) -> Floats:
        """Minus the least, and the greatest, of the tabulated derivative between low and high."""
        first, last = (np.where(v < 0, -1 - (k := _place(v, _BIN_BITS)), k) + self._n_bins // 2 for v in (low, high))
        level = self._levels.take(last - first, mode="clip")
        rows = level * self._n_bins
        return np.maximum(
            *(self._extremes.take(rows + k, axis=1, mode="clip") for k in (first, last + 1 - (1 << level)))
        )

    def _fill(self, indices: np.ndarray) -> None:
        with exclusive_precision():
            for index in indices.tolist():
                node = arb(self._nodes[index])
                value, doubt = middle_of(self._function.value(node))
                slope, more = middle_of(self._function.slope(node)) if self._is_curved else (0.0, 0.0)
                self._entries[:, index] = value, slope, 2 * (doubt + more) + ROUNDING * (abs(value) + abs(slope))
            self._known[indices] = True


class ConeEnclosure:
    """Encloses d -> (f(v + t d) - f(v)) / t for all t in (0, scale], for neurons whose argument at x* is v.

    That is d times the slope of a chord from v, and the chords are bounded on each side up to a power of two.
    """

    def __init__(self, neurons: Sequence[Neuron], scale: float) -> None:
        self._neurons, self._scale = neurons, scale
        self._chords: dict[tuple[int, int], Floats] = {}

    def __call__(self, centre: Floats, radius: Floats) -> tuple[Floats, Floats, Floats]:
        reach = (np.abs(centre) + radius) * (1 + ROUNDING)
        (left, left_doubt), (right, right_doubt) = (self._slopes(side, reach) for side in (-1, 1))
        part, gain, gap = _relu(centre, radius)
        error = np.abs(right - left) * gap + ROUNDING * (np.abs(left) + np.abs(right)) * reach
        error += np.maximum(right_doubt * (centre + radius), left_doubt * (radius - centre)) * (1 + ROUNDING)
        return left * centre + (right - left) * part, left + (right - left) * gain, error

    def _slopes(self, side: int, reach: Floats) -> Floats:
        ends = np.maximum(2 * reach * self._scale, 2.0**-60)
        powers = np.frexp(ends)[1] - 1
        found = np.empty((2, *reach.shape))
        for power in np.unique(powers).tolist():
            if (side, power) not in self._chords:
                with exclusive_precision():
                    end = side * arb(2) ** power * (1 + ROUNDING)
                    self._chords[side, power] = np.array([middle_of(_chords(unit, end)) for unit in self._neurons]).T
            found = np.where(powers == power, self._chords[side, power][..., None], found)
        return np.where(np.isfinite(ends), found, np.nan)


def _chords(neuron: Neuron, end: arb) -> arb:
    """A ball that holds the slope of every chord from the argument at x* to a point at most `end` beyond it."""
    function, ends = neuron.function, (neuron.centre, neuron.centre + end)
    if not isinstance(function, PiecewiseLinear):
        return function.slope(ends[0].union(ends[1]))
    # Hinge by hinge, so that a knot exactly at the equilibrium counts on one side only.
    slope = function.line()[1]
    for knot, weight in function.hinges():
        if not all(v <= knot for v in ends):
            slope += weight if all(v >= knot for v in ends) else weight.union(arb(0))
    return slope
