"""The `torch-sa` command on problem files that ask the question of `reach`."""

import json
from pathlib import Path

import onnx
import pytest

from verify._cli import main

# x+ = 1.2 x + clamp(-0.7 x, -1, 1), which converges just on (-5, 5).
PLANT = '[plant]\nequations = ["a*x1 + sat(u1)"]\nconstants = { a = 1.2, k = 4 }\n'
QUESTION = """\
controller = "gain.onnx"
initial = [[1, "k"]]
bounds = [[-6, 6]]
avoid = [[[-inf, -1]]]
require = [{ quantity = "x1^2", high = "k/4", steps = [12, 15] }]
"""
PROBLEM = QUESTION + PLANT
REGION = 'controller = "gain.onnx"\nbounds = [[-4, 4]]\nmethod = "flow"\n' + PLANT


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command on a problem's text, and gives the exit code and the record."""
    monkeypatch.chdir(tmp_path)
    text = "g (float[N, 1] x) => (float[N, 1] u) <float k = {-0.7}> { u = Mul(x, k) }"
    onnx.save(onnx.parser.parse_model(f'<ir_version: 9, opset_import: ["" : 18]> {text}'), "gain.onnx")

    def call(command, problem):
        Path("p.toml").write_text(problem)
        words = ["verify"] if command == "verify" else ["check", "p-result/certificate.cert", "--problem"]
        code = main([*words, "p.toml", "--json"])
        return code, json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return call


def test_a_proved_question_answers_only_itself(run):
    code, record = run("verify", PROBLEM)
    assert (code, record["box"], record["settles_in"], record["counterexample"]) == (0, [[1, 4]], [[0, 0]], None)
    assert all(record["files"].values())
    tables = QUESTION.partition("require")[0] + PLANT + '[[require]]\nquantity = "x1^2"\nhigh = 1\nsteps = [12.0, 15]'
    for same in PROBLEM, tables, 'method = "flow"\nsteps = inf\n' + PROBLEM.replace("[12,", '["3*k",'):
        code, record = run("check", same)
        assert (code, record["matches"]) == (0, True)
    others = {
        "initial": PROBLEM.replace('[1, "k"]', "[1, 4.5]"),
        "bounds": PROBLEM.replace("-6", "-5"),
        "avoid": PROBLEM.replace("-1]", "-0.5]"),
        "in require": PROBLEM.replace("x1^2", "x1^4"),
        "require": PROBLEM.replace("12", "11"),
        "steps": "steps = 20\n" + PROBLEM,
        "another loop": PROBLEM.replace("1.2", "1.21"),
        "precision": 'precision = "float32"\n' + PROBLEM,
        "equilibrium": "equilibrium = [5]\n" + PROBLEM,
        "asks for a region": REGION,
    }
    for difference, text in others.items():
        code, record = run("check", text)
        assert (code, record["matches"]) == (1, False)
        assert difference in record["reason"]


def test_a_requirement_on_the_input_from_a_step_on(run):
    text = PROBLEM.replace("x1^2", "abs(u1)").replace("15]", "inf]")
    for command in "verify", "check":
        code, record = run(command, text)
        assert (code, record["require"][0]["steps"]) == (0, [12, None])
    assert run("check", text.replace("[12, inf]", "[11, inf]"))[0] == 1


def test_a_refuted_question(run):
    text = "steps = 20\n" + PROBLEM.replace('[1, "k"]', "[5.5, 5.5]")
    for command in "verify", "check":
        code, record = run(command, text)
        assert (code, record["status"], record["certified"], record["box"]) == (4, "refuted", False, None)
        assert record["counterexample"][-1][0] > 6


def test_an_undecided_question(run):
    code, record = run("verify", "time_limit = 1e-9\n" + PROBLEM)
    assert (code, record["status"], record["files"]["certificate"]) == (1, "not_certified", None)


def test_a_region_in_float32(run):
    code, record = run("verify", rounded := 'precision = "float32"\n' + REGION)
    assert code == 0
    assert 0 < record["settles_in"][0][1] < 1e-3
    assert [run("check", text)[0] for text in (rounded, REGION, PROBLEM)] == [0, 1, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("steps = 5\n" + REGION, "'steps' needs initial"),
        ('method = "split"\n' + PROBLEM, "'method' is for a region"),
        ("steps = 2.5\n" + PROBLEM, "steps must be"),
        ('precision = "half"\n' + PROBLEM, "precision must be"),
        (PROBLEM + "steps = 5", "belongs at the top"),
        (PROBLEM.replace("k = 4", "k = 4, steps = 5"), "'steps' is among the constants"),
        (PROBLEM.replace("high", "hihg"), "'hihg' is unknown"),
        (PROBLEM.replace('quantity = "x1^2", ', ""), "needs a quantity"),
        (PROBLEM.replace("x1^2", "x2"), "x2"),
        (PROBLEM.replace("15]", "None]"), "write inf for no limit"),
        (PROBLEM.replace("15]", "Inf]"), "write inf for no limit"),
        ("converge = False\n" + PROBLEM, "true and false in small letters"),
        ("margins = true\n" + PROBLEM, "run torch-sa margins"),
        (PROBLEM.replace('[1, "k"]', '["k", 1]'), "reversed"),
    ],
)
def test_bad_input(text, message, run):
    code, record = run("verify", text)
    assert code == 2
    assert message in record["reason"]


def test_a_loop_that_does_not_converge(run):
    """It swings between 1 and -1."""
    question = 'controller = "gain.onnx"\ninitial = [[0.5, 2]]\nbounds = [[-3, 3]]\n'
    problem = question + 'converge = false\n[plant]\nequations = ["0.7*x1 + u1 - sign(x1)"]'
    for command in "verify", "check":
        code, record = run(command, problem)
        assert (code, record["converge"], record["equilibrium"]) == (0, False, None)
        assert record["settles_in"][0] == pytest.approx([-1, 1])
    code, record = run("check", problem.replace("false", "true"))
    assert (code, record["matches"]) == (1, False)
    assert "differs in converge" in record["reason"]
    assert "converge must be true or false" in run("verify", problem.replace("false", '"no"'))[1]["reason"]
