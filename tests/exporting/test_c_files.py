"""The generated files, as an engineer meets them: their text, their names, and the command line."""

import json
import re
import warnings

import control
import numpy as np
import pytest
import torch
from compiled import needs_gcc
from torch import nn

from benchmarks.soundness.compiled import ALL_FLAGS, Compiled, gcc
from torch_sa import REN, SATanh, load_onnx, to_c
from torch_sa._export.c.code import CCode
from verify import Plant, load, reach
from verify._cli import main


@pytest.fixture(scope="module")
def net():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(2, 24), SATanh(), nn.Linear(24, 9), nn.Tanh(), nn.Linear(9, 1))


@pytest.fixture(scope="module")
def code(net):
    return to_c(net, 2, name="pitch")


def test_weights_are_named_and_exact(net, code):
    for name, weight in net.named_parameters():
        if weight.numel() > 1:
            numbers = re.search(rf"/\* {name} \*/\nstatic const float \w+[^=]*= (.*?);", code.source, re.S)[1]
            assert [float.fromhex(n) for n in re.findall(r"(-?0x\S+)f", numbers)] == weight.flatten().tolist()
    assert len(re.search(r"void pitch_step.*?\n}", code.source, re.S)[0].splitlines()) < 60


def test_the_header_states_sizes_release_and_digest(net, code):
    assert re.findall(r"#define PITCH_N_(\w+) (\d+)", code.header) == [
        ("INPUTS", "2"),
        ("OUTPUTS", "1"),
        ("STATES", "0"),
    ]
    assert re.search(r"torch-sa \d", code.header)
    assert code.digest in code.header
    assert to_c(net, 2, name="pitch") == code


def test_the_digest_tells_apart_what_only_rounds_differently():
    laws = [lambda x: x * 2, lambda x: (x * 2 + 1e6) - 1e6, lambda x: x * np.nextafter(np.float32(2), 3).item()]
    assert len({to_c(law, 1).digest for law in laws}) == 3


def test_the_digest_tells_a_state_from_a_measurement():
    def law(x, state=None):
        state = torch.zeros(len(x), 1) if state is None else state
        return x + state, x * state

    digest = to_c(law, 1).digest
    assert digest != to_c(lambda z: torch.cat(law(z[:, :1], z[:, 1:]), -1), 2).digest
    assert digest == reach(law, Plant.linear(0.5, 1), [(0, 0.1)], steps=1, precision="float32")._loop.digest


def test_a_negated_product_with_two_uses_is_stored():
    def law(x):
        product = -(x[:, :1] * x[:, 1:2])
        return torch.cat([product + x[:, 2:], product], -1)

    assert "stored(y[0] * y[1])" in to_c(law, 3).source


def test_the_report_repeats_the_digest(net, code, tmp_path):
    answer = reach(net, Plant.linear(np.eye(2), [0, 1]), [(0, 0.1)] * 2, steps=1, precision="float32")
    answer.save(tmp_path / "a.cert")
    for shown in answer, load(tmp_path / "a.cert"):
        shown.report(tmp_path / "a.html")
        assert code.digest in (tmp_path / "a.html").read_text()


@needs_gcc
@pytest.mark.parametrize("flags", ALL_FLAGS[::3], ids=" ".join)
def test_it_has_no_hidden_memory_or_library_and_keeps_its_stack(code, flags, tmp_path):
    code.save(tmp_path)
    assert not gcc(tmp_path, *flags, "-fstack-usage", "-S", "pitch.c").returncode
    frames = [line.split("\t") for line in (tmp_path / "pitch.su").read_text().splitlines() if "self_test" not in line]
    assert all(kind != "dynamic" for *_, kind in frames)
    assert sum(int(size) for _, size, _ in frames) <= int(re.search(r"STACK_BYTES (\d+)", code.header)[1])
    assert not re.search(r"\.(bss|comm|data)\b", (tmp_path / "pitch.s").read_text())
    called = set(re.findall(r"(\w+)\(", re.sub(r"/\*.*?\*/|#.*?\n", "", code.source.split("#endif")[-1], flags=re.S)))
    assert called - set(re.findall(r"^\w[\w ]* (\w+)\(", code.source, re.M)) == {"sqrtf"}


@needs_gcc
@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast", "-ffinite-math-only"])
def test_fast_math_is_a_compile_error(code, flag, tmp_path):
    code.save(tmp_path)
    assert "does not cover -ffast-math" in gcc(tmp_path, flag, "-fsyntax-only", "pitch.c").stderr


