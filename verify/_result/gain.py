"""What `l2_gain` returns."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_sa._shared import Floats
from verify._check.arithmetic.modes import ieee_arithmetic
from verify._check.lifted.gain import CheckedGain, GainCertificate, check_gain
from verify._check.lifted.lifting import Lifting
from verify._check.lifted.response import Response
from verify._model import wording
from verify._model.closing import close_loop
from verify._model.loop import identical
from verify._model.names import labels
from verify._model.outputs import read_outputs, with_outputs
from verify._model.plants.plant import Plant
from verify._model.specification import Specification
from verify._result.report import Row, Words, bounds_row, uncertainty_rows
from verify._result.single import SingleProof
from verify._runtime.outcome import Finding

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class L2Gain(SingleProof[CheckedGain]):
    """The verdict of `l2_gain`. It is immutable, prints as a short report, and has `save` and `report` as others do.

    Attributes:
        reason: why nothing is certified or, if something is, why the search went no further.
    """

    reason: str
    _specification: Specification
    _outputs: tuple[str, ...]
    _proof: CheckedGain | GainCertificate | None = None
    _description: str = ""
    _notes: tuple[str, ...] = ()
    _names: tuple[str, ...] = ()
    _finding: Finding = Finding.UNDECIDED

    def _check(self, certificate: GainCertificate) -> CheckedGain:
        return check_gain(certificate)

    @property
    def certified(self) -> bool:
        """Whether the checker confirmed a finite `bound`."""
        return self._checked is not None

    @property
    def bound(self) -> float:
        """An upper bound on the gain, or infinity if nothing is proved."""
        return self._checked.certificate.bound if self._checked else math.inf

    @property
    def equilibrium(self) -> Floats | None:
        """The state from which the loop starts, or None if no equilibrium was found."""
        state = self._checked.loop.equilibrium if self._checked else self._specification.equilibrium
        return state + 0.0 if len(state) else None

    @property
    def bounds(self) -> Floats:
        """The box that was asked for, which a certified loop stays in; infinite if none."""
        return self._specification.bounds + 0.0

    @ieee_arithmetic()
    def matches(self, controller: Any, plant: Plant, output: Any) -> bool:
        """Whether this result is about exactly this loop and these outputs, which are traced again."""
        return identical(self._loop, with_outputs(close_loop(controller, plant), plant, read_outputs(output)))

    @cached_property
    def _response(self) -> Response:
        assert self._checked is not None
        return Response(Lifting(self._checked.loop, replace(self._checked.certificate.storage.chart, steps=1)))

    @property
    def _title(self) -> str:
        return f"Certified: an L2 gain of at most {self.bound!r}" if self.certified else self._finding.value

    def _rows(self) -> Iterator[Row]:
        names = labels(self._names, self._loop.n_states) if self._names else []
        stays_in = self._checked.stays_in if self._checked else None
        if names:
            yield "states", f"({', '.join(names)})"
        if (start := self.equilibrium) is not None:
            yield "starts at", "the equilibrium " + wording.point(start, self.bounds if stays_in is None else stays_in)
        if len(self._loop.disturbances):
            yield "from", ", ".join(self._loop.value_names[len(self._loop.parameters) :]) + ", each less its middle"
        yield "to", ", ".join(self._outputs) + ", each less its value at the start"
        yield bounds_row(self.bounds, names)
        yield from uncertainty_rows(self._loop)
        if stays_in is not None:
            yield "stays in", wording.spans(stays_in, names, wording.Rounding.OUTWARDS)
        if self.certified:
            if self._response.is_kinked:
                yield "linearised", "no one gain, as a kink lies on the equilibrium"
            else:
                yield "linearised", f"about {self._response.peak:.4g}, for the nominal loop; not part of the claim"
            yield "proof", self._description

    def _in_words(self) -> Words:
        if not self.certified:
            return Words("undecided", f"Nothing is proved: {self.reason}.", [], "")
        summary = (
            f"From the equilibrium, for all that is uncertain and over any number of steps, the loop "
            f"{'stays within the bounds, and ' * bool(np.isfinite(self.bounds).any())}passes on at most "
            f"{self.bound!r} squared times the disturbances' energy to the outputs. An energy is a sum of squares."
        )
        outside = ["Any other start, and disturbances beyond their ranges."]
        return Words("proved", summary, outside, "Only the bound is proved. The curve is that of the linearised loop.")

    def _picture(self) -> bytes | None:
        return super()._picture() if self.certified and not self._response.is_kinked else None

    def _draw(self, figure: Figure) -> None:
        ax = figure.subplots()
        ax.semilogx(self._response.frequencies, self._response.gains, label="the linearisation's largest gain")
        ax.axhline(self.bound, color="#1b6e3c", linestyle="--", label="the proved bound")
        ax.set(xlabel="frequency, in radians a sample", ylabel="gain", ylim=(0, None))
        ax.legend()
