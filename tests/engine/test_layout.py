"""Kernels live apart, the zonotope's rows are private to one folder, and all scratch space is measured."""

import ast
from pathlib import Path

import numpy as np
import pytest

from verify._check.compiler import BLOCK, Entry, carve, interpreting, kernel
from verify._check.engine.lowering.memory import Scratch

CHECKER = Path(__file__).parents[2] / "verify/_check"
ENGINE = CHECKER / "engine"


def nodes(paths, kind):
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kind)]


def fields_read(node):
    """Those of anything that is called `tape`."""
    found = [part for part in ast.walk(node) if isinstance(part, ast.Attribute)]
    return {part.attr for part in found if ast.unparse(part.value).endswith("tape")}


KERNEL_FILES = [path for path in ENGINE.rglob("*.py") if path.parent.name != "lowering"]


def test_kernels_and_ordinary_python_live_apart():
    for path in CHECKER.rglob("*.py"):
        for function in nodes([path], ast.FunctionDef):
            is_kernel = bool({"kernel", "inlined"} & set(map(ast.unparse, function.decorator_list)))
            assert is_kernel == (path in KERNEL_FILES), (path, function.name)


def test_the_rows_are_private_to_the_zonotopes_folder():
    others = [path for path in KERNEL_FILES if path.parent.name != "zonotope"]
    read = {
        field
        for function in nodes(others, ast.FunctionDef)
        if not function.name.endswith("_room")
        for field in fields_read(function)
    }
    assert {"low", "high"} <= read <= {"centre", "radius", "low", "high", "counters", "choices"}
    assert not {"row_of", "extend", "finish", "new_symbol"} & {alias.name for alias in nodes(others, ast.alias)}


def test_the_allocator_measures_every_use_of_scratch_space():
    users = {f.name for f in nodes(KERNEL_FILES, ast.FunctionDef) if fields_read(f) & {"work", "places"}}
    lowering = list((ENGINE / "lowering").glob("*.py"))
    needs = {ast.unparse(need.elts[0]).rpartition(".")[2] for need in nodes(lowering, ast.Tuple) if need.elts}
    assert users == {name for name in needs if name.endswith("_room")}
    assert users


def test_the_largest_need_counts():
    def room(tape, *counts):
        return carve(tape.work, *counts), carve(tape.places, tape.stride)

    assert Scratch(3, 99).meeting((room, 1, 9), (room, 2), stride=16) == Scratch(3 * BLOCK, 99)
    with pytest.raises(TypeError):
        Scratch().meeting((room, 1))


@Entry
@kernel
def marking(count, index, out):
    first, second, third = carve(out, count, 0, 1)
    first[index], third[0], second = 1.0, 2.0, first
    second[0] += 4.0
    return 0


@pytest.mark.parametrize(("count", "start"), [(2, BLOCK), (BLOCK, BLOCK), (BLOCK + 1, 2 * BLOCK)])
def test_pieces_lie_apart_and_python_checks_the_end_of_each(count, start):
    compiled, interpreted = np.zeros((2, 32))
    marking(count, 1, compiled)
    with interpreting():
        marking(count, 1, interpreted)
        with pytest.raises(IndexError):
            marking(count, start, np.zeros(32))
    assert compiled.tolist() == interpreted.tolist()
    assert np.flatnonzero(compiled).tolist() == [0, 1, start]
