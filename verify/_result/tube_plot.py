"""The picture of an answer of `reach`. Only the tube is proved; the thin trajectories are simulated."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torch_sa._shared import Floats
from verify._check.flow.certificate import Counterexample
from verify._check.flow.ranges import ranges_over
from verify._model.description import inputs_at
from verify._model.loop import ClosedLoop
from verify._model.names import plain
from verify._model.specification import Limit, Specification
from verify._result.plot import indices
from verify._simulation.rollouts import Scenarios, Simulator

_STYLES: dict[str, dict[str, Any]] = {
    "tube": {"facecolor": "#cfe6d4", "edgecolor": "#cfe6d4", "zorder": 0},
    "avoid": {"facecolor": "#c8372d30", "edgecolor": "#c8372d", "hatch": "//"},
    "initial": {"facecolor": "none", "edgecolor": "k", "zorder": 3},
    "proved starts": {"facecolor": "none", "edgecolor": "#1b6e3c", "linewidth": 1.6, "zorder": 3},
    "settles in": {"facecolor": "none", "edgecolor": "#7a3fb0", "linewidth": 1.6, "zorder": 3},
    "bounds": {"color": "k", "linestyle": "--", "linewidth": 1},
    "required": {"color": "#d98a1f", "linewidth": 2},
    "simulated": {"color": "#3a6fb0", "linewidth": 0.5, "alpha": 0.5},
    "counterexample": {"color": "#c8372d", "linewidth": 1.6, "zorder": 4},
}
_TRAJECTORIES, _USUAL_STEPS, _MOST_POINTS = 16, 50, 5000
# The most states, inputs and requirements that each get panels, and the most panels in a single column.
_MOST_PANELS, _MOST_ROWS = 16, 7
# The most boxes of a tube that are drawn apart.
_MOST_BOXES = 1000
# The points along each step of a plant in continuous time.
_LEAST_SUBSTEPS = 16


@dataclass(frozen=True, eq=False)
class Findings:
    """What the checker confirmed. Any of it may be absent."""

    box: Floats | None
    tube: Floats | None
    settles_in: Floats | None
    counterexample: Counterexample | None


@dataclass(frozen=True, eq=False)
class _Paths:
    """States of shape (times, trajectories, n), and the uncertain values of each step.

    A time between two steps is a fraction.
    """

    label: str
    times: Floats
    states: Floats
    values: list[Floats]


def draw(
    specification: Specification,
    findings: Findings,
    step: Simulator,
    names: Sequence[str],
    states: Sequence[int | str],
    figure: Figure | None,
) -> Figure:
    """One panel over time for each state, input and requirement, and beside them the plane of two states."""
    n, model, limits = len(names), specification.model, specification.limits[:_MOST_PANELS]
    inputs = model.description.input_names[:_MOST_PANELS] if model.description else ()
    plane = indices(states, names) if n > 1 else []
    own = list(range(n if n <= _MOST_ROWS else model.n_plant_states))
    timed = own if len(own) <= _MOST_PANELS else plane
    if step.model.rates is not None:
        step = replace(step, substeps=max(step.substeps, _LEAST_SUBSTEPS))
    last = _last_step(specification, findings)
    paths = [_simulated(specification, findings, step, last), *_refuting(findings.counterexample, step)]
    view = _view(specification, findings, paths)

    count = len(timed) + len(inputs) + len(limits)
    columns = 1 + (count > _MOST_ROWS)
    rows = -(-count // columns)
    figure = figure or pyplot.figure(layout="constrained")
    figure.set_size_inches(11 if plane or columns > 1 else 7, max(4.8, 1.2 * rows + 1))
    grid = figure.add_gridspec(rows, columns + bool(plane))
    panels = [figure.add_subplot(grid[k % rows, k // rows], xlim=(0, last)) for k in range(count)]
    for ax, state in zip(panels, timed, strict=False):
        _over_time(ax, specification, findings, paths, state, view[state])
        ax.set_ylabel(plain(names[state]), parse_math=False, usetex=False)
    _inputs(panels[len(timed) : count - len(limits)], inputs, model, paths)
    for ax, limit in zip(panels[count - len(limits) :], limits, strict=True):
        _requirement(ax, specification, limit, findings.tube, paths, last)
    for k, ax in enumerate(panels):
        _time_axis(ax, model, last, is_labelled=k % rows == rows - 1 or k == count - 1)
    if plane:
        ax = figure.add_subplot(grid[: rows if columns == 1 else 3, columns])
        _in_plane(ax, specification, findings, paths, plane, view[plane])
        ax.set_xlabel(plain(names[plane[0]]), parse_math=False, usetex=False)
        ax.set_ylabel(plain(names[plane[1]]), parse_math=False, usetex=False)
        ax.set_title("projected on two states" * (n > 2), fontsize="medium")
    keys = {label: key for ax in figure.axes for key, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=5, frameon=False)
    return figure


def _time_axis(ax: Axes, model: ClosedLoop, last: int, is_labelled: bool) -> None:
    """Panels are drawn in steps, and marked in seconds if the time between the samples is known."""
    dt = model.description.period if model.description else model.dt
    ticks = MaxNLocator(6, integer=not dt, steps=[1, 2, 5, 10]).tick_values(0, last * (dt or 1))
    ticks = [tick for tick in ticks if 0 <= tick <= last * (dt or 1) * (1 + 1e-9)]
    ax.set_xticks([tick / (dt or 1) for tick in ticks], [f"{tick:g}" for tick in ticks])
    ax.tick_params(labelbottom=is_labelled)
    ax.set_xlabel(("time (s)" if dt else "step") * is_labelled)


def _last_step(specification: Specification, findings: Findings) -> int:
    lengths = [] if findings.tube is None else [len(findings.tube) - 1]
    lengths += [len(findings.counterexample.disturbances)] if findings.counterexample else []
    return specification.steps or max(*lengths or [_USUAL_STEPS], specification.last_timed_step, 5)


def _simulated(specification: Specification, findings: Findings, step: Simulator, last: int) -> _Paths:
    """From corners and inner points of the proved box, or else of the initial one, under extreme uncertain values."""
    rng = np.random.default_rng(0)
    low, high = (specification.initial if findings.box is None else findings.box).T
    shares = rng.random((_TRAJECTORIES, len(low)))
    shares[::2] = shares[::2].round()
    scenarios, values = Scenarios(step.model, _TRAJECTORIES, rng), []
    for _ in range(min(last, _MOST_POINTS // step.substeps + 1)):
        values.append(scenarios.values)
        scenarios.change()
    return _followed("simulated", step, low + shares * (high - low), values)


def _refuting(found: Counterexample | None, step: Simulator) -> list[_Paths]:
    if found is None:
        return []
    values = [np.r_[found.parameters, row, np.zeros(step.model.n_roundings)] for row in found.disturbances]
    return [_followed("counterexample", step, found.start[None], values)]


def _followed(label: str, step: Simulator, starts: Floats, values: list[Floats]) -> _Paths:
    passed = [starts]
    for row in values:
        passed += step.path(passed[-1], row)
    states = np.array(passed)
    times = np.linspace(0, len(values), len(passed))
    return _Paths(label, times, np.where(np.abs(states) < 1e100, states, np.nan), values)


def _view(specification: Specification, findings: Findings, paths: list[_Paths]) -> Floats:
    """The limits of each state's axis: about all that is drawn, with the limits that lie near it."""
    n, (simulated, *refuting) = len(specification.initial), paths
    points = [
        specification.initial.T,
        np.clip(simulated.states, *specification.bounds.T),
        *(p.states for p in refuting),
    ]
    points += [] if findings.tube is None else [findings.tube.transpose(0, 2, 1)]
    drawn = _hull(np.concatenate([part.reshape(-1, n) for part in points]))
    edges = np.concatenate([specification.bounds.T, *specification.avoid.transpose(0, 2, 1)])
    is_near = np.abs(edges - drawn.mean(axis=1)) <= 3 * np.ptp(drawn, axis=1)
    view = _hull(np.r_[drawn.T, np.where(is_near, edges, np.nan)])
    widths = np.maximum(np.ptp(view, axis=1), 1e-9 * np.abs(view).max(axis=1))
    return view + np.where(widths > 0, widths, 1)[:, None] * [-0.08, 0.08]


