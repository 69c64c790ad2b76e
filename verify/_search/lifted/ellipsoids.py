"""Invariant ellipsoids of an uncertain loop, by the S-procedure.

    V >= |xi|^2   and   V+ - level <= rate (V - level)     for all uncertain values

The *smallest* minimises the level. The *largest* fixes it below 1, and minimises a quadratic form above V. For a
loop that converges, V - V+ > 0 replaces the second condition. The rate multiplies V, so it is found by a line search.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.linalg import eigvalsh

from torch_sa._shared import Floats, Polynomial, monomials_in
from verify._check.certificate import Rejected
from verify._check.lifted.uncertain import Stage, gauge
from verify._check.lifted.uncertain_loop import UncertainLoop
from verify._search.lifted.settings import SETTINGS
from verify._search.lifted.uncertain_setting import Aim, Family, UncertainSetting, with_enough_margin
from verify._search.linearisation import Linearisation, lyapunov_matrix
from verify._search.sos.positivity import Positivity
from verify._search.sos.program import Program
from verify._search.sos.solvers import NoSolution

_CLEAR = 1 + SETTINGS.clearance
# The level of V on a region's edge, which leaves room to its domain.
_HEIGHT = 1 / _CLEAR**3


@dataclass(frozen=True, eq=False)
class Invariant:
    """Stages that end in the ellipsoid `outer`. The first one's set holds the ellipsoid `inner`."""

    stages: tuple[Stage, ...]
    inner: Floats
    outer: Floats


@dataclass(frozen=True, eq=False)
class _Solution:
    """The set is {lyapunov <= level}, and a lower `cost` is better."""

    cost: float
    lyapunov: Polynomial
    level: float
    rate: float | None
    conditions: dict[str, Positivity]
    unknowns: Floats


def excursions(loop: UncertainLoop, near: Linearisation) -> Floats:
    """About the ellipsoid in which the uncertain values keep the linearised loop."""
    n, middles = len(loop.equilibrium), loop.ranges.mean(axis=1)
    values = middles + np.concatenate([np.diag(ends - middles) for ends in loop.ranges.T])
    pushes = loop.graph(np.c_[np.tile(loop.equilibrium, (len(values), 1)), values])[:, :n] - loop.equilibrium
    return reached(near, np.linalg.solve(near.frame, np.nan_to_num(pushes, posinf=0, neginf=0).T) / math.sqrt(2))


def reached(near: Linearisation, pushes: Floats) -> Floats:
    """An invariant ellipsoid of the linearisation, if a step adds pushes @ u in its frame, with |u| <= 1.

    It is made a little rounder, in each state's own units. A state that no push reaches takes its size from the frame.
    """
    decay = min(max(near.spectral_radius, 0.1), 1 - 1e-9)
    step = np.linalg.solve(near.frame, near.jacobian @ near.frame) * decay / max(near.spectral_radius, decay)
    spread = lyapunov_matrix(step / math.sqrt(decay), pushes @ pushes.T) / (1 - decay)
    spread, typical = near.frame @ spread @ near.frame.T, (near.frame**2).sum(axis=1)
    shares = spread.diagonal() / typical
    most = max(shares.max(), SETTINGS.least_excursion**2)
    floors = SETTINGS.thinnest**2 * typical * np.where(shares > 1e-14 * most, shares, most)
    return np.linalg.cholesky((spread + spread.T) / 2 + np.diag(floors.clip(typical * SETTINGS.least_excursion**2)))


def smallest(
    family: Family, frame: Floats, is_local: bool, rate: float | None = None, is_rough: bool = False
) -> Invariant | Floats | None:
    """From every state or, if it `is_local`, within the frame's ellipsoid. The line search starts at the `rate`.

    If it `is_rough`, the first rate that has a solution is taken. If the frame's ellipsoid is too small, it gives the
    one that would do if the sectors did not widen with it.
    """
    setting = family.on(frame, Aim.BOUND, frame if is_local else None)
    precision = math.inf if is_rough else 0.25 if len(setting.basis) <= SETTINGS.cheap_block else 1.0
    best = _line_search(lambda each: _solve(setting, each), family, rate, precision)
    if best and is_local and best.level >= _HEIGHT:
        return _invariant(setting, best, best.level, is_local=False).outer
    return _invariant(setting, best, best.level, is_local) if best else None


def largest(family: Family, frame: Floats, aim: Aim, share: float, rate: float | None = None) -> Invariant | None:
    """Within the frame's ellipsoid. Under a disturbance, the loop must settle in that share of it, by the level."""
    setting = family.on(frame, aim, frame)
    if aim is Aim.CONVERGENCE:
        best = _solve(setting, None, _HEIGHT)
    else:
        best = _line_search(lambda each: _solve(setting, each, share * _HEIGHT), family, rate, math.inf)
    return _invariant(setting, best, _HEIGHT, is_local=True) if best else None


