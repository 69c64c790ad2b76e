"""The wording of a result's reason: what stood in the way, and what to try."""

from __future__ import annotations

import math

import numpy as np

from torch_sa._shared import Floats
from verify._check.lifted.uncertain_loop import not_carried
from verify._model.loop import ClosedLoop
from verify._model.names import show
from verify._runtime.outcome import Finding, Reason, joined
from verify._search.instability import Spectrum, spectrum_at
from verify._search.linearisation import Linearisation
from verify._search.state import Search

_RETRAIN = "retrain the controller, or pass another equilibrium"
_HORIZON = "reach with steps= proves limits over a horizon, and needs no convergence"
_NEARLY_MEETING = (
    "if it lies on a switch whose branches should meet, they may miss by rounding, so write that with min and max, or "
    "as a table"
)
OUT_OF_TIME = "the time limit was reached"
INTERRUPTED = "the search was interrupted"
UNFINISHED = "the search had not ended"
ENDED = "the search has ended, so more time would not help"
STUCK = "some cells could not be proved however finely they were cut; a limit may be met exactly"
TOO_SHORT = "the search was too short to show how its result grows, so raise time_limit"
BEFORE_A_RETRY = "the box is yet to be tried again after the sweeps, so raise time_limit"
BEFORE_THE_MAP = "a cell map is still being sought, so more time may help"
CENTRE_FAILS = "even the tube from the centre alone fails, so more time is unlikely to help"
NO_QUICK_TERMINAL_SET = (
    "the quick tries at a terminal set have all failed, so more time may not help; add damping, or narrow what is "
    f"uncertain; {_HORIZON}"
)
STABILISE = "ask about a smaller box, or retrain the controller for this one with training.stabilise"
ENLARGE = "training.enlarge_region retrains the controller for a larger region"
QUANTISED = (
    "the loop is quantised, and is not seen to converge within a step of the equilibrium, though it would without "
    "the quantiser; reach proves a box that it settles in"
)
CHATTER = (
    "the equilibrium lies on a switch, so the loop may chatter about it and never converge; "
    "reach proves a box that it settles in"
)
CYCLES = (
    "in simulation the loop stays bounded but keeps moving, as on a limit cycle or with a counter; "
    "reach with converge=False proves limits for ever, and needs no equilibrium"
)
CONSERVED = (
    "in simulation a small push is neither damped nor amplified, as with a conserved quantity or a very slow mode, and "
    "a proof for all time needs the loop to damp its errors; if a state or a sum of states is constant, make it a "
    f"parameter; {_HORIZON}"
)
CELLS_SPREAD = f"on the finest grid tried, the cells spread far beyond where simulation goes; {_HORIZON}"


def cell_fails(centre: str, has_limits: bool) -> str:
    causes = "a limit may be very near, or " * has_limits + "the loop may be undefined or jump too often on its way"
    return f"on the finest grid tried, the cell at {centre} is not proved{' to keep the limits' * has_limits}; {causes}"


def too_many_cells(count: int) -> str:
    return f"the cell map has not closed with {count} cells; {_HORIZON}"


def drifts(name: str, steps: int) -> str:
    return (
        f"in simulation, {name} has not settled into a range after {steps} steps, and a proof for all time needs every "
        f"state to stay bounded; it may only be slow, but if it grows without end, wrap or drop it; {_HORIZON}"
    )


def ask_less(has_horizon: bool) -> str:
    return "ask about a smaller box" + " or fewer steps, or loosen a limit" * has_horizon


def simulated(tried: int, failed: int, failure: str = "fail") -> str | None:
    seen = "were" if failed > 1 else "was"
    return f"of {tried} simulated trajectories, {failed or 'none'} {seen} seen to {failure}" if tried else None


def widened(subject: str, sources: list[tuple[str, float]]) -> str | None:
    """`sources` has each one's share, the largest first. A second is named if it comes near."""
    named = [f"{name} ({share:.0%})" for name, share in sources[:2] if share >= sources[0][1] / 3]
    return f"to first order, {subject} is widened most by {', and then by '.join(named)}" if named else None


