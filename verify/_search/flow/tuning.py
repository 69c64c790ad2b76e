"""The flow method's constants. Each is a round guess, unless its note gives a derivation or a benchmark case."""

from __future__ import annotations

from dataclasses import dataclass

from verify._work import SECOND


@dataclass(frozen=True)
class Tuning:
    # Simulation and integration
    integration_error: float = 2e-3  # in one step, as a share of the motion in it
    centre_width: float = 0.04  # of the centre's own tube over a horizon, as a share of the trajectories' spread
    most_substeps: int = 2**14
    finer: int = 4  # times the substeps, where integration keeps a cell from being proved
    most_refinements: int = 3
    nudge: float = 1e-6  # for central differences: about the cube root of float64's precision
    vast: float = 1e3  # a bound beyond so many times the equilibrium's size may only stand for infinity
    overshoot: float = 10.0  # a state that starts at a point and moves so many times as far is scaled by that
    scenarios: int = 64  # trajectories that show the lasting excursions
    excursion_steps: int = 2000
    # Falsification
    population: int = 256
    steps_each_trial: int = 100  # a time constant of k times this thins it k + 1 times, if there are no limits
    parents: int = 16
    generations: int = 24
    least_descent: float = 0.03  # of the least margin, in two generations
    free_steps: int = 256  # after which the disturbances repeat
    rays: int = 16  # from the centre to failing starts, with as many stops on each
    run_work: float = 4 * SECOND  # for the first population; later ones get twice its, or a quarter of all work
    breeding_work: float = 10 * SECOND
    before_breeding: float = 4.0  # times the first population's work, for a proof over a horizon; breeding takes more
    # The terminal set
    cone_sizes: tuple[float, ...] = tuple(2.0**-k for k in range(5, 30, 6))
    margins: tuple[float, ...] = (1.08, 1.3, 2.0, 4.0)  # of its box, over the excursions
    least_size: float = 2.0**-26  # the square root of float64's precision
    near: float = 0.01  # of the scales; a simulation that comes so near has arrived
    tubes: tuple[int, ...] = (1, 200, 20_000)  # for each size, pass by pass
    returning: float = 16.0  # time constants, within which a disturbed tube must be back in its box
    long_pass: float = 8 * SECOND  # for the last of those passes at first
    spare_work: float = 20 * SECOND  # for a contraction or a narrower ultimate bound, where neither is needed
    slack: float = 0.002  # of the stated ultimate bound over the proved one, so that another processor confirms it
    negligible: float = 1e-7  # of the scales; such an ultimate bound is not narrowed
    time_constants: tuple[float, ...] = (8, 2, 0.5)  # after which the ultimate bound is taken
    narrowing_cells: int = 2000
    idle_rounds: int = 4  # in a row, each of which narrows it by less than ...
    least_narrowing: float = 0.003  # ... this share
    near_a_face: float = 0.02  # of its width; the cells that come so near are cut
    # The terminal set by small gain
    least_detail: int = 8  # knots in an octave of time; they are doubled while ...
    most_sag: float = 0.25  # ... the gaps take this share of a signal's room, or ...
    most_blur: float = 0.01  # ... add this share to its range
    most_detail: int = 256
    most_iterations: int = 40
    error_share: float = 0.3  # of a signal's whole range, which counts in place of the disturbances' part if it is more
    least_room: float = 0.002  # of a range's width, so that another processor confirms it
    ample_level: int = 3  # a piece with less room is halved, while there are at most ...
    few_pieces: int = 32  # ... so many; and one with none, up to ...
    most_pieces: int = 256
    most_narrowings: int = 24
    worth_narrowing: float = 0.005  # of the ultimate bound, for another round
    worth_halving: float = 0.02  # of it; once a round gains less, the pieces are halved if that gains twice as much
    halving_work: float = 6 * SECOND  # of narrowing, beyond which no piece is halved; each check repeats it
    sharp: float = 1.1  # times the linearised loop's ultimate bound; beyond that a box that returns is tried too, ...
    rival_work: float = 6 * SECOND  # ... for so much work, and taken if ...
    narrower: float = 0.95  # ... its ultimate bound is at most this share
    many_states: int = 7  # from which a few cuts hardly help a box or its cones, so small gain comes first
    # A core within another method's region
    ample_region: float = 0.25  # of the scales, in the mean over its sides
    landing_work: tuple[float, float] = (4 * SECOND, 60 * SECOND)  # after which one is taken: an ample one, and any
    landing_room: float = 2.0  # times the ball about the box of the scales
    most_shrinkings: int = 40  # of the region's bounds, until they keep the limits
    landing_boxes: tuple[float, ...] = (1, 4 / 3, 2, 4)  # times the largest cube in the region; each is paved with ...
    landing_nodes: int = 2048  # ... at most so many nodes
    # The cubes about it
    cube_factors: tuple[float, ...] = (64.0, 8.0, 2.0, 1.25)
    steepest: int = 8  # power of a cell's size with which the cells of a box grow fewer; about 10 for the Crazyflie
    steeper: int = 3  # times that under a disturbance, which cutting does not narrow; about 25 for quadrotor_real
    resolution: float = 1.015  # factor to which the widest boxes of two settings are compared
    smallest_trial: float = 2.0**-7  # of those boxes, as a share of the first
    fast_loop: float = 150  # steps in a time constant, or a horizon, from which merging is taken to compound
    leap: float = 0.04  # to begin with; deployed/crazyflie_1000hz takes least work from 0.025 to 0.04
    least_leap: float = 0.01
    most_generators: int = 768
    # Branch and bound
    error_ratio: float = 3.0  # a tube is given up once its remainder is so many times its linear part
    thinnest: float = 2.0**-30  # side of a cell, as a share of the whole box's
    most_nodes: int = 2**22  # about 0.2 GB
    round_work: float = 2 * SECOND  # the most that is lost when a search is stopped
    probes: int = 16  # cells or samples that are tried for many
    worth_retrying: float = 0.05  # the share of those that must hold
    hint_cuts: int = 3  # of a hinted cell that fails
    telling: int = 64  # fewer cells or trajectories say little of a share
    # Ever larger boxes
    growth: float = 4.0  # in work, from one box to the next, so that all before cost a third of the last
    least_work: float = 2 * SECOND  # for a box
    largest: float = 1e4  # box, in units of the scales
    # Those of `reach`
    shrinking: float = 0.7  # on the way to a box that one cell proves
    next_box: float = 1.5  # times the work of all before it; that loses least, on average, when a search is stopped
    overrun: float = 1.5  # a box is left if it would take more than so many times its planned work, and ...
    stretch: float = 2.0  # ... the last one, which nothing follows, so many
    other_way: float = 0.5  # of the planned work, for a box that is cut another way than the last
    far_beyond: float = 8.0  # times that, and its work is estimated no further
    least_step: float = 1.002  # from one box to the next
    generation: tuple[int, int] = (8, 128)  # the fewest and most cells of each that are tried for an estimate, with ...
    generation_share: float = 0.01  # ... about this share of the planned work
    before_recursion: float = 0.8  # of the share at which a point fails; then tubes are to end in the box's own cells
    below_the_ceiling: float = 0.99  # a box this near to one that fails is not grown
    near_a_failure: float = 0.95  # and one this near is worth no sweeps
    gain: float = 1.05  # a box that grows by less while the work doubles has stopped growing
    when_refuted: float = 8 * SECOND  # for the box that is left
    between_tries: float = 8 * SECOND  # the least work of sweeps before the box is tried again
    swept_size: float = 4.0  # times the initial box
    # Cell maps
    survey_work: float = SECOND  # after which the simulated time is not doubled again
    steady: float = 0.05  # of a state's simulated range; less counts as no change
    first_level: int = 2  # a level has about 2 to its power of cells across that range
    parameter_level: int = 4  # beyond which a parameter's range is cut, since it is not blurred at a tube's end
    last_level: int = 30
    spread: float = 2.0  # times that range, beyond which cells are taken to spread without end
    most_map_nodes: int = 2**21  # about 1 GB
    before_doubt: float = SECOND  # after which simulation looks harder for what is in the way
    many_timed_steps: int = 300  # beyond which the map tries not to tell them apart
    below_a_failure: float = 0.9  # of the least share of the box that fails in simulation
    finer_grids_work: float = SECOND  # for finer grids once the box is proved
    # Why a question is undecided
    explaining: float = 0.05  # the most that it may take to explain a failed cell, as a share of all work before
    within_reach: float = 30.0  # times the work so far; more time is advised for a box that takes no more
    # Those of `verify`. Shares are of the simulated trajectories that stay in the box.
    enough: float = 0.7  # to leave a box for a larger one
    nearly_all: float = 0.998  # to look at the last box with new samples, of which ...
    done: float = 0.996  # ... this share ends the search
    complete: float = 0.98  # and so does this, after ...
    polishing: float = 60 * SECOND  # ... so much work
    least_gain: float = 0.002  # from a larger box, new samples or a sweep
    fewest_samples: int = 2**10
    final_samples: int = 2**12  # of which `done` leaves 16
    most_samples: int = 2**16
    sampling_share: float = 0.25  # of the cells' work, for more samples; or ...
    cheap_work: float = SECOND  # ... so much
    most_draws: int = 32  # to find starts within the bounds
    thread_samples: int = 2048  # the fewest that are worth a thread
    at_rest: int = 4  # starts with the controller at rest, for each other
    safe_share: float = 0.2  # of a covered box, into which trajectories are not followed
    inherited: float = 0.2  # of its parent's weight, since samples are few among small cells
    band: float = 8.0  # a round takes the cells within this factor of the heaviest
    stalled: int = 4  # times the cells with no gain, before the samples themselves are tried
    front: int = 3  # the most points that a sample at a sweep's front still needs
    sweep_rounds: int = 16  # so that a sweep's later cells can rest on its earlier ones
    before_sweeps: float = 4 * SECOND
    slow_gain: float = 0.5  # sweeps begin if as much work again would add less; uncertain/mpc_disturbed needs them
    trailing_share: float = 0.2  # of the leader's work
    between_offers: int = 12  # times the work of measuring the region, which so takes under a tenth


TUNING = Tuning()
