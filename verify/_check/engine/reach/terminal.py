"""Coordinates on the tape, and whether a set of states lies within the proved cells of a paving."""

from __future__ import annotations

from typing import NamedTuple

from verify._check.compiler import Integers, Pointer, at, inlined, kernel
from verify._check.engine.reach.stepping import Layout
from verify._check.engine.zonotope.running import copy_slot, set_cell
from verify._check.engine.zonotope.tape import Tape, affine

# A change of coordinates: whether it is none, the doubt in its weights, and for each state a bias, its doubt and the
# weights of the states and parameters. Parameters are their own coordinates.
IS_IDENTITY, WEIGHT_INACCURACY, MAPS = range(3)
# In the place of a node's first child: it is a cell that is not proved; all cells below it are proved.
OPEN, PROVED = -1, -2
_MOST_VISITS = 256


class Pavings(NamedTuple):
    """Trees of bisections. Each has a root, a box with the limits of each side, and a change to its frame."""

    roots: Integers
    boxes: Pointer
    changes: Pointer
    children: Integers
    axes: Integers
    cuts: Pointer


@kernel
def change(tape: Tape, layout: Layout, data: Pointer, slot: int, sources: int, i: int) -> None:
    """Write coordinate i, for the states and parameters in the slots from `sources` on."""
    width = layout.n_states + layout.n_parameters
    if data[IS_IDENTITY] or i >= layout.n_states:
        copy_slot(tape, slot, sources + i)
        return
    for j in range(width):
        tape.places[j] = sources + j
    row = at(data, MAPS + (width + 2) * i)
    affine(tape, slot, tape.places, at(row, 2), width, row[0], row[1], data[WEIGHT_INACCURACY])


@inlined
def enter(tape: Tape, layout: Layout, data: Pointer, cell: Pointer) -> None:
    """Make the states run over a cell, given as its lower corner and then its upper one."""
    width = layout.n_states + layout.n_parameters
    set_cell(tape, layout.spare, width, cell, at(cell, width))
    for i in range(width):
        change(tape, layout, data, i, layout.spare, i)


@kernel
def is_covered(tape: Tape, layout: Layout, pavings: Pavings, index: int) -> bool:
    """Whether the box about the states, in this paving's frame, lies within its proved cells."""
    width = layout.n_states + layout.n_parameters
    box = at(pavings.boxes, 2 * width * index)
    data = at(pavings.changes, (MAPS + (width + 2) * layout.n_states) * index)
    centre, root = tape.work, pavings.roots[index]
    if not _is_centre_inside(tape, layout, data, box, centre):
        return False
    if not _is_proved(pavings, root, centre, centre, tape.places):
        return False
    for i in range(width):
        change(tape, layout, data, layout.spare + i, 0, i)
        if not (box[2 * i] <= tape.low[layout.spare + i] and tape.high[layout.spare + i] <= box[2 * i + 1]):
            return False
    return _is_proved(pavings, root, at(tape.low, layout.spare), at(tape.high, layout.spare), tape.places)


@inlined
def _is_centre_inside(tape: Tape, layout: Layout, data: Pointer, box: Pointer, centre: Pointer) -> bool:
    """Finds about the coordinates of the set's centre, for cheap tests that spare the real one."""
    width = layout.n_states + layout.n_parameters
    for i in range(width):
        centre[i] = (tape.low[i] + tape.high[i]) / 2
    for i in range(0 if data[IS_IDENTITY] else layout.n_states):
        row = at(data, MAPS + (width + 2) * i)
        coordinate = row[0]
        for j in range(width):
            coordinate += row[2 + j] * tape.centre[j]
        if not box[2 * i] <= coordinate <= box[2 * i + 1]:
            return False
        centre[i] = coordinate
    return True


@inlined
def _is_proved(pavings: Pavings, root: int, low: Pointer, high: Pointer, stack: Integers) -> bool:
    """Whether every cell that the box needs is proved. Cells are closed, so a box that ends on a cut needs one side."""
    stack[0], depth = root, 1
    for _ in range(_MOST_VISITS):
        depth -= 1
        node = stack[depth]
        if pavings.children[node] == OPEN:
            return False
        if pavings.children[node] != PROVED:
            axis, cut = pavings.axes[node], pavings.cuts[node]
            if high[axis] > cut:
                stack[depth], depth = pavings.children[node] + 1, depth + 1
            if low[axis] < cut or high[axis] <= cut:
                stack[depth], depth = pavings.children[node], depth + 1
        if not depth:
            return True
    return False
