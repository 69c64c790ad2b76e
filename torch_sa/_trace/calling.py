"""Finding out how the user's callable wants to be called: with or without a batch dimension, and with what state."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_map_only, tree_unflatten

from torch_sa._trace.arrays import Array, to_tensor
from torch_sa._trace.errors import ESCAPE, TraceError
from torch_sa._trace.failures import Misfit, explain
from torch_sa._trace.intercepting import Intercepting
from torch_sa._trace.outside import Watch
from torch_sa._trace.programs import examples, fixed_batch, sizes_of
from torch_sa._trace.sandbox import Sandbox, promote, tensors_in
from torch_sa._trace.steps import Steps
from torch_sa._trace.subject import Subject

Shape = tuple[int, ...]
# Gives a batch of so many random points of so many numbers.
Draw = Callable[[int, int], Tensor]


@dataclass(frozen=True)
class State:
    """The shapes of a state's tensors, with -1 for the batch, and how they are nested."""

    shapes: tuple[Shape, ...]
    nesting: Any

    @classmethod
    def of_sizes(cls, sizes: Any, batched: bool) -> State:
        leaves, nesting = tree_flatten(sizes)
        return cls(tuple((-1, size) if batched else (size,) for size in leaves), nesting)

    @classmethod
    def like(cls, example: Any, batched: bool) -> State:
        """The form of an example, whose batch comes before its last dimension, as in torch's recurrent layers."""
        leaves, nesting = tree_flatten(example)
        shapes = [sizes_of(leaf) for leaf in leaves]
        for shape in shapes if batched else ():
            shape[max(len(shape) - 2, 0)] = -1
        return cls(tuple(map(tuple, shapes)), nesting)

    @property
    def sizes(self) -> list[int]:
        return [abs(math.prod(shape)) for shape in self.shapes]

    def build(self, columns: Tensor) -> Any:
        parts = []
        for shape, part in zip(self.shapes, columns.split(self.sizes, -1), strict=True):
            rest = [size for size in shape if size != -1]
            shaped = part.reshape(len(part), *rest).movedim(0, shape.index(-1)) if -1 in shape else part.reshape(shape)
            parts.append(shaped.clone(memory_format=torch.contiguous_format))
        return tree_unflatten(parts, self.nesting)

    def flatten(self, state: Any, batch: int) -> list[Tensor]:
        parts, _ = tree_flatten(state)
        wanted = [tuple(batch if size == -1 else size for size in shape) for shape in self.shapes]
        found = [tuple(part.shape) if isinstance(part, Tensor) else part for part in parts]
        if found != wanted:
            raise Misfit(f"is given a state of shapes {wanted} and returns one of {found}. Set its `n_states`")
        return [
            (part.movedim(shape.index(-1), 0) if -1 in shape else part).reshape(batch, size)
            for part, shape, size in zip(parts, self.shapes, self.sizes, strict=True)
        ]


