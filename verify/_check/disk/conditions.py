"""The check of a disk margin. docs/proofs-disk.md has the argument."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from flint import arb

from torch_sa._shared import Affine, Floats, Graph, balls
from verify._check.arithmetic.fixed_point import pay_for_fixed_point
from verify._check.arithmetic.matrices import (
    Balls,
    inverse,
    is_positive_definite,
    midpoints,
    pay_for_walks,
    product,
    zeros,
)
from verify._check.arithmetic.modes import ieee_arithmetic, single_threaded_blas
from verify._check.arithmetic.precision import exclusive_precision, limits_of
from verify._check.certificate import Rejected
from verify._check.disk.certificate import DiskCertificate, Storage
from verify._check.disk.inclusion import Forms, Inclusion, depending_on, n_arguments, whole_graph
from verify._check.meter import BALL, BALL_BYTES, CALL, MULTIPLY_ADD, Meter, spend
from verify._model.specification import Specification


@dataclass(frozen=True, eq=False)
class CheckedDisk:
    """A certificate that passed. Each trajectory converges to an equilibrium in the box `settles_in`."""

    certificate: DiskCertificate
    settles_in: Floats
    meter: Meter


@ieee_arithmetic()
def check_disk(certificate: DiskCertificate, limit_factor: float = math.inf) -> CheckedDisk:
    """Confirm all that the certificate claims, or raise `Rejected` with the first fault."""
    meter, ends = Meter(limit_factor), []
    with meter.running(), single_threaded_blas, exclusive_precision():
        specification = certificate.specification
        copies = (len(certificate.cuts) + len(specification.limits)) * specification.model.graph.n_inputs
        spend("its pieces and requirements", 100 * copies, 16 * copies)
        _require_question(certificate)
        graph = whole_graph(specification)
        for piece, storage in zip(certificate.pieces(), certificate.storages, strict=True):
            _pay_for_piece(graph, len(certificate.sent), storage)
            state = _check_piece(certificate, piece, storage)
            ends.append([(float(x),) * 2 if x == float(x) else limits_of(x) for x in state])
    low, high = np.transpose(ends, (2, 0, 1))
    return CheckedDisk(certificate, np.c_[low.min(axis=0), high.max(axis=0)], meter)


def _require_question(certificate: DiskCertificate) -> None:
    specification, sent = certificate.specification, certificate.sent
    model, graph, n = specification.model, specification.model.graph, specification.model.n_states
    if model.rates is not None or model.n_roundings or len(specification.avoid) or specification.steps is not None:
        raise Rejected("a disk margin covers no exact sampling, rounding, boxes to avoid or horizon")
    ranges = np.r_[model.parameters, model.disturbances]
    if not (
        specification.initial.shape == specification.bounds.shape == (n, 2)
        and (len(graph.outputs), graph.n_inputs) == (n, n + len(ranges))
        and model.n_plant_states <= n
        and (ranges[:, 0] <= ranges[:, 1]).all()
    ):
        raise Rejected("the question does not fit the loop")
    if not 0 <= certificate.size < 2:
        raise Rejected("the size of the disk must be at least 0, and less than 2")
    first = graph.nodes[0] if graph.nodes else None
    if not (isinstance(first, Affine) and len(first) == len(sent) and not len(first.rows) and not first.bias.any()):
        raise Rejected("the loop has no place at which the uncertainty enters")
    added = graph.n_inputs + np.arange(len(sent))
    if not ((sent >= 0) & (sent < graph.starts[-1])).all() or depending_on(graph, added)[sent].any():
        raise Rejected("the controller's output depends on the uncertainty in the same step")
    if certificate.is_global:
        if specification.limits or not (specification.bounds == [-np.inf, np.inf]).all():
            raise Rejected("a claim for every state can keep no limits")
    elif not (np.isfinite(specification.initial).all() and (np.diff(specification.initial) >= 0).all()):
        raise Rejected("the initial box is neither bounded nor the whole space")


def _pay_for_piece(graph: Graph, n_inputs: int, storage: Storage) -> None:
    rows = n_arguments(graph) + len(graph.outputs) + n_inputs
    size = len(graph.outputs) + n_inputs + int(np.count_nonzero(storage.multipliers))
    for _ in range(2):  # an equilibrium that moves is sought after one that does not
        pay_for_fixed_point(graph)
    pay_for_walks(graph, size, 2)
    work = 12 * MULTIPLY_ADD * rows * size**2 + 40 * BALL * rows * size + 300 * CALL * rows
    spend("its storage functions", work, 12 * BALL_BYTES * rows * size)


def _check_piece(certificate: DiskCertificate, piece: Floats, storage: Storage) -> Balls:
    """Returns the equilibrium."""
    specification, m = certificate.specification, len(certificate.sent)
    loop = Inclusion(specification, certificate.sent, piece, storage.equilibrium)
    n, count, weights = loop.n, n_arguments(loop.graph), storage.multipliers
    shapes = storage.energy.shape, weights.shape, storage.radii.shape, storage.shares.shape
    if shapes != ((n, n), (m + count,), *([(0,), (0,)] if certificate.is_global else [(count,), (n + 1,)])):
        raise Rejected("the storage function does not fit the loop")
    if not ((weights >= 0).all() and (storage.radii >= 0).all()):
        raise Rejected("a multiplier or a radius is negative")
    energy = balls(storage.energy)
    if not (np.array_equal(storage.energy, storage.energy.T) and is_positive_definite(energy)):
        raise Rejected("the storage function is not proved positive")

    spans = loop.spans_everywhere() if certificate.is_global else spans_of(storage.radii)
    forms = loop.forms(certificate.size, loop.slopes(spans), weights[m:] > 0)
    budget = _budget(forms, energy, balls(np.r_[weights[:m], weights[m:][weights[m:] > 0]]))
    if not is_positive_definite(budget - product(forms.following.T, product(energy, forms.following))):
        raise Rejected("the storage function is not proved to decrease")
    if not certificate.is_global:
        _require_start(specification.initial, loop.tape[:n], energy, storage.shares)
        reach = _reach(watched_rows(forms), energy, budget, balls(storage.radii[weights[m:] > 0]))
        if not all(reach[:count] <= balls(storage.radii)):
            raise Rejected("a nonlinearity's argument is not proved to stay within its radius")
        if not all(reach[count:] <= room(specification, loop)):
            raise Rejected("a bound or a requirement is not proved to hold")
    return loop.tape[:n]


def spans_of(radii: Floats) -> Balls:
    return np.array([arb(0, radius) for radius in radii.tolist()], dtype=object)


def watched_rows(forms: Forms) -> Balls:
    """The arguments, the states, and the requirements' quantities."""
    return np.concatenate([forms.arguments, balls(np.eye(*forms.following.shape)), forms.quantities])


