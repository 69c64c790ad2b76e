"""Neurons, alone and in an implicit layer."""

from __future__ import annotations

import math

from verify._check.compiler import Integers, Pointer, at, carve, inlined, kernel
from verify._check.engine.relaxations.lines import Line
from verify._check.engine.relaxations.scalar import (
    LINE_WORK,
    PERIODIC,
    STEP,
    gain_line,
    line_of,
    sector_line,
    slopes_of,
)
from verify._check.engine.relaxations.sides import SLOTS, one_side
from verify._check.engine.relaxations.smooth import fetched_line, line_at
from verify._check.engine.vectors import EPSILON, TINY, larger
from verify._check.engine.zonotope.tape import (
    FAILED,
    MOVING,
    SYMBOLS,
    Tape,
    affine,
    apply_line,
    finish,
    narrow,
    size_of,
)

# A neuron is what it computes from its source, the kind of its function, the places of that function's data and of its
# anchor, its source, and another slot.
RULE, KIND, DATA, ANCHOR, SOURCE, OTHER = range(6)
NEURON = 6
# f(source); the same for a cone, whose scale is in the anchor's place; the source times the slope of any chord of f
# within the other slot's interval; and the source times any number in that interval.
VALUE, CONE, DIFFERENCE, GAIN = range(4)

_TRIALS, _SHORTEST, _INFLATIONS = 120, 2.0**-12, 10
_INFLATION = 0.15


@inlined
def neurons_room(tape: Tape, count: int) -> tuple[Pointer, Integers]:
    return carve(tape.work, LINE_WORK)[0], carve(tape.places, count)[0]


@inlined
def implicit_room(tape: Tape, m: int) -> tuple[Pointer, ...]:
    """The first piece is left to `_line`."""
    return carve(tape.work, LINE_WORK, m, m, m, m, m, 2 * m * m)


@inlined
def _line(tape: Tape, neuron: Pointer, numbers: Pointer, low: float, high: float) -> Line:
    data, anchor, other = at(numbers, neuron[DATA]), at(numbers, neuron[ANCHOR]), neuron[OTHER]
    if neuron[RULE] == VALUE:
        return line_of(neuron[KIND], data, anchor, low, high, neurons_room(tape, 0)[0])
    if neuron[RULE] == CONE:
        return sector_line(data, anchor[0], low, high)
    least, most = tape.low[other], tape.high[other]
    if neuron[RULE] == DIFFERENCE:
        least, most = slopes_of(neuron[KIND], data, anchor, least, most)
    return gain_line(least, most, low, high)


@kernel
def activate(tape: Tape, first: int, count: int, neurons: Pointer, numbers: Pointer) -> None:
    """Ready lines are looked up first, in a short loop whose reads from memory overlap."""
    places = neurons_room(tape, count)[1]
    for i in range(count):
        neuron, places[i] = at(neurons, NEURON * i), 0
        if tape.counters[MOVING]:
            narrow(tape, neuron[SOURCE])
        if neuron[RULE] == VALUE and neuron[KIND] <= PERIODIC:
            places[i] = fetched_line(at(numbers, neuron[DATA]), tape.low[neuron[SOURCE]], tape.high[neuron[SOURCE]])
    for i in range(count):
        neuron = at(neurons, NEURON * i)
        source = neuron[SOURCE]
        if places[i]:
            line = line_at(at(numbers, neuron[DATA]), places[i])
        else:
            line = _line(tape, neuron, numbers, tape.low[source], tape.high[source])
            if first + i < tape.choices[SLOTS] and neuron[RULE] == VALUE and neuron[KIND] >= STEP:
                line = one_side(tape.choices, first + i, line)
        apply_line(tape, first + i, source, line, neuron[OTHER])


@kernel
def implicit(tape: Tape, first: int, m: int, code: Pointer, numbers: Pointer, feedback: Pointer) -> None:
    """y = f(D y + v) for a well-posed layer, in the slots from `first` on: y, then z = D y + v, then w.

    On ranges for z, each f is a line of slope a plus a bounded error, so (I - a D) y = w, with w that line at v.
    If the z of every such y lies within the ranges, one of these y solves the layer, by Brouwer's theorem.

    The code holds the neurons, the slots of w, and for each z the slots of y and its v. `feedback` holds [D, 1].
    """
    _, low, high, slopes, _, _, inverse = implicit_room(tape, m)
    _solve_centre(tape, m, code, numbers, feedback)
    symbols, is_proved = tape.counters[SYMBOLS], False
    for _ in range(_INFLATIONS):
        tape.counters[SYMBOLS] = symbols
        for i in range(m):
            neuron = at(code, NEURON * i)
            line = _line(tape, neuron, numbers, low[i], high[i])
            slopes[i] = line.slope
            apply_line(tape, first + 2 * m + i, neuron[SOURCE], _unlimited(line), neuron[OTHER])
        _invert(feedback, slopes, inverse, m)
        _solve_linear(tape, first, m, at(code, NEURON * m), feedback, slopes, inverse)
        is_inside = True
        for i in range(m):
            z, sources = first + m + i, at(code, (NEURON + 1) * m + (m + 1) * i)
            affine(tape, z, sources, at(feedback, (m + 1) * i), m + 1, 0.0, 0.0, 0.0)
            is_inside &= low[i] <= tape.low[z] and tape.high[z] <= high[i]
        if is_proved or tape.counters[FAILED]:
            return
        is_proved = is_inside  # one more pass, on ranges that are known to hold z, narrows the result
        for i in range(m):
            z = first + m + i
            margin = 0.0 if is_proved else _INFLATION * (tape.high[z] - tape.low[z])
            low[i], high[i] = tape.low[z] - margin, tape.high[z] + margin
    if not is_proved:
        tape.counters[FAILED] = 1


