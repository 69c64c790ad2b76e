"""The picture of a result."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from torch_sa._graph.nodes import Floats, Graph
from verify._region import Region

_GRID = 401
_REGION, _EDGE, _ROUNDS, _FLOW = "#cfe6d4", "#1b6e3c", "#d98a1f", "#8a94a0"


def draw(
    graph: Graph,
    centre: Floats,
    regions: Sequence[Region],
    bounds: Floats | None,
    states: tuple[int, int],
    ax: Axes | None,
) -> Figure:
    n = len(centre)
    shown = [0] if n == 1 else list(states)
    if n > 1 and not (len(shown) == len(set(shown)) == 2 and all(index in range(n) for index in shown)):
        raise ValueError(f"states must be two different indices below {n}, not {states!r}")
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
    ax.set(xlim=view[0], ylim=view[-1], xlabel=f"x{shown[0] + 1}", ylabel="next x1" if n == 1 else f"x{shown[1] + 1}")
    ax.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=len(handles), frameon=False)
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure


def _view(centre: Floats, regions: Sequence[Region], bounds: Floats | None, shown: list[int]) -> Floats:
    """The limits of each axis: around the region if it has an edge, else the bounds or a few units."""
    if regions and not regions[-1].is_global:
        extent = regions[-1].extent[shown]
        return extent + np.ptp(extent, axis=1)[:, None] * [-0.15, 0.15]
    around = centre[shown, None] + np.array([-3.0, 3.0])
    return around if bounds is None else np.where(np.isfinite(bounds[shown]), bounds[shown], around)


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
    across, up = (np.linspace(low, high, _GRID) for low, high in view)
    points = np.tile(centre, (_GRID, _GRID, 1))
    points[..., shown] = np.stack(np.meshgrid(across, up), axis=-1)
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
