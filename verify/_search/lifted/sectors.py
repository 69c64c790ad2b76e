"""A quadratic V with one sector for each neuron: the smallest program, and the one for large networks.

With y the states and the neurons' outputs, xi+ = A xi + B y, and S the sum of multiplier * sector, find P such that

    y' M y = xi' P xi - (A xi)' P (A xi + 2 B y) - S    and    [ M    B'P ]
                                                               [ P B   P  ]  is positive definite.

This Schur complement of V - V+ - S keeps P out of dense products. A neuron meets only the layers beside its own, so
in a deep network the matrix splits into layer-wise blocks.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats, Polynomial, monomials_in
from verify._check.lifted.certificate import Domain, LiftedCertificate, Proof, Square
from verify._check.lifted.facts import Fact, Facts
from verify._check.lifted.lifting import Lifting, Placed
from verify._check.lifted.ranges import Ranges, faces
from verify._runtime.memory import require
from verify._search.forms import linearised, next_state_forms
from verify._search.lifted.relaxation import Relaxation
from verify._search.lifted.settings import SETTINGS
from verify._search.sos.inequality import MatrixInequality
from verify._search.sos.positivity import ONE
from verify._search.state import Search

DESCRIPTION = "a quadratic V and one sector a neuron"


@dataclass(frozen=True)
class _Sector:
    """The named fact, which is scale * (own - low * v) * (high * v - own) for one of the unit's arguments v."""

    name: str
    argument: int
    low: float
    high: float
    scale: float


@dataclass(frozen=True, eq=False)
class _Term:
    """The product of two linear forms in y. The named facts multiply to `scale` times it."""

    names: tuple[str, ...]
    scale: float
    left: Floats
    right: Floats


class _NoSector(Exception):
    """Some variable has no sector, as a product has none on the whole space."""


def solve(search: Search, frame: Floats, domain: Domain | None = None) -> LiftedCertificate | None:
    """A global certificate or, given a domain about the equilibrium, one for the largest sublevel set in it."""
    try:
        return _SectorProgram(search, Relaxation().lift(search.loop, frame), domain).solve()
    except _NoSector:
        return None


def _sector(placed: Placed, j: int, facts: Facts) -> _Sector:
    """The narrowest sector that is known of a unit's own variable j."""
    count = len(placed.forms)
    found: list[_Sector] = []
    for label in (f"chord{j}", "chord", f"sector{j}", "sector", f"switch{j}"):
        name = f"{placed.name}.{label}"
        if fact := facts.inequalities.get(name) or facts.equalities.get(name):
            found += _as_sector(name, fact, count, count + j)
    if not found:
        raise _NoSector
    return min(found, key=lambda sector: sector.high - sector.low)


def _as_sector(name: str, fact: Fact, n_arguments: int, own: int) -> Iterator[_Sector]:
    quadratic = fact.outer.as_floats()
    others = set(quadratic.variables.tolist()) - {own}
    argument = min(others, default=0)
    if len(quadratic.part(2, 2)) == len(quadratic) and len(others) <= 1 and argument < n_arguments:
        terms = dict(zip(map(tuple, quadratic.monomials.tolist()), quadratic.coefficients, strict=True))
        a, b, c = (terms.get((i + 1, k + 1), 0.0) for i, k in ((own, own), (own, argument), (argument, argument)))
        if a:
            middle, half = -b / (2 * a), max(b * b - 4 * a * c, 0) ** 0.5 / (2 * abs(a))
            yield _Sector(name, argument, middle - half, middle + half, -a)


