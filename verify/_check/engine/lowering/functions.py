"""Each scalar function as the engine reads it, and its values on many intervals."""

from __future__ import annotations

import inspect
import sys
from functools import lru_cache
from pathlib import Path

import flint
import numpy as np

from torch_sa._shared import Cos, Floats, Floor, Log, Nonlinearity, PiecewiseLinear, Reciprocal, Round, Sin, Sqrt, Step
from verify._check.arithmetic import precision
from verify._check.arithmetic.modes import ieee_arithmetic
from verify._check.compiler.cache import cached, digest_of_sources
from verify._check.engine.lowering import tabulation
from verify._check.engine.relaxations import scalar, tables
from verify._check.engine.relaxations.smooth import fill_lines

_KINDS: dict[type, int] = {
    Sin: scalar.PERIODIC,
    Cos: scalar.PERIODIC,
    Reciprocal: scalar.RECIPROCAL,
    Sqrt: scalar.ROOT,
    Log: scalar.LOGARITHM,
    Step: scalar.STEP,
    Floor: scalar.FLOOR,
    Round: scalar.ROUND,
}
WITH_TABLES = (scalar.TABULATED, scalar.PERIODIC, scalar.LOGARITHM)
# The package of the built-in functions, and a digest of all code that their tables depend on.
_FUNCTIONS = Nonlinearity.__module__.rpartition(".")[0]
_SOURCES = digest_of_sources(
    [Path(inspect.getfile(each)).parent for each in (Nonlinearity, precision)] + [Path(__file__).parents[1]]
)


def kind_of(function: Nonlinearity) -> int:
    if isinstance(function, PiecewiseLinear) and len(function.hinges()) <= scalar.MOST_KNOTS:
        return scalar.PIECEWISE
    return _KINDS.get(type(function), scalar.TABULATED)


def data_of(function: Nonlinearity) -> Floats:
    if kind_of(function) in WITH_TABLES:
        return _table(function)
    return tabulation.pieces_of(function) if isinstance(function, PiecewiseLinear) else np.zeros(1)


@lru_cache(16)
@ieee_arithmetic()
def _table(function: Nonlinearity) -> Floats:
    table = np.r_[_derivatives(function), np.zeros(tables.TABLE - tables.LINES)]
    fill_lines(table, tables.NO_ANCHOR, np.zeros(scalar.LINE_WORK))
    return table


def _derivatives(function: Nonlinearity) -> Floats:
    """Kept on disk for a built-in function with whole parameters. Others may be learnt, and would fill the folder."""
    is_built_in = type(function).__module__.startswith(f"{_FUNCTIONS}.")
    if not (is_built_in and all(float(each).is_integer() for each in function.parameters)):
        return tabulation.derivatives_of(function)
    key = type(function).__qualname__, function.parameters, _SOURCES, flint.__version__, sys.byteorder
    return np.frombuffer(cached(f"{function.name}.table", key, lambda: tabulation.derivatives_of(function).tobytes()))


def lines_and_slopes(function: Nonlinearity, ranges: Floats, never_negative: np.ndarray) -> Floats:
    """On each range a `Line`'s pivot, value, slope and error, and the least and the greatest slope of a chord."""
    kind, found = kind_of(function), np.full((len(ranges), scalar.LINE_AND_SLOPES), np.nan)
    kinds = np.where(never_negative & (kind == scalar.ROOT), scalar.ROOT_OF_SIZE, kind).astype(np.int64)
    found[:, :2] = ranges
    scalar.take_lines(kinds, data_of(function), tables.NO_ANCHOR, found, len(found), np.zeros(scalar.LINE_WORK))
    return found.T


def image(function: Nonlinearity, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Limits on the function's values between each low and high; NaN where it may be undefined."""
    limits = np.stack([low, high], axis=-1).astype(float, order="C")
    scalar.take_images(
        kind_of(function), data_of(function), tables.NO_ANCHOR, limits, low.size, np.zeros(scalar.LINE_WORK)
    )
    return limits[..., 0], limits[..., 1]
