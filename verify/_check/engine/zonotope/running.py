"""Running a program on a tape: its segments, and one step of the loop."""

from __future__ import annotations

from typing import NamedTuple

from verify._check.compiler import Integers, Pointer, at, kernel
from verify._check.engine.vectors import ROUNDING, larger, set_scaled
from verify._check.engine.zonotope.dense import dense
from verify._check.engine.zonotope.network import network
from verify._check.engine.zonotope.neuron import activate, implicit
from verify._check.engine.zonotope.tape import FAILED, SYMBOLS, Tape, affine, extend, finish, product, row_of, start

# An instruction: its operation, its first slot, how many it writes, its place in the code and in the numbers, and the
# number of its sources. A segment is the number of its instructions, and then those.
OPERATION, FIRST, COUNT, CODE, NUMBERS, SOURCES = range(6)
INSTRUCTION = 6
AFFINE, DENSE, PRODUCT, NEURONS, IMPLICIT, NETWORK = range(6)
# The start of the work space is left to the lines of the neurons.
LINE_WORK = 1024


class Code(NamedTuple):
    code: Integers
    numbers: Pointer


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
            network(tape, first, count, code, program.numbers, at(tape.work, LINE_WORK))
        else:
            implicit(tape, first, count, code, program.numbers, numbers, at(tape.work, LINE_WORK))
    return not tape.counters[FAILED]


@kernel
def _products(tape: Tape, first: int, count: int, factors: Integers) -> None:
    for i in range(count):
        product(tape, first + i, factors[2 * i], factors[2 * i + 1])


@kernel
def _affine_rows(tape: Tape, first: int, count: int, code: Integers, numbers: Pointer) -> None:
    """After the weights' doubt, each row has its length and sources in the code, and its bias, doubt and weights."""
    weight_inaccuracy, numbers = numbers[0], at(numbers, 1)
    for slot in range(first, first + count):
        affine(tape, slot, at(code, 1), at(numbers, 2), code[0], numbers[0], numbers[1], weight_inaccuracy)
        code, numbers = at(code, 1 + code[0]), at(numbers, 2 + code[0])


@kernel
def set_cell(tape: Tape, first: int, n: int, low: Pointer, high: Pointer) -> None:
    """Start afresh, with the n slots from `first` on running over a box, each by its own symbol."""
    tape.counters[SYMBOLS], tape.counters[FAILED] = n, 0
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
