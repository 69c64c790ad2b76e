"""The picture of a result."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from torch_sa._shared import Floats
from verify._check.flow.region import FlowRegion
from verify._check.region import Ending, Region
from verify._model.loop import ClosedLoop
from verify._model.names import plain, suggestion
from verify._result.trajectories import Fate, Trajectory, simulate
from verify._simulation.rollouts import Simulator, simulator_for

T = TypeVar("T")

_GRID, _SEARCH_GRID = 401, 65
# A flow region is first tested at every eighth point of the grid.
_COARSEST = 8
_MOST_ROUNDS, _MOST_SUBSTEPS = 6, 64
_REGION, _EDGE, _ROUNDS, _GREY, _SETTLED = "#cfe6d4", "#1b6e3c", "#d98a1f", "#8a94a0", "#7a3fb0"
_FATES = {
    Fate.CONVERGES: ("#3a6fb0", "o"),
    Fate.SETTLES: ("#3a6fb0", "o"),
    Fate.FAILS: ("#c8372d", "x"),
    Fate.UNDECIDED: (_GREY, "s"),
}
# The starts along each axis. An even number keeps them off a symmetric view's equilibrium and axes.
_STARTS = 10
# In widths of the view: the shortest step that is drawn, and the most of one trajectory.
_FINEST, _LONGEST = 0.003, 3.0


def drawn_rounds(rounds: Sequence[T]) -> list[T]:
    """A few that are spread evenly, with the first and the last."""
    chosen = np.linspace(0, len(rounds) - 1, min(len(rounds), _MOST_ROUNDS)).round()
    return [rounds[int(index)] for index in chosen]


def draw(
    model: ClosedLoop,
    equilibrium: Floats | None,
    regions: Sequence[Region],
    bounds: Floats | None,
    names: Sequence[str],
    states: Sequence[int | str],
    ax: Axes | None,
) -> Figure:
    n = model.n_states
    centre = np.zeros(n) if equilibrium is None else equilibrium
    shown = [0] if n == 1 else indices(states, names)
    if ax is None:
        ax = pyplot.subplots(figsize=(7, 5), layout="constrained")[1]
    view = _view(centre, regions, bounds, shown)
    starts = _starts(centre, shown, view)
    step = simulator_for(model, starts, _MOST_SUBSTEPS)
    handles = _line(ax, step, centre, regions, view) if n == 1 else _plane(ax, centre, regions, shown, view)
    goal = None if equilibrium is None else np.c_[equilibrium, equilibrium]
    settles = bool(regions) and regions[-1].ending is not Ending.EQUILIBRIUM
    if settles:
        goal = regions[-1].settles_in
        handles.append(_settling(ax, goal[[shown[0], shown[-1]]]))
    trajectories = simulate(step, starts, goal, shown, np.ptp(view, axis=1), varies=bool(regions))
    handles += _trajectories(ax, trajectories, view)
    if bounds is not None and n > 1 and np.isfinite(bounds[shown]).all():
        corner, sides = bounds[shown, 0], np.ptp(bounds[shown], axis=1)
        if ((view[:, 0] < bounds[shown, 0]) | (bounds[shown, 1] < view[:, 1])).any():
            handles.append(
                ax.add_patch(Rectangle(tuple(corner), sides[0], sides[1], fill=False, linestyle="--", label="bounds"))
            )
    if equilibrium is not None and not settles:
        handles += ax.plot(centre[shown[0]], centre[shown[-1]], "k+", markersize=9, zorder=4, label="equilibrium")
    title = "Not certified"
    if regions:
        title = "Globally certified" if regions[-1].is_global else f"Certified region, volume {regions[-1].volume:.4g}"
    if n > 2:
        title += f"\n(slice through the {'origin' if equilibrium is None else 'equilibrium'}; trajectories start in it)"
    ax.set_title(title)
    ax.set(xlim=view[0], ylim=view[-1])
    ax.set_xlabel(plain(names[shown[0]]), parse_math=False, usetex=False)
    ax.set_ylabel("next " * (n == 1) + plain(names[shown[-1]]), parse_math=False, usetex=False)
    ax.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=4, frameon=False)
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure


def indices(states: Any, names: Sequence[str]) -> list[int]:
    given = states.tolist() if hasattr(states, "tolist") else states
    shown = []
    for state in given if isinstance(given, list | tuple | range) else ():
        if isinstance(state, str) and state not in names:
            known = plain(", ".join(names))
            raise ValueError(f"no state is called {state!r}{suggestion(state, names)}; the states are {known}")
        shown.append(names.index(state) if isinstance(state, str) else state)
    in_range = all(isinstance(index, Integral) and int(index) in range(len(names)) for index in shown)
    if not (in_range and len(shown) == len(set(shown)) == 2):
        raise ValueError(f"states must be two different names, or indices below {len(names)}, not {states!r}")
    return list(map(int, shown))


def _view(centre: Floats, regions: Sequence[Region], bounds: Floats | None, shown: list[int]) -> Floats:
    """The limits of each axis: around the region if it has an edge, else the bounds or a few units."""
    if regions and not regions[-1].is_global:
        extent = _slice_extent(regions[-1], shown) if len(centre) > 2 else regions[-1].extent[shown]
        return extent + np.ptp(extent, axis=1)[:, None] * [-0.15, 0.15]
    around = centre[shown, None] + np.array([-3.0, 3.0])
    return around if bounds is None else np.where(np.isfinite(bounds[shown]), bounds[shown], around)


def _slice_extent(region: Region, shown: list[int]) -> Floats:
    """The box around the region's slice, from a grid that widens where the slice leaves it and else closes in."""
    centre, box = region.equilibrium, region.extent[shown]
    for _ in range(12):
        points = _grid(centre, shown, box, _SEARCH_GRID).reshape(-1, len(centre))
        inside = np.r_[[centre], points[region.depth(points) >= 0]][:, shown]
        found, sides = np.stack([inside.min(axis=0), inside.max(axis=0)], axis=1), np.ptp(box, axis=1)[:, None]
        at_edge = found == box
        box = found + sides * np.where(at_edge, 0.5, 1 / (_SEARCH_GRID - 1)) * [-1, 1]
        if not at_edge.any() and (np.ptp(box, axis=1) > sides[:, 0] / 2).all():
            break
    return box


