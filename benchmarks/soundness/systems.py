"""Seeded random loops that are uncertain, sampled, run in float32 or built on one function, and their simulation.

The simulation runs the torch modules themselves, and nothing of `verify`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.soundness.loops import ACTIVATIONS, Loop, Random, base, unit
from verify import Plant

FINE_SUBSTEPS = 24
_WIDE = torch.from_numpy(np.random.default_rng(0).normal(size=(3, 18)) * [[5], [1], [1]])


def _solve(v: Tensor) -> Tensor:
    rows = [torch.stack([3 + v[..., 0], v[..., 1]], -1), torch.stack([v[..., 2] / 2, 3 - v[..., 0]], -1)]
    return torch.linalg.solve(torch.stack(rows, -2), v[..., :2, None])[..., 0]


# Each is a function of three numbers.
SMOOTH: dict[str, Callable[[Tensor], Tensor]] = {
    "GELU": lambda v: functional.gelu(v) + functional.gelu(-v, approximate="tanh") / 2,
    "ELU": functional.elu,
    "Mish": functional.mish,
    "LayerNorm": lambda v: functional.layer_norm(v, (3,), eps=0.1),
    "softmax": lambda v: v.softmax(-1),
    "atan": torch.atan,
    "atan2": lambda v: torch.atan2(v[..., :2], 1 + v[..., 1:]),
    "asin": lambda v: torch.asin(v / 2),
    "sinh": torch.sinh,
    "cosh": torch.cosh,
    "solve": _solve,
    "cross": lambda v: torch.linalg.cross(v, v.roll(1, -1)),
}
SWITCHES: dict[str, Callable[[Tensor], Tensor]] = {
    "where": lambda v: torch.where(v[..., :1] > 0, v[..., 1:], 0.2 - v[..., 1:]),
    "sign": torch.sign,
    "%": lambda v: v % 0.7,
    "round": lambda v: torch.round(2 * v) / 2,
    "wrap before a network": lambda v: torch.tanh(torch.cat([v[..., :1] % 0.2, v[..., 1:]], -1) @ _WIDE) @ _WIDE.T / 20,
    "argmax": lambda v: v.argmax(-1, keepdim=True).to(v.dtype),
}


@dataclass
class System:
    """A loop, plus an `effect` of the state and the uncertain values. Each of those lies between -1 and 1.

    With a `speed` the plant is dx/dt = speed (next state - x), sampled once in each unit of time.
    """

    loop: Loop
    effect: Callable[..., Tensor] | None = None
    parameters: tuple[str, ...] = ()
    disturbances: tuple[str, ...] = ()
    noise: float = 0.0
    speed: float | None = None
    precision: str | None = None
    is_slow: bool = False

    @property
    def is_plain(self) -> bool:
        return not (self.effect or self.noise or self.speed or self.precision)

    @property
    def n_signals(self) -> int:
        """The disturbances, and then the noise on each measurement."""
        return len(self.disturbances) + len(self.loop.A) * bool(self.noise)

    @property
    def tolerance(self) -> float:
        """The simulation's own error, as a share of 1 + |x|."""
        return 1e-7 if self.speed else 1e-12 * self.loop.steepness

    def plant(self) -> Plant:
        if self.is_plain:
            return self.loop.plant()
        return Plant(
            self._dynamics,
            len(self.loop.A),
            1,
            parameters=dict.fromkeys(self.parameters, (-1, 1)),
            disturbances=dict.fromkeys(self.disturbances, (-1, 1)),
            noise=self.noise or None,
            **({"dt": 1.0, "discretisation": "exact"} if self.speed else {}),
        )

    def _dynamics(self, x: Tensor, u: Tensor, **values: Tensor) -> Tensor:
        after = self.loop.dynamics(x, u) + (self.effect(x, **values) if self.effect else 0)
        return self.speed * (after - x) if self.speed else after

    def paths(self, starts: Tensor, parameters: Tensor, signals: Tensor, substeps: int = FINE_SUBSTEPS) -> Tensor:
        """The states, of shape (steps + 1, substeps, runs, n). Each step ends with its sample, after the way there.

        `signals` has the shape (steps, runs, signals).
        """
        found = [starts.expand(substeps if self.speed else 1, *starts.shape)]
        for signal in signals:
            found.append(torch.stack(self._step(found[-1][-1], parameters, signal, substeps)))
        return torch.stack(found)

    def _step(self, x: Tensor, parameters: Tensor, signal: Tensor, substeps: int) -> list[Tensor]:
        if self.is_plain:
            return [self.loop.forward(x)]
        values = dict(zip(self.parameters + self.disturbances, [*parameters.T, *signal.T], strict=False))
        measured = x + self.noise * signal[:, len(self.disturbances) :] if self.noise else x
        u = self.loop.controller(measured.float() if self.precision else measured).double()
        if not self.speed:
            return [self._dynamics(x, u, **values)]
        way = [x]
        for _ in range(substeps):
            way.append(_runge_kutta(lambda state: self._dynamics(state, u, **values), way[-1], 1 / substeps))
        return way[1:]


