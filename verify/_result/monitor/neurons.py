"""The lifted method's own variables of a loop's neurons and products, as layers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sa._shared import Nonlinearity, Slots
from verify._check.loop import ShiftedLoop
from verify._result.monitor.layers import Apply, Multiply, Program, is_built_in, slope_of

_ONE = -1


@dataclass(frozen=True)
class _Auxiliary:
    function: Nonlinearity
    index: int

    def __call__(self, v: Tensor) -> Tensor:
        return self.function.auxiliaries(v)[self.index]


@dataclass(frozen=True)
class _Call:
    """A function of forms, with a bound on its slope if it has one. With no function it is their product."""

    function: Callable[[Tensor], Tensor] | None
    slope: float | None
    arguments: tuple[_Form, ...]


@dataclass(frozen=True, eq=False)
class _Form:
    """A weighted sum of slots, calls and the number one. It has the arithmetic in which a unit states its variables."""

    terms: dict[int | _Call, float]

    @classmethod
    def of(cls, number: Any) -> _Form:
        return cls({_ONE: float(number)})

    def __add__(self, other: _Form) -> _Form:
        return _Form(self.terms | {key: self.terms.get(key, 0.0) + weight for key, weight in other.terms.items()})

    def __sub__(self, other: _Form) -> _Form:
        return self + other * _Form.of(-1)

    def __mul__(self, other: _Form) -> _Form:
        for constant, form in (self, other), (other, self):
            if list(constant.terms) == [_ONE]:
                return _Form({key: weight * constant.terms[_ONE] for key, weight in form.terms.items()})
        return _Form({_Call(None, None, (self, other)): 1.0})

    def absolute(self) -> _Form:
        return _Form({_Call(torch.abs, 1.0, (self,)): 1.0})

    def apply(self, function: Nonlinearity) -> _Form:
        return _Form({_Call(function, slope_of(function), (self,)): 1.0})

    def auxiliary(self, function: Nonlinearity, index: int) -> _Form:
        if not is_built_in(function):
            raise ValueError(f"to_module cannot bound the rounding of the auxiliaries of {function.name}")
        return _Form({_Call(_Auxiliary(function, index), None, (self,)): 1.0})


def own_variables(program: Program, loop: ShiftedLoop) -> Slots:
    """Fill an empty program with the loop's graph and then the variables, with one layer for each kind of call."""
    program.graph(loop.graph)
    forms: list[_Form] = []
    for node, units in zip(loop.graph.nodes, loop.units, strict=True):
        for unit, sources in zip(units, np.atleast_2d(node.sources).T.tolist(), strict=False):
            arguments: list[Any] = [_Form({source: 1.0}) for source in sources]
            forms += unit.enclose(arguments)
    kinds = defaultdict(list)
    for call in (key for form in forms for key in form.terms if isinstance(key, _Call)):
        kinds[call.function, call.slope].append(call)
    slots: dict[int | _Call, int] = {slot: slot for slot in range(program.size)}
    for (function, slope), calls in kinds.items():
        inputs = [_sums(program, list(side), slots) for side in zip(*(call.arguments for call in calls), strict=True)]
        layer = Multiply(*inputs) if function is None else Apply(function, slope, *inputs)
        slots.update(zip(calls, program.append(layer, len(calls)).tolist(), strict=True))
    return _sums(program, forms, slots)


def _sums(program: Program, forms: list[_Form], slots: dict[int | _Call, int]) -> Slots:
    matrix = np.zeros((len(forms), program.size + 1))
    for row, form in zip(matrix, forms, strict=True):
        row[[slots.get(key, _ONE) for key in form.terms]] = list(form.terms.values())
    sources = np.flatnonzero(matrix[:, :_ONE].any(axis=0))
    return program.linear(matrix[:, sources], sources, matrix[:, _ONE])
