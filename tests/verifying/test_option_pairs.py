"""Every two options of a question work together. A seeded covering array holds each pair of values once or more.

All the forms are of one loop, so one simulation, written apart from them, must stay within every proved tube.
"""

import random
from itertools import combinations, product

import casadi
import control
import numpy as np
import pytest
import torch
from scipy import signal
from torch import nn

from verify import Plant, Requirement, load, reach, verify

pytestmark = pytest.mark.filterwarnings("ignore:the equilibrium is")

DT, STEPS = 0.25, 3
RATES, DRIVE, GAIN = np.array([[-1.0, 1], [-1, -2]]), np.array([[0.0], [1]]), np.array([[-0.5, -0.25]])
INITIAL, ROOM = [(0.2, 0.25), (-0.05, 0.05)], [(-1, 1)] * 2


class Filtered(nn.Module):
    n_states = 1

    def forward(self, y, state):
        return state, state / 2 + y @ y.new_tensor(GAIN.T / 2)


def layer():
    module = nn.Linear(2, 1, bias=False)
    module.weight.data = torch.tensor(GAIN, dtype=torch.float32)
    return module


CONTROLLERS = {
    "gain": lambda: GAIN,
    "module": layer,
    "numpy law": lambda: lambda y: GAIN @ y,
    "module with state": Filtered,
    "system with state": lambda: signal.StateSpace([[0.5]], GAIN / 2, [[1]], [[0, 0]], dt=DT),
}


def in_torch(a, b, **options):
    a, b = torch.tensor(a), torch.tensor(b)
    return Plant(lambda x, u, w=None: x @ a.T + (u if w is None else u + w[..., None]) @ b.T, 2, 1, **options)


def in_numpy(a, b, **options):
    return Plant(lambda x, u, w=0: np.array([a[0] @ x, a[1] @ x + b[1, 0] * (u[0] + w)]), 2, 1, **options)


def as_text(a, b, **options):
    pushed = "u1 + w" if is_pushed(options) else "u1"
    return Plant.from_equations([f"{p}*x1 + {q}*x2 + {r}*({pushed})" for p, q, r in np.c_[a, b]], **options)


def as_matrices(a, b, **options):
    return Plant.linear(a, b, disturbance_matrix=b if is_pushed(options) else None, **options)


def as_system(a, b, **options):
    system = signal.StateSpace(a, b, np.eye(2), np.zeros((2, 1)), **{} if "dt" in options else {"dt": DT})
    return Plant.from_system(system, disturbance_matrix=b if is_pushed(options) else None, **options)


def as_nlsys(a, b, **options):
    def update(t, x, u, params):
        return a @ x + b @ (u + params.get("w", 0))

    return Plant.from_system(
        control.nlsys(update, None, states=2, inputs=1, dt=0 if "dt" in options else DT), **options
    )


def in_casadi(a, b, **options):
    x, u, w = casadi.SX.sym("x", 2), casadi.SX.sym("u"), casadi.SX.sym("w", int(is_pushed(options)))
    return Plant(
        casadi.Function("f", [x, u, w], [casadi.DM(a) @ x + casadi.DM(b) * (u + casadi.sum1(w))]), 2, 1, **options
    )


def is_pushed(options):
    return "parameters" in options or "disturbances" in options


PLANTS = {form.__name__: form for form in (in_torch, in_numpy, as_text, as_matrices, as_system, as_nlsys, in_casadi)}
UNCERTAINTY = {
    "certain": {},
    "parameter": {"parameters": {"w": (-0.01, 0.01)}},
    "disturbance": {"disturbances": {"w": (-0.01, 0.01)}},
    "noise": {"noise": 0.01},
}
# Each kind as a limit that holds, and as one that every start breaks.
LIMITS = {
    "bounds": lambda high: {"bounds": [(-1, high), (-1, 1)]},
    "avoid": lambda high: {"avoid": [[(high, None), (None, None)]]},
    "formula": lambda high: {"require": Requirement("abs(x1) + x2^2", high=high)},
    "function": lambda high: {"require": Requirement(lambda x: x.abs().sum(-1), high=high)},
    "timed": lambda high: {"require": Requirement("x1", high=high, steps=(1, 2))},
}
OPTIONS = {
    "controller": list(CONTROLLERS),
    "plant": list(PLANTS),
    "scheme": ["discrete", "euler", "rk4", "exact", "zoh"],
    "delay": [0, 2],
    "uncertainty": list(UNCERTAINTY),
    "precision": [None, "float32"],
    "limit": list(LIMITS),
    "claim": ["holds", "holds for ever", "fails"],
}


