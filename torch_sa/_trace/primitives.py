"""Calls that are recorded whole, and the ways out of torch that ATen never sees."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_sa import functional
from torch_sa._graph.nonlinearities import LeakyReLU, Nonlinearity
from torch_sa._graph.smooth import SASigmoid, SASoftplus, SATanh
from torch_sa._ren.equilibrium import equilibrium
from torch_sa._trace import indexing
from torch_sa._trace.errors import BRANCH, ESCAPE, Unsupported
from torch_sa._trace.expressions import Applied
from torch_sa._trace.recorder import Recorder
from torch_sa._trace.registry import registered_call, require_consistent
from torch_sa._trace.rules import activate
from torch_sa._trace.sandbox import Sandbox, promote, tensors_in

_ACTIVATIONS: dict[Any, Callable[..., Nonlinearity]] = {
    functional.sa_softplus: lambda c: SASoftplus(float(c)),
    functional.sa_tanh: lambda c: SATanh(float(c)),
    functional.sa_sigmoid: SASigmoid,
}
_EXITS = frozenset(
    {"item", "tolist", "numpy", "data_ptr", "storage", "untyped_storage", "apply_", "map_", "map2_"}
    | {"__array__", "__dlpack__", "__float__", "__int__", "__index__", "__complex__", "__reduce_ex__", "__deepcopy__"}
)
# These copy the numbers out of a list of tensors without any operation that could be recorded.
_CONSTRUCTORS = frozenset({"tensor", "as_tensor", "asarray", "new_tensor", "new"})
# These compare their operands' types before ATen is reached.
_STRICT = frozenset(
    {"prelu", "linalg_vecdot", "tensordot", "conv1d", "conv2d", "conv3d"}
    | {"conv_transpose1d", "conv_transpose2d", "conv_transpose3d"}
)


class Primitives(TorchFunctionMode):
    """Accompanies a sandbox, which may be a recorder."""

    def __init__(self, sandbox: Sandbox) -> None:
        super().__init__()
        self._sandbox = sandbox
        self._recorder = sandbox if isinstance(sandbox, Recorder) else None

    def __torch_function__(self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if self._sandbox.is_paused:
            return func(*args, **kwargs)
        if name in ("__repr__", "__format__"):
            with self._sandbox.paused():
                return func(*args, **kwargs)
        try:
            if func in _ACTIVATIONS:
                return self._activation(_ACTIVATIONS[func](**kwargs), args[0], lambda x: func(x, **kwargs))
            if func is registered_call:
                name = type(kwargs["function"]).__name__
                with self._sandbox.paused():
                    require_consistent(kwargs["function"])
                return self._activation(kwargs["function"], args[0], kwargs["forward"])
            if func is equilibrium:
                return self._equilibrium(*args, **kwargs)
            if name in ("one_hot", "one_hot.default") and self._meets_input(args, kwargs):
                return indexing.one_hot(*args, **kwargs)
            if name in ("__getitem__", "__setitem__") and self._meets_input(args[1]):
                return self._index(*args)
            self._guard(name, args, kwargs)
        except Unsupported as reason:
            self._sandbox.refuse(name, reason)
        if name in _STRICT:
            args = tuple(promote(part) if isinstance(part, Tensor) else part for part in args)
        return _bilinear(*args, **kwargs) if name == "bilinear" else func(*args, **kwargs)

    def _meets_input(self, *operands: Any) -> bool:
        return any(map(self._sandbox.has_met_input, tensors_in(operands)))

    def _index(self, target: Tensor, index: Any, *value: Any) -> Any:
        parts = index if isinstance(index, tuple) else (index,)
        return indexing.write(target, parts, *value) if value else indexing.read(self._sandbox, target, parts)

    def _guard(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        leaving = []
        if name in _EXITS or name == "__bool__":
            leaving = tensors_in(args)
        elif name in _CONSTRUCTORS:
            leaving = tensors_in([part for part in (*args, *kwargs.values()) if isinstance(part, list | tuple)])
        with self._sandbox.paused():
            if self._recorder and any(map(self._recorder.depends, leaving)):
                self._recorder.require_known_in(leaving)
                raise Unsupported(BRANCH if name == "__bool__" else ESCAPE)

    def _activation(self, function: Nonlinearity, x: Tensor, forward: Callable[[Tensor], Tensor]) -> Tensor:
        recorder = self._recorder
        with self._sandbox.paused():
            x, values = promote(x), None
            if recorder and recorder.follows(function, [x], [x] if recorder.depends(x) else []):
                values = activate(function, recorder.expressions, recorder.read(x))
            result = forward(operand := x.clone())
            if not isinstance(result, Tensor) or result.shape != x.shape or result.dtype != torch.float64:
                raise Unsupported("must return one number for each entry of its input, in the input's type")
            is_in_place = result is operand
            self._sandbox.adopt(result := result.clone())
            if recorder and values is not None:
                recorder.write(result, values)
        return x.copy_(result) if is_in_place else result

    def _equilibrium(
        self, offset: Tensor, feedback: Tensor, multiplier: Tensor, activations: Sequence[nn.Module]
    ) -> Tensor:
        with self._sandbox.paused():
            operands = [promote(tensor) for tensor in (offset, feedback, multiplier)]
            offset, feedback, multiplier = operands
            self._sandbox.adopt(result := equilibrium(offset, feedback, multiplier, activations).clone())
        if (recorder := self._recorder) is None or not result.numel():
            return result
        functions = {module: function_of(module, recorder) for module in set(activations)}
        with recorder.paused():
            if recorder.depends(feedback) or recorder.depends(multiplier):
                raise Unsupported("has a feedback matrix that depends on the input. Make it a constant")
            if recorder.follows("equilibrium", operands, [offset] if recorder.depends(offset) else []):
                layer = [functions[module] for module in activations], feedback.numpy(force=True)
                rows = recorder.read(offset).reshape(-1, len(activations))
                solved = [recorder.expressions.solve(*layer, multiplier.numpy(force=True), row) for row in rows]
                recorder.write(result, np.array(solved, dtype=object))
        return result


def _bilinear(input1: Tensor, input2: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """nn.Bilinear by way of the inputs' products, which all its outputs share."""
    products = (input1[..., :, None] * input2[..., None, :]).flatten(-2)
    return nn.functional.linear(products, weight.flatten(1), bias)


def function_of(module: Callable[[Tensor], Tensor], recorder: Recorder) -> Nonlinearity:
    """The scalar function that an activation module computes, hooks and overrides included, by tracing it."""
    argument = recorder.expressions.input(-1)
    with recorder.paused():
        recorder.write(v := torch.ones(1, 1, dtype=torch.float64), argument)
    with Primitives(recorder):
        y = module(v)
    with recorder.paused():
        values = [recorder.expressions.scalar(value) for value in recorder.read(y).flat]
    if values == [argument]:
        return LeakyReLU(1.0)
    if len(values) == 1 and isinstance(recipe := values[0].recipe, Applied) and recipe.sources == (argument,):
        return recipe.function
    raise Unsupported(
        f"needs one supported activation for each neuron, which {type(module).__name__} is not. "
        "Describe it with torch_sa.register_activation"
    )
