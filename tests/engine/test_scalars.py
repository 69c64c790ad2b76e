"""Lines, slopes and images of every scalar function hold its values in ball arithmetic, at no tolerance."""

import math
from dataclasses import MISSING, dataclass, fields
from itertools import pairwise

import numpy as np
import pytest
from flint import arb, ctx
from zonotopes import line_and_slopes

from torch_sa._graph.elementary import Exp, Log, Reciprocal, Sin, Sqrt
from torch_sa._graph.jumps import Floor, Round, Step
from torch_sa._graph.nonlinearities import REGISTRY, Clamp, LeakyReLU, Nonlinearity, PiecewiseLinear
from torch_sa._graph.rectifiers import ELU
from torch_sa._graph.smooth import Tanh
from torch_sa._graph.special import Asin
from verify._check.engine.lowering import tabulation
from verify._check.engine.lowering.functions import WITH_TABLES, data_of, image, kind_of
from verify._check.engine.relaxations import lines, scalar, smooth, tables
from verify._check.engine.relaxations.scalar import LINE_WORK


class WithoutCurvature(Tanh):
    def curvature(self, v):
        return None


@dataclass(frozen=True)
class Parabola(Nonlinearity):
    """Taylor's bounds are attained, so only the allowances stand between a line and a rounding."""

    offset: float
    gain: float
    bend: float

    def __call__(self, v):
        return self.offset + v * (self.gain + v * self.bend)

    value = __call__

    def slope(self, v):
        return self.gain + 2 * v * self.bend

    def curvature(self, v):
        return 2 * arb(self.bend)

    def slope_limits(self):
        return (arb(-math.inf), arb(math.inf)) if self.bend else (arb(self.gain), arb(self.gain))


class Straight(Parabola):
    curvature = WithoutCurvature.curvature


@dataclass(frozen=True)
class Zigzag(PiecewiseLinear):
    count: int
    offset: float = 0.1

    def __call__(self, v):
        raise NotImplementedError

    def line(self):
        return arb(self.offset), arb(-0.7)

    def hinges(self):
        return [(0.3 * k - 1, arb(1.3) * (-1) ** k * (1 + k % 3) / 1.1) for k in range(self.count)]


def instance(kind):
    """Any parameter without a default is positive, and they rise."""
    return kind(*(0.4 + 1.3 * k for k, field in enumerate(fields(kind)) if field.default is MISSING))


BUILT_IN = [instance(kind) for kind in REGISTRY.values() if kind.__module__.startswith("torch_sa")]
# One for each path through the kernels.
TYPICAL = [
    *(
        Tanh(),
        Sin(),
        Exp(),
        Log(),
        Asin(),
        ELU(0.5),
        WithoutCurvature(),
        Parabola(0.0, 0.1, -0.3),
        Parabola(-0.7, -0.3, 0),
    ),
    *(LeakyReLU(-0.1), Clamp(-0.3, 1.1), Zigzag(7), Zigzag(3, -1e9), Reciprocal(), Sqrt(), Step(), Floor(), Round()),
]
CASES = [
    *((function, "compiled") for function in dict.fromkeys([*TYPICAL, *BUILT_IN, LeakyReLU(1.0), Zigzag(256)])),
    *((function, "interpreted") for function in TYPICAL),
]
LANDMARKS = [0.0, 1.0, -1.0, 0.5, -2.5, -0.3, 1.1, 2.0**-6, 256.0, 2.0**42]


def intervals(rng, count):
    """Of every size and width; of the sizes that networks meet; and ending on or near kinks, jumps and poles."""
    for _ in range(count):
        for exponent in rng.uniform(-300, 300), rng.uniform(-9, 13), rng.uniform(-2, 1):
            start = float(rng.choice([-1, 1, 1]) * 10**exponent)
            yield start, start + abs(start) * float(rng.choice([0, 10 ** rng.uniform(-16, 0), rng.uniform(0, 4)]))
        start, width = rng.normal(), 2 ** rng.uniform(-10, 5)
        yield start - width / 2, start + width / 2
        mark, widths = float(rng.choice(LANDMARKS)), (10 ** rng.uniform(-8, 2, 2) * rng.integers(0, 2, 2)).tolist()
        yield mark - widths[0], mark + widths[1]
    yield from [
        (1e-320, 100.0),
        (-100.0, -1e-320),
        (5e-324, 3e-323),
        (-1e-320, 3e-321),
        (-1e300, 1e300),
        (1e-300, 1e300),
    ]
    yield from [(-40.0, 50.0), (0.0, 0.0), (0.5, 1.5), (-1.0, 0.0), (1e-9, 1e9), (1e140, 1e160), (-1e-150, -1e-170)]


