"""A fast loop costs little more than a slow one, and the search chooses how finely to follow its tubes."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from budgets import budget
from torch import nn

from verify import Plant, load, reach
from verify._check.flow.loop import FlowLoop
from verify._check.flow.proof import FlowProof
from verify._search.flow.accuracy import Trial
from verify._search.flow.branching import Propagation
from verify._search.flow.small_gain import SmallGainSearch
from verify._search.flow.terminal import CoreSearch
from verify._work import SECOND, pay

BOX = [(-0.3, 0.3), (-0.3, 0.3)]


def pendulum(dt, **options):
    controller = nn.Sequential(nn.Linear(2, 2, bias=False), nn.Tanh(), nn.Linear(2, 1, bias=False)).double()
    controller[0].weight.data, controller[2].weight.data = torch.eye(2).double(), torch.tensor([[-30.0, -8]]).double()
    rates = ["x2", "10*sin(x1) + u1" + " + w" * bool(options)]
    return controller, Plant.from_equations(rates, dt=dt, discretisation="rk4", **options)


def test_a_fast_loop_is_proved_in_leaps_and_its_saved_tube_holds_every_step(tmp_path):
    controller, plant = pendulum(dt := 0.0015)
    answer = reach(controller, plant, BOX, progress=False)
    answer.save(tmp_path / "proof")
    loaded = load(tmp_path / "proof")
    assert loaded.certified
    certificate = loaded._checked.certificate
    assert certificate.settings.ellipsoid
    assert certificate.settings.leap > 0
    assert certificate.pavings[-1].work < 0.5 * len(loaded.tube) * np.count_nonzero(certificate.pavings[-1].ranks)
    x = 0.3 * np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])
    for low, high in loaded.tube[:600].transpose(0, 2, 1):
        assert ((low - 1e-12 <= x) & (x <= high + 1e-12)).all()
        u, slopes = np.tanh(x) @ [-30, -8], [0 * x]
        for share in 0, 0.5, 0.5, 1:
            y = x + share * dt * slopes[-1]
            slopes.append(np.c_[y[:, 1], 10 * np.sin(y[:, 0]) + u])
        x = x + dt * np.tensordot([0, 1, 2, 2, 1], slopes, 1) / 6


def test_finer_settings_are_taken_just_where_they_prove_more():
    controller, plant = pendulum(0.004, disturbances={"w": (-1, 1)})
    certificate = reach(
        controller, plant, BOX, steps=300, bounds=[(-0.6, 0.6), (-2, 2)], progress=False
    )._checked.certificate

    def refined(**changes):
        loop = FlowLoop(certificate.specification, replace(certificate.settings, **changes))
        propagation = Propagation(FlowProof(loop, None, map), 0, error_margin=np.inf)
        return Trial(
            propagation, loop.identity, lambda size: 3 * loop.specification.shrunk(size), 1.0, True
        ).finer_settings(1.0)

    chosen = refined(generators=6, ellipsoid=False)
    assert (chosen.ellipsoid, chosen.generators) == (True, 6)
    assert refined(generators=48, ellipsoid=False) is None


def test_finer_integration_is_taken_where_it_proves_more():
    controller = pendulum(0.05)[0]
    plant = Plant.from_equations(["x2", "10*sin(x1) + u1"], dt=0.1, discretisation="exact")
    certificate = reach(
        controller, plant, 0.1 * np.array(BOX), steps=20, bounds=[(-0.9, 0.9), (-4, 4)], progress=False
    )._checked.certificate

    def substeps(first):
        loop = FlowLoop(certificate.specification, replace(certificate.settings, substeps=first))
        propagation = Propagation(FlowProof(loop, None, map), 0, error_margin=np.inf)
        trial = Trial(propagation, loop.identity, lambda size: 30 * loop.specification.shrunk(size), 1.0, True)
        return (trial.finer_settings(1.0) or loop.settings).substeps

    assert substeps(1) > 1
    assert substeps(32) == 32


@pytest.mark.parametrize("initial", [[(-0.5, 0.5)], [(0, 0)]])
def test_a_noisy_loop_is_proved_though_a_state_starts_a_speck_from_its_equilibrium(initial):
    """The delayed input starts at zero, and so does the plant's state in the second case."""
    controller = nn.Linear(1, 1).double()
    controller.weight.data.fill_(-0.5), controller.bias.data.fill_(1e-9)
    plant = Plant.from_equations(["x1 + 0.2*sat(u1) + w"], disturbances={"w": (-0.01, 0.01)}, delay=1)
    answer = reach(controller, plant, initial, progress=False)
    assert answer.certified
    assert 0.1 <= answer.settles_in[0, 1] < 0.105


def test_a_box_that_never_returns_leaves_the_next_its_turn(monkeypatch):
    returned, tried = CoreSearch._returned, []

    def slow(search, frame, box, most_tubes, error_margin):
        tried.append(box[0, 1])
        while most_tubes > 1 and box[0, 1] == tried[0]:
            pay(SECOND)
        return returned(search, frame, box, most_tubes, error_margin) if most_tubes > 1 else None

    monkeypatch.setattr(CoreSearch, "_returned", slow)
    monkeypatch.setattr(SmallGainSearch, "step", lambda search: setattr(search, "is_finished", True))
    plant = Plant.from_equations(["0.5*x1 + w"], disturbances={"w": (-0.01, 0.01)})
    with budget(30):
        assert reach(None, plant, [(-1, 1)], progress=False).certified
