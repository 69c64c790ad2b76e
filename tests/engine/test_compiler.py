"""Machine code computes what Python does, bit for bit, and what it cannot compute is refused."""

import importlib.util
import math
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest

from verify._check.compiler import (
    Entry,
    at,
    bits_of,
    float_of,
    inlined,
    interpreting,
    kernel,
    linking,
    load,
    maxima,
    minima,
    multiply_add,
    splat,
    store,
    total,
    totals,
)

FLOATS = [
    0.0,
    -0.0,
    5e-324,
    -1e-310,
    0.1,
    0.5,
    1.0,
    -1.5,
    2.5,
    1 + 2**-52,
    2.0**53,
    -1e300,
    math.inf,
    -math.inf,
    math.nan,
]
INTEGERS = [0, 1, -1, 7, -13, 2**31, -(2**31) - 5]
THIRD = 1 / 3


class Pair(NamedTuple):
    number: float
    count: int


def both_ways(entry, *arguments, room=32, kind=float):
    """The result and the array that the kernel writes, by machine code and then by Python."""
    compiled, interpreted = np.zeros((2, room), kind)
    first = entry(*arguments, compiled)
    with interpreting():
        second = entry(*arguments, interpreted)
    return [(result, list(map(repr, found.tolist()))) for result, found in ((first, compiled), (second, interpreted))]


@Entry
@kernel
def on_floats(a, b, out):
    out[0], out[1], out[2], out[3], out[4] = a + b, a - b, a * b, a / b, -a
    out[5], out[6], out[7], out[8] = abs(a), np.sqrt(a), np.floor(a), np.rint(a)
    out[9], out[10], out[11] = (a + b) - b, a * b - a * b, a * a - 1  # no reordering, and no fused multiply-add
    out[12], out[13], out[14], out[15] = 0 * a, a + 0.0, a / 3, a * THIRD
    out[16], out[17], out[18] = float_of(bits_of(a)), a if a > b else b, 1.0 if a else 0.0
    out[19] = float(int(a)) if abs(a) < 1e18 else math.inf
    flags = 1 * (a < b) + 2 * (a <= b) + 4 * (a > b) + 8 * (a >= b) + 16 * (a == b) + 32 * (a != b)
    return flags + 64 * (not a < b) + 128 * (0 < a <= b) + 256 * (a > 0 or b > 0) + 512 * (a > 0 and b > 0)


def test_floats_round_and_compare_alike():
    for a, b in product(map(np.float64, FLOATS), repeat=2):
        compiled, interpreted = both_ways(on_floats, a, b)
        assert compiled == interpreted, (a, b)


@Entry
@kernel
def on_integers(a, b, out):
    out[0], out[1], out[2], out[3], out[4], out[5] = a + b, a - b, a * b, a & b, a | b, -a
    out[6], out[7], out[8], out[9] = a << 3, a >> 2, min(a, b), max(a, b)
    out[10], out[11] = bits_of(a / 3 + b), bits_of(float(a))
    holds = a < b
    holds &= a != 0
    holds |= b == 7
    return 2 * holds + (a >= 0.5)


def test_whole_numbers_are_signed():
    for a, b in product(INTEGERS, repeat=2):
        compiled, interpreted = both_ways(on_integers, a, b, kind=np.int64)
        assert compiled == interpreted, (a, b)


@kernel
def noted(out, value):
    """Leaves a mark, to show whether and when it was called."""
    out[0] = 3 * out[0] + value
    return value


@inlined
def swapped(pair):
    if pair.count > 4:
        return Pair(-pair.number, pair[1] - 1)
    return Pair(pair.number / 2, pair.count + 1)


@Entry
@kernel
def branching(n, flag, pair, out):
    stop, i = n, -1
    for i in range(1, stop, 2):
        stop += 1
        if i == 3:
            continue
        for j in range(i):
            if j > 5:
                break
            out[1] += j
        pair = swapped(pair)
    out[2], out[3], out[4] = i, pair.count, bits_of(pair.number)
    a, b = 1, 2
    while b < n and noted(out, b):
        a, b = b, a + b
    if flag or noted(out, 1) < noted(out, n) < noted(out, 5):
        a = b = noted(out, 2) if n else noted(out, 7) - noted(out, 8)
    at(out, 4)[1], out[6] = a, b
    return stop


@pytest.mark.parametrize("flag", [False, True])
def test_control_flow_and_the_order_of_calls(flag):
    for n in range(-1, 14):
        compiled, interpreted = both_ways(branching, n, flag, Pair(0.3, 2), kind=np.int64)
        assert compiled == interpreted, n


