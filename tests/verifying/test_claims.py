"""A report lists its whole claim, and rounds each set the safe way."""

import json
import math
import re

import numpy as np
import pytest
import torch

from verify import Plant, Requirement, load, reach, verify
from verify._model.names import show
from verify._model.wording import Rounding, span

CART = Plant.from_equations(
    ["position + 0.1*speed", "speed + 0.1*(k*u1 + gust)"],
    names=["position", "speed"],
    parameters={"k": (0.9, 1.125)},
    disturbances={"gust": (-0.05, 0.0625)},
    noise=[0, 0.002],
)


def rows(result):
    return [(line[:14].strip(), line[14:]) for line in str(result).splitlines()[1:]]


def test_an_answer_lists_its_whole_claim(tmp_path):
    require = Requirement("abs(speed)", high=0.875), Requirement("position", -1, 1, steps=(2, 3))
    limits = {"bounds": [(-1.75, 1.75), (-math.inf, 2)], "avoid": [[(1.25, None), (None, None)]], "require": require}
    fresh = reach([-1, -2], CART, [(-1 / 3, 1 / 3), (0, 0)], steps=4, precision="float32", **limits)
    fresh.save(tmp_path / "a.cert")
    for answer in fresh, load(tmp_path / "a.cert"):
        assert answer.certified
        assert rows(answer)[:9] == [
            ("initial", "position in [-0.3333, 0.3333], speed in [0, 0]"),
            ("steps", "4"),
            ("bounds", "position in [-1.75, 1.75], speed <= 2"),
            ("avoid", "position >= 1.25"),
            ("require", "abs(speed) <= 0.875"),
            ("require", "position in [-1, 1] from step 2 to step 3"),
            ("for all", "k in [0.9, 1.125]; each parameter is constant"),
            (
                "for all",
                "gust in [-0.05, 0.0625], noise on measurement 2 in [-0.002, 0.002]; "
                "each disturbance may change at a sample, and is held until the next",
            ),
            ("precision", "float32, for the controller"),
        ]
        assert (answer.require, answer.steps, answer.precision) == (require, 4, "float32")
        assert (answer.parameters, answer.disturbances) == (CART.parameters, CART.disturbances)
        assert answer.noise == {"noise on measurement 2": (-0.002, 0.002)}
        assert np.array_equal(answer.bounds, limits["bounds"])
        assert answer.avoid.tolist() == [[[1.25, math.inf], [-math.inf, math.inf]]]
        answer.initial[:] = 9
        assert answer.initial[1].tolist() == [0, 0]


@pytest.fixture(scope="module")
def region():
    """Only |x - 300| < 0.5 converges."""
    plant = Plant.from_equations(["300 + 0.5*(x1 - 300) + 2*(x1 - 300)^3"])
    return verify(None, plant, bounds=[(298, 302.5)], equilibrium=[300], method="lifted", degree=2)


def test_a_region_lists_its_bounds(region, tmp_path):
    region.save(tmp_path / "a.cert")
    for result in region, load(tmp_path / "a.cert"):
        ((low, high),) = result.bounds
        assert 298 <= low < 300 < high <= 302.5
        assert dict(rows(result))["bounds"] == f"x1 in {span(low, high, Rounding.OUTWARDS)}"
        assert (dict(rows(result))["precision"], result.precision, result.parameters) == ("real arithmetic", None, {})


def test_the_monitor_keeps_its_digits_under_autocast(region):
    monitor, states = region.to_module(), torch.tensor([[300.9], [300.1]])
    with torch.autocast("cpu"):
        values, inside = monitor(states)
    assert inside.tolist() == [False, True]
    torch.testing.assert_close(values, monitor(states)[0])


def test_printed_sets_are_safe_and_sharp():
    rng = np.random.default_rng(0)
    for middle, width in rng.normal(size=(2000, 2)) * 10.0 ** rng.integers(-12, 12, (2000, 2)):
        low, high = middle - abs(width), middle + abs(width)
        outer, inner = (json.loads(span(low, high, rounding)) for rounding in Rounding)
        assert outer[0] <= low <= inner[0] <= inner[1] <= high <= outer[1]
        assert outer[1] - outer[0] <= 1.05 * (inner[1] - inner[0])


def test_a_state_does_not_pass_for_a_round_number():
    assert show([300.0003, 1 / 3, 0.5 - 1e-12, 1e-17]) == "(300.0003, 0.33333, 0.5, 0)"


def test_a_loaded_counterexample_names_its_limit_and_parameters(tmp_path):
    limits = [Requirement("position", high=2), Requirement("-speed", high=0.1)]
    reach([-1, -2], CART, [(1, 1), (0, 0)], require=limits, steps=9).save(tmp_path / "a.cert")
    shown = dict(rows(load(tmp_path / "a.cert")))
    assert re.match(r"the requirement -speed <= 0.1, by step \d, from \(1, 0\)", shown["breaks"])
    assert shown["under"].startswith("k = ")


@pytest.mark.parametrize(("steps", "require"), [(0, ()), (1, Requirement("x1", high=9, steps=(0, 2)))])
def test_a_stored_horizon_must_hold_what_is_claimed(steps, require, tmp_path):
    path = tmp_path / "a.cert"
    reach([0.0], Plant.linear(2.0, 1), [(1, 1.5)], bounds=[(-10, 10)], require=require, steps=2).save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"steps": steps}))
    assert not (answer := load(path)).certified
    assert "the horizon has no step, or ends before a requirement does" in answer.reason
