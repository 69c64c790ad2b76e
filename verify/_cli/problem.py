"""From a problem file's keys to a controller, a plant and the options of `verify`, all checked."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn

from torch_sa import load_onnx
from torch_sa._shared import Floats
from verify._cli.outcome import reading
from verify._cli.toml import read_toml
from verify._problem import arguments
from verify._problem.closing import close_loop
from verify._problem.equilibrium import nearest_equilibrium
from verify._problem.names import show, suggestion
from verify._problem.numbers import number
from verify._problem.plant import Plant
from verify._search.methods import require_method

_OPTIONS = ("bounds", "equilibrium", "method", "degree", "solver", "time_limit")
_TOP = ("controller", "plant", *_OPTIONS)
_MATRICES = ("A", "B", "u_min", "u_max")
_EQUATIONS = ("equations", "constants", "n_inputs", "input_names")
_PLANT = (*_EQUATIONS, *_MATRICES, "output", "names", "dt", "discretisation")

Table = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Problem:
    """`bounds` covers every state of the loop, and `equilibrium` is the one that `verify` would examine, if any."""

    controller: nn.Module
    plant: Plant
    options: Table
    bounds: Floats
    equilibrium: Floats | None


def read_problem(path: Path) -> Problem:
    """Raises BadInput for whatever `verify` would refuse, except a solver that is not installed."""
    with reading():
        content = path.read_bytes()
    with reading(path):
        table = read_toml(content)
        _require_known(table, _TOP, _PLANT, "under [plant]")
        plant, options = _plant(table.get("plant")), _options(table)
        controller = load_onnx(path.parent / _controller_path(table.get("controller")))
        loop = close_loop(controller, plant)
        box = arguments.read_bounds(options.get("bounds"), loop)
        guess = arguments.read_guess(options.get("equilibrium"), loop)
    point = nearest_equilibrium(loop.graph, guess)
    with reading(path):
        if "equilibrium" in options:
            _require_inside(guess[: loop.n_plant_states], box)
        if point is not None:
            _require_inside(point, box)
    return Problem(controller, plant, options, box, point)


def _require_known(table: Table, known: Collection[str], others: Collection[str], elsewhere: str) -> None:
    for key in table:
        if key in others:
            raise ValueError(f"the key {key!r} belongs {elsewhere}")
        if key not in known:
            hint = suggestion(key, [*known, *others]) or f"; the keys are {', '.join(known)}"
            raise ValueError(f"the key {key!r} is unknown{hint}")


def _plant(table: Any) -> Plant:
    if not isinstance(table, dict):
        raise ValueError("it needs one table [plant], with equations or with the matrices A and B")
    _require_known(table, _PLANT, _TOP, "at the top of the file, before [plant]")
    matrices, equations = ([key for key in keys if key in table] for keys in (_MATRICES, _EQUATIONS))
    if matrices and equations:
        raise ValueError(
            f"[plant] has both {equations[0]!r} and {matrices[0]!r}: give either equations, with any limits on the "
            "input written as clamp(u1, low, high), or matrices"
        )
    for key in ("A", "B") if matrices else ("equations",):
        if key not in table:
            raise ValueError(f"[plant] lacks {key!r}: it needs equations, or the matrices A and B")
    # TOML gives every key that follows [plant.constants] to that table, where it would go unnoticed.
    constants, words = table.get("constants"), re.findall(r"\w+", f"{table.get('equations')} {table.get('output')}")
    for key in constants if isinstance(constants, dict) else ():
        if key in (*_TOP, *_PLANT) and key not in words:
            raise ValueError(f"the key {key!r} is among the constants, but no formula uses it; move it above them")
    return Plant.linear(**table) if matrices else Plant.from_equations(**table)


def _options(table: Table) -> Table:
    options = {key: table[key] for key in _OPTIONS if key in table}
    if isinstance(degree := options.get("degree"), float) and degree.is_integer():
        options["degree"] = int(degree)
    if options.get("time_limit") == float("inf"):
        options["time_limit"] = None
    elif "time_limit" in options:
        options["time_limit"] = number(options["time_limit"], "time_limit")
    require_method(options.get("method", "auto"))
    arguments.check_options(options.get("degree"), options.get("time_limit"))
    return options


def _controller_path(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError('it needs the path of an ONNX file, as in controller = "controller.onnx"')
    if not value.isprintable():
        raise ValueError(f"controller is {value!r}; in double quotes a backslash is an escape, so write / in paths")
    return value.strip().replace("\\", "/")


def _require_inside(state: Floats, box: Floats) -> None:
    if not all(low < value < high for value, (low, high) in zip(state, box, strict=False)):
        raise ValueError(f"the equilibrium {show(state)} is not inside bounds; widen them, or give another equilibrium")
