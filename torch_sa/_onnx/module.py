"""`load_onnx`, and the modules that it returns."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_sa._onnx.patterns import fuse
from torch_sa._onnx.program import Program, Shape
from torch_sa._onnx.running import require_supported, run


def load_onnx(path: str | os.PathLike[str], *, output: str | Sequence[str] | None = None) -> nn.Module:
    """The controller in an ONNX file, as a module for `export` and `verify`, with the weights exactly as stored.

    The module maps (..., n) to (..., m) whatever batch size the file was exported with. If the file has several inputs,
    those after the first are a state, whose next values are the outputs after the first. The module is then called as
    `module(x, state) -> (y, next_state)`, with the whole state in one tensor (..., module.n_states).

    `output` names the control in a file that has other outputs, such as a sampled action or a critic's value. With a
    state it is a list: the control, and then the next value of each later input. What they do not need is not read.

    Raises ValueError, naming the operator or attribute, for whatever has no faithful translation.
    It needs the extra `onnx`. See docs/importing.md.
    """
    names = [output] if isinstance(output, str) else output
    if names is not None and not (isinstance(names, Sequence) and names and all(isinstance(n, str) for n in names)):
        raise TypeError(f"output must be the name of one of the file's outputs, or a list of names, not {output!r}")
    try:
        from torch_sa._onnx.reading import read_program
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(f"reading ONNX files needs onnx ({error}). Run: pip install onnx") from error
    try:
        program = fuse(read_program(Path(path), names))
        require_supported(program.steps)
        return (OnnxControllerWithState if len(program.inputs) > 1 else OnnxController)(program).eval()
    except ValueError as error:
        raise ValueError(f"cannot load {path}: {error}") from None


class _Imported(nn.Module):
    """Runs the graph in float64 and only on the shapes that the file declares, a fixed batch at a time if need be."""

    def __init__(self, program: Program) -> None:
        super().__init__()
        used = {*program.outputs, *(name for step in program.steps for name in step.inputs)}
        self._stored = tuple(name for name in program.constants if name in used)
        for position, name in enumerate(self._stored):
            self.register_buffer(f"stored_{position}", program.constants[name])
        self._steps, self._inputs, self._outputs = program.steps, tuple(program.inputs), program.outputs
        self._batch, self._shapes, self._result_shape = self._layout(program.inputs)
        self.n_inputs, *sizes = map(_width, self._shapes)
        self.n_outputs, self.n_states = _width(self._result_shape), sum(sizes)

    def _layout(self, inputs: dict[str, Shape]) -> tuple[int | None, list[Shape], Shape]:
        """The batch size if it is fixed, and the shapes of the inputs and first output, with None for the batch."""
        shapes = list(inputs.values())
        if any(None in shape for shape in shapes):
            if any(shape.count(None) != 1 for shape in shapes):
                raise ValueError(f"its inputs have the shapes {inputs}. Only the batch axis of each may be dynamic")
            small, large = (self._try(shapes, batch) for batch in (2, 3))
            batch, results = None, [_with_batch(one, other) for one, other in zip(small, large, strict=True)]
            if results[0].count(None) != 1:
                raise self._without_rows()
            if small[0][results[0].index(None)] != 2:
                results[0] = self._unflattened(shapes, _width(small[0]) // 2)
        else:
            batch, results = 1, self._try(shapes, 1)
            if len(shapes[0]) > 1 and all(shape[:1] == shapes[0][:1] for shape in (*shapes, *results)):
                batch = shapes[0][0] or 1
                shapes, results = ([(None, *shape[1:]) for shape in group] for group in (shapes, results))
        if results[1:] != shapes[1:]:
            raise ValueError(
                f"its inputs {list(self._inputs[1:])} are read as a state, but have the shapes {shapes[1:]}, while the "
                f"outputs {list(self._outputs[1:])}, read as the next state, have {results[1:]}"
            )
        return batch, shapes, results[0]

    def _unflattened(self, shapes: list[Shape], width: int) -> Shape:
        """The true shape of an output that lists its rows one after another, as scikit-learn's exports do."""
        generator = torch.Generator().manual_seed(0)
        rows = [torch.rand(3, _width(shape), dtype=torch.float64, generator=generator) for shape in shapes]

        def output(chosen: slice) -> Tensor:
            inputs = [_shaped(part[chosen], shape) for part, shape in zip(rows, shapes, strict=True)]
            return self._run(inputs)[self._outputs[0]].flatten().double()

        together, apart = output(slice(3)), torch.cat([output(slice(row, row + 1)) for row in range(3)])
        if not (len(together) == len(apart) == 3 * width and together.allclose(apart, equal_nan=True)):
            raise self._without_rows()
        return None, width

    def _without_rows(self) -> ValueError:
        return ValueError(f"its output {self._outputs[0]!r} does not have one row for each row of the input")

    def _try(self, shapes: list[Shape], batch: int) -> list[Shape]:
        """Run the graph once, and give its outputs' shapes."""
        values = self._run([torch.ones([size or batch for size in shape], dtype=torch.float64) for shape in shapes])
        return [tuple(values[name].shape) for name in self._outputs]

    def _run(self, inputs: list[Tensor]) -> dict[str, Tensor]:
        values = dict(zip(self._inputs, inputs, strict=True))
        for position, name in enumerate(self._stored):
            stored = self.get_buffer(f"stored_{position}")
            values[name] = stored.double() if stored.is_floating_point() else stored
        return run(self._steps, values)

    def _on_rows(self, rows: Tensor) -> Tensor:
        count = len(rows)
        if self._batch and count < self._batch:
            # Repeating the last row still lets the tracer see whether the first depends on others.
            rows = torch.cat([rows, rows[-1:].expand(self._batch - count, -1)])
        columns = rows.split(list(map(_width, self._shapes)), -1)
        values = self._run([_shaped(part, shape) for part, shape in zip(columns, self._shapes, strict=True)])
        results = zip(self._outputs, (self._result_shape, *self._shapes[1:]), strict=True)
        return torch.cat([_flat(values[name], shape, len(rows)) for name, shape in results], -1)[:count]

    def _on_points(self, points: Tensor) -> Tensor:
        """From (input, state) to (output, next state), along the last axis."""
        rows, width = points.reshape(-1, points.shape[-1]).double(), self.n_outputs + self.n_states
        parts = [self._on_rows(part) for part in rows.split(self._batch or len(rows)) if len(part)]
        results = torch.cat(parts) if parts else rows.new_zeros(0, width)
        dtype = points.dtype if points.is_floating_point() else torch.get_default_dtype()
        return results.reshape(*points.shape[:-1], width).to(dtype)

    def extra_repr(self) -> str:
        return f"n_inputs={self.n_inputs}, n_outputs={self.n_outputs}, n_states={self.n_states}"


