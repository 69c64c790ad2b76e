"""A function of CasADi as formulas, read from its list of scalar instructions."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from verify._model.formulas.tree import (
    FUNCTIONS,
    Call,
    Equations,
    Formula,
    Kind,
    Variable,
    both,
    choose,
    either,
    elementary,
    opposite,
)

_AS_IN_TORCH = "acosh asinh atanh erf expm1 log1p hypot fmod".split()  # noqa: SIM905
_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    **{name: FUNCTIONS[name][0] for name in FUNCTIONS},
    **{name: partial(elementary, name) for name in _AS_IN_TORCH},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow", "lt", "le", "eq", "ne")},
    "div": operator.truediv,
    "constpow": operator.pow,
    "assign": operator.pos,
    "fabs": abs,
    "fmin": FUNCTIONS["min"][0],
    "fmax": FUNCTIONS["max"][0],
    "sq": torch.square,
    "inv": torch.reciprocal,
    "twice": partial(operator.mul, 2.0),
}
_ON_CONDITIONS: dict[str, Callable[..., Any]] = {"not": opposite, "and": both, "or": either}
_CONDITIONS = (*_ON_CONDITIONS, "lt", "le", "eq", "ne")
_LIKE = Variable(Kind.STATE, 0)


def is_casadi(candidate: Any) -> bool:
    return "casadi" in sys.modules and isinstance(candidate, sys.modules["casadi"].Function)


def read_casadi(
    function: Any, role: str, sizes: Sequence[int], n_outputs: int | None, values: Sequence[str] = ()
) -> Equations:
    """Its first inputs are vectors of these sizes, and any others are the uncertain `values`.

    Of several outputs, the one with `n_outputs` entries counts.
    """
    sizes = sizes[: max(function.n_in(), 1)]  # a plant may have no input
    fitting = [k for k in range(function.n_out()) if n_outputs in (None, function.numel_out(k))]
    if len(fitting) != 1:
        wanted = "one output" if n_outputs is None else f"exactly one output of {n_outputs} entries"
        raise ValueError(f"{role} must have {wanted}, but is {function}")
    return _Reader(function, role).equations(_inputs(function, role, sizes, values), fitting)


class CasadiController:
    """A function from (measurements, state) to (inputs, next state)."""

    def __init__(self, function: Any, n_measurements: int, n_inputs: int) -> None:
        self.n_states = function.numel_in(1)
        if [function.numel_out(k) for k in range(function.n_out())] != [n_inputs, self.n_states]:
            raise ValueError(
                f"the controller takes a state, so it must give {n_inputs} inputs of the plant and then the next "
                f"state, but is {function}"
            )
        inputs = _inputs(function, "the controller", [n_measurements, self.n_states], ())
        self.equations = _Reader(function, "the controller").equations(inputs, [0, 1])

    def __call__(self, y: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        outputs = self.equations(y, state)
        return outputs[..., : -self.n_states], outputs[..., -self.n_states :]


def _inputs(function: Any, role: str, sizes: Sequence[int], values: Sequence[str]) -> list[list[Formula]]:
    """The variable for each entry of each input."""
    found = [function.numel_in(k) for k in range(function.n_in())]
    if found[: len(sizes)] != list(sizes) or not all(function.sparsity_in(k).is_dense() for k in range(len(found))):
        raise ValueError(f"{role} must first take dense vectors of sizes {list(sizes)}, but is {function}")
    kinds = zip((Kind.STATE, Kind.INPUT), sizes, strict=False)
    inputs: list[list[Formula]] = [[Variable(kind, i) for i in range(size)] for kind, size in kinds]
    rest = list(zip(function.name_in(), found, strict=True))[len(sizes) :]
    if all(size == 0 or (name in values and size == 1) for name, size in rest):
        return inputs + [[Variable(Kind.UNCERTAIN, name)] for name, _ in rest]
    if sum(size for _, size in rest) != len(values) or any(name in values for name, _ in rest):
        raise ValueError(
            f"{role} is {function}. Its further inputs must each be named after a parameter or disturbance, or else "
            f"together hold all of them in order, which are {list(values)}"
        )
    names = iter(values)
    return inputs + [[Variable(Kind.UNCERTAIN, next(names)) for _ in range(size)] for _, size in rest]


class _Reader:
    """Each instruction becomes a definition. CasADi's conditions are the numbers 0 and 1, and ours are not."""

    def __init__(self, function: Any, role: str) -> None:
        try:
            self._function = function.expand()
        except RuntimeError:
            raise ValueError(_opaque(role, function.name())) from None
        self._role = role
        self._steps: dict[Formula, tuple[str, list[Formula]]] = {}

    def equations(self, inputs: list[list[Formula]], outputs: Sequence[int]) -> Equations:
        casadi, function = sys.modules["casadi"], self._function
        names = {getattr(casadi, name): name[3:].lower() for name in dir(casadi) if name.startswith("OP_")}
        results: list[list[Formula]] = [[0.0] * function.numel_out(k) for k in range(function.n_out())]
        places = [function.sparsity_out(k).find() for k in range(function.n_out())]
        work: dict[int, Formula] = {}
        for k in range(function.n_instructions()):
            name = names[function.instruction_id(k)]
            if name in ("call", "parameter"):
                raise ValueError(_opaque(self._role, function.name()))
            read, written = function.instruction_input(k), function.instruction_output(k)
            if name == "output":
                results[written[0]][places[written[0]][written[1]]] = work[read[0]]
            elif name == "input":
                work[written[0]] = inputs[read[0]][read[1]]
            elif name == "const":
                work[written[0]] = float(function.instruction_constant(k))
            else:
                step = Variable(Kind.DEFINED, str(k))
                self._steps[step] = self._joined(name, [work[slot] for slot in read])
                work[written[0]] = step
        return self._needed([formula for k in outputs for formula in results[k]])

    def _joined(self, name: str, arguments: list[Formula]) -> tuple[str, list[Formula]]:
        """CasADi writes if_else as a sum of two jumps. As one choice, it is continuous if its branches meet."""
        parts = [self._steps.get(argument, ("", [])) for argument in arguments]
        if name == "add" and all(kind == "if_else_zero" for kind, _ in parts):
            for (_, (condition, chosen)), (_, (other, otherwise)) in (parts, parts[::-1]):
                if self._steps.get(other) == ("not", [condition]):
                    return "if_else", [condition, chosen, otherwise]
        return name, arguments

    def _needed(self, results: list[Formula]) -> Equations:
        needed, definitions = set(results), []
        for step, (name, arguments) in reversed(self._steps.items()):
            if isinstance(step, Variable) and step in needed:
                needed.update(arguments)
                definitions.append((str(step.key), self._formula(name, arguments)))
        return Equations(tuple(map(self._number, results)), tuple(reversed(definitions)))

    def _formula(self, name: str, arguments: list[Formula]) -> Formula:
        if name in ("if_else", "if_else_zero"):
            chosen, otherwise = map(self._number, [*arguments, 0.0][1:3])
            return Call(choose, (self._condition(arguments[0]), chosen, otherwise, _LIKE))
        if name in _ON_CONDITIONS:
            return Call(_ON_CONDITIONS[name], tuple(map(self._condition, arguments)))
        if name not in _ON_NUMBERS:
            raise ValueError(f"{self._role} uses CasADi's {name}, which is not supported")
        return Call(_ON_NUMBERS[name], tuple(map(self._number, arguments)))

    def _is_condition(self, formula: Formula) -> bool:
        return formula in self._steps and self._steps[formula][0] in _CONDITIONS

    def _number(self, formula: Formula) -> Formula:
        return Call(_looked_up, (formula, _LIKE)) if self._is_condition(formula) else formula

    def _condition(self, formula: Formula) -> Formula:
        return formula if self._is_condition(formula) else Call(operator.ne, (formula, 0.0))


def _looked_up(condition: Tensor, like: Tensor) -> Tensor:
    """A condition as a number. `pw_lin` adds up products with these, and as lookups they are traced as one table."""
    return like.new_tensor([0.0, 1.0])[condition.long()]


def _opaque(role: str, name: str) -> str:
    return (
        f"{role}, the CasADi function {name!r}, is no formula in its inputs: it calls an integrator, a solver or an "
        "interpolant, or has a free symbol. In place of an integrator, pass the rates with dt and discretisation; "
        "in place of an interpolant, use casadi.pw_lin; to solve a linear system, write the function in SX symbols"
    )