def points_in(low, high, count=9):
    inner = [low + (high - low) * k / (count - 1) for k in range(count - 1)]
    if low > 0:  # where the root and the reciprocal are farthest from their chords
        inner += [math.sqrt(low) * math.sqrt(high), (math.sqrt(low) + math.sqrt(high)) ** 2 / 4]
    return sorted({v for v in (*inner, high, *LANDMARKS, *(0.3 * k - 1 for k in range(7))) if low <= v <= high})


def enclose(function, low, high, anchor=tables.NO_ANCHOR, kind=None, data=None):
    found, data = np.zeros(8), data_of(function) if data is None else data
    line_and_slopes(kind or kind_of(function), data, anchor, low, high, found, np.full(LINE_WORK, np.nan))
    return found.tolist()


def precision_for(low, high):
    """Enough to see the cubic term of a function near zero."""
    return ctx.workprec(200 + 2 * max(-min(math.frexp(low)[1], math.frexp(high)[1]), 0))


def assert_enclosed(value_at, low, high, found, count=9):
    """Returns whether the line is finite."""
    pivot, value, slope, error, least, most, gentlest, steepest = found
    points, has_line = points_in(low, high, count), math.isfinite(error)
    with precision_for(low, high):
        pairs = [(arb(v), value_at(arb(v))) for v in points]
        for v, y in pairs if has_line else ():
            assert y.is_finite(), (low, high)
            assert abs(y - value - slope * (v - pivot)).lower() <= error, (low, high)
            assert not any([y < least, y > most]), (low, high)
        for (v, y), (w, z) in pairwise(pairs) if math.isfinite(gentlest - steepest) else ():
            chord = (z - y) / (w - v)
            assert chord.is_finite(), (low, high)
            assert not any([chord < gentlest, chord > steepest]), (low, high)
    return has_line


def assert_tangents(function, low, high, gentlest, steepest):
    with precision_for(low, high):
        for tangent in map(function.slope, (arb(low), arb(high))) if math.isfinite(gentlest - steepest) else ():
            assert not any([tangent < gentlest, tangent > steepest]), (low, high)


def assert_image(function, low, high):
    (least,), (most,) = (limits.tolist() for limits in image(function, np.array([low]), np.array([high])))
    with precision_for(low, high):
        for v in () if math.isnan(least) and math.isnan(most) else points_in(low, high, 3):
            y = function.value(arb(v))
            assert y.is_finite(), (low, high)
            assert y.upper() >= least, (low, high)
            assert y.lower() <= most, (low, high)


def name_of(value):
    return value if isinstance(value, str) else repr(value).replace(" ", "")


@pytest.mark.parametrize(("function", "effort"), CASES, indirect=["effort"], ids=name_of)
def test_lines_slopes_and_images_hold_the_function(function, effort):
    rng, finite = np.random.default_rng(0), 0
    for k, (low, high) in enumerate(intervals(rng, 1 if function == Zigzag(256) else 8 * effort)):
        anchor = tables.NO_ANCHOR
        if k % 3 == 0 and kind_of(function) in WITH_TABLES:
            anchor = tabulation.anchor_of(function, low * (1 + float(rng.choice([0, 1e-4, -1e-2]))))
        found = enclose(function, low, high, anchor)
        finite += assert_enclosed(function.value, low, high, found)
        if function.is_continuous and not isinstance(function, PiecewiseLinear | ELU):
            assert_tangents(function, low, high, *found[6:])
        if k % 3 == 1:
            assert_image(function, low, high)
    assert finite >= 4 * effort or function == Zigzag(256)


def test_a_function_with_too_many_knots_is_tabulated():
    assert [kind_of(Zigzag(count)) for count in (256, 257)] == [scalar.PIECEWISE, scalar.TABULATED]


def test_the_root_of_a_size_may_start_at_zero(effort):
    for low, high in intervals(np.random.default_rng(1), 8 * effort):
        if high >= 0:
            found = enclose(Sqrt(), low, high, kind=scalar.ROOT_OF_SIZE)
            assert assert_enclosed(arb.sqrt, max(low, 0.0), high, found)


