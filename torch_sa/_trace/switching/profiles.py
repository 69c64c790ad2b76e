"""Piecewise linear functions of one variable, with jumps, in rational arithmetic."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise


@dataclass(frozen=True)
class Line:
    offset: Fraction
    gain: Fraction = Fraction(0)

    def __call__(self, t: Fraction) -> Fraction:
        return self.offset + self.gain * t


@dataclass(frozen=True)
class Profile:
    """A function with these `values` at the `knots`, and these `lines` before, between and after them."""

    knots: tuple[Fraction, ...]
    values: tuple[Fraction, ...]
    lines: tuple[Line, ...]

    @classmethod
    def straight(cls, line: Line) -> Profile:
        return cls((), (), (line,))

    @classmethod
    def through(cls, function: Callable[[Fraction], Fraction], knots: Iterable[Fraction]) -> Profile:
        """The profile of a function that is affine between the knots."""
        ordered = sorted(set(knots)) or [Fraction(0)]
        lines = []
        for left, right in pairwise([ordered[0] - 3, *ordered, ordered[-1] + 3]):
            first, second = (2 * left + right) / 3, (left + 2 * right) / 3
            gain = (function(second) - function(first)) / (second - first)
            lines.append(Line(function(first) - gain * first, gain))
        kept = [k for k, t in enumerate(ordered) if lines[k] != lines[k + 1] or lines[k](t) != function(t)]
        return cls(
            tuple(ordered[k] for k in kept),
            tuple(function(ordered[k]) for k in kept),
            (lines[0], *(lines[k + 1] for k in kept)),
        )

    def __call__(self, t: Fraction) -> Fraction:
        k = bisect_left(self.knots, t)
        return self.values[k] if self.knots[k : k + 1] == (t,) else self.lines[k](t)

    def line_after(self, t: Fraction) -> Line:
        return self.lines[sum(knot <= t for knot in self.knots)]

    def jumps(self) -> list[tuple[Fraction, Fraction, Fraction]]:
        """Each knot, with the rise from its left to it, and from it to its right."""
        sides = zip(self.knots, self.values, self.lines, self.lines[1:], strict=False)
        return [(knot, value - left(knot), right(knot) - value) for knot, value, left, right in sides]

    @property
    def is_continuous(self) -> bool:
        return not any(before or after for _, before, after in self.jumps())

    def plus(self, weight: Fraction, other: Profile) -> Profile:
        return Profile.through(lambda t: self(t) + weight * other(t), self.knots + other.knots)

    def times(self, other: Profile) -> Profile | None:
        """The product, unless it is quadratic somewhere."""
        knots = self.knots + other.knots
        starts = [min(knots, default=Fraction(0)) - 1, *knots]
        if any(self.line_after(t).gain and other.line_after(t).gain for t in starts):
            return None
        return Profile.through(lambda t: self(t) * other(t), knots)

    def then(self, outer: Profile) -> Profile:
        """The outer function of this one."""
        crossings = [(knot - line.offset) / line.gain for line in self.lines if line.gain for knot in outer.knots]
        return Profile.through(lambda t: outer(self(t)), [*self.knots, *crossings])