def failed_cell(step: int, fate: str, sources: list[tuple[str, float]]) -> str:
    return joined(f"at step {step}, the tube of one failed cell {fate}", widened("it", sources))


def whole_box_within(factor: float) -> str:
    times = f"{max(math.ceil(factor), 2)} times the work"
    return f"at the rate so far the whole box needs about {times}, so raise time_limit, and pass resume="


def whole_box_beyond(factor: float, share: float, remedy: str) -> str:
    return (
        f"at the rate so far {factor:g} times the work would prove about {min(share, 0.99):.2g} of the box, so more "
        f"time is unlikely to prove all of it; {remedy}"
    )


def still_growing(subject: str, gain: float | None) -> str:
    growth = "was first found" if gain is None else f"grew by {gain:.0%}" if gain < 1 else "more than doubled"
    return f"{subject} {growth} in the last half of the work, so raise time_limit, and pass resume="


def hardly_growing(subject: str, gain: float, remedy: str | None) -> str:
    growth = f"grew by only {gain:.1%}" if gain >= 5e-4 else "all but stood still"
    return joined(f"{subject} {growth} in the last half of the work, so more time may add little", remedy)


def no_equilibrium(guess: Floats) -> str:
    return f"no equilibrium was found near {show(guess)}; pass equilibrium= if you know one; {_HORIZON}"


def unproved_equilibrium(search: Search) -> str:
    cause = f"which may not be isolated: {search.unproved_equilibrium}"
    return joined(
        f"the loop could not be examined at its equilibrium, {cause}",
        _NEARLY_MEETING if search.specification.model.has_jumps else None,
        _HORIZON,
    )


def needs_flow(search: Search, method: str) -> str:
    model = search.specification.model
    obstacle = (
        not_carried(model) if method == "lifted" else "parameters, disturbances, noise, rounding or exact sampling"
    )
    if model.is_plain or not obstacle:
        return f"{unproved_equilibrium(search)}; or try method='flow'"
    return (
        f"the {method} method cannot carry {obstacle}, and a proof for the nominal plant would not answer the "
        "question; use method='flow' or 'auto'"
    )


NO_ELLIPSOID = (
    "no ellipsoid was found that the loop is proved to stay in for all the uncertain values; narrow their ranges, "
    "widen any bounds, or try method='flow'"
)


def too_large(fault: str) -> str:
    return f"too large: {fault}"


def hopeless(linearisation: Linearisation) -> str | None:
    """Why no certificate can exist, if the linearisation shows it."""
    if linearisation.is_kinked or linearisation.spectral_radius < 1 - 1e-12:
        return None
    if spectrum := spectrum_at(ClosedLoop.of(linearisation.loop.graph), linearisation.loop.equilibrium, np.zeros(0)):
        return not_contracting(spectrum)
    return strays(linearisation)


def strays(linearisation: Linearisation) -> str | None:
    found = linearisation.close_counterexample
    return found and Reason(f"counterexample close to the equilibrium: {found}; {_RETRAIN}", Finding.STRAYS)


def not_contracting(spectrum: Spectrum, parameters: str = "") -> str:
    """For a differentiable loop whose spectral radius is about 1 or more, with these values of any parameters."""
    loop = f"for {parameters}, " * bool(parameters) + "the linearised loop has an eigenvalue of modulus"
    if spectrum.is_unstable:
        remedy = "retrain the controller, or narrow the ranges" if parameters else _RETRAIN
        finding = Finding.UNSTABLE_FOR_SOME if parameters else Finding.UNSTABLE
        return Reason(f"unstable equilibrium: {loop} {spectrum.radius:.8g}; {remedy}", finding)
    return (
        f"marginal equilibrium: {loop} 1, to within {spectrum.error:.0e}, and a certificate needs exponential "
        f"convergence. The equilibrium may be one of many, as when a position is not fed back; {_HORIZON}"
    )


