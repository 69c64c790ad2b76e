"""Running the text of a C function on an interval of float32 numbers, in ball arithmetic.

Each float is followed as the real function of the input that it would be with no rounding, and a bound on how far the
rounded number lies from that. The bound holds whether or not products are fused or subnormal results flushed. A branch
that the bounds do not decide is followed both ways.
"""

import math
import operator
import re
from dataclasses import dataclass

import numpy as np
from flint import arb, arb_series
from pycparser import c_ast, c_parser

U, TINY, ORDER = arb(2) ** -24, arb(2) ** -126, 7
LIMITS = {"FLT_MAX": float(np.finfo(np.float32).max), "FLT_MIN": 2.0**-126}
COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq}
ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


class TooWide(Exception):
    """Nothing is shown for this interval."""


def term(series, k):
    assert k < series.prec
    coefficients = series.coeffs()
    return coefficients[k] if k < len(coefficients) else arb(0)


@dataclass(frozen=True)
class Float:
    """Taylor series of the unrounded value, about the interval's middle and about any of its points."""

    middle: arb_series
    anywhere: arb_series
    error: arb
    constant: arb | None = None

    @classmethod
    def of(cls, number):
        series = arb_series([number], prec=ORDER + 1)
        return cls(series, series, arb(0), arb(number))

    @classmethod
    def ranging(cls, low, high):
        if low == high:
            return cls.of(low)
        middle, ball = (arb(low) + arb(high)) / 2, arb(low).union(arb(high))
        return cls(*(arb_series([point, 1], prec=ORDER + 1) for point in (middle, ball)), arb(0))

    @property
    def ball(self):
        """It holds the rounded number."""
        return term(self.anywhere, 0) + arb(0, self.error.upper())

    def scaled(self, factor):
        """Times a power of two, where that is known to be exact."""
        constant = None if self.constant is None else self.constant * factor
        return Float(self.middle * factor, self.anywhere * factor, self.error * abs(factor), constant)


def rounded(middle, anywhere, error, is_constant):
    value = term(anywhere, 0)
    if not (value.is_finite() and error.is_finite() and abs(value) + error < LIMITS["FLT_MAX"]):
        raise TooWide
    if is_constant and value.is_exact() and float(np.float32(float(value))) == value and not 0 < abs(value) < TINY:
        return Float.of(value)
    return Float(middle, anywhere, (error + U * (abs(value).upper() + error) + TINY).upper())


def arithmetic(sign, a, b):
    if sign == "/" and b.ball.contains(0):
        raise TooWide
    is_by_two = b.constant is not None and abs(math.frexp(float(b.constant))[0]) == 0.5
    if sign == "*" and is_by_two and TINY < abs(a.ball * b.constant) < LIMITS["FLT_MAX"]:
        return a.scaled(b.constant)
    function, left, right = ARITHMETIC[sign], abs(term(a.anywhere, 0)).upper(), abs(term(b.anywhere, 0))
    if sign == "*":
        error = left * b.error + right.upper() * a.error + a.error * b.error
    elif sign == "/":
        error = (a.error + left / right.lower() * b.error) / b.ball.abs_lower()
    else:
        error = a.error + b.error
    is_constant = a.constant is not None and b.constant is not None
    return rounded(function(a.middle, b.middle), function(a.anywhere, b.anywhere), error, is_constant)


def root(x):
    if x.constant is not None and x.constant == 0:
        return x
    if not x.ball > 0:
        raise TooWide
    return rounded(x.middle.sqrt(), x.anywhere.sqrt(), x.error / (2 * x.ball.lower().sqrt()), x.constant is not None)


def distance(found, function, x, radius):
    """A bound on |found - function(x)| over the interval, and a lower bound on |function(x)|."""
    middle, anywhere = function(x.middle), function(x.anywhere)
    plain = abs(term(found.anywhere - anywhere, 0)).upper()
    terms = [*(term(found.middle - middle, k) for k in range(ORDER)), term(found.anywhere - anywhere, ORDER)]
    taylor = sum(abs(coefficient) * radius**k for k, coefficient in enumerate(terms)).upper()
    return (taylor if taylor < plain or not plain.is_finite() else plain) + found.error, term(anywhere, 0).abs_lower()


class Returned(Exception):
    pass


