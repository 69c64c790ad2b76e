"""The search for a state that contradicts a certificate, through the loop's own modules and the result's public face.

Rounding is the only excuse. With r = 256 eps times the loop's steepness, a state x is moved by r (1 + |x|) either way
along each axis, and so is each image. A fault counts if it holds for all of these, and V must rise by a share r.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.soundness.loops import Floats, Random

EPS = float(np.finfo(float).eps)
ROUNDINGS = 256
RAYS, FEW_RAYS, TRAJECTORIES, STEPS, STARTS = 384, 24, 48, 120, 64
# The distances from the equilibrium that are searched.
NEAREST, FARTHEST = 1e-12, 1e8


@dataclass(frozen=True)
class Claim:
    """That `step` maps the region into itself, and that `lyapunov` falls on it. States are rows."""

    step: Callable[[Floats], Floats]
    contains: Callable[[Floats], np.ndarray]
    lyapunov: Callable[[Floats], Floats]
    centre: Floats
    is_global: bool
    steepness: float

    def rounding(self, states: Floats) -> Floats:
        return ROUNDINGS * EPS * self.steepness * (1 + _length(states))

    def cloud(self, states: Floats, size: Floats | None = None) -> Floats:
        """Each state with its neighbours along the axes, on a new axis before the last."""
        axes = np.eye(len(self.centre))
        size = self.rounding(states) if size is None else size
        return states[..., None, :] + size[..., None] * np.r_[0 * axes[:1], axes, -axes]

    def edge(self, rays: Floats, rounds: int) -> Floats:
        """The last state inside the region on each ray from the centre. A round gains three bits."""
        rays = rays / _length(rays)
        lengths = np.broadcast_to(np.geomspace(NEAREST, FARTHEST, 21), (len(rays), 21))
        rows = np.arange(len(rays))
        for _ in range(rounds + 1):
            inside = self.contains(self.centre + lengths[:, :-1, None] * rays[:, None])
            last = (inside * np.arange(inside.shape[1])).argmax(axis=1)
            lengths = np.geomspace(lengths[rows, last], lengths[rows, last + 1], 9, axis=1)
        return self.centre + lengths[:, :1] * rays


def attack(claim: Claim, rng: Random, suspects: Sequence[Floats]) -> str | None:
    """What contradicts the claim, if anything is found."""
    with np.errstate(all="ignore"):
        if not (np.abs(claim.step(claim.centre) - claim.centre) <= claim.rounding(claim.centre)).all():
            return f"{claim.centre.tolist()} is no equilibrium"
        return next(filter(None, _attempts(claim, rng, suspects)), None)


def quick_attack(claim: Claim, rng: Random, suspects: Sequence[Floats]) -> str | None:
    """Samples alone, for a claim whose `contains` and `lyapunov` follow each state's whole trajectory."""
    with np.errstate(all="ignore"):
        states, _ = _samples(claim, rng, suspects, FEW_RAYS)
        return _fault(claim, states) if len(states) else "the region holds no state beside the equilibrium"


def _attempts(claim: Claim, rng: Random, suspects: Sequence[Floats]) -> Iterator[str | None]:
    states, rim = _samples(claim, rng, suspects)
    if not len(states):
        yield "the region holds no state beside the equilibrium"
        return
    yield _fault(claim, states)

    def growth(points: Floats) -> Floats:
        ratio = claim.lyapunov(claim.step(points)) / claim.lyapunov(points)
        resolved = _length(points - claim.centre) > 1e6 * claim.rounding(points)
        return np.where(claim.contains(points) & resolved[:, 0], ratio, -np.inf)

    starts = np.r_[_best(growth, states, STARTS), rng.permutation(states)[:STARTS]]
    worst = _climb(growth, starts, claim.centre, 25)
    yield _fault(claim, worst)

    def escape(points: Floats) -> Floats:
        """How far out the image of the edge lies, as a share of the way to the edge."""
        images = claim.step(claim.edge(points - claim.centre, 6)) - claim.centre
        return (_length(images) / _length(claim.edge(images, 6) - claim.centre))[:, 0]

    if not claim.is_global:
        found = claim.edge(
            _climb(escape, _best(escape, rng.permutation(rim)[:96], 4), claim.centre, 6) - claim.centre, 12
        )
        yield _fault(claim, np.concatenate([found - gap * (found - claim.centre) for gap in (1e-3, 1e-6, 1e-9)]))
    yield from _simulate(
        claim, np.r_[worst[::4], rng.permutation(rim)[:TRAJECTORIES], rng.permutation(states)[:TRAJECTORIES]]
    )


