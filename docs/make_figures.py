"""Renew the manual's pictures, and the printed reports of its tutorial: `python docs/make_figures.py`."""

import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Polygon, Rectangle

DOCS = Path(__file__).resolve().parent
EXAMPLE = re.compile(r"^```python\n(?P<code>.*?)^```\n(?P<printed>\n```text\n.*?^```\n)?", re.DOTALL | re.MULTILINE)


def renew(page: Path) -> None:
    """Run its examples. A text block after one gets what that prints, and the pictures that they save are kept."""
    names: dict[str, object] = {}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], names)
        return f"```python\n{example['code']}```\n" + f"\n```text\n{printed.getvalue()}```\n" * bool(example["printed"])

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = EXAMPLE.sub(run, page.read_text(encoding="utf-8"))
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS)
    page.write_text(text, encoding="utf-8")


def outline(centre: np.ndarray, generators: np.ndarray) -> np.ndarray:
    """The corners of a zonotope in the plane, in order."""
    angles = np.linspace(0, 2 * np.pi, 720)
    return centre + np.sign(np.c_[np.cos(angles), np.sin(angles)] @ generators) @ generators.T


def sketch_a_tube() -> Figure:
    """The reachable sets of a damped oscillator under a disturbance."""
    turn, radius = 0.42, 0.62
    loop = 0.89 * np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    centre, generators, angles = np.array([-2.0, 1.0]), 0.2 * np.eye(2), np.linspace(0, 2 * np.pi, 200)
    figure, path = Figure(figsize=(6.4, 4), layout="constrained"), [centre + 0.1]
    axes = figure.subplots()
    axes.fill(radius * np.cos(angles), radius * np.sin(angles), color="tab:green", alpha=0.25)
    axes.add_patch(Polygon(outline(centre, generators), color="tab:orange", alpha=0.6))
    while np.linalg.norm(outline(centre, generators), axis=1).max() > radius:
        centre, generators = loop @ centre, np.c_[loop @ generators, [0, 0.02]]
        axes.add_patch(Polygon(outline(centre, generators), facecolor="#1f77b433", edgecolor="tab:blue"))
        path.append(loop @ path[-1])
    axes.add_patch(Rectangle((1.6, 0.9), 0.9, 1.0, color="tab:red", alpha=0.25))
    axes.plot(*np.transpose(path), ".-", color="black", linewidth=0.6, markersize=3)
    axes.plot(0, 0, "k+")
    labels = {
        "a cell of starts": (-2, 0.6),
        "its tube": (0.2, 1.9),
        "to avoid": (2.05, 1.4),
        "terminal set": (0.1, 0.2),
    }
    for label, place in labels.items():
        axes.text(*place, label, ha="center", va="center")
    axes.set(
        aspect="equal", xlabel="position", ylabel="speed", xticks=[], yticks=[], xlim=(-2.7, 2.7), ylim=(-1.2, 2.1)
    )
    return figure


if __name__ == "__main__":
    sketch_a_tube().savefig(DOCS / "tube.png", dpi=110)
    renew(DOCS.parent / "README.md")
    renew(DOCS / "tutorial.md")
