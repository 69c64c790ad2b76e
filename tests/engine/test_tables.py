"""What the tables state of a function holds in ball arithmetic, out to the edges of each bin."""

import math

import numpy as np
import pytest
from flint import arb, ctx
from zonotopes import at_most

from torch_sa._graph.elementary import Exp, Log
from torch_sa._graph.nonlinearities import Clamp, LeakyReLU
from torch_sa._graph.rectifiers import ELU, GELU
from torch_sa._graph.smooth import Tanh
from torch_sa._graph.special import Acos, Asin
from torch_sa._shared import Sqrt
from verify._check.engine.lowering import functions, tabulation
from verify._check.engine.relaxations import smooth, tables

FUNCTIONS = [Tanh(), Exp(), Log(), ELU(0.5), GELU(), Asin(), Acos()]


def assert_expands(function, expansion, v):
    node, value, slope, bend, inaccuracy, slope_inaccuracy, bend_inaccuracy, _ = map(arb, expansion.tolist())
    with ctx.workprec(300):
        d = v - node
        allowed = inaccuracy + abs(d) * slope_inaccuracy + d * d * bend_inaccuracy
        # The kernels need this much room for their own roundings.
        spare = 2.0**-48 * (abs(value) + abs(d * slope) + abs(d * d * bend))
        assert at_most(abs(function.value(arb(v)) - value - d * (slope + d * bend)) + spare, allowed + 1e-320)


@pytest.mark.parametrize("function", FUNCTIONS, ids=repr)
def test_a_small_table(function, monkeypatch):
    for name, value in {"SHIFT": 51, "HALF": 16, "FINE_SHIFT": 50, "FINE_HALF": 8, "LEVELS": 6}.items():
        monkeypatch.setattr(tables, name, value)
    header, coarse, runs, fine = np.split(tabulation.derivatives_of(function), np.cumsum([8, 8 * 33, 4 * 6 * 33]))
    coarse, fine, (curvatures, slopes) = coarse.reshape(33, 8), fine.reshape(17, 8), runs.reshape(2, 6, 33, 2)
    assert np.isfinite(coarse).all(axis=1).sum() > 10
    assert np.isnan(coarse[[0, -1]]).all()
    assert header[tables.IS_MONOTONE] == (function in (Tanh(), Exp(), ELU(0.5)))
    assert tuple(header[:2]) == (function.limits() if function.is_total else (-math.inf, math.inf))
    nodes = coarse[1:-1, tables.NODE]
    edges = (nodes[1:] + nodes[:-1]) / 2
    for v in np.r_[nodes, edges, np.nextafter(edges, -9), np.nextafter(edges, 9), 0.0312, -0.0312].tolist():
        place, near = smooth._place(v, 51, 16), smooth._place(v, 50, 8)
        for expansion in filter(lambda row: np.isfinite(row).all(), (coarse[place], fine[near])):
            assert_expands(function, expansion, v)
        with ctx.workprec(300):
            for runs, exact in (curvatures, function.curvature(arb(v))), (slopes, function.slope(arb(v))):
                for level in range(5):
                    falling, rising = runs[level, max(place - 2**level + 1, 0)].tolist()
                    assert falling + rising == math.inf or at_most([-falling, exact], [exact, rising])


@pytest.mark.parametrize("function", FUNCTIONS, ids=repr)
def test_an_anchor_holds_out_to_its_reach(function):
    for point in 0.0, 0.7, -0.3, 1e-7, 0.99999, 900.0:
        anchor = tabulation.anchor_of(function, point)
        assert anchor[tables.REACH] > 0 or point != 0.7
        assert anchor[tables.REACH] < 0 or np.isfinite(anchor).all()
        for side in (-1, 0, 1) if anchor[tables.REACH] > 0 else ():
            assert_expands(function, anchor, point + side * float(anchor[tables.REACH]))


def test_the_pieces_of_a_clamp_and_their_doubts():
    count, *knots = tabulation.pieces_of(Clamp(-0.3, 1.1))[:3]
    pieces = tabulation.pieces_of(Clamp(-0.3, 1.1))[3:].reshape(3, 4)
    assert (count, knots) == (2, [-0.3, 1.1])
    assert pieces[:, :2].tolist() == [[-0.3, 0], [0, 1], [1.1, 0]]
    assert (pieces[:, 2:] >= 2.0**-48 * np.abs(pieces[:, :2])).all()


def test_a_piece_that_is_known_only_roughly_keeps_its_doubt():
    class Rough(LeakyReLU):
        def line(self):
            return arb(0, 0.1), arb(1, 0.2)

    assert (tabulation.pieces_of(Rough())[2:].reshape(2, 4)[:, 2:] >= [0.1, 0.2]).all()


@pytest.mark.parametrize(
    ("function", "centre", "radius"),
    [
        (Clamp(-0.3, 1.1), 1.1, 0),
        (Clamp(-0.3, 1.1), 0.2, 0),
        (LeakyReLU(0.1), 0, 0.01),
        (Tanh(), 0.7, 0),
        (Log(), 3, 0),
    ],
    ids=str,
)
def test_a_sector_holds_every_chord_up_to_its_length(function, centre, radius):
    table = tabulation.sectors_of(function, arb(centre, radius)).reshape(tables.POWERS, 2, 2)
    with ctx.workprec(400):
        for power in -64, -30, -3, -1, 0, 1, 2, 31:
            for side, (slope, inaccuracy) in zip((-1, 1), table[power - tables.LOWEST_POWER].tolist(), strict=True):
                for start, share in (arb(centre) - radius, 1), (arb(centre) + radius, 1e-9):
                    length = arb(2) ** power * side * share
                    chord = (function.value(start + length) - function.value(start)) / length
                    assert math.isnan(inaccuracy) or at_most(
                        abs(chord - slope) + 2.0**-48 * abs(slope), inaccuracy + 1e-60
                    )
    assert radius or table[0, :, 1].max() < 1e-13


def test_only_a_root_of_what_cannot_be_negative_is_defined_about_zero():
    ranges, never_negative = np.array([[-1e-9, 1.0]] * 2), np.array([True, False])
    assert np.isfinite(functions.lines_and_slopes(Sqrt(), ranges, never_negative)[3]).tolist() == [True, False]
    assert np.array_equal(*functions.lines_and_slopes(Clamp(0.0, 0.5), ranges, never_negative).T)


def test_no_table_of_a_users_class_or_of_a_learnt_parameter_is_kept_on_disk(monkeypatch):
    class Own(Tanh):
        pass

    monkeypatch.delattr(functions, "cached")
    monkeypatch.setattr(tabulation, "derivatives_of", lambda _: "made afresh")
    assert functions._derivatives(Own()) == functions._derivatives(ELU(0.5)) == "made afresh"
