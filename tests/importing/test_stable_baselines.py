"""The example in docs/importing.md, against Stable-Baselines3's `predict` and Gymnasium's own pendulum."""

import copy
import re
import types
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from loops import assert_holds
from stable_baselines3 import A2C, DDPG, PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from torch_sa._trace.tracer import trace
from verify._model.closing import close_loop

PAGE = Path(__file__).parents[2] / "docs" / "importing.md"


@pytest.fixture(scope="module")
def example():
    section = PAGE.read_text(encoding="utf-8").partition("## Stable-Baselines3")[2]
    names = {"__name__": "example", "torch": torch, "nn": torch.nn}
    with pytest.warns(UserWarning, match="the equilibrium is"):
        exec("\n".join(re.findall(r"```python\n(.*?)```", section, re.DOTALL)), names)
    return types.SimpleNamespace(**names)


def assert_is_the_real_loop(graph, model, environment):
    """The graph's next state is the environment's under `predict`, with and without saturation."""
    states = np.random.default_rng(0).uniform(-1, 1, (60, 2)) * np.geomspace(0.01, 1, 60)[:, None] * [3, 8]
    for state, following in zip(states, graph(states), strict=True):
        environment.unwrapped.state = state
        action, _ = model.predict(environment.unwrapped._get_obs(), deterministic=True)
        environment.unwrapped.step(action)
        np.testing.assert_allclose(following, environment.unwrapped.state, atol=1e-5)


def test_the_certified_loop_is_the_policy_in_its_environment(example):
    assert_is_the_real_loop(example.result._model.nominal, example.model, gymnasium.make("Pendulum-v1"))
    assert_holds(example.result, copy.deepcopy(example.controller), example.plant)


@pytest.mark.parametrize(
    ("algorithm", "options", "policy"),
    [
        (PPO, {}, {}),
        (PPO, {"use_sde": True}, {"squash_output": True}),
        (A2C, {}, {}),
        (SAC, {"buffer_size": 1}, {}),
        (SAC, {"buffer_size": 1, "use_sde": True}, {}),
        (TD3, {"buffer_size": 1}, {}),
        (DDPG, {"buffer_size": 1}, {}),
    ],
)
def test_each_algorithm_with_lopsided_limits(example, algorithm, options, policy):
    environment = gymnasium.make("Pendulum-v1")
    environment.action_space = gymnasium.spaces.Box(-0.5, 1.5, (1,))
    model = algorithm("MlpPolicy", environment, policy_kwargs={"net_arch": [4, 4]} | policy, seed=0, **options)
    for weight in model.policy.parameters():
        torch.nn.init.normal_(weight)
    assert_is_the_real_loop(close_loop(example.DeterministicAction(model), example.plant).graph, model, environment)


def test_predict_is_traced_as_it_stands_behind_vecnormalize(example):
    environment = VecNormalize(DummyVecEnv([lambda: gymnasium.make("Pendulum-v1")]), clip_obs=2)
    observations = np.random.default_rng(0).normal(0.1, 0.3, size=(30, 3))
    environment.obs_rms.update(observations)

    def controller(observation):
        return example.model.predict(environment.normalize_obs(observation), deterministic=True)[0]

    np.testing.assert_allclose(trace(controller, [3]).graph(observations), controller(observations), atol=1e-5)
    statistics = environment.obs_rms
    by_hand = torch.tensor((observations - statistics.mean) / np.sqrt(statistics.var + environment.epsilon)).clamp(
        -2, 2
    )
    np.testing.assert_allclose(example.controller(by_hand.float()).detach(), controller(observations), atol=1e-5)