def _grid(centre: Floats, shown: list[int], view: Floats, size: int) -> Floats:
    """States of shape (size, size, n) that cover the view, with the other states held at the centre."""
    points = np.tile(centre, (size, size, 1))
    points[..., shown] = np.stack(np.meshgrid(*(np.linspace(low, high, size) for low, high in view)), axis=-1)
    return points


def _starts(centre: Floats, shown: list[int], view: Floats) -> Floats:
    """The middles of equal cells of the view."""
    inner = view + np.ptp(view, axis=1)[:, None] / (2 * _STARTS) * [1, -1]
    if len(shown) == 1:
        return np.linspace(inner[:, 0], inner[:, 1], _STARTS)
    return _grid(centre, shown, inner, _STARTS).reshape(-1, len(centre))


def _trajectories(ax: Axes, trajectories: list[Trajectory], view: Floats) -> list:
    """Each trajectory's start and steps, in the colour of its fate. With one state they form a cobweb."""
    handles = []
    for fate, (colour, marker) in _FATES.items():
        paths = [_drawn(trajectory.path, view) for trajectory in trajectories if trajectory.fate is fate]
        if paths:
            lines = LineCollection(paths, colors=colour, linewidths=0.5, alpha=0.45, zorder=1)
            ax.add_collection(lines, autolim=False)
            across, up = np.transpose([path[0] for path in paths])
            handles += ax.plot(across, up, marker, color=colour, markersize=3.5, label=fate.value)
    return handles


