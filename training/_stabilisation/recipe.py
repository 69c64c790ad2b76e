"""From a plant and a box to a proved controller, in one call."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_sa._shared import Floats
from training._arrays import whole
from training._imitation.modules import example, working_copy
from training._imitation.task import check_plant
from training._interruption import NO_TIME, unproved, was_interrupted
from training._loop.environment import Environment
from training._loop.learner import Learner
from training._loop.linearisation import Linearisation
from training._loop.policy import read_policy
from training._loop.trim import trim
from training._stabilisation.goal import Goal
from training._stabilisation.proving import answers_while_promising
from training._stabilisation.regulator import Regulator, regulators
from training._stabilisation.teaching import Teacher
from verify import Answer, Plant, reach
from verify._shared import (
    OUT_OF_TIME,
    Deadline,
    OutOfTime,
    check_options,
    close_loop,
    read_guess,
    read_specification,
    reporter,
    require_inside,
)

_ROUNDS = 16
# Shares of the time left: for a stage of training, for a proof that simulation refutes, and for each of the others.
_TRAINING_SHARE, _DOOMED_SHARE, _PROOF_SHARES = 1 / 3, 1 / 10, (1 / 8, 1 / 4, 1)
# Once only this share of the time is left, it goes to a proof.
_LAST_SHARE = 1 / 4
# Without a time limit, shares are taken of so many seconds.
_LONGEST_PLAN = 3600.0
_COPIES = 16
# A time constant, in steps, beyond which the boldest LQR is taken to weigh the states wrongly.
_SLOW = 100


@dataclass(frozen=True, eq=False, repr=False)
class Stabilisation:
    """What `stabilise` returns.

    Attributes:
        controller: of the trained copies, the one with the largest proved box.
        result: the `Answer` of `reach` for that controller.
        reason: why training ended.
    """

    controller: nn.Module
    result: Answer
    reason: str

    def __repr__(self) -> str:
        return f"{self.result}\n  {'training':<12}{self.reason}"


def stabilise(
    module: nn.Module,
    plant: Plant,
    initial: Any,
    *,
    bounds: Any = None,
    equilibrium: Any = None,
    time_limit: float | None = 600,
    seed: int = 0,
    progress: bool | Callable[[str], None] | None = None,
) -> Stabilisation:
    """Train a copy of the module until `reach` proves that the loop converges from all of the box `initial`.

    The copy starts from an LQR of the linearisation. It then trains through the loop on the starts that fail, with a
    penalty on what widens the proof's enclosures. Only `result.certified` says that the box is proved.

    Args:
        module: a module from the plant's output to its input, with or without state. It is left untouched.
        plant: the dynamics. Training and proof cover its parameters, disturbances and noise.
        initial: a (low, high) pair for each state, as for `reach`.
        bounds: a (low, high) pair for each state, within which the loop must stay.
        equilibrium: the plant is held at this state, or at one near it, by an input that is found. By default it is the
            origin, or the middle of `initial` if the origin is not inside `bounds`.
        time_limit: seconds for training and proof, after which the best checked answer is returned, as it is on Ctrl-C.
            If no box is proved by then, Ctrl-C returns the weights so far.
        seed: fixes training, as long as no stage is cut short by its share of the time. Torch's global generator is
            seeded for the call, and restored after it.
        progress: as for `verify`.
    """
    started = time.monotonic()
    report, seed, copied = reporter(progress, started), whole(seed, "seed", 0), working_copy(module).cpu()
    check_plant(plant)
    check_options(None, time_limit)
    deadline = Deadline(started + (time_limit or math.inf))
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(seed)
        learner, goal = _read_problem(copied, plant, initial, bounds, equilibrium, deadline)
        centre = learner.centre[0].numpy()
        prove = partial(reach, plant=plant, initial=initial, bounds=bounds, equilibrium=centre, progress=report)
        rounds = Rounds(learner, goal, prove, started, time_limit or math.inf, report)
        controller, answer, reason = rounds.run()
    return Stabilisation(controller.to(example(module).device), answer, reason)


def _read_problem(
    module: nn.Module, plant: Plant, initial: Any, bounds: Any, equilibrium: Any, deadline: Deadline
) -> tuple[Learner, Goal]:
    loop = close_loop(module, plant)
    start, box = read_boxes(loop, plant, initial, bounds)
    guess = read_guess(equilibrium, loop)[: plant.n_states]
    if equilibrium is None and not ((box[:, 0] < 0) & (box[:, 1] > 0)).all():
        guess = start.mean(axis=1)
    state = torch.from_numpy(guess[None])
    environment = Environment(plant, state)
    policy = read_policy(module, environment.observe(state), plant.n_inputs)
    centre, held = trim(environment, state, Goal(start, box, state).own_size)
    require_inside(centre[0].numpy(), box, loop.state_names)
    goal = goal_for(environment, start, box, centre, held)
    learner = Learner(policy, environment, centre, held, goal.state_size, deadline)
    learner.begin()
    return learner, goal


def read_boxes(loop: Any, plant: Plant, initial: Any, bounds: Any) -> tuple[Floats, Floats]:
    """The starts and the bounds of the plant's states, in a loop from `close_loop`."""
    specification = read_specification(loop, plant, initial, bounds, (), (), None)
    start, box = specification.initial[: plant.n_states], specification.bounds[: plant.n_states]
    if not (_holds(box, start[:, 0]) and _holds(box, start[:, 1])):
        raise ValueError("initial is not within bounds, so no controller can keep the loop there")
    return start, box