def _runge_kutta(rate: Callable[[Tensor], Tensor], x: Tensor, h: float) -> Tensor:
    first = rate(x)
    second = rate(x + h / 2 * first)
    third = rate(x + h / 2 * second)
    return x + h / 6 * (first + 2 * (second + third) + rate(x + h * third))


def _calm(rng: Random, n: int) -> Loop:
    return base(rng, str(rng.choice(list(ACTIVATIONS))), n, rng.uniform(0.4, 0.8), exact=True)


def _with_uncertainty(rng: Random, system: System) -> System:
    """A parameter and a disturbance, or one of them. Each scales the state, and may also move the equilibrium."""
    n, moves = len(system.loop.A), rng.random() < 0.7
    system.parameters, system.disturbances = [(("p",), ()), ((), ("w",)), (("p",), ("w",))][rng.integers(3)]
    names = system.parameters + system.disturbances
    gains = {name: torch.from_numpy(0.04 * np.outer(unit(rng, n), unit(rng, n))) for name in names}
    pushes = {name: torch.from_numpy(moves * 10 ** rng.uniform(-3, -1.5) * unit(rng, n)) for name in names}
    system.effect = lambda x, **values: sum(values[k][..., None] * (x @ gains[k] + pushes[k]) for k in names)
    system.noise = 1e-3 * (moves and rng.random() < 0.4)
    return system


def uncertain(rng: Random, n: int) -> System:
    return _with_uncertainty(rng, System(_calm(rng, n)))


def sampled(rng: Random, n: int) -> System:
    """Half of them turn so fast that the states between the samples reach beyond those at the samples."""
    system = System(_calm(rng, min(n, 4)), speed=rng.uniform(0.3, 0.8))
    if len(system.loop.A) > 1 and rng.random() < 0.5:
        system.loop.A[:2, :2] += np.array([[0, 2], [-1, 0]])
    return _with_uncertainty(rng, system) if rng.random() < 0.4 else system


class Cancelling(nn.Module):
    """A float32 network, whose input loses digits to a large offset."""

    def __init__(self, network: nn.Module, n: int, offset: float) -> None:
        super().__init__()
        self.network, self.offset = network.float(), offset
        self.register_buffer("at_origin", self.network(torch.zeros(n)).detach())

    def forward(self, x: Tensor) -> Tensor:
        return self.network((x + self.offset) - self.offset) - self.at_origin


def single_precision(rng: Random, n: int) -> System:
    loop = _calm(rng, n)
    loop.controller = Cancelling(loop.controller.network, n, float(rng.choice([0, 1, 64, 4096])))
    return System(loop, precision="float32")


def with_function(rng: Random, n: int, name: str) -> System:
    """The function is a second output of the controller. The plant makes up for its slope at the origin."""
    loop, function = _calm(rng, n), (SMOOTH | SWITCHES)[name]
    inner, mixture = nn.Linear(n, 3).double(), rng.normal(size=3)
    if rng.random() < 0.25:  # every kink and most jumps then lie on the equilibrium
        nn.init.zeros_(inner.bias)

    def mixed(x: Tensor) -> Tensor:
        values = function(inner(x))
        return values @ torch.from_numpy(mixture[: values.shape[-1], None])

    before, push = loop.jacobian(), torch.from_numpy(rng.uniform(0.02, 0.1 if name in SWITCHES else 0.4) * unit(rng, n))
    loop.controller.fault = lambda x: mixed(x) - mixed(torch.zeros_like(x))
    loop.terms.append(lambda x, u: push * u[..., 1:])
    loop.A = loop.A + before - loop.jacobian()
    return System(loop)
