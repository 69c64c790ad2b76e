"""The search for a quadratic storage function, with the sectors of Yin, Seiler and Arcak (2022).

From a box, each argument's radius starts at zero. The storage function that keeps the arguments smallest gives larger
radii and so wider sectors, until the radii hold. Parameters whose ranges allow no one function are cut into pieces.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import block_diag

from torch_sa._shared import Floats
from verify._check.arithmetic.precision import exclusive_precision
from verify._check.certificate import Rejected
from verify._check.disk import conditions
from verify._check.disk.certificate import DiskCertificate, Storage, halves, is_global
from verify._check.disk.conditions import CheckedDisk, check_disk
from verify._check.disk.inclusion import Inclusion, n_arguments, whole_graph
from verify._model import wording
from verify._model.changes import OpenedLoop
from verify._model.specification import Specification
from verify._search.linearisation import lyapunov_matrix
from verify._search.margins.barrier import Pencil, Program, sizes_within
from verify._simulation.equilibrium import fixed_points
from verify._simulation.rollouts import work_to_simulate
from verify._work import pay

# Beyond these, a step of the barrier method takes many seconds.
_MOST_STATES, _MOST_CHANNELS = 64, 1200
# Round guesses: the room that a radius gets, the rounds of widening, and the most pieces and halvings of one.
_ROOM, _MOST_ROUNDS, _MOST_PIECES, _DEEPEST = 1.04, 24, 128, 20
# Slopes that differ by less than this share get no channel.
_NARROW = 1e-7
# The objective is minimised to this share, and a margin below the last counts as none.
_ACCURACY, _LEAST_MARGIN = 0.02, 1e-10
_AT_EVERY_STEP = ", which a disk margin must keep at every step"
_NO_STORAGE = "no quadratic storage function fits the sectors of the loop's nonlinearities"


class Failed(Exception):
    """Why no storage function was found."""


class StorageSearch:
    """`checked` or `failure` is set once it has ended. `scales` has a typical deviation of each state."""

    def __init__(self, asked: Specification, opened: OpenedLoop, size: float, centre: Floats, scales: Floats) -> None:
        self._specification, self._sent, self._size = replace(asked, model=opened.model), opened.sent, size
        self._centre, self._scales = centre, np.exp2(np.round(np.log2(scales))).astype(float)
        self._waiting, self._cuts, self._found = [(opened.model.parameters, 0)], list[int](), list[Storage]()
        self._piece: _Piece | None = None
        self._is_probed = False
        self.checked: CheckedDisk | None = None
        self.failure: str | None = None
        if opened.model.n_states > _MOST_STATES:
            self.failure = f"a storage function is sought for at most {_MOST_STATES} states"

    def step(self) -> None:
        try:
            if self._waiting:
                self._advance()
            else:
                cuts, storages = np.array(self._cuts), tuple(self._found)
                pay(len(storages) * _work_of_balls(n_arguments(whole_graph(self._specification)), 12))
                self.checked = check_disk(DiskCertificate(self._specification, self._sent, self._size, cuts, storages))
        except (Failed, Rejected, LinAlgError) as fault:
            self.failure = _NO_STORAGE if isinstance(fault, LinAlgError) else str(fault)

    def _advance(self) -> None:
        box, depth = self._waiting[-1]
        try:
            self._piece = self._piece or self._begun(box)
            storage = self._piece.widen()
        except (Failed, Rejected, LinAlgError):
            if not len(box) or depth >= _DEEPEST * len(box) or len(self._cuts) >= 2 * _MOST_PIECES:
                raise
            self._probe(box)
            axis = depth % len(box)
            self._waiting[-1:] = [(half, depth + 1) for half in reversed(halves(box, axis))]
            self._cuts, self._piece = [*self._cuts, axis + 1], None
            return
        if storage:
            self._waiting.pop()
            self._cuts, self._found, self._piece = [*self._cuts, 0], [*self._found, storage], None

    def _probe(self, box: Floats) -> None:
        """Before the first cut: if single values of the parameters fail, so will every piece that holds them."""
        shares = np.r_[np.outer([0, 1], np.ones(len(box))), np.random.default_rng(0).integers(2, size=(6, len(box)))]
        for share in () if self._is_probed else np.unique(shares, axis=0):
            piece = self._begun(np.where(share, box[:, 1], box[:, 0])[:, None].repeat(2, axis=1))
            while not piece.widen():
                pass
        self._is_probed = True

    def _begun(self, box: Floats) -> _Piece:
        model, guess = self._specification.model, self._centre
        values = np.r_[box, model.disturbances].mean(axis=1)

        def step(states: Floats) -> Floats:
            return model.graph(np.concatenate([states, np.broadcast_to(values, (*states.shape[:-1], len(values)))], -1))

        if not np.allclose(step(guess), guess, 0, 1e-12 * self._scales.min()):
            guess = next(iter(fixed_points(step, guess[None], self._scales)), guess)  # type: ignore[arg-type]
        pay(_work_of_balls(n_arguments(model.graph), 2) + 50 * work_to_simulate(model.graph, len(guess)))
        with exclusive_precision():
            loop = Inclusion(self._specification, self._sent, box, guess)
        return _Piece(self._specification, loop, self._size, guess, self._scales)


def _work_of_balls(count: int, products: int) -> float:
    return 2e6 + count * (5e5 + 2e3 * count + 10 * products * count**2)


class _Piece:
    """The rounds for one piece of the parameters' ranges. The states are in units of `scales`."""

    def __init__(self, asked: Specification, loop: Inclusion, size: float, guess: Floats, scales: Floats) -> None:
        self._asked, self._loop, self._size, self._guess, self._scales = asked, loop, size, guess, scales
        self._radii, self._rounds = np.zeros(n_arguments(loop.graph)), 0
        with exclusive_precision():
            self._room = conditions.room(asked, loop).astype(float)
        self._urgency = np.full(len(self._room), 0.1)
        if not (self._room > 0).all():
            raise Failed(f"the equilibrium is not proved to keep {self._limit(int(self._room.argmin()))}")

    def _limit(self, index: int) -> str:
        asked, n = self._asked, self._loop.n
        is_timed = index >= n and not asked.limits[index - n].is_permanent
        return wording.limit_named(asked, index, asked.model.state_names) + _AT_EVERY_STEP * is_timed

    def widen(self) -> Storage | None:
        """One round. Returns the storage function once the radii hold."""
        loop, n, m, everywhere = self._loop, self._loop.n, len(self._loop.sent), is_global(self._asked)
        pay(_work_of_balls(len(self._radii), 1))
        with exclusive_precision():
            slopes = loop.slopes(loop.spans_everywhere() if everywhere else conditions.spans_of(self._radii))
            has_channel = np.array([each.rad() > _NARROW * abs(each.mid()) + 1e-30 for each in slopes], dtype=bool)
            if has_channel.sum() > _MOST_CHANNELS:
                raise Failed(f"a storage function is sought for at most {_MOST_CHANNELS} nonlinearities")
            forms = loop.forms(self._size, slopes, has_channel)
            watched = conditions.watched_rows(forms)
            is_plain = conditions.reads_only_states(watched[:, : n + m], n)
        units = np.r_[self._scales, np.ones(len(forms.drives))]
        following, drives = (each.astype(float) * units for each in (forms.following, forms.drives))
        system = _System(following / self._scales[:, None], drives)
        x, shares, radii = system.feasible(), np.zeros(0), np.zeros(0)
        if not everywhere:
            rows, radii = watched.astype(float) * units, self._radii
            heads = rows * (np.arange(system.width) < n + m)
            x, shares = system.tightest(x, self._generators(), heads * self._weights(system, rows)[:, None], is_plain)
            parts = system.reach(x, heads, is_plain) + np.abs(rows[:, n + m :]) @ radii[has_channel]
            if not self._holds(np.minimum(parts, system.reach(x, rows, np.zeros_like(is_plain)))):
                return None
        energy, weights = system.parts(x)
        multipliers = np.zeros(m + len(slopes))
        multipliers[np.r_[np.ones(m, dtype=bool), has_channel]] = weights
        return Storage(self._guess, energy / self._scales / self._scales[:, None], multipliers, radii, shares)

    def _generators(self) -> Floats:
        """Those of the box, a little too large. An equilibrium that moves widens the box's sides."""
        state = self._loop.tape[: self._loop.n]
        centre, moves = np.array([(float(x.mid()), float(x.rad())) for x in state]).T
        box = self._asked.initial
        sides = np.maximum(np.ptp(box, axis=1) / 2 + moves, 1e-3 * self._scales)
        return 1.001 * np.c_[np.diag(sides), box.mean(axis=1) - centre] / self._scales[:, None]

    def _weights(self, system: _System, rows: Floats) -> Floats:
        """Each node's arguments count alike in all, by their sizes so far. A limit counts more each time it is hit."""
        count = len(self._radii)
        sizes = np.where(self._radii > 0, self._radii, np.linalg.norm(rows[:count] * system.sizes, axis=1))
        shares = np.zeros(count)
        for *_, places in self._loop.nonlinear:
            shares[places] = 1 / (places.stop - places.start) / len(self._loop.nonlinear)
        return np.r_[np.sqrt(shares) / np.where(sizes > 0, sizes, math.inf), np.sqrt(self._urgency) / self._room]

    def _holds(self, reach: Floats) -> bool:
        arguments, limited = np.split(reach * (1 + 1e-4), [len(self._radii)])
        excess = limited / self._room
        if (arguments <= self._radii).all() and (excess <= 1).all():
            return True
        self._rounds += 1
        if self._rounds >= _MOST_ROUNDS or (self._urgency > 1e3).any():
            if excess.max() > 1:
                raise Failed(f"no level set of a storage function keeps {self._limit(int(excess.argmax()))}")
            raise Failed(_NO_STORAGE)
        self._radii = np.maximum(self._radii, _ROOM * arguments)
        self._urgency = np.where(excess > 1, 8 * self._urgency, self._urgency)
        return False