@dataclass(frozen=True)
class Convention:
    """The subject as a map from rows (inputs, state) to rows (outputs, next state).

    It takes `any_batch`, or else one point at a time, as a batch of one if `batched` and otherwise as a vector.
    With a `fixed_batch`, any batch is cut or padded to that length.
    """

    subject: Subject
    sizes: tuple[int, ...]
    n_outputs: int | None
    batched: bool
    any_batch: bool
    state: State | None = None
    fixed_batch: int | None = None

    @property
    def n_states(self) -> int:
        return sum(self.state.sizes) if self.state else 0

    @property
    def width(self) -> int:
        return sum(self.sizes) + self.n_states

    def call(self, points: Tensor) -> Tensor:
        """The rows for these points, from a call that nothing intercepts."""
        for form in (_plain, Tensor.numpy) if self.subject.uses_numpy else ():
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                return self._on_points(points, lambda arguments: self.subject.function(*arguments), form)
        return self._on_points(points, lambda arguments: self.subject.function(*arguments))

    def run(
        self, sandbox: Sandbox, points: Tensor, overwritten: list[bool] | None = None, watch: Watch | None = None
    ) -> Tensor:
        """The rows for these points. `overwritten` is told of each input whether the call wrote to it."""
        if self.subject.is_kept(points):
            points = points.clone()
        sandbox.mark(points)

        def call(arguments: list[Any]) -> Any:
            with Intercepting(sandbox), watch.watching() if watch else nullcontext():
                returned = self.subject.function(*arguments)
            if overwritten is not None:
                overwritten.extend(part._version > 0 for part in arguments[: len(self.sizes)])
            return returned

        return sandbox.run(lambda: self._on_points(points, call))

    def _on_points(
        self, points: Tensor, call: Callable[[list[Any]], Any], form: Callable[[Tensor], Any] | None = None
    ) -> Tensor:
        form = form or ((lambda part: part.as_subclass(Array)) if self.subject.uses_numpy else _plain)
        rows = []
        for part in points.split(self.fixed_batch) if self.fixed_batch else [points]:
            # Repeating the last point still shows whether the first depends on others.
            full = torch.cat([part, *[part[-1:]] * (self.fixed_batch - len(part))]) if self.fixed_batch else part
            returned = call(tree_map_only(Tensor, form, self._arguments(full)))
            if self.subject.uses_numpy:
                returned = tree_map_only((np.ndarray, np.generic, Array), _plain, returned)
            rows.append(torch.cat(self._rows(returned, len(full)), -1)[: len(part)])
        return torch.cat(rows) if self.fixed_batch else rows[0]

    def _arguments(self, points: Tensor) -> list[Any]:
        *inputs, columns = points.to(self.subject.dtype).split([*self.sizes, self.n_states], -1)
        inputs = [part.clone() if self.batched else part[0].clone() for part in inputs]
        return [*inputs, self.state.build(columns)] if self.state else inputs

    def _rows(self, returned: Any, batch: int) -> list[Tensor]:
        following = []
        if self.state:
            if _is_cell(self.subject.function):
                returned = tree_flatten(returned)[0][0], returned
            if not _is_pair(returned):
                raise Misfit("takes a state, so it must return the pair (output, next_state)")
            following = self.state.flatten(returned[1], batch)
            returned = returned[0]
        if not isinstance(returned, Tensor) or returned.is_complex():
            kind = "a complex tensor" if isinstance(returned, Tensor) else f"a {type(returned).__name__}"
            raise Misfit(f"returns {kind}. Wrap it so that it returns one real tensor")
        shape = tuple(returned.shape)
        width = math.prod(shape[1:] if self.batched else shape)
        has_rows = shape[:1] == (batch,) if self.batched else len(shape) <= 1 or width == max(shape)
        if not has_rows or width != (self.n_outputs or width) or not width:
            given = " and ".join(str((batch, size) if self.batched else (size,)) for size in self.sizes)
            raise Misfit(
                f"returns shape {shape} for an input of shape {given}, "
                f"but must return {self.n_outputs or 'a row of'} value{'s' * (self.n_outputs != 1)} for each point"
            )
        return [promote(returned).double().reshape(batch, width), *following]


@dataclass(frozen=True)
class Probe:
    """A convention that works, with the first call made by it."""

    convention: Convention
    points: Tensor
    values: Tensor
    steps: Steps
    overwrites_input: bool
    # What the call drew or read from outside, in words that complete "the controller ...".
    finding: str | None


def probe(
    subject: Subject, sizes: Sequence[int], n_outputs: int | None, stateful: bool, draw: Draw, *, may_batch: bool = True
) -> Probe:
    """Try the conventions in turn. If none works, the failure of the one that got furthest is reported."""
    failures: list[tuple[Steps, Exception]] = []
    watch = Watch(subject.function, subject.role, is_first=True)
    for plain in _conventions(subject, tuple(sizes), n_outputs):
        if plain.batched and not may_batch:
            continue
        # A batch of another length than the input keeps x[0] from passing for the first state.
        batch = sum(sizes) + (n_outputs or 0) + 5 if plain.any_batch else 1
        for state in _states(plain, batch) if stateful else [None]:
            convention, sandbox, overwritten = replace(plain, state=state), Sandbox(subject), list[bool]()
            points = draw(batch, convention.width)
            subject.reset()
            try:
                values = convention.run(sandbox, points, overwritten, watch)
            except TraceError:
                raise
            except Exception as failure:
                failures.append((sandbox.steps, failure))
                continue
            finding = watch.finding
            if any(steps.reads_input for steps, _ in failures) and not sandbox.steps.reads_input:
                finding = finding or ESCAPE
            return Probe(convention, points, values, sandbox.steps, any(overwritten), finding)
    if not failures:
        raise TraceError(
            f"the {subject.role} takes a second argument, which is read as its state, but the state's size cannot "
            "be found. Set `n_states` on it: a number, or a tuple of numbers for a tuple of tensors"
        )
    _, furthest = max(failures, key=lambda pair: pair[0].completed)
    raise explain(subject, furthest, sizes, has_run=False) from furthest


