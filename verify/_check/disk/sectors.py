"""The slopes of the chords from a nonlinearity's value at the equilibrium."""

from __future__ import annotations

import math
from itertools import pairwise

from flint import arb

from torch_sa._shared import Nonlinearity, PiecewiseLinear, hull
from verify._check.certificate import Rejected

UNBOUNDED = arb(0, math.inf)
_PIECES = 12
# On the whole line, a bounded function's chords are followed this far. Beyond, its limits bound them.
_FAR = 12


def chords(function: Nonlinearity, centre: arb, span: arb) -> arb:
    """A ball that holds (f(c + d) - f(c)) / d for every c in `centre` and d in `span`, where f is then defined."""
    if span.is_finite():
        found = _within(function, centre, span)
    elif function.is_total and function.is_continuous:
        found = _on_the_whole_line(function, centre)
    else:
        found = UNBOUNDED
    if not found.is_finite():
        place = "on the range of its argument" if span.is_finite() else "on the whole line"
        raise Rejected(f"{function.name} is not proved defined, continuous and of bounded slope {place}")
    return found


def values(function: Nonlinearity, argument: arb) -> arb:
    """A ball that holds the function's values. It need not be finite."""
    low, high = function.limits()
    limits = arb(low).union(arb(high)) if math.isfinite(high - low) else UNBOUNDED
    return _meet(limits, function.value(argument) if argument.is_finite() else UNBOUNDED)


def _on_the_whole_line(function: Nonlinearity, centre: arb) -> arb:
    lowest, highest = function.slope_limits()
    slopes = lowest.union(highest) if lowest.is_finite() and highest.is_finite() else UNBOUNDED
    far = (values(function, UNBOUNDED) - function.value(centre)) * arb(0, 1) / _FAR
    return _meet(slopes, _within(function, centre, arb(0, _FAR)).union(far)) if far.is_finite() else slopes


def _within(function: Nonlinearity, centre: arb, span: arb) -> arb:
    """On a piece, the rise is that to its near end plus a slope times the rest. The chord is then monotone in d."""
    span = span.union(arb(0))
    whole, base, found = function.slope(centre + span), function.value(centre), [function.slope(centre)]
    if whole.is_finite() and whole.is_exact():
        return whole
    for end in (end for end in (span.lower(), span.upper()) if end != 0):
        for near, far in pairwise(_stops(function, centre, end)):
            slope = function.slope(centre + near.union(far))
            rise = function.value(centre + near) - base
            found += [slope] if near == 0 else [rise / near, (rise + slope * (far - near)) / far]
    return _meet(whole, hull(found)) if all(each.is_finite() for each in found) else UNBOUNDED


def _stops(function: Nonlinearity, centre: arb, end: arb) -> list[arb]:
    """Exact points in order from 0 to `end`. Any would do; those just beside each kink make the chords tight."""
    shares = [k / _PIECES for k in range(1, _PIECES)]
    if isinstance(function, PiecewiseLinear):
        kinks = [float((knot - centre) / end) for knot, _ in function.hinges()]
        shares = sorted({share for kink in kinks for share in (kink * 0.9999, kink * 1.0001) if 0 < share < 0.9999})
    return [arb(0), *((end * share).mid() for share in shares), end]


def _meet(first: arb, second: arb) -> arb:
    if not (first.is_finite() and second.is_finite()):
        return first if first.is_finite() else second
    return first.intersection(second)
