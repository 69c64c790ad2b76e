"""Generated C, compiled by gcc and called from Python."""

import ctypes
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

STRICT = "-std=c99 -Wall -Wextra -pedantic -Wconversion -Wdouble-promotion -Wshadow -Werror".split()  # noqa: SIM905
PLAIN, FUSED = ("-O0", "-ffp-contract=off"), ("-O3", "-ffp-contract=fast", "-march=native")
ALL_FLAGS = PLAIN, ("-O0", *FUSED[1:]), ("-O3", PLAIN[1]), FUSED


def gcc(folder, *arguments):
    return subprocess.run(["gcc", *STRICT, *arguments], cwd=folder, capture_output=True, text=True)


class Compiled:
    def __init__(self, code, flags=FUSED):
        with tempfile.TemporaryDirectory() as folder:
            code.save(folder)
            built = gcc(folder, *flags, "-shared", "-fPIC", f"{code.name}.c", "-o", "code.so", "-lm")
            assert not built.returncode, built.stderr
            library = ctypes.CDLL(str(Path(folder, "code.so")))
        self._step, self.self_test = (getattr(library, f"{code.name}_{part}") for part in ("step", "self_test"))
        self.n_inputs, self.n_outputs, self.n_states = map(int, re.findall(r"#define \w+_N_\w+ (\d+)", code.header))

    def step(self, y, state=None):
        """The output. The state, a float32 array, is updated in place."""
        y, u = np.array(y, np.float32), np.empty(self.n_outputs, np.float32)
        self._step(*(None if part is None else ctypes.c_void_p(part.ctypes.data) for part in (y, u, state)))
        return u

    def __call__(self, rows):
        """From rows (y, state) to rows (u, next state)."""
        states = np.array(rows[:, self.n_inputs :], np.float32)
        return np.c_[[self.step(row[: self.n_inputs], state) for row, state in zip(rows, states, strict=True)], states]