def _conventions(subject: Subject, sizes: tuple[int, ...], n_outputs: int | None) -> Iterator[Convention]:
    if batch := fixed_batch(subject.layers):
        yield Convention(subject, sizes, n_outputs, batched=True, any_batch=True, fixed_batch=batch)
    for batched, any_batch in (True, True), (False, False), (True, False):
        yield Convention(subject, sizes, n_outputs, batched, any_batch)


def _plain(value: Any) -> Tensor:
    tensor = to_tensor(value)
    return tensor.as_subclass(Tensor) if isinstance(tensor, Array) else tensor


def _is_pair(returned: Any) -> bool:
    return isinstance(returned, tuple | list) and len(returned) == 2


def _is_cell(function: Any) -> bool:
    """Whether it is a bare recurrent cell, which returns only its next state. Its output is the hidden vector."""
    package = type(function).forward.__module__.partition(".")[0] if isinstance(function, nn.RNNCellBase) else None
    return package in ("torch", "torch_sa")


def _states(plain: Convention, batch: int) -> Iterator[State | None]:
    """The forms that the state may have, most trusted first. None stands for no state."""
    function = plain.subject.function
    if len(arguments := examples(function)) == 2 and tensors_in(arguments[1]):
        yield State.like(arguments[1], plain.batched)
        return
    second = _second_parameter(function)
    is_required = second is not None and second.default is inspect.Parameter.empty
    if second is None or not (is_required or second.default is None):
        yield None
        return
    # Two batch sizes show which dimension of a returned state is the batch.
    returned = [_started(plain, size) for size in ((batch, batch + 1) if plain.any_batch else (1, 1))]
    if not is_required and not _is_cell(function) and returned[0] is not None and not _is_pair(returned[0]):
        yield None
        return
    declared = getattr(function, "n_states", getattr(getattr(function, "__self__", None), "n_states", None))
    if declared is not None:
        if not all(isinstance(size, int) and size >= 0 for size in tree_flatten(declared)[0]):
            raise TraceError(f"the {plain.subject.role}'s n_states must be a size or a tuple of them, not {declared!r}")
        yield State.of_sizes(declared, plain.batched)
    if not _is_cell(function) and all(map(_is_pair, returned)):
        (small, nesting), (large, _) = (tree_flatten(pair[1]) for pair in returned)
        if small and all(isinstance(part, Tensor) for part in (*small, *large)):
            pairs = (zip(one.shape, other.shape, strict=False) for one, other in zip(small, large, strict=False))
            yield State(tuple(tuple(a if a == b else -1 for a, b in pair) for pair in pairs), nesting)
    if cells := [_cell_sizes(layer) for layer in plain.subject.layers if isinstance(layer, nn.RNNCellBase)]:
        yield State.of_sizes(cells[0] if len(cells) == 1 else tuple(cells), plain.batched)
    if not is_required:
        yield None


def _cell_sizes(cell: nn.RNNCellBase) -> int | tuple[int, int]:
    has_memory_cell = len(cell.weight_hh) == 4 * cell.hidden_size
    return (cell.hidden_size, cell.hidden_size) if has_memory_cell else cell.hidden_size


def _second_parameter(function: Any) -> inspect.Parameter | None:
    function = getattr(function, "_orig_mod", function)  # torch.compile hides the signature
    try:
        parameters = inspect.signature(function.forward if isinstance(function, nn.Module) else function).parameters
    except (TypeError, ValueError):
        return None
    positional = [p for p in parameters.values() if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return positional[1] if len(positional) > 1 else None


def _started(plain: Convention, batch: int) -> Any:
    """What the subject returns for a state of None, or None if it fails."""
    sandbox = Sandbox(plain.subject)
    plain.subject.reset()

    def call() -> Any:
        x = torch.zeros((batch, *plain.sizes) if plain.batched else plain.sizes, dtype=torch.float64)
        sandbox.mark(x)
        with Intercepting(sandbox):
            return plain.subject.function(x, None)

    try:
        return sandbox.run(call)
    except TraceError:
        raise
    except Exception:
        return None
