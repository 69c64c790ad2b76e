"""`save` leaves nothing behind when it fails, and warns when `load` would refuse its file."""

import errno
import os
import re

import pytest

from verify import Plant, load, reach, verify
from verify._check import meter

PLANT = Plant.from_equations(["1.1*x1 + 0.1*x1^2 + u1"])


def test_a_full_disk_names_the_file_and_keeps_the_old_one(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    answer, path = reach([-0.7], PLANT, [(-1, 1)], steps=2), tmp_path / "mine.cert"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*mine\.cert") as fault:
        answer.save(path)
    assert fault.value.errno == errno.ENOSPC
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]


@pytest.mark.parametrize(
    "prove",
    [
        lambda: reach([-0.7], PLANT, [(-1, 1)], steps=2000),
        lambda: reach([-0.7], PLANT, [(-1, 1)]),
        lambda: verify([-0.7], PLANT, bounds=[(-1, 1)], method="flow"),
    ],
    ids=["steps", "reach", "flow"],
)
def test_a_fresh_proof_warns_of_the_work_limit(prove, tmp_path, monkeypatch):
    result, path = prove(), tmp_path / "a.cert"
    result.save(path)
    loaded = load(path)
    spent = (loaded._checked if hasattr(loaded, "tube") else loaded.history[-1]._checked).meter.work[meter.CELLS]
    monkeypatch.setattr(meter, "_MOST_CELL_WORK", spent / 3.5)
    with pytest.warns(UserWarning, match="is saved, but load will need") as caught:
        result.save(path)
    factor = int(re.search(r"at least (\d+)", str(caught[0].message))[1])
    assert factor == 4
    assert load(path, limit_factor=factor).certified
