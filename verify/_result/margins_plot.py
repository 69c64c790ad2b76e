"""The picture of a loop's margins."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

# Of what is proved, and of the linearisation.
_STYLES: list[dict[str, Any]] = [
    {"facecolor": "#cfe6d4", "edgecolor": "#1b6e3c"},
    {"facecolor": "none", "edgecolor": "#8a94a0", "linestyle": "--"},
]
_FAILS = "#c8372d"
_LABELS = {"gain": "gain", "delay": "further delay, in steps", "tolerance": "factor on the stated ranges"}
# The linearisation's gain is looked at up to this factor either way.
_MOST_FACTOR = 1000


def draw(
    proved: Mapping[str, Any],
    linear: Mapping[str, Any],
    edges: Mapping[str, Any],
    has_ranges: bool,
    figure: Figure | None,
) -> Figure:
    """A bar for each margin, beside the disk. The mappings are by the margins' names."""
    figure = figure or pyplot.figure(figsize=(9, 4.5), layout="constrained")
    names = list(_LABELS)[: 2 + has_ranges]
    axes = figure.subplot_mosaic([[name, "disk"] for name in names])
    for name in names:
        failures = edges.get(name) if name == "gain" else [edges.get(name)]
        classical = linear.get(name)
        if name == "gain" and classical:
            classical = classical[0] or 1 / _MOST_FACTOR, classical[1] or _MOST_FACTOR
        _draw_bars(axes[name], name, proved[name], classical, [edge.value for edge in failures or () if edge])
    draw_disks(axes["disk"], proved["disk"], linear.get("disk"))
    handles = [
        Patch(**_STYLES[0], label="proved"),
        Patch(**_STYLES[1], label="linearisation"),
        Line2D([], [], color=_FAILS, marker="x", linestyle="none", label="seen to fail"),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _draw_bars(ax: Axes, name: str, proved: Any, linear: Any, failures: list[float]) -> None:
    unchanged = 0 if name == "delay" else 1
    ax.use_sticky_edges = False
    for height, value, style in zip((1, 0), (proved, linear), _STYLES, strict=True):
        if value is not None:
            low, high = value if isinstance(value, tuple) else (unchanged, value)
            ax.barh(height, high - low, 0.7, low, **style)
    ax.plot(failures, [1] * len(failures), "x", color=_FAILS, markersize=8, markeredgewidth=2)
    ax.axvline(unchanged, color="black", linewidth=0.8)
    ax.set(yticks=[], ylim=(-0.6, 1.6), xlabel=_LABELS[name] + ": none is proved" * (proved is None))
    if name == "delay":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    elif (ends := ax.dataLim.intervalx)[1] > 5 * ends[0] > 0:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if ends[1] < 100 * ends[0] else (1,)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())


def draw_disks(ax: Axes, proved: float | None, linear: float | None) -> None:
    """The factors (1 + d / 2) / (1 - d / 2) for |d| up to each size, by their gain and phase."""
    for size, style in zip((proved, linear), _STYLES, strict=True):
        if size:
            half = min(size, 1.99) / 2 * np.exp(1j * np.linspace(0, 2 * math.pi, 721))
            factors = (1 + half) / (1 - half)
            ax.fill(20 * np.log10(np.abs(factors)), np.angle(factors, deg=True), **style)
    ax.plot(0, 0, "+", color="black")
    ax.set(xlabel="change of gain, in dB", ylabel="change of phase, in degrees")
    ax.set_title(f"disk margin {proved:g}" if proved else "no disk margin is proved", fontsize="medium")
