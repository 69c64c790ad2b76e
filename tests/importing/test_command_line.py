"""The `torch-sa` command, on the problem file in docs/command-line.md and on a one-state loop."""

import errno
import json
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import onnx
import pytest

from verify import Result, load
from verify._cli import commands, main
from verify._cli.folder import Folder
from verify._cli.problem import read_problem
from verify._runtime import memory

PAGE = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
# x+ = 0.5 x + u, with u = clamp(gain x, -1, 1). With a gain of 1 it rests at -2, 0 and 2.
PROBLEM = """\
controller = "models/gain.onnx"
bounds = [[1.5, 3.0]]
equilibrium = [2.0]
method = "lifted"
degree = 2

[plant]
A = [[0.5]]
B = [[1.0]]
u_min = -1.0
u_max = 1.0
"""
EQUATIONS = PROBLEM.partition("A =")[0] + 'equations = ["2^-1*x1 + sat(u1)"]\n'


def block(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)[1]


def write_gain(path, gain):
    text = f"g (double[N, 1] x) => (double[N, 1] u) <double k = {{{gain}}}> {{ u = Mul(x, k) }}"
    path.parent.mkdir(exist_ok=True)
    onnx.save(onnx.parser.parse_model(f'<ir_version: 9, opset_import: ["" : 18]> {text}'), path)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solved")
    write_gain(folder / "models" / "gain.onnx", 1.0)
    (folder / "p.toml").write_text(PROBLEM)
    assert main(["verify", str(folder / "p.toml")]) == 0
    return folder


@pytest.fixture
def here(solved, tmp_path, monkeypatch):
    """The working folder, with a problem and its result."""
    shutil.copytree(solved, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(capsys):
    """Gives the exit code, the record and the lines on standard error."""

    def call(command):
        capsys.readouterr()
        code = main([*command.split(), "--json"])
        output, errors = capsys.readouterr()
        record = json.loads(output, parse_constant=pytest.fail)
        assert record["certified"] == (code == 0)
        return code, record, errors.splitlines()

    return call


def check_against(text, run, encoding="utf-8"):
    Path("other.toml").write_bytes(text.encode(encoding))
    return run("check p-result/certificate.cert --problem other.toml")


def listing(folder):
    return sorted(path.name for path in Path(folder).iterdir())


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_documented_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(block("python"), {})
    Path("pendulum.toml").write_text(block("toml"))
    assert [main(shlex.split(line)[1:]) for line in block("sh").splitlines()] == [0, 0]
    assert listing("pendulum-result") == ["certificate.cert", "region.png", "report.html", "report.txt"]
    report = Path("pendulum-result/report.txt").read_text()
    assert "angle in [" in report
    assert report in capsys.readouterr().out
    assert Path("pendulum-result/region.png").read_bytes().startswith(b"\x89PNG")
    assert load("pendulum-result/certificate.cert").contains([0.5, -0.5])


def test_a_process_gets_the_exit_code_and_only_json(solved):
    command = [sys.executable, "-m", "verify._cli", "check", str(solved / "absent"), "--json"]
    ended = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert (ended.returncode, json.loads(ended.stdout)["status"]) == (2, "bad_input")
    assert re.fullmatch("torch-sa: cannot read .*absent: No such file or directory\n", ended.stderr)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((PROBLEM, encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be")),
        (PROBLEM.replace("\n", "\r\n"), "utf-16"),
        (PROBLEM.replace("-", "\N{MINUS SIGN}").replace(" ", "\N{NO-BREAK SPACE}"), "utf-8"),
        (PROBLEM.replace("[[1.0]]", "[1]").replace(".0", "").replace("degree = 2", "degree = 2.0"), "utf-8"),
        (PROBLEM.replace('"models/gain.onnx"', "'models\\gain.onnx'  # it's [1,5, 2]"), "utf-8"),
        ("time_limit = inf\n" + PROBLEM.replace("[[1.5, 3.0]]", "[[-inf,3]]"), "utf-8"),
        (EQUATIONS.replace("-", "\N{MINUS SIGN}"), "utf-8"),
        (PROBLEM.replace("-", "\N{EN DASH}") + "# \N{PLUS-MINUS SIGN}1\N{DEGREE SIGN}", "cp1252"),
        (EQUATIONS.replace("[[1.5, 3.0]]", '[["k/2", "pi"]]') + "constants = { k = 3 }", "utf-8"),
        (EQUATIONS.replace("sat(u1)", "f") + 'delay = 0.0\ndefinitions = { f = "sat(u1)" }', "utf-8"),
    ],
)
def test_other_spellings_are_the_same_problem(text, encoding, here, run):
    code, record, errors = check_against(text, run, encoding)
    assert (code, record["matches"], errors) == (0, True, [])


def test_uncertainty_in_a_problem_file(here):
    keys = (
        'parameters = { a = [0.4, "pi/6"] }\ndisturbances = { w = [-1, 1] }\ndisturbance_matrix = [0.1]\nnoise = 0.01'
    )
    Path("p.toml").write_text(PROBLEM.replace("[[0.5]]", '[["a"]]') + f"{keys}\ndelay = 1")
    plant = read_problem(Path("p.toml")).plant
    assert (plant.parameters, plant.disturbances) == ({"a": (0.4, math.pi / 6)}, {"w": (-1, 1)})
    assert (plant.noise, plant.delay) == (0.01, 1)


def started(script, *arguments):
    script += "\nfrom verify._cli import main\nsys.exit(main())"
    command = [sys.executable, "-c", f"import signal, sys\n{script}", *arguments]
    return subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])


