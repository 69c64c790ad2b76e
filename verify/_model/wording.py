"""Numbers, sets and limits as text. What is printed of a set is part of the claim, so it is rounded the safe way."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from enum import Enum

import numpy as np

from torch_sa._shared import Floats
from verify._model.loop import ClosedLoop
from verify._model.names import labels, show
from verify._model.specification import Limit, Specification

# A number with this many digits is taken to be the user's own, and is printed whole. Others get at least the next.
_TYPED_DIGITS, _SET_DIGITS, _POINT_DIGITS = 10, 4, 5
# Rounding moves an end by at most this share of the width.
_RESOLUTION = 1e-2


class Rounding(Enum):
    """Outwards for a set that the loop stays in; inwards for one that the claim covers, or that the loop avoids."""

    OUTWARDS = ROUND_FLOOR, ROUND_CEILING
    INWARDS = ROUND_CEILING, ROUND_FLOOR


def _number(value: float, width: float, rounding: str, fewest: int = _SET_DIGITS) -> str:
    """The float's shortest decimal, cut to the digits that a set of this width needs."""
    if not math.isfinite(value):
        return str(float(value))
    exact = Decimal(repr(float(value) + 0.0)).normalize(Context(17))
    if len(exact.as_tuple().digits) > _TYPED_DIGITS and width > 0:
        last_place = math.floor(math.log10(width) + math.log10(_RESOLUTION)) if width < math.inf else None
        needed = _TYPED_DIGITS if last_place is None else exact.adjusted() + 1 - last_place
        exact = exact.normalize(Context(max(needed, fewest), rounding))
    return f"{exact:f}" if -5 < exact.adjusted() < _TYPED_DIGITS else f"{exact:e}"


def span(low: float, high: float, rounding: Rounding) -> str:
    width, (down, up) = float(high) - float(low), rounding.value
    return f"[{_number(low, width, down)}, {_number(high, width, up)}]"


def spans(box: Floats, names: Sequence[str], rounding: Rounding) -> str:
    texts = [span(low, high, rounding) for low, high in box]
    return ", ".join(map("{} in {}".format, names, texts)) if names else " x ".join(texts)


def condition(name: str, low: float, high: float, rounding: Rounding) -> str:
    """That a quantity lies between two limits, of which one may be infinite."""
    if low == -math.inf:
        return f"{name} <= {_number(high, math.inf, rounding.value[1])}"
    if high == math.inf:
        return f"{name} >= {_number(low, math.inf, rounding.value[0])}"
    return f"{name} in {span(low, high, rounding)}"


def conditions(box: Floats, names: Sequence[str], rounding: Rounding) -> list[str]:
    """One for each side of the box that has a limit."""
    sides = zip(labels(names, len(box)), box, strict=False)
    return [condition(name, low, high, rounding) for name, (low, high) in sides if np.isfinite([low, high]).any()]


def requirement(limit: Limit) -> str:
    text = condition(limit.name, limit.low, limit.high, Rounding.OUTWARDS)
    if limit.is_permanent:
        return text
    if limit.first == limit.last:
        return f"{text} at step {limit.first}"
    return f"{text} from step {limit.first} " + ("on" if limit.last == math.inf else f"to step {limit.last}")


def avoided(box: Floats, names: Sequence[str]) -> str:
    return ", ".join(conditions(box, names, Rounding.INWARDS)) or "every state"


def limit_named(specification: Specification, index: int, names: Sequence[str]) -> str:
    """Limits are numbered: the bounds on each state, then the requirements, then the boxes to avoid."""
    n, limits = len(specification.bounds), specification.limits
    if index < n:
        low, high = specification.bounds[index]
        return f"the bound {condition(labels(names, n)[index], low, high, Rounding.OUTWARDS)}"
    if index < n + len(limits):
        return f"the requirement {requirement(limits[index - n])}"
    return f"the rule to avoid {avoided(specification.avoid[index - n - len(limits)], names)}"


def point(state: Iterable[float], box: Floats) -> str:
    """A state, with the digits that place it within the box, and without the specks that rounding leaves for zeros."""

    def entry(value: float, width: float) -> str:
        if not 0 < width < math.inf:
            return show([value])[1:-1]
        return "0" if abs(value) < 1e-14 * width else _number(value, width, ROUND_HALF_EVEN, _POINT_DIGITS)

    return f"({', '.join(map(entry, state, np.ptp(box, axis=1)))})"


def named_values(model: ClosedLoop, values: Floats) -> str:
    """The first of the uncertain values, such as "k = 0.3, gust = 2"."""
    named = zip(model.value_names, values, np.ptp(np.r_[model.parameters, model.disturbances], axis=1), strict=False)
    return ", ".join(f"{name} = {_number(value, width, ROUND_HALF_EVEN)}" for name, value, width in named)


def parameter_values(model: ClosedLoop, values: Floats) -> str:
    return named_values(model, values[: len(model.parameters)])
