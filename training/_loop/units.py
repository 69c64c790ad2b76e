"""Training in units that suit the data, whatever the user's are.

The layers that read the measurements, and those that write the inputs, are made to work on deviations of size about 1.
That is only a change of their weights' coordinates: the module's function stays the same, and so does any clamp or
normaliser of its own. One learning rate and the usual initialisation then suit every problem.
"""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map

from torch_sa import REN, EquilibriumLayer, SAGRUCell, SALSTMCell

# From measurements and memory to inputs and the next memory.
Step = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_CELLS = (nn.RNNCell, nn.GRUCell, nn.LSTMCell, SAGRUCell, SALSTMCell)
# By kind of layer, the weights that multiply its argument, each with the bias that is added to the product.
_READS: dict[type, dict[str, str]] = {
    nn.Linear: {"weight": "bias"},
    **dict.fromkeys(_CELLS, {"weight_ih": "bias_ih"}),  # noqa: RUF024
    **dict.fromkeys((nn.RNN, nn.GRU, nn.LSTM), {"weight_ih_l0": "bias_ih_l0"}),  # noqa: RUF024
    **dict.fromkeys((REN, EquilibriumLayer), {"B2": "bx", "D12": "bv", "D22": "by"}),  # noqa: RUF024
}
# The weights that give its output, and their bias.
_WRITES: dict[type, tuple[tuple[str, ...], str]] = {
    nn.Linear: (("weight",), "bias"),
    **dict.fromkeys((REN, EquilibriumLayer), (("C2", "D21", "D22"), "by")),
}
# A size is awkward beyond this factor from 1, and an offset beyond so many sizes.
_AWKWARD = 4.0
_ROWS, _NEWTON_STEPS = 1024, 12


