"""Install the committed HEAD as a new user would, and use it outside the checkout.

    python -m benchmarks.install [--tests] [wheel] [git] [lowest]

Each route gets a clean environment: `wheel` takes a built wheel, `git` a local git URL, and `lowest` the wheel with the
lowest version of every dependency that pyproject.toml claims. Each runs the README's first example without any extra,
and then the example of docs/command-line.md with the onnx extra. `--tests` also runs the test suite in `lowest`.
"""

import argparse
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ROUTES = ("wheel", "git", "lowest")
# Installed first, because an open range may fetch several gigabytes of GPU libraries.
TORCH = "torch==2.13.0"
IS_INSTALLED_WITH_TYPES = """
import importlib.resources, pathlib, sys
for package in "torch_sa", "verify", "training":
    marker = pathlib.Path(importlib.resources.files(package), "py.typed")
    assert marker.is_file() and marker.is_relative_to(sys.prefix), marker
"""


def run(*command: str | Path, cwd: Path) -> None:
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment |= {"OMP_NUM_THREADS": "1", "MPLBACKEND": "Agg", "PIP_DISABLE_PIP_VERSION_CHECK": "1"}
    if code := subprocess.run(command, cwd=cwd, env=environment).returncode:
        sys.exit(f"FAILED with exit code {code}: {shlex.join(map(str, command))}")


def new_environment(folder: Path) -> Path:
    """Gives the folder of its programs."""
    run(sys.executable, "-m", "venv", folder, cwd=folder.parent)
    return folder / ("Scripts" if os.name == "nt" else "bin")


def first_block(page: Path, language: str) -> str:
    found = re.search(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    return found[1] if found else sys.exit(f"{page.name} has no {language} block")


def lowest_versions(clone: Path) -> list[str]:
    project = tomllib.loads((clone / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [requirement for group in project["optional-dependencies"].values() for requirement in group]
    if unbounded := [requirement for requirement in project["dependencies"] if ">=" not in requirement]:
        sys.exit(f"no lowest version is claimed for {', '.join(unbounded)}")
    claims = (re.match(r"([\w.-]+).*?>=\s*([\w.]+)", text) for text in (*project["dependencies"], *extras))
    return [f"{claim[1]}=={claim[2]}" for claim in claims if claim]


def try_route(route: str, clone: Path, wheel: Path, *, tests: bool) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        programs, work = new_environment(Path(scratch, "environment")), Path(scratch, "work")
        python, command, page = programs / "python", programs / "torch-sa", clone / "docs" / "command-line.md"
        source = f"git+{clone.as_uri()}" if route == "git" else wheel.as_uri()
        pins = Path(scratch, "constraints.txt")
        pins.write_text("\n".join(lowest_versions(clone)) if route == "lowest" else "")
        work.mkdir()

        def install(*requirements: str) -> None:
            run(python, "-m", "pip", "install", "--quiet", "--constraint", pins, *requirements, cwd=work)

        def run_script(code: str) -> None:
            (work / "example.py").write_text(code, encoding="utf-8")
            run(python, "example.py", cwd=work)

        install(TORCH)
        install(source)
        run_script(IS_INSTALLED_WITH_TYPES)
        run_script(first_block(clone / "README.md", "python") + "\nassert result.certified\n")
        run(command, "--version", cwd=work)
        for certificate in work.glob("*.cert"):
            run(command, "check", certificate, cwd=work)

        install("torch-sa[onnx]", "onnxscript")  # the name now means the installed copy
        run_script(first_block(page, "python"))
        (work / "pendulum.toml").write_text(first_block(page, "toml"), encoding="utf-8")
        for line in first_block(page, "sh").splitlines():
            run(command, *shlex.split(line)[1:], cwd=work)
        if not (work / "pendulum-result" / "region.png").is_file():
            sys.exit("FAILED: the command wrote no plot")

        if tests:
            install("torch-sa[dev]")
            run(python, "-m", "pytest", "-q", cwd=clone)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("routes", nargs="*", help="all three by default")
    parser.add_argument("--tests", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.routes) - set(ROUTES):
        parser.error(f"there is no route {unknown.pop()!r}; choose from {', '.join(ROUTES)}")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        run("git", "clone", "--quiet", ROOT, clone := scratch / "clone", cwd=scratch)
        run(
            new_environment(scratch / "builder") / "python", "-m", "pip", "wheel", "-q", "--no-deps", clone, cwd=scratch
        )
        (wheel,) = scratch.glob("*.whl")
        for route in options.routes or ROUTES:
            started = time.monotonic()
            try_route(route, clone, wheel, tests=options.tests and route == "lowest")
            print(f"PASSED {route} in {time.monotonic() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
