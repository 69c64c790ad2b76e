"""A module with or without state, in one form."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_map, tree_unflatten

from torch_sa import REN, EquilibriumLayer
from training._imitation.modules import example
from training._loop.units import Scaling, Step, scalings


class Policy(nn.Module):
    """A map from rows (measurements, memory) to rows (inputs, next memory).

    The memory is the module's state, flattened in the order that `verify` uses. It has no columns if there is none.
    """

    def __init__(self, module: nn.Module, measurements: Tensor) -> None:
        super().__init__()
        self.module, self.n_measurements = module, measurements.shape[1]
        with torch.no_grad():
            parts, nesting = tree_flatten(_first_state(module, measurements.to(example(module))))
        self._layout = tree_unflatten(range(len(parts)), nesting)
        # The batch comes before a state's last dimension, as in torch's recurrent layers.
        self._shapes = [tuple(part.movedim(-2, 0).shape[1:]) for part in parts]
        self._sizes = [part.numel() // len(measurements) for part in parts]
        self.n_memory = sum(self._sizes)
        self.scalings: list[Scaling] = []
        self.eval()

    def forward(self, rows: Tensor) -> Tensor:
        return torch.cat(self._step(self.module, *rows.split([self.n_measurements, self.n_memory], -1)), -1)

    def stepper(self) -> Step:
        """The step for a rollout. Take a new one whenever the weights change."""
        return self._stepper(self._prepared())

    def _stepper(self, function: Callable[..., Any]) -> Step:
        like = example(self.module)

        def step(measurements: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
            inputs, following = self._step(function, measurements.to(like, copy=True), memory.to(like))
            return inputs.to(measurements), following.to(measurements)

        return step

    def _prepared(self) -> Callable[..., Any]:
        """The module, or for a REN the quicker function whose matrices are built once."""
        module = self.module
        own = [scaling for scaling in self.scalings if scaling.layer is module]
        has_hooks = not own and (module._forward_hooks or module._forward_pre_hooks)
        if has_hooks or not (type(module) in (REN, EquilibriumLayer) and isinstance(module, REN | EquilibriumLayer)):
            return module
        plain = module.stepper()
        return (lambda *given: own[0].write(module, given, plain(*own[0].read(module, given)))) if own else plain

    def use_units(self, seen: Tensor, held: Tensor, input_size: Tensor, *, may_add_bias: bool = True) -> None:
        """Keep the function, but state the weights in units that suit these measurements and this size of input.

        The first measurement is at rest, where the input is `held`.
        """
        self._leave_units()
        step = self._stepper(self.module)
        self.scalings = scalings(self.module, step, seen, self.n_memory, held, input_size, may_add_bias)
        for scaling in self.scalings:
            scaling.attach()

    def exported(self) -> Policy:
        """A copy whose weights are in the user's units again."""
        policy = copy.deepcopy(self)
        policy._leave_units()
        policy.zero_grad()
        return policy

    def _leave_units(self) -> None:
        while self.scalings:
            self.scalings.pop().detach()

    def _step(self, function: Callable[..., Any], measurements: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        count = len(measurements)
        if not self._shapes:
            return _one_tensor(function(measurements)).reshape(count, -1), memory
        columns = zip(memory.split(self._sizes, -1), self._shapes, strict=True)
        parts = [part.reshape(count, *shape).movedim(0, -2).clone() for part, shape in columns]
        inputs, state = _as_pair(self.module, function(measurements, tree_map(parts.__getitem__, self._layout)))
        following = [part.movedim(-2, 0).flatten(1) for part in tree_flatten(state)[0]]
        return _one_tensor(inputs).reshape(count, -1), torch.cat(following, -1)


def _first_state(module: nn.Module, measurements: Tensor) -> Any:
    """The state that the module returns, or an empty tuple if it has none."""
    positional = [
        parameter
        for parameter in _parameters(module)
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    ]
    if len(positional) < 2:
        return ()
    if positional[1].default is not inspect.Parameter.empty:
        returned = module(measurements.clone())
        return _as_pair(module, returned)[1] if _is_cell(module) or not isinstance(returned, Tensor) else ()
    faults = []
    for state in _zero_states(module, measurements):
        try:
            return _as_pair(module, module(measurements.clone(), state))[1]
        except (AttributeError, RuntimeError, TypeError, ValueError) as fault:
            faults.append(fault)
    raise TypeError(
        f"the controller takes a state, but fails on it: {faults[-1]}. It must return (output, next_state); "
        "set `n_states` on it to the state's size, or to a tuple of sizes"
    )


def _parameters(module: nn.Module) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(getattr(module, "_orig_mod", module).forward).parameters.values())
    except (TypeError, ValueError):  # a scripted module has no signature
        return []


def _zero_states(module: nn.Module, measurements: Tensor) -> Iterator[Any]:
    yield None
    zeros = partial(measurements.new_zeros, len(measurements))
    if (declared := getattr(module, "n_states", None)) is not None:
        yield tree_map(zeros, declared)
    if cells := [layer for layer in module.modules() if isinstance(layer, nn.RNNCellBase)]:
        states = tuple(cell(zeros(cell.input_size)) for cell in cells)
        yield tree_map(torch.zeros_like, states if len(states) > 1 else states[0])


def _is_cell(module: nn.Module) -> bool:
    """Whether it is a bare recurrent cell, which returns only its next state. Its output is the hidden vector."""
    return isinstance(module, nn.RNNCellBase) and type(module).forward.__module__.startswith(("torch.", "torch_sa."))


def _as_pair(module: nn.Module, returned: Any) -> tuple[Any, Any]:
    if _is_cell(module):
        return tree_flatten(returned)[0][0], returned
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise TypeError("a controller with state must return the pair (output, next_state)")
    return returned[0], returned[1]


def _one_tensor(output: Any) -> Tensor:
    if not isinstance(output, Tensor):
        raise TypeError(f"the controller's output must be one tensor, not a {type(output).__name__}")
    return output


def read_policy(module: nn.Module, measurement: Tensor, n_inputs: int) -> Policy:
    """The policy of a module that can be trained to map this row of measurements to the plant's inputs."""
    if not any(weight.requires_grad for weight in module.parameters()):
        raise ValueError("the controller has no trainable parameters")
    if example(module).dtype not in (torch.float32, torch.float64):
        raise TypeError(f"the controller must be float32 or float64 to be trained, not {example(module).dtype}")
    measurements = measurement.expand(2, -1)
    try:
        policy = Policy(module, measurements)
        with torch.no_grad():
            outputs = policy.stepper()(measurements, measurements.new_zeros(2, policy.n_memory))[0]
    except RuntimeError as error:
        raise ValueError(f"the controller fails on the plant's {measurements.shape[1]} outputs: {error}") from error
    if outputs.shape[1] != n_inputs:
        raise ValueError(f"the controller has {outputs.shape[1]} outputs, but the plant takes {n_inputs}")
    if not outputs.isfinite().all():
        raise ValueError("the controller's output is not finite; check its weights")
    return policy
