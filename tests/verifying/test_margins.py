"""`margins` on loops whose margins are known, and its reports."""

import json
import pickle
import re
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch

from benchmarks.performance.margins import shortfalls
from verify import Plant, Requirement, load, margins, verify
from verify._cli import main
from verify._model.changes import Change, widened
from verify._model.closing import close_loop
from verify._model.requirements import read_specification

SCALAR, GAIN = Plant.linear([[1.2]], [[1.0]]), np.array([[-0.7]])


def just_within(proved, true):
    """Never beyond the true margin, and within 3% of it."""
    return true <= proved <= 1.03 * true if true < 1 else 0.97 * true <= proved <= true


@pytest.fixture(scope="module")
def linear():
    return margins(GAIN, SCALAR, progress=False)


def test_a_linear_loop_has_its_classical_margins_globally(linear):
    assert just_within(linear.gain[0], 0.2 / 0.7)
    assert just_within(linear.gain[1], 2.2 / 0.7)
    assert just_within(linear.disk, 30 / 29)
    assert (linear.delay, linear.tolerance) == (1, None)
    assert 0 <= np.degrees(2 * np.arctan(linear.disk / 2)) - linear.phase < 0.01
    assert f"{linear.gain[0]} to {linear.gain[1]}   0.2857, 3.143" in str(linear)


def test_a_saturating_controller_has_less_gain_margin_than_its_linearisation():
    found = margins(lambda x: -torch.tanh(x), SCALAR, [(-3, 3)], progress=False)
    assert just_within(found.gain[0], 0.6 / np.tanh(3))
    assert just_within(found.gain[1], 2.2)
    assert found.delay == 0
    assert 0.4 < found.disk < 0.4953  # the size that holds a gain of 0.603
    assert "0.2 to 2.2" in str(found)
    assert f"gain_u1 in [{found.gain[0]}, {found.gain[1]}]" in str(found.proofs["gain"])


def test_a_box_without_a_disk_margin_gets_that_of_a_smaller_one(tmp_path):
    """The two neurons nearly cancel, which their sectors see only near the equilibrium."""

    def stop_at_a_disk(line):
        if line.startswith("local disk: proved"):
            raise KeyboardInterrupt

    plant = Plant.from_equations(["1.2*x1 + u1 + 2*tanh(x1) - 2*tanh(1.01*x1)"])
    found = margins(GAIN, plant, [(-1, 3)], progress=stop_at_a_disk)
    assert (found.disk, found.phase, "disk" in found.proofs) == (None, None, False)
    found.save(tmp_path)
    local = load(tmp_path / "local-disk.cert")
    assert local.initial.tolist() in ([[-share, 3 * share]] for share in (0.25, 0.125))
    assert f"{local.size}, with a phase of" in str(found)
    assert f"is proved only from the box {local.initial[0].tolist()}" in str(found)


def test_the_tolerance_of_a_disturbance():
    plant = Plant.from_equations(["0.5*x1 + w"], disturbances={"w": (-0.1, 0.1)})
    found = margins(None, plant, [(0, 0)], bounds=[(-1, 1)], progress=False)
    assert just_within(found.tolerance, 5)
    assert found.proofs["tolerance"].disturbances["w"][1] >= 0.1 * found.tolerance
    assert (found.gain, found.disk, found.phase) == (None, None, None)
    assert "settles in a box" in str(found)


@pytest.mark.parametrize("seed", [4, 9])
def test_linear_loops_agree_with_python_control(seed):
    found = shortfalls(seed)
    assert ((found >= 0) & (found <= 0.03)).all()


def test_each_proof_is_saved_and_checked_again_and_names_its_loop(linear, tmp_path):
    words = {"gain": "times its own constant in [0.2", "delay": "delayed by 1 further step", "delay 0": "no change"}
    words |= dict.fromkeys(["disk", "phase"], f"uncertainty of size {linear.disk}")
    assert set(linear.proofs) == set(words)
    for name, proof in pickle.loads(pickle.dumps(linear)).proofs.items():
        proof.save(tmp_path / "proof")
        loaded = load(tmp_path / "proof")
        assert loaded.is_global
        assert words[name] in str(loaded)
    assert linear.proofs["delay"].matches(GAIN, Plant.linear([[1.2]], [[1.0]], delay=1))


def test_ctrl_c_keeps_what_is_proved():
    def stop_at_a_disk(line):
        if line.startswith("disk: proved"):
            raise KeyboardInterrupt

    found = margins(GAIN, SCALAR, progress=stop_at_a_disk)
    assert 0 < found.disk < 1
    assert found.proofs["disk"].size == found.disk
    assert "interrupted" in found.reason


@pytest.mark.parametrize(
    ("controller", "cause"),
    [(GAIN / 7, "unstable equilibrium"), (lambda x: -torch.tanh(x), "equilibrium at.*pass initial")],
)
def test_a_loop_with_no_margin_gets_one_line(controller, cause, tmp_path):
    found = margins(controller, SCALAR, progress=False)
    assert (found.gain, found.delay, found.disk, found.phase, found.tolerance, found.proofs) == (*[None] * 5, {})
    assert re.search(cause, str(found))
    assert "\n" not in str(found)
    found.report(tmp_path / "page.html")
    with pytest.raises(ValueError, match=cause):
        found.save(tmp_path)


