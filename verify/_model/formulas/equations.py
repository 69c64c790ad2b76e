"""Dynamics written as text: the names that formulas may use, and what each kind of formula may depend on."""

from __future__ import annotations

import math
import re
import reprlib
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from verify._model.formulas.grammar import Reader, is_condition
from verify._model.formulas.spelling import Text, short
from verify._model.formulas.tree import Equations, Formula, Kind, Measurement, Variable
from verify._model.names import is_identifier, plain, suggestion
from verify._model.numbers import number

_NUMBERED = re.compile(r"([xu])([0-9]+)")
_PLAIN_NUMBER = re.compile(r"[-+]?[\d.,]+")
_MOST_INPUTS = 10_000
_ANY = (Kind.STATE, Kind.INPUT, Kind.UNCERTAIN)


def read_texts(texts: Any, name: str) -> Sequence[str]:
    texts = texts.tolist() if isinstance(texts, np.ndarray) else texts
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise TypeError(f"{name} must be a list of strings, one for each formula, not {reprlib.repr(texts)}")
    if not texts:
        raise ValueError(f"{name} is empty: give at least one formula")
    return texts


class Parser:
    """Reads formulas in the given names, and remembers which variables they have used."""

    def __init__(
        self,
        n_states: int,
        constants: Mapping[str, float | str],
        states: Sequence[str] = (),
        inputs: Sequence[str] = (),
        uncertain: Sequence[str] = (),
    ) -> None:
        if not isinstance(constants, Mapping):
            raise TypeError(f"constants must map names to numbers, not {reprlib.repr(constants)}")
        self._n_states, self.has_uncertain_values = n_states, bool(uncertain)
        self._meanings: dict[str, Formula] = {}
        # Each definition's formula, and every variable that it reads, directly or through others.
        self._definitions: dict[Variable, tuple[Formula, set[Variable]]] = {}
        self._used: set[Variable] = set()
        for kind, names in (Kind.STATE, states), (Kind.INPUT, inputs):
            for index, name in enumerate(names):
                self._bind(name, Variable(kind, index))
        for name in uncertain:
            self._bind(_free(name, Kind.UNCERTAIN.value), Variable(Kind.UNCERTAIN, name))
        for name, value in constants.items():
            self._bind(_free(name, "a constant"), self._constant(value, f"the constant {name}"))

    @property
    def n_inputs(self) -> int:
        """The number of the highest input that has been used."""
        return max((int(used.key) + 1 for used in self._used if used.kind is Kind.INPUT), default=0)

    @property
    def used_values(self) -> set[str]:
        return {str(used.key) for used in self._used if used.kind is Kind.UNCERTAIN}

    def define(self, definitions: Mapping[str, str]) -> None:
        """Name formulas, each of which may use those before it."""
        if not isinstance(definitions, Mapping) or not all(isinstance(text, str) for text in definitions.values()):
            raise TypeError(f"definitions must map names to formulas, not {reprlib.repr(definitions)}")
        for name, text in definitions.items():
            variable = Variable(Kind.DEFINED, _free(name, Kind.DEFINED.value))
            formula, read = self._read(text, f"the definition {name}", _ANY, as_number=False)
            self._definitions[variable] = formula, read
            self._bind(name, formula if isinstance(formula, float) else variable)

    def dynamics(self, texts: Sequence[str]) -> Equations:
        return self._equations(texts, "equation", _ANY)

    def output(self, texts: Sequence[str]) -> Measurement:
        return Measurement(self._equations(texts, "output", (Kind.STATE, Kind.UNCERTAIN)))

    def entries(self, texts: Sequence[str], role: str) -> tuple[Formula, ...]:
        """Formulas in the parameters and disturbances alone."""
        return self._equations(texts, role, (Kind.UNCERTAIN,)).formulas

    def quantity(self, text: str) -> tuple[Equations, set[Variable]]:
        """One formula, and the variables that it reads."""
        formula, read = self._read(text, "the quantity", _ANY)
        return self._with_definitions([formula], read), read

    def value(self, text: str, role: str) -> float:
        """The value of a formula in the constants alone."""
        formula, _ = self._read(text, role, ())
        assert isinstance(formula, float)
        return formula

    def _constant(self, value: Any, role: str) -> float:
        if not isinstance(value, str) or _PLAIN_NUMBER.fullmatch(value.strip()):
            return number(value, role)
        try:
            return self.value(value, role)
        except ValueError as fault:
            raise ValueError(f"{fault}. A formula that varies belongs in definitions") from None

    def _bind(self, name: str, meaning: Formula) -> None:
        # Python's parser hands over identifiers in this normal form.
        spelling = unicodedata.normalize("NFKC", name) if name.isidentifier() else name
        if spelling in self._meanings:
            raise ValueError(f"{name!r} names two things: all that formulas refer to need different names")
        self._meanings[spelling] = meaning

    def _equations(self, texts: Sequence[str], role: str, kinds: Collection[Kind]) -> Equations:
        parsed = [self._read(text, f"{role} {place}", kinds) for place, text in enumerate(texts, 1)]
        read = {variable for _, variables in parsed for variable in variables}
        self._used |= read
        return self._with_definitions([formula for formula, _ in parsed], read)

    def _with_definitions(self, formulas: list[Formula], read: set[Variable]) -> Equations:
        needed = [(str(name.key), formula) for name, (formula, _) in self._definitions.items() if name in read]
        return Equations(tuple(formulas), tuple(needed))

    def _read(
        self, source: str, role: str, kinds: Collection[Kind], *, as_number: bool = True
    ) -> tuple[Formula, set[Variable]]:
        """The formula, and the variables that it reads, which must be of these kinds."""
        read: set[Variable] = set()

        def named(name: str) -> Formula:
            if isinstance(meaning := self._meaning(name), Variable):
                read.update(self._behind(meaning, name, kinds))
            return meaning

        conditions = {name for name, (formula, _) in self._definitions.items() if is_condition(formula)}
        try:
            text = Text(source)
            tree = text.parse(self._meanings, is_equation=role.startswith("equation"))
            reader = Reader(text, named, self._is_known, conditions)
            return (reader.number if as_number else reader.formula)(tree), read
        except (RecursionError, MemoryError):
            raise ValueError(f"{role} is nested too deeply: write the plant as a function") from None
        except ValueError as fault:
            raise ValueError(f"{role}, {short(source)!r}: {plain(str(fault))}") from None

    def _behind(self, variable: Variable, name: str, kinds: Collection[Kind]) -> set[Variable]:
        """The variable and, if it is a definition, all that it reads."""
        variables = {variable} | (self._definitions[variable][1] if variable in self._definitions else set())
        for kind in _ANY:
            if kind not in kinds and any(other.kind is kind for other in variables):
                verb = "depends on" if variable.kind is Kind.DEFINED else "is"
                raise ValueError(f"{short(name)} {verb} {kind.value}, which this formula may not depend on")
        return variables

    def _is_known(self, name: str) -> bool:
        return name in self._meanings or is_numbered(name)

    def _meaning(self, name: str) -> Formula:
        if name in self._meanings:
            return self._meanings[name]
        if name in ("pi", "\N{GREEK SMALL LETTER PI}"):
            return math.pi
        if not (self._n_states and (match := _NUMBERED.fullmatch(name))):
            raise ValueError(self._unknown(name))
        last = self._n_states if match[1] == "x" else _MOST_INPUTS
        if len(name) > 10 or not 1 <= int(match[2]) <= last:
            raise ValueError(f"there is no {short(name)}: numbering runs from {match[1]}1 to {match[1]}{last}")
        return Variable(Kind.INPUT if match[1] == "u" else Kind.STATE, int(match[2]) - 1)

    def _unknown(self, name: str) -> str:
        if not self._n_states:
            return f"{short(name)} is unknown{suggestion(name, [*self._meanings, 'pi'])}"
        hint = suggestion(name, [*self._meanings, "pi", *(f"x{i + 1}" for i in range(self._n_states)), "u1"])
        return (
            f"{short(name)} is unknown{hint}; use x1, x2, ... for states, u1, u2, ... for inputs, or one of names, "
            "input_names, constants, parameters, disturbances and earlier definitions"
        )


def is_numbered(name: str) -> bool:
    return bool(_NUMBERED.fullmatch(name))


def _free(name: Any, role: str) -> str:
    if not is_identifier(name) or is_numbered(name):
        raise ValueError(f"{name!r} cannot name {role}: it is reserved, or not a name")
    return name
