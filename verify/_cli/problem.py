"""From a problem file's keys to a controller, a plant and the options of `verify` or `reach`, all checked."""

from __future__ import annotations

import math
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
from verify._model import arguments
from verify._model.closing import close_loop
from verify._model.counting import with_whole_states
from verify._model.formulas.equations import Parser
from verify._model.loop import ClosedLoop
from verify._model.names import suggestion
from verify._model.numbers import number
from verify._model.outputs import with_outputs
from verify._model.plants.plant import Plant
from verify._model.requirements import Requirement, read_specification
from verify._model.specification import Specification
from verify._runtime.memory import require, require_room_to_trace
from verify._search.methods import require_method
from verify._simulation.equilibrium import nearest_equilibrium

_OF_VERIFY = ("method", "degree", "solver")
_OF_REACH = ("initial", "avoid", "require", "steps", "converge")
_OF_GAIN = ("l2_gain", "bounds", "equilibrium", "time_limit")
_OPTIONS = (*_OF_GAIN, "precision", *_OF_VERIFY, *_OF_REACH)
_REQUIREMENT = ("quantity", "low", "high", "steps")
_TOP = ("controller", "controller_output", "plant", *_OPTIONS)
_MATRICES = ("A", "B", "u_min", "u_max", "disturbance_matrix")
_EQUATIONS = ("equations", "constants", "definitions", "n_inputs", "input_names")
_UNCERTAIN = ("parameters", "disturbances", "noise")
_PLANT = (*_EQUATIONS, *_MATRICES, *_UNCERTAIN, "output", "names", "dt", "discretisation", "delay")
_NAMING = ("constants", "definitions", "parameters", "disturbances")
# The keys whose numbers may be written as formulas in the constants, such as "-pi/2".
_NUMERIC = ("bounds", "initial", "avoid", "low", "high", "steps", "equilibrium", "dt", "u_min", "u_max", *_UNCERTAIN)

_LARGEST = 16 << 20
# Reading an ONNX file keeps it as bytes, as a message and in the checker, and its weights in float64.
_COPIES = 6

Table = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Problem:
    """`bounds` covers every state of the loop, and `equilibrium` is the one that `verify` would examine, if any.

    A problem for `reach` has a `specification`. With the option `l2_gain`, the loop gives those outputs too.
    """

    controller: nn.Module
    plant: Plant
    options: Table
    bounds: Floats
    equilibrium: Floats | None
    loop: ClosedLoop
    specification: Specification | None = None


def read_problem(path: Path) -> Problem:
    """Raises BadInput for whatever `verify` or `reach` would refuse, except a solver that is not installed."""
    with reading(), path.open("rb") as file:
        content = file.read(_LARGEST + 1)
    with reading(path):
        if len(content) > _LARGEST:
            raise ValueError(f"it holds over {_LARGEST >> 20} MiB, which is too large for a problem file")
        table = read_toml(content)
        _require_known(table, _TOP, _PLANT, "under [plant]")
        plant_table = _plant_table(table.get("plant"), "initial" in table)
        constants = Parser(0, plant_table.get("constants", {}))
        plant, options = _plant(_evaluated(plant_table, constants)), _options(_evaluated(table, constants))
        if "require" in options:
            options["require"] = _requirements(options["require"], constants)
        controller = read_onnx(path.parent / _controller_path(table.get("controller")), table.get("controller_output"))
        loop = close_loop(controller, plant, options.get("precision"))
        if "l2_gain" in options:
            options["l2_gain"] = _outputs(options["l2_gain"])
            loop = with_outputs(loop, plant, options["l2_gain"])
        box = arguments.read_bounds(options.get("bounds"), loop)
        guess = arguments.read_guess(options.get("equilibrium"), loop)
        asked = [options.get(key) for key in ("initial", "bounds", "avoid", "require", "steps")]
        asked.append(converge := options.get("converge", True))
        specification = read_specification(loop, plant, *asked) if "initial" in options else None
        if specification and (counting := with_whole_states(loop, controller, plant, specification)) is not loop:
            loop, specification = counting, read_specification(counting, plant, *asked)
    point = None if "steps" in options or not converge else nearest_equilibrium(loop.nominal, guess)
    if specification is not None:
        return Problem(controller, plant, options, box, point, loop, specification)
    with reading(path):
        if "equilibrium" in options:
            arguments.require_inside(guess[: loop.n_plant_states], box, loop.state_names)
        if point is not None:
            arguments.require_inside(point, box, loop.state_names)
    return Problem(controller, plant, options, box, point, loop)


def _require_known(table: Table, known: Collection[str], others: Collection[str], elsewhere: str) -> None:
    for key in table:
        if key == "margins":
            raise ValueError("margins need no key: leave it out, and run torch-sa margins on this file")
        if key in others:
            raise ValueError(f"the key {key!r} belongs {elsewhere}")
        if key not in known:
            hint = suggestion(key, [*known, *others]) or f"; the keys are {', '.join(known)}"
            raise ValueError(f"the key {key!r} is unknown{hint}")


