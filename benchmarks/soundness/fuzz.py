"""Coverage-guided fuzzing of the equation parser and of `load`.

    python -m benchmarks.soundness.fuzz equations|certificates [--seconds 180] [--folder fuzzing] [--seeds FILE ...]

Any input must give a result or a ValueError of one plain line, with no warning. Where a mutated certificate passes,
its Lyapunov function must not rise in simulation. The first input for each kind of fault is printed and kept in the
folder, and the run goes on; a hang or a crash ends it.
"""

import argparse
import copy
import json
import math
import random
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import atheris
import numpy as np
import torch

with atheris.instrument_imports(include=["verify", "torch_sa"]):
    from torch_sa._graph.nonlinearities import REGISTRY
    from verify import Plant, Result, load
    from verify._model.formulas.tree import FUNCTIONS
    from verify._result.storage.split import _write_cuts

STORED = Path(__file__).parents[2] / "tests" / "verifying" / "stored"
FORMULAS = ["angle + k*sat(force, -1,1)", "max(x1, 0.5)^2 / (2 - cos(pi*x2))", "\N{MINUS SIGN}sqrt(1e-3 + abs(u1))"]
TOKENS = [
    *(f"{name}(" for name in FUNCTIONS),
    *"()+-*/^,. _'[]=:#\n\0\ufeff\N{MINUS SIGN}\N{MICRO SIGN}",
    *("x1", "x2", "u1", "angle", "force", "k", "pi", "0", "1", "0,5", "1e308", "1e-320", "9" * 400, "lambda", "f'{"),
]
NUMBERS = [0, 1, -1, 2, 3, 32, 256, 2**31 - 1, 2**63, 0.5, 1e-9, 1e9, 1e-160, 1e160, 5e-324, 1.7e308, -1.7e308]
ODDITIES = [None, True, "", "\x1b[2J", [], {}, [[]], math.nan]
# A hundredth of the limits keeps each input short, and shows up work that is not metered as a hang.
LIMIT_FACTOR, PATIENCE = 0.01, 120


def require_one_line(error: ValueError) -> None:
    assert str(error).isprintable(), "the message is not one plain line"
    assert len(str(error)) < 1000, "the message is too long"


def try_equation(data: bytes) -> None:
    text = data.decode(errors="surrogateescape")
    try:
        plant = Plant.from_equations([text, "x1"], {"k": 2}, names=["angle", "speed"], input_names=["force"])
    except ValueError as error:
        return require_one_line(error)
    following = plant(torch.ones(3, 2, dtype=torch.float64), torch.ones(3, 1, dtype=torch.float64))
    assert (following.shape, following.dtype) == ((3, 2), torch.float64)
    assert plant(torch.ones(2), torch.ones(1)).dtype == torch.float32


def mutate_equation(data: bytes, size: int, seed: int) -> bytes:
    rng, text = random.Random(seed), data.decode(errors="ignore")
    start = rng.randint(0, len(text))
    stop = min(len(text), start + rng.choice([0, 0, 1, 2, 5]))
    match rng.randrange(4):
        case 0:
            return atheris.Mutate(data, size)
        case 1:
            text = f"{rng.choice(list(FUNCTIONS))}({text}{rng.choice(['', ', ' + rng.choice(TOKENS)])})"
        case 2:
            text = text[:start] + text[start:stop] * rng.choice([0, 2, 300]) + text[stop:]
        case _:
            text = text[:start] + rng.choice(TOKENS) + text[stop:]
    return text.encode()[:size]


def try_certificate(path: Path, data: bytes) -> None:
    path.write_bytes(data)
    try:
        result = load(path, limit_factor=LIMIT_FACTOR)
    except ValueError as error:
        return require_one_line(error)
    assert all(line.isprintable() for line in str(result).split("\n")), "the report is not plain text"
    if result.certified:
        require_decrease(result)


@np.errstate(all="ignore")
def require_decrease(result: Result) -> None:
    rng, centre = np.random.default_rng(0), result.equilibrium
    states = centre + rng.normal(size=(300, len(centre))) * np.geomspace(1e-2, 10, 300)[:, None]
    states = states[result.contains(states)]
    before, after = result.lyapunov(states), result.lyapunov(result._model.nominal(states))
    assert not (after > before * (1 + 1e-6) + 1e-9).any(), "a certified Lyapunov function rises"


