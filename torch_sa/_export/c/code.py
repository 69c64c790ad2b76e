"""`to_c`, and what it returns."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import metadata
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from torch_sa._export.c.files import Description, texts
from torch_sa._export.c.lowering import lower
from torch_sa._export.c.spelling import harmless
from torch_sa._export.c.writing import fingerprint, write_body
from torch_sa._files import write_files
from torch_sa._graph.digest import digest_of
from torch_sa._graph.nodes import Floats
from torch_sa._linear import as_function
from torch_sa._trace.errors import TraceError
from torch_sa._trace.expressions import varies
from torch_sa._trace.tracer import Trace, trace

_KEYWORDS = """
    auto break case char const continue default do double else enum extern float for goto if inline int long register
    restrict return short signed sizeof static struct switch typedef union unsigned void volatile while _Bool _Complex
    _Imaginary
    """.split()  # noqa: SIM905
_N_CASES = 4
_NO_TESTS = "The controller's tests for NaN and infinity are left out, as no proved run meets either."


@dataclass(frozen=True)
class CCode:
    """A controller in C99, from `to_c`.

    Attributes:
        name: the prefix of its functions, and the name of its files.
        source, header: the text of `NAME.c` and `NAME.h`.
        digest: the controller's digest. A proof with `precision="float32"` whose report gives the same covers the code.
    """

    name: str
    source: str = field(repr=False)
    header: str = field(repr=False)
    digest: str

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `NAME.c` and `NAME.h` into the folder, which is made if need be. A failure leaves what was there."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        write_files(
            {
                Path(folder, f"{self.name}.{end}"): text.encode()
                for end, text in (("c", self.source), ("h", self.header))
            }
        )


def to_c(module: Any, n_inputs: int, *, name: str = "controller") -> CCode:
    """The controller as plain C99, which a proof with `precision="float32"` covers.

    The code defines `void NAME_step(const float *y, float *u, float *state)`. See docs/c.md.

    Args:
        module: a module, function, gain or linear system that `precision="float32"` takes, with or without state.
        n_inputs: the number of measurements that it reads.
        name: a C identifier, which starts the names of the files, functions and macros.
    """
    require_name(name)
    if isinstance(n_inputs, bool) or not isinstance(n_inputs, Integral) or n_inputs < 1:
        raise ValueError(f"n_inputs must be a positive integer, not {n_inputs!r}")
    function, n = as_function(module, int(n_inputs)), int(n_inputs)
    traced = trace(function, [n], role="controller", stateful=True, precision="float32")
    assert traced.run is not None
    body = write_body(*lower(traced.run), (n, traced.n_outputs), _names(function))
    tests = [step for step in traced.run.operations if step.name in ("isnan", "isinf")]
    if drops_tests := any(not varies(result) for step in tests for result in step.results.flat):
        warnings.warn(f"{_NO_TESTS} Test the measurements before each step.", stacklevel=2)
    about = Description(
        name=name,
        what=f"the controller {harmless(getattr(module, '__name__', type(module).__name__))}",
        release=_release(),
        digest=digest_of(traced.graph, traced.n_states),
        sizes=(n, traced.n_outputs, traced.n_states),
        remark=f"\n * {_NO_TESTS}" * drops_tests,
    )
    return CCode(name, *texts(about, body, _cases(traced)), about.digest)


def require_name(name: str) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) or name in _KEYWORDS:
        raise ValueError(f"name must be a C identifier, of letters, digits and _, and no keyword; not {name!r}")
    if name.lower().lstrip("_") in ("float", "math", "stdint"):
        raise ValueError(f"name must not be {name!r}, whose header would hide one of C's own")


def _names(function: Callable[..., Any]) -> dict[bytes, str]:
    stored = [*function.named_buffers(), *function.named_parameters()] if isinstance(function, nn.Module) else []
    dense = [(name, tensor.detach().to_dense().cpu().float()) for name, tensor in stored if tensor.is_floating_point()]
    return {fingerprint(tensor.numpy()): name for name, tensor in reversed(dense)}


def _release() -> str:
    try:
        return metadata.version("torch-sa")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def _cases(traced: Trace) -> tuple[Floats, Floats, Floats]:
    """Inputs at which the graph is defined, and limits on their results: twice what the roundings add one by one."""
    n, generator, cases = traced.n_roundings, np.random.default_rng(0), []
    width = traced.graph.n_inputs - n
    for scale in np.tile([1.0, 0.125, 8.0, 2.0**-7, 64.0, 512.0], 8):
        point = np.float32(generator.normal(size=width) * scale).astype(float)
        for given in point, np.abs(point):
            if np.isfinite(middle := traced.graph(np.r_[given, np.zeros(n)])).all():
                spread = 2 * _effects(traced, given, middle) + 2.0**-22 * np.abs(middle) + 2.0**-125
                if np.isfinite(spread).all():
                    cases.append((given, middle - spread, middle + spread))
                    break
        if len(cases) == _N_CASES:
            break
    if not cases:
        raise TraceError(
            "the controller is undefined or overflows in float32 at every input that was tried for its self-test"
        )
    given, least, greatest = map(np.array, zip(*cases, strict=True))
    return given, least, greatest


def _effects(traced: Trace, given: Floats, middle: Floats) -> Floats:
    n, total = traced.n_roundings, np.zeros(len(middle))
    for first in range(0, n, 256):
        units = np.eye(min(256, n - first), n, first)
        moved = [traced.graph(np.c_[np.tile(given, (len(units), 1)), sign * units]) for sign in (-1, 1)]
        total += np.abs(moved - middle).max(axis=0).sum(axis=0)
    return total
