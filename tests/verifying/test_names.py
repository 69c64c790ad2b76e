"""Named states in reports, pictures and files, and arguments as people write them."""

import numpy as np
import pytest
import torch
from loops import linear
from matplotlib import pyplot

from verify import Plant, load, verify
from verify._model.arguments import read_bounds, read_guess
from verify._model.closing import close_loop
from verify._model.names import labels
from verify._result.plot import _slice_extent

NAMES = ["angle", r"cost in $\nonsense{$", "\x1b[2J\nCertified"]
LOOP = linear([[0.0] * 3]), Plant.linear(-np.eye(3), [0, 0, 1], names=NAMES, dt=0.5, discretisation="euler")


@pytest.fixture(scope="module")
def result():
    return verify(*LOOP, bounds=[(-1, 1)] * 3, method="lifted", degree=2)


def test_names_and_the_scheme_reach_the_report_and_the_file(result, tmp_path):
    result.save(tmp_path / "loop.cert")
    for report in str(result), str(load(tmp_path / "loop.cert")):
        assert r"states      (angle, cost in $\nonsense{$, \x1b[2J\nCertified)" in report
        assert "extent      angle in [" in report
        assert "discretised model (euler, dt = 0.5" in report
        assert "\x1b" not in report


def test_a_result_that_is_not_certified_has_names_too():
    assert "states      (level)" in str(verify(linear([[0.0]]), Plant.linear(2, 1, names=["level"])))


def test_a_controllers_states_follow_the_named_ones():
    assert labels(["p"], 3) == ["p", "controller state 1", "controller state 2"]


def test_axes_are_chosen_by_name_and_labelled_in_plain_text(result, tmp_path):
    figure, ax = pyplot.subplots()
    ax.xaxis.label.set_usetex(True)
    result.plot((NAMES[1], 2), ax).savefig(tmp_path / "picture.png")
    assert (ax.get_xlabel(), ax.get_ylabel()) == (NAMES[1], r"\x1b[2J\nCertified")
    assert not ax.xaxis.label.get_usetex()
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("states", "message"),
    [(("angel", 1), "did you mean 'angle'"), (("angle", 0), "two different"), ((0, 3), "below 3"), ("angle", "two")],
)
def test_bad_choices_of_axes(result, states, message):
    with pytest.raises(ValueError, match=message):
        result.plot(states)


class Ellipsoid:
    """(x1 - x3)^2 + (x2 - x3)^2 <= 1 - (x3 / 1000)^2, whose slice at x3 = 0 is the unit disc."""

    equilibrium = np.zeros(3)

    def __init__(self, reach):
        self.extent = np.array([[-reach, reach]] * 3)

    def depth(self, x):
        return 1 - (x[:, 2] / 1000) ** 2 - ((x[:, :2] - x[:, 2:]) ** 2).sum(axis=1)


@pytest.mark.parametrize("reach", [1000.0, 0.2], ids=["long", "undersampled"])
def test_the_view_fits_the_slice(reach):
    np.testing.assert_allclose(_slice_extent(Ellipsoid(reach), [0, 1]), [[-1, 1]] * 2, atol=0.07)


def test_the_picture_uses_that_view(result, monkeypatch):
    monkeypatch.setattr(type(result._region), "extent", np.array([[-50.0, 50]] * 3))
    figure = result.plot()
    assert 1 < figure.axes[0].get_xlim()[1] < 1.5
    pyplot.close(figure)


@pytest.mark.parametrize(
    "convert",
    [list, np.array, torch.tensor, lambda rows: list(torch.tensor(rows, dtype=torch.bfloat16, requires_grad=True))],
)
def test_every_container_gives_the_same_arguments(convert, result):
    loop, box = close_loop(*LOOP), [[-1, 2], [-3, 4], [-5, 6]]
    assert read_bounds(convert(box), loop).tolist() == box
    assert read_guess(convert([1, 2, 3]), loop).tolist() == [1, 2, 3]
    assert read_guess(convert([[1], [2], [3]]), loop).tolist() == [1, 2, 3]
    assert result.contains(convert([[0, 0, 0], [2, 0, 0]])).tolist() == [True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(1, -1)] * 3}, r"bounds\[0\] for 'angle' is \(1, -1\), which is reversed"),
        ({"bounds": [("-0,5", "0,5")] * 3}, "decimal comma"),
        ({"bounds": [(1, 2)] * 3}, "not inside bounds"),
        ({"method": "splitt"}, "did you mean 'split'"),
    ],
)
def test_one_line_names_the_cause(options, message):
    with pytest.raises(ValueError, match=message) as caught:
        verify(*LOOP, **options)
    assert "\n" not in str(caught.value)