def is_possible(case):
    return case["scheme"] != "zoh" or case["plant"] in ("as_matrices", "as_system")


def covering_array(seed):
    """Greedily, from all the cases in a random order."""
    cases = [
        case for values in product(*OPTIONS.values()) if is_possible(case := dict(zip(OPTIONS, values, strict=True)))
    ]
    random.Random(seed).shuffle(cases)
    pairs = [set(combinations(case.items(), 2)) for case in cases[:2000]]
    missing, chosen = set().union(*pairs), []
    while missing:
        best = max(range(len(pairs)), key=lambda k: len(pairs[k] & missing))
        missing -= pairs[best]
        chosen.append(cases[best])
    return chosen


def loop_of(case):
    options, a, b = {"delay": case["delay"], **UNCERTAINTY[case["uncertainty"]]}, np.eye(2) + DT * RATES, DT * DRIVE
    if case["scheme"] != "discrete":
        options, a, b = options | {"dt": DT, "discretisation": case["scheme"]}, RATES, DRIVE
    return CONTROLLERS[case["controller"]](), PLANTS[case["plant"]](a, b, **options)


def simulated(case):
    """The plant's states from a corner of the box, with each uncertain value at its highest."""
    order = {"discrete": 1, "euler": 1, "rk4": 4}.get(case["scheme"], 20)
    scaled, step, term = DT * np.r_[np.c_[RATES, DRIVE], np.zeros((1, 3))], np.eye(3), np.eye(3)
    for k in range(1, order + 1):
        step += (term := term @ scaled / k)
    noise, push = (0.01 * (case["uncertainty"] in kinds) for kinds in (["noise"], ["parameter", "disturbance"]))
    path, waiting, state = [np.array(INITIAL)[:, 1]], [0.0] * case["delay"], 0.0
    for _ in range(STEPS):
        u = (GAIN @ (path[-1] + noise)).item()
        if "state" in case["controller"]:
            u, state = state, (state + u) / 2
        waiting.append(u)
        path.append(step[:2] @ np.r_[path[-1], waiting.pop(0) + push])
    return np.array(path)


CASES = covering_array(0)


def test_the_cases_hold_every_possible_pair():
    held = {pair for case in CASES for pair in combinations(case.items(), 2)}
    for first, second in combinations(OPTIONS, 2):
        for values in product(OPTIONS[first], OPTIONS[second]):
            pair = (first, values[0]), (second, values[1])
            assert pair in held or not is_possible({"scheme": "rk4", "plant": "as_system", **dict(pair)})


@pytest.mark.parametrize("case", CASES, ids=lambda case: ", ".join(map(str, case.values())))
def test_options_work_together(case, tmp_path):
    controller, plant = loop_of(case)
    limit = LIMITS[case["limit"]](0.1 if case["claim"] == "fails" else 0.5)
    steps = None if case["claim"] == "holds for ever" else STEPS
    answer = reach(controller, plant, INITIAL, steps=steps, precision=case["precision"], progress=False, **limit)
    if case["claim"] == "fails":
        assert answer.counterexample is not None, answer.reason
    else:
        assert answer.certified, answer.reason
        tube, path = answer.tube[: STEPS + 1, :2], simulated(case)
        assert (tube[..., 0] - 1e-12 <= path[: len(tube)]).all()
        assert (path[: len(tube)] <= tube[..., 1] + 1e-12).all()
    answer.save(tmp_path / "a.cert")
    loaded = load(tmp_path / "a.cert")
    assert loaded.certified == answer.certified
    assert not loaded._specification.differences(answer._specification)


@pytest.mark.parametrize("call", ["auto", "flow", "lifted", "split", "reach"])
def test_a_loop_beyond_the_limit_of_size_is_refused_before_any_search(call):
    plant, lines = Plant.linear(0.5, 1, delay=255, disturbance_matrix=1, parameters={"p": (0, 1)}), []
    if call == "reach":
        result = reach(0.1, plant, [(-1, 1)], progress=lines.append)
    else:
        result = verify(0.1, plant, bounds=[(-1, 1)], method=call, progress=lines.append)
    assert (result.certified, lines) == (False, [])
    assert all(text in str(result) for text in ("257 states", "delayed inputs: 255", "the limit is 256"))
