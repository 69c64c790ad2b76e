"""Telling whether a call draws random numbers, while other threads may be drawing from the same generators.

Torch's draws are operations, which the sandbox refuses. Python's are calls, which a watch sees. NumPy's show only in
the generator's state, so other threads are kept waiting at the generator's lock while the call runs.
"""

from __future__ import annotations

import random
import sys
import threading
import types
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch

from torch_sa._trace.reachable import GENERATORS, INSIDE, walk

# A call that draws waits at the lock too, and is let through after so many seconds.
_PATIENCE = 2.0
# The one has no state, and the other's draws are refused before they happen.
_UNWATCHED = (random.SystemRandom, torch.Generator)
_CHANGING = frozenset({"random", "getrandbits", "seed", "setstate"})


def is_only_thread() -> bool:
    return len(sys._current_frames()) == 1


class Draws:
    """The global generators, and those that a callable can reach. After `guarding`, `found` says if it drew."""

    def __init__(self, function: object) -> None:
        reached = list(walk(function))
        shared = random._inst, np.random.mtrand._rand
        every = [*shared, *(item for _, item in reached if isinstance(item, GENERATORS))]
        self._generators = {id(item): item for item in every if not isinstance(item, _UNWATCHED)}
        # A `partial` or an iterator calls its method where no watch sees it.
        self._unwatchable = {
            id(item.__self__)
            for path, item in reached
            if isinstance(item, types.BuiltinMethodType) and (INSIDE in path or path.endswith("func"))
        }
        self.found = False

    def is_draw(self, frame: types.FrameType, event: str, function: Any) -> bool:
        """Whether a profiler's event is the start of a draw from one of Python's generators."""
        if event == "call":  # every other Gaussian comes from a store
            return frame.f_code is random.Random.gauss.__code__ and id(frame.f_locals["self"]) in self._generators
        return event == "c_call" and function.__name__ in _CHANGING and self._is_pythons(function.__self__)

    def _is_pythons(self, owner: object) -> bool:
        return id(owner) in self._generators and isinstance(owner, random.Random)

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Find the draws that `is_draw` cannot. They are undone only if no other thread can have drawn too."""
        is_alone = is_only_thread()
        before = {key: _state(generator) for key, generator in self._generators.items()}
        locks = {key: lock for key, generator in self._generators.items() if (lock := _lock(generator))}
        was_held = threading.Event()
        try:
            with ExitStack() as stack:
                if not is_alone:
                    stack.enter_context(_holding(list(dict.fromkeys(locks.values())), was_held))
                yield
        finally:
            for key, generator in self._generators.items():
                is_suspect = not was_held.is_set() if key in locks else is_alone or key in self._unwatchable
                if is_suspect and _differ(_state(generator), before[key]):
                    self.found = True
                    if is_alone:
                        _restore(generator, before[key])


@contextmanager
def _holding(locks: list[Any], was_held: threading.Event) -> Iterator[None]:
    """Have a new thread hold the locks, and set `was_held` if the body ended before its patience did."""
    ready, done = threading.Event(), threading.Event()

    def hold() -> None:
        with ExitStack() as stack:
            for lock in locks:
                stack.enter_context(lock)
            ready.set()
            if done.wait(_PATIENCE):
                was_held.set()

    keeper = threading.Thread(target=hold, daemon=True)
    try:
        keeper.start()
        ready.wait()
        yield
    finally:
        done.set()
        keeper.join()


def _lock(generator: Any) -> Any:
    return None if isinstance(generator, random.Random) else _source(generator).lock


def _source(generator: Any) -> Any:
    return generator if isinstance(generator, np.random.BitGenerator) else generator._bit_generator


def _state(generator: Any) -> Any:
    if isinstance(generator, random.Random):
        return random.Random.getstate(generator)
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return _source(generator).state


def _differ(state: Any, other: Any) -> bool:
    if isinstance(state, dict):
        return any(_differ(value, other[key]) for key, value in state.items())
    return not np.array_equal(state, other) if isinstance(state, np.ndarray) else bool(state != other)


def _restore(generator: Any, state: Any) -> None:
    if isinstance(generator, random.Random):
        random.Random.setstate(generator, state)
    elif isinstance(generator, np.random.RandomState):
        generator.set_state(state)
    else:
        _source(generator).state = state
