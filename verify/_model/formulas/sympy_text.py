"""SymPy's expressions and symbols as the text of formulas, so that one grammar gives both their meaning."""

from __future__ import annotations

import keyword
import re
import sys
from collections.abc import Mapping
from typing import Any

from verify._model.formulas.spelling import short
from verify._model.formulas.tree import FUNCTIONS

_RENAMED = {"Abs": "abs", "Max": "max", "Min": "min", "Mod": "mod", "ceiling": "ceil"}
_JOINED = {"Add": " + ", "Mul": "*", "And": " and ", "Or": " or "}
_PATTERNS = {
    "StrictLessThan": "({0} < {1})",
    "LessThan": "({0} <= {1})",
    "StrictGreaterThan": "({0} > {1})",
    "GreaterThan": "({0} >= {1})",
    "Equality": "({1} <= {0} <= {1})",
    "Unequality": "({0} < {1} or {0} > {1})",
    "Not": "(not {0})",
    "Heaviside": "where({0} > 0, 1, where({0} < 0, 0, {1}))",
    "UnevaluatedExpr": "{0}",
    "sec": "(1/cos({0}))",
    "csc": "(1/sin({0}))",
    "cot": "(cos({0})/sin({0}))",
    "sech": "(1/cosh({0}))",
    "asinh": "log({0} + sqrt({0}^2 + 1))",
    "acosh": "log({0} + sqrt({0}^2 - 1))",
    "atanh": "(log((1 + {0})/(1 - {0}))/2)",
}


def as_text(given: Any) -> Any:
    """What was given, with text for each of SymPy's objects in it: in a list, a vector, or a dict's keys and values."""
    sympy = sys.modules.get("sympy")
    if sympy is None:
        return given
    if isinstance(given, sympy.MatrixBase):
        if 1 not in given.shape:
            raise ValueError(f"a SymPy matrix of formulas must be one column or one row, but has shape {given.shape}")
        given = list(given)
    if isinstance(given, sympy.Tuple | sympy.NDimArray):
        given = list(given)
    if isinstance(given, Mapping):
        # In brackets, a number is a formula, and no constant that was quoted by mistake.
        texts = {
            as_text(key): f"({as_text(value)})" if isinstance(value, sympy.Basic) else value
            for key, value in given.items()
        }
        if len(texts) < len(given):
            raise ValueError(f"two of {short(str(list(given)))} have the same name")
        return texts
    if isinstance(given, list | tuple) and any(isinstance(entry, sympy.Basic) for entry in given):
        return [entry if isinstance(entry, str) else as_text(sympy.sympify(entry, strict=True)) for entry in given]
    if isinstance(given, sympy.Equality):
        raise ValueError(f"give only the right-hand side of {short(str(given))}")
    try:
        return _text(given) if isinstance(given, sympy.Basic) else given
    except RecursionError:
        raise ValueError("a SymPy expression is nested too deeply: name its parts in definitions") from None


def formulas_as_text(given: Any) -> Any:
    """As `as_text`, but a SymPy matrix of numbers stays a matrix."""
    sympy = sys.modules.get("sympy")
    if sympy and isinstance(given, sympy.MatrixBase) and not given.free_symbols:
        return [[float(entry) for entry in row] for row in given.tolist()]
    return as_text(given)


def _text(expression: Any) -> str:
    """A name, a number, a call or a bracket, so that it can stand anywhere."""
    kind = type(expression).__name__
    if name := _name(expression):
        return name
    if kind in ("BooleanTrue", "BooleanFalse"):
        return str(int(bool(expression)))
    if getattr(expression, "is_number", False):
        if not expression.evalf().is_real:
            raise ValueError(f"{short(str(expression))} is not a finite real number")
        value = repr(float(expression.evalf(30))).removesuffix(".0")
        return f"({value})" if value.startswith("-") else value
    if kind == "Piecewise":
        return _piecewise(expression)
    if kind not in (*_JOINED, *_PATTERNS, "Pow") and _RENAMED.get(kind, kind) not in FUNCTIONS:
        advice = "call doit() on it first" if kind in ("Derivative", "Integral", "Sum") else "see docs/plants.md"
        raise ValueError(f"SymPy's {kind}, in {short(str(expression))}, is not supported; {advice}")
    parts = [_text(argument) for argument in expression.args]
    if kind in _JOINED:
        return f"({_JOINED[kind].join(parts)})"
    if kind in _PATTERNS:
        return _PATTERNS[kind].format(*parts)
    if kind != "Pow":
        return f"{_RENAMED.get(kind, kind)}({', '.join(parts)})"
    if parts[1] == "0.5":
        return f"sqrt({parts[0]})"
    return ("({0}^{1})" if expression.exp.is_number else "exp({1}*log({0}))").format(*parts)


def _name(expression: Any) -> str | None:
    """That of a symbol, of x[0], which is x_0, of a function of time such as q(t), or of its derivative, q_dot."""
    sympy = sys.modules["sympy"]
    if isinstance(expression, sympy.Derivative):
        inner = _name(expression.expr)
        is_rate = inner and expression.expr.args == tuple(set(expression.variables))
        return f"{inner}_{'d' * len(expression.variables)}ot" if is_rate else None
    if isinstance(expression, sympy.Indexed) and all(index.is_Integer and index >= 0 for index in expression.indices):
        return "_".join([str(_name(expression.base.label)), *map(str, expression.indices)])
    is_signal = isinstance(expression, sympy.core.function.AppliedUndef)
    if is_signal and not (len(expression.args) == 1 and expression.args[0].is_Symbol):
        return None
    if not (is_signal or isinstance(expression, sympy.Symbol)):
        return None
    name = re.sub(r"\W", "_", expression.name)
    name += f"_{expression.dummy_index}" if isinstance(expression, sympy.Dummy) else "_" * keyword.iskeyword(name)
    return name if name.isidentifier() else f"_{name}"


def _piecewise(expression: Any) -> str:
    *cases, (otherwise, last) = (pair.args for pair in expression.args)
    if last is not sys.modules["sympy"].true:
        raise ValueError(f"{short(str(expression))} is undefined where no case holds; end it with (value, True)")
    text = _text(otherwise)
    for value, condition in reversed(cases):
        text = f"where({_text(condition)}, {_text(value)}, {text})"
    return text
