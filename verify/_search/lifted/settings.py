"""The lifted method's constants. Each is a round guess, unless its note gives a derivation or a benchmark case."""

from __future__ import annotations

from dataclasses import dataclass

from verify._work import SECOND


@dataclass(frozen=True)
class Settings:
    # Which programs run
    small_block: int = 40  # with more states and neurons, Clarabel takes over a second, so the sectors go first
    largest_lure: int = 20  # states and neurons; exact arithmetic grows with about the fifth power
    few_states: int = 6  # beyond this, their squares would dominate the Gram basis
    most_work: float = 300 * SECOND  # for a stage, unless the caller asks for its degree; the default time limit
    most_products: int = 5000  # of two linear facts
    most_terms: int = 500_000  # in those products
    largest_definition: float = 1e3  # cancelling by a definition multiplies the solver's error by its size
    named_equilibria: int = 3  # that a failed global proof tries to confirm
    slope_flips: int = 200  # from each side, in the search for slopes that destabilise
    mixed_corners: int = 2  # of the uncertain values' ranges, examined beside the middle, the lowest and the highest
    corner_work: float = 0.4 * SECOND  # for the simulation at each
    # The bisection for a first region
    trials: int = 16
    precision: float = 1.1  # a factor in the dilation
    largest_dilation: float = 1e6
    reframings: int = 3  # of the sectors' ellipsoid
    # The alternation
    rounds: int = 40
    steps: tuple[float, ...] = (1.0, 0.7, 0.3)  # of the line search, as shares of the way to problem B's region
    least_gain: float = 0.002  # the share of the volume that a round must add ...
    least_coupled_gain: float = 0.02  # ... and with the dearer, coupled basis
    coupled_starts: tuple[float, ...] = (0.999, 0.96, 0.85, 0.6)  # dilations of the quadratic region
    widest_trust: float = 3.0  # in levels of q above 1
    narrowest_trust: float = 0.02
    difference_step: float = 0.02  # in q, for the sectors' sensitivity
    # Ellipsoids under uncertainty
    thinnest: float = 1e-2  # the first guess's shortest axis, beside its longest
    least_excursion: float = 1e-9  # in units of the linearisation's frame
    first_region: float = 1 / 64  # in the same units; about smaller excursions, a region is first tried at this size
    cheap_block: int = 20  # up to this size the rate is found finely, which gains a few per cent
    rate_strides: int = 6  # each quarters 1 - rate
    settling_share: float = 0.7  # of a region's level; at its very edge the stages would gain next to nothing
    most_stages: int = 12
    least_narrowing: float = 0.01  # the share of the mean radius that a stage must take off
    inflation: float = 1.15  # of each domain, on the way up to an invariant ellipsoid
    inflations: int = 6
    tight_gain: float = 0.01  # the search ends so near the linearisation's gain
    # Room for the solver's error
    fixed_margin: float = 2e-5  # where a level or a gain is optimised
    margin_trials: int = 3
    margin: float = 1e-5  # of problem B's Gram matrices
    margin_precision: float = 0.1  # problem A needs only its margin's sign
    margin_share: float = 0.02  # of the best margin, which the largest sublevel set must keep
    below_the_level: float = 0.995
    clearance: float = 1e-3  # of a region from its domain's faces
    proposal_clearance: float = 2e-4  # the same in problem B


SETTINGS = Settings()
