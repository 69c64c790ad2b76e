"""A proof by a storage function, as `margins` and `load` return it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_sa._shared import Floats
from verify._check.arithmetic.modes import ieee_arithmetic
from verify._check.disk.certificate import DiskCertificate, is_global
from verify._check.disk.conditions import CheckedDisk, check_disk
from verify._model import wording
from verify._model.changes import OpenedLoop
from verify._model.closing import close_loop
from verify._model.loop import identical
from verify._model.names import labels
from verify._model.plants.plant import Plant
from verify._model.specification import Specification
from verify._model.wording import Rounding
from verify._result.page import Row
from verify._result.report import Words, bounds_row, uncertainty_rows
from verify._result.single import SingleProof

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def phase_of(size: float) -> float:
    """The phase margin in degrees that a disk holds, rounded down to four digits."""
    degrees = math.degrees(2 * math.atan(size / 2)) * (1 - 1e-12)
    places = 3 - math.floor(math.log10(degrees)) if degrees else 0
    return float(math.floor(degrees * 10**places) / 10**places)


def starts_of(specification: Specification, names: tuple[str, ...]) -> str:
    if is_global(specification):
        return "every state"
    shown = labels(names, specification.model.n_states) if names else []
    return wording.spans(specification.initial, shown, Rounding.INWARDS)


def question_rows(specification: Specification, names: tuple[str, ...]) -> Iterator[Row]:
    yield "initial", starts_of(specification, names)
    if not is_global(specification):
        yield bounds_row(specification.bounds, labels(names, specification.model.n_states) if names else [])
    yield from (("require", wording.requirement(limit)) for limit in specification.limits)
    yield from uncertainty_rows(specification.model)


@dataclass(frozen=True, eq=False, repr=False)
class DiskResult(SingleProof[CheckedDisk]):
    """That the loop keeps its limits and converges under every dynamic uncertainty up to `size`, which may be 0."""

    reason: str
    _specification: Specification
    _proof: CheckedDisk | DiskCertificate | None
    _notes: tuple[str, ...] = ()
    _names: tuple[str, ...] = ()

    def _check(self, certificate: DiskCertificate) -> CheckedDisk:
        return check_disk(certificate)

    @property
    def certified(self) -> bool:
        return self._checked is not None

    @property
    def size(self) -> float | None:
        return self._checked.certificate.size if self._checked else None

    @property
    def is_global(self) -> bool:
        return self.certified and is_global(self._specification)

    @property
    def initial(self) -> Floats:
        return self._specification.initial + 0.0

    @property
    def bounds(self) -> Floats:
        return self._specification.bounds + 0.0

    @property
    def settles_in(self) -> Floats | None:
        """A box that holds the equilibrium to which each trajectory converges."""
        return self._checked.settles_in + 0.0 if self._checked else None

    @property
    def equilibrium(self) -> Floats | None:
        """The middle of `settles_in`."""
        return self._checked.settles_in.mean(axis=1) + 0.0 if self._checked else None

    @ieee_arithmetic()
    def matches(self, controller: Any, plant: Plant) -> bool:
        """Whether this is about exactly this loop, with the uncertainty at the controller's output."""
        opened = OpenedLoop.of(close_loop(controller, plant), plant)
        is_there = self._checked is None or np.array_equal(opened.sent, self._checked.certificate.sent)
        return is_there and identical(opened.model, self._loop)

    @property
    def _title(self) -> str:
        if not self.certified:
            return "Not certified, which does not mean unstable"
        claim = "globally asymptotically stable" if self.is_global else "every start keeps the limits and converges"
        return f"Certified: {claim}" + f", with a disk margin of {self.size!r}" * bool(self.size)

    def _picture(self) -> bytes | None:
        return super()._picture() if self.size else None

    def _draw(self, figure: Figure) -> None:
        from verify._result.margins_plot import draw_disks

        draw_disks(figure.subplots(), self.size, None)

    def _in_words(self) -> Words:
        if not self.certified:
            return Words("undecided", f"Nothing is proved: {self.reason}.", [], "")
        starts = "every state" if self.is_global else "every start in the initial box"
        under = ", and for all that is uncertain," * bool(self.size or self._loop.is_uncertain)
        summary = f"From {starts}{under} the loop {'keeps the listed limits and ' * (not self.is_global)}converges."
        outside = ["Starts outside the initial box."] * (not self.is_global)
        outside += ["An uncertainty that does not start at rest."] * bool(self.size)
        return Words("proved", summary, outside, "The changes of gain and phase that the disk holds.")

    def _rows(self) -> Iterator[Row]:
        yield from question_rows(self._specification, self._names)
        if not self._checked:
            return
        if self.size:
            law = f"the energy of v - u up to any step is at most {self.size!r}^2 times that of (v + u) / 2"
            yield "for all", f"v that the plant gets for each output u of the controller, such that {law}"
            yield "where", "u and v are deviations from the controller's output at the equilibrium"
        box, count = self._checked.settles_in, len(self._checked.certificate.storages)
        if np.ptp(box, axis=1).max() <= 1e-12 * max(1, np.abs(box).max()):
            yield "equilibrium", wording.point(box.mean(axis=1), self.initial)
        else:
            names = labels(self._names, len(box)) if self._names else []
            yield (
                "equilibrium",
                f"one for each value of the parameters, in {wording.spans(box, names, Rounding.OUTWARDS)}",
            )
        yield "proof", "a quadratic storage function" + f" on each of {count} pieces of the ranges" * (count > 1)
