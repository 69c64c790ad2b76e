"""Recognising the activations that an exporter wrote out as several nodes.

Each replacement is an identity in real arithmetic, on the constants as the file stores them.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from torch.nn import functional as F

from torch_sa import functional
from torch_sa._onnx.program import Operator, Program, Step, needed

# A tuple is an operator and its inputs, and a number is that stored scalar. A word in _VALUES is any value, and any
# other word is a positive stored scalar, which becomes the attribute of that name.
Pattern = tuple[Any, ...] | float | str
Bindings = dict[str, Any]

_VALUES = ("x", "low", "high")


def _tanh(z: Pattern) -> Pattern:
    return "Div", z, ("Sqrt", ("Add", ("Mul", z, z), 1.0))


_HALF, _SHARP = ("Mul", "x", 0.5), ("Mul", "x", "beta")
_RULES: tuple[tuple[str, Pattern, Bindings], ...] = (
    ("torch_sa.sa_sigmoid", ("Add", ("Mul", _tanh(_HALF), 0.5), 0.5), {}),
    ("torch_sa.sa_tanh", _tanh(("Mul", "x", "c")), {}),
    ("torch_sa.sa_tanh", _tanh("x"), {}),
    ("torch_sa.sa_softplus", ("Add", _HALF, ("Sqrt", ("Add", ("Mul", _HALF, _HALF), "c"))), {}),
    ("torch.softplus", ("Where", ("Greater", "x", "threshold"), "x", ("Softplus", "x")), {"beta": 1.0}),
    ("torch.softplus", ("Where", ("Greater", _SHARP, "threshold"), "x", ("Div", ("Softplus", _SHARP), "beta")), {}),
    ("Clip", ("Min", ("Max", "x", "low"), "high"), {}),
)
FUSED: dict[str, Operator] = {
    "torch.softplus": lambda x, beta, threshold: F.softplus(x, beta, threshold),
    "torch_sa.sa_sigmoid": lambda x: functional.sa_sigmoid(x),
    "torch_sa.sa_softplus": lambda x, c: functional.sa_softplus(x, c),
    "torch_sa.sa_tanh": lambda x, c=1.0: functional.sa_tanh(x, c),
}


def fuse(program: Program) -> Program:
    """The program with each recognised group as one step, and without the steps that nothing needs."""
    matcher = _Matcher(program)
    return replace(program, steps=needed([matcher.fused(step) for step in program.steps], program.outputs))


class _Matcher:
    def __init__(self, program: Program) -> None:
        self._constants = program.constants
        self._makers = {name: step for step in program.steps for name in step.outputs}

    def fused(self, step: Step) -> Step:
        for operator, pattern, given in _RULES:
            if (found := self._match(pattern, step.outputs[0], given)) is not None:
                attributes = {key: value for key, value in found.items() if key not in _VALUES}
                return Step(operator, tuple(found[key] for key in _VALUES if key in found), step.outputs, attributes)
        return step

    def _match(self, pattern: Pattern, name: str, found: Bindings) -> Bindings | None:
        """The bindings, extended so that the named value fits the pattern, or None if it does not."""
        name = self._origin(name)
        if isinstance(pattern, float):
            return found if self._scalar(name) == pattern else None
        if isinstance(pattern, str):
            value: Any = name if pattern in _VALUES else self._scalar(name)
            fits = pattern in _VALUES or 0 < value < math.inf
            return found | {pattern: value} if fits and found.get(pattern, value) == value else None
        step, (operator, *parts) = self._makers.get(name), pattern
        if step is None or step.operator != operator or len(step.inputs) != len(parts) or step.attributes:
            return None
        for inputs in [step.inputs, step.inputs[::-1]] if operator in ("Add", "Mul") else [step.inputs]:
            extended: Bindings | None = found
            for part, source in zip(parts, inputs, strict=True):
                extended = None if extended is None else self._match(part, source, extended)
            if extended is not None:
                return extended
        return None

    def _origin(self, name: str) -> str:
        while (step := self._makers.get(name)) and step.operator == "Identity":
            name = step.inputs[0]
        return name

    def _scalar(self, name: str) -> float:
        """The value of a stored scalar, or NaN. Every pattern works on floats, so a last cast is one to a float."""
        if (step := self._makers.get(name)) and step.operator in ("Cast", "CastLike"):
            name = self._origin(step.inputs[0])
        stored = self._constants.get(name)
        return math.nan if stored is None or stored.ndim else float(stored)
