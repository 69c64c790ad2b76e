"""Running a program on a tape: its segments, and one step of the loop."""

from __future__ import annotations

from typing import NamedTuple

from verify._check.compiler import Integers, Pointer, at, inlined, kernel
from verify._check.engine.vectors import ROUNDING, larger, set_scaled
from verify._check.engine.zonotope.dense import dense
from verify._check.engine.zonotope.network import network
from verify._check.engine.zonotope.neuron import activate, implicit
from verify._check.engine.zonotope.noise import widen
from verify._check.engine.zonotope.tape import (
    BALL_START,
    BALL_STOP,
    FAILED,
    MOVING,
    SYMBOLS,
    Tape,
    affine,
    extend,
    finish,
    product,
    row_of,
    rows_room,
    start,
)

# An instruction: its operation, its first slot, how many it writes, its place in the code and in the numbers, and the
# number of its sources. A segment is the number of its instructions, and then those.
OPERATION, FIRST, COUNT, CODE, NUMBERS, SOURCES = range(6)
INSTRUCTION = 6
AFFINE, DENSE, PRODUCT, NEURONS, IMPLICIT, NETWORK, WIDEN = range(7)
# A linear map is the inaccuracy of its weights, and then its rows. A row is the one source that it copies, or else -1,
# its bias, the inaccuracy of that, and the weights.
AXIS, BIAS, BIAS_INACCURACY, WEIGHTS = range(4)


class Code(NamedTuple):
    code: Integers
    numbers: Pointer


class Layout(NamedTuple):
    """Where a program keeps what. The tape starts with the states, the parameters and the disturbances.

    A step reads the first `n_drawn` disturbances. The others are rounding errors, which it has as noise.

    The segment `step` writes the block `carried`, which starts with the next states. In continuous time it goes on with
    the held values, and the states listed at `movers` have yet to move: the segment `rates` reads them from the block
    `moving`, and writes their rates to the block `rate`. `quantities` and `quantities_between` are for `watch`,
    and their segments read the first `n_watched` disturbances.

    The segment `switching`, if there is one, writes the slot `switch` and then its lower side. Where only the first is
    in doubt, the segment `both_sides` encloses the same block as `step`, more tightly.
    """

    n_states: int
    n_parameters: int
    n_disturbances: int
    n_drawn: int
    step: int
    carried: int
    n_carried: int
    quantities: int
    spare: int
    substeps: int = 0
    substep: float = 0.0
    rates: int = 0
    n_moving: int = 0
    movers: int = 0
    moving: int = 0
    rate: int = 0
    quantities_between: int = 0
    n_watched: int = 0
    saved: int = 0
    switching: int = 0
    switch: int = 0
    both_sides: int = 0


@kernel
def run(tape: Tape, program: Code, segment: int) -> bool:
    """Whether every slot of the segment is proved defined and finite."""
    for index in range(program.code[segment]):
        if tape.counters[FAILED]:
            return False
        instruction = at(program.code, segment + 1 + INSTRUCTION * index)
        first, count = instruction[FIRST], instruction[COUNT]
        code, numbers = at(program.code, instruction[CODE]), at(program.numbers, instruction[NUMBERS])
        if instruction[OPERATION] == AFFINE:
            _affine_rows(tape, first, count, code, numbers)
        elif instruction[OPERATION] == DENSE:
            dense(tape, first, count, code, instruction[SOURCES], numbers)
        elif instruction[OPERATION] == PRODUCT:
            _products(tape, first, count, code)
        elif instruction[OPERATION] == NEURONS:
            activate(tape, first, count, code, program.numbers)
        elif instruction[OPERATION] == NETWORK:
            network(tape, first, count, code, program.numbers)
        elif instruction[OPERATION] == WIDEN:
            widen(tape, count, code, numbers)
        else:
            implicit(tape, first, count, code, program.numbers, numbers)
    return not tape.counters[FAILED]


@kernel
def _products(tape: Tape, first: int, count: int, factors: Integers) -> None:
    for i in range(count):
        product(tape, first + i, factors[2 * i], factors[2 * i + 1])


@kernel
def _affine_rows(tape: Tape, first: int, count: int, code: Integers, numbers: Pointer) -> None:
    """The weights' inaccuracy comes first. A row has its length and sources, and its bias, inaccuracy and weights."""
    weight_inaccuracy, numbers = numbers[0], at(numbers, 1)
    for slot in range(first, first + count):
        affine(tape, slot, at(code, 1), at(numbers, 2), code[0], numbers[0], numbers[1], weight_inaccuracy)
        code, numbers = at(code, 1 + code[0]), at(numbers, 2 + code[0])


@kernel
def set_cell(tape: Tape, first: int, n: int, low: Pointer, high: Pointer) -> None:
    """Start afresh, with the n slots from `first` on running over a box, each by its own symbol."""
    tape.counters[SYMBOLS], tape.counters[FAILED] = n, 0
    tape.counters[BALL_START] = tape.counters[BALL_STOP] = tape.counters[MOVING] = 0
    for i in range(n):
        centre = (low[i] + high[i]) / 2
        start(tape, first + i)
        extend(tape, first + i, n)
        row_of(tape, first + i)[i] = larger(high[i] - centre, centre - low[i]) * (1 + ROUNDING)
        finish(tape, first + i, centre, 0.0, low[i], high[i])


@kernel
def copy_slot(tape: Tape, slot: int, source: int) -> None:
    """For a source without a symbol of its own."""
    set_scaled(row_of(tape, slot), 1.0, row_of(tape, source), 0, tape.length[source])
    tape.length[slot], tape.own[slot] = tape.length[source], 0.0
    tape.centre[slot], tape.radius[slot], tape.remainder[slot] = (
        tape.centre[source],
        tape.radius[source],
        tape.remainder[source],
    )
    tape.low[slot], tape.high[slot] = tape.low[source], tape.high[source]


@inlined
def map_row(linear_map: Pointer, width: int, i: int) -> Pointer:
    return at(linear_map, 1 + (WEIGHTS + width) * i)


@kernel
def transform(tape: Tape, layout: Layout, linear_map: Pointer, slot: int, first: int, i: int) -> None:
    """Write row i of a linear map of the states and parameters in the slots from `first` on."""
    width, sources = layout.n_states + layout.n_parameters, rows_room(tape)[2]
    row = map_row(linear_map, width, i)
    if row[AXIS] >= 0:
        copy_slot(tape, slot, first + int(row[AXIS]))
        return
    for j in range(width):
        sources[j] = first + j
    affine(tape, slot, sources, at(row, WEIGHTS), width, row[BIAS], row[BIAS_INACCURACY], linear_map[0])


@inlined
def enter(tape: Tape, layout: Layout, linear_map: Pointer, cell: Pointer) -> None:
    """Make the states run over the image of a cell, which is given as its lower corner and then its upper one."""
    width = layout.n_states + layout.n_parameters
    set_cell(tape, layout.spare, width, cell, at(cell, width))
    for i in range(width):
        transform(tape, layout, linear_map, i, layout.spare, i)
