"""Certificates that earlier releases wrote. They are never regenerated."""

from pathlib import Path

import pytest
import torch

from verify import Plant, load

VOLUMES = {"v1-global": float("inf"), "v1-lifted": 0.9104, "v1-split": 6.035, "v2-flow": 16.29}


@pytest.mark.parametrize("name", VOLUMES)
def test_it_still_passes(name):
    result = load(Path(__file__).parent / "stored" / f"{name}.cert")
    assert result.certified, result.reason
    assert result.volume() == pytest.approx(VOLUMES[name], rel=0.01)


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
