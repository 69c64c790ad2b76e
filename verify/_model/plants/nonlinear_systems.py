"""Nonlinear and interconnected systems of python-control, known by their attributes alone."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import wraps
from itertools import accumulate, pairwise
from typing import Any, NoReturn

import numpy as np

from torch_sa._shared import Array, Floats, to_tensor
from verify._model.plants.linear import read_limits

# A vector of NumPy's, or an `Array`, which does the same operations in torch.
Vector = Any
Values = Mapping[str, Any]

_TIME = "the system reads the time t, but a proof needs a loop that does not change; make the signal a disturbance"
_FEEDTHROUGH = (
    "the system's output reads its input, so the controller's input would depend on its own output in the same step. "
    "Add a state that delays the input or the measurement"
)


def is_nonlinear(system: Any) -> bool:
    return hasattr(system, "updfcn") and not hasattr(system, "A")


class _Withheld:
    """Stands for an argument that must not be read."""

    def __init__(self, message: str) -> None:
        self.message, self.was_read = message, False

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        self.was_read = True
        raise ValueError(self.message)

    __getattr__ = refuse

    @classmethod
    def __torch_function__(cls, function: Any, kinds: Any, args: Any = (), kwargs: Any = None) -> NoReturn:
        flat = [entry for part in args for entry in (part if isinstance(part, list | tuple) else [part])]
        next(entry for entry in [*flat, *(kwargs or {}).values()] if isinstance(entry, cls)).refuse()


for _name in "add sub mul truediv floordiv mod pow matmul divmod".split():  # noqa: SIM905
    setattr(_Withheld, f"__{_name}__", _Withheld.refuse)
    setattr(_Withheld, f"__r{_name}__", _Withheld.refuse)
for _name in "lt le gt ge eq ne neg pos abs round bool int float index len iter getitem array array_ufunc".split():  # noqa: SIM905
    setattr(_Withheld, f"__{_name}__", _Withheld.refuse)


class _Block:
    """One system's own functions, or its matrices."""

    def __init__(self, system: Any, params: Values) -> None:
        self.n_states, self.n_inputs, self.n_outputs = system.nstates, system.ninputs, system.noutputs
        self.params = deepcopy(params)
        self.matrices = [np.array(getattr(system, name)) for name in "ABCD"] if hasattr(system, "A") else None
        self.functions = None if self.matrices else (system.updfcn, system.outfcn)

    def update(self, x: Vector, u: Vector, values: Values) -> Vector:
        if self.matrices:
            return self.matrices[0] @ x + self.matrices[1] @ u
        return self._call(0, x, u, values)

    def output(self, x: Vector, u: Callable[[], Vector], values: Values) -> Vector:
        """The input is asked for only if the output reads it."""
        if self.matrices:
            _, _, c, d = self.matrices
            return c @ x + d @ u() if d.any() else c @ x
        if self.functions and self.functions[1] is None:
            return x[: self.n_outputs]
        withheld = _Withheld(_FEEDTHROUGH)
        try:
            result = self._call(1, x, withheld, values)
        except Exception:
            if not withheld.was_read:
                raise
        return self._call(1, x, u(), values) if withheld.was_read else result

    def _call(self, which: int, x: Vector, u: Vector, values: Values) -> Vector:
        assert self.functions
        u = u if isinstance(u, _Withheld) else u.copy()
        result = _like(self.functions[which](_Withheld(_TIME), x.copy(), u, {**self.params, **values}), x)
        name, size = [("update", self.n_states), ("output", self.n_outputs)][which]
        if size not in (None, len(result)):
            raise ValueError(f"the system's {name} function gives {len(result)} values, but must give {size}")
        return result


class _Network:
    """Systems whose inputs are sums of each other's outputs and of the whole's input."""

    def __init__(self, system: Any, params: Values) -> None:
        self.n_states, self.n_inputs, self.n_outputs = system.nstates, system.ninputs, system.noutputs
        self.parts = [_read(part, params) for part in system.syslist]
        self.wiring, self.feeding = np.array(system.connect_map), np.array(system.input_map)
        self.reading = np.array(system.output_map)

    def update(self, x: Vector, u: Vector, values: Values) -> Vector:
        signals = _Signals(self, x, lambda: u, values)
        moving = [(k, part) for k, part in enumerate(self.parts) if part.n_states]
        return np.concatenate([part.update(x[signals.states[k]], signals.input(k), values) for k, part in moving])

    def output(self, x: Vector, u: Callable[[], Vector], values: Values) -> Vector:
        return _Signals(self, x, u, values).combined(self.reading)


