"""The loop as a linear map in feedback with its nonlinearities, differentiably in the controller's weights.

A traced graph holds numbers, and has forgotten the weights that they came from. So the module itself is run, with each
activation replaced by its linear map from `sectors.py`. It is then affine, and unit vectors give its matrix.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torch_sa._shared import Floats, announcing_activations, equilibrium, trace
from training._global.response import decide
from training._global.sectors import OpenLoop, Sectors, sectors_of
from training._loop.policy import Policy
from training._region.pinning import trainable
from training._region.tuning import NoGain

# A call of torch: the function, and how often it was called before.
Call = tuple[Callable[..., Any], int]

_SURVEYED_ROWS = 37


class _Calls(TorchFunctionMode):
    """Hands each call of torch to `handle`."""

    def __init__(self, handle: Callable[[Call, tuple[Any, ...], dict[str, Any]], Any]) -> None:
        super().__init__()
        self._handle, self._counts = handle, Counter[Any]()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._counts[func] += 1
        return self._handle((func, self._counts[func]), args, kwargs or {})


def _run(policy: Policy, rows: Tensor, handle: Callable[[Call, tuple[Any, ...], dict[str, Any]], Any]) -> Tensor:
    with announcing_activations(), _Calls(handle):
        return decide(policy, rows)


def _activations(policy: Policy, at_rest: Tensor) -> dict[Call, Sectors]:
    """The calls that bend a signal. Only signals carry a gradient here, as the weights are frozen."""
    found: dict[Call, tuple[Callable[[Tensor], Tensor], int]] = {}

    def note(call: Call, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        result = call[0](*args, **kwargs)
        signals = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor) and leaf.requires_grad]
        if not (len(signals) == 1 and args and signals[0] is args[0] and _SURVEYED_ROWS in (shape := args[0].shape)):
            return result
        if call[0] is equilibrium:
            found[call] = partial(_side_by_side, args[3]), len(args[3])
        elif isinstance(result, Tensor) and result.is_floating_point() and result.shape == shape:
            tail = shape[shape.index(_SURVEYED_ROWS) + 1 :]
            if not _is_affine(lambda v: call[0](v.clone(), *args[1:], **kwargs), args[0]):
                found[call] = partial(_on_rows, call[0], tuple(tail), args[1:], kwargs), tail.numel()
        return result

    with ExitStack() as frozen:
        for weight in trainable(policy):
            frozen.callback(weight.requires_grad_(False).requires_grad_)
        _run(policy, at_rest.repeat(_SURVEYED_ROWS, 1).requires_grad_(), note)
    return {
        call: sectors_of(trace(function, [width], width, role="controller").graph, width, np.zeros(0), "controller")
        for call, (function, width) in found.items()
    }


def _side_by_side(activations: Sequence[nn.Module], v: Tensor) -> Tensor:
    return torch.cat([activation(v[..., i : i + 1].clone()) for i, activation in enumerate(activations)], -1)


def _on_rows(function: Any, shape: tuple[int, ...], args: tuple[Any, ...], kwargs: dict[str, Any], v: Tensor) -> Tensor:
    return function(v.reshape(-1, *shape).clone(), *args, **kwargs).reshape(v.shape)


@torch.no_grad()
def _is_affine(function: Callable[[Tensor], Tensor], like: Tensor) -> bool:
    for size in 1.0, 1e3, 1e9:
        step = size * torch.randn_like(like)
        values = torch.stack([function(k * step) for k in range(-1, 3)])
        if values.numel() and not values.diff(n=2, dim=0).abs().max() <= 1e-4 * values.abs().max():
            return False
    return True


class SectorLoop:
    """Calling it gives, for each corner of the plant, the matrix from (state, p) to (next state, q).

    The state is in units of `sizes`. The plant's nonlinearities come before the controller's.
    """

    def __init__(
        self, policy: Policy, plant: OpenLoop, at_rest: Tensor, sizes: Floats, rng: np.random.Generator
    ) -> None:
        self._policy, self._plant, self._at_rest, self.n_states = policy, plant, at_rest, len(sizes)
        corners, self._layers = plant.corners(rng), _activations(policy, at_rest)
        parts = [corners[0], *self._layers.values()]
        self.flattest = torch.from_numpy(np.concatenate([part.flattest for part in parts]))
        self.is_bounded = torch.from_numpy(np.concatenate([part.is_bounded for part in parts]))
        self._corners = torch.from_numpy(np.stack([corner.matrix for corner in corners]))
        self._counts = [plant.n_states, policy.n_memory, *(len(part.flattest) for part in parts)]
        self._sizes = torch.from_numpy(np.r_[sizes, np.ones(len(self.flattest))])
        if not _is_affine(self._step, self._sizes.expand(len(corners), 4, -1)):
            raise NoGain(
                "the controller is not made of linear layers and activations, as a network or a REN is; pass bounds"
            )

    def __call__(self) -> Tensor:
        probes = torch.cat([self._sizes.new_zeros(1, len(self._sizes)), torch.diag(self._sizes)])
        images = self._step(probes.expand(len(self._corners), -1, -1))
        return ((images[:, 1:] - images[:, :1]) / self._sizes).mT

    def _step(self, probes: Tensor) -> Tensor:
        """(next state, q), plus a constant, for changes of (state, p) of shape (corners, rows, variables)."""
        states, memory, own, *rests = probes.split(self._counts, -1)
        n, m, shape = self._plant.n_states, self._plant.n_inputs, probes.shape[:2]
        widths = [n, m, self._policy.n_measurements, own.shape[-1]]

        def plant(inputs: Tensor) -> tuple[Tensor, ...]:
            unread = inputs.new_zeros(*shape, widths[2])
            return (torch.cat([states, inputs, unread, own], -1) @ self._corners.mT).split(widths, -1)

        measured = plant(probes.new_zeros(*shape, m))[2]
        injected, drives = {call: rest.flatten(0, 1) for call, rest in zip(self._layers, rests, strict=True)}, []

        def replace(call: Call, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            if call not in injected:
                return call[0](*args, **kwargs)
            v, p = args[0].reshape(len(injected[call]), -1).to(probes), injected[call]
            matrix, width = torch.from_numpy(self._layers[call].matrix), v.shape[1]
            if call[0] is equilibrium:
                back = args[1].to(probes) @ matrix[:width]
                v = torch.linalg.solve(torch.eye(width) - back[:, :width], v.T + back[:, width:] @ p.T).T
            both = torch.cat([v, p], 1) @ matrix.T
            drives.append(both[:, width:])
            output = both[:, :width].reshape(args[0].shape).to(args[0])
            is_in_place = kwargs.get("inplace") or call[0].__name__.endswith("_")
            return args[0].copy_(output) if is_in_place else output

        decided = _run(self._policy, self._at_rest + torch.cat([measured, memory], -1).flatten(0, 1), replace)
        rest = torch.cat([decided, *drives], 1).unflatten(0, shape)
        following, _, _, own_drives = plant(rest[..., :m])
        return torch.cat([following, rest[..., m : decided.shape[1]], own_drives, rest[..., decided.shape[1] :]], -1)

    def with_slopes(self, shares: Tensor) -> Tensor:
        """The linear loop at each corner, if p = shares * q."""
        with torch.no_grad():
            matrices, n = self(), self.n_states
        feedback = torch.eye(len(shares)) - shares[:, None] * matrices[:, n:, n:]
        return matrices[:, :n, :n] + matrices[:, :n, n:] @ torch.linalg.solve(
            feedback, shares[:, None] * matrices[:, n:, :n]
        )
