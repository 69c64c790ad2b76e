"""The wording of a result's reason: what stood in the way, and what to try."""

from __future__ import annotations

from torch_sa._shared import Floats
from verify._model.names import show
from verify._search.linearisation import Linearisation
from verify._search.state import Search

# Eigenvalues of a defective matrix are only this accurate.
_ON_THE_CIRCLE = 1e-7
_RETRAIN = "retrain the controller, or pass another equilibrium"
OUT_OF_TIME = "the time limit was reached; raise time_limit to search further"
INTERRUPTED = "the search was interrupted"
NO_GLOBAL_CLAIM = "global stability is not tried under uncertainty, exact sampling or rounding"
CHATTER = (
    "the equilibrium lies on a switch, so the loop may chatter about it and never converge; "
    "reach proves a box that it settles in"
)


def no_equilibrium(guess: Floats) -> str:
    return f"no equilibrium was found near {show(guess)}; pass equilibrium= if you know one, or retrain the controller"


def unproved_equilibrium(fault: str) -> str:
    return f"the loop could not be examined at its equilibrium, which may not be isolated: {fault}; {_RETRAIN}"


def needs_flow(search: Search, method: str) -> str:
    if search.specification.model.is_plain:
        return f"{unproved_equilibrium(str(search.unproved_equilibrium))}, or try method='flow'"
    return (
        f"the {method} method cannot carry parameters, disturbances, noise, rounding or exact sampling, and a proof "
        "for the nominal plant would not answer the question; use method='flow' or 'auto'"
    )


def too_large(fault: str) -> str:
    return f"too large: {fault}"


def hopeless(linearisation: Linearisation) -> str | None:
    """Why no certificate can exist, if the linearisation shows it."""
    radius = linearisation.spectral_radius
    if linearisation.is_kinked or radius < 1 - 1e-12:
        return None
    return unstable(radius)


def no_core(is_uncertain: bool) -> str:
    claim = "the loop returns to for all the uncertain values" if is_uncertain else "the loop converges in"
    return f"no neighbourhood of the equilibrium was found that {claim}; the loop may be unstable, or only just stable"


def unstable(radius: float, parameters: Floats | None = None) -> str:
    """For a smooth loop whose linearisation has this spectral radius, of about 1 or more."""
    if radius > 1 + _ON_THE_CIRCLE:
        case = "" if parameters is None else f" for the parameters {show(parameters)}"
        return f"unstable equilibrium: the linearised loop has an eigenvalue of modulus {radius:.8g}{case}; {_RETRAIN}"
    return (
        "marginal equilibrium: the linearised loop has an eigenvalue of modulus 1, so it is unstable or converges "
        f"more slowly than any certificate here can show; {_RETRAIN}"
    )


def not_global(search: Search) -> str:
    if not search.loop.is_total:
        return "global stability was not tried, as the loop has a division, root or logarithm that may be undefined"
    if search.counterexample:
        return f"not globally stable, by a counterexample: {search.counterexample}"
    return "global stability was not proved at the degrees tried"


def stopped(search: Search, cause: str) -> str:
    failure = [f"solver failure: {search.failure}; try another solver"] if search.failure else []
    return "; ".join([cause, *failure, *([too_large(search.oversized)] if search.oversized else []), *search.remarks])


def finished(search: Search) -> str:
    """The reason after a search that ran its course."""
    if search.history:
        return stopped(search, "the search ended early" if search.failure else "the region stopped growing")
    if not search.is_plain:
        if search.specification.model.is_plain and search.obstacle != CHATTER:
            return unproved_equilibrium(str(search.unproved_equilibrium))
        return stopped(search, search.obstacle or f"the checker refuses a step of the proof: {search.rejection}")
    if search.oversized:
        return too_large(search.oversized)
    if counterexample := search.linearisation.close_counterexample:
        return f"counterexample close to the equilibrium: {counterexample}; {_RETRAIN}"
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
