"""A policy under training, which keeps the plant at its operating point."""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Callable

import torch
from torch import Tensor, nn

from training._imitation.modules import act, example, reinitialise
from training._loop.environment import Environment
from training._loop.linearisation import Linearisation
from training._loop.policy import Policy, Step
from training._loop.rollout import Trajectories, roll_out
from training._loop.units import aim
from training._region.pinning import project, settle, trainable
from verify._shared import Deadline, show

_PROBE, _SPECK, _DEAF = 0.02, 1e-4, 1e-3
_TYPICAL_STATES = 256
_BIAS = re.compile(r"\.(bias\w*|b[xvy])$")
_FAR = 30.0
_STARTS, _NEWTON_STEPS, _PINNED = 8, 12, 1e-4
_LOCAL_STARTS, _LOCAL_STEPS, _LOCAL_RATE = 3, 300, 0.05
_WARM_UP, _SMALLEST_WEIGHT = 10, 0.2


class Learner:
    """At the state `centre` and with no memory, the policy is to give the input `held` and keep no memory.

    `state_size` is how far the states of interest lie from the centre, and `input_size` how far their inputs lie from
    `held`; by default, so far that they move the state by a quarter of its size in a step. The policy's weights are put
    in those units. Work ends with `OutOfTime` at the deadline.
    """

    def __init__(
        self,
        policy: Policy,
        environment: Environment,
        centre: Tensor,
        held: Tensor,
        state_size: Tensor,
        deadline: Deadline,
        input_size: Tensor | None = None,
    ) -> None:
        self.policy, self.environment, self.deadline = policy, environment, deadline
        self.centre, self.held, self.state_size = centre, held, state_size
        self.linearisation = Linearisation(environment, centre, held)
        self.measurement = environment.observe(centre).detach()
        sizes = (self.linearisation.C[0] * state_size).norm(dim=1)
        self.measurement_size = torch.where(sizes > 0, sizes, 1.0)
        self._no_memory = centre.new_zeros(1, policy.n_memory)
        self._at = torch.cat([self.measurement, self._no_memory], dim=1)
        self._target = torch.cat([held, self._no_memory], dim=1)[0]
        self._zeroed = self._zero_biases() if _needs_exact_zero(environment, centre, self._at, self._target) else []
        effects = (self.linearisation.B[0] / state_size[:, None]).norm(dim=0)
        self.use_units(torch.where(effects > 0, 0.25 / effects, 1.0) if input_size is None else input_size)

    def use_units(self, input_size: Tensor) -> None:
        states = self.centre + self.state_size * torch.randn(_TYPICAL_STATES, len(self.state_size))
        with torch.no_grad():
            seen = self.environment.observe(states, self.environment.draw(1, len(states))[0])
        self.policy.use_units(torch.cat([self.measurement, seen]), self.held, input_size)
        self._target_size = torch.cat([input_size, 1 + self._no_memory[0]])

    def _zero_biases(self) -> list[str]:
        """Hold the biases at zero if that maps zero to zero with no kink, and return their names."""
        trial = copy.deepcopy(self.policy)
        names = [name for name, weight in trial.named_parameters() if weight.requires_grad and _BIAS.search(name)]
        sizes = torch.cat([self.measurement_size.clamp(max=1), 1 + self._no_memory[0]])
        moves = _SPECK * sizes * torch.randn(16, len(sizes), dtype=torch.float64)
        with torch.no_grad():
            for name in names:
                trial.get_parameter(name).zero_()
            rest, above, below = (act(trial, rows) for rows in (self._at, moves, -moves))
        is_smooth = (above + below).norm() < _PROBE * (above - below).norm()
        if rest.any() or not is_smooth or len(names) == len(trainable(trial)):
            return []
        for name in names:
            self.policy.get_parameter(name).requires_grad_(False).zero_()
        return names

    def stepper(self) -> Step:
        """The policy's step less its offset at the centre, so that no gradient seeks to move the equilibrium."""
        step = self.policy.stepper()
        rest_input, rest_memory = step(self.measurement, self._no_memory)
        offset = rest_input - self.held

        def pinned(measurements: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
            inputs, following = step(measurements, memory)
            return inputs - offset, following - rest_memory

        return pinned

    def run(self, step: Step, starts: Tensor, values: Tensor) -> Trajectories:
        """Trajectories from a memory of zero. One that gets far away ends there."""

        def is_going(states: Tensor) -> Tensor:
            self.deadline.remaining()
            return self.distance(states) < _FAR

        memory = self._no_memory.expand(len(starts), -1)
        return roll_out(self.environment, step, starts, memory, values, centre=self.centre, is_going=is_going)

    def distance(self, states: Tensor) -> Tensor:
        return ((states - self.centre) / self.state_size).abs().amax(dim=-1)

    def gain(self, step: Step) -> Tensor:
        """The slopes from (measurements, memory) to (inputs, next memory) at the centre, by secants."""
        sizes = _PROBE * torch.cat([self.measurement_size, 1 + self._no_memory[0]])
        probes = self._at + torch.cat([torch.diag(sizes), -torch.diag(sizes)])
        above, below = torch.cat(step(*probes.split([len(self.measurement_size), self.policy.n_memory], 1)), 1).chunk(2)
        return (above - below).T / (2 * sizes)

    def time_constant(self) -> float:
        with torch.no_grad():
            return self.linearisation.time_constant(self.gain(self.stepper()))

    def local_cost(self, step: Step, input_size: Tensor) -> Tensor:
        return self.linearisation.log_cost(self.gain(step), self.state_size, input_size)

    def begin(self) -> None:
        """Pin the given weights, or fresh ones if those were drawn for other units and do not work."""
        if not self._is_in_control():
            self._aim()
            if any(scaling.is_awkward for scaling in self.policy.scalings) and not self._is_in_control():
                self.restart()
        self.pin()

    def pin(self) -> None:
        """Meet the operating point. Weights that are stuck, as behind a clamp, are aimed at it or drawn afresh."""
        for _ in range(_STARTS):
            given = copy.deepcopy(self.policy.state_dict())
            if self._meets_target():
                return
            self.policy.load_state_dict(given)
            self._aim()
            if self._meets_target():
                return
            self.policy.load_state_dict(given)
            self.restart()
        raise ValueError(
            f"the controller cannot give the input {show(self.held[0].numpy())} that holds the plant at "
            f"{show(self.centre[0].numpy())}{', from a state of zero' * bool(self.policy.n_memory)}; "
            "give its last layer a bias, and room within any limits"
        )

    def _aim(self) -> None:
        aim(self.policy, self.policy.scalings, lambda: act(self.policy, self._at), self.held[0])

    @torch.no_grad()
    def _is_in_control(self) -> bool:
        """Whether the policy responds to the measurements, and the linearised loop is stable."""
        gain = self.gain(self.stepper())[:, : len(self.measurement_size)]
        response = (gain * self.measurement_size / self._target_size[:, None]).abs().max()
        return bool(response > _DEAF) and self.time_constant() < math.inf

    def _meets_target(self) -> bool:
        tolerance = _PINNED * self._target_size + 4 * torch.finfo(example(self.policy).dtype).eps * self._target.abs()
        for _ in range(_NEWTON_STEPS):
            project(self.policy, self._at, self._target, self._target_size)
            if ((act(self.policy, self._at)[0] - self._target).abs() <= tolerance).all():
                return True
        return False

    def restart(self) -> None:
        reinitialise(self.policy.module)

    def finished(self) -> nn.Module:
        """A copy of the module, which meets the operating point to its last digits."""
        policy = self.policy.exported()
        settle(policy, self._at, self._target, self._target_size)
        for name in self._zeroed:
            policy.get_parameter(name).requires_grad_()
        return policy.module

    def stabilise_locally(self, input_size: Tensor) -> None:
        """Minimise the cost of the linearised loop, from fresh weights too while that stays unstable."""
        best, least = copy.deepcopy(self.policy.state_dict()), math.inf
        for index in range(_LOCAL_STARTS):
            if index:
                self.restart()
                self.pin()
            cost = self.descend(lambda step: self.local_cost(step, input_size), _LOCAL_STEPS, _LOCAL_RATE)
            if self.time_constant() < math.inf:
                return
            if cost < least:
                best, least = copy.deepcopy(self.policy.state_dict()), cost
        self.policy.load_state_dict(best)

    def descend(self, loss: Callable[[Step], Tensor], steps: int, rate: float) -> float:
        """Steps of Adam at a falling rate, each in units of its tensor's size. Returns the last loss."""
        weights, value = trainable(self.policy), math.inf
        optimiser = torch.optim.Adam([{"params": [weight]} for weight in weights], betas=(0.9, 0.99))
        for index in range(steps):
            self.deadline.remaining()
            share = min((index + 1) / min(_WARM_UP, steps / 4), 1, 2 * (1 - index / steps))
            for group, weight in zip(optimiser.param_groups, weights, strict=True):
                group["lr"] = rate * share * max(float(weight.detach().square().mean().sqrt()), _SMALLEST_WEIGHT)
            optimiser.zero_grad()
            total = loss(self.stepper())
            total.backward(inputs=weights)
            # A trajectory that leaves the plant's domain gives no gradient.
            if nn.utils.clip_grad_norm_(weights, 1.0).isfinite():
                optimiser.step()
                project(self.policy, self._at, self._target, self._target_size)
                value = float(total.detach())
        return value


@torch.no_grad()
def _needs_exact_zero(environment: Environment, centre: Tensor, at: Tensor, target: Tensor) -> bool:
    """Under parameters alone, convergence to one point can be proved only if the input there is exact."""
    plant = environment.plant
    if not plant.parameters or plant.disturbances or plant.noise.any() or at.any() or target.any():
        return False
    # A set-point shows in the measurements, and then there is no one point.
    return not environment.observe(centre, centre.new_ones(1, environment.n_values)).any()