def places(value: Any, rng: random.Random) -> Iterator[tuple[Any, Any]]:
    """Pairs of a container and a key. A long list gives only a few, so that it does not crowd out the rest."""
    keys = list(value) if isinstance(value, dict) else rng.sample(range(len(value)), min(4, len(value)))
    for key in keys:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key], rng)


def variant(value: Any, key: Any, others: list[Any], rng: random.Random) -> Any:
    """Mostly another value of the same type, which gets past the reader and on to the checker."""
    if rng.random() < 0.1:
        return rng.choice(ODDITIES + NUMBERS)
    if isinstance(value, int | float):
        return rng.choice([rng.choice(NUMBERS), value + 1, value - 1, -value, value * 1.01])
    if key in ("cuts", "core_cuts"):
        return _write_cuts(np.uint8(rng.choices([0, 0, 1, 2, 255], k=rng.choice([0, 1, 3, 4, 6]))))
    if key == "function":
        return {"name": rng.choice(list(REGISTRY)), "parameters": rng.sample(NUMBERS, rng.randrange(3))}
    if isinstance(value, list) and value and rng.random() < 0.7:
        scale = rng.choice(NUMBERS)
        scaled = [entry * scale if isinstance(entry, float) else entry for entry in value]
        return rng.choice([[], value[1:], value[::-1], value + value[-1:], value * 8, scaled])
    return copy.deepcopy(rng.choice([other for other in others if type(other) is type(value)]))


def mutate_certificate(data: bytes, size: int, seed: int) -> bytes:
    rng = random.Random(seed)
    try:
        record = json.loads(data)
        found = list(places(record, rng))
        holder, key = rng.choice(found)
        if rng.random() < 0.03:
            del holder[key]
        else:
            holder[key] = variant(holder[key], key, [other[place] for other, place in found], rng)
    except (ValueError, TypeError, IndexError, OverflowError, RecursionError):
        return atheris.Mutate(data, size)
    text = json.dumps(record, separators=(",", ":")).encode()[:size]
    return atheris.Mutate(text, size) if rng.random() < 0.05 else text


def keeping_faults(attempt: Callable[[bytes], None], folder: Path) -> Callable[[bytes], None]:
    seen: set[tuple[type, str, int | None]] = set()

    def run(data: bytes) -> None:
        try:
            with warnings.catch_warnings(action="error"):
                attempt(data)
        except Exception as fault:
            frame = traceback.extract_tb(fault.__traceback__)[-1]
            if (kind := (type(fault), frame.filename, frame.lineno)) not in seen:
                seen.add(kind)
                (path := folder / f"fault-{len(seen)}").write_bytes(data)
                print(f"FAULT {path}: {fault!r:.200} at {frame.filename}:{frame.lineno}", flush=True)

    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("target", choices=["equations", "certificates"])
    parser.add_argument("--seconds", type=int, default=180)
    parser.add_argument("--folder", type=Path, default=Path("fuzzing"))
    parser.add_argument("--seeds", type=Path, nargs="*", default=[], help="more inputs to start from")
    arguments = parser.parse_args()
    folder = arguments.folder / arguments.target
    (corpus := folder / "corpus").mkdir(parents=True, exist_ok=True)
    if arguments.target == "equations":
        attempt, mutate, longest = try_equation, mutate_equation, 2000
        seeds = [text.encode() for text in FORMULAS]
    else:
        attempt, mutate, longest = partial(try_certificate, folder / "current.cert"), mutate_certificate, 100_000
        seeds = [path.read_bytes() for path in sorted(STORED.glob("*.cert"))]
    for number, seed in enumerate(seeds + [path.read_bytes() for path in arguments.seeds]):
        (corpus / f"seed-{number}").write_bytes(seed)
    options = {"max_total_time": arguments.seconds, "max_len": longest, "len_control": 0, "timeout": PATIENCE}
    flags = [f"-{name}={value}" for name, value in (options | {"artifact_prefix": f"{folder}/"}).items()]
    atheris.Setup([sys.argv[0], str(corpus), *flags], keeping_faults(attempt, folder), custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
