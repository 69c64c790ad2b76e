"""A graph that covers every float32 evaluation: each rounded number gets an unknown in [-1, 1], times a radius."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_sa._graph.nodes import Graph, Implicit
from torch_sa._graph.nonlinearities import Nonlinearity
from torch_sa._trace.calling import Convention, Draw
from torch_sa._trace.errors import TraceError, Unsupported
from torch_sa._trace.expressions import Expressions, Input, Scalar, Value, lattice_of, rounded, varies
from torch_sa._trace.integers import (
    LAST_EXACT,
    is_integer,
    kept_below,
    range_of,
    require_constants_below,
    require_scalars_to_fit,
)
from torch_sa._trace.layout import MOVES, SELECTORS
from torch_sa._trace.normalising import rounded_layer_norm
from torch_sa._trace.operations import rule_name
from torch_sa._trace.performed import SAME, Performed, Run
from torch_sa._trace.recorder import Recorder
from torch_sa._trace.recording import Recording
from torch_sa._trace.roundoff import (
    DECISIONS,
    ERRORS,
    FUNCTION_ROUNDINGS,
    LARGEST,
    NARROW_ERRORS,
    PRODUCT_SUMS,
    SELECTIONS,
    UNCOVERED,
    Error,
    Operands,
    is_single,
    is_subnormal,
    semialgebraic,
    terms_of,
)
from torch_sa._trace.rules import Values, each
from torch_sa._trace.sandbox import FACTORIES, Sandbox, bind, name_of, promote, tensors_in
from torch_sa._trace.schedule import FIRST_UNKNOWN, needed, with_unknowns
from torch_sa._trace.subject import Subject
from torch_sa._trace.unknowns import Unknowns
from torch_sa._trace.unrolling import require_acyclic, unrolling

# Weights that the code computes are rounded too. More than this many in one operation would swamp the graph.
_MOST_COMPUTED = 1024
_PRECOMPUTE = "Compute it once, and store the result in a buffer"
_SIGNS = ("alpha", "beta", "value")
_RANGES = ("arange", "range", "linspace", "logspace")
# A whole input stays below this, so that sums and remainders of a few are exact. The graph is undefined beyond.
_LAST_WHOLE = 2**20
# On whole numbers that a float32 holds, these are exact in every runtime if it holds the result too.
_EXACT_ON_WHOLE = ("add", "sub", "rsub", "mul", "remainder")
# exp overflows a little beyond this.
_LAST_EXPONENT = 88.0


def covering_graph(
    exact: Graph, convention: Convention, draw: Draw, narrow: bool = False, whole: Sequence[int] = ()
) -> tuple[Graph, Run]:
    """The graph of the subject in float32, whose last inputs are the unknowns, and the operations that it covers.

    It is undefined near overflow. A `narrow` one follows the rules of format version 2, to match such certificates.
    The inputs at the positions `whole` are taken to be whole numbers.
    """
    role = convention.subject.role
    convention = replace(convention, subject=Subject(convention.subject.original, role, torch.float32))
    with convention.subject.evaluating():
        require_acyclic(exact, convention.subject)
        with nullcontext() if narrow else unrolling(convention.subject):
            try:
                convention.run(_Lenient(convention.subject), draw(1 + convention.any_batch, convention.width))
                recording = Recording(convention, draw, partial(_RoundingRecorder, narrow=narrow, whole=whole))
            except TraceError as refusal:
                raise TraceError(
                    f"{refusal}. This is with precision='float32', where a weight that the {role} computes is rounded "
                    "too, and counts as varying"
                ) from None
    assert isinstance(recording.recorder, _RoundingRecorder)
    graph = _numbered(recording.recorder.unknowns.finish(recording.outputs, convention.width), convention)
    if any(isinstance(node, Implicit) for node in graph.nodes):
        raise TraceError(f"the {role} runs an equilibrium layer through `stepper`. In float32, call the layer itself")
    return graph, Run(recording.recorder.expressions, convention.width, recording.recorder.performed, recording.outputs)


def _numbered(outputs: list[Scalar], convention: Convention) -> Graph:
    """The graph, with the unknowns that it reads placed right after the inputs."""
    width = convention.width
    read = [scalar.recipe.position for scalar in needed(outputs) if isinstance(scalar.recipe, Input)]
    if any(width <= position < FIRST_UNKNOWN for position in read):
        raise TraceError(f"the rounding of the {convention.subject.role} depends on other rows of the batch")
    return with_unknowns(width, sorted(position for position in read if position >= FIRST_UNKNOWN), outputs)


def _require_exact_range(points: Tensor) -> None:
    """Runtimes and processors compute a range by different formulas, which agree only if none of them rounds."""
    if points.dtype != torch.float32 or points.numel() < 2:
        return
    numbers = points.numpy(force=True).astype(float)
    units = np.ldexp(numbers, 16 - np.frexp(np.abs(numbers).max())[1])
    if (
        ((units % 1).any() and (numbers % 1).any())
        or np.diff(numbers, 2).any()
        or np.abs(numbers).max() > LAST_EXACT / 2
    ):
        raise Unsupported(f"has entries whose rounding in float32 depends on the runtime. {_PRECOMPUTE}")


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

    def __init__(
        self, subject: Subject, expressions: Expressions, earlier: Recorder | None, narrow: bool, whole: Sequence[int]
    ) -> None:
        super().__init__(subject, expressions, earlier)
        self.unknowns, self._is_narrow = Unknowns(expressions, keeps_whole=bool(whole)), narrow
        self._whole = whole
        self._errors = NARROW_ERRORS if narrow else ERRORS
        self._may_overflow = False
        self.performed: list[Performed] = []
        # Results of the project's own functions on float32. They are traced in float64, but no cast rounds them again.
        self._never_cast: set[Value] = set()

    def input(self, position: int) -> Scalar:
        if position not in self._whole:
            return super().input(position)
        value = self.expressions.whole_input(position, _LAST_WHOLE)
        return self.unknowns.below(value, self.unknowns.size(value), _LAST_WHOLE)

    def follows(self, name: Hashable, operands: Any, dependent: list[Tensor]) -> bool:
        if isinstance(name, Nonlinearity) or name in ERRORS or name == "native_layer_norm":
            return bool(dependent) or any(tensor.is_floating_point() for tensor in tensors_in(operands))
        return bool(dependent) or any(self._entries(tensor) is not None for tensor in tensors_in(operands))

    def _is_in_use(self, name: str, dependent: list[Tensor]) -> bool:
        return True

    def _dispatch(self, operation: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        # The sandbox replaces a softplus's threshold, up to which torch takes exp of the argument.
        is_softplus = name_of(operation) == "softplus"
        self._may_overflow = is_softplus and bind(operation, args, kwargs).get("threshold", 0) > _LAST_EXPONENT
        return super()._dispatch(operation, args, kwargs)

    def finish_function(self, name: str, x: Tensor, options: dict[str, Any], result: Tensor) -> None:
        with self.paused():
            values, arguments = self.read(result), {"self": self.read(x)}
            if self._is_narrow or name == "equilibrium":
                error = Error(FUNCTION_ROUNDINGS, each(self.unknowns.size, values))
            else:
                try:
                    error = semialgebraic(name, options.get("c", 1.0), self._operands(arguments, values))
                except Unsupported as reason:
                    self.refuse(name, reason)
            exact, values = values, self.unknowns.round_all(values, error)
            self.write(result, values)
            self.performed.append(Performed(name, exact, values, (arguments["self"],), options))
            if x.dtype == torch.float32 and not self._is_narrow:
                self._never_cast.update(values.flat)

    def execute(self, operation: Any, args: tuple[Any, ...], kwargs: dict[str, Any], compute: Callable[[], Any]) -> Any:
        name = rule_name(operation, kwargs)
        inputs = {key: value for key, value in kwargs.items() if key != "out"}
        if name in _RANGES and not self._is_narrow:
            _require_exact_range(points := super().execute(operation, args, kwargs, compute))
            return points
        if name in FACTORIES or not tensors_in((args, inputs)):
            return super().execute(operation, args, kwargs, compute)
        if name not in MOVES and not self._is_narrow:
            require_scalars_to_fit(args, self.depends)
        if name in DECISIONS:
            args = self._with_uncertain_constants(args)
        if name == "remainder" and not self._is_narrow:
            args = self._with_uncertain_quotient(*args)
        before = {id(tensor): self.read(tensor) for tensor in tensors_in((args, inputs))}
        result = super().execute(operation, args, kwargs, compute)
        call, first = _Call(name, operation, args, inputs, before), next(iter(tensors_in(result)), None)
        if first is None:
            return result
        is_dependent = any(varies(entry) for entries in before.values() for entry in entries.flat)
        exact = self.read(first)
        if first.is_floating_point():
            self._round(call, first, is_dependent)
        if is_dependent and not self._is_narrow:
            self._guard(call, first)
        self._note_performed(call, exact, first)
        return result

    def _note_performed(self, call: _Call, exact: Values, result: Tensor) -> None:
        results = self.read(result)
        if not any(map(varies, results.flat)) and not (call.name in ("isnan", "isinf") and call.sources()):
            return
        name, arguments = call.name, bind(call.operation, call.args, call.kwargs)
        selectors = tensors_in([arguments.get(key) for key in SELECTORS])
        args, kwargs = tree_map_only(Tensor, lambda tensor: call.before[id(tensor)], (call.args, call.kwargs))
        if name in MOVES and not any(map(call.varies, selectors)):
            args, kwargs = (), {}
            if not result.is_floating_point():  # the entries before they are cast
                exact = self._values(call.operation, call.args, call.kwargs, lambda tensor: call.before[id(tensor)])
        elif name == "index_put" and any(selector.dtype in (torch.bool, torch.uint8) for selector in selectors):
            name = "put_under_mask"
        types = frozenset(tensor.dtype for tensor in tensors_in(call.args) if not any(tensor is s for s in selectors))
        self.performed.append(Performed(name, exact, results, args, kwargs, call.operation, types, result.dtype))

    def _note_same(self, exact: Any, results: Any) -> None:
        exact, results = np.broadcast_arrays(np.asarray(exact, object), np.asarray(results))
        self.performed.append(Performed(SAME, exact, results))

    def _round(self, call: _Call, result: Tensor, is_dependent: bool) -> None:
        if is_dependent and result.itemsize < 4:
            raise Unsupported(f"rounds a computed weight to {result.dtype}. {_PRECOMPUTE}")
        if call.name in ERRORS:
            self._round_arithmetic(call, result, is_dependent)
        elif call.name in MOVES or call.name in SELECTIONS:
            self._round_selection(call, result)
        elif call.name == "native_layer_norm":
            self.write(result, rounded_layer_norm(self.unknowns, call.arguments()))
        elif call.name not in DECISIONS or call.kwargs.get("decimals"):
            raise Unsupported(UNCOVERED if is_dependent else f"has no bound on its rounding in float32. {_PRECOMPUTE}")

    def _guard(self, call: _Call, result: Tensor) -> None:
        """Make the result undefined where the operation overflows in a way that the sizes of its values do not show."""
        e, unknowns, values = self.expressions, self.unknowns, self.read(result)
        if call.name not in MOVES and not all(map(varies, values.flat)):
            unknowns.dropped += [entry for entries in call.before.values() for entry in entries.flat if varies(entry)]
        if is_integer(result.dtype):
            self.write(result, self._exact_integers(call, values, result.dtype))
        elif call.name in ("fmod", "remainder"):
            quotients = each(e.divide, *list(call.arguments().values())[:2])
            self.write(result, each(lambda y, q: kept_below(unknowns, y, q, LARGEST), values, quotients))
        elif self._may_overflow:
            arguments = call.arguments()
            exponents = each(partial(e.times, arguments["beta"]), arguments["self"])
            self.write(result, each(lambda y, v: unknowns.below(y, v, _LAST_EXPONENT), values, exponents))

    def _exact_integers(self, call: _Call, values: Values, dtype: torch.dtype) -> Values:
        def kept(watched: Values, limit: float) -> Values:
            return each(lambda y, v: kept_below(self.unknowns, y, v, limit), values, watched)

        if call.name in ("_to_copy", "copy"):
            source = call.args[call.name == "copy"]
            limit = LAST_EXACT if source.dtype == torch.float64 else range_of(dtype)
            is_widening = not source.is_floating_point() and source.itemsize <= dtype.itemsize
            return values if is_widening or dtype.itemsize < 4 else kept(call.before[id(source)], limit)
        if call.name in MOVES or call.name in SELECTIONS:
            narrows = any(t.is_floating_point() or t.itemsize > dtype.itemsize for t in call.sources())
            return values if all(map(is_single, call.constants())) and not narrows else kept(values, LAST_EXACT - 1)
        if call.name in ERRORS or call.name in ("floor_divide", "fmod"):
            require_constants_below(call.constants(), LAST_EXACT, "float32")
        elif call.name not in DECISIONS:
            raise Unsupported(UNCOVERED)
        if call.name == "floor_divide":
            return kept(call.arguments()["self"], LAST_EXACT)
        if call.name in PRODUCT_SUMS or call.name in ("sum", "cumsum", "addcmul") or call.kwargs.get("alpha", 1) != 1:
            return kept(np.reshape(self._on_sizes(call), values.shape), LAST_EXACT)
        return kept(values, LAST_EXACT)

    def _with_uncertain_quotient(self, dividend: Any, divisor: Any) -> tuple[Any, Any]:
        """The operands of a remainder. An export takes the floor of their rounded quotient, which may be one off."""
        if not any(tensor.is_floating_point() for tensor in tensors_in((dividend, divisor))):
            return dividend, divisor

        def moved(a: Value, b: Value) -> Value:
            size = self.expressions.sum([(1.0, self.unknowns.size(a)), (1 / LARGEST, self.unknowns.size(b))])
            if all((lattice := lattice_of(part)) and lattice.is_whole for part in (a, b)):
                return kept_below(self.unknowns, a, a, LAST_EXACT / 8)
            return self.unknowns.round(a, size, Error(3, np.array(size)))

        operands = [self.read(part) if isinstance(part, Tensor) else part for part in (dividend, divisor)]
        self._note_same(operands[0], values := each(moved, *operands))
        self.write(copy := torch.zeros(values.shape, dtype=torch.float64), each(self.expressions.scalar, values))
        return copy, divisor

    def _with_uncertain_constants(self, args: tuple[Any, ...]) -> tuple[Any, ...]:
        """The operands of a decision, with an unknown for each number that may be rounded on the way in."""
        has_single = any(tensor.dtype == torch.float32 for tensor in tensors_in(args))

        def rounded_once(value: Value) -> Scalar:
            self._note_same(value, result := self.unknowns.round_once(value))
            return result

        def uncertain(operand: Any) -> Any:
            if isinstance(operand, int | float):
                return operand if is_single(operand) else rounded_once(operand)
            if not isinstance(operand, Tensor) or (self._is_narrow and not operand.is_floating_point()):
                return operand
            # Beside a float32 tensor, a float64 one without dimensions is cast first.
            is_cast = has_single and operand.dtype == torch.float64 and not operand.ndim
            entries = self.read(operand)
            doubtful = each(lambda v: is_cast if varies(v) else not is_single(v), entries)
            if not doubtful.any():
                return operand
            self._require_few(doubtful.sum())
            copy = operand.clone()
            self.write(copy, each(lambda v, doubt: rounded_once(v) if doubt else v, entries, doubtful))
            return copy

        return tuple(map(uncertain, args))

    def _round_selection(self, call: _Call, result: Tensor) -> None:
        """A copy rounds if it narrows the type. A choice rounds if it may choose a constant that is no float32."""
        sources, is_cast = call.sources(), call.name in ("_to_copy", "copy")
        types = (torch.float64, *(torch.int32, torch.int64) * (is_cast and self._is_narrow))
        wide = [tensor for tensor in sources if tensor.dtype in types]
        is_choice = call.name in SELECTIONS or (not is_cast and any(not t.is_floating_point() for t in sources))
        if (wide and result.dtype != torch.float64) or (is_choice and not all(map(is_single, call.constants()))):
            values = self.read(result)
            error = Error(2 if is_choice else 1, each(self.unknowns.size, values))

            def one(y: Value, size: Value) -> Value:
                is_kept = not varies(y) or (is_cast and y in self._never_cast) or self.unknowns.is_whole(y)
                return y if is_kept else self.unknowns.round(y, size, error)

            self.write(result, each(one, values, error.sizes))

    def _round_arithmetic(self, call: _Call, result: Tensor, is_dependent: bool) -> None:
        values, constants, tensors = self.read(result), call.constants(), tensors_in(call.args)
        if not is_dependent and not all(isinstance(value, Scalar) for value in values.flat):
            if any(tensor.is_floating_point() for tensor in tensors):
                raise Unsupported(f"has no bound on its rounding in float32 on these constants. {_PRECOMPUTE}")
            values = each(self.expressions.scalar, values)
        if call.name == "linalg_vector_norm":  # its order may be infinite
            constants = [constant for constant in constants if constant != np.inf]
        if any(abs(rounded(constant, "a constant")) >= LARGEST for constant in constants):
            raise Unsupported("has a constant that is near overflow in float32. Rescale it")
        are_single = all(map(is_single, constants))
        if not is_dependent and are_single and call.name in ("add", "sub", "mul") and all(map(is_single, values.flat)):
            return
        if not is_dependent:
            self._require_few(values.size)
        operands = replace(
            self._operands(call.arguments(), values),
            on_sizes=lambda: np.reshape(self._on_sizes(call), values.shape),
            are_single=are_single and all(t.dtype in (torch.float32, torch.bool) for t in call.sources()),
            has_subnormal=any(map(is_subnormal, constants)),
        )
        error = self._errors[call.name](operands)
        exact, values = values, self.unknowns.round_all(values, error)
        if call.name in _EXACT_ON_WHOLE and operands.arguments.get("alpha", 1) == 1:
            parts = operands.arguments["self"], operands.arguments["other"]
            values = each(lambda y, *v: v[0] if all(map(self.unknowns.is_whole, v)) else y, values, exact, *parts)
        self.write(result, values)
        if call.name in PRODUCT_SUMS:
            each(lambda y, size: self.unknowns.sums.update({y: (error.count, size)}), values, error.sizes)
        elif call.name == "add" and not self._is_narrow:
            each(partial(self._note_merged, operands), values, operands.arguments["self"], operands.arguments["other"])

    def _note_merged(self, operands: Operands, total: Value, *parts: Value) -> None:
        """A total that may have been merged with a sum of products is one itself."""
        if any(part in self.unknowns.sums for part in parts) and operands.arguments.get("alpha", 1) == 1:
            counts, sizes = zip(*(terms_of(operands, part) for part in parts), strict=True)
            self.unknowns.sums[total] = sum(counts), self.expressions.sum((1.0, size) for size in sizes)

    def _operands(self, arguments: dict[str, Any], values: Values) -> Operands:
        """Those of a function of one float32."""
        unknowns = self.unknowns
        return Operands(self.expressions, arguments, values, unknowns.size, lambda: values, True, False, unknowns.sums)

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

    def sources(self) -> list[Tensor]:
        return [tensor for tensor in tensors_in(self.args) if self.varies(tensor)]

    def arguments(self) -> dict[str, Any]:
        return tree_map_only(Tensor, lambda t: self.before[id(t)], bind(self.operation, self.args, self.kwargs))

    def constants(self) -> list[Value]:
        """The operands' entries and numbers that do not vary."""
        entries = [entry for values in self.before.values() for entry in values.flat if not varies(entry)]
        return entries + [leaf for leaf in tree_leaves((self.args, self.kwargs)) if isinstance(leaf, int | float)]
