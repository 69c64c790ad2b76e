"""What a certificate of a disk margin holds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_sa._shared import Floats, Slots
from verify._check.certificate import Rejected
from verify._model.specification import Specification


@dataclass(frozen=True, eq=False)
class Storage:
    """The proof for one piece of the parameters' ranges, with V = (x - x*)' `energy` (x - x*).

    `multipliers` has one entry for each input of the plant, and then one for each argument of a nonlinearity. From a
    box, those arguments stay within `radii` of their values at x*, and `shares` show that V is at most 1 on the box.
    """

    equilibrium: Floats
    energy: Floats
    multipliers: Floats
    radii: Floats
    shares: Floats


@dataclass(frozen=True, eq=False)
class DiskCertificate:
    """That the specification holds under every uncertainty of this `size`. An infinite `initial` is every state.

    The model is an `OpenedLoop`'s, with its slots `sent`. `cuts` halve the parameters' ranges, depth first: each is 0
    for a piece that has the next of the `storages`, or else the number, from 1, of the parameter that is halved.
    """

    specification: Specification
    sent: Slots
    size: float
    cuts: Slots
    storages: tuple[Storage, ...]

    @property
    def is_global(self) -> bool:
        return is_global(self.specification)

    def pieces(self) -> list[Floats]:
        """Boxes that cover the parameters' ranges, one for each storage."""
        waiting, found = [self.specification.model.parameters], []
        if len(self.cuts) != 2 * len(self.storages) - 1:
            raise Rejected("the pieces do not cover the parameters' ranges")
        for cut in self.cuts.tolist():
            if not (waiting and 0 <= cut <= len(waiting[-1])):
                raise Rejected("the pieces do not cover the parameters' ranges")
            if cut:
                waiting += reversed(halves(waiting.pop(), cut - 1))
            else:
                found.append(waiting.pop())
        if waiting:
            raise Rejected("the pieces do not cover the parameters' ranges")
        return found


def is_global(specification: Specification) -> bool:
    return bool((specification.initial == [-np.inf, np.inf]).all())


def halves(box: Floats, axis: int) -> tuple[Floats, Floats]:
    lower, upper = box.copy(), box.copy()
    lower[axis, 1] = upper[axis, 0] = np.clip(box[axis, 0] / 2 + box[axis, 1] / 2, *box[axis])
    return lower, upper
