"""A certificate by an absorbing set, its check, and its region, which is the whole space."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from torch_sa._shared import Floats
from verify._check.absorbing.entering import require_absorbing
from verify._check.certificate import Map, Rejected
from verify._check.flow.certificate import FlowCertificate
from verify._check.flow.loop import FlowLoop
from verify._check.flow.proof import FlowProof
from verify._check.flow.reach import conclude
from verify._check.flow.region import FlowRegion
from verify._check.region import Region
from verify._model.specification import Specification


@dataclass(frozen=True, eq=False)
class AbsorbingCertificate:
    """Every trajectory enters `box`, as the loop over `horizon` steps shows. The `cells` prove all of that box."""

    cells: FlowCertificate
    box: Floats
    horizon: int

    @property
    def specification(self) -> Specification:
        return self.cells.specification


def check_absorbing(certificate: AbsorbingCertificate, mapper: Map) -> AbsorbedRegion:
    cells, box, specification = certificate.cells, certificate.box, certificate.specification
    if np.isfinite(specification.bounds).any():
        raise Rejected("a claim for every state can keep no bounds")
    require_absorbing(specification.model, box, certificate.horizon)
    loop = FlowLoop(
        replace(Specification.within(specification.model, specification.bounds), initial=box), cells.settings
    )
    proof = FlowProof(loop, cells.core, mapper, records=True)
    proof.replay(cells.pavings)
    conclude(loop, proof, box, None)
    return AbsorbedRegion(FlowRegion(proof, specification), box)


class AbsorbedRegion(Region):
    """The ending and V are those of the proved cells. V sums along a trajectory, so it holds beyond them too."""

    def __init__(self, cells: FlowRegion, box: Floats) -> None:
        super().__init__(cells.equilibrium, cells.frame, None)
        self.ending, self.settles_in, self._cells, self._box = cells.ending, cells.settles_in, cells, box

    @property
    def volume(self) -> float:
        return math.inf

    @property
    def samples(self) -> Floats:
        """States of the absorbing box."""
        return np.random.default_rng(0).uniform(self._box[:, 0], self._box[:, 1], (256, len(self._box)))

    def _surely_contains(self, states: Floats) -> np.ndarray:
        return np.ones(len(states), dtype=bool)

    def _depth(self, states: Floats) -> Floats:
        return np.ones(len(states))

    def _lyapunov(self, states: Floats) -> Floats:
        return self._cells.lyapunov(states)
