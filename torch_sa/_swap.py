"""A copy of an existing model with semialgebraic activations in place of torch's."""

import copy
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_sa._activations import SASigmoid, SASoftplus, SATanh
from torch_sa._cells import SAGRUCell, SALSTMCell

_COUNTERPARTS: dict[type[nn.Module], type[nn.Module]] = {
    nn.Tanh: SATanh,
    nn.Sigmoid: SASigmoid,
    nn.Softplus: SASoftplus,
    nn.LSTMCell: SALSTMCell,
    nn.GRUCell: SAGRUCell,
}

# Torch's operations that are, or contain, one of the three activations.
_TRANSCENDENTAL = frozenset(
    {"tanh", "sigmoid", "expit", "softplus", "lstm", "lstm_cell", "gru", "gru_cell", "rnn_tanh", "rnn_tanh_cell"}
    | {"special_expit", "log_sigmoid", "silu", "mish", "glu", "tanhshrink"}
)


@dataclass(frozen=True)
class SwapReport:
    """What `swap_activations` changed, and how far the outputs moved on the inputs that it was given.

    Attributes:
        swapped: the names of the modules that were replaced.
        remaining: what ran on the inputs and could not be replaced, such as `torch.tanh` or `nn.LSTM`.
        max_change, rms_change: how far the outputs moved, in eval mode.
        rms_output: the size of the original outputs, for comparison.
    """

    swapped: tuple[str, ...]
    remaining: tuple[str, ...]
    max_change: float
    rms_change: float
    rms_output: float

    def __str__(self) -> str:
        lines = [
            f"Swapped: {', '.join(self.swapped) or 'nothing'}",
            f"Outputs moved by at most {self.max_change:.3g} (RMS {self.rms_change:.3g}, "
            f"on outputs of RMS {self.rms_output:.3g})",
        ]
        return "\n".join([*lines, f"Could not swap: {', '.join(self.remaining)}"] if self.remaining else lines)


def swap_activations(model: nn.Module, *inputs: Any) -> tuple[nn.Module, SwapReport]:
    """A copy of the model with semialgebraic activations and cells, and a `SwapReport` comparing them on `inputs`.

    `nn.Tanh`, `nn.Sigmoid`, `nn.Softplus`, `nn.LSTMCell` and `nn.GRUCell` are swapped. Calls such as `torch.tanh` are
    part of the model's code and stay; those that run on `inputs` are named in the report and in a warning. The
    comparison is made in eval mode, and the model itself is left as it was.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"swap_activations takes an nn.Module, not {type(model).__name__}")
    if not inputs:
        raise TypeError("swap_activations needs example inputs, on which it measures how far the outputs move")
    result, swapped = _copy(model), []
    for name, module in result.named_modules():
        if _swap(module):
            swapped.append(name or type(model).__name__)
    before, _ = _run(model, inputs)
    after, remaining = _run(result, inputs)
    if remaining:
        warnings.warn(
            f"could not swap {', '.join(remaining)}; use torch_sa's layers or torch_sa.functional there", stacklevel=2
        )
    change = after - before
    return result, SwapReport(tuple(swapped), remaining, float(change.abs().max()), _rms(change), _rms(before))


def _swap(module: nn.Module) -> bool:
    """Change the module's class in place, which keeps its parameters, hooks and mode, and every reference to it."""
    counterpart = _COUNTERPARTS.get(type(module))
    if counterpart is None or (isinstance(module, nn.Softplus) and not module.beta > 0):
        return False
    c = (math.log(2) / module.beta) ** 2 if isinstance(module, nn.Softplus) else 1.0
    module.__class__ = counterpart
    if isinstance(module, SASoftplus):
        del module.beta, module.threshold
    if isinstance(module, SASoftplus | SATanh):
        module.c = c
    return True


def _copy(model: nn.Module) -> nn.Module:
    """A deep copy, also of a model that holds a computed tensor, as pruning and the hook form of weight norm do."""
    held = (value for module in model.modules() for value in (*vars(module).values(), *module.buffers(recurse=False)))
    return copy.deepcopy(model, {id(t): t.detach().clone() for t in held if isinstance(t, Tensor) and not t.is_leaf})


class _Watch(TorchFunctionMode):
    """Notes each transcendental activation that runs, with the module that calls it."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.found: dict[str, None] = {}
        self._callers = [type(model).__name__]
        for name, module in model.named_modules():
            if name:
                module.register_forward_pre_hook(self._entering(name))
                module.register_forward_hook(self._leave)

    def _entering(self, name: str) -> Callable[..., None]:
        return lambda *_: self._callers.append(name)

    def _leave(self, *_: Any) -> None:
        self._callers.pop()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").rstrip("_")
        if name in _TRANSCENDENTAL:
            self.found[f"{name} in {self._callers[-1]}"] = None
        return func(*args, **(kwargs or {}))


def _run(model: nn.Module, inputs: tuple[Any, ...]) -> tuple[Tensor, tuple[str, ...]]:
    """All outputs of a throw-away copy in eval mode as one vector, and the transcendental activations that ran."""
    model = _copy(model).eval()
    arguments = [value.detach().clone() if isinstance(value, Tensor) else value for value in inputs]
    with torch.no_grad(), _Watch(model) as watch:
        output = model(*arguments)
    parts = [tensor.double().flatten() for tensor in _tensors(output) if tensor.numel()]
    if not parts:
        raise ValueError("the model returned no numbers to compare on these inputs")
    return torch.cat(parts), tuple(watch.found)


def _tensors(output: Any) -> Iterator[Tensor]:
    if isinstance(output, Tensor):
        yield output
    elif isinstance(output, Mapping | tuple | list):
        for part in output.values() if isinstance(output, Mapping) else output:
            yield from _tensors(part)


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())
