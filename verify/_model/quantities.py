"""Quantities that a requirement limits."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torch_sa._shared import Expressions, Graph, replay, to_graph, trace
from verify._model.closing import decisions
from verify._model.formulas.equations import Parser, is_numbered
from verify._model.formulas.tree import Kind, Measurement, is_indicator
from verify._model.loop import ClosedLoop
from verify._model.names import suggestion
from verify._model.plants.plant import Plant

_ROLE = "requirement's quantity"


def quantity_graph(quantity: str | Callable[..., Tensor], plant: Plant, loop: ClosedLoop) -> Graph:
    """The graph of a formula or a function, with the inputs that `Limit` describes."""
    n, m, names = plant._n_own_states, plant.n_inputs, list(plant._uncertainty.ranges)
    function, reads_input, reads_values = (_formula if isinstance(quantity, str) else _function)(quantity, plant)
    if not (reads_input or reads_values):
        return trace(function, [n], 1, role=_ROLE, is_pure=isinstance(quantity, str)).graph
    graph = trace(
        _Joined(function, n, m, names), [n + m + len(names)], 1, role=_ROLE, is_pure=isinstance(quantity, str)
    ).graph

    expressions, n_values = Expressions(fold=False), len(loop.parameters) + len(loop.disturbances)
    inputs = [expressions.input(i) for i in range(n + loop.n_states + n_values)]
    present, sampled, values = inputs[:n], inputs[n : n + loop.n_states], inputs[n + loop.n_states :]
    sent = present[:1] * m
    if reads_input:
        assert loop.description is not None
        assert loop.deployed is not None
        own, memory, noisy = sampled[:n], sampled[plant.n_states :], loop.description.noisy
        sent = decisions(loop.description.sensor, loop.deployed, noisy, own, memory, values, expressions)[:m]
    return to_graph(len(inputs), replay(graph, present + sent + values[: len(names)], expressions))


def is_a_condition(quantity: object, plant: Plant) -> bool:
    return isinstance(quantity, str) and is_indicator(_parser(plant).quantity(quantity)[0].formulas[0])


def _parser(plant: Plant) -> Parser:
    n, values = plant._n_own_states, [name for name in plant._uncertainty.ranges if not is_numbered(name)]
    return plant._parser or Parser(n, {}, (plant.names or ())[:n], uncertain=values)


def _formula(text: Any, plant: Plant) -> tuple[Callable[..., Tensor], bool, bool]:
    """The function, and whether it reads an input and an uncertain value. If neither, it takes the state alone."""
    equations, read = _parser(plant).quantity(text)
    inputs = [int(variable.key) + 1 for variable in read if variable.kind is Kind.INPUT]
    if max(inputs, default=0) > plant.n_inputs:
        raise ValueError(f"the quantity {text!r} uses u{max(inputs)}, but the last input is u{plant.n_inputs}")
    reads_values = any(variable.kind is Kind.UNCERTAIN for variable in read)
    return equations if inputs or reads_values else Measurement(equations), bool(inputs), reads_values


def _function(function: Any, plant: Plant) -> tuple[Callable[..., Tensor], bool, bool]:
    """After the state it may take `u`, and any uncertain values by their names. As in a plant, these beat defaults."""
    try:
        signature = inspect.signature(function.forward if isinstance(function, nn.Module) else function)
    except (TypeError, ValueError):  # a compiled function has no signature
        return function, False, False
    later, known = list(signature.parameters.values())[1:], ["u", *plant._uncertainty.ranges]
    keywords = [p for p in later if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    needed = [p.name for p in keywords if p.default is p.empty or p.name in known]
    if any(p.kind is p.VAR_KEYWORD for p in later):
        needed += [name for name in plant._uncertainty.ranges if name not in needed]
    for name in needed:
        if name not in known:
            raise ValueError(
                f"the {_ROLE} needs {name!r}{suggestion(name, known)}; after the state it may take the input, as u, "
                "and parameters and disturbances by their names"
            )
    return _Taking(function, needed) if needed else function, "u" in needed, bool(set(needed) - {"u"})


class _Taking:
    def __init__(self, function: Callable[..., Tensor], names: list[str]) -> None:
        self.function, self.names = function, names

    def __call__(self, x: Tensor, u: Tensor, /, **values: Tensor) -> Tensor:
        return self.function(x, **{name: u if name == "u" else values[name] for name in self.names})


class _Joined:
    """A function of (x, u, **values), which takes them as one vector."""

    def __init__(self, function: Callable[..., Tensor], n: int, m: int, names: list[str]) -> None:
        self.function, self.ends, self.names = function, [n, n + m], names

    def __call__(self, joined: Tensor) -> Tensor:
        x, u, values = joined.tensor_split(self.ends, -1)
        return self.function(x, u, **{name: values[..., i] for i, name in enumerate(self.names)})
