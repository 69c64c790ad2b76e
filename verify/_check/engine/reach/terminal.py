"""Whether the states lie within a terminal set, of any kind."""

from __future__ import annotations

from typing import NamedTuple

from verify._check.compiler import Integers, Pointer, at, carve, inlined, kernel
from verify._check.engine.zonotope.running import AXIS, BIAS, WEIGHTS, Layout, map_row, transform
from verify._check.engine.zonotope.tape import Tape

# A set's record: its kind, the place of its numbers, and how many rows its linear map has. The numbers start with the
# limits of each row, and then that map. A paving goes on with each node's first child and axis, and with its cut.
KIND, NUMBERS, ROWS, NODES = range(4)
POLYTOPE, PAVING = range(2)
# In the place of a node's first child: it is a cell that is not proved; all cells below it are proved.
OPEN, PROVED = -1, -2
_MOST_VISITS = 256


class Sets(NamedTuple):
    """Sets in `width` states and parameters, with `n_rows` in all. The code starts with each record's place."""

    n_sets: int
    width: int
    n_rows: int
    code: Integers
    numbers: Pointer


@inlined
def paving_room(tape: Tape, width: int) -> tuple[Pointer, Integers]:
    return carve(tape.work, width)[0], carve(tape.places, _MOST_VISITS + 1)[0]


@inlined
def holding(tape: Tape, layout: Layout, sets: Sets) -> int:
    """The first set that holds the states, or -1."""
    for index in range(sets.n_sets):
        if _lies_in(tape, layout, sets, at(sets.code, sets.code[index])):
            return index
    return -1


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
