"""Between balls and floats."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from flint import arb, ctx

BITS = 128
_balls_in_use = threading.RLock()


@contextmanager
def exclusive_precision() -> Iterator[None]:
    """The working precision is global, so threads take turns with it."""
    with _balls_in_use, ctx.workprec(BITS):
        yield


def limits_of(ball: arb) -> tuple[float, float]:
    """Floats on either side of a ball, or NaN if it is not finite."""
    if not ball.is_finite():
        return math.nan, math.nan
    return math.nextafter(float(ball.lower()), -math.inf), math.nextafter(float(ball.upper()), math.inf)


def middle_of(ball: arb) -> tuple[float, float]:
    """A float, and a bound on its distance from the numbers in a ball."""
    middle = float(ball.mid())
    return middle, 0.0 if ball == middle else limits_of(abs(ball - middle))[1]
