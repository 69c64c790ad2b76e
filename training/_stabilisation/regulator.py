"""The LQR from which training starts."""

from __future__ import annotations

import copy
import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import solve_discrete_are
from torch import Tensor

from training._loop.learner import Learner
from training._loop.linearisation import Linearisation
from training._loop.policy import Policy, Step
from training._region.pinning import trainable
from training._stabilisation.goal import Goal

# Each input's size, as a share of that which moves the state by its own size in one step.
_INPUT_SHARES = 2.0 ** -np.arange(-1, 11)
_STARTS = 96
_FAILURE_WEIGHT, _PATIENCE = 30.0, 2


class Regulator(NamedTuple):
    """u - held = gain (x - centre) minimises the sum of |x / state_size|^2 + |u / input_size|^2, which is x' cost x."""

    gain: Tensor
    cost: Tensor
    input_size: Tensor
    time_constant: float


def output_limits(policy: Policy) -> tuple[Tensor, Tensor]:
    """The limits that the module keeps whatever its weights, as a last clamp or tanh does; else infinities."""
    probe, extremes = copy.deepcopy(policy), []
    rows = torch.randn(64, policy.n_measurements, dtype=torch.float64)
    for size in 30.0, 300.0:
        outputs = []
        for _ in range(4):
            with torch.no_grad():
                for weight in trainable(probe):
                    weight.normal_(std=size)
                outputs.append(probe.stepper()(size * rows, rows[:, :0])[0])
        extremes.append(torch.stack(torch.cat(outputs).aminmax(dim=0)))
    low, high = torch.where(extremes[0] == extremes[1], extremes[0], torch.tensor([[-math.inf], [math.inf]]))
    return low, high


def state_feedback(learner: Learner, regulator: Regulator, limits: tuple[Tensor, Tensor]) -> Step:
    """The regulator within the limits, on the least-squares estimate of the state from the measurements."""
    estimator = torch.linalg.pinv(learner.linearisation.C[0] * learner.state_size) * learner.state_size[:, None]
    gain = (regulator.gain @ estimator).T

    def step(measurements: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        return (learner.held + (measurements - learner.measurement) @ gain).clamp(*limits), memory

    return step


def regulators(linear: Linearisation, size: Tensor) -> list[Regulator]:
    """LQRs of the nominal linearisation, from the boldest to the gentlest. There is none if it is not stabilisable."""
    A, B = linear.A[0] * size / size[:, None], linear.B[0] / size[:, None]
    effects = B.norm(dim=0)
    units, found = 1 / torch.where(effects > 0, effects, 1.0), []
    for share in _INPUT_SHARES:
        b, identity = B * units * share, torch.eye(B.shape[1], dtype=B.dtype)
        with suppress(np.linalg.LinAlgError, ValueError):
            P = torch.from_numpy(solve_discrete_are(A.numpy(), b.numpy(), np.eye(len(A)), identity.numpy()))
            K = -torch.linalg.solve(identity + b.T @ P @ b, b.T @ P @ A)
            if (radius := float(torch.linalg.eigvals(A + b @ K).abs().max())) < 1:
                gain, steps = share * units[:, None] * K / size, -1 / math.log(max(radius, 0.1))
                found.append(Regulator(gain, P / size / size[:, None], share * units, steps))
    return found


def easiest(learner: Learner, goal: Goal, candidates: list[Regulator], limits: tuple[Tensor, Tensor]) -> Regulator:
    """The regulator that fails least in simulation, and whose tubes are shortest and bend least."""
    starts, scores, failures = goal.starts(_STARTS), [], []
    for regulator in candidates:
        trial = goal.trial(learner, state_feedback(learner, regulator, limits), starts, regulator.time_constant)
        failing = float(trial.fails.double().mean())
        work = regulator.time_constant + (float(trial.bends[~trial.fails].mean()) if failing < 1 else 0)
        scores.append(_FAILURE_WEIGHT * math.sqrt(failing) + math.log(work))
        failures.append(failing)
        # Failures may rise with gentler gains before they vanish, so only a regulator without any ends the search.
        if not failures[best := int(np.argmin(scores))] and len(scores) - best > _PATIENCE:
            break
    return candidates[int(np.argmin(scores))]
