"""The original loop's response, and how far that of a changed controller lies from it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from flint import arb
from torch import Tensor

from torch_sa._shared import Activation, Floats, Graph, Implicit
from training._global.sectors import OpenLoop
from training._loop.linearisation import jacobians
from training._loop.policy import Policy
from verify._shared import jacobian_with

# The constants are round guesses.
_TIME_CONSTANTS, _SHORTEST, _LONGEST = 4, 16, 2000  # the horizon, and its limits in steps
_SAMPLES, _STARTS = 32, 24
_BENT = 0.15  # a response that departs from a linear one by this share
_BELOW, _ABOVE, _WIDEST = (
    2.0,
    2.0,
    1e4,
)  # how far starts go beyond the range in which it bends; the widest such range
_AT_REST = 0.1  # an offset at the equilibrium counts as it would on this share of the smallest start


class Runs(NamedTuple):
    """Each of shape (samples, starts, ...): the controller's arguments and outputs, and the plant's state and input."""

    seen: Floats
    decided: Floats
    signals: Floats


class Response:
    """Trajectories of the nominal loop, from starts of every size at which its nonlinearities show.

    Nothing tells where the controller is meant to work, or in which units. So the starts are found from the loop, and
    each counts relative to its size. They are sampled ever more sparsely, so that a fast rate costs little more.
    """

    def __init__(self, policy: Policy, plant: OpenLoop, loop: Graph, centre: Floats, rng: np.random.Generator) -> None:
        self._plant, self._centre, n = plant, centre, plant.n_states
        self.jacobian = _jacobian(loop, centre)
        self.radius = max(float(np.abs(np.linalg.eigvals(self.jacobian)).max()), 1e-3)
        self.rate = float(np.clip(abs(math.log(self.radius)), _TIME_CONSTANTS / _LONGEST, _TIME_CONSTANTS / _SHORTEST))
        times = np.unique(np.round(np.geomspace(4, 4 + _TIME_CONSTANTS / self.rate, _SAMPLES) - 4).astype(int))
        self._times, self._gaps = times[:-1], np.diff(times)
        # An unstable loop's later steps count for less, so that its growth does not swamp its first ones.
        self._weights = np.sqrt(self._gaps * max(self.radius, 1) ** (-4.0 * times[:-1]))[:, None, None]

        low, high = self._bending_range(policy)
        sizes, directions = np.geomspace(low / _BELOW, high * _ABOVE, _STARTS), rng.normal(size=(_STARTS, n))
        starts = sizes * directions / np.linalg.norm(directions, axis=1, keepdims=True)
        runs = self._run(policy, np.r_[np.zeros((1, n)), starts])
        self._rest = runs.signals[0, 0]
        # A start that a stable original loses, as to another equilibrium, is no example to follow.
        distances = np.linalg.norm((runs.signals[:, 1:] - self._rest)[..., :n] / sizes, axis=2)
        is_kept = distances[-1] <= distances.max(axis=0) * np.clip(2 * self.radius ** self._times[-1], 0.5, 1)
        is_kept[0] = True
        kept = np.r_[0, 1 + np.flatnonzero(is_kept)]
        self._starts, self.original = np.r_[np.zeros((1, n)), starts[is_kept]], Runs(*(part[:, kept] for part in runs))

        moves = self._weights * (self.original.signals - self._rest)
        amplitudes = np.exp(np.log(sizes[is_kept]).mean(axis=1))
        units = _spread(moves[:, 1:] / amplitudes[:, None])
        lengths = np.linalg.norm(moves[:, 1:] / units, axis=(0, 2))
        lengths = np.r_[_AT_REST * lengths[0], lengths][:, None]
        self._scales = self._weights / units / lengths / math.sqrt(len(kept) - 1)
        typical = np.median(lengths) / lengths[1:]
        memory = (self.original.seen[:, 1:, policy.n_measurements :] - centre[n:]) * typical
        spreads = _spread((self.original.signals[:, 1:] - self._rest) * typical)
        self.sizes, self.input_size = np.r_[spreads[:n], _spread(memory)], spreads[n:]
        self.typical = self.original.seen[0, 0] + (self.original.seen[:, 1:] - self.original.seen[0, 0]) * typical

    def run(self, policy: Policy) -> Runs:
        return self._run(policy, self._starts)

    def change(self, runs: Runs) -> float:
        """The root mean square change of the plant's states and inputs, as a share of their own deviations."""
        return float(np.nan_to_num(np.linalg.norm(self._scales * (runs.signals - self.original.signals)), nan=np.inf))

    def errors_near(self, policy: Policy, runs: Runs) -> Callable[[], Tensor]:
        """The terms of `change` as a function of the weights, to first order in the outputs along these runs."""
        rows, decided = (torch.from_numpy(part).flatten(0, 1) for part in (runs.seen, runs.decided))
        gains = jacobians(lambda rows: decide(policy, rows), rows).numpy()
        effects = torch.from_numpy(self._effects(runs, gains.reshape(*runs.decided.shape, -1)))
        scales, so_far = torch.from_numpy(self._scales), torch.from_numpy(runs.signals - self.original.signals)

        def errors() -> Tensor:
            misses = (decide(policy, rows) - decided).view(runs.decided.shape)
            return (scales * (so_far + torch.einsum("stokd,ksd->tso", effects, misses))).flatten()

        return errors

    @torch.no_grad()
    @np.errstate(all="ignore")
    def _run(self, policy: Policy, offsets: Floats) -> Runs:
        """From these offsets of the plant's state."""
        (n, m), step, samples = (self._plant.n_states, self._plant.n_inputs), policy.stepper(), []
        states, memory = self._centre[:n] + offsets, torch.from_numpy(np.tile(self._centre[n:], (len(offsets), 1)))
        for gap in [*self._gaps[:-1], 1]:
            for k in range(gap):
                measured = self._plant.step(states, np.zeros((len(states), m)))[1]
                inputs, following = step(torch.from_numpy(measured), memory)
                if not k:
                    samples.append((np.c_[measured, memory], np.c_[inputs, following], np.c_[states, inputs]))
                states, memory = self._plant.step(states, inputs.numpy())[0], following
        return Runs(*map(np.stack, zip(*samples, strict=True)))

    @np.errstate(all="ignore")
    def _bending_range(self, policy: Policy) -> tuple[Floats, Floats]:
        """For a start in each state alone, the sizes below and above which the response is proportional to it.

        A state whose response is always so gets the size at which it moves the inputs as much as the others do.
        """
        n, amplitudes = self._plant.n_states, np.geomspace(1e-12, 1e12, 49)
        signals = self._run(policy, np.r_[np.zeros((1, n)), np.kron(np.eye(n), amplitudes[:, None])]).signals
        moves = (self._weights * (signals[:, 1:] - signals[:, :1])).reshape(len(signals), n, len(amplitudes), -1)
        linear = self._weights[:, 0] * [np.linalg.matrix_power(self.jacobian, k).diagonal() for k in self._times]
        low, high, efforts = np.full(n, np.nan), np.full(n, np.nan), np.ones(n)
        for i in range(n):
            own = (moves[:, i, :, i] / amplitudes).T
            gaps = np.linalg.norm(own[:, None] - own, axis=2) / np.linalg.norm(own, axis=1)
            # Below the first amplitude, rounding hides the response. At a kink the Jacobian does not predict it.
            is_linear = np.linalg.norm(own - linear[:, i], axis=1) < _BENT / 10 * np.linalg.norm(linear[:, i])
            first = int(np.argmax(is_linear if is_linear.any() else gaps.diagonal(1) < _BENT / 10))
            if len(bent := first + np.flatnonzero(~(gaps[first:, first] < _BENT))):
                last = np.flatnonzero(~(gaps[:, -1] < _BENT)).max(initial=bent[0])
                low[i] = amplitudes[bent[0] - 1]
                high[i] = np.clip(amplitudes[last], amplitudes[bent[0]], _WIDEST * low[i])
            efforts[i] = np.linalg.norm(moves[:, i, first, n:]) / amplitudes[first]

        def filled(sizes: Floats) -> Floats:
            known = (sizes * efforts)[sizes * efforts > 0]
            alike = np.where(efforts > 0, (np.median(known) if len(known) else 1) / efforts, 1)
            return np.where(np.isnan(sizes), alike, sizes)

        return filled(low), filled(high)

    def _effects(self, runs: Runs, gains: Floats) -> Floats:
        """From a change of the controller's outputs, held until the next sample, to the signals at each sample."""
        (count, starts, width), size = runs.decided.shape, len(self._centre)
        n, m, p = self._plant.n_states, self._plant.n_inputs, runs.seen.shape[-1] + self._plant.n_states - size
        spacing = 1e-4 * np.r_[self.sizes[:n], self.input_size]
        probes = runs.signals[:, :, None] + np.diag(spacing) * np.array([1, -1])[:, None, None, None, None]
        moving, measuring = (
            ((above - below) / (2 * spacing[:, None])).swapaxes(2, 3)
            for above, below in self._plant.step(probes[..., :n], probes[..., n:])
        )
        # These maps read the loop's state, and then the change that is held.
        unit = np.broadcast_to(np.eye(size + width), (count, starts, size + width, size + width))
        decided = gains[..., :p] @ measuring[..., :n] @ unit[:, :, :n] + gains[..., p:] @ unit[:, :, n:size]
        decided = decided + unit[:, :, size:]
        shown = np.concatenate([unit[:, :, :n], decided[:, :, :m]], axis=2)
        steps = np.concatenate([moving @ shown, decided[:, :, m:], unit[:, :, size:]], axis=2)
        state, effects = np.zeros((starts, size + width, count * width)), []
        for k, gap in enumerate(self._gaps):
            state[:, size:] = np.eye(width, count * width, k * width)
            effects.append(shown[k] @ state)
            state = np.linalg.matrix_power(steps[k], gap) @ state
        return np.stack(effects, axis=1).reshape(starts, count, n + m, count, width)


def decide(policy: Policy, rows: Tensor) -> Tensor:
    return torch.cat(policy.stepper()(*rows.split([policy.n_measurements, policy.n_memory], 1)), 1)


def _spread(values: Floats) -> Floats:
    """The root mean square of each entry of the last axis, or 1 if it has none."""
    size = np.sqrt(np.square(values).mean(axis=(0, 1)))
    return np.where(size > 0, size, 1.0)


def _jacobian(graph: Graph, point: Floats) -> Floats:
    """A kink gets a slope between those of its sides."""
    tape = graph.tape(point)

    def slopes(k: int) -> Floats:
        node, arguments = graph.nodes[k], tape[graph.nodes[k].sources]
        if isinstance(node, Implicit):
            functions, arguments = (
                node.functions,
                arguments + node.feedback @ tape[graph.starts[k] : graph.starts[k + 1]],
            )
        elif isinstance(node, Activation):
            functions = (node.function,) * len(node)
        else:
            return arguments[::-1].T
        return np.array([[float(f.slope(arb(v, 1e-9)))] for f, v in zip(functions, arguments.tolist(), strict=True)])

    return jacobian_with(graph, slopes)
