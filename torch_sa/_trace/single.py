"""A graph that covers every float32 evaluation: each rounded number gets an unknown in [-1, 1], times a radius."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_sa._graph.elementary import Sqrt
from torch_sa._graph.nodes import Builder, Graph, Implicit
from torch_sa._graph.nonlinearities import LeakyReLU, Nonlinearity
from torch_sa._trace.calling import Convention, Draw
from torch_sa._trace.errors import TraceError, Unsupported
from torch_sa._trace.expressions import Applied, Expressions, Input, Scalar, Value, rounded, varies
from torch_sa._trace.layout import MOVES
from torch_sa._trace.operations import rule_name
from torch_sa._trace.recorder import Recorder
from torch_sa._trace.recording import Recording
from torch_sa._trace.roundoff import (
    DECISIONS,
    ERRORS,
    FUNCTION_ROUNDINGS,
    LARGEST,
    SELECTIONS,
    SMALLEST_NORMAL,
    UNCOVERED,
    UNIT,
    Error,
    Operands,
    is_single,
    is_subnormal,
)
from torch_sa._trace.rules import Values, each
from torch_sa._trace.sandbox import FACTORIES, Sandbox, bind, promote, tensors_in
from torch_sa._trace.schedule import needed, to_graph
from torch_sa._trace.subject import Subject

# The unknowns are numbered from here while recording, beyond the inputs of any batch.
_FIRST_UNKNOWN = 2**20
# Weights that the code computes are rounded too. More than this many in one operation would swamp the graph.
_MOST_COMPUTED = 1024
_PRECOMPUTE = "Compute it once, and store the result in a buffer"
_SIGNS = ("alpha", "beta", "value")


def covering_graph(exact: Graph, convention: Convention, draw: Draw) -> Graph:
    """The graph of the subject in float32, whose last inputs are the unknowns. It is undefined near overflow."""
    role = convention.subject.role
    if any(isinstance(node, Implicit) for node in exact.nodes):
        raise TraceError(
            f"the {role} has an equilibrium layer, whose iteration has no bound on its rounding in float32. "
            "Leave out `precision`, and cover the solver's error by a disturbance"
        )
    convention = replace(convention, subject=Subject(convention.subject.original, role, torch.float32))
    with convention.subject.evaluating():
        try:
            convention.run(_Lenient(convention.subject), draw(1 + convention.any_batch, convention.width))
            recording = Recording(convention, draw, _RoundingRecorder)
        except TraceError as refusal:
            raise TraceError(
                f"{refusal}. This is with precision='float32', where a weight that the {role} computes is rounded too, "
                "and counts as varying"
            ) from None
    assert isinstance(recording.recorder, _RoundingRecorder)
    outputs = recording.recorder.unknowns.finish(recording.outputs)
    return _numbered(outputs, convention)


def _numbered(outputs: list[Scalar], convention: Convention) -> Graph:
    """The graph, with the unknowns that it reads placed right after the inputs."""
    width = convention.width
    read = [scalar.recipe.position for scalar in needed(outputs) if isinstance(scalar.recipe, Input)]
    if any(width <= position < _FIRST_UNKNOWN for position in read):
        raise TraceError(f"the rounding of the {convention.subject.role} depends on other rows of the batch")
    unknowns = sorted(position for position in read if position >= _FIRST_UNKNOWN)
    wide = to_graph(max(unknowns, default=width) + 1, outputs)
    builder, slots = Builder(width + len(unknowns)), np.zeros(wide.n_inputs, dtype=np.int64)
    slots[[*range(width), *unknowns]] = builder.inputs
    return builder.finish(builder.inline(wide, slots))


class _Unknowns:
    """Gives out the unknowns of one call, in order."""

    def __init__(self, expressions: Expressions) -> None:
        self._e, self.count = expressions, 0
        # Each unknown's radius, with the factor that makes it at least u times the largest number on the way.
        self._radii: dict[Scalar, tuple[float, Scalar]] = {}
        self._rounded: set[Scalar] = set()
        self._sizes: dict[Scalar, Value] = {}

    def size(self, value: Value) -> Value:
        """An upper bound on the absolute value."""
        if not isinstance(value, Scalar) or not varies(value):
            return abs(rounded(value, "a constant"))
        if value in self._sizes:
            return self._sizes[value]
        return value if _is_nonnegative(value) else self._e.apply(LeakyReLU(-1.0), value)

    def term_size(self, value: Value) -> Value:
        """The size as a factor. That of a tiny constant covers its flushing, and keeps 0 * inf in sight."""
        return self.size(value) if varies(value) else max(abs(rounded(value, "a constant")), SMALLEST_NORMAL / UNIT)

    def round(self, value: Value, size: Value, error: Error) -> Scalar:
        radius = self._e.sum([(error.share, size), (1.0, error.count * error.underflow)])
        unknown = self._e.input(_FIRST_UNKNOWN + self.count)
        result = self._e.sum([(1.0, value), (1.0, self._e.times(unknown, radius))])
        self.count += 1
        self._radii[unknown] = error.strain * UNIT / error.share, radius
        self._rounded.add(result)
        if isinstance(size, Scalar) and size.recipe == Applied((self._e.scalar(value),), LeakyReLU(-1.0)):
            # This spares a second absolute value. It does not read the unknown, so the size answers for overflow.
            self._sizes[result] = self._e.sum([(1.0, size), (1.0, radius)])
            self._radii[size] = self._radii[unknown]
        return result

    def round_once(self, value: Value) -> Scalar:
        size = self.size(value)
        return self.round(value, size, Error(1, np.array(size)))

    def finish(self, outputs: list[Scalar]) -> list[Scalar]:
        """The outputs, made undefined unless the sizes of all that they read add up to less than `LARGEST`.

        An output that no operation rounded may be a float64 constant, or a subnormal number that arithmetic flushed.
        """
        is_final = [y in self._rounded or (not varies(y) and is_single(y)) for y in outputs]
        outputs = [y if final else self.round_once(y) for y, final in zip(outputs, is_final, strict=True)]
        radii = dict.fromkeys(self._radii[scalar] for scalar in needed(outputs) if scalar in self._radii)
        room = self._e.sum([(1.0, 1.0), *((-factor / (UNIT * LARGEST), radius) for factor, radius in radii)])
        guard = self._e.apply(Sqrt(), room)
        return [self._e.guarded(output, [guard]) for output in outputs]


def _is_nonnegative(value: Scalar) -> bool:
    if not isinstance(value.recipe, Applied):
        return False
    function = value.recipe.function
    return function.limits()[0] >= 0 or (isinstance(function, LeakyReLU) and function.leak <= 0)


class _Lenient(Sandbox):
    """Lets float32 meet float64 constants in the operations that want one type."""

    def call(self, operation: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        try:
            return operation(*args, **kwargs)
        except RuntimeError:
            if operation._schema.is_mutable or not {torch.float32, torch.float64} <= {
                t.dtype for t in tensors_in(args)
            }:
                raise
            return operation(*tree_map_only(Tensor, promote, args), **kwargs)


class _RoundingRecorder(_Lenient, Recorder):
    """Records each operation exactly, on operands that are rounded already, and then rounds its result."""

    def __init__(self, subject: Subject, expressions: Expressions, earlier: Recorder | None) -> None:
        super().__init__(subject, expressions, earlier)
        self.unknowns = _Unknowns(expressions)

    def follows(self, name: Hashable, operands: Any, dependent: list[Tensor]) -> bool:
        if isinstance(name, Nonlinearity) or name in ERRORS:
            return bool(dependent) or any(tensor.is_floating_point() for tensor in tensors_in(operands))
        return bool(dependent) or any(self._entries(tensor) is not None for tensor in tensors_in(operands))

    def _is_in_use(self, name: str, dependent: list[Tensor]) -> bool:
        return True

    def finish_function(self, result: Tensor) -> None:
        with self.paused():
            values = self.read(result)
            error = Error(FUNCTION_ROUNDINGS, each(self.unknowns.size, values))
            self.write(result, each(lambda y, size: self.unknowns.round(y, size, error), values, error.sizes))

    def execute(self, operation: Any, args: tuple[Any, ...], kwargs: dict[str, Any], compute: Callable[[], Any]) -> Any:
        name = rule_name(operation, kwargs)
        inputs = {key: value for key, value in kwargs.items() if key != "out"}
        if name in FACTORIES or not tensors_in((args, inputs)):
            return super().execute(operation, args, kwargs, compute)
        if name in DECISIONS:
            args = self._with_uncertain_constants(args)
        before = {id(tensor): self.read(tensor) for tensor in tensors_in((args, inputs))}
        result = super().execute(operation, args, kwargs, compute)
        is_dependent = any(varies(entry) for entries in before.values() for entry in entries.flat)
        first = next(iter(tensors_in(result)), None)
        if first is None or not first.is_floating_point():
            return result
        if is_dependent and first.itemsize < 4:
            raise Unsupported(f"rounds a computed weight to {first.dtype}. {_PRECOMPUTE}")
        if name in ERRORS:
            self._round_arithmetic(_Call(name, operation, args, inputs, before), first, is_dependent)
        elif name in MOVES or name in SELECTIONS:
            self._round_selection(_Call(name, operation, args, inputs, before), first)
        elif name not in DECISIONS or inputs.get("decimals"):
            raise Unsupported(UNCOVERED if is_dependent else f"has no bound on its rounding in float32. {_PRECOMPUTE}")
        return result

    def _with_uncertain_constants(self, args: tuple[Any, ...]) -> tuple[Any, ...]:
        """The operands of a decision, with an unknown for each number that may be rounded on the way in."""
        has_single = any(tensor.dtype == torch.float32 for tensor in tensors_in(args))

        def uncertain(operand: Any) -> Any:
            if isinstance(operand, int | float):
                return operand if is_single(operand) else self.unknowns.round_once(operand)
            if not isinstance(operand, Tensor) or not operand.is_floating_point():
                return operand
            # Beside a float32 tensor, a float64 one without dimensions is cast first.
            is_cast = has_single and operand.dtype == torch.float64 and not operand.ndim
            entries = self.read(operand)
            doubtful = each(lambda v: is_cast if varies(v) else not is_single(v), entries)
            if not doubtful.any():
                return operand
            self._require_few(doubtful.sum())
            copy = operand.clone()
            self.write(copy, each(lambda v, doubt: self.unknowns.round_once(v) if doubt else v, entries, doubtful))
            return copy

        return tuple(map(uncertain, args))

    def _round_selection(self, call: _Call, result: Tensor) -> None:
        """A copy rounds if it narrows the type. A choice rounds if it may choose a constant that is no float32."""
        sources = [tensor for tensor in tensors_in(call.args) if call.varies(tensor)]
        is_cast = call.name in ("_to_copy", "copy")
        wide = [t for t in sources if t.dtype == torch.float64 or (is_cast and t.dtype in (torch.int32, torch.int64))]
        is_choice = call.name in SELECTIONS or (not is_cast and any(not t.is_floating_point() for t in sources))
        if (wide and result.dtype != torch.float64) or (is_choice and not all(map(is_single, call.constants()))):
            values = self.read(result)
            error = Error(2 if is_choice else 1, each(self.unknowns.size, values))
            self.write(
                result, each(lambda y, s: self.unknowns.round(y, s, error) if varies(y) else y, values, error.sizes)
            )

    def _round_arithmetic(self, call: _Call, result: Tensor, is_dependent: bool) -> None:
        values, constants, tensors = self.read(result), call.constants(), tensors_in(call.args)
        if not is_dependent and not all(isinstance(value, Scalar) for value in values.flat):
            if any(tensor.is_floating_point() for tensor in tensors):
                raise Unsupported(f"has no bound on its rounding in float32 on these constants. {_PRECOMPUTE}")
            values = each(self.expressions.scalar, values)
        if any(abs(rounded(constant, "a constant")) >= LARGEST for constant in constants):
            raise Unsupported("has a constant that is near overflow in float32. Rescale it")
        are_single = all(map(is_single, constants))
        if not is_dependent and are_single and call.name in ("add", "sub", "mul") and all(map(is_single, values.flat)):
            return
        if not is_dependent:
            self._require_few(values.size)
        operands = Operands(
            self.expressions,
            call.arguments(),
            values,
            self.unknowns.size,
            lambda: np.reshape(self._on_sizes(call), values.shape),
            are_single and all(t.dtype in (torch.float32, torch.bool) for t in tensors if call.varies(t)),
            any(map(is_subnormal, constants)),
        )
        error = ERRORS[call.name](operands)
        self.write(result, each(lambda y, size: self.unknowns.round(y, size, error), values, error.sizes))

    def _on_sizes(self, call: _Call) -> Values:
        """The sum of the sizes of the operation's terms."""
        is_sum = call.name in ("add", "sub", "rsub")
        operation = torch.ops.aten.add.Tensor if is_sum else call.operation
        arguments = bind(call.operation, call.args, call.kwargs)
        factors = {key: self.unknowns.term_size(arguments[key]) for key in _SIGNS if arguments.get(key, 1) != 1}
        args = call.args
        if is_sum or call.name == "mul":
            args = tuple(part if isinstance(part, Tensor) else self.unknowns.term_size(part) for part in args[:2])
        if call.name == "rsub":
            args = args[::-1]

        def read(tensor: Tensor) -> Values:
            return each(self.unknowns.term_size, call.before[id(tensor)])

        return self._values(operation, args, call.kwargs | factors, read)

    def _require_few(self, count: int) -> None:
        if count > _MOST_COMPUTED:
            raise Unsupported(f"computes {count} weights, each with a rounding of its own. {_PRECOMPUTE}")


@dataclass(frozen=True)
class _Call:
    """An operation, with the entries that its tensors had before it."""

    name: str
    operation: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    before: dict[int, Values]

    def varies(self, tensor: Tensor) -> bool:
        return any(map(varies, self.before[id(tensor)].flat))

    def arguments(self) -> dict[str, Any]:
        return tree_map_only(Tensor, lambda t: self.before[id(t)], bind(self.operation, self.args, self.kwargs))

    def constants(self) -> list[Value]:
        """The operands' entries and numbers that do not vary."""
        entries = [entry for values in self.before.values() for entry in values.flat if not varies(entry)]
        return entries + [leaf for leaf in tree_leaves((self.args, self.kwargs)) if isinstance(leaf, int | float)]
