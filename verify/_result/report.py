"""What both kinds of result share: the parts of a claim, and the rows in which a report lists them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from torch_sa._shared import Floats
from verify._check.region import Ending
from verify._model import wording
from verify._model.loop import ClosedLoop
from verify._model.names import is_identifier, plain
from verify._model.plants.discretisation import with_reading
from verify._model.wording import Rounding
from verify._result.rechecking import Immutable
from verify._runtime.outcome import Reason

Row = tuple[str, str]


class Verdict(Immutable, ABC):
    """A frozen dataclass with the fields `reason`, `_finding`, `_notes` and `_names`."""

    reason: str
    _notes: tuple[str, ...]
    _names: tuple[str, ...]

    def __post_init__(self) -> None:
        if isinstance(self.reason, Reason):
            vars(self).update(reason=str(self.reason), _finding=self.reason.finding)

    @property
    @abstractmethod
    def _loop(self) -> ClosedLoop: ...

    @property
    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _rows(self) -> Iterator[Row]:
        """The claim in full or, if nothing is proved, the question."""

    @property
    def precision(self) -> str | None:
        """`"float32"` if the claim covers the controller's rounding in that type; None for real arithmetic."""
        return "float32" if self._loop.n_roundings else None

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The range of each unknown constant that the claim covers."""
        return dict(_ranges(self._loop)[: len(self._loop.parameters)])

    @property
    def disturbances(self) -> dict[str, tuple[float, float]]:
        """The range of each value that may change at every step, and is held between the samples."""
        return {name: ends for name, ends in _ranges(self._loop)[len(self._loop.parameters) :] if is_identifier(name)}

    @property
    def noise(self) -> dict[str, tuple[float, float]]:
        """The range of the error in each noisy measurement, by its name in the report."""
        changing = _ranges(self._loop)[len(self._loop.parameters) :]
        return {name: ends for name, ends in changing if not is_identifier(name)}

    def __str__(self) -> str:
        rows = [*self._rows(), ("reason", self.reason), *(("note", note) for note in with_reading(self._notes))]
        return "\n".join([self._title, *(line(label, text) for label, text in rows)])

    def __repr__(self) -> str:
        return str(self)


def line(label: str, text: str) -> str:
    return f"  {label:<12}{plain(text)}"


def _ranges(loop: ClosedLoop) -> list[tuple[str, tuple[float, float]]]:
    ranges = np.r_[loop.parameters, loop.disturbances].tolist()
    return [(name, (low, high)) for name, (low, high) in zip(loop.value_names, ranges, strict=False)]


def bounds_row(bounds: Floats, names: Sequence[str]) -> Row:
    return "bounds", ", ".join(wording.conditions(bounds, names, Rounding.OUTWARDS)) or "none"


def uncertainty_rows(loop: ClosedLoop) -> Iterator[Row]:
    ranges = [f"{name} in {wording.span(low, high, Rounding.INWARDS)}" for name, (low, high) in _ranges(loop)]
    if fixed := ranges[: len(loop.parameters)]:
        yield "for all", f"{', '.join(fixed)}; each parameter is constant"
    if changing := ranges[len(loop.parameters) :]:
        yield "for all", f"{', '.join(changing)}; each disturbance may change at a sample, and is held until the next"
    yield "precision", "float32, for the controller" if loop.n_roundings else "real arithmetic"


def ending_rows(loop: ClosedLoop, ending: Ending, settles_in: Floats, names: Sequence[str]) -> Iterator[Row]:
    """Which of the three things is proved of where the loop ends up."""
    if loop.is_uncertain or ending is not Ending.EQUILIBRIUM:
        yield "in the end", ending.value
    if ending is not Ending.EQUILIBRIUM:
        yield "settles in", wording.spans(settles_in, names, Rounding.OUTWARDS)
