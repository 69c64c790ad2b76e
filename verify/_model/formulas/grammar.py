"""The meaning of a formula's syntax tree. Python's parser makes the tree, and only the forms below have a meaning."""

from __future__ import annotations

import ast
import math
import operator
from collections.abc import Callable, Collection
from functools import reduce
from itertools import pairwise
from typing import Any

from verify._model.formulas.spelling import Text, decimal_comma, function_meant, short
from verify._model.formulas.tree import FUNCTIONS, Call, Formula, Kind, Variable, both, choose, either, opposite, total

_OPERATORS = {ast.Mult: operator.mul, ast.Div: operator.truediv, ast.Pow: operator.pow, ast.Mod: operator.mod}
_COMPARISONS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_DEEPEST = 150


def is_condition(formula: Formula) -> bool:
    return isinstance(formula, Call) and formula.function in (*_COMPARISONS.values(), both, either, opposite)


class Reader:
    """Reads a text's tree. `named` gives a name's meaning, and `conditions` are the variables that are no numbers."""

    def __init__(
        self,
        text: Text,
        named: Callable[[str], Formula],
        is_known: Callable[[str], bool],
        conditions: Collection[Variable],
    ) -> None:
        self._text, self._named, self._is_known, self._conditions = text, named, is_known, conditions
        self._depth = 0

    def formula(self, node: ast.expr) -> Formula:
        """A number or a condition."""
        self._depth += 1
        if self._depth > _DEEPEST:
            raise RecursionError
        formula = self._meaning(node)
        self._depth -= 1
        return formula

    def number(self, node: ast.expr) -> Formula:
        """A condition counts as 1 where it holds, and 0 elsewhere."""
        formula = self.formula(node)
        return _choice(formula, 1.0, 0.0) if self._is_condition(formula) else formula

    def _condition(self, node: ast.expr) -> Formula:
        formula = self.formula(node)
        if not (self._is_condition(formula) or isinstance(formula, float)):
            raise ValueError(f"{_shown(node)} is no condition; write a comparison, as in x1 > 0")
        return formula

    def _is_condition(self, formula: Formula) -> bool:
        return is_condition(formula) or (isinstance(formula, Variable) and formula in self._conditions)

    def _meaning(self, node: ast.expr) -> Formula:
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return _call(float, [value], node)
            case ast.Name(id=name):
                return self._named(name)
            case ast.UnaryOp(op=ast.UAdd()):
                return self.number(node.operand)
            case ast.UnaryOp(op=ast.USub()):
                return _call(operator.neg, [self.number(node.operand)], node)
            case ast.UnaryOp(op=ast.Not()):
                return _call(opposite, [self._condition(node.operand)], node)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(node)
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return _operation(_OPERATORS[type(node.op)], self.number(node.left), self.number(node.right), node)
            case ast.Compare():
                return self._comparison(node)
            case ast.BoolOp():
                return _joined(
                    both if isinstance(node.op, ast.And) else either, [*map(self._condition, node.values)], node
                )
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._function(name, node)
            case ast.Tuple() if pairs := self._text.pairs_between(node.elts):
                raise ValueError(decimal_comma(pairs[0]))
        raise ValueError(
            f"{_shown(node)} is not allowed; use numbers, names, + - * / ^ %, < <= > >=, and, or, not "
            f"and {', '.join(FUNCTIONS)}"
        )

    def _sum(self, whole: ast.BinOp) -> Formula:
        """A chain of + and -, read in a loop because it may be longer than Python's stack is deep."""
        terms: list[Formula] = []
        node: ast.expr = whole
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            term = self.number(node.right)
            terms.append(term if isinstance(node.op, ast.Add) else _call(operator.neg, [term], node))
            node = node.left
        return _call(total, [self.number(node), *reversed(terms)], whole)

    def _comparison(self, node: ast.Compare) -> Formula:
        if not all(type(relation) in _COMPARISONS for relation in node.ops):
            raise ValueError(f"{_shown(node)} is not allowed; compare with <, <=, > or >=")
        sides = pairwise(map(self.number, [node.left, *node.comparators]))
        links = [_call(_COMPARISONS[type(op)], list(pair), node) for op, pair in zip(node.ops, sides, strict=True)]
        return _joined(both, links, node)

    def _function(self, name: str, node: ast.Call) -> Formula:
        if name not in FUNCTIONS:
            if self._is_known(name):
                raise ValueError(f"{short(name)} is not a function; write a product with *")
            hint = function_meant(name)
            raise ValueError(f"the function {short(name)} is not supported{hint}; use {', '.join(FUNCTIONS)}")
        function, arguments = FUNCTIONS[name][0], self._arguments(name, node)
        if name == "where":
            return _choice(*arguments)
        if name == "mod":
            return _operation(function, arguments[0], arguments[1], node)
        if name in ("clamp", "clip", "sat"):
            arguments = _with_limits(arguments, node)
        return _call(function, arguments, node)

    def _arguments(self, name: str, node: ast.Call) -> list[Formula]:
        _, fewest, most = FUNCTIONS[name]
        conditions = int(name == "where")
        arguments = [*map(self._condition, node.args[:conditions]), *map(self.number, node.args[conditions:])]
        if (pairs := self._text.pairs_between(node.args)) and not _commas_separate(name, node, arguments):
            raise ValueError(f"{decimal_comma(pairs[0])}, or a space after a comma that separates arguments")
        if not fewest <= len(arguments) <= most:
            count = fewest if fewest == most else f"{fewest} or more" if most == math.inf else f"{fewest} to {most}"
            raise ValueError(f"{name} takes {count} argument{'s' * (most > 1)}, not {len(arguments)}")
        return arguments


