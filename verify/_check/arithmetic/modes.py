"""The floating-point mode that every proof assumes: rounding to nearest, and gradual underflow."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

# The least positive float, made from its bits so that the mode at import cannot change it.
_LEAST = np.ones(1, np.int64).view(np.float64)
# Three quarters and a quarter of the spacing of floats above 1. Any directed rounding takes both the same way.
_NUDGES = np.array([0.75, 0.25]) * 2.0**-52


def _flushes() -> bool:
    """Whether a subnormal is read as zero, or a subnormal result is written as zero."""
    with np.errstate(all="ignore"):
        return (_LEAST + _LEAST).view(np.int64).item() != 2


def _rounds_to_nearest() -> bool:
    return (1 + _NUDGES).tolist() == [1 + 2.0**-52, 1.0]


@contextmanager
def ieee_arithmetic() -> Iterator[None]:
    """Give this thread IEEE arithmetic for a block or, as a decorator, for a call; or raise FloatingPointError.

    The mode belongs to a thread, so each thread or process that works on a proof must do this itself.
    """
    if not _rounds_to_nearest():
        raise FloatingPointError("floating point is not set to round to nearest; undo the call of fesetround")
    with ExitStack() as undo:
        if _flushes():
            torch.set_flush_denormal(False)
            if _flushes():
                raise FloatingPointError("subnormal floats are flushed to zero, and that cannot be switched off here")
            undo.callback(torch.set_flush_denormal, True)
        yield


class _SingleThreadedBlas:
    """Keeps matrix products on the thread that asks for them, since the mode of the BLAS's own threads is unknown.

    Simulation is also several times faster so, as those threads and PyTorch's each spin while the others work.
    The setting is global, so the last block to end puts it back.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(_libraries().select(user_api="blas").limit(limits=1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


single_threaded_blas = _SingleThreadedBlas()


@contextmanager
def single_threaded_torch() -> Iterator[None]:
    """Keep PyTorch's operations on this thread. Other threads keep their own setting.

    A simulation takes many small ones. On a busy machine each would wait milliseconds for a thread that has no core.
    """
    torch.get_num_threads()  # a thread's first call sets its limit, and would undo ours
    with _libraries().select(user_api="openmp").limit(limits=1):
        yield


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