@pytest.mark.parametrize("function", [Tanh(), Sin(), Parabola(-0.7, -0.3, 0)], ids=name_of)
def test_ready_lines_hold_out_to_the_ends_of_their_intervals(function, effort):
    rng, table, ready = np.random.default_rng(2), data_of(function), 0
    for _ in range(25 * effort):
        unit = 2.0 ** rng.integers(tables.NARROWEST - 1, tables.NARROWEST + tables.SIZES + 1) / 2**tables.SPAN_BITS
        span = rng.choice([32, 33, 50, 63, 64])
        start = (rng.choice([-322, -320, -319, 0, rng.integers(-320, 320), 318, 319, 320]) - span) // 2
        low, high = ((np.array([start, start + span]) + rng.choice([0, 1e-13, -1e-13, 0.5], 2)) * unit).tolist()
        ready += bool(smooth.ready_line(table, low, high))
        assert assert_enclosed(function.value, low, high, enclose(function, low, high))
    assert ready > 8 * effort


@pytest.mark.parametrize("effort", ["interpreted"], indirect=True)
@pytest.mark.parametrize("function", [Tanh(), Parabola(-0.7, -0.3, 0)], ids=name_of)
def test_every_line_of_a_small_table_is_filled_in(function, effort, monkeypatch):
    table = data_of(function)[: tables.LINES + tables.LINE * 48].copy()
    table[tables.LINES :] = np.nan
    for name, value in {"NARROWEST": -1, "SIZES": 2, "SPAN_BITS": 1, "SPANS": 4, "FARTHEST": 6}.items():
        monkeypatch.setattr(tables, name, value)
    monkeypatch.setitem(vars(smooth.fill_lines), "is_interpreted", True)
    smooth.fill_lines(table, tables.NO_ANCHOR, np.zeros(LINE_WORK))
    assert np.isfinite(table[tables.LINES + 2 :: tables.LINE]).all()
    for low in np.arange(-2, 2, 0.25).tolist():
        for high in low + 0.5, low + 0.8, low + 1, low + 1.5:
            assert assert_enclosed(function.value, low, high, enclose(function, low, high, data=table), 3)


@pytest.mark.parametrize(
    "function", [Tanh(), Sin(), Exp(), Log(), Reciprocal(), Sqrt(), Zigzag(7), LeakyReLU()], ids=name_of
)
def test_lines_and_slopes_are_nearly_the_best(function, effort):
    for low, high in (0.5, 0.501), (0.4, 0.6), (0.3, 2.9), (9.0, 9.05), (13.0, 14.0):
        points = np.linspace(low, high, 41)
        values = np.array([float(function.value(arb(v))) for v in points.tolist()])
        chords, size = np.diff(values) / np.diff(points), np.abs(values).max()
        band = np.ptp(values - (values[-1] - values[0]) / (high - low) * points) / 2
        found = enclose(function, low, high)
        assert found[3] <= 2.5 * band + 1e-5 * size
        assert found[7] - found[6] <= 4 * np.ptp(chords) + 1e-2 * size


@pytest.mark.parametrize("function", [Tanh(), Exp()], ids=name_of)
def test_an_anchor_is_right_to_the_last_digits(function, effort):
    assert enclose(function, 0.7, 0.7, tabulation.anchor_of(function, 0.7))[3] < 1e-13 < enclose(function, 0.7, 0.7)[3]


def test_an_activation_without_curvature_is_enclosed_by_its_slopes(effort):
    assert max(enclose(WithoutCurvature(), v - 0.05, v + 0.05)[3] for v in np.linspace(-3, 3, 13).tolist()) < 0.01


def test_a_bounded_function_keeps_its_limits_anywhere(effort):
    for function in Tanh(), Sin(), Step():
        low, high = image(function, np.array([-1e300, 1e200]), np.array([1e300, 1e200]))
        assert (low >= -1).all()
        assert (high <= 1).all()


def test_an_interval_that_is_empty_or_not_finite_has_no_image(effort):
    low, high = np.array(
        [
            [2.0, -3.0],
            [math.nan, 1],
            [0, math.nan],
            [-math.inf, 0],
            [0, math.inf],
            [-1e308, 0],
            [-1e308, -1e308],
            [-1e308, 1e308],
        ]
    ).T
    assert np.isnan(image(Tanh(), low, high)).all()


