"""Finding where a plant can rest."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from training._loop.environment import Environment
from verify._shared import show

_AT_REST = 1e-6
_NEWTON_STEPS = 30
_SPACING = 1e-4
# Zero may lie on a limit of the input, or where the input has no effect.
_FIRST_INPUTS = (0.0, 0.1, -0.1, 1.0, -1.0, 10.0, -10.0, 100.0, -100.0)


def is_at_rest(states: Tensor, following: Tensor) -> bool:
    return torch.allclose(following, states, rtol=_AT_REST, atol=_AT_REST)


@torch.no_grad()
def nearest_root(defect: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
    """The row at which damped least-norm Newton steps on a function of rows end. It need not be a root."""
    lengths = 0.25 ** torch.arange(5, dtype=point.dtype)[:, None]
    for _ in range(_NEWTON_STEPS):
        spacing = _SPACING * point[0].abs().clamp(min=1)
        defects = defect(torch.cat([point, point + torch.diag(spacing), point - torch.diag(spacing)]))
        if not defects.isfinite().all():
            break
        above, below = defects[1:].chunk(2)
        trials = point - lengths * (
            defects[:1] @ torch.linalg.pinv((above - below) / (2 * spacing[:, None]), rtol=1e-9)
        )
        errors = defect(trials).norm(dim=1).nan_to_num(nan=np.inf)
        if not errors.min() < defects[0].norm():
            break
        point = trials[errors.argmin()][None]
    return point


def trim(environment: Environment, guess: Tensor) -> tuple[Tensor, Tensor]:
    """A state at or else near the guess, and the input that holds the nominal plant there."""
    n = guess.shape[1]
    starts = [guess.new_full((1, environment.plant.n_inputs), value) for value in _FIRST_INPUTS]
    for start in starts:
        held = nearest_root(lambda inputs: environment.move(guess.expand(len(inputs), -1), inputs) - guess, start)
        if is_at_rest(guess, environment.move(guess, held)):
            return guess, held
    for start in starts:
        both = torch.cat([guess, start], dim=1)
        both = nearest_root(lambda rows: environment.move(rows[:, :n], rows[:, n:]) - rows[:, :n], both)
        if is_at_rest(both[:, :n], environment.move(both[:, :n], both[:, n:])):
            return both[:, :n], both[:, n:]
    raise ValueError(f"no input holds the plant at or near {show(guess[0].numpy())}; pass another equilibrium")
