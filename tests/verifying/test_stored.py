"""Certificates that earlier releases wrote. They are never regenerated."""

from pathlib import Path

import pytest

from verify import load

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
