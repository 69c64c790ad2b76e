"""Prove the error bounds of the functions in generated C, for every float32 in their ranges.

    python -m benchmarks.soundness.c_functions [NAME ...]

The reduction of an angle works in integers, and is tested on every float32 instead, as `quarter_turns`. That needs gcc.
"""

import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from flint import arb, ctx

from benchmarks.soundness.c_enclosures import ORDER, TINY, Float, Library, TooWide, U, distance, term
from torch_sa._export.c.library import SOURCE, called_by

HUGE = 2.0**100


def is_negative(x):
    return term(x, 0).mid() < 0


def sigmoid(x):
    return x.exp() / (1 + x.exp()) if is_negative(x) else 1 / (1 + (-x).exp())


def softplus(x):
    return (1 + x.exp()).log() if is_negative(x) else x + (1 + (-x).exp()).log()


def tanh(x):
    return 2 * sigmoid(2 * x) - 1


def asinh(x):
    return -asinh(-x) if is_negative(x) else (x + (1 + x * x).sqrt()).log()


def asin(x):
    return x * arb.pi() / 2 if abs(term(x, 0)) == 1 else x.asin()


def gelu_tanh(x):
    return x * sigmoid(2 * (2 / arb.pi()).sqrt() * x * (1 + arb("0.044715") * x * x))


def sa_softplus(x):
    root = (2 + x * x).sqrt()
    return 1 / (root - x) if is_negative(x) else (root + x) / 2


def power(x):
    return ((0.75 + 2.0**-13) * x.log()).exp()


@dataclass(frozen=True)
class Claim:
    """For x in [low, high], the error is at most bound * u * (|y| + offset + slope * |x|) + 16 * 2^-126."""

    function: Callable
    bound: float
    low: float = -HUGE
    high: float = HUGE
    offset: float = 1
    slope: float = 0
    further: tuple[float, ...] = ()


CLAIMS = {
    "sa_tanh": Claim(lambda x: x / (1 + x * x).sqrt(), 5, -(2.0**61), 2.0**61, offset=0),
    "sa_sigmoid": Claim(lambda x: (1 + x / (4 + x * x).sqrt()) / 2, 4, -(2.0**61), 2.0**61),
    "approx_exp": Claim(lambda x: x.exp(), 5, high=70, offset=0),
    "approx_exp2": Claim(lambda x: (x * arb(2).log()).exp(), 5, high=101, offset=0),
    "approx_expm1": Claim(lambda x: x.exp() - 1, 6, high=70),
    "approx_log": Claim(lambda x: x.log(), 3, low=2.0**-149),
    "approx_log2": Claim(lambda x: x.log() / arb(2).log(), 6, low=2.0**-149),
    "approx_log10": Claim(lambda x: x.log() / arb(10).log(), 6, low=2.0**-149),
    "approx_log1p": Claim(lambda x: (1 + x).log(), 4, low=2.0**-24 - 1),
    "approx_tanh": Claim(tanh, 4),
    "approx_sigmoid": Claim(sigmoid, 4),
    "approx_softplus": Claim(softplus, 6),
    "approx_silu": Claim(lambda x: x * sigmoid(x), 6, slope=1),
    "approx_mish": Claim(lambda x: x * tanh(softplus(x)), 8, slope=1),
    "approx_erf": Claim(lambda x: x.erf(), 6),
    "approx_gelu": Claim(lambda x: x * (1 + (x / arb(2).sqrt()).erf()) / 2, 6, slope=1),
    "approx_gelu_tanh": Claim(gelu_tanh, 6, slope=1),
    "approx_sinh": Claim(lambda x: (x.exp() - (-x).exp()) / 2, 10, -71, 71),
    "approx_cosh": Claim(lambda x: (x.exp() + (-x).exp()) / 2, 8, -71, 71, offset=0),
    "approx_asinh": Claim(asinh, 8),
    "approx_atan": Claim(lambda x: x.atan(), 3),
    "approx_asin": Claim(asin, 6, -1, 1),
    "approx_acos": Claim(lambda x: arb.pi() / 2 - asin(x), 14, -1, 1),
    # These two hold for every parameter, by the arguments in docs/c.md. One of each is proved as a check on those.
    "sa_softplus": Claim(sa_softplus, 6, -(2.0**60), 2.0**60, offset=0, further=(0.5,)),
    "fractional_power": Claim(power, 14, 2.0**-149, offset=0, further=(0.75, 2.0**-13)),
    "sin_near_zero": Claim(lambda x: x.sin(), 2.5, -0.786, 0.786, offset=0),
    "cos_near_zero": Claim(lambda x: x.cos(), 3, -0.786, 0.786, offset=0),
}