def _plant_table(table: Any, is_for_reach: bool) -> Table:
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
    _require_no_strays(table, [key for key in (*_TOP, *_PLANT) if is_for_reach or key not in _OF_REACH])
    return table


def _require_no_strays(table: Table, keys: Collection[str]) -> None:
    """TOML gives every key that follows, say, [plant.constants] to that table, where it would go unnoticed."""
    named = {kind: table[kind] for kind in _NAMING if isinstance(table.get(kind), dict)}
    texts = [value for key, value in table.items() if key not in named]
    texts += [value for entries in named.values() for value in entries.values()]
    words = re.findall(r"\w+", str(texts))
    for kind, entries in named.items():
        if strays := [key for key in entries if key in keys and key not in words]:
            raise ValueError(f"the key {strays[0]!r} is among the {kind}, but no formula uses it; move it above them")


def _evaluated(table: Table, constants: Parser) -> Table:
    """The table, with a number for each formula that stands for one."""

    def evaluated(value: Any, key: str) -> Any:
        if isinstance(value, list):
            return [evaluated(entry, key) for entry in value]
        if isinstance(value, dict):
            return {name: evaluated(entry, key) for name, entry in value.items()}
        if isinstance(value, str):
            return float(value) if re.fullmatch(r"[-+]?inf", value) else constants.value(value, key)
        return value

    return {key: evaluated(value, key) if key in _NUMERIC else value for key, value in table.items()}


def _plant(table: Table) -> Plant:
    table = {key: _whole(value) if key == "delay" else value for key, value in table.items()}
    return Plant.linear(**table) if "A" in table else Plant.from_equations(**table)


def _options(table: Table) -> Table:
    options = {
        key: _whole(table[key]) if key in ("degree", "steps") else table[key] for key in _OPTIONS if key in table
    }
    _require_one_question(options)
    if options.get("steps") == math.inf:
        del options["steps"]
    if not isinstance(options.get("converge", True), bool):
        raise ValueError(f"converge must be true or false, without quotes, not {options['converge']!r}")
    if options.get("time_limit") == math.inf:
        options["time_limit"] = None
    elif "time_limit" in options:
        options["time_limit"] = number(options["time_limit"], "time_limit")
    require_method(options.get("method", "auto"))
    arguments.check_options(options.get("degree"), options.get("time_limit"))
    return options


def _require_one_question(options: Table) -> None:
    """`reach` always uses the flow method, so naming that one is no fault; it is dropped."""
    if "initial" in options and options.get("method") in ("auto", "flow"):
        del options["method"]
    for key in options:
        if "l2_gain" in options and key not in _OF_GAIN:
            raise ValueError(f"the key {key!r} does not go with l2_gain, which takes {', '.join(_OF_GAIN[1:])}")
        if key in _OF_REACH and "initial" not in options:
            raise ValueError(f"the key {key!r} needs initial, the box of starts that it is asked of")
        if key in _OF_VERIFY and "initial" in options:
            raise ValueError(f"the key {key!r} is for a region; a problem with initial is answered by the flow method")


def _outputs(entries: Any) -> list[str]:
    outputs = entries if isinstance(entries, list) else [entries]
    if not (outputs and all(isinstance(each, str) for each in outputs)):
        raise ValueError('l2_gain must give the outputs as formulas, as in l2_gain = ["x1", "0.1*u1"]')
    return outputs


def _requirements(entries: Any, constants: Parser) -> list[Requirement]:
    requirements = []
    for entry in entries if isinstance(entries, list) else [entries]:
        if not (isinstance(entry, dict) and "quantity" in entry):
            raise ValueError('each entry of require needs a quantity, as in require = [{ quantity = "x1", high = 1 }]')
        _require_known(entry, _REQUIREMENT, {*_TOP} - {"steps"}, "at the top of the file, before [[require]]")
        entry = _evaluated(entry, constants)
        requirements.append(Requirement(**entry | {"steps": _whole(entry.get("steps"))}))
    return requirements


def _whole(value: Any) -> Any:
    """The value, with an integer for each float that is one."""
    if isinstance(value, list):
        return list(map(_whole, value))
    return int(value) if isinstance(value, float) and value.is_integer() else value


def read_onnx(path: Path, output: Any, option: str = "controller_output = ") -> Any:
    names = output if isinstance(output, list) else [output]
    if output is not None and not (names and all(isinstance(name, str) for name in names)):
        raise ValueError('controller_output must name an output of the ONNX file, as in controller_output = "mean"')
    require(_COPIES * path.stat().st_size, f"reading {path}", "use a smaller controller")
    try:
        controller = load_onnx(path, output=output)
    except ValueError as fault:
        raise ValueError(str(fault).replace(" output=", f" {option}")) from None
    require_room_to_trace(controller)
    return controller


def _controller_path(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError('it needs the path of an ONNX file, as in controller = "controller.onnx"')
    if not value.isprintable():
        raise ValueError(f"controller is {value!r}; in double quotes a backslash is an escape, so write / in paths")
    return value.strip().replace("\\", "/")
