"""Global stability by a Lur'e function, for loops with integrators. docs/proofs-lyapunov.md#integrators has the proof.

There V's decrease is zero along some directions, so no rounding error could be absorbed. All is in exact rationals.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from flint import arb, ctx, fmpq, fmpq_mat

from torch_sa._shared import Affine, Floats, Graph, Implicit, Product
from verify._check.arithmetic.matrices import is_positive_definite
from verify._check.arithmetic.precision import BITS
from verify._check.certificate import Rejected
from verify._check.loop import ShiftedLoop
from verify._check.meter import BALL, spend
from verify._check.units import Neuron
from verify._model.loop import ClosedLoop
from verify._model.specification import Specification

# The rows of `multipliers`: of each neuron's integral, its sector now and at the next state, and its slope between.
N_MULTIPLIERS = 4
_NEAR = 2.0**-40
_EXACT = "its exact arithmetic"


@dataclass(frozen=True, eq=False)
class LureCertificate:
    """V = z' energy z + the sum of multipliers[0][i] (the integral of y_i - y_i^2 / (2 k_i)) does not increase.

    z holds the deviations of the states and of the neurons' outputs y. The `frame` only serves to draw the result.
    """

    graph: Graph
    equilibrium: Floats
    frame: Floats
    energy: Sequence[Sequence[fmpq]]
    multipliers: Sequence[Sequence[fmpq]]

    @property
    def specification(self) -> Specification:
        everywhere = np.tile([-np.inf, np.inf], (self.graph.n_inputs, 1))
        return Specification.within(ClosedLoop.of(self.graph), everywhere, self.equilibrium)


class LureSystem:
    """x+ = `step` z, and the neurons' arguments are `arguments` z, in deviations. Slopes lie in [0, `steepest`]."""

    def __init__(self, loop: ShiftedLoop) -> None:
        graph, units = loop.graph, [unit for node in loop.units for unit in node]
        self.neurons = [unit for unit in units if isinstance(unit, Neuron) and _is_monotone(unit)]
        if not 0 < len(self.neurons) == len(units):
            raise Rejected("a Lur'e function needs a linear loop with neurons that rise, at a limited slope")
        self.n, self.size = graph.n_inputs, graph.n_inputs + len(units)
        self.steepest = [_exact(unit.function.slope_limits()[1].upper()) for unit in self.neurons]
        spend(_EXACT, BALL * self.size * (self.size**2 + 10 * graph.starts[-1]), 100 * self.size * graph.starts[-1])
        self.slots, axes = list(range(self.n)), rows_of(identity(self.size))
        forms, arguments = axes[: self.n], list[fmpq_mat]()
        for node, start in zip(graph.nodes, graph.starts, strict=False):
            assert not isinstance(node, Product)
            if isinstance(node, Affine):
                sums = [0 * axes[0]] * len(node)
                for row, source, weight in zip(node.rows, node.sources, node.weights.tolist(), strict=True):
                    _pay_for_sum(sums[row], forms[source])
                    sums[row] = sums[row] + forms[source] * rational(weight)
                forms += [form / rational(divisor) for form, divisor in zip(sums, node.divisor.tolist(), strict=True)]
                continue
            outputs = axes[len(self.slots) :][: len(node)]
            for i, source in enumerate(node.sources):
                fed = zip(node.feedback[i].tolist(), outputs, strict=True) if isinstance(node, Implicit) else ()
                arguments.append(sum((output * rational(weight) for weight, output in fed), forms[source]))
            forms += outputs
            self.slots += range(start, start + len(node))
        self.step, self.arguments = stacked([forms[slot] for slot in graph.outputs]), stacked(arguments)

    def decrease(self, energy: fmpq_mat, multipliers: Sequence[Sequence[fmpq]]) -> fmpq_mat:
        """M with V - V+ >= s' M s, where s holds z and then the neurons' next outputs."""
        axes = rows_of(identity(2 * self.size - self.n))
        now, y, y_next = (stacked(part) for part in (axes[: self.size], axes[self.n : self.size], axes[self.size :]))
        later = stacked([self.step * now, y_next])
        v, v_next, slopes = self.arguments * now, self.arguments * later, _diagonal(self.steepest)
        integral, sector, next_sector, slope = map(_diagonal, multipliers)
        halved, rise, run = integral * slopes.inv() / 2, y_next - y, v_next - v
        form = (
            now.transpose() * energy * now
            - later.transpose() * energy * later
            + (y_next.transpose() * halved * y_next - y.transpose() * halved * y)
            - (y_next.transpose() * integral * run - rise.transpose() * halved * rise)
            - y.transpose() * sector * (slopes * v - y)
            - y_next.transpose() * next_sector * (slopes * v_next - y_next)
            - rise.transpose() * slope * (slopes * run - rise)
        )
        return (form + form.transpose()) / 2


