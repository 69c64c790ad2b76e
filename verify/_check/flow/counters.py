"""Counters and latches: states that only take whole multiples of some number, and the loop with no jump on these.

A counter sits exactly on the jump of `k >= 3` or `mod(k + 1, 4)`, where no enclosure can tell the side.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import reduce

import numpy as np

from torch_sa._shared import Activation, Affine, Builder, Clamp, Floats, Floor, Graph, LeakyReLU, Product, Round, Step
from verify._check.meter import CALL, GRAPH, spend
from verify._model.specification import Specification

# A value is a whole multiple of its grain. None says nothing, and 0 that the value is zero.
Grain = Fraction | None
# Grains that are so many times apart have none in common that is of use, as with 0.3 and 0.7. A state's may become
# finer by the second factor, and none has more than so many bits.
_MOST_APART, _MOST_FINER, _MOST_BITS = 2**24, 256, 160


@dataclass(frozen=True, eq=False)
class Counted:
    """The `specification` has the same trajectories from its initial box, and the same quantities on them.

    On these, each state whose entry of `grains` is above 0 is a whole multiple of it.
    """

    specification: Specification
    grains: Floats


def counted(specification: Specification) -> Counted:
    """The specification itself is kept if no jump has to be moved."""
    model, grains = specification.model, _state_grains(specification)
    if all(grain is None for grain in grains):
        return Counted(specification, np.zeros(len(grains)))
    graph = _off_the_jumps(model.graph, grains)
    quantities = [_off_the_jumps(x.quantity, grains[: model.n_plant_states] + grains) for x in specification.limits]
    if [graph, *quantities] != [model.graph, *(x.quantity for x in specification.limits)]:
        limits = tuple(replace(x, quantity=q) for q, x in zip(quantities, specification.limits, strict=True))
        specification = replace(specification, model=replace(model, graph=graph), limits=limits)
    return Counted(specification, np.array([0.0 if grain is None else float(grain or 1) for grain in grains]))


def _state_grains(specification: Specification) -> list[Grain]:
    """By induction: the start is a multiple of each, and so is the next state whenever the present one is."""
    model = specification.model
    n_moving = 0 if model.rates is None else model.n_plant_states
    starts = enumerate(specification.initial.tolist())
    grains = [
        abs(Fraction(low)) if i >= n_moving and low == high and abs(low) < 1e30 else None for i, (low, high) in starts
    ]
    firsts = grains
    while any(grain is not None for grain in grains):
        slots = _slot_grains(model.graph, grains)
        following = [None] * n_moving + [slots[slot] for slot in model.graph.outputs[: model.n_states - n_moving]]
        before, grains = grains, [_common(*pair) for pair in zip(grains, following, strict=True)]
        firsts = [first or grain for first, grain in zip(firsts, grains, strict=True)]
        grains = [_of_a_state(*pair) for pair in zip(grains, firsts, strict=True)]
        if grains == before:
            break
    return grains


def _of_a_state(grain: Grain, first: Grain) -> Grain:
    """It must be a float, and not much finer than its `first` above zero, or than 1."""
    if grain is None or first is None or grain.denominator > 2**_MOST_BITS or Fraction(float(grain)) != grain:
        return None
    return grain if _MOST_FINER * grain >= min(first, Fraction(1)) else None


def _common(*grains: Grain) -> Grain:
    """The greatest grain of which all are multiples."""

    def of_two(a: Grain, b: Grain) -> Grain:
        if a is None or b is None:
            return None
        common = Fraction(math.gcd(a.numerator, b.numerator), math.lcm(a.denominator, b.denominator))
        return common if _MOST_APART * common >= max(a, b) else None

    return reduce(of_two, grains)


def _times(a: Grain, b: Grain) -> Grain:
    return None if a is None or b is None else abs(a * b)


def _slot_grains(graph: Graph, inputs: list[Grain]) -> list[Grain]:
    """Nothing is known of any further inputs."""
    grains = (inputs + [None] * graph.n_inputs)[: graph.n_inputs]
    for node in graph.nodes:
        spend(GRAPH, 5 * CALL + 100 * (len(grains) + node.sources.size))
        found: list[Grain] = [None] * len(node)
        if isinstance(node, Affine):
            found = _sum_grains(node, grains)
        elif isinstance(node, Product):
            found = [_times(grains[a], grains[b]) for a, b in node.sources.T]
        elif isinstance(node, Activation):
            found = [_value_grain(node, grains[source]) for source in node.sources]
        grains += [None if x is None or max(x.numerator, x.denominator) > 2**_MOST_BITS else x for x in found]
    return grains


def _sum_grains(node: Affine, grains: list[Grain]) -> list[Grain]:
    is_known = np.array([grain is not None for grain in grains])
    rows = np.setdiff1d(np.arange(len(node)), node.rows[~is_known[node.sources] & (node.weights != 0)])
    terms = np.flatnonzero(np.isin(node.rows, rows) & (node.weights != 0))
    spend(GRAPH, CALL * (len(rows) + len(terms)))
    sums: dict[int, Grain] = {row: abs(Fraction(node.bias[row])) for row in rows.tolist()}
    for row, source, weight in zip(node.rows[terms].tolist(), node.sources[terms], node.weights[terms], strict=True):
        sums[row] = _common(sums[row], _times(Fraction(weight), grains[source]))
    return [_times(sums[row], 1 / Fraction(node.divisor[row])) if row in sums else None for row in range(len(node))]


def _value_grain(node: Activation, grain: Grain) -> Grain:
    function = node.function
    if type(function) in (Step, Floor, Round):
        return Fraction(1)
    if type(function) is LeakyReLU:
        return _common(grain, _times(grain, Fraction(function.leak)))
    if type(function) is Clamp:
        return _common(grain, *(abs(Fraction(end)) for end in (function.low, function.high)))
    return None


def _off_the_jumps(graph: Graph, inputs: list[Grain]) -> Graph:
    """A multiple of g = p / q is positive just if it is above g / 2, and keeps its floor if 1 / 2q is added."""
    grains, builder = _slot_grains(graph, inputs), Builder(graph.n_inputs)
    moved = np.r_[builder.inputs, np.zeros(graph.starts[-1] - graph.n_inputs, dtype=np.int64)]
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        sources, kind = moved[node.sources], type(node.function) if isinstance(node, Activation) else None
        if kind in (Step, Floor):
            shifts = np.array([_shift(kind is Step, grains[source]) for source in node.sources])
            if len(rows := np.flatnonzero(shifts)):
                ones = np.ones(len(rows))
                sources[rows] = builder.add(Affine(np.arange(len(rows)), sources[rows], ones, shifts[rows], ones))
        moved[start : start + len(node)] = builder.add(replace(node, sources=sources))
    shifted = builder.finish(moved[graph.outputs])
    return shifted if len(shifted.nodes) > len(graph.nodes) else graph


def _shift(is_step: bool, grain: Grain) -> float:
    if grain is None:
        return 0.0
    grain = grain or Fraction(1)
    return -float(grain) / 2 if is_step else 0.5 / grain.denominator