def _operation(function: Callable[..., Any], left: Formula, right: Formula, node: ast.expr) -> Formula:
    if function in (operator.truediv, operator.mod) and right == 0:
        raise ValueError(f"{_shown(node)} divides by zero")
    if function is operator.pow and not isinstance(right, float):
        raise ValueError(f"{_shown(node)} needs a constant exponent; write a^b as exp(b*log(a))")
    return _call(function, [left, right], node)


def _choice(condition: Formula, chosen: Formula, otherwise: Formula) -> Formula:
    if isinstance(condition, float):
        return chosen if condition else otherwise
    return Call(choose, (condition, chosen, otherwise, Variable(Kind.STATE, 0)))


def _joined(join: Callable[..., Any], conditions: list[Formula], node: ast.expr) -> Formula:
    if len(conditions) > _DEEPEST:
        raise RecursionError
    return reduce(lambda first, second: _call(join, [first, second], node), conditions)


def _with_limits(arguments: list[Formula], node: ast.Call) -> list[Formula]:
    """The value and both limits of a saturation, which may give one symmetric limit or none."""
    if len(arguments) < 3:
        limit = arguments[1] if len(arguments) == 2 else 1.0
        arguments = [arguments[0], _call(operator.neg, [limit], node), limit]
    _, low, high = arguments
    if isinstance(low, float) and isinstance(high, float) and low >= high:
        raise ValueError(f"the limits of {_shown(node)} must be in rising order")
    return arguments


def _commas_separate(name: str, node: ast.Call, arguments: list[Formula]) -> bool:
    """Whether a call makes sense only with its commas read as separators, as clip(u1,0,5) and sat(u1,-1,1) do."""
    if all(isinstance(argument, float) for argument in arguments):
        return False
    match name, node.args:
        case "sat", [_, ast.UnaryOp(op=ast.USub(), operand=ast.Constant()), _]:
            return True
    return len(arguments) == FUNCTIONS[name][1]


def _shown(node: ast.expr) -> str:
    return short(ast.unparse(node))


def _call(function: Callable[..., Any], arguments: list[Any], node: ast.expr) -> Formula:
    """The function of its arguments, which is worked out at once in float64 if they are all constants."""
    if any(isinstance(argument, Variable | Call) for argument in arguments):
        return Call(function, tuple(arguments))
    try:
        value = function(*arguments)
    except OverflowError:
        raise ValueError(f"{_shown(node)} is beyond the range of float64") from None
    except ZeroDivisionError:
        raise ValueError(f"{_shown(node)} divides by zero") from None
    if isinstance(value, complex) or not math.isfinite(value):
        raise ValueError(f"{_shown(node)} is not a finite real number")
    return float(value)
