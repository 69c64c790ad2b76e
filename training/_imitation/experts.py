"""Experts in one form, whether they are functions or recorded data."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from training._arrays import numbers
from training._loop.units import spread
from verify import Plant

Expert = Callable[..., Any]

# An estimate rests on this many neighbours for each of its coefficients, or this share of the data if that is more.
_NEIGHBOURS, _NEIGHBOUR_SHARE = 5, 0.01
# The least radius of a neighbourhood, in the data's sizes, is the widest of these that predicts nearly the best.
_RADII, _NEARLY, _TRIALS = (1.0, 0.5, 0.25, 0.1, 0.03, 0.01), 1.05, 256
_CHUNK = 2**22


class Function:
    """A user's expert. `taken` names the plant's uncertain values that it gets by keyword."""

    def __init__(self, expert: Expert, plant: Plant) -> None:
        if not callable(expert):
            raise TypeError(
                f"expert must be a function from states to inputs, or for imitate recorded data, not {expert!r}"
            )
        self._call = copy.deepcopy(expert).cpu().eval() if isinstance(expert, nn.Module) else expert
        self.taken = _keywords(expert.forward if isinstance(expert, nn.Module) else expert, plant)

    @torch.no_grad()
    def __call__(self, states: Tensor, values: dict[str, Tensor]) -> Tensor:
        """It is called on copies, in float64 unless it only takes float32, and the answer is in float64."""

        def call(dtype: torch.dtype) -> Any:
            keywords = {name: values[name].to(dtype, copy=True) for name in self.taken}
            return self._call(states.to(dtype, copy=True), **keywords)

        try:
            answer = call(torch.float64)
        except RuntimeError as error:
            if not any(word in str(error) for word in ("dtype", "scalar type")):
                raise
            answer = call(torch.float32)
        if isinstance(answer, Tensor):
            return answer.detach().to("cpu", torch.float64)
        try:
            return torch.from_numpy(np.array(answer, dtype=float))
        except (TypeError, ValueError):
            raise ValueError(
                f"the expert must return an array with a row for each state, not {answer!r:.200}"
            ) from None


def _keywords(function: Expert, plant: Plant) -> list[str]:
    """The parameters and disturbances that it names, and with `**keywords` all parameters."""
    try:
        arguments = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):  # a scripted module has no signature
        return []
    known = plant.parameters | plant.disturbances
    named = [each for each in arguments if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    if missing := [each.name for each in named if each.default is each.empty and each.name not in known]:
        raise TypeError(
            f"the expert takes {missing[0]!r}, which is no parameter of the plant; "
            f"the plant has {', '.join(map(repr, known)) or 'none'}"
        )
    takes_all = any(each.kind is each.VAR_KEYWORD for each in arguments)
    return [name for name in known if name in {each.name for each in named} or (takes_all and name in plant.parameters)]


class Recording:
    """Recorded states and inputs. Between them the expert is estimated by moving least squares.

    The weights fall as a power of the distance and never to zero. So where the nearest states lie on one trajectory,
    those farther away still fix the gain across it. Runs pile up at the equilibrium, where the nearest show only noise,
    so cross-validation chooses how narrow a neighbourhood may be.
    """

    def __init__(self, states: Tensor, inputs: Tensor) -> None:
        self.states, self.inputs = states, inputs
        self._middle = states.mean(dim=0)
        self._size = spread(states - self._middle)
        self._points = (states - self._middle) / self._size
        features = nn.functional.pad(self._points, (0, 1), value=1.0)
        self._products = (features[:, :, None] * torch.cat([features, inputs], dim=1)[:, None]).flatten(1)
        rows = torch.randperm(len(states), generator=torch.Generator().manual_seed(0))[:_TRIALS]
        misses = [self._estimate(self._points[rows], radius, rows) - inputs[rows] for radius in _RADII]
        errors = (torch.stack(misses) / spread(inputs - inputs.mean(dim=0))).abs().mean(dim=(1, 2))
        self._radius = _RADII[int((errors <= _NEARLY * errors.min()).int().argmax())]

    def __call__(self, states: Tensor) -> Tensor:
        return self._estimate((states - self._middle) / self._size, self._radius)

    def _estimate(self, points: Tensor, radius: float, left_out: Tensor | None = None) -> Tensor:
        """The input at each point, if asked without one row of the data each."""
        count, n = self._points.shape
        neighbours, answers = min(max(_NEIGHBOURS * (n + 1), int(_NEIGHBOUR_SHARE * count)), count), []
        for rows in torch.arange(len(points)).split(max(_CHUNK // count, 1)):
            squares = torch.cdist(points[rows], self._points).square()
            widths = squares.kthvalue(neighbours, dim=1, keepdim=True).values.clamp(min=radius**2)
            weights = (1 + squares / widths) ** -(n / 2 + 3)
            if left_out is not None:
                weights.scatter_(1, left_out[rows, None], 0)
            sums = (weights @ self._products).unflatten(1, (n + 1, -1))
            laws = torch.linalg.pinv(sums[..., : n + 1], hermitian=True) @ sums[..., n + 1 :]
            answers.append((nn.functional.pad(points[rows], (0, 1), value=1.0)[:, None] @ laws)[:, 0])
        return torch.cat(answers)


def read_samples(samples: Any, plant: Plant, name: str) -> tuple[Tensor, Tensor]:
    """States and inputs as rows. They may have further leading dimensions, such as runs and steps."""
    if not (isinstance(samples, tuple | list) and len(samples) == 2):
        raise TypeError(f"{name} must be a pair of states and inputs, as sample returns")
    states, inputs = numbers(samples[0], f"the states of {name}"), numbers(samples[1], f"the inputs of {name}")
    given = f"{states.shape} and {inputs.shape}"
    states = states[:, None] if states.ndim == plant.n_states == 1 else states
    inputs = inputs[..., None] if inputs.shape == states.shape[:-1] else inputs
    is_fitting = states.shape[-1:] == (plant.n_states,) and inputs.shape == (*states.shape[:-1], plant.n_inputs)
    if not (is_fitting and states.ndim > 1 and states.size):
        raise ValueError(
            f"{name} must have shapes (k, {plant.n_states}) and (k, {plant.n_inputs}) with k > 0, not {given}"
            + "; each state ends with the delayed inputs" * bool(plant.delay)
        )
    return torch.from_numpy(states).flatten(0, -2), torch.from_numpy(inputs).flatten(0, -2)


def read_recording(data: Any, plant: Plant) -> Recording:
    states, inputs = read_samples(data, plant, "the recorded data")
    if len(states) < (least := _NEIGHBOURS * (plant.n_states + 1)):
        raise ValueError(f"the recorded data has {len(states)} states, but at least {least} are needed")
    moves = states - states.mean(dim=0)
    if (rank := int(torch.linalg.matrix_rank(moves / spread(moves), rtol=1e-6))) < plant.n_states:
        raise ValueError(
            f"the recorded states vary in only {rank} of {plant.n_states} directions, so they do not show the "
            "expert's gain; record runs from more starts"
        )
    return Recording(states, inputs)
