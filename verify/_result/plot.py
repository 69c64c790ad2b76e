"""The picture of a result."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from torch_sa._shared import Floats, Graph
from verify._check.region import Region
from verify._problem.names import plain, suggestion

_GRID, _SEARCH_GRID = 401, 65
_REGION, _EDGE, _ROUNDS, _FLOW = "#cfe6d4", "#1b6e3c", "#d98a1f", "#8a94a0"


def draw(
    graph: Graph,
    centre: Floats,
    regions: Sequence[Region],
    bounds: Floats | None,
    names: Sequence[str],
    states: Sequence[int | str],
    ax: Axes | None,
) -> Figure:
    n = len(centre)
    shown = [0] if n == 1 else _indices(states, names)
    if ax is None:
        ax = pyplot.subplots(figsize=(7, 5), layout="constrained")[1]
    view = _view(centre, regions, bounds, shown)
    handles = (_line if n == 1 else _plane)(ax, graph, centre, regions, shown, view)
    if bounds is not None and n > 1 and np.isfinite(bounds[shown]).all():
        corner, sides = bounds[shown, 0], np.ptp(bounds[shown], axis=1)
        if ((view[:, 0] < bounds[shown, 0]) | (bounds[shown, 1] < view[:, 1])).any():
            handles.append(
                ax.add_patch(Rectangle(tuple(corner), sides[0], sides[1], fill=False, linestyle="--", label="bounds"))
            )
    handles += ax.plot(centre[shown[0]], centre[shown[-1]], "k+", markersize=9, label="equilibrium")
    title = "Not certified"
    if regions:
        title = "Globally stable" if regions[-1].is_global else f"Certified region, volume {regions[-1].volume:.4g}"
    ax.set_title(title + (" (slice through the equilibrium)" if n > 2 else ""))
    ax.set(xlim=view[0], ylim=view[-1])
    ax.set_xlabel(plain(names[shown[0]]), parse_math=False, usetex=False)
    ax.set_ylabel("next " * (n == 1) + plain(names[shown[-1]]), parse_math=False, usetex=False)
    ax.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=len(handles), frameon=False)
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure


def _indices(states: Any, names: Sequence[str]) -> list[int]:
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
        inside = np.r_[[centre], points[region.contains(points)]][:, shown]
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


def _line(ax: Axes, graph: Graph, centre: Floats, regions: Sequence[Region], shown: list[int], view: Floats) -> list:
    """One state: the next state against the present one."""
    ((low, high),) = view
    points = np.linspace(low, high, 4 * _GRID)[:, None]
    handles: list = ax.plot(points, graph(points), color="k", linewidth=1.2, label="closed loop")
    ax.axline((centre[0], centre[0]), slope=1, color=_FLOW, linewidth=0.8)
    if regions:
        inside = regions[-1].contains(points)
        handles.append(
            ax.fill_between(points[:, 0], low, high, where=inside.tolist(), color=_REGION, label="certified")
        )
    for region in regions[:-1]:
        ax.vlines(region.extent[0], low, high, color=_ROUNDS, linewidth=0.6)
    return handles + _rounds_key(regions)


def _plane(ax: Axes, graph: Graph, centre: Floats, regions: Sequence[Region], shown: list[int], view: Floats) -> list:
    points = _grid(centre, shown, view, _GRID)
    across, up = points[0, :, shown[0]], points[:, 0, shown[1]]
    coarse, flat = points[::8, ::8], points.reshape(-1, len(centre))
    moves = np.ma.masked_invalid((graph(coarse) - coarse)[..., shown])
    ax.streamplot(across[::8], up[::8], moves[..., 0], moves[..., 1], color=_FLOW, linewidth=0.5, arrowsize=0.7)
    if not regions:
        return []
    if regions[-1].is_global:
        heights = regions[-1].lyapunov(flat).reshape(_GRID, _GRID)
        ax.set_facecolor(_REGION)
        ax.contour(
            across, up, heights, np.quantile(heights, np.linspace(0.15, 0.9, 6) ** 2), colors=_EDGE, linewidths=0.9
        )
        return [Patch(color=_REGION, label="certified"), Line2D([], [], color=_EDGE, label="levels of V")]
    for region in regions:
        inside = region.depth(flat).reshape(_GRID, _GRID)
        last = region is regions[-1]
        ax.contour(
            across, up, inside, [0], colors=_EDGE if last else _ROUNDS, linewidths=1.6 if last else 0.6, zorder=3
        )
    ax.contourf(across, up, inside, [0, np.inf], colors=[_REGION], zorder=0)
    return [Patch(facecolor=_REGION, edgecolor=_EDGE, label="certified"), *_rounds_key(regions)]


def _rounds_key(regions: Sequence[Region]) -> list:
    return [Line2D([], [], color=_ROUNDS, linewidth=0.8, label="earlier rounds")] * (len(regions) > 1)
