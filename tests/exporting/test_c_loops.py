"""The closed loop through the compiled code stays in the proved tube."""

import pytest
import torch
from compiled import needs_gcc

from benchmarks.soundness.c_programs import Program, trial
from torch_sa import REN

CONTROLLERS = {
    "seed 0": lambda: Program(0, 3),
    "seed 1": lambda: Program(1, 2),
    "ren": lambda: REN(2, 1, 3, 1, acyclic=True, contraction=0.9),
    "gain": lambda: [-0.3, -0.7],
}


@needs_gcc
@pytest.mark.parametrize("name", CONTROLLERS)
def test_the_loop_stays_in_a_thin_tube(name):
    torch.manual_seed(0)
    width, _ = trial(CONTROLLERS[name]())
    assert width < 1e-3