def goal_for(environment: Environment, start: Floats, box: Floats, centre: Tensor, held: Tensor) -> Goal:
    """Each state is measured by its own side of the box, unless the loop could then only creep to its goal."""
    goal = Goal(start, box, centre)
    if not torch.equal(goal.own_size, goal.state_size):
        candidates = regulators(Linearisation(environment, centre, held), goal.own_size)
        if candidates and candidates[0].time_constant < _SLOW:
            goal.state_size = goal.own_size
    return goal


def _holds(box: Floats, state: Floats) -> bool:
    return bool(((box[:, 0] <= state) & (state <= box[:, 1])).all())


@dataclass(eq=False)
class Rounds:
    """Training and proofs in turn. `best` is the controller with the largest proved box, and its answer."""

    learner: Learner
    goal: Goal
    prove: Callable[..., Answer]
    started: float
    time_limit: float
    report: Callable[[str], None]
    teacher: Callable[[Learner, Goal, list[Regulator]], Teacher] = Teacher
    best: tuple[nn.Module, Answer] | None = None

    def run(self) -> tuple[nn.Module, Answer, str]:
        """Train until the box is proved, and say how that ended."""
        try:
            reason = self._train_safely()
            controller, answer = self.best or self.attempt(1)
        except KeyboardInterrupt:
            reason = "training was interrupted"
            if self.best is None or self.best[1].box is None:
                controller = self.learner.finished()
                return controller, unproved(self.prove, controller), reason
            controller, answer = self.best
        return controller, answer, reason

    def _train_safely(self) -> str:
        try:
            return self._train()
        except OutOfTime:
            return OUT_OF_TIME
        except Exception as error:  # whatever went wrong, a checked answer stands
            if self.best is None:
                raise
            return f"training failed with {type(error).__name__}: {error}"

    @contextmanager
    def _stage(self) -> Iterator[None]:
        """A stage of training, which ends once it has had its share of the time left."""
        whole_call = self.learner.deadline
        self.learner.deadline = Deadline(time.monotonic() + _TRAINING_SHARE * whole_call.remaining())
        try:
            yield
        except OutOfTime:
            pass
        finally:
            self.learner.deadline = whole_call

    def attempt(self, share: float) -> tuple[nn.Module, Answer]:
        """Give `reach` up to this share of the time left, and keep its answer unless an earlier one proves more."""
        controller = self.learner.finished()
        prove, seconds = partial(self.prove, controller), max(share * min(self._left(), _LONGEST_PLAN), NO_TIME)
        for answer in answers_while_promising(prove, seconds) if share < 1 else [prove(time_limit=seconds)]:
            if self.best is None or _merit(answer) >= _merit(self.best[1]):
                self.best = controller, answer
        return controller, answer

    def _left(self) -> float:
        return self.started + self.time_limit - time.monotonic()

    def _train(self) -> str:
        if not (candidates := regulators(self.learner.linearisation, self.goal.state_size)):
            return "the inputs cannot stabilise the plant's linearisation"
        teacher, shares, undecided = self.teacher(self.learner, self.goal, candidates), _PROOF_SHARES, 0
        with self._stage():
            teacher.start()
        for index in range(1, _ROUNDS + 1):
            failing = teacher.find_failures()
            self.report(f"round {index}: {failing:.1%} of the starts fail in simulation")
            is_last = index == _ROUNDS or self._left() < _LAST_SHARE * self.time_limit
            if is_last or not failing or index % 4 == 0:
                share = 1 if is_last else _DOOMED_SHARE if failing else shares[min(undecided, len(shares) - 1)]
                answer = self.attempt(share)[1]
                if answer.certified:
                    return f"the box was proved in round {index}"
                if was_interrupted(answer):
                    raise KeyboardInterrupt
                self.learner.deadline.remaining()
                if is_last:
                    return f"the box was not proved in {index} rounds"
                undecided += not failing and answer.counterexample is None
                teacher.remember(self._unproved_starts(answer))
            with self._stage():
                teacher.train(width_weight=0.1 if failing else min(2.0**undecided, 8))
        raise AssertionError("the last round returns")

    def _unproved_starts(self, answer: Answer) -> Tensor:
        """The counterexample's start, many times over, or else starts outside the box that was proved."""
        n = len(self.goal.state_size)
        if answer.counterexample is not None:
            return torch.from_numpy(answer.counterexample[:1, :n]).repeat(_COPIES, 1)
        starts, box = self.goal.starts(_COPIES), answer.box
        return starts if box is None else starts[[not _holds(box[:n], start) for start in starts.numpy()]]


def _merit(answer: Answer) -> tuple[bool, float, bool]:
    """An answer that proves nothing still says more if it has a counterexample."""
    width = -1.0 if answer.box is None else float(np.ptp(answer.box, axis=1).sum())
    return answer.certified, width, answer.counterexample is not None