def test_help_needs_no_library():
    ended = started("sys.modules.update(torch=None, numpy=None, scipy=None)", "--help")
    assert (ended.returncode, ended.stdout[:15]) == (0, "usage: torch-sa")


def test_an_interrupt_that_a_librarys_import_would_swallow():
    script = """
class Finder:
    def find_spec(name, *_):
        if name == "numpy":
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise ImportError("initialisation failed")
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Finder)
"""
    ended = started(script, "verify", "p.toml", "--json")
    assert (ended.returncode, ended.stderr) == (130, "torch-sa: interrupted\n")
    assert json.loads(ended.stdout)["status"] == "interrupted"


@pytest.mark.parametrize(
    ("name", "size", "free", "message"),
    [
        ("p.toml", 5 << 30, 1e9, "too large for a problem file"),
        ("models/gain.onnx", 1 << 30, 1e9, "does not fit in the memory"),
        ("models/gain.onnx", 5 << 30, 1e12, "no ONNX model can hold 2 GiB"),
    ],
)
def test_a_huge_file_is_not_read(name, size, free, message, here, run, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: free)
    os.truncate(name, size)
    code, _, (line,) = run("verify p.toml -o new")
    assert (code, message in line) == (2, True)


def test_a_minus_in_a_file_name_is_kept(here, run):
    write_gain(here / "gain\N{MINUS SIGN}1.onnx", 1.0)
    assert check_against(PROBLEM.replace("models/gain", "gain\N{MINUS SIGN}1"), run)[0] == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bounds", "bonuds", "'bonuds' is unknown (did you mean 'bounds'?)"),
        ("u_min", "discretization", "did you mean 'discretisation'?"),
        ("u_min", "time_limit", "'time_limit' belongs at the top"),
        ("degree", "dt", "'dt' belongs under [plant]"),
        ("u_max = 1.0", "u_max = 1,5", "line 11, column 10); 1,5 looks like a decimal comma; write 1.5"),
        ("[[1.5, 3.0]]", "[[1,5, 3]]", "line 2: 1,5 looks like a decimal comma"),
        ("[[0.5]]", "[[0,05]]", "write 0.05"),
        ("[[0.5]]", "[[.5]]", "a digit on each side"),
        ('"lifted"', "lifted", "write text in quotes"),
        ('"lifted"', '"lfited"', "did you mean 'lifted'?"),
        ("[[1.5, 3.0]]", "[[3, 1.5]]", "reversed"),
        ("[2.0]", "[4]", "the equilibrium (4) is not inside bounds"),
        ("equilibrium = [2.0]", "", "the equilibrium (0) is not inside bounds"),
        ("degree = 2", "time_limit = true", "time_limit takes only real numbers"),
        ("degree = 2", 'solver = "none"', "solver 'none' is not"),
        ("B = [[1.0]]", "", "lacks 'B'"),
        ("B = [[1.0]]", "B = [[1.0, 1.0]]", "must return 2 values"),
        ("B = [[1.0]]", 'equations = ["x1"]', "both 'equations' and 'A'"),
        ("models/gain", "absent", "absent.onnx: No such file"),
        ("models/gain", "models\\new", "a backslash is an escape"),
        ("models/gain.onnx", "p.toml", "not an ONNX model"),
        (PROBLEM, "", "needs one table [plant]"),
        (PROBLEM, EQUATIONS + "[plant.constants]\nu_max = 1", "'u_max' is among the constants"),
        ("[2.0]", "[" * 5000, "nested too deeply"),
        ("degree = 2", "# \udc81", "line 5 is not in UTF-8"),
        ("degree = 2", "# caf\udce9 or caf\N{LATIN SMALL LETTER E WITH ACUTE}", "line 5 is not in UTF-8"),
        ("[[1.5, 3.0]]", '[["1,5", 3]]', "1,5 looks like a decimal comma"),
        ("[[1.5, 3.0]]", '[["pii/2", 3]]', "pii is unknown (did you mean 'pi'?)"),
        ("[[1.5, 3.0]]", "[[2, 3]]", "on their face x1 = 2"),
        ("u_max = 1.0", "noise = [0.1, 0.1]", "each of the 1 measurements"),
        ("u_max = 1.0", "disturbances = { w = [1, -1] }", "is reversed"),
        ("u_max = 1.0", "[plant.parameters]\nnoise = [0, 1]", "'noise' is among the parameters"),
        ("models/gain.onnx", "models", "it is not a file"),
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_bad_input_gets_one_line(old, new, message, here, run):
    Path("bad.toml").write_bytes(PROBLEM.replace(old, new).encode(errors="surrogateescape"))
    code, record, (line,) = run("verify bad.toml")
    assert (code, record["status"]) == (2, "bad_input")
    assert line.startswith("torch-sa: bad.toml: ")
    assert message in line
    assert not Path("bad-result").exists()