def holds(library, name, claim, low, high):
    x, radius = Float.ranging(low, high), (arb(high) - arb(low)) / 2
    try:
        for found in library.results(name, x, *map(Float.of, claim.further)):
            error, size = distance(found, claim.function, x, radius)
            if (
                not error
                <= claim.bound * U * (size + claim.offset + claim.slope * min(abs(low), abs(high))) + 16 * TINY
            ):
                return False
    except (TooWide, ValueError, ZeroDivisionError):
        return False
    return True


def prove(name, claim, source=SOURCE):
    """The number of intervals that it took. Raises AssertionError with an input at which the claim is not shown."""
    library, count = Library(source), 0
    sides = [(1, max(claim.low, 0), claim.high), *[(-1, 0, -claim.low)] * (claim.low < 0)]
    before, ctx.cap = ctx.cap, max(ctx.cap, ORDER + 1)
    try:
        with ctx.workprec(80):
            waiting = [(sign, *np.float32(ends).view(np.int32).tolist()) for sign, *ends in sides]
            while waiting:
                sign, first, last = waiting.pop()
                half = (first + last) // 2
                low, middle, high = sorted(sign * x for x in np.int32([first, half, last]).view(np.float32).tolist())
                if holds(library, name, claim, low, high):
                    count += 1
                    continue
                # Trying one input at each cut ends a false claim soon.
                is_open = first < last and holds(library, name, claim, middle, middle)
                assert is_open, f"the bound on {name} is not shown at {middle!r}"
                waiting += [(sign, first, half), (sign, half + 1, last)]
    finally:
        ctx.cap = before
    return count


EVERY_ANGLE = r"""
int main(void) {
    double worst = 0;
    for (uint32_t bits = bits_of(0.78f); bits <= bits_of(0x1p100f); ++bits) {
        float r, mirrored;
        const float x = from_bits(bits);
        const uint32_t q = quarter_turns(x, &r);
        if (((quarter_turns(-x, &mirrored) + q) & 3) || mirrored != -r || fabsf(r) > 0.786f) return 1;
        double s, c;
        sincos(x, &s, &c);
        const double sine = q == 0 ? s : q == 1 ? -c : q == 2 ? -s : c;
        const double cosine = q == 0 ? c : q == 1 ? s : q == 2 ? -c : -s;
        if (!(cosine > 0.7)) return 1;
        worst = fmax(worst, fabs(r / asin(sine) - 1));
    }
    printf("%.3f", worst * 0x1p24);
}
"""


def every_angle():
    """The worst relative error of the rest, in units of u, against the C library's doubles."""
    head = "#define _GNU_SOURCE\n" + "".join(f"#include <{name}.h>\n" for name in ("float", "math", "stdint", "stdio"))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a.c").write_text("\n".join([head, *called_by(EVERY_ANGLE), EVERY_ANGLE]))
        subprocess.run(["gcc", "-O2", "a.c", "-lm"], cwd=folder, check=True)
        worst = float(subprocess.run([Path(folder, "a.out")], check=True, capture_output=True).stdout)
    assert math.isfinite(worst) and worst <= 4, worst  # noqa: PT018
    return worst


def main():
    for name in sys.argv[1:] or [*CLAIMS, "quarter_turns"]:
        started = time.process_time()
        if name == "quarter_turns":
            print(f"{name:18} at most {every_angle()} u on every float32", flush=True)
        else:
            count, seconds = prove(name, CLAIMS[name]), time.process_time() - started
            print(f"{name:18} {CLAIMS[name].bound:4} u proved on {count} intervals, in {seconds:.1f} s", flush=True)


if __name__ == "__main__":
    main()
