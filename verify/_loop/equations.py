"""Dynamics written as text. Python's parser reads it, and only the forms below are given a meaning."""

from __future__ import annotations

import ast
import keyword
import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from numbers import Real
from typing import Any

import torch
from torch import Tensor

_VARIABLE = re.compile(r"([xu])([0-9]+)")


@dataclass(frozen=True)
class _Variable:
    is_input: bool
    index: int


@dataclass(frozen=True)
class _Call:
    function: Callable[..., Any]
    arguments: tuple[Formula, ...]


Formula = float | _Variable | _Call


@dataclass(frozen=True)
class Equations:
    """The next state as a function of (x, u). `n_inputs` is the number of the highest input that occurs."""

    formulas: tuple[Formula, ...]
    n_inputs: int

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        x = x if x.is_floating_point() else x.to(torch.get_default_dtype())
        rows = [_evaluate(formula, x, u) for formula in self.formulas]
        rows = [row if isinstance(row, Tensor) else torch.full_like(x[..., 0], row) for row in rows]
        return torch.stack(torch.broadcast_tensors(*rows), -1)


def _evaluate(formula: Formula, x: Tensor, u: Tensor) -> Tensor | float:
    if isinstance(formula, _Variable):
        return (u if formula.is_input else x)[..., formula.index]
    if isinstance(formula, _Call):
        return formula.function(*(_evaluate(argument, x, u) for argument in formula.arguments))
    return formula


def _larger(a: Any, b: Any) -> Any:
    a, b = (a, b) if isinstance(a, Tensor) else (b, a)
    return torch.clamp(a, min=b) if isinstance(a, Tensor) else max(a, b)


def _smaller(a: Any, b: Any) -> Any:
    a, b = (a, b) if isinstance(a, Tensor) else (b, a)
    return torch.clamp(a, max=b) if isinstance(a, Tensor) else min(a, b)


def _maximum(*values: Any) -> Any:
    return reduce(_larger, values)


def _minimum(*values: Any) -> Any:
    return reduce(_smaller, values)


def _clamp(value: Any, low: Any, high: Any) -> Any:
    if isinstance(value, Tensor) and isinstance(low, float) and isinstance(high, float):
        return torch.clamp(value, low, high)
    return _smaller(_larger(value, low), high)


def _total(*terms: Any) -> Any:
    return reduce(operator.add, terms)


def _elementary(name: str, value: Any) -> Any:
    """Torch's function of this name. For a constant outside its domain that is NaN or infinite."""
    function = getattr(torch, name)
    return function(value) if isinstance(value, Tensor) else float(function(torch.tensor(value, dtype=torch.float64)))


# Each function with the fewest and the most arguments that it takes.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int, float]] = {
    "abs": (abs, 1, 1),
    "clamp": (_clamp, 3, 3),
    "clip": (_clamp, 3, 3),
    "max": (_maximum, 2, math.inf),
    "min": (_minimum, 2, math.inf),
    "sat": (_clamp, 1, 3),
    **{name: (partial(_elementary, name), 1, 1) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh")},
}
_OPERATORS = {ast.Mult: operator.mul, ast.Div: operator.truediv, ast.Pow: operator.pow}


def parse(equations: Sequence[str], constants: Mapping[str, float]) -> Equations:
    if not isinstance(equations, list | tuple) or not all(isinstance(text, str) for text in equations):
        raise TypeError(f"equations must be a list of strings, one for each state, not {equations!r}")
    if not equations:
        raise ValueError("equations is empty: give one for each state")
    parser, formulas = _Parser(len(equations), constants), []
    for number, text in enumerate(equations, 1):
        try:
            formulas.append(parser.formula(ast.parse(" ".join(text.replace("^", "**").split()), mode="eval").body))
        except SyntaxError:
            advice = "give only its right-hand side" if "=" in text else "check its brackets, and write products with *"
            raise ValueError(f"equation {number}, {text!r}, cannot be read: {advice}") from None
        except (RecursionError, MemoryError):
            raise ValueError(f"equation {number} is nested too deeply: write the plant as a function") from None
        except (ValueError, ArithmeticError) as fault:
            raise ValueError(f"equation {number}, {text!r}: {fault}") from None
    return Equations(tuple(formulas), parser.n_inputs)


