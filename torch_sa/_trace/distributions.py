"""`torch.distributions` in the thread that traces, where Python may not decide on a parameter's value."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from typing import Any

from torch import Tensor
from torch.distributions import Dirichlet, Distribution

_INITIALISE, _MODE = Distribution.__init__, vars(Dirichlet)["mode"]


def stand_ins() -> Iterator[tuple[type, str, Any]]:
    """Each class, with a member to replace and its replacement. Other threads get the original's behaviour."""
    tracer = threading.get_ident()

    def initialise(self: Distribution, *args: Any, **kwargs: Any) -> None:
        if threading.get_ident() == tracer:
            args, kwargs = args[:2], kwargs | {"validate_args": False}
        _INITIALISE(self, *args, **kwargs)

    def mode(self: Dirichlet) -> Tensor:
        return _dirichlet_mode(self.concentration) if threading.get_ident() == tracer else _MODE.fget(self)

    yield Distribution, "__init__", initialise
    yield Dirichlet, "mode", property(mode)


def _dirichlet_mode(concentration: Tensor) -> Tensor:
    """Torch selects the rows in which no entry exceeds 1, by a mask. There this divides by zero, and is undefined."""
    excess = (concentration - 1).clamp(min=0)
    return excess / excess.sum(-1, keepdim=True)
