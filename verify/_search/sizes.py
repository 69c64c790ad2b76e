"""The sizes of loop beyond which no method is begun."""

from __future__ import annotations

from verify._check.engine.lowering.program import MOST_DISTURBANCES, MOST_STATES
from verify._model.loop import ClosedLoop


def too_large(loop: ClosedLoop) -> str | None:
    """The reason, if the loop is beyond a limit."""
    counts = {
        "states of the plant": loop.n_plant_states,
        "delayed inputs": loop.n_delayed,
        "states of the controller": loop.n_states - loop.n_plant_states - loop.n_delayed,
        "parameters": len(loop.parameters),
    }
    if (total := sum(counts.values())) > MOST_STATES:
        parts = ", ".join(f"{kind}: {count}" for kind, count in counts.items() if count)
        advice = "sample more slowly, so that the delay has fewer steps" if loop.n_delayed else "use a smaller model"
        return (
            f"too large: the loop has {total} states and parameters ({parts}), and the limit is {MOST_STATES}; {advice}"
        )
    if (count := len(loop.disturbances)) > MOST_DISTURBANCES:
        return (
            f"too large: the loop has {count} disturbances, noises and rounding errors, and the limit is "
            f"{MOST_DISTURBANCES}; use a smaller controller or fewer disturbances"
        )
    return None
