"""Whether the states lie within a terminal set, of any kind."""

from __future__ import annotations

from typing import NamedTuple

from verify._check.compiler import Integers, Pointer, at, carve, inlined, kernel
from verify._check.engine.vectors import GROWTH, TINY, larger
from verify._check.engine.zonotope.running import AXIS, BIAS, WEIGHTS, Layout, map_row, transform
from verify._check.engine.zonotope.tape import Tape

# A set's record: its kind, the place of its numbers, and how many rows its linear map has. The numbers start with the
# limits of each row, and then that map. A paving goes on with each node's first child and axis, and with its cut.
KIND, NUMBERS, ROWS, NODES = range(4)
POLYTOPE, PAVING, ADMISSIBLE = range(3)
# An admissible set has no rows of its own. It goes on with the number of its pieces, and for each with the place of its
# numbers, and how many powers and outputs it has.
_PLACE, _POWERS, _OUTPUTS = range(3)
_PIECE = 3
# Bounding a row on a box costs about this share of applying it to a zonotope.
_GLANCE = 1 / 16
# In the place of a node's first child: it is a cell that is not proved; all cells below it are proved.
OPEN, PROVED = -1, -2
_MOST_VISITS = 256


class Sets(NamedTuple):
    """Sets in `width` states and parameters, with `n_rows` in all. The code starts with each record's place.

    The test of an admissible set may apply `most_rows` rows, and is tried as often as `pace` rows a step allow.
    """

    n_sets: int
    width: int
    n_rows: int
    code: Integers
    numbers: Pointer
    most_rows: int = 0
    pace: float = 0.0


@inlined
def paving_room(tape: Tape, width: int) -> tuple[Pointer, Integers]:
    return carve(tape.work, width)[0], carve(tape.places, _MOST_VISITS + 1)[0]


@inlined
def holding(tape: Tape, layout: Layout, sets: Sets) -> int:
    """The first set that holds the states, or -1."""
    return landing(tape, layout, sets, True)[0]


@kernel
def landing(tape: Tape, layout: Layout, sets: Sets, is_due: bool) -> tuple[int, float]:
    """`holding`, and the rows that were spent on admissible sets. Those are tried only if it `is_due`."""
    spent = 0.0
    for index in range(sets.n_sets):
        record = at(sets.code, sets.code[index])
        if record[KIND] != ADMISSIBLE:
            if _lies_in(tape, layout, sets, record):
                return index, spent
        elif is_due:
            is_inside, cost = _is_admissible(tape, layout, at(record, NODES), at(sets.numbers, record[NUMBERS] + 1))
            if is_inside:
                return index, spent
            spent += cost
    return -1, spent


@kernel
def _is_admissible(tape: Tape, layout: Layout, pieces: Integers, numbers: Pointer) -> tuple[bool, float]:
    """Whether the whole zonotope lies in each piece that its parameters need, and the rows that it took to tell."""
    cost = 0.0
    for k in range(pieces[0]):
        piece, is_needed = at(pieces, 1 + _PIECE * k), True
        limits = at(numbers, piece[_PLACE])
        for j in range(layout.n_parameters):
            low, high = tape.low[layout.n_states + j], tape.high[layout.n_states + j]
            if high < limits[2 * j] or low > limits[2 * j + 1]:
                is_needed = False
            if low < high and (high <= limits[2 * j] or low >= limits[2 * j + 1]) and limits[2 * j] < limits[2 * j + 1]:
                is_needed = False
        cost += _GLANCE
        if is_needed:
            is_inside, rows = _lies_in_piece(tape, layout, piece, at(limits, 2 * layout.n_parameters))
            cost += rows
            if not is_inside:
                return False, cost
    return True, cost


@kernel
def _lies_in_piece(tape: Tape, layout: Layout, piece: Integers, shift: Pointer) -> tuple[bool, float]:
    """The numbers are three kinds of linear map: the shift, the outputs, and each power followed by its limits.

    The spare slots hold the shifted states, then their image under a power, and then one output of that.
    """
    n, width, count = layout.n_states, layout.n_states + layout.n_parameters, piece[_OUTPUTS]
    outputs, image, output = map_row(shift, width, width), layout.spare + width, layout.spare + 2 * width
    power, cost = map_row(outputs, width, count), float(width)
    for i in range(width):
        transform(tape, layout, shift, layout.spare + i, 0, i)
    for i in range(n, width):
        transform(tape, layout, shift, image + i, 0, i)
    for _ in range(piece[_POWERS]):
        limits = map_row(power, width, n)
        for i in range(n):
            transform(tape, layout, power, image + i, layout.spare, i)
        cost += n + _GLANCE * count
        for i in range(count):
            row, size = map_row(outputs, width, i), 0.0
            for j in range(n):
                size += abs(row[WEIGHTS + j]) * larger(-tape.low[image + j], tape.high[image + j])
            if not size * GROWTH + TINY <= limits[i]:
                transform(tape, layout, outputs, output, image, i)
                cost += 1
                if not (-limits[i] <= tape.low[output] and tape.high[output] <= limits[i]):
                    return False, cost
        power = at(limits, count)
    return True, cost


@kernel
def _lies_in(tape: Tape, layout: Layout, sets: Sets, record: Integers) -> bool:
    """A polytope's rows are applied to the zonotope itself. A paving's cells must also hold the box of their ranges.

    The centre is tried first, which is cheap and mostly spares the rest.
    """
    count, limits, is_paving = record[ROWS], at(sets.numbers, record[NUMBERS]), record[KIND] == PAVING
    linear_map, (centre, stack) = at(limits, 2 * count), paving_room(tape, sets.width)
    nodes, cuts = at(record, NODES), map_row(linear_map, sets.width, count)
    for i in range(count):
        centre[i * is_paving] = coordinate = _at_centre(tape, map_row(linear_map, sets.width, i), sets.width)
        if not limits[2 * i] <= coordinate <= limits[2 * i + 1]:
            return False
    if is_paving and not _is_proved(nodes, cuts, centre, centre, stack):
        return False
    for i in range(count):
        slot = layout.spare + i * is_paving
        transform(tape, layout, linear_map, slot, 0, i)
        if not (limits[2 * i] <= tape.low[slot] and tape.high[slot] <= limits[2 * i + 1]):
            return False
    return not is_paving or _is_proved(nodes, cuts, at(tape.low, layout.spare), at(tape.high, layout.spare), stack)


@inlined
def _at_centre(tape: Tape, row: Pointer, width: int) -> float:
    if row[AXIS] >= 0:
        return (tape.low[int(row[AXIS])] + tape.high[int(row[AXIS])]) / 2
    coordinate = row[BIAS]
    for j in range(width):
        coordinate += row[WEIGHTS + j] * tape.centre[j]
    return coordinate


@inlined
def _is_proved(nodes: Integers, cuts: Pointer, low: Pointer, high: Pointer, stack: Integers) -> bool:
    """Whether every cell that the box needs is proved. Cells are closed, so a box that ends on a cut needs one side."""
    stack[0], depth = 0, 1
    for _ in range(_MOST_VISITS):
        depth -= 1
        node = stack[depth]
        if nodes[2 * node] == OPEN:
            return False
        if nodes[2 * node] != PROVED:
            axis, cut = nodes[2 * node + 1], cuts[node]
            if high[axis] > cut:
                stack[depth], depth = nodes[2 * node] + 1, depth + 1
            if low[axis] < cut or high[axis] <= cut:
                stack[depth], depth = nodes[2 * node], depth + 1
        if not depth:
            return True
    return False
