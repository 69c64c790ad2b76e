"""Global proofs by a box that every trajectory enters."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from graphs import Tape
from loops import assert_holds, autonomous, linear, stop_after
from torch import nn

from tests.verifying.test_flow_conditions import box, model_of
from torch_sa import EquilibriumLayer, SATanh
from torch_sa._shared import Clamp, Sqrt
from verify import Plant, load, verify
from verify._check.absorbing.entering import require_absorbing
from verify._check.certificate import Rejected
from verify._check.checker import check
from verify._model.closing import close_loop
from verify._model.loop import ClosedLoop
from verify._search.absorbing import DESCRIPTION

SQUASH = nn.Sequential(SATanh(), linear([[-0.5]]))
# The two neurons nearly cancel, which sectors cannot see.
CANCELLING = autonomous(lambda x: 0.5 * x + 2 * (torch.tanh(x) - torch.tanh(1.01 * x)), 1)


def with_pole(low, high):
    return Plant(lambda x, u, a: a[..., None] * x + u, 1, 1, parameters={"a": (low, high)})


@cache
def cancelling():
    return verify(*CANCELLING, degree=2, time_limit=None)


def test_a_loop_beyond_sectors_is_global(tmp_path):
    proved = cancelling()
    assert proved.is_global
    assert proved.history[-1].description == DESCRIPTION
    assert_holds(proved, *CANCELLING)
    proved.save(tmp_path / "proof")
    assert json.loads((tmp_path / "proof").read_text())["version"] == 3
    assert load(tmp_path / "proof").is_global
    assert load(tmp_path / "proof").matches(*CANCELLING)
    assert proved.to_module()(torch.tensor([[1e6]]))[1].all()
    assert verify(*CANCELLING, resume=load(tmp_path / "proof")).is_global


def test_a_parameter_up_to_the_edge_of_stability():
    assert verify(SQUASH, with_pole(0.5, 0.99), method="flow", time_limit=None).is_global
    beyond = verify(SQUASH, with_pole(0.5, 1.01), time_limit=None, progress=stop_after(1))
    assert beyond.certified
    assert not beyond.is_global


def test_a_disturbed_loop_settles_from_every_state(tmp_path):
    plant = Plant.from_equations(["0.9*x1 + u1 + w", "0.5*x2 + x1"], disturbances={"w": (-0.1, 0.1)})
    result = verify(nn.Sequential(linear([[1.0, 0.0]]), SQUASH), plant, time_limit=None)
    assert str(result).startswith("Certified: globally ultimately bounded")
    assert 0.1686 <= result.settles_in[0, 1] <= 0.2
    result.save(tmp_path / "proof")
    assert load(tmp_path / "proof").is_global
    assert "stable" not in result.plot().axes[0].get_title()


def test_a_search_stopped_at_its_global_proof_says_no_more_and_no_less():
    plant, lines = Plant.from_equations(["0.5*x1 + u1 + w"], disturbances={"w": (-0.1, 0.1)}), []

    def progress(line):
        lines.append(line)
        if line.startswith(DESCRIPTION):
            raise KeyboardInterrupt

    result = verify(SQUASH, plant, time_limit=None, progress=progress)
    assert result.is_global
    assert "nothing is proved" not in result.reason
    assert "stable" not in lines[-1]


def test_a_second_equilibrium_in_the_box_rules_it_out():
    plant = Plant.from_equations(["a*x1 + 5*tanh(x1 - 10) + 5*tanh(10) + u1"], parameters={"a": (0.49, 0.5)})
    lines = []
    result = verify(
        linear([[0.0]]), plant, time_limit=None, progress=lambda line: (lines.append(line), stop_after(1)(line))
    )
    assert "absorbing box" in lines[0]
    assert result.certified
    assert not result.contains([19.9])


LAYER = {"D11": [[0.5]], "D12": [[1.0]], "D21": [[1.0]]}
HALF = Plant.linear(0.5, 1)
# Each true claim is for the box [-2.001, 2.001]. Its false twin has a trajectory that never enters it, or is undefined.
TWINS = {
    "gain": [autonomous(lambda x, k=k: 0.5 * x + k * torch.tanh(9 * x), 1) for k in (1, 1.01)],
    "offset": [autonomous(lambda x, k=k: 0.5 * x + k, 1) for k in (-1, -1.01)],
    "alternating": [autonomous(lambda x, k=k: -0.5 * x - k * torch.tanh(9 * x), 1) for k in (1, 1.01)],
    "pole": [autonomous(lambda x, k=k: k * x, 1) for k in (0.8, 1.0)],
    "parameter": [(linear([[0.0]]), with_pole(-0.5, high)) for high in (0.9, 1.0)],
    "disturbance": [
        (linear([[0.0]]), Plant.from_equations(["0.5*x1 + u1 + w"], disturbances={"w": (0, k)})) for k in (1, 1.01)
    ],
    "unbounded neuron": [autonomous(lambda x, f=f: 0.5 * x + f(x - 50), 1) for f in (torch.tanh, torch.relu)],
    "product": [autonomous(lambda x, f=f: 0.01 * f(x) * x, 1) for f in (torch.tanh, lambda x: x)],
    "bounded factor": [autonomous(lambda x, k=k: x * (k * torch.tanh(x)), 1) for k in (0.9, 1.1)],
    "undefined": [autonomous(lambda x, k=k: torch.tanh(1 / (k + torch.sin(x))), 1) for k in (2, 0.5)],
    "implicit": [(EquilibriumLayer.from_matrices(**LAYER, activations=[f]), HALF) for f in (SATanh(), nn.ReLU())],
}


@cache
def twins(name):
    return [close_loop(*loop) for loop in TWINS[name]]


@pytest.mark.parametrize("name", TWINS)
def test_only_a_box_that_absorbs_passes(name):
    true, false = twins(name)
    require_absorbing(true, box(2.001), 64)
    for horizon in (1, 2, 64):
        with pytest.raises(Rejected):
            require_absorbing(false, box(2.001), horizon)


@pytest.mark.parametrize("horizon", [1, 2])
def test_every_side_of_a_box_off_the_origin_absorbs(horizon):
    """The states may rest anywhere from 4 to 8, and from -2 to 2."""
    model = model_of("0.5*x1 + 3 + w", "0.5*x2 + w", w=1)
    require_absorbing(model, box((3.9, 8.1), 2.1), horizon)
    for false in box((4.1, 8.1), 2.1), box((3.9, 7.9), 2.1), box((3.9, 8.1), 1.9):
        with pytest.raises(Rejected, match="enter"):
            require_absorbing(model, false, horizon)


def test_a_box_whose_middle_is_no_float():
    """The middle is rounded up, and the loop rests just above the box."""
    unit = 2.0**-52
    with pytest.raises(Rejected, match="enter"):
        require_absorbing(model_of("1 + w", w=(7.5 * unit, 7.5 * unit)), box((1, 1 + 7 * unit)), 1)


def test_a_term_is_bounded_only_if_it_reads_no_state_and_nothing_unknown():
    require_absorbing(model_of("0.5*sat(x1*x2, 1)*x1", "0.5*x2*sat(x1, 1)"), box(1, 1), 8)
    for formula, fault in ("x1*x1", "not linear"), ("relu(x1)*x2", "not linear"), ("sat(1/x1, 1)", "defined"):
        with pytest.raises(Rejected, match=fault):
            require_absorbing(model_of(formula, "0.5*x2"), box(9, 9), 8)


def test_a_loop_must_fit_its_states_and_its_layers_have_one_solution():
    def layer(function, feedback):
        tape = Tape(1)
        return ClosedLoop.of(tape.graph(*tape.solve([function], [[feedback]], [0])))

    require_absorbing(layer(Clamp(-1.0, 1.0), 0.5), box(2), 8)
    for model, fault in [
        (layer(Clamp(-1.0, 1.0), 2.0), "implicit layer"),
        (layer(Sqrt(), 0.5), "Lipschitz"),
        (replace(model_of("0.5*x1 + w", w=9), disturbances=box()), "does not fit"),
        (replace(model_of("0.5*x1"), graph=Tape(1).graph(0, 0)), "not linear"),
    ]:
        with pytest.raises(Rejected, match=fault):
            require_absorbing(model, box(2), 8)


def test_rounding_and_exact_sampling_are_refused():
    for loop in replace(model_of("0.5*x1 + w", w=1), n_roundings=1), model_of("-x1", exact=True):
        with pytest.raises(Rejected, match="neither exact sampling nor rounding"):
            require_absorbing(loop, np.array([[-9.0, 9.0]]), 64)


def test_each_part_of_the_certificate_is_needed():
    true = cancelling()._last._certificate
    assert check(true).region.is_global
    bounded = replace(true.cells, specification=replace(true.specification, bounds=np.array([[-np.inf, 99.0]])))
    for fields, fault in [
        ({"box": true.box / 2}, "enter the absorbing box"),
        ({"box": true.box[:, ::-1]}, "enter the absorbing box"),
        ({"box": true.box * 2}, "do not cover"),
        ({"box": np.r_[true.box, true.box]}, "does not fit"),
        ({"box": true.box * [1, np.inf]}, "does not fit"),
        ({"horizon": 0}, "no horizon"),
        ({"cells": bounded}, "no bounds"),
    ]:
        with pytest.raises(Rejected, match=fault):
            check(replace(true, **fields))