class Library:
    def __init__(self, source):
        types = "typedef int int32_t; typedef unsigned uint32_t; typedef unsigned long uint64_t;"
        tree = c_parser.CParser().parse(types + re.sub(r"/\*.*?\*/", "", source, flags=re.S))
        self.functions = {node.decl.name: node for node in tree.ext if isinstance(node, c_ast.FuncDef)}

    def results(self, name, *arguments):
        """The result of each path that the arguments may take."""
        self._waiting = [[]]
        for _ in range(64):
            if not self._waiting:
                return
            self._planned, self._taken, self._decided = self._waiting.pop(), [], {}
            yield self._call(name, arguments)
        raise TooWide

    def _choose(self, options):
        if len(options) == 1:
            return options[0]
        if len(self._taken) == len(self._planned):
            self._waiting += [[*self._taken, other] for other in options[1:]]
            self._planned = [*self._taken, options[0]]
        self._taken.append(self._planned[len(self._taken)])
        return self._taken[-1]

    def _choose_whole(self, low, high):
        if high - low > 1 or max(-low, high) >= 2**31:
            raise TooWide
        return self._choose(range(low, high + 1))

    def _exponent(self, x):
        """One choice serves the exponent and the mantissa of a value."""
        if not x.ball >= TINY:
            raise TooWide
        if id(x) not in self._decided:
            ends = (math.frexp(float(end))[1] - 1 for end in (x.ball.lower(), x.ball.upper()))
            self._decided[id(x)] = x, self._choose_whole(*ends)
        return self._decided[id(x)][1]

    def _call(self, name, arguments):
        """The functions on bits are taken as their comments state them."""
        match name, arguments:
            case "sqrtf", [x]:
                return root(x)
            case "two_to", [k]:
                if not -126 <= k <= 127:
                    raise TooWide
                return Float.of(2.0**k)
            case "exponent_of", [x]:
                return self._exponent(x)
            case "mantissa_of", [x]:
                return x.scaled(arb(2) ** -self._exponent(x))
        function = self.functions[name]
        names = {p.name: value for p, value in zip(function.decl.type.args.params, arguments, strict=True)}
        try:
            self._run(function.body, names)
        except Returned as returned:
            return returned.args[0]
        raise ValueError(f"{name} returns nothing")

    def _run(self, node, names):
        match node:
            case c_ast.Compound():
                for item in node.block_items:
                    self._run(item, names)
            case c_ast.Decl():
                names[node.name] = self._value(node.init, names)
            case c_ast.If(iffalse=None):
                if self._value(node.cond, names):
                    self._run(node.iftrue, names)
            case c_ast.Return():
                raise Returned(self._value(node.expr, names))
            case _:
                raise NotImplementedError(node)

    def _value(self, node, names):
        def of(part):
            return self._value(part, names)

        match node:
            case c_ast.Constant(type="float"):
                return Float.of(float(np.float32(node.value[:-1])))
            case c_ast.Constant(type="int"):
                return int(node.value)
            case c_ast.ID():
                return names[node.name] if node.name in names else Float.of(LIMITS[node.name])
            case c_ast.FuncCall():
                return self._call(node.name.name, [of(part) for part in node.args.exprs])
            case c_ast.TernaryOp():
                return of(node.iftrue if of(node.cond) else node.iffalse)
            case c_ast.Cast() if node.to_type.type.type.names == ["float"]:
                whole = of(node.expr)
                assert abs(whole) <= 2**24
                return Float.of(whole)
            case c_ast.Cast() if node.to_type.type.type.names == ["int32_t"]:
                ball = of(node.expr).ball
                return self._choose_whole(math.trunc(float(ball.lower())), math.trunc(float(ball.upper())))
            case c_ast.UnaryOp(op="!"):
                return not of(node.expr)
            case c_ast.UnaryOp(op="-"):
                return of(node.expr).scaled(-1)
            case c_ast.BinaryOp(op="&&"):
                return of(node.left) and of(node.right)
            case c_ast.BinaryOp() if node.op in COMPARISONS:
                return self._compare(node.op, of(node.left), of(node.right))
            case c_ast.BinaryOp() if node.op in ARITHMETIC:
                a, b = of(node.left), of(node.right)
                if isinstance(a, Float):
                    return arithmetic(node.op, a, b)
                return math.trunc(ARITHMETIC[node.op](a, b))
        raise NotImplementedError(node)

    def _compare(self, sign, a, b):
        """A path answers the same comparison of the same value in one way."""
        key = sign, id(a), id(b) if b.constant is None else float(b.constant)
        if key not in self._decided:
            gap = a.ball - b.ball
            is_clear = gap > 0 or gap < 0 or gap == 0
            outcome = COMPARISONS[sign](gap, 0) if is_clear else self._choose([True, False])
            self._decided[key] = (a, b), outcome
        return self._decided[key][1]