class _Signals:
    """The signals of a network at one point, each worked out when it is first read."""

    def __init__(self, network: _Network, x: Vector, u: Callable[[], Vector], values: Values) -> None:
        self._network, self._x, self._u, self._values = network, x, u, values
        self.states = _spans([part.n_states for part in network.parts])
        self._inputs = _spans([part.n_inputs for part in network.parts])
        self._columns = _spans([getattr(part, size) for size in ("n_outputs", "n_inputs") for part in network.parts])
        self._outputs: dict[int, Vector] = {}

    def input(self, k: int) -> Vector:
        total, feeding = self.combined(self._network.wiring[self._inputs[k]]), self._network.feeding[self._inputs[k]]
        return total + feeding @ self._u() if feeding.any() else total

    def combined(self, matrix: Floats) -> Vector:
        """The matrix has columns for each part's outputs, and then perhaps for each part's inputs."""
        total, count = _like(np.zeros(len(matrix)), self._x), len(self._network.parts)
        for k, columns in enumerate(self._columns):
            if matrix[:, columns].any():
                total = total + matrix[:, columns] @ (self._output(k) if k < count else self.input(k - count))
        return total

    def _output(self, k: int) -> Vector:
        if k not in self._outputs:
            self._outputs[k] = None
            part = self._network.parts[k]
            self._outputs[k] = part.output(self._x[self.states[k]], lambda: self.input(k), self._values)
        if self._outputs[k] is None:
            raise ValueError("the interconnected system has an algebraic loop; break it with a state")
        return self._outputs[k]


def _spans(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def _read(system: Any, outer: Values) -> _Block | _Network:
    """As in python-control, the `outer` params, of a system that this one is part of, override its own."""
    if None in (system.nstates, system.ninputs):
        raise ValueError(f"the system {system.name!r} does not say its sizes; give nlsys its states= and inputs=")
    kind = _Network if hasattr(system, "syslist") and is_nonlinear(system) else _Block
    return kind(system, {**system.params, **outer})


def _like(result: Any, x: Vector) -> Vector:
    if isinstance(x, Array):
        return to_tensor(result).flatten().to(x.dtype).as_subclass(Array)
    return np.asarray(result, dtype=x.dtype).ravel()


def _on_one_point(method: Callable[..., Any]) -> Callable[..., Any]:
    """The method gets NumPy's vectors or `Array`s. A batch is refused, once its first point shows no other fault."""

    @wraps(method)
    def call(self: Any, x: Vector, /, *others: Vector, **values: Any) -> Any:
        def converted(value: Any) -> Any:
            value = value[(0,) * (x.ndim - 1)]
            return value.as_subclass(Array) if isinstance(x, Array) else np.asarray(value)

        result = method(self, *map(converted, (x, *others)), **{key: converted(v) for key, v in values.items()})
        if x.ndim > 1:
            raise ValueError("a system of python-control takes one point at a time")
        return result

    return call


class NonlinearPlant:
    """A plant's two functions on one point. Uncertain values take the place of the `params` of their names."""

    def __init__(self, system: Any, u_min: Any, u_max: Any) -> None:
        self.system = _read(system, {})
        if not (self.system.n_states and self.system.n_inputs):
            raise ValueError(f"a plant needs states and inputs, but has {system.nstates} and {system.ninputs}")
        self.limits = read_limits(u_min, u_max, self.system.n_inputs)
        self.low, self.high = (limit.numpy() for limit in self.limits)

    @_on_one_point
    def dynamics(self, x: Vector, u: Vector, /, **values: Any) -> Vector:
        if np.isfinite([self.low, self.high]).any():
            u = np.clip(u, self.low, self.high)
        return _like(self.system.update(x, u, values), x)

    @_on_one_point
    def output(self, x: Vector, /, **values: Any) -> Vector:
        return _like(self.system.output(x, _Withheld(_FEEDTHROUGH).refuse, values), x)


class NonlinearController:
    """A controller on one point. The empty state of one that has none shows the tracer that this is NumPy code."""

    def __init__(self, system: Any) -> None:
        self.system, self.n_states, self.no_state = _read(system, {}), system.nstates, np.zeros(0)

    @_on_one_point
    def static(self, y: Vector) -> Vector:
        return self.system.output(_like(self.no_state, y), lambda: y, {})

    @_on_one_point
    def __call__(self, y: Vector, state: Vector) -> tuple[Vector, Vector]:
        return self.system.output(state, lambda: y, {}), self.system.update(state, y, {})