class Scaling:
    """While attached, the layer reads (argument - read_offset) / read_size, and its output is likewise mapped back."""

    def __init__(self, layer: nn.Module) -> None:
        self.layer = layer
        # Offsets and sizes, if that side is scaled.
        self.reads: tuple[Tensor, Tensor] | None = None
        self.writes: tuple[Tensor, Tensor] | None = None
        self._hooks: list[Any] = []

    @property
    def is_awkward(self) -> bool:
        """Whether weights that were drawn without regard to the units are likely to be useless."""
        sizes = torch.cat([size for _, size in filter(None, (self.reads, self.writes))])
        is_shifted = self.reads is not None and (self.reads[0].abs() > self.reads[1]).any()
        return bool(is_shifted or ((sizes > _AWKWARD) | (sizes < 1 / _AWKWARD)).any())

    def measure_reads(self, offset: Tensor, values: Tensor, may_add_bias: bool) -> None:
        """Take the units from the values of the argument. Columns of zeros are left as they are."""
        names = {weight: bias for weight, bias in _READS[type(self.layer)].items() if self._has(weight)}
        if self._is_trainable(*names):
            offset = self._possible(offset, spread(values - offset), list(names.values()), may_add_bias)
            self.reads = offset, self._rounded(spread(values - offset))

    def measure_writes(self, offset: Tensor, size: Tensor, may_add_bias: bool) -> None:
        weights, bias = _WRITES[type(self.layer)]
        if self._is_trainable(*filter(self._has, weights)):
            self.writes = self._possible(offset, size, [bias], may_add_bias), self._rounded(size)

    def attach(self) -> None:
        self._convert_reads(1)
        self._convert_writes(1)
        self._hooks = [self.layer.register_forward_pre_hook(self.read), self.layer.register_forward_hook(self.write)]

    def detach(self) -> None:
        for hook in self._hooks:
            hook.remove()
        self._convert_writes(-1)
        self._convert_reads(-1)

    def read(self, _: nn.Module, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        return arguments if self.reads is None else ((arguments[0] - self.reads[0]) / self.reads[1], *arguments[1:])

    def write(self, _: nn.Module, __: Any, output: Any) -> Any:
        if self.writes is None:
            return output
        return _with_first(output, self.writes[0] + self.writes[1] * tree_leaves(output)[0])

    @property
    def _owner(self) -> nn.Module:
        return self.layer.weights if isinstance(self.layer, REN | EquilibriumLayer) else self.layer

    def _has(self, name: str) -> bool:
        weight = getattr(self._owner, name, None)
        return isinstance(weight, Tensor) and weight.numel() > 0

    def _is_trainable(self, *names: str) -> bool:
        return all(self._has(name) and getattr(self._owner, name).requires_grad for name in names)

    def _rounded(self, size: Tensor) -> Tensor:
        """Powers of two, which make the change exact. A bound on the gain is in the user's units, so they stay."""
        return torch.ones_like(size) if getattr(self._owner, "lipschitz", None) else size.log2().round().exp2()

    def _possible(self, offset: Tensor, size: Tensor, biases: list[str], may_add_bias: bool) -> Tensor:
        """The offset, or zeros if the layer has no biases to hold it."""
        layer, is_needed = self.layer, may_add_bias and bool((offset.abs() > _AWKWARD * size).any())
        if is_needed and isinstance(layer, nn.Linear) and layer.bias is None:
            layer.bias = nn.Parameter(layer.weight.new_zeros(layer.out_features))
        if is_needed and isinstance(layer, nn.RNNCellBase) and not layer.bias:
            layer.bias_ih, layer.bias_hh = (nn.Parameter(layer.weight_ih.new_zeros(len(layer.weight_ih))) for _ in "ih")
            layer.bias = True
        if self._is_trainable(*biases) and not getattr(self._owner, "keep_origin", False):
            return offset
        if is_needed:
            cure = "drop keep_origin" if getattr(self._owner, "keep_origin", False) else "give it trainable biases"
            warnings.warn(
                f"the operating point is far from zero, but the controller's {type(layer).__name__} cannot shift "
                f"its values, and may not learn; {cure}, or state the plant in deviations",
                stacklevel=2,
            )
        return torch.zeros_like(offset)

    @torch.no_grad()
    def _convert_reads(self, sign: int) -> None:
        if self.reads is None:
            return
        (offset, size), layer = self.reads, self.layer
        for name, bias in _READS[type(layer)].items():
            if self._has(name):
                weight = getattr(self._owner, name)
                weight.div_(size if sign < 0 else 1)
                if offset.any():
                    matrix = layer.matrices()[name] if isinstance(layer, REN | EquilibriumLayer) else weight
                    getattr(self._owner, bias).add_(sign * matrix.double() @ offset.double())
                weight.mul_(size if sign > 0 else 1)

    @torch.no_grad()
    def _convert_writes(self, sign: int) -> None:
        if self.writes is None:
            return
        (offset, size), (weights, name) = self.writes, _WRITES[type(self.layer)]
        for weight in filter(self._has, weights):
            getattr(self._owner, weight).div_(size[:, None] ** sign)
        if self._has(name):
            bias = getattr(self._owner, name)
            bias.copy_((bias - offset) / size if sign > 0 else offset + size * bias)


def spread(rows: Tensor) -> Tensor:
    """Each column's root mean square, or 1 if it has none."""
    size = rows.square().mean(dim=0).sqrt()
    return torch.where(size > 0, size, 1.0)


@torch.no_grad()
def scalings(
    module: nn.Module, step: Step, seen: Tensor, n_memory: int, held: Tensor, input_size: Tensor, may_add_bias: bool
) -> list[Scaling]:
    """Those of the module's outer layers, not yet attached. `step` calls the module.

    `seen` holds typical measurements, of which the first is at rest. There the input is `held`.
    """
    found, seen = {layer: Scaling(layer) for layer in _plain_layers(module)}, seen[seen.isfinite().all(dim=1)]
    seen, generator = seen[:: max(len(seen) // _ROWS, 1)], torch.Generator().manual_seed(0)

    def noise(like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=generator).to(like)

    # What is the same under other outputs of all layers and another memory is a fixed function of the measurements.
    first, second = (
        _calls(found, step, seen, noise(seen.new_zeros(len(seen), n_memory)), lambda _, out: tree_map(noise, out))[0]
        for _ in range(2)
    )
    for (layer, values, _), (_, others, _) in zip(first, second, strict=False):
        values, others = values.reshape(-1, values.shape[-1]), others.reshape(-1, others.shape[-1])
        if len(values) == len(seen) and not found[layer].reads and values.shape == others.shape:
            values = torch.where(((values == others) & values.isfinite()).all(dim=0), values, 0)
            if (values != values[0]).any():
                found[layer].measure_reads(values[0], values, may_add_bias)
    for layer, offset, size in _outputs(found, step, seen[:1], seen.new_zeros(1, n_memory), held[0], input_size):
        found[layer].measure_writes(offset, size, may_add_bias)
    if may_add_bias and not found and (seen[0].abs() > _AWKWARD * spread(seen - seen[0])).any():
        warnings.warn(
            "the operating point is far from zero, and the controller has no layer that training can shift; "
            "unless it subtracts that point itself, begin and end it with nn.Linear",
            stacklevel=2,
        )
    return [scaling for scaling in found.values() if scaling.reads or scaling.writes]


@torch.no_grad()
def aim(module: nn.Module, attached: list[Scaling], call: Callable[[], Any], held: Tensor) -> None:
    """Move the bias of the last layer of the input's size, so that in `call` the layer gives what holds the plant."""
    outputs: list[tuple[Any, Tensor]] = []
    writes = {scaling.layer: scaling.writes for scaling in attached if scaling.writes}
    with ExitStack() as hooks:
        for layer in module.modules():
            if layer in writes or isinstance(layer, nn.Linear):
                hooks.enter_context(
                    layer.register_forward_hook(lambda *run: outputs.append((run[0], tree_leaves(run[2])[0].clone())))
                )
        call()
    for layer, output in [each for each in outputs if each[1].numel() == len(held)][-1:]:
        bias = layer.bias if isinstance(layer, nn.Linear) else getattr(layer.weights, "by", None)
        if bias is not None and bias.requires_grad:
            wanted, size = writes.get(layer, (held.to(output), 1))
            bias += (wanted - output.flatten()) / size


def _plain_layers(module: nn.Module) -> list[nn.Module]:
    """Those of a known kind, with no hooks, whose weights are their own and are not all frozen."""
    uses = Counter(id(weight) for _, weight in module.named_parameters(remove_duplicate=False))
    return [
        layer
        for layer in module.modules()
        if type(layer) in _READS
        and not (layer._forward_hooks or layer._forward_pre_hooks or getattr(layer, "bidirectional", False))
        and all(uses[id(weight)] == 1 for weight in layer.parameters())
        and any(weight.requires_grad for weight in layer.parameters())
    ]


def _with_first(output: Any, first: Tensor) -> Any:
    return first if isinstance(output, Tensor) else (first, *output[1:])


def _calls(
    layers: Any, step: Step, seen: Tensor, memory: Tensor, replacement: Callable[[int, Any], Any]
) -> tuple[list[tuple[nn.Module, Tensor, Tensor]], Tensor]:
    """Each call's layer, argument and own output, and the step's inputs, if the calls' outputs are replaced."""
    calls: list[tuple[nn.Module, Tensor, Tensor]] = []

    def record(layer: nn.Module, arguments: tuple[Tensor, ...], output: Any) -> Any:
        if not arguments:
            return output
        calls.append((layer, arguments[0].detach().clone(), tree_leaves(output)[0].detach()))
        return replacement(len(calls) - 1, output)

    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_hook(record))
        return calls, step(seen, memory)[0]


def _outputs(
    layers: Any, step: Step, at: Tensor, memory: Tensor, held: Tensor, input_size: Tensor
) -> list[tuple[nn.Module, Tensor, Tensor]]:
    """The last layers, each with the output that gives `held`, and the change that moves the input by its size."""
    calls = _calls(layers, step, at, memory, lambda _, output: tree_map(torch.clone, output))[0]
    runs, given = Counter(layer for layer, *_ in calls), [output for *_, output in calls]

    @torch.enable_grad()
    def linearise(outputs: list[Tensor]) -> tuple[Tensor, dict[int, Tensor]]:
        """The miss, and its slopes in the outputs of those calls that reach the input through no other."""
        leaves = [output.detach().requires_grad_() for output in outputs]
        miss = _calls(layers, step, at, memory, lambda k, output: _with_first(output, leaves[k].clone()))[1][0]
        miss = (miss - held) / input_size
        if not (leaves and miss.requires_grad):
            return miss, {}
        rows = [torch.autograd.grad(entry, leaves, retain_graph=True, allow_unused=True) for entry in miss]
        last = [k for k, (layer, *_) in enumerate(calls) if type(layer) in _WRITES and given[k].numel() <= len(held)]
        return miss, {k: torch.stack([row[k].flatten() for row in rows]) for k in last if rows[0][k] is not None}

    zeros = [torch.zeros_like(output) for output in given]
    # Behind a clamp in the user's units, zero has no slope.
    aimed = [held.to(zero).view_as(zero) if zero.numel() == len(held) else zero for zero in zeros]
    for outputs in zeros, aimed, given:
        for _ in range(_NEWTON_STEPS):
            miss, slopes = linearise(outputs)
            if not (slopes and miss.isfinite().all() and all(slope.isfinite().all() for slope in slopes.values())):
                break
            sizes = {k: 1 / slope.abs().amax(dim=0) for k, slope in slopes.items()}
            if not all(size.isfinite().all() for size in sizes.values()):
                break
            # A layer that runs twice, as in net(y) - net(0), has no one offset.
            free = [k for k in slopes if runs[calls[k][0]] == 1]
            if not free or (miss.abs() <= 1e-2 + 1e-6 * held.abs() / input_size).all():
                return [(calls[k][0], outputs[k].flatten() * (k in free), sizes[k]) for k in slopes]
            moves = torch.linalg.pinv(torch.cat([slopes[k] * sizes[k] for k in free], dim=1).double()) @ miss
            for k, move in zip(free, moves.split([len(sizes[k]) for k in free]), strict=True):
                outputs[k] = outputs[k] - (move * sizes[k]).to(outputs[k]).view_as(outputs[k])
    return []
