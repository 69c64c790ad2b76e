"""What a claim in float32 says, and what its file says to this release and to earlier ones."""

import json
import pickle
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

from torch_sa.functional import sa_sigmoid, sa_softplus, sa_tanh
from verify import Plant, load, reach

STORED, PLANT = Path(__file__).parent / "stored", Plant.linear(1.1, 1)


def controller(x):
    """It meets each rule that has changed since format version 2."""
    h = x @ torch.tensor([[1.0, -0.5]]) + torch.tensor([0.0, 0.25])
    smooth = sa_softplus(x) + sa_sigmoid(x) + F.softplus(x, threshold=100) + F.elu(h[:, 1:]) + torch.hypot(x, x + 1)
    rough = (x + 1.5).int().float() + (x + 1) % 3 + torch.fmod(x + 1, 3)
    return -0.4 * sa_tanh(h[:, :1]) - 0.3 * torch.tanh(x) + 0.001 * (smooth + rough)


@pytest.mark.parametrize("kind", ["reach", "flow"])
def test_an_earlier_claim_matches_and_stays_narrow(kind, tmp_path):
    old = load(STORED / f"v2-float32-{kind}.cert")
    assert old.certified, old.reason
    assert old.matches(controller, PLANT)
    assert not old.matches(lambda x: 1.001 * controller(x), PLANT)
    old.save(tmp_path / "again.cert")
    assert json.loads((tmp_path / "again.cert").read_text())["version"] == 2
    for shown in old, load(tmp_path / "again.cert"), pickle.loads(pickle.dumps(old)):
        assert str(shown).count("assumes more than a new one") == 1
        assert "ONNX Runtime's CPU" not in str(shown)


def test_an_earlier_claim_does_not_pass_for_a_new_one(tmp_path):
    record = json.loads((STORED / "v2-float32-reach.cert").read_text())
    (tmp_path / "a.cert").write_text(json.dumps(record | {"version": 3}))
    assert not load(tmp_path / "a.cert").matches(controller, PLANT)


def test_a_new_claim_names_its_runtimes_and_needs_a_new_reader(tmp_path):
    answer = reach(controller, PLANT, [(-0.2, 0.2)], steps=3, precision="float32")
    answer.save(tmp_path / "a.cert")
    record = json.loads((tmp_path / "a.cert").read_text())
    assert record["version"] == 3
    (tmp_path / "a.cert").write_text(json.dumps(record | {"notes": []}))
    for shown in answer, load(tmp_path / "a.cert"):
        assert shown.certified
        assert shown.matches(controller, PLANT)
        assert all(word in str(shown) for word in ("PyTorch on a CPU", "ONNX Runtime", "TF32", "XNNPACK", "folds"))


@pytest.mark.parametrize(
    ("law", "safe", "unsafe"),
    [
        (lambda x: -0.5 * F.softplus(x, threshold=100), (70, 75), (90, 95)),
        (lambda x: -0.5 * (x * 65536).int().float() / 65536, (350, 351), (1e5, 1.01e5)),
    ],
    ids=["softplus", "int32"],
)
def test_nothing_is_claimed_where_the_controller_overflows(law, safe, unsafe):
    answers = [reach(law, Plant.linear(1, 1), [box], steps=1, precision="float32") for box in (safe, unsafe)]
    assert [answer.certified for answer in answers] == [True, False]
    assert "time limit" not in answers[1].reason