@needs_gcc
def test_the_self_test_finds_a_wrong_weight(code):
    source = re.sub(r"(weight_5\[9\] = \{\s*-?0x1\.\w*p)-\d+", r"\1+1", code.source)
    assert Compiled(CCode("pitch", source, code.header, ""), ["-O0"]).self_test() == 1


@needs_gcc
def test_a_users_names_stay_text():
    net = nn.Sequential()
    net.add_module("a */ int b; /* ??/\nü\\", nn.Linear(2, 2))
    net.__name__ = "*/ #error\n"
    code = to_c(net, 2)
    assert code.source.isascii()
    assert "int b_" in code.source
    assert not Compiled(code, ["-O0"]).self_test()


@needs_gcc
def test_a_linear_system_runs_with_its_state():
    program, state = Compiled(to_c(control.tf([1, 0], [1, -0.5], 0.1), 1), ["-O0"]), np.zeros(1, np.float32)
    assert [program.step([1], state).item() for _ in range(3)] == [1, 1.5, 1.75]


@pytest.mark.parametrize("name", ["", "2fast", "a-b", "a b", "int", "ü", "a\n", "../a", None, "math"])
def test_a_bad_name_is_refused(name):
    with pytest.raises(ValueError, match="name must"):
        to_c(torch.neg, 1, name=name)


@pytest.mark.parametrize(
    ("controller", "size", "message"),
    [
        (REN(2, 1, 3, 0), 2, r"REN.*acyclic=True"),
        (nn.Softmax(-1), 2, "softmax' has no bound"),
        (nn.Linear(2, 1), 3, "shape"),
        ([[1, 2]], 3, "a column for each of its 3 inputs"),
        ([1, np.nan], 2, "finite"),
        (torch.neg, 0, "n_inputs"),
    ],
)
def test_what_has_no_code_is_named(controller, size, message):
    with pytest.raises(ValueError, match=message):
        to_c(controller, size)


def test_a_test_for_nan_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="NaN and infinity are left out"):
        assert "left out" in to_c(lambda x: torch.where(x.isnan(), 0, x), 1).header


def test_the_command_line_writes_c_and_checks_it(tmp_path, monkeypatch, capsys):
    def run(*arguments):
        return main([*arguments, "--json"]), json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    for name in "a", "b":
        with warnings.catch_warnings(action="ignore"):
            torch.onnx.export(
                nn.Sequential(nn.Linear(1, 1), SATanh()), (torch.zeros(1, 1),), f"{name}.onnx", dynamo=False
            )
        status, record = run("to-c", f"{name}.onnx", "-o", "c", "--name", name)
        assert (status, record["status"], record["certified"]) == (0, "written", False)
    problem = 'controller = "a.onnx"\ninitial = [[0, 1]]\nsteps = 1\n{}\n[plant]\nequations = ["u1"]'
    for name, precision in ("single", 'precision = "float32"'), ("real", ""):
        (tmp_path / f"{name}.toml").write_text(problem.format(precision))
        reach(
            load_onnx("a.onnx"),
            Plant.from_equations(["u1"]),
            [(0, 1)],
            steps=1,
            precision="float32" if precision else None,
        ).save(f"{name}.cert")

    def check(certificate, file, *more):
        status, record = run("check", certificate, "--c-file", file, *more)
        return status, record.get("c_matches"), record["reason"]

    assert check("single.cert", "c/a.c", "--problem", "single.toml")[:2] == (0, True)
    assert re.fullmatch(r"1 False .*is for the controller.*", "{} {} {}".format(*check("single.cert", "c/b.c")))
    assert "real arithmetic" in check("real.cert", "c/a.c")[2]
    assert check("single.cert", "c/none.c")[0] == 2
    source = (tmp_path / "c/a.c").read_bytes()
    (tmp_path / "c/a.c").write_bytes(b"\xef\xbb\xbf" + source.replace(b"\n", b"\r\n"))
    assert check("single.cert", "c/a.h")[:2] == (0, True)
    (tmp_path / "c/a.c").write_bytes(source.replace(b"1.0f + held", b"2.0f + held"))
    assert "has been changed" in check("single.cert", "c/a.c")[2]
    assert run("to-c", "a.onnx", "--name", "a-b")[0] == run("to-c", "a.onnx", "-o", "a.onnx")[0] == 2
