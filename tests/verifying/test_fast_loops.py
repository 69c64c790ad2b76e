"""A fast loop costs little more than a slow one, and the search chooses how finely to follow its tubes."""

from dataclasses import replace

import numpy as np
import torch
from torch import nn

from verify import Plant, load, reach
from verify._check.flow.loop import FlowLoop
from verify._check.flow.proof import FlowProof
from verify._search.flow.accuracy import Trial
from verify._search.flow.branching import Propagation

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