class _Parser:
    def __init__(self, n_states: int, constants: Mapping[str, float]) -> None:
        if not isinstance(constants, Mapping):
            raise TypeError(f"constants must map names to numbers, not {constants!r}")
        for name, value in constants.items():
            is_name = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
            if not is_name or _VARIABLE.fullmatch(name) or name in _FUNCTIONS:
                raise ValueError(f"{name!r} cannot name a constant: it is reserved, or not a name")
            if isinstance(value, bool) or not isinstance(value, Real):
                raise TypeError(f"the constant {name} must be a real number, not {value!r}")
        self.n_states, self.n_inputs, self.constants = n_states, 0, {"pi": math.pi, **constants}

    def formula(self, node: ast.expr) -> Formula:
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return _number(value, node)
            case ast.Name(id=name):
                return _number(self.constants[name], node) if name in self.constants else self._variable(name)
            case ast.UnaryOp(op=ast.UAdd()):
                return self.formula(node.operand)
            case ast.UnaryOp(op=ast.USub()):
                return _call(operator.neg, [self.formula(node.operand)], node)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(node)
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return self._operation(node)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._function(name, node)
        raise ValueError(f"{ast.unparse(node)} is not allowed; use numbers, names, + - * / ^ and {_listed()}")

    def _variable(self, name: str) -> _Variable:
        if not (match := _VARIABLE.fullmatch(name)):
            raise ValueError(f"{name} is unknown; states are x1, x2, ..., inputs u1, u2, ..., and the rest constants")
        is_input, number = match[1] == "u", int(match[2])
        if number < 1 or (not is_input and number > self.n_states):
            raise ValueError(f"there is no {name}: numbering starts at 1, and the last state is x{self.n_states}")
        if is_input:
            self.n_inputs = max(self.n_inputs, number)
        return _Variable(is_input, number - 1)

    def _sum(self, whole: ast.BinOp) -> Formula:
        """A chain of + and -, read in a loop because it may be longer than Python's stack is deep."""
        terms: list[Formula] = []
        node: ast.expr = whole
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            term = self.formula(node.right)
            terms.append(term if isinstance(node.op, ast.Add) else _call(operator.neg, [term], node))
            node = node.left
        return _call(_total, [self.formula(node), *reversed(terms)], whole)

    def _operation(self, node: ast.BinOp) -> Formula:
        left, right = self.formula(node.left), self.formula(node.right)
        if isinstance(node.op, ast.Div) and right == 0:
            raise ValueError(f"{ast.unparse(node)} divides by zero")
        if isinstance(node.op, ast.Pow) and not isinstance(right, float):
            raise ValueError(f"{ast.unparse(node)} needs a constant exponent; write a^b as exp(b*log(a))")
        return _call(_OPERATORS[type(node.op)], [left, right], node)

    def _function(self, name: str, node: ast.Call) -> Formula:
        if name not in _FUNCTIONS:
            raise ValueError(f"the function {name} is not supported; the functions are {_listed()}")
        function, fewest, most = _FUNCTIONS[name]
        arguments = [self.formula(argument) for argument in node.args]
        if not fewest <= len(arguments) <= most:
            count = fewest if fewest == most else f"{fewest} or more" if most == math.inf else f"{fewest} to {most}"
            raise ValueError(f"{name} takes {count} argument{'s' * (most > 1)}, not {len(arguments)}")
        if name == "sat" and len(arguments) < 3:
            limit = arguments[1] if len(arguments) == 2 else 1.0
            arguments = [arguments[0], _call(operator.neg, [limit], node), limit]
        if function is _clamp:
            _, low, high = arguments
            if isinstance(low, float) and isinstance(high, float) and low >= high:
                raise ValueError(f"the limits of {ast.unparse(node)} must be in rising order")
        return _call(function, arguments, node)


def _listed() -> str:
    return ", ".join(_FUNCTIONS)


def _number(value: Any, node: ast.expr) -> float:
    if isinstance(value, complex) or not math.isfinite(value):
        raise ValueError(f"{ast.unparse(node)} is not a finite real number")
    return float(value)


def _call(function: Callable[..., Any], arguments: list[Formula], node: ast.expr) -> Formula:
    """The function of its arguments, which is worked out at once in float64 if they are all constants."""
    if all(isinstance(argument, float) for argument in arguments):
        return _number(function(*arguments), node)
    return _Call(function, tuple(arguments))