def reads_only_states(rows: Balls, n: int) -> np.ndarray:
    return np.asarray((rows[:, n:] == 0).all(axis=1))


def _limits_on(specification: Specification) -> Floats:
    """Those of the states and of the requirements, which are taken to hold at every step."""
    return np.r_[specification.bounds, np.reshape([(each.low, each.high) for each in specification.limits], (-1, 2))]


def room(specification: Specification, loop: Inclusion) -> Balls:
    """How far each state and quantity may deviate either way, at least."""
    centres = np.r_[loop.tape[: loop.n], loop.tape[loop.graph.outputs[loop.n :]]]
    found = []
    for centre, (low, high) in zip(centres, _limits_on(specification).tolist(), strict=True):
        gaps = [centre - low] * (low != -math.inf) + [high - centre] * (high != math.inf)
        found.append(min((gap.lower() if gap.is_finite() else arb(-1) for gap in gaps), default=arb.pos_inf()))
    return np.array(found, dtype=object)


def _budget(forms: Forms, energy: Balls, weights: Balls) -> Balls:
    """V, plus each channel's multiplier times its output squared less its input squared."""
    n, size = forms.following.shape
    form = zeros(size, size)
    form[:n, :n], form[np.arange(n, size), np.arange(n, size)] = energy, weights
    return form - product(forms.drives.T, weights[:, None] * forms.drives)


def _require_start(box: Floats, equilibrium: Balls, energy: Balls, shares: Floats) -> None:
    """A start deviates by G t with every |t_i| <= 1. So V <= sum of shares * t^2 <= 1."""
    (low, high), n = balls(box.T), len(box)
    generators, diagonal = zeros(n, n + 1), zeros(n + 1, n + 1)
    generators[np.arange(n), np.arange(n)] = (high - low) / 2 + [state.rad() for state in equilibrium]
    generators[:, n] = (low + high) / 2 - midpoints(equilibrium)
    np.fill_diagonal(diagonal, balls(shares))
    spare = diagonal - product(generators.T, product(energy, generators))
    if not (is_positive_definite(spare) and balls(shares).sum() <= 1):
        raise Rejected("the storage function is not proved to be at most 1 on the initial box")


def _reach(rows: Balls, energy: Balls, budget: Balls, radii: Balls) -> Balls:
    """An upper bound on each form, where V and the budget are at most 1, and the last variables within the `radii`."""
    n, split = len(energy), len(budget) - len(radii)
    heads, within = np.c_[rows[:, :split], zeros(len(rows), len(radii))], inverse(budget, "the budget")
    parts = np.where(
        reads_only_states(heads, n),
        _sizes(heads[:, :n], inverse(energy, "the storage function")),
        _sizes(heads, within),
    )
    parts += (np.abs(rows[:, split:]) * radii).sum(axis=1)
    return np.array([one.min(other) for one, other in zip(parts, _sizes(rows, within), strict=True)], dtype=object)


def _sizes(rows: Balls, inverted: Balls) -> Balls:
    return np.array([each.abs_upper().sqrt() for each in (product(rows, inverted) * rows).sum(axis=1)], dtype=object)
