"""A certificate of an L2 gain, and its conditions. docs/proofs-lyapunov.md#an-l2-gain has the argument."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from flint import arb, ctx

from torch_sa._shared import Floats, Polynomial
from verify._check.arithmetic.modes import ieee_arithmetic, single_threaded_blas
from verify._check.arithmetic.precision import BITS
from verify._check.certificate import Rejected
from verify._check.lifted.expansion import pay_for_terms
from verify._check.lifted.lifting import Lifting
from verify._check.lifted.uncertain import (
    Stage,
    box_about,
    facts_on,
    lifted,
    require_dissipation,
    require_settling,
    require_within,
)
from verify._check.lifted.uncertain_loop import UncertainLoop
from verify._check.meter import Meter
from verify._model.specification import Specification


@dataclass(frozen=True, eq=False)
class GainCertificate:
    """From the equilibrium, the outputs have at most `bound` squared times the energy of the disturbances.

    The loop's graph gives the outputs after the next states, and `outputs` labels them. The `storage` function holds at
    every state or, with `stages`, on the ellipsoid `end` that they keep the loop in. The first stage holds at every
    state unless it `is_local`.
    """

    specification: Specification
    outputs: tuple[str, ...]
    bound: float
    storage: Stage
    stages: tuple[Stage, ...] = ()
    end: Floats | None = None
    is_local: bool = False


@dataclass(frozen=True, eq=False)
class CheckedGain:
    """A certificate that passed. `stays_in` is a box that the loop never leaves, if one is proved."""

    certificate: GainCertificate
    loop: UncertainLoop
    stays_in: Floats | None
    meter: Meter


@ieee_arithmetic()
def check_gain(certificate: GainCertificate, limit_factor: float = math.inf) -> CheckedGain:
    """Confirm every obligation, or raise `Rejected`."""
    specification, end, meter = certificate.specification, certificate.end, Meter(limit_factor)
    model = specification.model
    if not (len(model.disturbances) and 0 < len(certificate.outputs) == len(model.graph.outputs) - model.n_states):
        raise Rejected("the loop has no disturbance, or does not fit its outputs")
    if not 0 <= certificate.bound < math.inf:
        raise Rejected("the bound is not a number from 0 up")
    with meter.running(), single_threaded_blas, ctx.workprec(BITS):
        loop = UncertainLoop(model, specification.equilibrium)
        if end is not None:
            require_settling(loop, certificate.stages, end, certificate.is_local)
            require_within(loop, end, specification.bounds)
        elif np.isfinite(specification.bounds).any():
            raise Rejected("the loop is not proved to stay within the bounds")
        lifting = lifted(loop, certificate.storage)
        taken, given = energies(lifting)
        supply = taken * arb(certificate.bound) ** 2 - given
        require_dissipation(lifting, certificate.storage, facts_on(lifting, end), supply)
    return CheckedGain(certificate, loop, None if end is None else box_about(loop, end), meter)


def energies(lifting: Lifting) -> tuple[Polynomial, Polynomial]:
    """The sums of the squares of the disturbances' deviations, and of the outputs'."""
    disturbances = lifting.values[len(lifting.parameters) :]
    signals = [*disturbances, *lifting.outputs]
    pay_for_terms("its outputs", sum(len(signal) ** 2 for signal in signals), 2, len(signals))
    return Polynomial.sum(w * w for w in disturbances), Polynomial.sum(y * y for y in lifting.outputs)
