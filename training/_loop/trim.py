"""Finding where a plant can rest. Each distance is measured in sizes, so that the user's units do not matter."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from training._loop.environment import Environment
from verify._shared import show

_AT_REST, _ROUNDINGS = 1e-6, 4
_NEWTON_STEPS = 30
_SPACING = 1e-3
# Zero may lie on a limit of the input, or where the input has no effect.
_FIRST_INPUTS = (0.0, 0.1, -0.1, 1.0, -1.0, 10.0, -10.0, 100.0, -100.0)
_DECADES, _ZOOMS = 9, 4


@torch.no_grad()
def is_at_rest(environment: Environment, state: Tensor, held: Tensor, size: Tensor) -> bool:
    tolerance = _AT_REST * size + _ROUNDINGS * environment.precision * state.abs()
    return bool(held.isfinite().all() and ((environment.move(state, held) - state).abs() <= tolerance).all())


@torch.no_grad()
def nearest_root(defect: Callable[[Tensor], Tensor], point: Tensor, size: Tensor) -> Tensor:
    """The row at which damped least-norm Newton steps on a function of rows end. It need not be a root."""
    lengths, spacing = 0.25 ** torch.arange(5, dtype=point.dtype)[:, None], torch.diag(_SPACING * size)
    for _ in range(_NEWTON_STEPS):
        defects = defect(torch.cat([point, point + spacing, point - spacing]))
        if not defects.isfinite().all():
            break
        above, below = defects[1:].chunk(2)
        trials = point - lengths * size * (defects[:1] @ torch.linalg.pinv((above - below) / (2 * _SPACING), rtol=1e-9))
        errors = defect(trials).norm(dim=1).nan_to_num(nan=np.inf)
        if not errors.min() < defects[0].norm():
            break
        point = trials[errors.argmin()][None]
    return point


def nearest_rest(
    environment: Environment, guess: Tensor, size: Tensor, starts: Iterable[tuple[Tensor, Tensor]]
) -> tuple[Tensor, Tensor] | None:
    """A state at or else near the guess, and the input that holds the nominal plant there.

    Each start is a first input, and the size of its changes.
    """
    n, tried = guess.shape[1], []

    def defect(rows: Tensor) -> Tensor:
        return (environment.move(rows[:, :n], rows[:, n:]) - rows[:, :n]) / size

    def at_guess(inputs: Tensor) -> Tensor:
        return defect(torch.cat([guess.expand(len(inputs), -1), inputs], dim=1))

    for start, input_size in starts:
        held = nearest_root(at_guess, start, input_size)
        if is_at_rest(environment, guess, held, size):
            return guess, held
        tried.append((float(at_guess(held).norm().nan_to_num(nan=np.inf)), held, input_size))
    for _, held, input_size in sorted(tried, key=lambda trial: np.float32(trial[0])):
        both = nearest_root(defect, torch.cat([guess, held], dim=1), torch.cat([size, input_size]))
        if is_at_rest(environment, both[:, :n], both[:, n:], size):
            return both[:, :n], both[:, n:]
    return None


def trim(environment: Environment, guess: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    """As `nearest_rest`, where nothing is known of the input."""

    def starts() -> Iterator[tuple[Tensor, Tensor]]:
        ones = guess.new_ones(environment.plant.n_inputs)
        for value in _FIRST_INPUTS:
            yield value * ones[None], max(abs(value), 1) / 10 * ones
        values, sizes = zip(*(_steepest(environment, guess, size, index) for index in range(len(ones))), strict=True)
        yield torch.stack(values)[None], torch.stack(sizes)

    if found := nearest_rest(environment, guess, size, starts()):
        return found
    raise ValueError(f"no input holds the plant at or near {show(guess[0].numpy())}; pass another equilibrium")


@torch.no_grad()
def _steepest(environment: Environment, state: Tensor, size: Tensor, index: int) -> tuple[Tensor, Tensor]:
    """A value of one input at which it acts most, as within a saturation far from zero, and a size for its changes."""
    values = torch.logspace(-_DECADES, _DECADES, 2 * _DECADES + 1, dtype=state.dtype)
    values, extents = torch.cat([-values.flip(0), values]), []
    for _ in range(_ZOOMS + 1):
        inputs = state.new_zeros(len(values), environment.plant.n_inputs)
        inputs[:, index] = values
        rises = (environment.move(state.expand(len(values), -1), inputs).diff(dim=0) / size).norm(dim=1)
        # A rise that rounding could make is none.
        rises = torch.where(rises > 1e3 * environment.precision * (state / size).norm(), rises, 0).nan_to_num(posinf=0)
        if not rises.any():
            break
        slopes = rises / values.diff()
        steep = (slopes >= 0.9 * slopes.max()).nonzero()[:, 0]
        k = int(steep[len(steep) // 2])
        extents.append(torch.minimum(1 / slopes[k], values[k + 1] - values[k]) / _SPACING / 10)
        values = torch.linspace(values[k], values[k + 1], 17, dtype=state.dtype)
    return (values[8], extents[-1]) if extents else (state.new_zeros(()), state.new_ones(()))
