"""Dynamics written as text. Python's parser reads it, and only the forms below are given a meaning."""

from __future__ import annotations

import ast
import keyword
import math
import operator
import re
import reprlib
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from verify._problem.formulas import FUNCTIONS, Call, Equations, Formula, Measurement, Variable, total
from verify._problem.names import plain, suggestion
from verify._problem.numbers import number

_NUMBERED = re.compile(r"([xu])([0-9]+)")
_OPERATORS = {ast.Mult: operator.mul, ast.Div: operator.truediv, ast.Pow: operator.pow}
_TYPOGRAPHY = str.maketrans(
    {"^": "**"}
    | dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}", "-")
    | dict.fromkeys("\N{MULTIPLICATION SIGN}\N{MIDDLE DOT}\N{DOT OPERATOR}\N{ASTERISK OPERATOR}", "*")
    | dict.fromkeys("\N{ZERO WIDTH NO-BREAK SPACE}\N{ZERO WIDTH SPACE}", " ")
)
# Two whole numbers with nothing but a comma between them, which may be meant as one number.
_TIGHT_COMMA = re.compile(rb"(?<![\w.\x80-\xff])(?<![\d.][eE][-+])(\d+),(?=(0\d+|\d+(?![\d.])))")
_DEEPEST = 150
_MOST_INPUTS = 10_000


def read_texts(texts: Any, name: str) -> Sequence[str]:
    texts = texts.tolist() if isinstance(texts, np.ndarray) else texts
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise TypeError(f"{name} must be a list of strings, one for each formula, not {reprlib.repr(texts)}")
    if not texts:
        raise ValueError(f"{name} is empty: give at least one formula")
    return texts