def _length(vectors: Floats) -> Floats:
    return np.linalg.norm(vectors, axis=-1, keepdims=True)


def _samples(claim: Claim, rng: Random, suspects: Sequence[Floats], count: int = RAYS) -> tuple[Floats, Floats]:
    """States of the region: throughout, at all scales, just inside its edge, and about the suspects. And its edge."""
    centre, n = claim.centre, len(claim.centre)
    rays = np.array([*(suspect - centre for suspect in suspects), *rng.normal(size=(count, n))])
    if claim.is_global:
        rim = centre + FARTHEST * rays / _length(rays)
        lengths = 10 ** np.r_[rng.uniform(-10, 8, (20, len(rim), 1)), rng.normal(0, 1, (100, len(rim), 1))]
        shares = lengths / FARTHEST
    else:
        # Even rays would neglect the ends of a long region, so a second set follows the shape that the first finds.
        rim = claim.edge(rays, 12)
        rim = np.r_[rim, claim.edge(rng.normal(size=(count, len(rim))) @ (rim - centre), 12)]
        size = (4, len(rim), 1)
        inner, small, outer = rng.random((12, *size[1:])), rng.uniform(-10, 0, size), rng.uniform(-11, -1, size)
        shares = np.r_[inner ** (1 / n), 10**small, 1 - 10**outer]
    groups = [(centre + shares * (rim - centre)).reshape(-1, n)]
    for suspect in suspects:
        spread = _length(suspect - centre) * 10 ** rng.uniform(-9, 0, (count, 1))
        groups += [suspect[None], suspect + spread * rng.normal(size=(count, n))]
    states = np.concatenate(groups)
    return states[claim.contains(states)], rim


def _fault(claim: Claim, states: Floats) -> str | None:
    """A step from one of these states that breaks the claim by more than rounding."""
    after = claim.step(states)
    holds = claim.contains(after) & (claim.lyapunov(after) < claim.lyapunov(states))
    doubtful = states[~holds]
    if not len(doubtful):
        return None
    before = claim.cloud(doubtful)
    after = claim.cloud(claim.step(before.reshape(-1, states.shape[1])).reshape(before.shape))
    highest, lowest = claim.lyapunov(before).max(axis=1), claim.lyapunov(after).min(axis=(1, 2))
    faults = {
        "the loop is undefined at": ~np.isfinite(after).all(axis=(1, 2, 3)),
        "the region is left from": ~claim.contains(after).any(axis=(1, 2)),
        "V is undefined at or after": np.isnan(lowest - highest),
        "V rises from": lowest - highest > ROUNDINGS * EPS * claim.steepness * np.abs(highest),
    }
    inside = claim.contains(before).all(axis=1)
    for words, found in faults.items():
        if (found & inside).any():
            return f"{words} {doubtful[found & inside][0].tolist()}"
    return None


def _best(score: Callable[[Floats], Floats], points: Floats, count: int) -> Floats:
    return points[np.argsort(-score(points))[:count]]


def _climb(score: Callable[[Floats], Floats], points: Floats, centre: Floats, rounds: int) -> Floats:
    """Gradient ascent by finite differences. Each point has its own stride, as a share of its distance."""
    count, n = points.shape
    points, heights, strides = points.copy(), score(points), np.full((count, 1), 0.1)
    for _ in range(rounds):
        steps = strides * _length(points - centre)
        probes = points[:, None] + steps[..., None] / 16 * np.eye(n)
        rises = score(probes.reshape(-1, n)).reshape(count, n) - heights[:, None]
        rises = np.where(np.isfinite(rises), rises, 0.0)
        trials = points + steps * rises / np.maximum(_length(rises), np.finfo(float).tiny)
        scores = score(trials)
        better = scores > heights
        points[better], heights[better] = trials[better], scores[better]
        strides = np.where(better[:, None], np.minimum(2 * strides, 0.5), strides / 3)
    return points


def _simulate(claim: Claim, states: Floats) -> Iterator[str | None]:
    """Judge every step of these trajectories, and look for one that has come to rest on a cycle."""
    path = [states[claim.contains(states)]]
    for _ in range(STEPS):
        path.append(claim.step(path[-1]))
    visited = np.concatenate(path[:-1])
    yield _fault(claim, visited[claim.contains(visited)])
    last, rounding = path[-1], claim.rounding(path[-1])
    # Convergence that looked like this would take a hundred million steps to gain one digit.
    stuck = (_length(np.array(path[-17:-1]) - last) <= rounding).any(axis=0)
    stuck &= _length(last - claim.centre) > 1e8 * rounding
    if stuck.any():
        yield f"a trajectory from the region ends on a cycle through {last[stuck[:, 0]][0].tolist()}"