def equilibrium_lost(parameters: str) -> str:
    return (
        f"no equilibrium was found for {parameters}, by continuation from the nominal one; an input may be at its "
        f"limit there; {_HORIZON}"
    )


def no_terminal_set(is_uncertain: bool) -> str:
    claim = "is proved to return to for all the uncertain values" if is_uncertain else "is proved to converge in"
    return f"no neighbourhood of the equilibrium was found that the loop {claim}; {_HORIZON}"


def limit_at_the_equilibrium(fault: str, place: str, state: Floats, parameters: str = "") -> str:
    return Reason(
        f"{fault} {place} the equilibrium {show(state)}{f' for {parameters}' * bool(parameters)}, and a proof for all "
        f"time needs room about it; change that limit, or pass another equilibrium; {_HORIZON}",
        Finding.LIMIT,
    )


def limit_near_the_excursions(fault: str) -> str:
    return Reason(
        f"no terminal set was found: {fault} within the box about the loop's lasting excursions, where a proof for "
        f"all time must end; widen that limit, or narrow what is uncertain; {_HORIZON}",
        Finding.LIMIT,
    )


def undefined_requirement(name: str, state: Floats, step: int) -> str:
    return Reason(
        f"the requirement on {name} is undefined at {show(state)}, which simulation reaches at step {step}; "
        "write it so that it is defined wherever the loop goes",
        Finding.LIMIT,
    )


def undefined_step(state: Floats, step: int) -> str:
    return f"in simulation, the loop's step from {show(state)}, at step {step}, is undefined or overflows"


def not_global(search: Search) -> str:
    if not search.loop.is_total:
        return "global stability was not proved, as the loop has a division, root or logarithm that may be undefined"
    if search.counterexample:
        return f"global stability was not proved, as there is a counterexample: {search.counterexample}"
    if search.unstable_slopes:
        return f"global stability was not proved, and sectors alone cannot prove it: {search.unstable_slopes}"
    return "global stability was not proved at the degrees tried"


def no_global_claim(model: ClosedLoop, found: str | None) -> str:
    """For a loop that is not plain. `found` is what stands in the way, if that is known."""
    if model.rates is not None or model.n_roundings:
        return f"a proof from every state is not tried with {not_carried(model)}"
    return "nothing is proved from every state: " + (
        found
        or "that needs a quadratic V for the neurons' sectors, or a stable linear loop with bounded terms and a proof "
        "from all of its absorbing box"
    )


def stopped(search: Search, cause: str) -> str:
    failure = [f"solver failure: {search.failure}; try another solver"] if search.failure else []
    return joined(cause, *failure, search.oversized and too_large(search.oversized), *search.remarks)


def finished(search: Search) -> str:
    """The reason after a search that ran its course."""
    if search.history:
        return stopped(search, "the search ended early" if search.failure else "the region stopped growing")
    if not search.is_plain:
        if search.specification.model.is_plain and search.obstacle != CHATTER:
            return unproved_equilibrium(search)
        if search.oversized and search.obstacle == NO_ELLIPSOID:
            return joined(too_large(search.oversized), "try method='flow'", *search.remarks)
        return stopped(search, search.obstacle or f"the checker refuses a step of the proof: {search.rejection}")
    if search.oversized:
        return too_large(search.oversized)
    if counterexample := strays(search.linearisation):
        return counterexample
    if search.failure:
        return f"solver failure: {search.failure}; try another solver, such as solver='SCS' or 'CLARABEL'"
    if search.obstacle:
        return search.obstacle
    if search.rejection:
        return f"the solver's answer did not pass the checker: {search.rejection}; try another solver or degree"
    return (
        "degree too low: no Lyapunov function was found at the degrees tried, and simulation shows no counterexample; "
        "try a higher degree, another method or a longer time_limit"
    )
