"""Certificates of each format, which every later release must read. They are never regenerated."""

from pathlib import Path

import numpy as np
import pytest
import torch

from verify import Plant, load

VOLUMES = {"v1-global": float("inf"), "v1-lifted": 0.9104, "v1-split": 6.035, "v2-flow": 16.29}


@pytest.mark.parametrize("name", VOLUMES)
def test_it_still_passes(name):
    result = load(Path(__file__).parent / "stored" / f"{name}.cert")
    assert result.certified, result.reason
    assert result.volume() == pytest.approx(VOLUMES[name], rel=0.01)


# Each kind of format 3, with what it claims. The fast loop has leaps, the ellipsoid, exact sampling and float32.
CLAIMS = {
    "small-gain": {"box": [[-1, 1]], "settles_in": [[-0.2514, 0.2514]]},
    "fast": {"box": [[1, 2]], "settles_in": [[-0.1007, 0.1007]]},
    "landing": {"box": [[1, 2]], "settles_in": [[0, 0]]},
    "cell-map": {"box": [[-3, -2.9], [0, 0]], "settles_in": [[0.047, 1.066], [0, 2]]},
    "absorbing": {"is_global": True, "settles_in": [[0, 0]]},
    "uncertain": {"is_global": False, "settles_in": [[-0.2009, 0.2009]]},
    "lure": {"is_global": True, "equilibrium": [0, 0]},
    "disk": {"size": 0.4136, "initial": [[-3, 3]]},
    "l2-gain": {"bound": 2.0345, "bounds": [[-0.25, 0.25]]},
}


@pytest.mark.parametrize("name", CLAIMS)
def test_it_still_proves_its_claim(name):
    result = load(Path(__file__).parent / "stored" / f"v3-{name}.cert")
    assert result.certified, result.reason
    for field, value in CLAIMS[name].items():
        np.testing.assert_allclose(getattr(result, field), value, rtol=0.01, atol=0.05 * (name == "cell-map"))


def test_a_stored_answer_still_passes():
    answer = load(Path(__file__).parent / "stored" / "v2-reach.cert")
    assert answer.certified, answer.reason
    assert answer.box.tolist() == [[-4, 4]]
    assert answer.settles_in[0].tolist() == pytest.approx([-0.2, 0.2], rel=0.1)


@pytest.mark.parametrize(("last", "matches"), [(-0.75, True), (-0.5, False)])
def test_a_table_that_was_stored_with_its_jumps_still_matches(last, matches):
    table = torch.tensor([1.0, 0.5, 0.0, -0.5, last], dtype=torch.float64)

    def looked_up(x):
        place = (x + 2).clamp(0, 3.999)
        index = place.floor().long()
        return table[index] + (place - index) * (table[index + 1] - table[index])

    answer = load(Path(__file__).parent / "stored" / "v2-table.cert")
    assert answer.certified
    assert answer.matches(looked_up, Plant.linear(1.2, 1)) == matches
