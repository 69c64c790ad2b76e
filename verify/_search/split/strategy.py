"""The split method's rounds: a richer W or more steps, whichever the samples favour, while the region can grow."""

from __future__ import annotations

import math
from functools import cache, partial

import numpy as np

from torch_sa._shared import Polynomial
from verify._check.arithmetic.modes import single_threaded_blas
from verify._search.split.fitting import PLANE, Fit, require_room
from verify._search.split.refining import Refinement, refine
from verify._search.split.survey import Survey, survey
from verify._search.state import Search

_HIGHEST_DEGREE, _MOST_MONOMIALS = 12, 220
_MORE_STEPS, _MOST_STEPS = 4, 16
# A round must predict this factor in volume. More steps make `contains` dearer, so they must beat a degree by it too.
_LEAST_GAIN = 1.02
_PASSES = 6
# A first fit that leaves much out is proved at once only if it predicts so many times the region at hand.
_WORTH_PROVING = 10.0
# One that predicts less than this share of what converges gets only one pass before richer ones have been tried.
_MEAGRE = 0.02
# The rest of the time is for the check, which tests only the last of the cells.
_REFINING_SHARE = 0.7


def search_by_splitting(search: Search) -> float:
    """Find as large a region as the time allows. Returns its share of what converges in simulation."""
    found = None
    with search.stage("simulating to find where the loop converges"), single_threaded_blas:
        require_room(len(search.bounds), search.degree or 2)
        if found := survey(search):
            search.report(f"about {found.volume:.4g} converges in simulation")
            _rounds(search, found)
    return max(search.volume, 0) / found.volume if found else 0.0


def _rounds(search: Search, found: Survey) -> None:
    n = len(found.frame)
    ball, richer = Polynomial.quadratic(np.eye(n)), cache(partial(_richer, search, found))
    fits = _fitted(search, found, [(search.degree or 2, 1)], ball)
    predicted = fits[0].predicted_volume
    can_wait = predicted < min(_WORTH_PROVING * search.volume, found.volume / 2)
    if can_wait or (predicted < _MEAGRE * found.volume and _prove(search, fits[0], passes=1)):
        fits += richer(fits[0])
    while fits:
        fewest = min(fit.steps for fit in fits)
        fits.sort(key=lambda fit: -fit.predicted_volume / _LEAST_GAIN ** (fit.steps > fewest))
        fit, held = fits[0], search.volume
        for rank, contender in enumerate(fits):  # the runner-up gets its turn if the favourite falls well short
            before = search.volume
            if contender.predicted_volume > _LEAST_GAIN ** (1 + 5 * rank) * before:
                search.predict(contender.predicted_volume)
                in_time = _prove(search, contender)
                fit = contender if search.volume > before else fit
                if not in_time and search.volume == before > 0:
                    search.remarks.append(f"the cells for {contender} needed more time; raise time_limit for them")
                    return
        if search.volume * _LEAST_GAIN > found.volume:
            return
        # Richer fits aim at all that converges. Without a gain so far, they promise only to rise as the last did.
        rise, predicted = fit.predicted_volume / predicted if predicted else 1.0, fit.predicted_volume
        search.predict(found.volume if search.volume > held else min(rise * predicted, found.volume))
        fits = list(richer(fit))


def _richer(search: Search, found: Survey, fit: Fit) -> list[Fit]:
    """The fits with more steps, and with a higher degree."""
    n = len(found.frame)
    more = _MORE_STEPS if n <= PLANE or fit.steps == 1 else 2
    options = [(fit.degree, more * fit.steps)] if fit.steps < _MOST_STEPS else []
    if not search.degree and fit.degree < _HIGHEST_DEGREE and math.comb(n + fit.degree + 2, n) <= _MOST_MONOMIALS:
        options.append((fit.degree + 2, fit.steps))
    return _fitted(search, found, options, fit.start)


def _fitted(search: Search, found: Survey, options: list[tuple[int, int]], start: Polynomial) -> list[Fit]:
    """A fit for each degree and number of steps."""
    fits = list(search.workers.map(lambda option: Fit(search, found, *option, start), options))
    for fit in fits:
        search.report(f"a fit of {fit} predicts a volume of {fit.predicted_volume:.4g}")
    return fits


def _prove(search: Search, fit: Fit, passes: int = _PASSES) -> bool:
    """Refine the cells and offer the result, refitting W while they find it false. False if time ran short."""
    reached, faults = 0.0, fit.candidate.frame[:0]
    for _ in range(passes):
        if len(search.bounds) > PLANE:
            fit.falsify(faults)
        outcome = _refined(search, fit)
        stalled = reached / _LEAST_GAIN < outcome.volume < _LEAST_GAIN * reached
        if (
            outcome.is_cut_short
            or stalled
            or not len(outcome.faults)
            or _LEAST_GAIN * outcome.volume > fit.predicted_volume
        ):
            break
        reached, faults = outcome.volume, outcome.faults
        fit.refit(faults)
    return not outcome.is_cut_short


def _refined(search: Search, fit: Fit) -> Refinement:
    """Offer the cells whenever their time is up, and go on with them while that gains."""
    for outcome in refine(search, fit.candidate, _REFINING_SHARE):
        before = search.volume
        if outcome.certificate and outcome.volume > before:
            count = np.count_nonzero(outcome.certificate.cuts == 0)
            search.offer(outcome.certificate, f"split into {count} cells, {fit}")
        if search.volume <= max(_LEAST_GAIN * before, 0):
            break
    return outcome
