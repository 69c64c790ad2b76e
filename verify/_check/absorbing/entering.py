"""The proof that every trajectory enters a box. docs/proofs-flow.md#an-absorbing-set has the argument."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from flint import arb

from torch_sa._shared import Activation, Affine, Floats, Nonlinearity, Product, balls
from verify._check.arithmetic.implicit import WellPosed, require_lipschitz
from verify._check.arithmetic.matrices import Balls, linear_part, pay_for_walks, zeros
from verify._check.arithmetic.precision import exclusive_precision
from verify._check.certificate import Rejected
from verify._check.intervals import FloatIntervals
from verify._check.meter import CALL, spend
from verify._model.loop import ClosedLoop


@dataclass(frozen=True, eq=False)
class LinearInclusion:
    """At every state and for all uncertain values, x+ - centre = A (x - centre) + c for some A and c in these."""

    matrix: FloatIntervals
    offset: FloatIntervals

    @classmethod
    def of(cls, model: ClosedLoop, centre: Floats) -> LinearInclusion:
        if model.rates is not None or model.n_roundings:
            raise Rejected("an absorbing set covers neither exact sampling nor rounding")
        with exclusive_precision():
            forms = _next_state(model, centre)
            if forms.shape != (len(centre), len(centre) + 1) or not all(entry.is_finite() for entry in forms.flat):
                raise Rejected("the loop is not linear but for bounded terms")
            return cls(FloatIntervals.of(forms[:, :-1]), FloatIntervals.of(forms[:, -1] - balls(centre)))

    @np.errstate(all="ignore")
    def unrolled(self, horizon: int) -> tuple[Floats, Floats]:
        """Upper bounds on the sum of |P_k A - P_(k+1)|, and on the size of the sum of P_k c, over k < horizon.

        P_0 is the identity, and the last P is zero. The others could be any matrices; they are about A's powers.
        """
        n = len(self.offset.middle)
        spend("its absorbing set", horizon * (CALL + 4 * n**3 + 100 * n**2), 160 * horizon * n**2)
        powers = np.zeros((horizon + 1, n, n))
        powers[0] = np.eye(n)
        for k in range(1, horizon):
            powers[k] = powers[k - 1] @ self.matrix.middle
        now, following = (FloatIntervals.of(part.reshape(-1, n)) for part in (powers[:-1], powers[1:]))
        terms = _size(now @ self.matrix - following).reshape(horizon, n * n)
        ones = FloatIntervals.of(np.ones((1, horizon)))
        forced = now @ self.offset[:, None]
        forced = FloatIntervals(forced.middle.reshape(horizon, n), forced.radius.reshape(horizon, n))
        return _size(ones @ FloatIntervals.of(terms)).reshape(n, n), _size(ones @ forced)[0]


@np.errstate(all="ignore")
def require_absorbing(model: ClosedLoop, box: Floats, horizon: int) -> None:
    if box.shape != (model.n_states, 2) or not np.isfinite(box).all() or horizon < 1:
        raise Rejected("the absorbing box does not fit the loop, or has no horizon")
    centre = box.mean(axis=1)
    radius = np.nextafter(np.minimum(box[:, 1] - centre, centre - box[:, 0]), -np.inf)
    memory, forced = map(FloatIntervals.of, LinearInclusion.of(model, centre).unrolled(horizon))
    if not (_size(memory @ FloatIntervals.of(radius) + forced) < radius).all():
        raise Rejected("not every trajectory is proved to enter the absorbing box")


def _size(numbers: FloatIntervals) -> Floats:
    return np.maximum(*map(np.abs, numbers.limits()))


def _next_state(model: ClosedLoop, centre: Floats) -> Balls:
    """A row (a, c) for each slot, whose value is a . (x - centre) + c. An infinite c is any real number."""
    graph, n, ranges = model.graph, model.n_states, np.r_[model.parameters, model.disturbances]
    if graph.n_inputs != n + len(ranges):
        raise Rejected("the loop does not fit its states and uncertain values")
    require_lipschitz(graph)
    pay_for_walks(graph, n + 1, 2)
    forms = zeros(graph.starts[-1], n + 1)
    forms[:n] = balls(np.c_[np.eye(n), centre])
    forms[n : graph.n_inputs, -1] = [_between(*pair) for pair in ranges.tolist()]
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        rows = forms[start : start + len(node)]
        if isinstance(node, Affine):
            rows[:] = linear_part(node, forms)
            rows[:, -1] += balls(node.bias) / balls(node.divisor)
        elif isinstance(node, Product):
            rows[:] = [_product(*forms[pair]) for pair in node.sources.T]
        elif isinstance(node, Activation):
            rows[:, -1] = [_image(node.function, forms[source]) for source in node.sources]
        else:
            WellPosed(node)
            rows[:, -1] = [_between(*function.limits()) for function in node.functions]
    return forms[graph.outputs]


def _between(low: float, high: float) -> arb:
    return arb(low).union(arb(high)) if -math.inf < low and high < math.inf else arb(0, math.inf)


def _is_bounded(form: Balls) -> bool:
    return all(entry.is_zero() for entry in form[:-1]) and form[-1].is_finite()


def _product(left: Balls, right: Balls) -> Balls:
    if _is_bounded(left):
        return right * left[-1]
    return left * right[-1] if _is_bounded(right) else np.r_[zeros(len(left) - 1), [arb(0, math.inf)]]


def _image(function: Nonlinearity, form: Balls) -> arb:
    whole = _between(*function.limits())
    if _is_bounded(form) and (value := function.value(form[-1])).is_finite():
        return value.intersection(whole) if whole.is_finite() else value
    if not function.is_total:
        raise Rejected(f"{function.name} is not proved defined at every state")
    return whole