@pytest.mark.parametrize("limits", [{"bounds": [(-1, 1)]}, {"require": Requirement("x1", high=1)}])
def test_limits_need_a_box(limits):
    with pytest.raises(ValueError, match="need initial"):
        margins(GAIN, SCALAR, **limits)


@pytest.mark.parametrize("change", [Change(gain=(0.5, 2)), Change(delay=2), Change(tolerance=3.0)])
def test_a_changed_loop_is_the_one_written_by_hand(change):
    def written(gain="", delay=1, width=0.5):
        ranges = {"a": (1 - width, 1 + width)} | dict.fromkeys(["g1", "g2"] if gain else [], change.gain)
        law = f"a*x1 + clamp({gain and 'g1*'}u1, -1, 1) - x1*{gain and 'g2*'}u2 + w"
        options = {"disturbances": {"w": (-width, width)}, "noise": width, "delay": delay}
        return Plant.from_equations([law], parameters=ranges, **options)

    def controller(y, state):
        return torch.cat([y + state, torch.sin(y)], -1), y

    controller.n_states = 1
    waits = int(not change.gain)
    given, other = written(delay=waits), written("g" * (not waits), waits + change.delay, 0.5 * change.tolerance)
    loops = [close_loop(controller, plant) for plant in (given, change.of_plant(given), other)]
    first, expected = (
        read_specification(loop, plant, [(-1, 1)], [(-5, 5)], (), Requirement("u1*a + w", high=9), None)
        for loop, plant in zip(loops[::2], (given, other), strict=True)
    )
    changed, rng = Change.asked_of(first, loops[1]), np.random.default_rng(0)
    assert {"loop", "require"} >= set(changed.differences(expected))
    for name in "parameters", "disturbances":
        assert np.array_equal(getattr(loops[1], name), getattr(loops[2], name))
    for ours, theirs in (loops[1].graph, loops[2].graph), (changed.limits[0].quantity, expected.limits[0].quantity):
        points = rng.normal(size=(20, ours.n_inputs))
        assert np.allclose(ours(points), theirs(points))
    assert (given.n_states, given.parameters) == (1 + 2 * waits, {"a": (0.5, 1.5)})


def test_a_gain_acts_before_the_plants_own_delay():
    """Bounds and starts of the inputs that wait are about those that the plant will get."""
    loop = close_loop(GAIN, Change(gain=(1, 5)).of_plant(Plant.linear([[0.5]], [[1.0]], delay=1)))
    assert np.allclose(loop.graph([2, 0.25, 4]), [0.5 * 2 + 0.25, 4 * -0.7 * 2])
    assert np.allclose(loop.nominal([2, 0.25]), [0.5 * 2 + 0.25, 3 * -0.7 * 2])


def test_a_widened_range_holds_the_exact_one():
    for low, width, factor in np.random.default_rng(0).uniform(1, 9, (50, 3)).tolist():
        (below, above), ends = widened(low, low + width, factor), (Fraction(low), Fraction(low + width))
        half = Fraction(factor) * (ends[1] - ends[0]) / 2
        assert below <= sum(ends) / 2 - half < sum(ends) / 2 + half <= above
        assert widened(low, low + width, 1) == (low, low + width)


def test_another_results_page_shows_the_table_and_says_whose_it_is(linear, tmp_path, monkeypatch):
    monkeypatch.setattr("verify._result.report.Verdict._picture", lambda _: b"picture")
    result = verify(GAIN, SCALAR, progress=False)
    for each, is_same in (result, True), (replace(result, _model=close_loop(1.1 * GAIN, SCALAR)), False):
        each.report(tmp_path / "page.html", margins=linear)
        page = (tmp_path / "page.html").read_text()
        assert f"<th>disk</th><td>{linear.disk}</td><td>1.035</td><td>1.034</td>" in page
        assert page.count("<img") == 2
        assert ("another loop" not in page) == is_same


def test_the_command_line(tmp_path, monkeypatch, capsys):
    def run(*words):
        return main([*words, "--json"]), json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    text = "g (float[N, 1] x) => (float[N, 1] u) <float k = {-0.7}> { u = Mul(x, k) }"
    onnx.save(onnx.parser.parse_model(f'<ir_version: 9, opset_import: ["" : 18]> {text}'), "gain.onnx")
    problem = 'controller = "gain.onnx"\n[plant]\nA = [[1.2]]\nB = [[1]]\n'
    Path("p.toml").write_text(problem)
    code, record = run("margins", "p.toml")
    assert (code, record["delay"], len(record["gain"])) == (0, 1, 2)
    names = {"gain.cert", "delay.cert", "delay-0.cert", "disk.cert", "report.txt", "report.html", "margins.png"}
    assert {Path(file).name for file in record["files"]} == names
    assert "torch-sa check p-margins/disk.cert" in Path("p-margins/report.html").read_text()
    code, checked = run("check", "p-margins/disk.cert", "--problem", "p.toml", "--report", "disk.html")
    assert (code, checked["matches"], checked["disk"]) == (0, True, record["disk"])

    Path("p.toml").write_text('precision = "float32"\n' + problem)
    assert run("check", "p-margins/disk.cert", "--problem", "p.toml")[1]["matches"] is False
    code, record = run("margins", "p.toml")
    assert (code, "'precision' does not apply" in record["reason"]) == (2, True)
    assert {path.name for path in Path("p-margins/earlier-1").iterdir()} == names