@pytest.mark.parametrize("command", ["", "prove p.toml", "verify", "verify p.toml --out x", "check p.toml"])
def test_bad_arguments_get_one_line_and_json(command, here, run):
    code, record, (line,) = run(command)
    assert (code, line) == (2, f"torch-sa: {record['reason']}")


@pytest.mark.parametrize("arguments", [["--version"], ["check", "--version"], ["verify", "--help"]])
def test_version_and_help(arguments, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(arguments)
    assert re.match(r"torch-sa \d|usage: torch-sa verify", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PROBLEM.replace("0.5", "0.5000000000000001"), "another loop"),
        (PROBLEM.replace("models/gain", "near"), "another loop"),
        (PROBLEM.replace("[[1.5, 3.0]]", "[[1.5, 2.5]]"), "keep x1 in [1.5, 3.0], not in [1.5, 2.5]"),
        (PROBLEM.replace("[[1.5, 3.0]]", "[[-3, 3]]").replace("[2.0]", "[-2]"), "equilibrium (2), not (-2)"),
    ],
    ids=["plant", "controller", "bounds", "equilibrium"],
)
def test_a_certificate_for_another_problem(text, message, here, run):
    write_gain(here / "near.onnx", 1 + 2**-52)
    code, record, _ = check_against(text, run)
    assert (code, record["matches"]) == (1, False)
    assert message in record["reason"]


def test_a_global_certificate_answers_only_a_problem_without_bounds(here, run):
    write_gain(here / "models" / "gain.onnx", -0.25)
    Path("p.toml").write_text(text := re.sub("(bounds|equilibrium) =.*", "", PROBLEM))
    code, record, _ = run("verify p.toml")
    assert (code, record["is_global"], record["volume"]) == (0, True, None)
    assert check_against(text, run)[0] == 0
    assert check_against("bounds = [[-9, inf]]\n" + text, run)[0] == 1


