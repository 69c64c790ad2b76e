"""The split method's constants. Each is a round guess, unless its note gives a derivation or a benchmark case."""

from __future__ import annotations

from dataclasses import dataclass

from verify._work import SECOND


@dataclass(frozen=True)
class Settings:
    # The survey
    simulated_steps: int = 5000  # about six time constants of li_cartpole_tanh, the slowest case
    simulation_work: float = 2 * SECOND  # for one box
    boxes: int = 30
    largest_growth: float = 1e4  # of the box, over the linearisation's frame
    # The rounds
    highest_degree: int = 12  # the highest that `verify` accepts
    most_monomials: int = 220  # admits degree 6 in four states, which has 210
    most_steps: int = 16
    least_gain: float = 1.02  # the factor in volume that is worth a proof
    passes: int = 6  # of branch and bound and refitting, for one candidate
    worth_proving: float = 10.0  # a first fit that predicts so many times the best region does not wait for richer ones
    # The fit. Decreases are shares of the linearisation's.
    plane: int = 2  # up to so many states, cells find counterexamples sooner than descent does
    clearance: float = 0.005  # from the domain's faces, as a share of the way there
    height: float = 0.02  # how far above 1 W must be where it does not decrease
    least_decrease: float = 0.02
    most_decrease: float = 0.15  # beyond the plane, a slow loop must give up to this ...
    step_decrease: float = 1e-3  # ... so that W falls by about this share in a step
    ample_decrease: float = 0.2  # encouraged, since it lets the cells be larger
    decrease_at_equilibrium: float = 0.08
    softness: float = 0.3  # of the count of converging samples with W > 1
    penalties: tuple[float, ...] = (1e1, 1e2, 1e3, 1e4, 1e5, 1e6)
    iterations: int = 20  # for each penalty
    tests: int = 4  # on new samples
    thorough_tests: int = 10  # while the samples bear out less than `sound_level`
    sound_level: float = 0.8
    overlooked: int = 8  # counterexamples that a prediction ignores, since refitting usually removes a few
    most_added: int = 6000  # samples in one refit
    falsifications: int = 8  # twice as many in a thorough fit
    descents: int = 12
    thorough_descents: int = 40
    descent_starts: int = 192
    # Branch and bound
    cores: int = 10  # sizes of the core, each a quarter of the last
    few_cones: int = 10_000  # beyond this, a narrower core is cheaper: it costs only a few more shells of cells
    few_cells: int = 20_000  # progress is judged each time that the cells have doubled, from this many
    smallest_cell: float = 2.0**-12  # as a share of its distance from the equilibrium
    least_rise: float = 1.01  # of the level, for twice the cells
    interim_gain: float = 1.1  # the factor in volume that is worth checking unfinished cells
    below_a_fault: float = 0.995  # the level, as a share of W at a counterexample


SETTINGS = Settings()
