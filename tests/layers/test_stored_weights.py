"""Weights that earlier releases saved, with the outputs that they gave. They are never regenerated."""

from pathlib import Path

import pytest
import torch

from torch_sa import REN

OPTIONS = {"v1-ren-full": {"contraction": 0.9}, "v1-ren-acyclic": {"acyclic": True, "lipschitz": 2.0}}


@pytest.mark.parametrize("name", OPTIONS)
def test_a_saved_ren_still_computes_the_same(name):
    saved = torch.load(Path(__file__).parent / "stored" / f"{name}.pt", weights_only=True)
    ren = REN(2, 1, 4, 3, **OPTIONS[name]).double()
    ren.load_state_dict(saved["state_dict"])
    torch.testing.assert_close(ren(saved["x"], saved["state"]), (saved["y"], saved["next_state"]), rtol=0, atol=1e-10)