@Entry
@kernel
def on_vectors(data, out):
    left, right = load(data, 1), load(at(data, 2), 3)
    store(out, 1, abs(left - right) * splat(data[0]) + left / right)
    store(out, 5, multiply_add(left, splat(0.5), right))
    out[9] = total(left)
    return 0


def test_vectors_at_any_offset():
    rng = np.random.default_rng(0)
    for _ in range(50):
        compiled, interpreted = both_ways(on_vectors, rng.normal(size=9) * 10.0 ** rng.integers(-9, 9, 9))
        assert compiled == interpreted


@Entry
@kernel
def across_lanes(data, out):
    left, right = load(data, 0), load(data, 4)
    store(out, 0, maxima(left, right))
    store(out, 4, minima(left, right))
    store(out, 8, totals(left, right, load(data, 1), load(data, 2)))
    return 0


@pytest.mark.parametrize("unknown", [[], [1, 6]])
def test_extremes_and_totals_of_vectors(unknown):
    data = np.random.default_rng(0).normal(size=8) * 10.0 ** np.arange(-4, 4)
    data[unknown] = math.nan
    compiled, interpreted = both_ways(across_lanes, data)
    assert compiled == interpreted


@Entry
@kernel
def copy(number, out):
    out[0] = float(number)
    return 0


@pytest.mark.parametrize("number", [np.float32(0.75), np.float64(-0.1), np.int32(-3), np.True_, 2**40])
def test_a_number_of_any_type_is_passed_by_its_value(number):
    copy(number, out := np.zeros(1))
    assert out[0] == number


@pytest.mark.parametrize("array", [np.zeros(4)[::2], np.zeros(2, np.float32), np.zeros(2, ">f8"), [0.0], None])
def test_an_array_that_machine_code_would_misread_is_refused(array):
    with pytest.raises(TypeError, match="cannot take an argument"):
        copy(1.0, array)


def test_python_checks_the_end_of_an_array():
    with interpreting(), pytest.raises(ValueError, match="reshape"):
        on_vectors(np.zeros(8), np.zeros(10))


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Imports kernels from a folder of their own, with an empty cache."""
    monkeypatch.setenv("TORCH_SA_CACHE", str(tmp_path / "cache"))
    known = dict(linking.KERNELS)

    def imported(name, source, **names):
        (path := tmp_path / name / "kernels.py").parent.mkdir(exist_ok=True)
        path.write_text(source)
        found = importlib.util.module_from_spec(importlib.util.spec_from_file_location(name, path))
        vars(found).update(names, Entry=Entry, kernel=kernel)
        exec(compile(source, path, "exec"), vars(found))
        return found

    yield imported
    for function in linking.KERNELS.keys() - known:
        del linking.KERNELS[function]


def entry_of(*lines):
    return "@Entry\n@kernel\ndef entry(n):\n" + "".join(f"    {line}\n" for line in lines)


@pytest.mark.parametrize(
    "lines",
    [
        ["return n // 2"],
        ["return n % 2"],
        ["return n ** 2"],
        ["return abs(n)"],
        ["return int(min(0.5, 1.5))"],
        ["n = 0.5", "return 0"],
        ["return len((n, n))"],
        ["return max(n, n, key=n)"],
        ["for i in (1, 2): n += i", "return n"],
        ["assert n", "return n"],
        ["if n: return 0.5", "return 1"],
    ],
    ids=lambda lines: lines[0],
)
def test_what_would_change_its_meaning_does_not_compile(module, lines):
    with pytest.raises((TypeError, KeyError, RuntimeError)):
        module("refused", entry_of(*lines)).entry(3)


def test_a_change_to_a_kernel_in_another_folder_is_compiled(module):
    for factor in (2, 30):
        inner = module("inner", f"@kernel\ndef times(n):\n    return {factor} * n\n")
        assert module("outer", entry_of("return times(n)"), times=inner.times).entry(3) == 3 * factor


def test_sources_that_change_after_the_import_are_not_compiled(module):
    stale = module("changing", entry_of("return n"))
    fresh = module("changing", entry_of("return -n"))
    with pytest.raises(RuntimeError, match="restart Python"):
        stale.entry(3)
    assert fresh.entry(3) == -3


def test_machine_code_is_kept_and_a_damaged_file_is_replaced(module, tmp_path, monkeypatch):
    source = entry_of("return n + 1")
    assert module("kept", source).entry(1) == 2
    (path,) = (tmp_path / "cache").iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert module("kept", source).entry(1) == 2
    monkeypatch.setattr(linking, "_optimised", lambda _: pytest.fail("it was compiled again"))
    assert module("kept", source).entry(1) == 2


def test_a_cache_that_cannot_be_written_is_done_without(module, tmp_path):
    (tmp_path / "cache").write_text("")
    assert module("unkept", entry_of("return n + 1")).entry(1) == 2