@inlined
def _unlimited(line: Line) -> Line:
    return Line(line.pivot, line.value, line.slope, line.error, -math.inf, math.inf)


@inlined
def _solve_linear(
    tape: Tape, first: int, m: int, sources: Pointer, feedback: Pointer, slopes: Pointer, inverse: Pointer
) -> None:
    """y = C w + (I - C M) y, with M = I - a D. So if |I - C M| <= k <= 1/2, then |y - C w| <= 2 k |C w|."""
    leak = largest = 0.0
    for i in range(m):
        row, excess, size = at(inverse, 2 * m * i), 0.0, 1.0
        for j in range(m):
            entry = row[j] - (1.0 if i == j else 0.0)
            size += abs(row[j])
            for k in range(m):
                term = row[k] * (slopes[k] * feedback[(m + 1) * k + j])
                entry, size = entry - term, size + abs(term)
            excess += abs(entry)
        leak += excess + (2 * m + 8) * EPSILON * size
        affine(tape, first + i, sources, row, m, 0.0, 0.0, 0.0)
        largest = larger(size_of(tape, first + i), largest)
    if not leak < 0.25:
        tape.counters[FAILED] = 1
    for y in range(first, first + m):
        finish(
            tape, y, tape.centre[y], tape.remainder[y] * (1 + EPSILON) + 2 * leak * largest + TINY, -math.inf, math.inf
        )


@kernel
def _invert(feedback: Pointer, slopes: Pointer, rows: Pointer, m: int) -> None:
    """About the inverse of I - a D, by Gauss and Jordan, in the left halves of rows of length 2 m."""
    width = 2 * m
    for i in range(m):
        for j in range(m):
            rows[width * i + j] = 1.0 if i == j else 0.0
            rows[width * i + m + j] = rows[width * i + j] - slopes[i] * feedback[(m + 1) * i + j]
    for k in range(m):
        best = k
        for i in range(k + 1, m):
            best = i if abs(rows[width * i + m + k]) > abs(rows[width * best + m + k]) else best
        pivot, other = at(rows, width * k), at(rows, width * best)
        factor = 1 / other[m + k]
        for j in range(width):
            entry = other[j] * factor
            other[j] = pivot[j]
            pivot[j] = entry
        for i in range(m):
            row = at(rows, width * i)
            share = row[m + k]
            for j in range(width if i != k and share != 0 else 0):
                row[j] -= share * pivot[j]


@kernel
def _solve_centre(tape: Tape, m: int, code: Pointer, numbers: Pointer, feedback: Pointer) -> None:
    """Guess z at the centre of v by damped Newton steps, and leave it as both limits of the ranges."""
    _, arguments, step, slopes, y, defects, inverse = implicit_room(tape, m)
    for i in range(m):
        y[i] = step[i] = 0.0
    best, length = math.inf, 1.0
    for _ in range(_TRIALS):
        residual = size = 0.0
        for i in range(m):
            neuron = at(code, NEURON * i)
            z = tape.centre[neuron[SOURCE]]
            for j in range(m):
                z += feedback[(m + 1) * i + j] * (y[j] + length * step[j])
            line = _line(tape, neuron, numbers, z, z)
            arguments[i], slopes[i] = z, line.slope
            defects[i] = line.value + line.slope * (z - line.pivot) - (y[i] + length * step[i])
            residual += defects[i] * defects[i]
            size += tape.radius[neuron[SOURCE]] * tape.radius[neuron[SOURCE]] + 1e-12 * z * z
        if not residual > 1e-4 * size:
            break
        if not residual < best and length > _SHORTEST:
            length /= 2
            continue
        _invert(feedback, slopes, inverse, m)
        for i in range(m):
            y[i] += length * step[i]
            step[i] = 0.0
            for j in range(m):
                step[i] += inverse[2 * m * i + j] * defects[j]
        best, length = residual, 1.0
    for i in range(m):
        step[i] = arguments[i]
