"""Piecewise linear functions of one variable, with jumps, in rational arithmetic."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction


@dataclass(frozen=True)
class Line:
    offset: Fraction
    gain: Fraction = Fraction(0)

    def __call__(self, t: Fraction) -> Fraction:
        return self.offset + self.gain * t if self.gain else self.offset

    def plus(self, weight: Fraction, other: Line) -> Line:
        return Line(self.offset + weight * other.offset, self.gain + weight * other.gain)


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
    def joined(cls, first: Line, rest: Iterable[tuple[Fraction, Fraction, Line]]) -> Profile:
        """From the first line, and each knot with its value and the line after it. Needless knots are left out."""
        knots, values, lines = [], [], [first]
        for knot, value, line in rest:
            if line != lines[-1] or value != line(knot):
                knots.append(knot)
                values.append(value)
                lines.append(line)
        return cls(tuple(knots), tuple(values), tuple(lines))

    @classmethod
    def sum(cls, terms: Iterable[tuple[Fraction, Profile]]) -> Profile:
        """The sum of weight * profile."""
        first, changes = Line(Fraction(0)), defaultdict[Fraction, list[tuple[Fraction, Line]]](list)
        for weight, profile in terms:
            first = first.plus(weight, profile.lines[0])
            for knot, value, left, right in zip(
                profile.knots, profile.values, profile.lines, profile.lines[1:], strict=False
            ):
                change = Line(weight * (right.offset - left.offset), weight * (right.gain - left.gain))
                changes[knot].append((weight * (value - left(knot)), change))
        line, rest = first, []
        for knot in sorted(changes):
            value = line(knot)
            for rise, change in changes[knot]:
                value, line = value + rise, Line(line.offset + change.offset, line.gain + change.gain)
            rest.append((knot, value, line))
        return cls.joined(first, rest)

    def __call__(self, t: Fraction) -> Fraction:
        k = bisect_left(self.knots, t)
        return self.values[k] if self.knots[k : k + 1] == (t,) else self.lines[k](t)

    def line_after(self, t: Fraction) -> Line:
        return self.lines[bisect_right(self.knots, t)]

    def jumps(self) -> list[tuple[Fraction, Fraction, Fraction]]:
        """Each knot, with the rise from its left to it, and from it to its right."""
        sides = zip(self.knots, self.values, self.lines, self.lines[1:], strict=False)
        return [(knot, value - left(knot), right(knot) - value) for knot, value, left, right in sides]

    @property
    def is_continuous(self) -> bool:
        return not any(before or after for _, before, after in self.jumps())

    @property
    def is_staircase(self) -> bool:
        return not any(line.gain for line in self.lines)

    def plus(self, weight: Fraction, other: Profile) -> Profile:
        return Profile.sum([(Fraction(1), self), (weight, other)])

    def times(self, other: Profile) -> Profile | None:
        """The product, unless it is quadratic somewhere."""
        knots = sorted({*self.knots, *other.knots})
        pairs = [(self.lines[0], other.lines[0]), *((self.line_after(t), other.line_after(t)) for t in knots)]
        if any(a.gain and b.gain for a, b in pairs):
            return None
        first, *lines = (Line(a.offset * b.offset, a.offset * b.gain + a.gain * b.offset) for a, b in pairs)
        return Profile.joined(first, zip(knots, (self(t) * other(t) for t in knots), lines, strict=True))

    def then(self, outer: Profile) -> Profile:
        """The outer function of this one."""
        points = list(zip(self.knots, self.values, strict=True))
        for start, stop, line in zip((None, *self.knots), (*self.knots, None), self.lines, strict=True):
            for level in outer.knots if line.gain else ():
                t = (level - line.offset) / line.gain
                if (start is None or start < t) and (stop is None or t < stop):
                    points.append((t, level))
        points.sort()

        def composed(inner: Line, t: Fraction, side: int) -> Line:
            """The line just beside t."""
            level = inner(t)
            if not inner.gain:
                return Line(outer(level))
            line = outer.lines[(bisect_right if side * inner.gain > 0 else bisect_left)(outer.knots, level)]
            return Line(line(inner.offset), line.gain * inner.gain)

        first = composed(self.lines[0], points[0][0] if points else Fraction(0), -1)
        return Profile.joined(first, ((t, outer(v), composed(self.line_after(t), t, 1)) for t, v in points))
