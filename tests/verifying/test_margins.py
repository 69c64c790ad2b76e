"""`margins` on loops whose margins are known."""

import numpy as np
import pytest
import torch

from verify import Plant, load, margins

SCALAR = Plant.linear([[1.2]], [[1.0]])


def just_within(proved, true):
    """Never beyond the true margin, and within 3% of it. The unchanged loop lies towards 1, or for a disk towards 0."""
    return true <= proved <= 1.03 * true if true < 1 else 0.97 * true <= proved <= true


@pytest.fixture(scope="module")
def linear():
    return margins(np.array([[-0.7]]), SCALAR, progress=False)


def test_a_linear_loop_has_its_classical_margins_globally(linear):
    assert just_within(linear.gain[0], 0.2 / 0.7)
    assert just_within(linear.gain[1], 2.2 / 0.7)
    assert just_within(linear.disk, 30 / 29)
    assert (linear.delay, linear.tolerance) == (1, None)
    assert 0 <= np.degrees(2 * np.arctan(linear.disk / 2)) - linear.phase < 0.01


def test_each_proof_is_saved_and_checked_again_and_names_its_loop(linear, tmp_path):
    words = {"gain": "times its own constant in [0.2", "delay": "delayed by 1 further step", "delay 0": "no change"}
    words |= dict.fromkeys(["disk", "phase"], f"uncertainty of size {linear.disk}")
    assert set(linear.proofs) == set(words)
    for name, proof in linear.proofs.items():
        proof.save(tmp_path / "proof")
        loaded = load(tmp_path / "proof")
        assert loaded.is_global
        assert words[name] in str(loaded)


def test_a_saturating_controller_has_less_gain_margin_than_its_linearisation():
    found = margins(lambda x: -torch.tanh(x), SCALAR, [(-3, 3)], progress=False)
    assert just_within(found.gain[0], 0.6 / np.tanh(3))
    assert just_within(found.gain[1], 2.2)
    assert found.delay == 0
    assert 0.4 < found.disk < 0.4953  # the size that holds a gain of 0.603
    assert "0.2 to 2.2" in str(found)
