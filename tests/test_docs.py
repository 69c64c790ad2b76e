"""The manual: its examples run, and its links lead somewhere."""

import re
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from budgets import budget

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
# The README's example must work as a script with no main guard, and tracing.md registers an activation for good.
# The other pages run in this process, since importing the libraries takes longer than most of their examples.
IN_OWN_PROCESS = ["README.md", "tracing.md"]


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


def examples(name):
    return re.findall(r"^```python\n(.*?)^```", text(name), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("name", list(filter(examples, PAGES)))
def test_a_pages_examples_run_as_one_script(name, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    if name in IN_OWN_PROCESS:
        Path("example.py").write_text("\n".join(examples(name)), encoding="utf-8")
        subprocess.run([sys.executable, "example.py"], check=True)
    else:
        names = {"__name__": "example"}
        with torch.random.fork_rng(devices=[]):
            for code in examples(name):
                with budget(1.5) if "time_limit=" in code else nullcontext():  # such a search may use all of its time
                    exec(code, names)
    assert "Not certified" not in capfd.readouterr().out


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    prose = re.sub(r"^```.*?^```|`[^`\n]*`", "", text(name), flags=re.DOTALL | re.MULTILINE)
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", prose):
        path = PAGES[name].parent / target if target else PAGES[name]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
