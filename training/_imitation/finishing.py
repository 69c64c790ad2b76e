"""The two corrections that turn a trained network into a controller."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor, nn

from torch_sa._shared import Floats
from training._arrays import numbers
from training._imitation.modules import act, example, last_layer, working_copy
from training._imitation.task import read_limits
from training._loop.policy import Policy

_DITHERS = 4096


def pin_output(module: nn.Module, at: Any, value: Any = 0.0) -> nn.Module:
    """A copy of a module without state, whose output at the input `at` is `value`.

    With h the last linear layer's input there, its weights W and bias b change by the solution of

        minimise max |dW| + max |db|  subject to  (W + dW) h + b + db = value.

    A module that does not end in a trainable `nn.Linear` is followed by a constant shift instead.
    """
    module = working_copy(module)
    point = torch.from_numpy(numbers(at, "at")).reshape(1, -1)
    output, target = _in_float64(module, point), torch.from_numpy(numbers(value, "value")).flatten()
    if len(target) not in (1, len(output)):
        raise ValueError(f"value must be one number or one for each of the {len(output)} outputs, not {len(target)}")
    if not output.isfinite().all():
        raise ValueError(f"the module's output is {output.tolist()}, which cannot be corrected")
    if (output == target).all():
        return module
    last = last_layer(module, point)
    if last and all(weight.requires_grad for weight in last.parameters()):
        hidden = _hidden(module, last, point)
        if last.bias is not None or hidden.any():
            _correct(last, hidden, target)
            return module
    return nn.Sequential(module, Shift((target - output).to(example(module)))).eval()


class Shift(nn.Module):
    """Adds a constant."""

    def __init__(self, bias: Tensor) -> None:
        super().__init__()
        self.bias = nn.Parameter(bias)

    def forward(self, u: Tensor) -> Tensor:
        return u + self.bias


def _in_float64(module: nn.Module, point: Tensor) -> Tensor:
    with torch.no_grad():
        return act(copy.deepcopy(module).cpu().double(), point)[0]


def _hidden(module: nn.Module, last: nn.Linear, point: Tensor) -> Tensor:
    seen: list[Tensor] = []
    with last.register_forward_pre_hook(lambda _, arguments: seen.append(arguments[0].flatten())):
        _in_float64(module, point)
    return seen[0]


def _correct(layer: nn.Linear, hidden: Tensor, target: Tensor) -> None:
    """A unit of max |dW| moves the output by sum |h| and a unit of max |db| by 1, so the better one does it all."""
    weight, reach = layer.weight.detach().cpu().double(), hidden.abs().sum()
    if layer.bias is None or reach > 1:
        bias = 0 if layer.bias is None else layer.bias.detach().cpu().double()
        weight = weight + torch.outer(target - weight @ hidden - bias, hidden.sign() / reach)
    _round(layer, weight, hidden, target)


def _round(layer: nn.Linear, weight: Tensor, hidden: Tensor, target: Tensor) -> None:
    """Store the weight, and the bias that meets the target with it.

    Plain rounding to float32 would miss by 1e-7, and a weak gain magnifies that into a visible offset of the
    equilibrium. So among many matrices that differ only in the last digits, each row takes the one that misses least.
    """
    dtype, generator = layer.weight.dtype, torch.Generator().manual_seed(0)
    for i, (row, wanted) in enumerate(zip(weight, target.expand(len(weight)), strict=True)):
        # The nudges must be able to make up for the last place of a bias that is larger than the other terms.
        ulps = 16 + (wanted / (row.abs() @ hidden.abs())).abs().nan_to_num().clamp(max=1000)
        nudges = ulps * (2 * torch.rand(_DITHERS, len(row), generator=generator, dtype=torch.float64) - 1)
        nudges[0] = 0
        rows = (row * (1 + nudges * torch.finfo(dtype).eps)).to(dtype)
        needed = wanted - rows.double() @ hidden
        biases = torch.zeros_like(needed) if layer.bias is None else needed.to(dtype)
        best = (needed - biases).abs().argmin()
        with torch.no_grad():
            layer.weight[i] = rows[best]
            if layer.bias is not None:
                layer.bias[i] = biases[best]


class Saturation(nn.Module):
    """Limits that differ between the inputs. They stay exact whatever type the module is converted to."""

    def __init__(self, low: list[float], high: list[float]) -> None:
        super().__init__()
        self.low, self.high = low, high

    def forward(self, u: Tensor) -> Tensor:
        limits = zip(u.unbind(-1), self.low, self.high, strict=True)
        return torch.stack([entry.clamp(low, high) for entry, low, high in limits], -1)

    def extra_repr(self) -> str:
        return f"low={self.low}, high={self.high}"


class SaturatedWithState(nn.Module):
    """A module with state whose output is clamped. Its own state is one tensor, by default zero."""

    def __init__(self, policy: Policy, low: Floats, high: Floats) -> None:
        super().__init__()
        self.policy, self.n_states = policy, policy.n_memory
        self.clamp = Saturation(low.tolist(), high.tolist())

    def forward(self, y: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        state = y.new_zeros(*y.shape[:-1], self.n_states) if state is None else state
        rows = self.policy(torch.cat([y, state], -1).reshape(-1, y.shape[-1] + self.n_states))
        u, following = rows.reshape(*y.shape[:-1], -1).split([len(self.clamp.low), self.n_states], -1)
        return self.clamp(u), following


def saturate(module: nn.Module, u_min: Any = None, u_max: Any = None) -> nn.Sequential:
    """A copy of the module, followed by a clamp. Each limit is a number, one number for each output, or absent."""
    low, high = (side.tolist() for side in read_limits(u_min, u_max))
    clamp = nn.Hardtanh(low[0], high[0]) if len(set(low)) == len(set(high)) == 1 else Saturation(low, high)
    return nn.Sequential(working_copy(module), clamp).eval()
