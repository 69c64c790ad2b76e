"""The committed benchmark cases."""

import numpy as np
import pytest
import torch

from benchmarks.cases import FOLDER, Case, record

PATHS = sorted(FOLDER.rglob("*.json"))


@pytest.mark.parametrize("path", PATHS, ids=[path.stem for path in PATHS])
def test_a_case_is_this_projects_own_and_rests_at_its_equilibrium(path):
    assert record(path)["source"].lower().startswith("trained for this project")
    case = Case.read(path)
    x = torch.tensor([case.equilibrium], dtype=torch.float64)
    np.testing.assert_allclose(case.plant(x, case.controller(x)), x, atol=1e-6)
