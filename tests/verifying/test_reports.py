"""What reports and pictures say of a loop, and of how its plant and its controller were read."""

from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import signal

from verify import Plant, load, verify
from verify._model.closing import close_loop

INTEGRATOR = Plant.linear([[0, 1], [0, 0]], [0, 1], dt=0.1, discretisation="zoh")
SQUARE = [(-1, 1)] * 2


def quickly(controller, plant, **options):
    return verify(controller, plant, method="lifted", degree=2, **options)


def starts_by_fate(result):
    lines = result.plot(ax=Figure().subplots()).axes[0].lines
    return {line.get_label(): np.transpose(line.get_data()) for line in lines if line.get_linestyle() == "None"}


def test_a_loop_that_overshoots_is_drawn_and_headed_as_unstable():
    result = verify([-60, -25], INTEGRATOR, bounds=SQUARE)
    assert set(starts_by_fate(result)) == {"does not converge", "equilibrium"}
    assert str(result).startswith("Not certified: the equilibrium is unstable")


def test_the_picture_parts_the_starts_by_their_fate():
    starts = starts_by_fate(
        quickly(None, Plant.from_equations(["x1^3", "x2/2"]), bounds=[(-2, 2)] * 2, time_limit=1e-3)
    )
    assert (abs(starts["converges"][:, 0]) <= 1).all()
    assert (abs(starts["does not converge"][:, 0]) >= 1 - 1e-9).all()
    assert len(starts["converges"]) + len(starts["does not converge"]) == 100


def test_no_equilibrium_is_drawn_where_there_is_none():
    assert set(starts_by_fate(verify(None, Plant.from_equations(["x1^2 + 1"])))) == {"does not converge"}


def test_a_counterexample_is_not_headed_as_if_it_meant_nothing():
    result = quickly(None, Plant.from_equations(["max(2*x1, x1/2)"]), bounds=[(-1, 1)])
    assert str(result).startswith("Not certified: simulation shows")


@pytest.mark.parametrize("scheme", [None, "euler", "zoh"])
def test_the_report_says_how_the_plant_and_the_gain_were_read(scheme, tmp_path):
    result = quickly(-1, Plant.linear(0.5, 1, dt=scheme and 0.1, discretisation=scheme))
    result.save(tmp_path / "loop.cert")
    for report in map(str, (result, load(tmp_path / "loop.cert"))):
        assert ("next state" in report, "read as rates" in report) == (scheme is None, scheme is not None)
        assert scheme is None or f"({scheme}, dt = 0.1" in report
        assert "u = K x" in report


def test_a_stored_certificate_without_the_note_was_read_as_next_states():
    assert "next state" in str(load(Path(__file__).parent / "stored" / "v1-global.cert"))


@pytest.mark.parametrize("gain", [[-1, -2], [[-1, -2]], np.array([[-1, -2]]), torch.tensor([-1.0, -2])])
def test_a_gain_has_its_own_sign(gain):
    plant = Plant.linear(np.zeros((2, 2)), [0, 1])
    assert close_loop(gain, plant).graph([1, 10]).tolist() == [0, -21]


@pytest.mark.parametrize("kind", ["scipy ss", "scipy tf", "scipy zpk", "control ss", "control tf"])
def test_a_discrete_system_is_a_controller(kind):
    law = signal.TransferFunction([-1, 0.95], [1, -0.5], dt=0.1)
    if kind.startswith("control"):
        given = pytest.importorskip("control").tf(law.num, law.den, 0.1)
    else:
        given = law.to_zpk() if kind.endswith("zpk") else law
    # The plant's second state records the input, while its first stays at 1.
    graph = close_loop(
        given.to_ss() if kind.endswith("ss") else given, Plant.linear([[1, 0], [0, 0]], [0, 1], output=[1, 0])
    ).graph
    states = [graph([1, 0, 0])]
    states += [graph(states[0]), graph(graph(states[0]))]
    np.testing.assert_allclose(np.array(states)[:, 1], signal.dstep(law, n=3)[1][0].ravel())


def test_a_static_system_is_a_gain():
    for system in signal.TransferFunction([-2], [1], dt=1), pytest.importorskip("control").ss([], [], [], [[-2]]):
        assert close_loop(system, Plant.linear(0, 1)).graph([3]) == [-6]


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        ([[1], [2]], r"must have shape \(1, 2\)"),
        ([1, np.nan], "the gain holds NaN"),
        (None, "the plant has an input"),
        (signal.StateSpace(-1, [[1, 1]], 1, [[0, 0]]), "continuous time"),
        (signal.StateSpace(0.5, [[1, 1]], 1, [[0, 0]], dt=0.2), "dt is 0.2, but the plant's is 0.1"),
        (signal.StateSpace(0.5, 1, 1, 0, dt=0.1), "1 inputs and 1 outputs, but the plant gives 2"),
    ],
)
def test_a_linear_controller_that_does_not_fit(controller, message):
    with pytest.raises((TypeError, ValueError), match=message):
        verify(controller, INTEGRATOR)


def test_a_delay_can_make_a_loop_unstable(tmp_path):
    """x+ = x - k x[k-1] is stable just for 0 < k < 1, and without the delay for 0 < k < 2."""
    plant = Plant.linear(1, 1, delay=1)
    assert verify(-1.5, plant, bounds=[(-1, 1)]).reason.startswith("unstable")
    quickly(-0.5, plant).save(tmp_path / "loop.cert")
    loaded = load(tmp_path / "loop.cert")
    assert loaded.is_global
    assert "(x1, u1[k-1])" in str(loaded)
    assert (loaded.matches(-0.5, plant), loaded.matches(-0.5, Plant.linear(1, 1))) == (True, False)


@pytest.mark.parametrize(("bounds", "face"), [([(-1, 0), (-1, 1)], "x1 = 0"), ([(-1, 1), (0, np.inf)], "x2 = 0")])
def test_an_equilibrium_on_a_face(bounds, face):
    with pytest.raises(ValueError, match=f"on their face {face}"):
        verify([-1, -2], INTEGRATOR, bounds=bounds)


def test_the_nominal_plant_is_never_proved_in_place_of_an_uncertain_one():
    plant = Plant.linear(0.5, 1, noise=0.1)
    assert not quickly(-0.1, Plant.linear(0.5, 1)).matches(-0.1, plant)
    result = quickly(-0.1, plant)
    assert result.matches(-0.1, plant)
    assert result.settles_in[0, 1] >= 0.01 / 0.6  # where the greatest noise holds it