def test_an_altered_certificate_is_not_certified(here, run):
    path = Path("p-result/certificate.cert")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"proofs": {}}))
    code, record, _ = check_against(PROBLEM, run)
    assert (code, record["status"], record["matches"]) == (1, "not_certified", None)


def test_the_limits_on_a_certificate_can_be_changed(here, run):
    assert run("check p-result/certificate.cert --limit-factor inf")[0] == 0
    code, record, _ = run("check p-result/certificate.cert --limit-factor 1e-9")
    assert code == 2
    assert "limit_factor" in record["reason"]


def fail_with(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize(
    ("text", "error", "expected", "left"),
    [
        (re.sub("(bounds|equilibrium) =.*", "", PROBLEM), None, 1, ["region.png", "report.html", "report.txt"]),
        ("nonsense", None, 2, []),
        (PROBLEM, ValueError("a fault of ours"), 3, []),
        (PROBLEM, KeyboardInterrupt(), 130, []),
    ],
    ids=["unstable", "bad input", "crash", "interrupt"],
)
def test_a_failed_run_sets_the_old_certificate_aside(text, error, expected, left, here, run, monkeypatch):
    certificate = Path("p-result/certificate.cert").read_bytes()
    Path("p-result/earlier-1").mkdir()
    Path("p.toml").write_text(text)
    if error:
        monkeypatch.setattr(commands, "verify", fail_with(error))
    code, _, errors = run("verify p.toml")
    assert code == expected
    assert listing("p-result") == ["earlier-1", "earlier-2", *left]
    assert Path("p-result/earlier-2/certificate.cert").read_bytes() == certificate
    assert "earlier-2" in errors[0]


def test_the_output_is_tested_before_the_search(here, run, monkeypatch):
    monkeypatch.setattr(commands, "verify", fail_with(AssertionError()))
    code, _, (line,) = run("verify p.toml --output p.toml/inside")
    assert code == 2
    assert "cannot write to p.toml/inside" in line


def test_a_failed_plot_leaves_the_verdict_and_no_scraps(here, run, monkeypatch):
    monkeypatch.setattr(Result, "plot", fail_with(RuntimeError("no fonts")))
    code, record, errors = run("verify p.toml --quiet -o new/folder")
    assert (code, record["files"]["plot"]) == (0, None)
    assert errors == ["torch-sa: warning: no plot was written: RuntimeError: no fonts"]
    assert listing("new/folder") == ["certificate.cert", "report.html", "report.txt"]


def test_a_full_disk_leaves_the_verdict(here, run, monkeypatch, capsys):
    monkeypatch.setattr(os, "fsync", fail_with(OSError(errno.ENOSPC, "No space left on device")))
    code, record, (warning, line) = run("verify p.toml --quiet -o full")
    assert (code, record["verdict"]["certified"], listing("full")) == (2, True, [])
    assert f"{Path('full/certificate.cert')}: No space left" in line
    assert "warning: the proof so far is not saved" in warning
    monkeypatch.setattr(commands, "verify", lambda *_, **__: load("p-result/certificate.cert"))
    assert main(["verify", "p.toml", "--quiet", "-o", "full"]) == 2
    assert capsys.readouterr().out.startswith("Certified")


def test_a_host_that_denies_executable_memory_gets_one_line(here, run, monkeypatch):
    monkeypatch.setattr(commands, "load", fail_with(PermissionError("executable memory is denied")))
    code, _, errors = run("check p-result/certificate.cert")
    assert (code, errors) == (3, ["torch-sa: executable memory is denied"])


def test_check_writes_a_page_with_the_problems_plant(here, run):
    assert run("check p-result/certificate.cert --problem p.toml --report a.html")[0] == 0
    page = Path("a.html").read_text()
    assert "x[k+1] = A x + B clamp(u, u_min, u_max)" in page
    assert "torch-sa check p-result/certificate.cert --problem p.toml" in page
    code, record, _ = run("check p-result/certificate.cert --report absent/a.html")
    assert (code, record["verdict"]["certified"]) == (2, True)
    assert run("check p-result/certificate.cert --report p-result/certificate.cert")[0] == 2


def test_a_run_that_dies_leaves_its_best_proof_to_resume_from(here, run, monkeypatch):
    def keep_and_die(folder, best, keep=Folder.keep):
        keep(folder, best)
        raise SystemError("killed")

    def spy(*arguments, verify=commands.verify, **options):
        resumed.append(options["resume"])
        return verify(*arguments, **options)

    resumed, command = [], "verify p.toml --quiet --resume -o new"
    monkeypatch.setattr(commands, "verify", spy)
    monkeypatch.setattr(Result, "_picture", lambda _: None)
    with monkeypatch.context() as patch:
        patch.setattr(Folder, "keep", keep_and_die)
        code, _, errors = run(command)
    assert (code, listing("new"), "starts afresh" in errors[0]) == (3, ["certificate.cert"], True)
    volume = run("check new/certificate.cert --problem p.toml")[1]["volume"]
    assert run(command.replace("p.toml", "absent.toml"))[0] == 2
    code, record, _ = run(command)
    assert (code, resumed[0], resumed[1].volume()) == (0, None, volume)
    assert record["volume"] >= volume
    assert listing("new") == ["certificate.cert", "earlier-1", "report.html", "report.txt"]


def test_saving_on_the_way_takes_only_a_share_of_the_time(tmp_path, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("verify._cli.folder.time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(Folder, "_save", lambda *_: clock.__setitem__(0, clock[0] + 2))
    folder = Folder(tmp_path)
    for _ in range(1000):
        clock[0] += 1
        folder.keep(lambda: None)
    assert 1040 < clock[0] < 1060


def test_the_controllers_output_is_chosen_by_name(tmp_path):
    text = """<ir_version: 9, opset_import: ["" : 18]> g (double[N, 1] x) => (double[N, 1] sampled, double[N, 1] mean)
    { mean = Identity(x)  sampled = RandomNormalLike(mean) }"""
    (tmp_path / "models").mkdir()
    onnx.save(onnx.parser.parse_model(text), tmp_path / "models" / "gain.onnx")
    path = tmp_path / "p.toml"
    path.write_text('controller_output = "mean"\n' + PROBLEM)
    assert read_problem(path).equilibrium.tolist() == [2]
    for line, message in ("", "controller_output = NAME"), ("controller_output = 2\n", "must name an output"):
        path.write_text(line + PROBLEM)
        with pytest.raises(Exception, match=message):
            read_problem(path)


def test_a_problem_asks_for_an_l2_gain(here, run):
    problem = 'controller = "models/gain.onnx"\nl2_gain = ["x1"]\n[plant]\nequations = ["x1 - u1/2 + w"]\n'
    problem += "disturbances = { w = [-1, 1] }\n"
    Path("g.toml").write_text(problem)
    code, record, _ = run("verify g.toml")
    assert (code, record["l2_gain"], record["outputs"]) == (0, pytest.approx(2.01, abs=0.01), ["x1"])
    assert run("check g-result/certificate.cert --problem g.toml --report g.html")[1]["matches"]
    assert "asks for an L2 gain" in run("check p-result/certificate.cert --problem g.toml")[1]["reason"]
    for text, code, words in [
        (problem.replace('["x1"]', '"2*x1"'), 1, "the outputs differ"),
        ("bounds = [[-3, 3]]\n" + problem, 1, "differs in bounds"),
        (problem.replace('l2_gain = ["x1"]', ""), 1, "asks for none"),
        (problem.replace('["x1"]', "true"), 2, "as formulas"),
        ('precision = "float32"\n' + problem, 2, "does not go with l2_gain"),
    ]:
        Path("other.toml").write_text(text)
        status, record, _ = run("check g-result/certificate.cert --problem other.toml")
        assert (status, words in record["reason"]) == (code, True)
