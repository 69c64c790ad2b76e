"""What an equilibrium layer needs to know of its activation modules."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from torch_sa._activations import SASigmoid, SASoftplus, SATanh
from torch_sa._ren.solver import value_and_slope
from torch_sa._ren.splitting import Elementwise
from torch_sa._trace.registry import description
from torch_sa.functional import _tanh_slope

# Writes an activation of its first argument into the second. It need be right only for finite inputs.
Writer = Callable[[Tensor, Tensor], object]

# The modules whose function is fixed by their type and these attributes.
_SETTINGS: dict[type[nn.Module], tuple[str, ...]] = {
    nn.Identity: (),
    nn.ReLU: (),
    nn.ReLU6: ("min_val", "max_val"),
    nn.LeakyReLU: ("negative_slope",),
    nn.Hardtanh: ("min_val", "max_val"),
    nn.Tanh: (),
    nn.Sigmoid: (),
    nn.Softplus: ("beta",),
    SASoftplus: ("c",),
    SATanh: ("c",),
    SASigmoid: (),
}


def slope_limit(activation: nn.Module) -> float:
    """The s for which every slope of the activation lies in [0, s]. Raises if none is known."""
    if isinstance(activation, type):
        raise TypeError(f"an equilibrium layer's activation must be an instance, such as {activation.__name__}()")
    if function := description(activation):
        low, high = function.slope_limits()
        if not (low >= 0 and 0 < high < math.inf):
            raise ValueError(f"an equilibrium layer needs a rising activation of bounded slope, not {activation!r}")
        return float(high.upper())
    if type(activation) not in _SETTINGS:
        names = ", ".join(kind.__name__ for kind in _SETTINGS)
        raise TypeError(f"an equilibrium layer's activation must be registered or one of {names}; got {activation!r}")
    if isinstance(activation, nn.LeakyReLU) and not 0 <= activation.negative_slope <= 1:
        raise ValueError(f"an equilibrium layer needs a negative slope in [0, 1], not {activation!r}")
    if isinstance(activation, nn.Softplus) and not (activation.beta > 0 and activation.threshold >= 20):
        raise ValueError(f"an equilibrium layer needs a positive beta and a threshold of 20 or more: {activation!r}")
    if isinstance(activation, SATanh):
        return activation.c
    return 0.25 if isinstance(activation, nn.Sigmoid | SASigmoid) else 1.0


class Neurons:
    """One activation for each column of a tensor of shape (..., n), with a single call for all that are alike."""

    def __init__(self, activations: Sequence[nn.Module]) -> None:
        modules = list(activations)
        kinds = {module: _kind(module) for module in dict.fromkeys(modules)}
        limits = {module: slope_limit(module) for module in kinds}
        self._limits = [limits[module] for module in modules]
        functions = {module: _function(module) for module in kinds}
        self._modules, self._kinds = modules, kinds
        self.are_stock = not any(kind is module for module, kind in kinds.items())
        self._functions = list({kind: functions[module] for module, kind in kinds.items()}.values())
        if len(self._functions) > 1:
            columns = [[i for i, m in enumerate(modules) if kinds[m] == kind] for kind in dict.fromkeys(kinds.values())]
            # The solver differentiates through these indices even under inference mode.
            with torch.inference_mode(False):
                self._columns = [torch.tensor(group) for group in columns]
                self._order = torch.cat(self._columns).argsort()

    def slopes(self, device: torch.device) -> Tensor:
        """Each column's slope limit, in float64."""
        return torch.tensor(self._limits, dtype=torch.float64, device=device)

    def writers(self, like: Tensor) -> list[Writer]:
        """Each column's activation in as few kernels as can be, for vectors like this one."""
        alike = {kind: module for module, kind in self._kinds.items()}
        writers = {kind: _writer(module, like) for kind, module in alike.items()}
        by_module = {module: writers[kind] for module, kind in self._kinds.items()}
        return [by_module[module] for module in self._modules]

    def slope(self, v: Tensor) -> Tensor:
        """The derivative at a detached v."""
        return _tanh_slope(v, self._limits[0]) if self._all_plain_tanh() else value_and_slope(self, v)[1]

    def centred(self, like: Tensor) -> Elementwise | None:
        """A short way to the activations less v times half their slope limits, if there is one."""
        if not self._all_plain_tanh():
            return None
        square, half = like.new_tensor([self._limits[0] ** -2, self._limits[0] / 2])
        # Where v^2 overflows, the activation is lost in the rounding of the other term anyway.
        return lambda v: torch.addcmul(square, v, v).rsqrt_().sub_(half).mul_(v)

    def _all_plain_tanh(self) -> bool:
        return len(self._functions) == 1 and _is_plain_tanh(self._modules[0])

    def __call__(self, v: Tensor) -> Tensor:
        if len(self._functions) <= 1:
            return self._functions[0](v) if self._functions else v
        parts = [function(v[..., group]) for function, group in zip(self._functions, self._columns, strict=True)]
        return torch.cat(parts, -1)[..., self._order]


def _is_altered(activation: nn.Module) -> bool:
    """Whether this instance may compute something other than its class does. It must then be called itself."""
    return bool(activation._forward_hooks or activation._forward_pre_hooks or "forward" in vars(activation))


def _kind(activation: nn.Module) -> Hashable:
    settings = None if _is_altered(activation) else _SETTINGS.get(type(activation))
    if settings is None:
        return activation
    kind: type = type(activation)
    return kind, tuple(getattr(activation, name) for name in settings)


def _is_plain_tanh(activation: nn.Module) -> bool:
    """Whether it is the default activation, with a c that float32 can hold."""
    return type(activation) is SATanh and 1e-6 <= activation.c <= 1e6 and not _is_altered(activation)


def _writer(activation: nn.Module, like: Tensor) -> Writer:
    if _is_plain_tanh(activation):
        knee, root = like.new_tensor(1 / slope_limit(activation)), torch.empty_like(like)
        return lambda v, out: torch.div(v, torch.hypot(v, knee, out=root), out=out)
    if type(activation) is nn.ReLU and not _is_altered(activation):
        return lambda v, out: torch.threshold(v, 0.0, 0.0, out=out)
    function = _function(activation)
    return lambda v, out: out.copy_(function(v))


def _function(activation: nn.Module) -> Elementwise:
    if type(activation) is nn.Softplus and not _is_altered(activation):
        # At torch's threshold of 20 the function drops by 2e-9, which can leave the equation without a solution.
        return partial(nn.functional.softplus, beta=activation.beta, threshold=40.0)
    if getattr(activation, "inplace", False) or type(activation) is nn.Identity:
        return lambda v: activation(v.clone())
    return activation
