"""Seeded random controllers in generated C, held against the float32 graph and against the proved tube.

    python -m benchmarks.soundness.c_programs [--seeds 60] [--first 0]

Each controller is a random program of layers, arithmetic, choices and rearrangements, which reuses its earlier values.
It needs gcc.
"""

import argparse
import sys

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.soundness.compiled import ALL_FLAGS, Compiled
from torch_sa import EquilibriumLayer, SAGRUCell, SASigmoid, SASoftplus, SATanh, to_c
from torch_sa._trace.tracer import trace
from verify import Plant, reach

A, B = np.array([[0.875, 0.125], [-0.125, 0.75]]), np.array([[0.0], [0.125]])
ACTIVATIONS = [SATanh, SASoftplus, SASigmoid, nn.Tanh, nn.Sigmoid, nn.ReLU, nn.ELU, nn.GELU, nn.SiLU, nn.Softplus]
OF_TWO = [
    torch.add,
    torch.sub,
    torch.mul,
    torch.maximum,
    lambda a, b: a / (1 + b * b),
    lambda a, b: torch.where(a > 0.1, b, 0.3 * a),
    lambda a, b: a.sin() * b.mean(-1, keepdim=True) - a.flip(-1),
    lambda a, b: torch.cat([a[:, ::2], F.pad(b, (1, 0), value=0.1), a.roll(1, -1)], -1)[:, :12],
    lambda a, b: (a[:, :3, None] * b[:, None, :4]).transpose(1, 2).flatten(1),
    lambda a, b: (a[:, :, None] + b[:, None, :2]).amax(1).cumsum(-1),
    lambda a, b: a.gather(1, b.argmax(-1, keepdim=True)) + (a * b).sum(-1, keepdim=True) - a,
]


class Program(nn.Module):
    def __init__(self, seed, length=8):
        super().__init__()
        generator = np.random.default_rng(seed)
        self.n_states, self.steps, self.layers = int(generator.integers(1, 4)), [], nn.ModuleList()
        values = [torch.zeros(1, 2), torch.zeros(1, self.n_states)]
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            for _ in range(length):
                sources = len(values) - 1 - int(generator.integers(2)), int(generator.integers(len(values)))
                n, m = values[sources[0]].shape[1], int(generator.integers(2, 12))
                choices = [
                    lambda n=n, m=m: nn.Sequential(nn.Linear(n, m), generator.choice(ACTIVATIONS)()),
                    lambda n=n, m=m: nn.Sequential(nn.Linear(n, m + 2), nn.LayerNorm(m + 2)),
                    lambda n=n, m=m: EquilibriumLayer(
                        n, 2, m // 2, generator.choice([SATanh, nn.ReLU])(), acyclic=True
                    ),
                    lambda n=n: SAGRUCell(n, 2),
                ]
                if generator.random() < 0.4:
                    self.layers.append(generator.choice(choices, p=[0.6, 0.15, 0.15, 0.1])())
                    self.steps.append((len(self.layers) - 1, sources[0], None))
                else:
                    self.steps.append((int(generator.integers(len(OF_TWO))), *sources))
                values.append(self._step(values, *self.steps[-1]))
            self.head = nn.Linear(sum(value.shape[1] for value in values[-3:]), self.n_states + 1)

    def _step(self, values, kind, first, second):
        if second is None:
            return self.layers[kind](values[first])
        n = min(values[first].shape[1], values[second].shape[1])
        return OF_TWO[kind](values[first][:, -n:], values[second][:, :n])

    def forward(self, y, state):
        values = [y, state]
        for step in self.steps:
            values.append(self._step(values, *step))
        both = self.head(torch.cat(values[-3:], -1)).clamp(-1, 1)
        return both[:, :1], torch.cat(
            [0.5 * both[:, 2:], state[:, -1:] if self.n_states > 1 else both[:, 1:]], -1
        ).flip(-1)


def excess(controller, programs):
    """The largest error at random inputs, as a share of what the graph's roundings add up to there."""
    traced = trace(controller, [2], stateful=True, precision="float32")
    n, worst = traced.n_roundings, 0.0
    for point in np.random.default_rng(0).normal(size=(5, 2 + traced.n_states)):
        middle = traced.graph(np.r_[point, np.zeros(n)])
        moved = [traced.graph(np.c_[np.tile(point, (n, 1)), sign * np.eye(n)]) for sign in (-1, 1)]
        allowed = np.abs(moved - middle).max(axis=0).sum(axis=0) + 1e-300
        worst = max(worst, *(np.max(np.abs(program(point[None]) - middle) / allowed) for program in programs))
    return worst


def flown(controller, code, programs, steps=8):
    """The width of the tube from one start, which only rounding widens; or None if nothing is proved."""
    start = np.array([0.7, -0.3])
    answer = reach(controller, Plant.linear(A, B), np.c_[start, start], steps=steps, precision="float32", time_limit=15)
    if not answer.certified:
        return None
    assert code.digest == answer._loop.digest
    for program in programs:
        x, state = start, np.zeros(program.n_states, np.float32)
        for low, high in answer.tube.transpose(0, 2, 1):
            assert ((low <= np.r_[x, state]) & (np.r_[x, state] <= high)).all(), "the loop leaves its tube"
            x = A @ x + B @ program.step(x, state)
    return np.ptp(answer.tube, axis=-1).max()


def trial(controller):
    """With gcc at -O0 and -O3, with and without contraction."""
    code = to_c(controller, 2)
    programs = [Compiled(code, flags) for flags in ALL_FLAGS]
    assert not any(program.self_test() for program in programs), "the self-test fails"
    return flown(controller, code, programs), programs


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=60)
    parser.add_argument("--first", type=int, default=0)
    options, faults = parser.parse_args(), 0
    for seed in range(options.first, options.first + options.seeds):
        try:
            width, programs = trial(controller := Program(seed))
            share = excess(controller, programs)
            assert share <= 1, f"an error is {share:.3g} of its allowance"
            tube = "no tube" if width is None else f"within a tube of width {width:.1e}"
            print(f"seed {seed}: {share:.2f} of the allowance, {tube}", flush=True)
        except AssertionError as fault:
            print(f"seed {seed}: FAULT: {fault}", flush=True)
            faults += 1
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
