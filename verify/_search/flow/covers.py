"""A turned box about the initial one. A loop that is sensitive in few directions needs cuts along those alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats
from verify._check.flow.proof import FlowProof
from verify._check.sets.frame import Frame

# The room about the box, as a share of its widths and of its centre's size. Both outweigh the rounding of a landing.
_ROOM, _ROUNDING = 1e-6, 1e-11


@dataclass(frozen=True, eq=False)
class Cover:
    """In the `frame`, a share of the initial box reaches that share of `reaches`, and at most `slack` more."""

    frame: Frame
    reaches: Floats
    slack: Floats

    @classmethod
    def of(cls, proof: FlowProof) -> Cover | None:
        """Its axes are the principal ones of the metric, in which the loop contracts, with the box taken for a cube.

        There is none where the box's own tube could not end in it at once.
        """
        loop, specification = proof.loop, proof.loop.specification
        centre, radii = specification.initial.mean(axis=1), np.ptp(specification.initial, axis=1) / 2
        is_wide, metric = radii > 0, loop.settings.metric
        is_timed = specification.last_timed_step or any(limit.is_late for limit in specification.limits)
        if proof.core is None or is_timed or np.count_nonzero(is_wide) < 2:
            return None
        turn, units = (
            np.eye(loop.n),
            np.where(is_wide, radii, np.linalg.norm(metric * radii) / np.linalg.norm(metric, axis=0)),
        )
        turn[np.ix_(is_wide, is_wide)] = np.linalg.svd((metric * radii)[:, is_wide])[2].T
        frame = Frame(centre, np.c_[units[:, None] * turn, np.zeros((loop.n, loop.width - loop.n))])
        slack = _ROUNDING * (1 + (np.abs(centre) / units) @ np.abs(turn))
        return cls(frame, (1 + _ROOM) * (is_wide @ np.abs(turn)), slack)

    def box(self, share: float) -> Floats:
        return np.asarray((share * self.reaches + self.slack)[:, None] * [-1, 1])
