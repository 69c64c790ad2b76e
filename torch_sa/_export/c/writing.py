"""A program as the body of a C function, with the constant arrays that it reads."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from torch_sa._export.c.program import PRODUCTS, Block, Fold, Map, Substitution, Variable, count_reads, read_by
from torch_sa._export.c.spelling import harmless, hexadecimal, literal, single, table
from torch_sa._trace.rules import Values

# From this length on, a sum of products gains from `dot`.
_LONG = 8
_TITLES = {"addmm": "linear", "mm": "matrix product", "native_layer_norm": "layer norm", "_to_copy": "cast"}


@dataclass(frozen=True)
class Body:
    """`stack` is the number of bytes in the function's arrays."""

    constants: list[str]
    lines: list[str]
    stack: int


def write_body(
    inputs: Values, blocks: list[Block], outputs: Values, sizes: tuple[int, int], names: Mapping[bytes, str]
) -> Body:
    """`sizes` are those of y and u. `names` has the user's name for each stored tensor, by `fingerprint`."""
    writer = _Writer(blocks, outputs, names)
    writer.place(inputs[: sizes[0]], "y")
    writer.place(inputs[sizes[0] :], "state")
    for position, block in enumerate(blocks):
        writer.add(block, position)
    writer.lines += ["", "/* The output and the next state. */" if len(outputs) > sizes[1] else "/* The output. */"]
    writer.copy(list(outputs[: sizes[1]]), "u")
    writer.copy(list(outputs[sizes[1] :]), "state")
    code = "\n".join(line for line in writer.lines if not line.startswith("/*"))
    indices = sorted(set(re.findall(r"for \((\w+) =", code)))
    head = [f"float {name}[{size}];" for name, size in writer.arrays.items()]
    head += ["float total;"] * ("total" in code) + [f"int {', '.join(indices)};"] * bool(indices)
    head += [f"(void){name};" for name in ("y", "state") if f"{name}[" not in code and f", {name}," not in code]
    return Body(writer.constants, head + writer.lines, sum(-(-size // 8) * 32 for size in writer.arrays.values()))


def fingerprint(values: Any) -> bytes:
    """What an array shares with its transposes."""
    return np.sort(np.asarray(values, dtype=np.float32), axis=None).tobytes()


def _index(axis: int) -> str:
    return "ijklmn"[axis] if axis < 6 else f"i{axis}"


def _linear(offset: int, strides: Mapping[int, int]) -> str:
    """The C text of the offset plus each stride times its axis's index."""
    terms = [(s, _index(axis) if abs(s) == 1 else f"{abs(s)} * {_index(axis)}") for axis, s in strides.items() if s]
    terms = sorted([*terms, *[(offset, str(offset))] * bool(offset)], key=lambda term: term[0] < 0)
    return "".join(f" {'+-'[sign < 0]} {text}" for sign, text in terms)[3:] or "0"


def _loops(shape: tuple[int, ...], body: list[str], first: int = 0) -> list[str]:
    for axis, size in reversed(list(enumerate(shape, first))):
        i = _index(axis)
        body = [f"for ({i} = 0; {i} < {size}; ++{i}) {{", *(f"    {line}" for line in body), "}"]
    return body


def _ends_in_product(formula: str) -> bool:
    outermost = formula
    while (shorter := re.sub(r"\([^()]*\)|/\*.*?\*/", "", outermost)) != outermost:
        outermost = shorter
    return "*" in outermost and not re.search(r" [-+/] ", outermost)


class _Writer:
    def __init__(self, blocks: list[Block], outputs: Values, names: Mapping[bytes, str]) -> None:
        self.lines: list[str] = []
        self.constants: list[str] = []
        self.arrays: dict[str, int] = {}
        self._names, self._reads = names, count_reads(blocks, outputs)
        self._places: dict[Any, tuple[str, int]] = {}
        self._tables: dict[tuple[Any, ...], str] = {}
        self._last_read = {entry: position for position, block in enumerate(blocks) for entry in read_by(block)}
        self._last_read |= dict.fromkeys(outputs.flat, len(blocks))
        # Whether a value reaches a function, or a formula that reads it twice.
        self._is_shared = {
            entry
            for block in blocks
            for k, operand in enumerate(block.operands)
            if not isinstance(block, Fold) and (isinstance(block, Substitution) or _may_repeat(block.formula, k))
            for entry in operand.flat
        }
        self._busy_until: dict[str, int] = {}
        self._position, self._label = 0, ""

    def place(self, entries: Values, array: str) -> None:
        self._places.update((entry, (array, offset)) for offset, entry in enumerate(entries.flat))

    def add(self, block: Block, position: int) -> None:
        self._position, self._label = position, _TITLES.get(block.label, block.label.strip("_").replace("_", " "))
        self.lines += ["", f"/* {position + 1}: {self._label} */"]
        if isinstance(block, Substitution):
            self._substitute(block)
            return
        shape = block.results.shape
        roles = ("bias", "weight", "weight") if block.formula == PRODUCTS else ("constant",) * len(block.operands)
        operands = [self._operand(operand, role) for operand, role in zip(block.operands, roles, strict=True)]
        target = f"{(array := self._array_for(block))}[{self._flat(shape)}]"
        if isinstance(block, Map):
            text = block.formula.format(*operands)
            is_shared = any(self._reads[entry] > 1 or entry in self._is_shared for entry in block.results.flat)
            body = [f"{target} = {f'stored({text})' if is_shared and _ends_in_product(block.formula) else text};"]
        else:
            body = self._fold(block, operands, target)
        self.lines += _loops(shape, body)
        self.place(block.results, array)

    def _fold(self, block: Fold, operands: list[str], target: str) -> list[str]:
        (start, *terms), outer = operands, block.results.ndim
        inner = block.operands[1].shape[outer:]
        if block.formula == PRODUCTS and len(inner) == 1 and inner[0] >= _LONG:
            left, right = (_row(term, _index(outer)) for term in terms)
            if left and right:
                return [f"{target} = {f'{start} + ' * (start != '0.0f')}dot({left}, {right}, {inner[0]});"]
        return [f"total = {start};", *_loops(inner, [block.formula.format(*terms)], outer), f"{target} = total;"]

    def _substitute(self, block: Substitution) -> None:
        first, offsets = (self._operand(operand, "bias") for operand in block.operands[:2])
        feedback = self._table(block.operands[2].astype(np.float32), "feedback")
        self.lines.append(f"{(array := self._array_for(block))}[0] = {first};")
        done = 0
        for formula, run in groupby(block.formulas):
            start, done = done, done + len(list(run))
            text = f"stored({formula})" if _ends_in_product(formula) else formula
            self.lines += [
                f"for (i = {start}; i < {done}; ++i) {{",
                f"    total = {offsets};",
                "    for (j = 0; j <= i; ++j) {",
                f"        total += {feedback}[i][j] * {array}[j];",
                "    }",
                f"    {array}[i + 1] = {text.format('total')};",
                "}",
            ]
        self.place(block.results, array)

    def _flat(self, shape: tuple[int, ...]) -> str:
        return _linear(0, {axis: int(np.prod(shape[axis + 1 :])) for axis in range(len(shape))})

    def _array_for(self, block: Block) -> str:
        """A formula of entries may overwrite an operand that it reads in the same order, if nothing else needs it."""
        last = max(self._last_read.get(entry, 0) for entry in block.results.flat)
        for operand in block.operands if isinstance(block, Map) else ():
            array, _ = self._places.get(operand.flat[0], ("", 0))
            in_order = [(array, offset) for offset in range(operand.size)]
            readers = [[self._places.get(entry, ("", 0)) for entry in other.flat] for other in block.operands]
            is_safe = all(places == in_order or all(name != array for name, _ in places) for places in readers)
            if is_safe and self._busy_until.get(array) == self._position:
                self._busy_until[array] = last
                return array
        return self._array(block.results.size, last)

    def _array(self, size: int, last: int) -> str:
        """An array that nothing needs from now until the block at position `last` has run."""
        free = [name for name, room in self.arrays.items() if room >= size and self._busy_until[name] < self._position]
        name = min(free, key=self.arrays.__getitem__, default=f"t{len(self.arrays) + 1}")
        self.arrays.setdefault(name, size)
        self._busy_until[name] = last
        return name

    def _operand(self, entries: Values, role: str) -> str:
        """The C text of the entry at the loops' indices."""
        axes = [axis for axis in range(entries.ndim) if not (entries == entries.take([0], axis)).all()]
        entries = entries[(*(slice(None) if axis in axes else 0 for axis in range(entries.ndim)), ...)]
        subscripts = "".join(f"[{_index(axis)}]" for axis in axes)
        if not any(isinstance(entry, Variable) for entry in entries.flat):
            if not axes:
                return literal(entries.item(), inline=True)
            return self._table(np.vectorize(single, otypes=[np.float32])(entries), role) + subscripts
        places = [self._places.get(entry, ("", 0)) for entry in entries.flat]
        if len({array for array, _ in places}) > 1:
            distinct = {entry: offset for offset, entry in enumerate(dict.fromkeys(entries.flat))}
            self.copy(list(distinct), array := self._array(len(distinct), self._position))
            places = [(array, distinct[entry]) for entry in entries.flat]
        offsets = np.reshape([offset for _, offset in places], entries.shape)
        first = int(offsets.flat[0])
        strides = [int(offsets.take(1, k).flat[0]) - first for k in range(len(axes))]
        if (offsets == first + sum(s * i for s, i in zip(strides, np.indices(offsets.shape), strict=True))).all():
            return f"{places[0][0]}[{_linear(first, dict(zip(axes, strides, strict=True)))}]"
        return f"{places[0][0]}[{self._table(offsets, 'places')}{subscripts}]"

    def _table(self, values: np.ndarray, role: str) -> str:
        if (key := (values.shape, values.dtype, values.tobytes())) in self._tables:
            return self._tables[key]
        name = stem = f"{role}_{self._position + 1}"
        while name in self._tables.values():
            name = f"{stem}_{len(self._tables)}"
        is_float = values.dtype == np.float32
        source = self._names.get(fingerprint(values)) if is_float else None
        declaration = f"static const {'float' if is_float else 'int'} {name}{''.join(f'[{n}]' for n in values.shape)}"
        comment = f"/* {harmless(source)} */\n" if source else ""
        self.constants.append(f"{comment}{declaration} = {table(values, hexadecimal if is_float else str)};")
        self._tables[key] = name
        return name

    def copy(self, entries: list[Any], target: str) -> None:
        for start, count, text in self._runs(entries):
            if count == 1:
                self.lines.append(f"{target}[{start}] = {text};")
            else:
                self.lines += _loops((count,), [f"{target}[{_linear(start, {0: 1})}] = {text};"])

    def _runs(self, entries: list[Any]) -> Iterator[tuple[int, int, str]]:
        """The start, length and C text of each run of constants, or of entries that lie in one array."""
        start = 0
        for _, group in groupby(entries, key=lambda entry: self._places.get(entry, ("", 0))[0]):
            run = np.array(list(group), dtype=object)
            yield start, len(run), self._operand(run, "constant")
            start += len(run)


def _may_repeat(formula: str, operand: int) -> bool:
    """A compiler fuses a product through a negation too."""
    return "(" in formula or formula == "-{0}" or formula.count(f"{{{operand}}}") > 1


def _row(entry: str, index: str) -> str | None:
    """A pointer to the entries that the index runs over, if they are adjacent."""
    if not (found := re.fullmatch(rf"(\w+(?:\[\w+\])*)\[((?:[^][]* \+ )?){index}((?: \+ \d+)?)\]", entry)):
        return None
    array, before, after = found.groups()
    offset = (before.removesuffix(" + ") + after).removeprefix(" + ")
    return f"&{array}[{offset}]" if offset else array