def _drawn(path: Floats, view: Floats) -> Floats:
    """The path's first part, without the steps that are too short to see."""
    with np.errstate(all="ignore"):
        travelled = np.r_[0, np.linalg.norm(np.diff(path, axis=0) / np.ptp(view, axis=1), axis=1).cumsum()]
    count = np.count_nonzero(travelled <= _LONGEST) + 1
    marks = np.minimum(travelled[:count], 2 * _LONGEST) // _FINEST
    path = path[:count][np.diff(marks, prepend=-1) > 0]
    if len(view) == 2:
        return path
    corners = np.repeat(path[:, 0], 2)
    return np.c_[corners[:-1], corners[1:]]


def _settling(ax: Axes, box: Floats) -> Patch:
    (left, right), (bottom, top) = box
    outline = Rectangle((left, bottom), right - left, top - bottom, fill=False, color=_SETTLED, linewidth=1.6, zorder=4)
    outline.set_label("settles in")
    return ax.add_patch(outline)


def _line(ax: Axes, step: Simulator, centre: Floats, regions: Sequence[Region], view: Floats) -> list:
    """One state: the next state against the present one."""
    ((low, high),) = view
    points = np.linspace(low, high, 4 * _GRID)[:, None]
    handles: list = ax.plot(points, step(points), color="k", linewidth=1.2, label="closed loop")
    ax.axline((centre[0], centre[0]), slope=1, color=_GREY, linewidth=0.8)
    if regions:
        inside = regions[-1].contains(points)
        handles.append(
            ax.fill_between(points[:, 0], low, high, where=inside.tolist(), color=_REGION, label="certified")
        )
    for region in regions[:-1]:
        ax.vlines(region.extent[0], low, high, color=_ROUNDS, linewidth=0.6)
    return handles + _rounds_key(regions)


def _plane(ax: Axes, centre: Floats, regions: Sequence[Region], shown: list[int], view: Floats) -> list:
    points = _grid(centre, shown, view, _GRID)
    across, up = points[0, :, shown[0]], points[:, 0, shown[1]]
    flat = points.reshape(-1, len(centre))
    if not regions:
        return []
    if regions[-1].is_global:
        ax.set_facecolor(_REGION)
        try:
            heights = regions[-1].lyapunov(flat).reshape(_GRID, _GRID)
        except ValueError:  # under uncertainty there is no V
            return [Patch(color=_REGION, label="certified")]
        ax.contour(
            across, up, heights, np.quantile(heights, np.linspace(0.15, 0.9, 6) ** 2), colors=_EDGE, linewidths=0.9
        )
        return [Patch(color=_REGION, label="certified"), Line2D([], [], color=_EDGE, label="levels of V")]
    for region in regions:
        last = region is regions[-1]
        if isinstance(region, FlowRegion):
            inside = _refined_depth(region, points)
        else:
            inside = region.depth(flat).reshape(_GRID, _GRID)
        ax.contour(
            across, up, inside, [0], colors=_EDGE if last else _ROUNDS, linewidths=1.6 if last else 0.6, zorder=3
        )
    ax.contourf(across, up, inside, [0, np.inf], colors=[_REGION], zorder=0)
    return [Patch(facecolor=_REGION, edgecolor=_EDGE, label="certified"), *_rounds_key(regions)]


def _refined_depth(region: Region, points: Floats) -> Floats:
    """The depth on a square grid, where each point is dear: a finer point is tested only if its neighbours disagree."""
    stride = _COARSEST
    coarse = points[::stride, ::stride]
    depth = region.depth(coarse.reshape(-1, points.shape[-1])).reshape(coarse.shape[:2])
    while stride := stride // 2:
        for _ in range(2):
            between = (depth[:-1] + depth[1:]) / 2
            depth = np.insert(depth, np.arange(1, len(depth)), between, axis=0).T
        in_doubt = np.abs(depth) < 1
        depth[in_doubt] = region.depth(points[::stride, ::stride][in_doubt])
    return depth


def _rounds_key(regions: Sequence[Region]) -> list:
    return [Line2D([], [], color=_ROUNDS, linewidth=0.8, label="earlier rounds")] * (len(regions) > 1)
