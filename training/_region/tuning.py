"""Rounds of simulation and descent that widen the set of states that converge."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from torch_sa._shared import Floats
from training._imitation.modules import example, working_copy
from training._interruption import Interrupted
from training._loop.units import spread
from training._region.candidate import Candidate
from training._region.objective import Objective
from training._region.pinning import exact_output, project, settle, trainable
from training._region.simulation import Census, Simulator
from verify import Plant, Result

_ROUND = 20
_WARM_UP = 200
_RATE, _CANDIDATE_RATE = 0.02, 0.01
_SMALLEST_WEIGHT = 0.1
_SETBACK, _SLOWDOWN = 0.8, 10
_STATES_PER_DIMENSION = 10
_WIDENINGS = 40


class NoGain(Exception):
    """Tuning has nothing to offer, for the reason in the message."""


def tune(
    controller: nn.Module,
    plant: Plant,
    box: Floats,
    original: Result,
    steps: int,
    closeness: float,
    seed: int,
    report: Callable[[str], None],
) -> nn.Module:
    """The copy of the controller, among those after each round, from which most states converge in simulation.

    On Ctrl-C, `Interrupted` holds the latest weights.
    """
    if original.equilibrium is None:
        raise NoGain(original.reason)
    learner, rng = working_copy(controller).cpu(), np.random.default_rng(seed)
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(seed)
        simulator = Simulator(learner, plant, box, original.equilibrium)
        census = _first_census(simulator, original, rng)
        report(f"about {census.volume:.4g} converges in simulation before tuning")
        policy, observe = simulator.policy, simulator.environment.observe
        with torch.no_grad():
            at_rest = torch.cat([observe(simulator.centre), simulator.rest_memory], dim=1)
            held = exact_output(policy, at_rest, plant.n_inputs + policy.n_memory)
            seen = observe(census.converging, simulator.environment.draw(1, len(census.converging))[0])
            rest_input = simulator.control(simulator.centre)
            size = spread(simulator.control(census.converging) - rest_input)
        objective = Objective(simulator, Candidate(simulator.centre, census.converging), census, closeness)
        policy.use_units(torch.cat([observe(simulator.centre), seen]), rest_input, size, may_add_bias=False)
        size = torch.cat([size, size.new_ones(policy.n_memory)])

        def finished() -> nn.Module:
            tuned = policy.exported()
            settle(tuned, at_rest, held, size)
            return tuned.module.to(example(controller).device)

        try:
            _rounds(objective, census, lambda: project(policy, at_rest, held, size), steps, rng, report)
            return finished()
        except KeyboardInterrupt:
            raise Interrupted(finished()) from None


def _is_enough(census: Census) -> bool:
    return len(census.converging) >= _STATES_PER_DIMENSION * census.converging.shape[1]


def _first_census(simulator: Simulator, original: Result, rng: np.random.Generator) -> Census:
    """Work outwards from the checked region, or from a speck if there is none, while more states converge."""
    if original.certified:
        known = torch.from_numpy(original._region.samples[:, : len(simulator.low)])
    else:
        offsets = torch.from_numpy(rng.uniform(-0.01, 0.01, (256, len(simulator.low))))
        known = simulator.centre + offsets * (simulator.high - simulator.low)
    census = simulator.census(known, rng)
    if not _is_enough(census):
        raise NoGain("too few states converge in simulation to start from; train a stabilising controller first")
    for _ in range(_WIDENINGS):
        wider = simulator.census(census.converging, rng)
        if not _is_enough(wider):
            break
        census, grew = wider, wider.volume > 1.05 * census.volume
        if not grew:
            break
    return census


def _rounds(
    objective: Objective,
    census: Census,
    pin: Callable[[], None],
    steps: int,
    rng: np.random.Generator,
    report: Callable[[str], None],
) -> None:
    """Leave the best weights in the controller. After a round that loses much, go on from them at half the rate."""
    simulator, learner = objective.simulator, objective.simulator.policy
    groups = [{"params": [weight], "size": _size(weight)} for weight in trainable(learner)]
    optimisers = (
        torch.optim.Adam(groups, betas=(0.9, 0.99)),
        torch.optim.Adam(objective.candidate.parameters(), _CANDIDATE_RATE, betas=(0.9, 0.99), fused=True),
    )
    for _ in range(_WARM_UP):
        _descend(optimisers[1:], (objective.separation(census),))

    first, best, weights, rate = census, census, copy.deepcopy(learner.state_dict()), _RATE
    count = math.ceil(steps / _ROUND)
    for index in range(count):
        inner, outer = objective.rim(census)
        for step in range(index * _ROUND, min((index + 1) * _ROUND, steps)):
            for group in optimisers[0].param_groups:
                group["lr"] = rate * group["size"] * min(1, (step + 1) / _ROUND, 2 * (1 - step / steps))
            _descend(optimisers, objective(census, inner, outer))
            pin()
        pin()
        census = simulator.census(census.converging, rng, wait=_SLOWDOWN * first.duration)
        report(f"round {index + 1} of {count}: about {census.volume:.4g} converges in simulation")
        if census.volume < _SETBACK * best.volume or not _is_enough(census):
            learner.load_state_dict(weights)
            optimisers[0].state.clear()
            census, rate = best, rate / 2
        elif census.volume > best.volume:
            best, weights = census, copy.deepcopy(learner.state_dict())
    if best is first:
        raise NoGain("tuning made no more states converge in simulation")
    learner.load_state_dict(weights)


def _size(weight: Tensor) -> float:
    """The unit of a tensor's steps, so that wide layers with small weights move gently."""
    return max(float(weight.detach().square().mean().sqrt()), _SMALLEST_WEIGHT)


def _descend(optimisers: tuple[torch.optim.Adam, ...], losses: tuple[Tensor, ...]) -> None:
    """One step of each optimiser on its own loss, unless a trajectory has left the plant's domain."""
    sound = []
    for optimiser, loss in zip(optimisers, losses, strict=True):
        weights = [weight for group in optimiser.param_groups for weight in group["params"]]
        optimiser.zero_grad()
        loss.backward(inputs=weights, retain_graph=True)
        if nn.utils.clip_grad_norm_(weights, 1.0).isfinite():
            sound.append(optimiser)
    for optimiser in sound:
        optimiser.step()
