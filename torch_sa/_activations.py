"""The semialgebraic activations as modules."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torch_sa import functional


class _WithConstant(nn.Module):
    """An activation shaped by a constant c, which is a Python float so that casting the module cannot round it.

    The constant travels in the state dict, so loading restores the function that was saved. A state dict without it,
    such as that of the same network with torch's own activation, loads too and leaves c as it is.
    """

    _key: ClassVar[str]
    c: float

    def __init__(self, c: float) -> None:
        super().__init__()
        self.c = c

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "c":
            value = functional._checked(value)
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        return f"c={self.c}"

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + self._key] = torch.tensor(self.c, dtype=torch.float64, device="cpu")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if prefix + self._key in state_dict:
            self.c = float(state_dict.pop(prefix + self._key))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class SASoftplus(_WithConstant):
    """x/2 + sqrt(c + x^2/4), a semialgebraic stand-in for `nn.Softplus`. The default c matches its value at zero.

    Attributes:
        c: a positive Python float, which is not trained. It is saved in the state dict. A state dict without it, such
            as that of the same network with torch's activation, also loads and leaves c unchanged.
    """

    _key = "sa_softplus_c"

    def __init__(self, c: float = math.log(2) ** 2) -> None:
        super().__init__(c)

    def forward(self, x: Tensor) -> Tensor:
        """`sa_softplus` of each entry."""
        return functional.sa_softplus(x, self.c)


class SATanh(_WithConstant):
    """c x / sqrt(1 + (c x)^2), a semialgebraic stand-in for `nn.Tanh`. Its largest slope is c, at zero.

    Attributes:
        c: a positive Python float, which is not trained. It is saved in the state dict. A state dict without it, such
            as that of the same network with torch's activation, also loads and leaves c unchanged.
    """

    _key = "sa_tanh_c"

    def __init__(self, c: float = 1.0) -> None:
        super().__init__(c)

    def forward(self, x: Tensor) -> Tensor:
        """`sa_tanh` of each entry."""
        return functional.sa_tanh(x, self.c)


class SASigmoid(nn.Module):
    """(1 + SATanh(x / 2)) / 2, a semialgebraic stand-in for `nn.Sigmoid` with the same value and slope at zero."""

    def forward(self, x: Tensor) -> Tensor:
        """`sa_sigmoid` of each entry."""
        return functional.sa_sigmoid(x)