def narrowed(family: Family, found: Invariant) -> Invariant | None:
    """With one more stage, whose sectors are those of the last ellipsoid; None if that gains too little."""
    if len(found.stages) >= SETTINGS.most_stages:
        return None
    try:
        later = smallest(family, found.outer, True, found.stages[-1].rate)
    except (NoSolution, Rejected):
        return None
    if not isinstance(later, Invariant) or log_size(later.outer) > log_size(found.outer) - SETTINGS.least_narrowing:
        return None
    return Invariant(found.stages + later.stages, found.inner, later.outer)


def log_size(frame: Floats) -> float:
    """The logarithm of the geometric mean of the ellipsoid's radii."""
    return float(np.linalg.slogdet(frame)[1]) / len(frame)


def _line_search(
    solve: Callable[[float], _Solution | None], family: Family, rate: float | None, precision: float
) -> _Solution | None:
    """Over the binary logarithm of 1 - rate: by strides of 2 to the first solution, then by halves of that."""

    @cache
    def at(power: float) -> _Solution | None:
        return solve(1 - 2.0**power) if power < 0 else None

    def cost(power: float) -> float:
        return found.cost if (found := at(power)) else math.inf

    first = math.log2(family.rate / 2)
    starts = [] if rate is None else [math.log2(1 - rate)]
    starts += [first - 2 * k for k in range(SETTINGS.rate_strides)]
    if (power := next(filter(at, starts), None)) is None:
        return None
    stride = 1.0
    while stride >= precision:
        better = (trial for trial in (power + stride, power - stride) if cost(trial) < (1 - 1e-3) * cost(power))
        power, stride = (moved, stride) if (moved := next(better, None)) is not None else (power, stride / 2)
    return at(power)


def _solve(setting: UncertainSetting, rate: float | None, fixed_level: float | None = None) -> _Solution | None:
    return with_enough_margin(partial(_attempt, setting, rate, fixed_level))


def _attempt(
    setting: UncertainSetting, rate: float | None, fixed_level: float | None, margin: float
) -> tuple[_Solution | None, float]:
    program, n = Program(setting.scales), len(setting.states)
    lyapunov = setting.unknown(program)
    setting.positive(program, lyapunov - Polynomial.quadratic(np.eye(n)), 0.0)
    cost = level = program.scalar()
    if fixed_level:
        program.require_zero(level - fixed_level)
        above = program.polynomial(monomials_in(setting.states, 2, 2))
        setting.positive(program, above - lyapunov, 0.0)
        cost = above.mean(np.eye(n))
    if rate is None:
        conditions = {"decrease": setting.vanishing(program, lyapunov - setting.after(lyapunov), margin)}
    else:
        target = rate * lyapunov + (1 - rate) * level - setting.after(lyapunov)
        conditions = {"contracts": setting.vanishing(program, target, margin)}
    unknowns = program.maximise(-cost, setting.solver)
    price, height = (float(each.at(unknowns).coefficients.sum()) for each in (cost, level))
    found = _Solution(price, lyapunov.at(unknowns), height, rate, conditions, unknowns)
    is_positive = np.linalg.eigvalsh(setting.matrices(found.lyapunov)).min() > 1 / _CLEAR**2
    return found if is_positive and height > 0 else None, min(each.slack(unknowns) for each in conditions.values())


def _invariant(setting: UncertainSetting, solution: _Solution, height: float, is_local: bool) -> Invariant:
    """V is divided by the height."""
    lifting, n = setting.lifting, len(setting.states)
    lyapunov, size = solution.lyapunov * (1 / height), math.sqrt(height)
    level = min(solution.level / height, 1.0)
    matrices = setting.matrices(lyapunov)
    middle = matrices.mean(axis=0)
    ratios = np.array([eigvalsh(matrix, middle) for matrix in matrices])
    shape = lifting.chart.frame @ np.linalg.inv(np.linalg.cholesky(middle)).T
    inner, outer = shape / math.sqrt(ratios.max() * _CLEAR), shape / math.sqrt(ratios.min() / _CLEAR / level)
    if solution.rate is None:
        forms = {"positive": lyapunov}
    else:
        forms = {"next": lyapunov - level * gauge(lifting, outer).as_floats()}
    if is_local:
        forms["start"] = gauge(lifting, inner).as_floats() - lyapunov
        forms["domain"] = lyapunov - Polynomial.quadratic(np.eye(n))
    proofs = {name: each.proof(solution.unknowns, 1 / height) for name, each in solution.conditions.items()}
    proofs |= {name: setting.prove_positive(form, size) for name, form in forms.items()}
    return Invariant((Stage(lifting.chart, lyapunov, proofs, solution.rate, level),), inner, outer)