@dataclass(eq=False)
class _System:
    """x+ = following @ (x, e), where each e is no louder than its row of drives @ (x, e).

    The unknowns are the lower triangle of the storage function's matrix, and then a multiplier for each e.
    """

    following: Floats
    drives: Floats

    def __post_init__(self) -> None:
        self.n, self.width = n, width = self.following.shape
        self._entries = np.zeros((n, n), dtype=np.int64)
        rows, columns = np.tril_indices(n)
        self._entries[rows, columns] = self._entries[columns, rows] = np.arange(len(rows))
        self._multipliers = len(rows) + np.arange(width - n)
        self.count = len(rows) + width - n
        # A typical size of each variable. Those of the channels are carried through a few layers.
        self.sizes = np.r_[np.ones(n), np.zeros(width - n)]
        for _ in range(4):
            self.sizes[n:] = np.linalg.norm(self.drives * self.sizes, axis=1)
        self.sizes[self.sizes == 0] = 1

    def parts(self, x: Floats) -> tuple[Floats, Floats]:
        return x[self._entries], x[self._multipliers]

    def _pencil(self, left: Floats, right: Floats, sign: float, count: int, margin: Floats | None = None) -> Pencil:
        """sign * left' P right, the channels' terms if the rows are that wide, and the last unknown times `margin`."""
        n, width = left.shape
        first, second = np.indices((n, n)).reshape(2, -1)
        vectors, terms = [left, right], [(self._entries.ravel(), first, n + second, sign)]
        parts = [(self._multipliers, np.eye(width)[n:], 1.0), (self._multipliers, self.drives, -1.0)] * (width > n)
        for unknowns, rows, each in parts if margin is None else [*parts, (np.full(width, count - 1), margin, 1.0)]:
            places = sum(map(len, vectors)) + np.arange(len(rows))
            vectors.append(rows)
            terms.append((unknowns, places, places, each))
        return Pencil(np.concatenate(vectors), terms, count)

    def _decrease(self, count: int, margin: Floats | None = None) -> Pencil:
        """V - V+ is written as -(x+ + x)' P (x+ - x), which does not cancel in a slow loop."""
        present = np.eye(self.n, self.width)
        return self._pencil(self.following + present, self.following - present, -1.0, count, margin)

    def _energy(self, count: int, width: int) -> Pencil:
        """V on the states, or the budget on all the variables."""
        return self._pencil(np.eye(self.n, width), np.eye(self.n, width), 1.0, count)

    def feasible(self) -> Floats:
        """Lower the margin that the decrease lacks until it lacks none, from the linear part's Lyapunov function."""
        n, linear = self.n, self.following[:, : self.n]
        if not np.abs(np.linalg.eigvals(linear)).max() < 1:
            raise Failed(_NO_STORAGE)
        energy = lyapunov_matrix(linear.T, np.eye(n))
        weights = 1 / self.sizes[n:] ** 2 / (self.width - n)
        x = np.r_[energy[np.tril_indices(n)], weights, 0.0]
        margin = block_diag(np.eye(n), np.diag(np.sqrt(weights)))
        decrease, positive = self._decrease(len(x), margin), self._energy(len(x), n)
        lengths = margin.diagonal()
        x[-1] = 1 + 2 * max(0, -np.linalg.eigvalsh(decrease(x) / lengths / lengths[:, None])[0])
        normal = positive.traces(np.tile(np.linalg.inv(energy), (2, 2)))
        normal[self._multipliers] = 1 / weights
        program = Program([decrease, positive], self._multipliers, normal, np.eye(1, len(x), len(x) - 1)[0])
        weight = program.degree / x[-1]
        while True:
            x = program.centred(x, weight)
            gap = program.degree / weight
            if x[-1] < 0:
                return x[:-1]
            if x[-1] > 1.5 * gap or gap < _LEAST_MARGIN:
                raise Failed(_NO_STORAGE)
            weight *= 6

    def tightest(self, x: Floats, generators: Floats, rows: Floats, is_plain: np.ndarray) -> tuple[Floats, Floats]:
        """The unknowns with V at most 1 on the box, for which the rows reach least; and the box's shares."""
        n, count = self.n, self.count + self.n + 1
        shares, places = np.arange(self.count, count), np.arange(n + 1)
        first, second = np.indices((n, n)).reshape(2, -1)
        terms = [(self._entries.ravel(), first, second, -1.0), (shares, n + places, n + places, 1.0)]
        start = Pencil(np.r_[generators, np.eye(n + 1)], terms, count)
        x = np.r_[x, np.full(n + 1, 1.1 * np.linalg.eigvalsh(generators.T @ x[self._entries] @ generators)[-1])]
        x *= (1 - 1e-6) / x[shares].sum()
        positive, normal = self._energy(count, n), np.isin(np.arange(count), shares).astype(float)
        spreads = [(positive, rows[is_plain, :n]), (self._energy(count, self.width), rows[~is_plain])]
        cones = [self._decrease(count), positive, start]
        program = Program(cones, self._multipliers, normal, np.zeros(count), [s for s in spreads if s[1].any()])
        weight = 0.0
        while program.spreads and weight * program.objective(x) * _ACCURACY < program.degree:
            weight = max(6 * weight, program.degree / program.objective(x))
            x = program.centred(x, weight)
        return x[: self.count], x[shares]

    def reach(self, x: Floats, rows: Floats, is_plain: np.ndarray) -> Floats:
        found = sizes_within(self._energy(self.count, self.width)(x), rows)
        found[is_plain] = sizes_within(x[self._entries], rows[is_plain, : self.n])
        return found