class _SectorProgram:
    def __init__(self, search: Search, lifting: Lifting, domain: Domain | None) -> None:
        self._search, self._lifting, self._domain = search, lifting, domain
        self._facts = facts = Ranges(lifting, domain).facts if domain else lifting.facts
        self._n = n = lifting.n_states
        self._variables = [*range(n)] + [
            variable
            for placed in (placed for node in lifting.placed[0] for placed in node)
            for variable, weight in zip(placed.variables, placed.unit.weights, strict=True)
            if not (weight.is_zero() or variable in facts.zero)
        ]
        self._columns = {variable: column for column, variable in enumerate(self._variables)}
        self._terms: list[_Term] = []
        self._layers = np.zeros(len(self._variables), dtype=np.int64)
        self._change = self._walk()

    def _walk(self) -> Floats:
        """xi+ - xi, by writing every slot as a linear form in y."""
        graph, frame = self._lifting.graph, self._lifting.chart.frame
        states = np.zeros((self._n, len(self._variables)))
        states[:, : self._n] = frame
        change: Floats = np.linalg.inv(frame) @ next_state_forms(graph, states, self._layer)
        change[:, : self._n] -= np.eye(self._n)
        return change

    def _layer(self, k: int, arguments: Floats) -> Floats:
        """The outputs' forms. An entry of y is own - slope * v, with the sector's slope that passes least of v on."""
        graph, units = self._lifting.graph, self._lifting.placed[0][k]
        slopes = np.array([[float(slope) for slope in placed.unit.slopes] for placed in units])
        outputs, chosen = np.zeros((len(units), len(self._variables))), []
        # At these sizes the layer has a gain of about 1 in y, so its multipliers are about as large as P.
        lengths = np.linalg.norm(arguments, axis=2)
        lengths[lengths == 0] = 1
        lengths *= np.linalg.norm(np.concatenate(arguments / lengths[..., None]), 2) or 1
        for i, placed in enumerate(units):
            for j, variable in enumerate(placed.variables):
                if (column := self._columns.get(variable)) is not None:
                    sector, weight = _sector(placed, j, self._facts), float(placed.unit.weights[j])
                    passed = slopes[i, sector.argument]
                    near, far = sorted((sector.low, sector.high), key=lambda slope: abs(passed + weight * slope))
                    slopes[i, sector.argument] += weight * near
                    size = max(abs(far - near), 1e-6) * lengths[i, sector.argument]
                    outputs[i, column], self._layers[column] = weight * size, graph.starts[k]
                    chosen.append((i, j, column, sector, near, far, size))
        slopes[np.abs(slopes) < 1e-14] = 0
        arguments, outputs = linearised(graph.nodes[k], slopes, arguments, outputs)

        earlier: dict[int, list[tuple[str, Floats]]] = {}
        for i, j, column, sector, near, far, size in chosen:
            entry, argument = np.eye(1, outputs.shape[1], column)[0], arguments[i, sector.argument] / size
            self._terms.append(_Term((sector.name,), sector.scale * size**2, entry, (far - near) * argument - entry))
            # Two hinges of one neuron, such as a saturation's, give its sector only with the product of their signs.
            if (name := f"{units[i].name}.on{j}") in self._facts.inequalities:
                own = size * (entry + near * argument)
                for other, form in earlier.get(i, []):
                    norms = float(np.linalg.norm(own)), float(np.linalg.norm(form))
                    self._terms.append(_Term((other, name), norms[0] * norms[1], own / norms[0], form / norms[1]))
                earlier.setdefault(i, []).append((name, own))
        return outputs

    def solve(self) -> LiftedCertificate | None:
        """The certificate, if the solver finds a margin."""
        n, count, rate = self._n, len(self._variables), self._search.linearisation.rate
        size = 1e3 * (count * count + n * n * count)
        require(size, f"the program for {n} states and {count - n} neurons", "use fewer neurons or states")
        inequality = MatrixInequality(np.r_[self._layers, np.full(n, -1)])
        rows, columns = np.tril_indices(n)
        entries = np.zeros((n, n), dtype=np.int64)
        entries[rows, columns] = entries[columns, rows] = inequality.free(len(rows))
        inequality.normalise(entries.diagonal())
        multipliers = inequality.nonnegative(len(self._terms))
        pulled = inequality.define(entries[:, None], self._change[:, :n].T / rate**0.5)

        states, (through, reads) = np.arange(n)[:, None], np.nonzero(self._change)
        gains, is_neuron = self._change[through, reads] / rate**0.5, reads >= n
        inequality.add(states, reads, entries[:, through], -2 * gains / rate**0.5)
        inequality.add(states, reads, pulled.T[:, through], -(1 + is_neuron) * gains)
        inequality.add(count + states, reads[is_neuron], entries[:, through[is_neuron]], 2 * gains[is_neuron])
        inequality.add(count + states, count + states.T, entries, 1.0)
        for term, multiplier in zip(self._terms, multipliers, strict=True):
            left, right = np.flatnonzero(term.left)[:, None], np.flatnonzero(term.right)
            inequality.add(left, right, multiplier, -term.left[left] * term.right[right])
        if (unknowns := inequality.solve(self._search.solver)) is None:
            return None
        return self._certificate(unknowns[entries], rate * np.maximum(unknowns[multipliers], 1e-12))

    def _certificate(self, energy: Floats, multipliers: Floats) -> LiftedCertificate:
        """Each Gram matrix is left at zero: on these bases the checker's residual is the whole matrix."""
        states = monomials_in(range(self._n), 1, 1)
        proofs, level = {}, 1.0
        if self._domain:
            edges = {name: face.as_floats() for name, face in faces(self._lifting, self._domain).items()}
            level = (1 - SETTINGS.clearance) * min(_level_within(face, energy) for face in edges.values())
            for name, face in edges.items():
                height = float(face(np.zeros(self._n))) * (1 - SETTINGS.clearance / 2 if face.degree == 2 else 0.5)
                proofs[name] = Proof(_blank(np.r_[[[0]], states]), ((("region",), _number(height)),))
        inequalities, equalities = [], []
        for term, multiplier in zip(self._terms, multipliers / level, strict=True):
            if term.names[0] in self._facts.equalities:
                equalities.append((term.names[0], Polynomial.constant(float(multiplier / term.scale))))
            else:
                inequalities.append((term.names, _number(multiplier / term.scale)))
        proofs["positive"] = Proof(_blank(states))
        proofs["decrease"] = Proof(_blank(np.c_[self._variables] + 1), tuple(inequalities), tuple(equalities))
        lyapunov = Polynomial.quadratic(energy / level)
        return LiftedCertificate(self._lifting.graph, self._lifting.chart, lyapunov, None, self._domain, proofs)


def _level_within(face: Polynomial, energy: Floats) -> float:
    """The highest level of xi' P xi within a plane, or within a sphere about the origin."""
    height = float(face(np.zeros(len(energy))))
    if face.degree == 2:
        return height * float(np.linalg.eigvalsh(energy)[0])
    normal = face.part(1)(np.eye(len(energy)))
    return height**2 / float(normal @ np.linalg.solve(energy, normal))


def _blank(basis: np.ndarray) -> Square:
    return Square(basis, np.zeros((len(basis), len(basis))))


def _number(value: float) -> Square:
    return Square(ONE, np.array([[value]]))