class OnnxController(_Imported):
    """A controller read by `load_onnx`."""

    def forward(self, x: Tensor) -> Tensor:
        return self._on_points(_sized(x, self.n_inputs, "input"))


class OnnxControllerWithState(_Imported):
    """A controller with state read by `load_onnx`."""

    def forward(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        points = torch.cat([_sized(x, self.n_inputs, "input"), _sized(state, self.n_states, "state")], -1)
        y, following = self._on_points(points).split([self.n_outputs, self.n_states], -1)
        return y, following


def _sized(x: Tensor, size: int, role: str) -> Tensor:
    if x.shape[-1:] != (size,):
        raise ValueError(f"the ONNX model's {role} must have shape (..., {size}), not {tuple(x.shape)}")
    return x


def _width(shape: Shape) -> int:
    return math.prod(size for size in shape if size is not None)


def _with_batch(one: Shape, other: Shape) -> Shape:
    return tuple(size if size == changed else None for size, changed in zip(one, other, strict=True))


def _shaped(rows: Tensor, shape: Shape) -> Tensor:
    sizes = [size for size in shape if size is not None]
    return rows.reshape(len(rows), *sizes).movedim(0, shape.index(None)) if None in shape else rows.reshape(sizes)


def _flat(value: Tensor, shape: Shape, batch: int) -> Tensor:
    has_batch = None in shape and batch > 1  # a bare Squeeze drops the axis of a batch of one
    return (value.movedim(shape.index(None), 0) if has_batch else value).reshape(batch, _width(shape)).double()
