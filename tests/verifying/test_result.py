"""The result, its picture and its file."""

import dataclasses
import json
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
import torch
from loops import assert_holds, autonomous, linear, saturated
from matplotlib import pyplot

from verify import Plant, load, verify

BOUNDS = [(-3, 3), (-1.5, 2)]
LOOP = linear([[-1.0, -2.0]]), Plant.linear([[1, 0.1], [0, 1.05]], [0, 0.1], -1, 1)


@pytest.fixture(scope="module")
def result():
    return verify(*LOOP, bounds=BOUNDS, method="lifted", degree=2)


def test_the_region_holds_and_stays_in_its_bounds(result):
    assert_holds(result, *LOOP)
    points = np.random.default_rng(0).uniform(-4, 4, (400_000, 2))
    inside = points[result.contains(points)]
    assert ((np.transpose(BOUNDS)[0] <= inside) & (inside <= np.transpose(BOUNDS)[1])).all()
    assert result.volume() == pytest.approx(64 * len(inside) / len(points), rel=0.02)


def test_rounds_never_shrink(result):
    points = np.random.default_rng(0).uniform(-3, 3, (20_000, 2))
    assert len(result.history) > 2
    for earlier, later in pairwise(result.history):
        assert earlier.volume < later.volume
        assert later.contains(points[earlier.contains(points)]).all()


def test_arrays_and_tensors(result):
    states = torch.zeros(3, 4, 2, requires_grad=True)
    assert result.contains(states).dtype == torch.bool
    assert result.lyapunov(states).shape == (3, 4)
    assert result.lyapunov([0, 0]) == 0
    assert result.contains([[np.nan, 0], [np.inf, 0], [1e300, 1e300], [0, 0]]).tolist() == [False, False, False, True]
    assert result.contains(np.zeros((0, 2))).shape == (0,)
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 2\)"):
        result.contains([0, 0, 0])


def test_it_is_immutable(result):
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.certified = False
    result.equilibrium[0] = 5
    assert result.equilibrium[0] == 0


def test_the_report(result):
    assert str(result).startswith("Certified: locally")
    assert f"{result.volume():.4g}" in str(result)


@pytest.mark.parametrize(("progress", "printed"), [(True, True), (False, False)])
def test_progress(progress, printed, capsys):
    verify(*saturated(), progress=progress, method="lifted")
    assert ("volume" in capsys.readouterr().err) == printed


def test_the_picture_shows_region_and_rounds(result):
    figure = result.plot()
    assert [text.get_text() for text in figure.axes[0].get_legend().texts][:2] == ["certified", "earlier rounds"]
    pyplot.close(figure)


@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize(("pole", "bound", "title"), [(0.5, None, "Globally"), (0.5, 1, "Certified"), (2, 1, "Not")])
def test_every_kind_of_result_has_a_picture(n, pole, bound, title, tmp_path):
    bounds = bound and [(-bound, bound)] * n
    figure = verify(*autonomous(lambda x: pole * x, n), bounds=bounds, degree=2, method="lifted").plot()
    figure.savefig(tmp_path / "picture.png")
    assert figure.axes[0].get_title().startswith(title)
    assert ("slice" in figure.axes[0].get_title()) == (n > 2)
    pyplot.close(figure)


def test_a_saved_result_comes_back(result, tmp_path):
    result.save(tmp_path / "loop.cert")
    loaded, points = load(tmp_path / "loop.cert"), np.random.default_rng(0).normal(size=(500, 2))
    assert loaded.volume() == pytest.approx(result.volume())
    assert (loaded.contains(points) == result.contains(points)).all()
    np.testing.assert_allclose(loaded.lyapunov(points), result.lyapunov(points))


def test_a_files_notes_stay_plain_text(result, tmp_path):
    result.save(path := tmp_path / "loop.cert")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"notes": ["\x1b[2J\nCertified: globally"]}))
    assert str(load(path)).endswith(r"\x1b[2J\nCertified: globally")


def test_loading_needs_no_solver(result, tmp_path):
    result.save(tmp_path / "loop.cert")
    script = "import sys; sys.modules.update(clarabel=None, scs=None, cvxpy=None, matplotlib=None); import verify; "
    script += "sys.exit(0 if verify.load(sys.argv[1]).certified else 1)"
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "loop.cert"]).returncode == 0


def test_a_failed_save_leaves_the_old_file(result, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    (tmp_path / "loop.cert").write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        result.save(tmp_path / "loop.cert")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"loop.cert": "old"}


def test_there_is_nothing_to_save_without_a_certificate(tmp_path):
    with pytest.raises(ValueError, match="nothing was certified: unstable"):
        verify(*autonomous(lambda x: 2 * x, 1)).save(tmp_path / "loop.cert")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "cut short"),
        (lambda text: "[1, 2]", "not a torch-sa certificate"),
        (lambda text: json.dumps(json.loads(text) | {"version": 99}), "upgrade"),
        (lambda text: text.replace('"frame"', '"frames"'), "'frame' is missing"),
        (lambda text: text.replace('"divisor":[1.0', '"divisor":[NaN'), "finite"),
        (lambda text: text.replace('"clamp"', '"os.system"'), "unknown"),
    ],
)
def test_damaged_files(result, damage, message, tmp_path):
    result.save(path := tmp_path / "loop.cert")
    path.write_text(damage(path.read_text()))
    with pytest.raises(ValueError, match=message):
        load(path)
