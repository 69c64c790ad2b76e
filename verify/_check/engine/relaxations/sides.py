"""A jump whose argument may lie on either side, taken one side at a time.

A *choice* says of one jump at one step that its value is at most some integer, or above it. A list of choices is a
*branch*: the trajectories of which they are all true. `next_branch` goes through lists that leave out no trajectory.
"""

from __future__ import annotations

from verify._check.compiler import Integers, at, inlined, kernel
from verify._check.engine.relaxations.lines import Line, level

# The list starts with the first slot that takes no side, the present step, and the number of choices.
SLOTS, NOW, COUNT = range(3)
HEAD = 3
STEP, SLOT, BELOW, IS_ABOVE = range(4)
CHOICE = 4
MOST_CHOICES = 12
LIST = HEAD + CHOICE * MOST_CHOICES
_LARGEST = 2.0**50


@inlined
def choice_at(choices: Integers, index: int) -> Integers:
    return at(choices, HEAD + CHOICE * index)


@kernel
def one_side(choices: Integers, slot: int, line: Line) -> Line:
    """The line of a staircase on this branch. Where it has two values and no choice yet, the lower is chosen."""
    if not (line.most - line.least == 1 and abs(line.least) < _LARGEST):
        return line
    below, count = int(line.least), choices[COUNT]
    for index in range(count):
        choice = choice_at(choices, index)
        if choice[STEP] == choices[NOW] and choice[SLOT] == slot and choice[BELOW] == below:
            value = line.most if choice[IS_ABOVE] else line.least
            return level(value, value)
    if count == MOST_CHOICES:
        return line
    choice, choices[COUNT] = choice_at(choices, count), count + 1
    choice[STEP], choice[SLOT], choice[BELOW], choice[IS_ABOVE] = choices[NOW], slot, below, 0
    return level(line.least, line.least)


@inlined
def next_branch(choices: Integers) -> bool:
    """Take the upper side of the last choice that has not had it, and forget all later ones. False if none is left."""
    while choices[COUNT]:
        choice = choice_at(choices, choices[COUNT] - 1)
        if not choice[IS_ABOVE]:
            choice[IS_ABOVE] = 1
            return True
        choices[COUNT] -= 1
    return False
