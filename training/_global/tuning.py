"""Rounds under a rising barrier, until the circle criterion holds for the loop."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from training._global.barrier import MARGIN, Barrier
from training._global.neurons import SectorLoop
from training._global.response import Response
from training._global.sectors import OpenLoop
from training._imitation.modules import example, working_copy
from training._interruption import Interrupted
from training._loop.policy import Policy, read_policy
from training._region.pinning import exact_output, settle, trainable
from training._region.tuning import NoGain
from verify import Plant, Result

# Round guesses. At the first weight, the whole barrier is worth a change of the response by 3%.
_FIRST_WORTH, _RISE, _SETTLED, _STUCK = 0.03**2, 3.0, 0.95, 0.99
_ROUND = 60  # steps
# Room for rounding: of a modulus above 1, which may be a repeated one, of one below 1, and of all else.
_UNSTABLE, _MARGINAL, _EXACT = 1e-5, 1e-9, 1e-12


def tune_globally(
    controller: nn.Module, plant: Plant, original: Result, steps: int, seed: int, report: Callable[[str], None]
) -> tuple[nn.Module, float | None]:
    """A copy of the controller that meets the criterion, and the share by which the loop's response has changed.

    That is None for a loop that was unstable, of which only the first steps are compared. On Ctrl-C, `Interrupted`
    holds the latest weights.
    """
    if original.equilibrium is None:
        raise NoGain(original.reason)
    loop, rng = original._model, np.random.default_rng(seed)
    if loop.rates is not None or loop.n_roundings:
        raise NoGain("a global proof covers neither exact sampling nor rounding; pass bounds")
    assert loop.controller is not None
    n_memory = loop.n_states - plant.n_states
    open_loop = OpenLoop(plant, n_measurements := loop.controller.n_inputs - n_memory)
    open_loop.corners(rng)  # refuses a plant that has no sectors, before its response is simulated
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(seed)
        centre, n = np.array(original.equilibrium), plant.n_states
        measured = open_loop.step(centre[:n], np.zeros(plant.n_inputs))[1]
        at_rest = torch.from_numpy(np.r_[measured, centre[n:]][None])
        tuned = read_policy(working_copy(controller).cpu(), at_rest[:, :n_measurements], plant.n_inputs)
        held = exact_output(tuned, at_rest, plant.n_inputs + n_memory)
        zeroed = [] if at_rest.any() or held.any() else _freeze_zero_biases(tuned)
        policy = _in_float64(tuned, at_rest[:, :n_measurements], plant.n_inputs)
        response = Response(policy, open_loop, loop.nominal, centre, rng)
        size = torch.from_numpy(np.r_[response.input_size, response.sizes[n:]])
        seen = torch.cat([at_rest, torch.from_numpy(response.typical).flatten(0, 1)])[:, :n_measurements]
        policy.use_units(seen, held[None, : plant.n_inputs], size[: plant.n_inputs], may_add_bias=False)
        sectors = SectorLoop(policy, open_loop, at_rest, response.sizes, rng)
        _require_movable_modes(sectors, policy)

        def finished() -> nn.Module:
            tuned.load_state_dict(policy.exported().state_dict())
            if ((exact_output(tuned, at_rest, len(held)) - held).abs() > _EXACT * size).any():
                settle(tuned, at_rest, held, size)
            for bias in zeroed:
                bias.requires_grad_()
            return tuned.module.to(example(controller).device)

        try:
            _rounds(barrier := Barrier(policy, sectors, response), steps, report)
            return finished(), barrier.change if response.radius <= 1 else None
        except KeyboardInterrupt:
            raise Interrupted(finished()) from None


def _freeze_zero_biases(policy: Policy) -> list[Tensor]:
    """They keep the origin exactly, which a proof of convergence under parameters needs."""
    biases = [weight for weight in trainable(policy) if weight.ndim == 1 and not weight.any()]
    return [bias.requires_grad_(False) for bias in biases] if len(biases) < len(trainable(policy)) else []


def _in_float64(policy: Policy, measurement: Tensor, n_inputs: int) -> Policy:
    module = working_copy(policy.module).double()
    for attributes in map(vars, module.modules()):
        plain = {name: value for name, value in attributes.items() if isinstance(value, Tensor)}
        attributes.update({name: value.double() for name, value in plain.items() if value.is_floating_point()})
    try:
        return read_policy(module, measurement, n_inputs)
    except ValueError:
        raise NoGain("tuning needs the controller to run in float64; remove its casts, such as .float()") from None


def _require_movable_modes(loop: SectorLoop, policy: Policy) -> None:
    # Far from the equilibrium, a bounded term has no slope.
    if (modulus := _fixed_mode(loop, policy, loop.is_bounded)) > 1 + _UNSTABLE:
        raise NoGain(
            f"no weights can make this loop globally stable: a mode of modulus {modulus:.6g} gets at most a bounded "
            "input, as through a saturation; pass bounds"
        )
    if (modulus := _fixed_mode(loop, policy, torch.ones_like(loop.is_bounded))) > 1 - _MARGINAL:
        raise NoGain(
            "no weights can meet the circle criterion, which tuning aims at: with each nonlinearity at its flattest, "
            f"the loop has a mode of modulus {modulus:.6g}; pass bounds"
        )


@torch.no_grad()
def _fixed_mode(loop: SectorLoop, policy: Policy, is_flat: Tensor) -> float:
    """The largest eigenvalue that random weights and slopes leave alone, if these nonlinearities are flattest."""
    given, draws = [weight.clone() for weight in trainable(policy)], []
    for _ in range(3):
        for weight in trainable(policy):
            weight.add_(0.3 * torch.randn_like(weight))
        shares = torch.where(is_flat, loop.flattest, 2 * torch.rand_like(loop.flattest) - 1)
        linear, probe = loop.with_slopes(shares), loop.with_slopes(shares.where(~is_flat, 0))
        # What cancels between a slope's middle and its share leaves only rounding.
        draws.append(torch.linalg.eigvals(linear.where(linear.abs() > _EXACT * probe.abs(), 0)))
        for weight, value in zip(trainable(policy), given, strict=True):
            weight.copy_(value)
    gaps = torch.stack([(draws[0][..., None] - other[:, None]).abs().amin(dim=-1) for other in draws[1:]]).amax(dim=0)
    return float(torch.where(gaps < _EXACT, draws[0].abs(), 0).max())


def _rounds(barrier: Barrier, steps: int, report: Callable[[str], None]) -> None:
    """Raise the barrier's weight until there is a margin, and then go on while the change falls."""
    weight, margin = _FIRST_WORTH / (1 + barrier.height()), barrier.margin()
    for index, done in enumerate(range(0, steps if margin < MARGIN else 0, _ROUND)):
        change, height, had_margin = barrier.change, barrier.height(), margin >= MARGIN
        if not barrier.descend(weight, min(_ROUND, steps - done)):
            continue
        margin = barrier.margin()
        report(f"round {index + 1}: a margin of {margin:.3g}, with the response changed by {barrier.change:.1%}")
        if margin < MARGIN:
            # A certificate that has grown very thin in some direction holds the weights fast.
            if margin <= 0 and barrier.height() > _STUCK * height:
                barrier.renew_certificate()
                margin = barrier.margin()
            weight *= _RISE
        elif had_margin and barrier.change > _SETTLED * change:
            break
    if margin <= 0:
        raise NoGain("tuning found no weights that meet the circle criterion; pass bounds")
