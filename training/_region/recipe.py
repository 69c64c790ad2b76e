"""From a controller to one with a larger checked region, or with a global proof, in one call."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from torch import nn

from torch_sa._shared import Affine, Floats
from training._arrays import pairs, whole
from training._global.tuning import tune_globally
from training._imitation.modules import working_copy
from training._imitation.sampling import read_box, require_in_box
from training._imitation.task import check_plant, read_state
from training._interruption import Interrupted, ran_out_of_time, unproved, was_interrupted
from training._loop.environment import Environment
from training._loop.policy import read_policy
from training._region.tuning import NoGain, tune
from training._verification import answers, certifies, check_verification, rests_at
from verify import Plant, Result, verify
from verify._shared import in_cube, only_global, reporter

# Volumes come from numerical integration, so a smaller gain may be none.
_LEAST_GAIN = 1.02
_SLICE_SAMPLES = 2**14
# The box that the loop settles in may widen by this factor, and this share of the bounds.
_WIDER, _SPECK = 2.0, 1e-3
# Seconds. A search for a global proof that does not exist may take all of them, so the original first gets fewer.
_GLOBAL_TIME_LIMIT, _FIRST_LOOK = 60, 10
_ALREADY = "kept the original, as it is proved globally already"
_CUT_SHORT = f"; the original had only {_FIRST_LOOK} s, so a longer time_limit may prove it unchanged"
_STEPS, _GLOBAL_STEPS = 400, 2400
_MOST_FOR_CLARABEL = 80  # states and neurons; its work grows with their sixth power


@dataclass(frozen=True, eq=False, repr=False)
class Enlargement:
    """What `enlarge_region` returns.

    Attributes:
        controller: the tuned copy if it is the better one, and otherwise the module that was passed.
        result: the `Result` for `controller`.
        before: the `Result` for the module that was passed.
        reason: why this controller was chosen.
        tuned: the tuned copy even if it was not chosen, or after Ctrl-C the weights so far; None if there is none.
    """

    controller: nn.Module
    result: Result
    before: Result
    reason: str
    tuned: nn.Module | None = None

    @property
    def improved(self) -> bool:
        """Whether `controller` is the tuned one."""
        return self.result is not self.before

    def __repr__(self) -> str:
        return f"{self.result}\n  {'tuning':<12}{self.reason}"


def enlarge_region(
    controller: nn.Module,
    plant: Plant,
    *,
    bounds: Any = None,
    result: Result | None = None,
    steps: int | None = None,
    closeness: float = 0.1,
    equilibrium: Any = None,
    seed: int = 0,
    progress: bool | Callable[[str], None] | None = None,
    **options: Any,
) -> Enlargement:
    """Tune a copy of the controller so that more states converge inside `bounds`, or all do, and verify it.

    With `bounds`, the copy is trained together with a Lyapunov candidate, on the states at which that fails to
    decrease. It is returned only if its checked volume is over 2% larger, since volumes are numerical estimates.
    Ctrl-C during the last verification compares the best region checked so far.

    Without `bounds`, a controller that is proved globally is returned as it is. Any other network or REN is tuned
    until the loop meets the circle criterion, with the least change of its response that a local search finds. The
    copy is returned only if `verify` proves it globally. See docs/training.md#training-for-a-global-proof.

    The copy keeps its architecture and its equilibrium. If it is no better, or if tuning fails or is interrupted, the
    given controller is returned with its own result, and the copy as `tuned`.

    Args:
        controller: a module from the plant's output to its input. It is left untouched. If it has state, volumes
            are those of the plant's states that are proved from a controller state of zero.
        plant: the dynamics. Tuning and proofs cover its parameters, disturbances and noise.
        bounds: a finite (low, high) pair for each state: the box for tuning and for both verifications.
            Without them both verifications seek only a global proof, by default for at most 60 seconds each. Unless
            `time_limit` is given, the original first gets 10 seconds, and those 60 only if tuning fails.
        result: an earlier result for the controller. If it certifies exactly this loop, box, precision and equilibrium,
            it saves verifying the controller again; if not, it is ignored. Without `bounds`, it need not be
            certified.
        steps: how many steps Adam takes, by default 400; without `bounds`, the most that L-BFGS takes, by default 2400.
        closeness: the weight of staying near the given controller where that already converges. It is a penalty on the
            next state and no bound; raise it to keep more of the given response. It is not read without `bounds`.
        equilibrium, progress: as for `verify`. If the origin is outside `bounds`, the default is that of `result`.
        seed: fixes the tuned weights, given the original's result. Torch's global generator is seeded for the call, and
            restored after it.
        options: passed on to each call of `verify`, and checked first. So `time_limit` does not cover tuning.
    """
    report, original = reporter(progress, time.monotonic()), working_copy(controller)
    default_steps = _GLOBAL_STEPS if bounds is None else _STEPS
    steps, seed = whole(default_steps if steps is None else steps, "steps"), whole(seed, "seed", 0)
    if not (isinstance(closeness, Real) and 0 <= float(closeness) < math.inf):
        raise ValueError(f"closeness must be a finite number that is not negative, not {closeness!r}")
    if not (result is None or isinstance(result, Result)):
        raise TypeError(f"result must be what verify or load returned, not a {type(result).__name__}")
    check_plant(plant)
    if bounds is not None and equilibrium is None and result is not None and result.equilibrium is not None:
        sides = pairs(bounds, "bounds", infinite=True)[: plant.n_states]
        equilibrium = None if ((sides[:, 0] < 0) & (sides[:, 1] > 0)).all() else result.equilibrium[: plant.n_states]
    guess = read_state(equilibrium, plant)
    policy = read_policy(original, Environment(plant, guess).observe(guess), plant.n_inputs)
    box, centre = None if bounds is None else read_box(bounds, "bounds", plant, policy.n_memory), guess[0].numpy()
    if box is not None:
        require_in_box(guess, box, "bounds")
    whole_box = check_verification("enlarge_region", original, plant, centre, bounds, options)
    prove = _verify_globally if box is None else verify
    certify = partial(prove, plant=plant, bounds=whole_box, equilibrium=equilibrium, progress=report, **options)

    is_usable, is_cut_short = answers if box is None else certifies, False
    if result is not None and is_usable(result, original, plant, whole_box, centre, options.get("precision")):
        before = result
    else:
        brief = {"time_limit": _FIRST_LOOK} if box is None and "time_limit" not in options else {}
        try:
            ignored = "" if result is None else "the result is no proof for this loop and bounds; "
            report(f"{ignored}verifying the original")
            before = certify(original, **brief)
            is_cut_short = bool(brief) and ran_out_of_time(before)
        except KeyboardInterrupt:
            before = unproved(certify, original)
        if was_interrupted(before):
            return Enlargement(controller, before, before, "kept the original, as its verification was interrupted")
    if box is None and before.is_global:
        return Enlargement(controller, before, before, _ALREADY)

    tuned = change = None
    try:
        if box is None:
            tuned, change = tune_globally(original, plant, before, steps, seed, report)
            certify = partial(certify, solver=options.get("solver") or _accurate_solver(before))
        else:
            tuned = tune(original, plant, box, before, steps, float(closeness), seed, report)
        report("verifying the tuned controller")
        # With no change, the original meets the criterion as it is, so its search was too short or too coarse.
        after = certify(original if change == 0 else tuned)
        if change == 0 and after.is_global:
            return Enlargement(controller, after, after, _ALREADY)
        if box is None:
            growth = _made_global(before, after, change, whole_box) + _CUT_SHORT * is_cut_short
        else:
            growth = _growth(before, after, box, whole_box)
    except NoGain as verdict:
        cause = str(verdict)
    except KeyboardInterrupt as stop:
        tuned = stop.module if isinstance(stop, Interrupted) else tuned
        return Enlargement(controller, before, before, "kept the original, as tuning was interrupted", tuned)
    except Exception as error:  # whatever went wrong, the original's proof stands
        cause = f"tuning failed with {type(error).__name__}: {error}"
    else:
        return Enlargement(tuned, after, before, growth, tuned)
    if is_cut_short:
        with suppress(KeyboardInterrupt):
            report(f"{cause}; verifying the original for longer")
            before = certify(original)
    reason = _ALREADY if box is None and before.is_global else f"kept the original, as {cause}"
    return Enlargement(controller, before, before, reason, tuned)


def _verify_globally(controller: nn.Module, time_limit: float | None = _GLOBAL_TIME_LIMIT, **arguments: Any) -> Result:
    """`verify`, without its search for a region where it finds no global proof."""
    with only_global():
        return replace(verify(controller, time_limit=time_limit, **arguments), _paused=None)


def _accurate_solver(result: Result) -> str | None:
    """Tuning stops at a thin margin, which a first-order solver may miss."""
    size = result._model.n_states + sum(
        len(node) for node in result._model.nominal.nodes if not isinstance(node, Affine)
    )
    return "CLARABEL" if size <= _MOST_FOR_CLARABEL else None


def _made_global(before: Result, after: Result, change: float | None, whole_box: Floats) -> str:
    """What tuning has achieved. Raises NoGain unless that is a global proof."""
    if not after.is_global:
        if was_interrupted(after):
            raise KeyboardInterrupt
        raise NoGain(f"the tuned controller was not proved globally: {after.reason}")
    if not rests_at(after, before.equilibrium, whole_box):
        raise NoGain("tuning moved the equilibrium")
    if change is None:
        return "the loop is now proved globally; it was unstable, so only the first steps of its response were kept"
    return f"the loop is now proved globally, and its simulated response has changed by {change:.1%}"


def _growth(before: Result, after: Result, box: Floats, whole_box: Floats) -> str:
    """How the tuned controller's proof is the better one. Raises NoGain unless it is."""
    if not after.certified:
        raise NoGain(f"the tuned controller was not certified: {after.reason}")
    if not rests_at(after, before.equilibrium, whole_box):
        raise NoGain("tuning moved the equilibrium")
    if before.settles_in is not None and after.settles_in is not None:
        old_widths, new_widths = (np.ptp(each[: len(box)], axis=1) for each in (before.settles_in, after.settles_in))
        if (new_widths > _WIDER * old_widths + _SPECK * np.ptp(box, axis=1)).any():
            raise NoGain("the tuned controller is only proved to settle in a much wider box")
    measure, old, new = "checked volume", before.volume(), after.volume()
    if len(whole_box) > len(box) and any(slices := [_slice(each, box, len(whole_box)) for each in (before, after)]):
        measure, (old, new) = "checked volume from a controller state of zero", slices
    if new <= _LEAST_GAIN * old:
        raise NoGain(f"the tuned controller's {measure}, {new:.4g}, is not clearly larger")
    return f"the {measure} rose from {old:.4g} to {new:.4g}"


def _slice(result: Result, box: Floats, n_states: int) -> float:
    """The volume of the region at a controller state of zero. Its whole volume would depend on that state's units."""
    if not result.certified:
        return 0.0
    low, high = result._region.extent[: len(box)].T
    states = low + (high - low) * in_cube(len(box), _SLICE_SAMPLES, 0)
    return float(result.contains(np.pad(states, ((0, 0), (0, n_states - len(box))))).mean() * np.prod(high - low))