class Parser:
    """Reads formulas in the given names. `n_inputs` is the number of the highest input that they have used."""

    def __init__(
        self, n_states: int, constants: Mapping[str, float], states: Sequence[str] = (), inputs: Sequence[str] = ()
    ) -> None:
        if not isinstance(constants, Mapping):
            raise TypeError(f"constants must map names to numbers, not {reprlib.repr(constants)}")
        self.n_states, self.n_inputs = n_states, 0
        self._meanings: dict[str, Formula] = {}
        for name, value in constants.items():
            is_name = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
            if not is_name or _NUMBERED.fullmatch(name) or name in FUNCTIONS:
                raise ValueError(f"{name!r} cannot name a constant: it is reserved, or not a name")
            self._define(name, number(value, f"the constant {name}"))
        for is_input, names in (False, states), (True, inputs):
            for index, name in enumerate(names):
                self._define(name, Variable(is_input, index))
        self._meanings.setdefault("pi", math.pi)
        self._takes_inputs, self._depth = True, 0
        self._tight_commas: dict[int, str] = {}

    def _define(self, name: str, meaning: Formula) -> None:
        # Python's parser hands over identifiers in this normal form.
        spelling = unicodedata.normalize("NFKC", name) if name.isidentifier() else name
        if spelling in self._meanings:
            raise ValueError(f"{name!r} names two things: states, inputs and constants need different names")
        self._meanings[spelling] = meaning

    def dynamics(self, texts: Sequence[str]) -> Equations:
        self._takes_inputs = True
        return self._equations(texts, "equation")

    def output(self, texts: Sequence[str]) -> Measurement:
        self._takes_inputs = False
        return Measurement(self._equations(texts, "output"))

    def _equations(self, texts: Sequence[str], role: str) -> Equations:
        formulas = []
        for place, text in enumerate(texts, 1):
            try:
                formulas.append(self._read(" ".join(text.translate(_TYPOGRAPHY).split())))
            except (RecursionError, MemoryError):
                raise ValueError(f"{role} {place} is nested too deeply: write the plant as a function") from None
            except ValueError as fault:
                raise ValueError(f"{role} {place}, {_short(text)!r}: {plain(str(fault))}") from None
        return Equations(tuple(formulas))

    def _read(self, text: str) -> Formula:
        # Python would take # for the start of a comment, and drop the rest.
        if strays := [
            c for c in text if c in "#\\" or not (c.isprintable() and (c.isascii() or f"_{c}".isidentifier()))
        ]:
            raise ValueError(
                f"the character {strays[0]!r} has no meaning here; write powers with ^ and products with *"
            )
        self._depth = 0
        self._tight_commas = {
            found.end(1): f"{found[1].decode()},{found[2].decode()}" for found in _TIGHT_COMMA.finditer(text.encode())
        }
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(text, mode="eval")
        except SyntaxError:
            raise ValueError(f"it cannot be read: {self._advice(text)}") from None
        return self._formula(tree.body)

    def _advice(self, text: str) -> str:
        """The likeliest reason why the text is no formula."""
        if not text:
            return "it is empty"
        if "=" in text:
            return "give only its right-hand side"
        for name in self._meanings:
            if (keyword.iskeyword(name) or not name.isidentifier()) and name in text:
                return f"{name!r} can only be a label; in formulas, use its number, as in x1 or u1"
        if text.count("(") == text.count(")"):
            for pair in self._tight_commas.values():
                if re.search(r",0+[1-9]", pair):
                    return _decimal_comma(pair)
        return "check its brackets, and write products with *"

    def _formula(self, node: ast.expr) -> Formula:
        self._depth += 1
        if self._depth > _DEEPEST:
            raise RecursionError
        formula = self._meaning(node)
        self._depth -= 1
        return formula

    def _meaning(self, node: ast.expr) -> Formula:
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return _call(float, [value], node)
            case ast.Name(id=name):
                return self._named(name)
            case ast.UnaryOp(op=ast.UAdd()):
                return self._formula(node.operand)
            case ast.UnaryOp(op=ast.USub()):
                return _call(operator.neg, [self._formula(node.operand)], node)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(node)
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return self._operation(node)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._function(name, node)
            case ast.Tuple() if pairs := self._pairs_between(node.elts):
                raise ValueError(_decimal_comma(pairs[0]))
        raise ValueError(f"{_shown(node)} is not allowed; use numbers, names, + - * / ^ and {', '.join(FUNCTIONS)}")

    def _named(self, name: str) -> Formula:
        meaning = self._meanings[name] if name in self._meanings else self._numbered(name)
        if isinstance(meaning, Variable) and meaning.is_input:
            if not self._takes_inputs:
                raise ValueError(f"{name} is an input, but an output may depend on the states alone")
            self.n_inputs = max(self.n_inputs, meaning.index + 1)
        return meaning

    def _numbered(self, name: str) -> Variable:
        if not (match := _NUMBERED.fullmatch(name)):
            hint = suggestion(name, [*self._meanings, *(f"x{i + 1}" for i in range(self.n_states)), "u1"])
            raise ValueError(
                f"{_short(name)} is unknown{hint}; use x1, x2, ... for states, u1, u2, ... for inputs, "
                "or one of names, input_names and constants"
            )
        last = self.n_states if match[1] == "x" else _MOST_INPUTS
        if len(name) > 10 or not 1 <= int(match[2]) <= last:
            raise ValueError(f"there is no {_short(name)}: numbering runs from {match[1]}1 to {match[1]}{last}")
        return Variable(match[1] == "u", int(match[2]) - 1)

    def _sum(self, whole: ast.BinOp) -> Formula:
        """A chain of + and -, read in a loop because it may be longer than Python's stack is deep."""
        terms: list[Formula] = []
        node: ast.expr = whole
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            term = self._formula(node.right)
            terms.append(term if isinstance(node.op, ast.Add) else _call(operator.neg, [term], node))
            node = node.left
        return _call(total, [self._formula(node), *reversed(terms)], whole)

    def _operation(self, node: ast.BinOp) -> Formula:
        left, right = self._formula(node.left), self._formula(node.right)
        if isinstance(node.op, ast.Div) and right == 0:
            raise ValueError(f"{_shown(node)} divides by zero")
        if isinstance(node.op, ast.Pow) and not isinstance(right, float):
            raise ValueError(f"{_shown(node)} needs a constant exponent; write a^b as exp(b*log(a))")
        return _call(_OPERATORS[type(node.op)], [left, right], node)

    def _function(self, name: str, node: ast.Call) -> Formula:
        if name not in FUNCTIONS:
            if name in self._meanings or _NUMBERED.fullmatch(name):
                raise ValueError(f"{_short(name)} is not a function; write a product with *")
            hint = suggestion("log" if name == "ln" else name, FUNCTIONS)
            raise ValueError(f"the function {_short(name)} is not supported{hint}; use {', '.join(FUNCTIONS)}")
        function, fewest, most = FUNCTIONS[name]
        arguments = [self._formula(argument) for argument in node.args]
        if (pairs := self._pairs_between(node.args)) and not _commas_separate(name, node, arguments):
            raise ValueError(f"{_decimal_comma(pairs[0])}, or a space after a comma that separates arguments")
        if not fewest <= len(arguments) <= most:
            count = fewest if fewest == most else f"{fewest} or more" if most == math.inf else f"{fewest} to {most}"
            raise ValueError(f"{name} takes {count} argument{'s' * (most > 1)}, not {len(arguments)}")
        if name == "sat" and len(arguments) < 3:
            limit = arguments[1] if len(arguments) == 2 else 1.0
            arguments = [arguments[0], _call(operator.neg, [limit], node), limit]
        if name in ("clamp", "clip", "sat"):
            _, low, high = arguments
            if isinstance(low, float) and isinstance(high, float) and low >= high:
                raise ValueError(f"the limits of {_shown(node)} must be in rising order")
        return _call(function, arguments, node)

    def _pairs_between(self, nodes: list[ast.expr]) -> list[str]:
        """The text around each comma between the nodes that may be a decimal one."""
        return [self._tight_commas[end] for node in nodes if (end := node.end_col_offset) in self._tight_commas]


def _commas_separate(name: str, node: ast.Call, arguments: list[Formula]) -> bool:
    """Whether a call makes sense only with its commas read as separators, as clip(u1,0,5) and sat(u1,-1,1) do."""
    if all(isinstance(argument, float) for argument in arguments):
        return False
    match name, node.args:
        case "sat", [_, ast.UnaryOp(op=ast.USub(), operand=ast.Constant()), _]:
            return True
    return len(arguments) == FUNCTIONS[name][1]


def _decimal_comma(pair: str) -> str:
    return f"{_short(pair)} looks like a decimal comma; write {_short(pair.replace(',', '.'))}"


def _short(text: str) -> str:
    return text if len(text) <= 80 else text[:77] + "..."


def _shown(node: ast.expr) -> str:
    return _short(ast.unparse(node))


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