def check_lure(certificate: LureCertificate, loop: ShiftedLoop) -> LureSystem:
    """Confirm every condition, or raise `Rejected`."""
    with ctx.workprec(BITS):
        system = LureSystem(loop)
        n, size, multipliers = system.n, system.size, certificate.multipliers
        if [*map(len, certificate.energy), *map(len, multipliers)] != [size] * size + [size - n] * N_MULTIPLIERS:
            raise Rejected("the Lur'e function does not fit the loop")
        if len(multipliers) != N_MULTIPLIERS or any(number < 0 for row in multipliers for number in row):
            raise Rejected("a multiplier is missing or negative")
        energy = fmpq_mat(certificate.energy)
        numbers = [*energy.entries(), *(number for row in multipliers for number in row)]
        _pay_for_elimination([*numbers, *system.step.entries(), *system.arguments.entries()], 2 * size)
        if energy != energy.transpose() or not _is_semidefinite(energy):
            raise Rejected("the Lur'e function is not proved non-negative")
        decrease = system.decrease(energy, multipliers)
        if not _is_semidefinite(decrease):
            raise Rejected("the Lur'e function is not proved to decrease")
        if _rank(stacked([decrease, *rows_of(identity(decrease.nrows()))[n:size]])) > _rank(decrease):
            raise Rejected("the decrease is not strict in every neuron's output")
        _require_observable(system, decrease)
    return system


def _require_observable(system: LureSystem, decrease: fmpq_mat) -> None:
    """The decrease, and the arguments of the neurons that rise strictly about x*, must determine the state."""
    n, arguments = system.n, zip(system.neurons, system.arguments.tolist(), strict=True)
    strict = [row for unit, row in arguments if unit.function.slope(unit.centre + arb(0, _NEAR)) > 0]
    seen, step = (fmpq_mat([row[:n] for row in rows]) for rows in ([*decrease.tolist(), *strict], system.step.tolist()))
    known = 0
    while known < n:
        _pay_for_elimination([*seen.entries(), *step.entries()], seen.nrows() + n)
        reduced, rank = seen.rref()
        if rank == known:
            raise Rejected("the state is not proved to converge where the neurons' outputs do")
        basis, known = fmpq_mat(reduced.tolist()[:rank]), rank
        seen = stacked([basis, basis * step])


def _is_semidefinite(matrix: fmpq_mat) -> bool:
    """A symmetric matrix is so if a principal part that has its whole rank is positive definite."""
    reduced, rank = matrix.rref()
    pivots = [next(j for j, entry in enumerate(row) if entry) for row in reduced.tolist()[:rank]]
    part = np.array([arb(matrix[i, j]) for i in pivots for j in pivots], dtype=object)
    return is_positive_definite(part.reshape(rank, rank))


def _is_monotone(unit: Neuron) -> bool:
    function, (low, high) = unit.function, unit.function.slope_limits()
    return bool(function.is_total and function.is_continuous and low >= 0 and high.is_finite() and high > 0)


def _pay_for_sum(*forms: fmpq_mat) -> None:
    lengths = [number.height_bits() for form in forms for number in form.entries()]
    spend(_EXACT, 4 * BALL * len(lengths) * (1 + max(lengths) / 1000) ** 1.6)


def _pay_for_elimination(numbers: Sequence[fmpq], size: int) -> None:
    """Elimination lengthens the numbers by the size, and a sum does by each different denominator."""
    spend(_EXACT, BALL * len(numbers))
    common = 1
    for denominator in {int(number.q) for number in numbers}:
        spend(_EXACT, BALL * (1 + (common.bit_length() + denominator.bit_length()) / 1000) ** 2)
        common = math.lcm(common, denominator)
    bits = 4 * size * (common.bit_length() + max(number.height_bits() for number in numbers))
    spend(_EXACT, size**3 * BALL * (1 + bits / 4000) ** 1.6, size**2 * bits)


def _rank(matrix: fmpq_mat) -> int:
    return int(matrix.rref()[1])


def rational(number: float) -> fmpq:
    return fmpq(*number.as_integer_ratio())


def _exact(number: arb) -> fmpq:
    mantissa, exponent = number.man_exp()
    return mantissa * fmpq(2) ** int(exponent)


def _diagonal(entries: Sequence[fmpq]) -> fmpq_mat:
    matrix = fmpq_mat(len(entries), len(entries))
    for i, entry in enumerate(entries):
        matrix[i, i] = entry
    return matrix


def identity(size: int) -> fmpq_mat:
    return _diagonal([fmpq(1)] * size)


def rows_of(matrix: fmpq_mat) -> list[fmpq_mat]:
    return [fmpq_mat([row]) for row in matrix.tolist()]


def stacked(parts: Sequence[fmpq_mat]) -> fmpq_mat:
    return fmpq_mat([row for part in parts for row in part.tolist()])
