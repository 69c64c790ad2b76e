"""Linear systems of python-control and SciPy, known by their attributes alone."""

from __future__ import annotations

from typing import Any

from verify._model.numbers import floats


def period(system: Any) -> float | None:
    """The length of a discrete system's step, if it gives one."""
    return None if isinstance(system.dt, bool) or not system.dt else float(system.dt)


def require_usable(system: Any) -> None:
    """Refuse all but a state-space system without feedthrough."""
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        if hasattr(system, "num") or hasattr(system, "zeros"):
            raise TypeError(
                "a transfer function has no states to certify a region of; "
                "choose them with control.ss(system), or SciPy's system.to_ss()"
            )
        raise TypeError(
            f"system must be a state-space object of python-control or SciPy, not a {type(system).__name__}; "
            "for matrices use Plant.linear"
        )
    if floats(system.D, "D").any():
        raise ValueError(
            "D must be zero: otherwise the controller's input depends on its own output in the same step. "
            "Add a state that delays the input or the measurement"
        )


def require_steps(system: Any, *, is_discretised: bool) -> None:
    """Refuse a system unless it is discrete, or is to be made so."""
    # SciPy marks continuous time by None. python-control marks it by 0, and by None leaves the choice open.
    if system.dt and is_discretised:
        raise ValueError(f"the system is discrete already (its dt is {system.dt}); pass no dt or discretisation")
    if not system.dt and not is_discretised:
        scheme = "zoh" if hasattr(system, "A") else "exact"
        raise ValueError(
            f"the system is in continuous time (its dt is {system.dt}); "
            f"pass a step and a scheme, as in dt=0.01, discretisation={scheme!r}"
        )


def state_names(system: Any) -> list[str] | None:
    """python-control's state labels, unless they are the ones that it makes up."""
    names = list(getattr(system, "state_labels", None) or ())
    return None if names == [f"x[{i}]" for i in range(len(names))] else names