def test_a_staircase_is_flat_between_its_jumps_and_follows_a_line_across_many(effort):
    for function in Step(), Floor(), Round():
        found = enclose(function, 2.1, 2.4)
        assert found[3] < 1e-13
        assert found[6:] == [0, 0]
    assert [enclose(function, -7.3, 9.1)[3] for function in (Floor(), Round())] == [0.5, 0.5]


def assert_holds_gains(line, low, high, gains_at):
    """Across zero a line needs room for rounding its products, but not for underflow."""
    with ctx.workprec(4400):
        for d in {low, high, min(max(0.0, low), high)}:
            for gain in gains_at(d):
                gap = abs(gain * d - float(line.value) - arb(float(line.slope)) * d)
                assert gap + 2.0**-50 * (low < 0 < high) * abs(gain * d) <= line.error + arb(1e-320)


@pytest.mark.parametrize("effort", ["interpreted"], indirect=True)
def test_a_line_holds_every_gain_and_every_sector(effort):
    rng = np.random.default_rng(3)
    for _ in range(200):
        low, high = np.sort(rng.normal(size=2) * rng.choice([0, 1e-9, 1, 1, 1], 2) * 10 ** rng.uniform(-9, 9)).tolist()
        size = rng.choice([1, 1, 1e100, 1e-320])
        gains = size * (rng.normal() + rng.normal(size=2) * rng.choice([0, 1e-16, 1]))
        gains = np.sort(gains * rng.choice([0, 1, 1], 2)).tolist()
        assert_holds_gains(scalar.gain_line(*gains, low, high), low, high, lambda d, gains=gains: map(arb, gains))
        # The doubts grow with the length, so that a chord which is taken for a shorter one is noticed.
        table = np.empty((tables.POWERS, 2, 2))
        table[..., 0], table[..., 1] = (
            rng.normal(size=2) * rng.choice([0, 1], 2),
            rng.choice([0, 1], 2) * np.arange(tables.POWERS)[:, None],
        )

        def chords(d, table=table):
            power = math.ceil(math.log2(abs(d or 1) * 0.3)) - tables.LOWEST_POWER
            slope, inaccuracy = table[max(power, 0), int(d > 0)].tolist()
            return [arb(slope) + sign * inaccuracy * (1 - 2.0**-48) for sign in (-1, 1)]

        assert_holds_gains(scalar.sector_line(table.ravel(), 0.3, low, high), low, high, chords)


@pytest.mark.parametrize("effort", ["interpreted"], indirect=True)
def test_a_band_leaves_room_for_the_rounding_of_each_of_its_terms(effort):
    rng = np.random.default_rng(4)
    for _ in range(100):
        *ends, slope, inaccuracy, start = (rng.normal(size=5) * rng.choice([0, 1], 5)).tolist()
        (bottom, top), inaccuracy = sorted(ends) if rng.random() < 0.7 else (ends[0], ends[0]), abs(inaccuracy)
        level, (value, error) = lines.level(bottom, top), lines.band([start, 3.0], 1, slope, bottom, top, inaccuracy)
        with ctx.workprec(4400):
            for end in arb(bottom), arb(top):
                assert abs(end - level.value) + 2.0**-50 * abs(end) <= level.error
                assert abs(end - value) + inaccuracy + 2.0**-50 * (abs(end) + abs(slope) + inaccuracy) <= error


@pytest.mark.parametrize("field", [tables.VALUE, tables.INACCURACY])
def test_one_unknown_sample_leaves_no_line(field, effort):
    table = data_of(Exp()).copy()
    expansions = table[tables.FINE_EXPANSIONS : tables.LINES].reshape(-1, tables.EXPANSION)
    expansions[np.abs(expansions[:, tables.NODE] - 16) < 0.5, field] = math.nan
    assert math.isfinite(enclose(Exp(), 0.0, 32.0)[3])
    assert not math.isfinite(enclose(Exp(), 0.0, 32.0, data=table)[3])


def test_the_limits_of_a_monotone_function_allow_for_underflow(effort):
    """The value at the least float rounds to that float."""
    assert enclose(Straight(0.0, 0.75, 0), 5e-324, 5e-324)[4] <= 0
    assert enclose(Straight(0.0, 0.75, 0), -5e-324, -5e-324)[5] >= 0
