"""The modules for each method's region."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from torch_sa._shared import Floats, Graph, Implicit, Polynomial
from verify._check.absorbing.region import AbsorbedRegion
from verify._check.checker import Checked
from verify._check.flow.region import FlowRegion
from verify._check.lifted.certificate import LiftedCertificate
from verify._check.lifted.lure_region import LureRegion
from verify._check.lifted.region import LiftedRegion, UncertainRegion
from verify._check.lifted.variables import reads_neurons
from verify._check.region import Region
from verify._check.split.region import SplitRegion
from verify._model.specification import Specification
from verify._result.monitor.cells import InCells
from verify._result.monitor.layers import Constants, Program, is_within, sides, step_of
from verify._result.monitor.neurons import own_variables

# The flow method's V is summed until, from each sample of the region, a term is this share of the first.
_NEGLIGIBLE, _MOST_TERMS, _SAMPLES = 1e-3, 10_000, 256


class Monitor(nn.Module):
    """What `Result.to_module` returns. See docs/verify.md#taking-a-result-away.

    Attributes:
        lyapunov: a module for V alone, or None where the result has no V to give.
        contains: a module for membership alone.
    """

    def __init__(self, n_states: int, lyapunov: nn.Module | None, contains: nn.Module) -> None:
        super().__init__()
        self.lyapunov = None if lyapunov is None else _Pointwise(n_states, lyapunov)
        self.contains = _Pointwise(n_states, contains)

    def forward(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """V and membership at states of shape (..., n). Where `lyapunov` is None, V is NaN."""
        inside = self.contains(states.detach())
        return torch.full_like(states[..., 0], math.nan) if self.lyapunov is None else self.lyapunov(states), inside


class _Pointwise(nn.Module):
    def __init__(self, n_states: int, of_rows: nn.Module) -> None:
        super().__init__()
        self.n_states, self.of_rows = n_states, of_rows

    def forward(self, states: Tensor) -> Tensor:
        if not torch.jit.is_tracing() and states.shape[-1:] != (self.n_states,):
            raise ValueError(f"states must have shape (..., {self.n_states}), not {tuple(states.shape)}")
        rows = states.reshape(-1, self.n_states)
        if rows.dtype == torch.float32 and _products_are_cut_short(rows.device.type):
            values = self.of_rows(rows.double())
            return (values.float() if values.is_floating_point() else values).reshape(states.shape[:-1])
        return self.of_rows(rows).reshape(states.shape[:-1])


def _products_are_cut_short(device: str) -> bool:
    """Whether torch may multiply float32 matrices with fewer digits than the margins cover. Float64 is left alone."""
    if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
        return True
    if torch.compiler.is_compiling():
        return False
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # it was set for one backend alone
        return True


class _Along(Constants):
    """A function of each of the first `steps` states of a trajectory."""

    def __init__(self, function: Program, graph: Graph, steps: int, **arrays: Floats) -> None:
        super().__init__(**arrays)
        self.function, self.step, self.steps = function, step_of(graph) if steps > 1 else Program(0), steps


class _Sum(_Along):
    def forward(self, states: Tensor) -> Tensor:
        total = self.function(states)
        for _ in range(self.steps - 1):
            total = total + self.function(states := self.step(states))
        return total


class _Always(_Along):
    """Whether all the function's values stay between `low` and `high`."""

    def forward(self, states: Tensor) -> Tensor:
        low, high = self.floats("low", states), self.floats("high", states)
        verdicts = [is_within(*self.function.enclose(*ball), low, high) for ball in self._path(states)]
        return torch.stack(verdicts).all(dim=0)

    def _path(self, states: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        ball = states, torch.zeros_like(states)
        yield ball
        for _ in range(self.steps - 1):
            yield (ball := self.step.enclose(*ball))


class _Finite(nn.Module):
    def forward(self, states: Tensor) -> Tensor:
        return (states.abs() < math.inf).all(dim=-1)


class _Either(nn.Module):
    def __init__(self, first: nn.Module, second: nn.Module) -> None:
        super().__init__()
        self.first, self.second = first, second

    def forward(self, states: Tensor) -> Tensor:
        return self.first(states) | self.second(states)


def monitor_of(checked: Checked) -> Monitor:
    region, certificate = checked.region, checked.certificate
    if isinstance(region, LureRegion):
        parts: tuple[nn.Module | None, nn.Module] = None, _Finite()
    elif isinstance(region, LiftedRegion | SplitRegion):
        parts = _of_level_set(region)
    else:
        assert isinstance(region, FlowRegion | AbsorbedRegion)
        parts = _of_flow(region, certificate.specification)
    return Monitor(len(region.equilibrium), *parts).eval()


def _of_level_set(region: LiftedRegion | SplitRegion) -> tuple[nn.Module | None, nn.Module]:
    if isinstance(region, SplitRegion):
        return _of_split(region)
    lyapunov, contains = _of_lifted(region, region._certificate)
    return None if isinstance(region, UncertainRegion) else lyapunov, contains


def _of_lifted(region: LiftedRegion, certificate: LiftedCertificate) -> tuple[nn.Module | None, nn.Module]:
    def program_of(polynomial: Polynomial) -> Program:
        program = Program(len(region.equilibrium))
        own = own_variables(program, region.loop) if reads_neurons(polynomial, region.loop) else np.zeros(0, int)
        program.polynomial(polynomial, np.r_[program.coordinates(region.equilibrium, region._inverse), own])
        return program

    lyapunov = program_of(certificate.lyapunov)
    if region.is_global:
        return lyapunov, _Finite()
    at_most_one = sides([np.array([[-math.inf, 1.0]])])
    return lyapunov, _Always(program_of(certificate.level_function), region.loop.graph, 1, **at_most_one)


def _of_split(region: SplitRegion) -> tuple[nn.Module | None, nn.Module]:
    candidate, graph, n = region.candidate, region.loop.graph, len(region.equilibrium)
    scaled, limited = candidate.lyapunov * (1 / candidate.level), Program(n)
    local = limited.coordinates(region.equilibrium, region._inverse)
    limited.copy(np.r_[limited.polynomial(scaled, local), local, np.arange(n)])
    limits = sides([np.array([[-math.inf, 1.0]]), candidate.box, candidate.bounds])
    return _summed(region, scaled, graph, candidate.steps), _Always(limited, graph, candidate.steps, **limits)


def _of_flow(region: FlowRegion | AbsorbedRegion, specification: Specification) -> tuple[nn.Module | None, nn.Module]:
    graph, limits = specification.model.nominal, (specification.model.parameters, specification.bounds)
    contains: nn.Module = InCells(region._cells, *limits) if isinstance(region, FlowRegion) else _Finite()
    if isinstance(region, FlowRegion) and region.inner:
        contains = _Either(contains, _of_level_set(region.inner)[1])
    if not specification.model.is_plain or any(isinstance(node, Implicit) for node in graph.nodes):
        return None, contains
    return _summed(region, Polynomial.quadratic(np.eye(graph.n_inputs)), graph, _terms(region, graph)), contains


def _summed(region: Region, polynomial: Polynomial, graph: Graph, steps: int) -> nn.Module:
    program = Program(graph.n_inputs)
    program.polynomial(polynomial, program.coordinates(region.equilibrium, region._inverse))
    return _Sum(program, graph, steps)


def _terms(region: Region, graph: Graph) -> int:
    states = region.samples[:: 1 + len(region.samples) // _SAMPLES]
    firsts = (region.local(states) ** 2).sum(axis=1)
    states, floors = states[firsts > 0], _NEGLIGIBLE * firsts[firsts > 0]
    for count in range(1, _MOST_TERMS):
        if ((region.local(states := graph(states)) ** 2).sum(axis=1) <= floors).all():
            return count
    return _MOST_TERMS
