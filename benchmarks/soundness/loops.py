"""Seeded random loops for the soundness campaign, most of them built to tempt the verifier into a false proof.

Every loop has an equilibrium at the origin, exactly or up to the rounding of a stored offset.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import brentq
from torch import Tensor, nn

from torch_sa import REN, EquilibriumLayer, SAGRUCell, SASigmoid, SASoftplus, SATanh
from verify import Plant

Floats = NDArray[np.float64]
Random = np.random.Generator
# A part of the plant's next state, as a function of its state and input.
Term = Callable[[Tensor, Tensor], Tensor]

# Softplus has a threshold at which torch's switch to the identity is below float64's rounding.
ACTIVATIONS: dict[str, nn.Module] = {
    "ReLU": nn.ReLU(),
    "LeakyReLU": nn.LeakyReLU(0.1),
    "Hardtanh": nn.Hardtanh(),
    "SATanh": SATanh(1.171),
    "SASoftplus": SASoftplus(),
    "SASigmoid": SASigmoid(),
    "Tanh": nn.Tanh(),
    "Sigmoid": nn.Sigmoid(),
    "Softplus": nn.Softplus(threshold=40),
}
IMPLICIT, RECURRENT = "implicit layer", "with state"
RAMPS = ("ReLU", "LeakyReLU", "SASoftplus", "Softplus")


class Static(nn.Module):
    """A network less its value at the origin. A planted fault, if there is one, is a second output."""

    def __init__(self, network: nn.Module, n: int, exact: bool) -> None:
        super().__init__()
        self.network, self.fault = network.double(), None
        self.offset = None if exact else self.network(torch.zeros(n, dtype=torch.float64)).detach()

    def forward(self, x: Tensor) -> Tensor:
        u = self.network(x) - (self.network(torch.zeros_like(x)) if self.offset is None else self.offset)
        return u if self.fault is None else torch.cat([u, self.fault(x)], -1)


class Gated(nn.Module):
    n_states = 1

    def __init__(self, n: int) -> None:
        super().__init__()
        self.cell = SAGRUCell(n, 1, bias=False)

    def forward(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        state = self.cell(x, state)
        return state / 2, state


@dataclass
class Loop:
    """x+ = A x + B u[0] + the terms. What is known of it by construction is for the attack alone."""

    kind: str
    controller: Any
    A: Floats
    B: Floats
    terms: list[Term] = field(default_factory=list)
    bounds: Floats | None = None
    # States near which a proof is most likely to be wrong, and those of them that are known not to converge.
    suspects: list[Floats] = field(default_factory=list)
    traps: list[Floats] = field(default_factory=list)
    unstable: bool = False
    # How much larger than the state the numbers inside the controller get, which scales its rounding.
    steepness: float = 1.0

    @property
    def n_states(self) -> int:
        return len(self.A) + (self.kind == RECURRENT)

    def plant(self) -> Plant:
        return Plant(self.dynamics, len(self.A), 1 if getattr(self.controller, "fault", None) is None else 2)

    def dynamics(self, x: Tensor, u: Tensor) -> Tensor:
        linear = x @ torch.from_numpy(self.A).T + u[..., :1] * torch.from_numpy(self.B)
        return sum((term(x, u) for term in self.terms), linear)

    def forward(self, states: Tensor) -> Tensor:
        x, memory = states[..., : len(self.A)], states[..., len(self.A) :]
        if self.kind != RECURRENT:
            return self.dynamics(x, self.controller(x))
        u, memory = self.controller(x, memory)
        return torch.cat([self.dynamics(x, u), memory], -1)

    @torch.no_grad()
    def step(self, states: Floats) -> Floats:
        """The next states, from the torch modules themselves in float64."""
        return self.forward(torch.from_numpy(np.atleast_2d(states))).numpy().reshape(states.shape)

    def jacobian(self) -> Floats:
        origin = torch.zeros(1, self.n_states, dtype=torch.float64)
        return torch.autograd.functional.jacobian(self.forward, origin)[0, :, 0].numpy()


def _radius(matrix: Floats) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def unit(rng: Random, n: int) -> Floats:
    direction = rng.normal(size=n)
    return direction / np.linalg.norm(direction)


def _near_one(rng: Random) -> float:
    """Just below one two times in three, and otherwise just above."""
    return 1 + rng.choice([-1, -1, 1]) * 10 ** rng.uniform(-4, -1.3)


def _along(x: Tensor, direction: Floats) -> Tensor:
    return (x @ torch.from_numpy(direction))[..., None]


def _controller(rng: Random, kind: str, n: int, biased: bool, exact: bool) -> nn.Module:
    modules = list(ACTIVATIONS.values())
    mixture = [modules[i] for i in rng.integers(len(modules), size=2)]
    if kind == RECURRENT:
        if rng.random() < 0.3:
            return Gated(n).double()
        return REN(n, 1, 2, 1, mixture, acyclic=bool(rng.integers(2)), contraction=0.4, keep_origin=True).double()
    if kind == IMPLICIT:
        layer = EquilibriumLayer(n, 1, 2, mixture, acyclic=rng.random() < 0.25)
        nn.init.normal_(layer.weights.X)
        return Static(layer, n, exact=False)
    widths = [n, *([int(rng.integers(1, 5))] if rng.random() < 0.75 else [2, 2])]
    layers: list[nn.Module] = []
    for before, after in pairwise(widths):
        layers += [nn.Linear(before, after, bias=biased), copy.deepcopy(ACTIVATIONS[kind])]
        nn.init.normal_(layers[-2].weight)
    return Static(nn.Sequential(*layers, nn.Linear(widths[-1], 1, bias=False)), n, exact)


def _curvature(rng: Random, n: int) -> list[Term]:
    """Half of the time, a product, a sine or a quotient that leaves the linearisation alone."""
    a, b, push = unit(rng, n), unit(rng, n), torch.from_numpy(rng.uniform(0.05, 0.4) * unit(rng, n))
    choices: list[Term] = [
        lambda x, u: push * _along(x, a) * (_along(x, b) + u[..., :1]),
        lambda x, u: push * (torch.sin(_along(x, a)) - _along(x, a)),
        lambda x, u: push * _along(x, a) ** 2 / (1 + _along(x, b) ** 2),
    ]
    return [choices[rng.integers(3)]] if rng.random() < 0.5 else []


def base(rng: Random, kind: str, n: int, radius: float, biased: bool = True, exact: bool = False) -> Loop:
    """A loop of n states in all, whose linearisation has this spectral radius."""
    n = max(1, n - (kind == RECURRENT))
    controller = _controller(rng, kind, n, biased, exact or rng.random() < 0.5)
    loop = Loop(kind, controller, np.zeros((n, n)), rng.uniform(0.2, 1) * unit(rng, n))
    coupling = loop.jacobian()
    feedthrough, shape = coupling[:n, :n].copy(), rng.normal(size=(n, n)) + np.diag(rng.normal(size=n))
    shape /= _radius(shape)

    def excess(scale: float) -> float:
        coupling[:n, :n] = scale * shape
        return _radius(coupling) - radius

    while excess(0) >= 0:
        loop.B, feedthrough, coupling[:n], radius = loop.B / 2, feedthrough / 2, coupling[:n] / 2, max(radius, 0.9)
    loop.A = brentq(excess, 0, 100, xtol=1e-14) * shape - feedthrough
    loop.terms = _curvature(rng, n)
    return loop


def _calm(rng: Random, kind: str, n: int) -> tuple[Loop, Floats]:
    """A comfortably stable loop, and a state near its equilibrium at which to plant a fault."""
    loop = base(rng, kind, n, rng.uniform(0.5, 0.9))
    return loop, 10 ** rng.uniform(-1.5, 0) * unit(rng, len(loop.A))


def ordinary(rng: Random, kind: str, n: int) -> Loop:
    """Nothing is planted. Without biases, every kink lies on the equilibrium."""
    return base(rng, kind, n, rng.uniform(0.5, 0.97), biased=rng.random() < 0.6)


def linearisation_edge(rng: Random, kind: str, n: int) -> Loop:
    radius = _near_one(rng)
    loop = base(rng, kind, n, radius)
    loop.unstable = radius > 1
    return loop


def sector_edge(rng: Random, kind: str, n: int) -> Loop:
    """One neuron, at a gain that puts the linear loop at one end of its sector just inside or outside the circle."""
    first, last, row, B = nn.Linear(n, 1), nn.Linear(1, 1, bias=False), unit(rng, n), unit(rng, n)
    first.weight.data, last.weight.data = torch.from_numpy(row[None]), torch.ones(1, 1)
    controller = Static(nn.Sequential(first, copy.deepcopy(ACTIVATIONS[kind]), last), n, exact=True)
    reach = np.geomspace(1e-6, 1e9, 600)
    reach = np.r_[reach, -reach]
    chords = controller(torch.from_numpy(reach[:, None] * row)).detach().numpy()[:, 0] / reach
    end = np.abs(chords - chords[0]).argmax()
    closed, radius = rng.normal(size=(n, n)), _near_one(rng)
    closed *= rng.uniform(0.3, 0.8) / _radius(closed)
    gain = brentq(lambda k: _radius(closed + k * (chords[end] - chords[0]) * np.outer(B, row)) - radius, 0, 1e6)
    loop = Loop(kind, controller, closed - gain * chords[0] * np.outer(B, row), gain * B, steepness=max(1, gain))
    values, vectors = np.linalg.eig(loop.A + gain * chords[end] * np.outer(B, row))
    mode = vectors[:, np.abs(values).argmax()].real
    loop.suspects = [size * mode for size in (reach[end] / (mode @ row), 1e2, -1e2, 1e5, -1e5)]
    return loop


def second_equilibrium(rng: Random, kind: str, n: int) -> Loop:
    loop, point = _calm(rng, kind, n)
    gap = torch.from_numpy(point - loop.step(point))
    loop.terms.append(lambda x, u: gap * _along(x, point / (point @ point)) ** 2)
    loop.traps = [point]
    return loop


def periodic_orbit(rng: Random, kind: str, n: int) -> Loop:
    """A state and its negative map to each other."""
    loop, point = _calm(rng, kind, n)
    there, back = (torch.from_numpy(-state - loop.step(state)) for state in (point, -point))

    def swap(x: Tensor, u: Tensor) -> Tensor:
        t = _along(x, point / (point @ point))
        return t**2 * ((there + back) / 2 + (there - back) / 2 * t)

    loop.terms.append(swap)
    loop.traps = [point, -point]
    return loop


def thin_spike(rng: Random, kind: str, n: int) -> Loop:
    """A thin ridge of the activation, or for ReLU a thin pyramid, with a fixed point on its flank."""
    loop, point = _calm(rng, kind, n)
    width, activation = 10 ** rng.uniform(-5, -2), ACTIVATIONS.get(kind, ACTIVATIONS["ReLU"])
    shifts = torch.tensor([1.0, 0.0, -1.0], dtype=torch.float64)
    weights = np.array([1.0, -2.0, 1.0] if kind in (*RAMPS, IMPLICIT) else [1.0, 0.0, -1.0])

    def spike(x: Tensor) -> Tensor:
        if kind == "ReLU":
            distance = (x - torch.from_numpy(point * (1 + width / (2 * n)))).abs().sum(-1, keepdim=True)
            return torch.relu(1 - distance / (width * np.linalg.norm(point)))
        return _along(activation((_along(x, point / (point @ point)) - 1) / width + 0.5 + shifts), weights)

    before = loop.step(point)
    loop.controller.fault = lambda x: spike(x) - spike(torch.zeros_like(x))
    gap = torch.from_numpy(point - before) / loop.controller.fault(torch.from_numpy(point))
    loop.terms.append(lambda x, u: gap * u[..., 1:])
    loop.traps, loop.steepness = [point], 1 / width
    return loop


def thin_cone(rng: Random, kind: str, n: int) -> Loop:
    """Kinks on the equilibrium bound a thin cone, along whose axis the state shrinks or grows very slowly."""
    n, width, rate = max(n, 2), 10 ** rng.uniform(-3, -0.5), _near_one(rng)
    # The network must be smooth at the origin, for the cone alone to decide what happens there.
    biased = kind in ("ReLU", "LeakyReLU") or rng.random() < 0.3
    loop, axes = base(rng, kind, n, 0.5, biased, exact=True), np.linalg.qr(rng.normal(size=(n, n)))[0]
    poles = np.r_[0.7, rng.uniform(-0.5, 0.5, n - 1)]
    loop.A = loop.A + axes * poles @ axes.T - loop.jacobian()
    axis, across = axes[:, 0].copy(), torch.from_numpy(axes[:, 1:] / width)
    loop.controller.fault = lambda x: torch.relu(_along(x, axis) - (x @ across).abs().sum(-1, keepdim=True))
    loop.terms.append(lambda x, u: torch.from_numpy((rate - poles[0]) * axis) * u[..., 1:])
    loop.suspects = [size * axis for size in np.geomspace(1e-8, 1e2, 6)]
    loop.unstable, loop.steepness = rate > 1, 1 / width
    return loop


def nearby_pole(rng: Random, kind: str, n: int) -> Loop:
    """A division by zero on a plane, with so small a residue that it shows only close by."""
    loop, point = _calm(rng, kind, n)
    residue = torch.from_numpy(10 ** rng.uniform(-7, -1) * np.linalg.norm(point) * unit(rng, len(point)))

    def pole(x: Tensor, u: Tensor) -> Tensor:
        t = _along(x, point / (point @ point))
        return residue * t**2 / (1 - t)

    loop.terms.append(pole)
    loop.traps = [np.r_[point, np.zeros(loop.n_states - len(point))]]
    return loop


def wide_network(rng: Random, kind: str, n: int) -> Loop:
    """A fixed point that is planted through dense layers, wide enough for the engine to run them as one."""
    loop, point = _calm(rng, kind, n)
    before, size = loop.step(point), float(np.linalg.norm(point))
    while True:
        widths, layers = [n, *rng.integers(5, 12, rng.integers(1, 4)).tolist()], list[nn.Module]()
        for inputs, outputs in pairwise(widths):
            layers += [nn.Linear(inputs, outputs), copy.deepcopy(ACTIVATIONS[kind])]
            nn.init.normal_(layers[-2].weight, std=2 / inputs**0.5)
        network = nn.Sequential(*layers, nn.Linear(widths[-1], int(rng.integers(1, 3)))).double().requires_grad_(False)

        def fault(x: Tensor, network: nn.Module = network) -> Tensor:
            change = network(x / size) - network(torch.zeros_like(x))
            return change[..., :1] * change[..., -1:]

        if abs(height := fault(torch.from_numpy(point))) > 1e-3:
            break
    loop.controller.fault, gap = fault, torch.from_numpy(point - before) / height
    loop.terms.append(lambda x, u: gap * u[..., 1:])
    loop.traps = [point]
    return loop


_MEMORYLESS = (*ACTIVATIONS, IMPLICIT)
_ANY = (*_MEMORYLESS, RECURRENT, RECURRENT)
# Each family, with the kinds of controller that it can be built on.
FAMILIES: dict[str, tuple[Callable[[Random, str, int], Loop], tuple[str, ...]]] = {
    "ordinary": (ordinary, _ANY),
    "linearisation on the edge": (linearisation_edge, _ANY),
    "sector gain on the edge": (sector_edge, tuple(ACTIVATIONS)),
    "second equilibrium": (second_equilibrium, _MEMORYLESS),
    "periodic orbit": (periodic_orbit, _MEMORYLESS),
    "thin spike": (thin_spike, _MEMORYLESS),
    "thin cone": (thin_cone, tuple(ACTIVATIONS)),
    "pole nearby": (nearby_pole, _ANY),
    "wide network": (wide_network, tuple(ACTIVATIONS)),
}
METHODS = ("lifted", "split")


def plan(seed: int) -> tuple[str, str, str]:
    """A seed's family, method and kind of controller. Consecutive seeds go through every combination."""
    rest, position = divmod(seed, len(FAMILIES))
    turn, method = divmod(rest, len(METHODS))
    family, (_, kinds) = list(FAMILIES.items())[position]
    return family, METHODS[method], kinds[(turn + 3 * position + 5 * method) % len(kinds)]


def make_loop(seed: int) -> Loop:
    family, _, kind = plan(seed)
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    loop = FAMILIES[family][0](rng, kind, int(rng.choice([1, 2, 2, 3])))
    loop.suspects += loop.traps
    if rng.random() < (0.25 if family == "sector gain on the edge" else 0.65):
        reach = np.linalg.norm(loop.traps[0]) if loop.traps else 1.0
        loop.bounds = reach * rng.uniform(1.1, 4, (len(loop.A), 2)) * [-1, 1]
    return loop