def _hull(points: Floats) -> Floats:
    finite = np.where(np.isfinite(points), points, np.nan)
    return np.c_[np.nanmin(finite, axis=0), np.nanmax(finite, axis=0)]


def _over_time(
    ax: Axes, specification: Specification, findings: Findings, paths: list[_Paths], state: int, view: Floats
) -> None:
    frame = np.array([ax.get_xlim(), view])
    if findings.tube is not None:
        rows = np.minimum(np.arange(frame[0, 1] + 1), len(findings.tube) - 1).astype(int)
        low, high = np.clip(findings.tube[rows, state], *view).T
        ax.fill_between(np.arange(len(rows)), low, high, label="tube", **_STYLES["tube"])
    for box in specification.avoid:
        if np.isinf(np.delete(box, state, axis=0)).all():  # otherwise this state alone does not decide
            _boxes(ax, "avoid", np.array([[frame[0], box[state]]]), frame)
    for limit in filter(np.isfinite, specification.bounds[state]):
        ax.axhline(limit, label="bounds", **_STYLES["bounds"])
    for path in paths:
        _lines(ax, path.label, path.times, path.states[..., state])
    ax.set_ylim(*view)


def _inputs(panels: list[Axes], names: Sequence[str], model: ClosedLoop, paths: list[_Paths]) -> None:
    """As the controller sends them, before any saturation or delay in the plant. Each is held for its step."""
    for path in paths if panels else ():
        if not path.values:
            continue
        samples = path.states[: -1 : (len(path.times) - 1) // len(path.values)]
        values = np.reshape(path.values, (samples[..., 0].size, len(model.parameters) + len(model.disturbances)))
        sent = inputs_at(model, samples.reshape(len(values), -1), values).reshape(*samples.shape[:2], -1)
        for k, ax in enumerate(panels):
            _lines(ax, path.label, np.arange(len(sent) + 1.0).repeat(2)[1:-1], sent[..., k].repeat(2, axis=0))
    for ax, name in zip(panels, names, strict=True):
        ax.set_ylabel(plain(name), parse_math=False, usetex=False)


def quantity_tube(model: ClosedLoop, limit: Limit, tube: Floats, last: int) -> tuple[np.ndarray, Floats]:
    """Steps up to the last, and proved limits on the quantity at each: over the tube's box, and the requirement's own.

    A long tube is taken several steps at a time.
    """
    steps, stride = np.arange(last + 1), 1 + len(tube) // _MOST_BOXES
    boxes, uncertain = _merged(tube), np.r_[model.parameters, model.disturbances]
    sides = boxes[:, : model.n_plant_states], boxes, np.tile(uncertain, (len(boxes), 1, 1))
    ranges = ranges_over(limit.quantity, np.concatenate(sides, axis=1)[:, : limit.quantity.n_inputs])
    ranges = ranges[np.minimum(steps, len(tube) - 1) // stride]
    is_limited = (limit.first <= steps) & (steps <= limit.last)
    return steps, np.where(is_limited[:, None], np.clip(ranges, limit.low, limit.high), ranges)


def _requirement(
    ax: Axes, specification: Specification, limit: Limit, tube: Floats | None, paths: list[_Paths], last: int
) -> None:
    for path in paths:
        # Each point has the sample before it, and that step's values. The last has none of its own.
        substeps, n_runs = max((len(path.times) - 1) // max(len(path.values), 1), 1), path.states.shape[1]
        steps = np.arange(len(path.times)) // substeps
        values = np.array([np.broadcast_to(row, (n_runs, row.shape[-1])) for row in path.values])
        held = values[np.minimum(steps, len(values) - 1)] if path.values else None
        _lines(
            ax, path.label, path.times, specification.measure(limit, path.states, held, path.states[steps * substeps])
        )
    if tube is not None:
        steps, ranges = quantity_tube(specification.model, limit, tube, last)
        ax.fill_between(steps, *np.where(np.isfinite(ranges), ranges, np.nan).T, label="tube", **_STYLES["tube"])
    for level in filter(np.isfinite, (limit.low, limit.high)):
        ax.plot([limit.first, min(limit.last, last)], [level] * 2, "|-", label="required", **_STYLES["required"])
    ax.set_ylabel(textwrap.fill(plain(limit.name), 16, max_lines=3, placeholder="..."), parse_math=False, usetex=False)


def _in_plane(
    ax: Axes, specification: Specification, findings: Findings, paths: list[_Paths], plane: list[int], view: Floats
) -> None:
    if findings.tube is not None:
        _boxes(ax, "tube", _merged(findings.tube[:, plane]), view)
    _boxes(ax, "avoid", specification.avoid[:, plane], view)
    boxes = {"initial": specification.initial, "proved starts": findings.box}
    if findings.settles_in is not None and np.ptp(findings.settles_in, axis=1).any():  # a point is only neared
        boxes["settles in"] = findings.settles_in
    for label, box in boxes.items():
        if box is not None:
            _boxes(ax, label, box[None, plane], view)
    for line, state in zip((ax.axvline, ax.axhline), plane, strict=True):
        for limit in filter(np.isfinite, specification.bounds[state]):
            line(limit, label="bounds", **_STYLES["bounds"])
    for path in paths:
        _lines(ax, path.label, path.states[..., plane[0]], path.states[..., plane[1]])
    ax.set(xlim=view[0], ylim=view[1])


def _merged(tube: Floats) -> Floats:
    """The hulls of so many steps at a time that few enough boxes are left."""
    firsts = np.arange(0, len(tube), 1 + len(tube) // _MOST_BOXES)
    return np.stack([np.minimum.reduceat(tube[..., 0], firsts), np.maximum.reduceat(tube[..., 1], firsts)], axis=-1)


def _boxes(ax: Axes, label: str, boxes: Floats, view: Floats) -> None:
    """Boxes of shape (count, 2, 2), whose sides may be infinite."""
    if len(boxes):
        beyond = view + np.ptp(view, axis=1)[:, None] * [-1, 1]
        sides = np.clip(boxes, beyond[:, :1], beyond[:, 1:])
        corners = np.stack([sides[:, 0, [0, 1, 1, 0]], sides[:, 1, [0, 0, 1, 1]]], axis=-1)
        ax.add_collection(PolyCollection(list(corners), label=label, **_STYLES[label]), autolim=False)


def _lines(ax: Axes, label: str, across: Floats, up: Floats) -> None:
    lines = ax.plot(across, up, **_STYLES[label])
    lines[0].set(label=label)
    if label == "counterexample":
        lines[0].set(marker="o", markersize=4, markevery=[0, -1])
