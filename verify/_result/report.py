"""What both kinds of result share: the parts of a claim, and the rows in which a report lists them."""

from __future__ import annotations

import io
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torch_sa._shared import Floats, write_files
from verify._check.region import Ending
from verify._model import wording
from verify._model.loop import ClosedLoop
from verify._model.names import is_identifier, plain
from verify._model.plants.discretisation import with_reading
from verify._model.wording import Rounding
from verify._result.page import MarginsPart, Page, Row
from verify._result.rechecking import Immutable
from verify._runtime.outcome import Reason

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_USUAL_NAME = "certificate.cert"


class Words(NamedTuple):
    """What a page says of a verdict: its tone, its meaning, what lies outside it, and what the picture shows."""

    tone: str
    summary: str
    not_covered: list[str]
    caption: str
    further_rows: Sequence[Row] = ()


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
    @abstractmethod
    def _has_findings(self) -> bool:
        """Whether there is a certificate to save."""

    @abstractmethod
    def _in_words(self) -> Words: ...

    @abstractmethod
    def _draw(self, figure: Figure) -> object: ...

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

    def report(
        self, path: str | os.PathLike[str], *, certificate: str | os.PathLike[str] = _USUAL_NAME, margins: object = None
    ) -> None:
        """Write one HTML page for a reviewer, atomically. See docs/verify.md#a-page-for-a-reviewer.

        Args:
            path: the page's file. It has no script, and needs no other file.
            certificate: the name under which you `save` the proof, for the page's command that checks it again.
            margins: a result of `margins`, whose table and picture the page then shows. Anything else is given as text.
        """
        page = self._page(self._picture(), [os.fspath(certificate)], margins)
        write_files({path: page.document.encode()})

    def _beside(self, loop: ClosedLoop) -> MarginsPart | str:
        """What the page of a result for that loop shows of this one, as its margins."""
        return str(self)

    def _repr_html_(self) -> str:
        return self._page(self._picture(), [_USUAL_NAME]).fragment

    def _picture(self) -> bytes | None:
        """As a PNG. A figure that is made without pyplot needs no display, and does not show up in a notebook."""
        try:
            from matplotlib.figure import Figure

            figure, buffer = Figure(figsize=(7, 5), layout="constrained"), io.BytesIO()
            self._draw(figure)
            figure.savefig(buffer, format="png", dpi=150)
        except Exception as error:  # the verdict stands without its picture
            warnings.warn(f"no plot was written: {type(error).__name__}: {error}", stacklevel=3)
            return None
        return buffer.getvalue()

    def _page(self, picture: bytes | None, arguments: Sequence[str], margins: object = None) -> Page:
        """`arguments` are those of the command that checks the certificate again."""
        words, loop = self._in_words(), self._loop
        return Page(
            title=self._title,
            tone=words.tone,
            summary=words.summary,
            rows=[*self._rows(), *words.further_rows, ("reason", self.reason)],
            loop=loop,
            names=self._names,
            assumed=[*with_reading(self._notes), *_assumptions(loop)],
            not_covered=[*words.not_covered, *_gaps(loop)],
            picture=picture,
            caption=words.caption,
            check=[["torch-sa", "check", *arguments]] if self._has_findings else [],
            margins=_margins_part(margins, loop),
        )

    def __str__(self) -> str:
        rows = [*self._rows(), ("reason", self.reason), *(("note", note) for note in with_reading(self._notes))]
        return "\n".join([self._title, *(line(label, text) for label, text in rows)])

    def __repr__(self) -> str:
        return str(self)


def _margins_part(margins: object, loop: ClosedLoop) -> MarginsPart | str | None:
    if isinstance(margins, Verdict):
        return margins._beside(loop)
    return None if margins is None else str(margins)


def line(label: str, text: str) -> str:
    return f"  {label:<12}{plain(text)}"


def _ranges(loop: ClosedLoop) -> list[tuple[str, tuple[float, float]]]:
    ranges = np.r_[loop.parameters, loop.disturbances].tolist()
    return [(name, (low, high)) for name, (low, high) in zip(loop.value_names, ranges, strict=False)]


def _assumptions(loop: ClosedLoop) -> Iterator[str]:
    yield "The controller runs once in each step, on time, and its output is held until the next."
    yield (
        "The plant's numbers are exact, and nothing is uncertain"
        + " but what is listed above" * loop.is_uncertain
        + "."
    )
    yield (
        "The tracer, the checker and the arithmetic that they run on are correct, as is the reader of any ONNX file. "
        "No solver, search or simulation is trusted."
    )


def _gaps(loop: ClosedLoop) -> Iterator[str]:
    yield "Any gap between the plant's model and the plant, such as a delay, a saturation or a mode that it leaves out."
    if loop.rates is None:
        yield "The states between the samples."
    if loop.is_disturbed:
        yield "A disturbance that varies between two samples."
    if not loop.n_roundings:
        yield "Rounding in the deployed controller: the proof is for real arithmetic."


def ending_words(ending: Ending) -> str:
    return "converges to the equilibrium" if ending is Ending.EQUILIBRIUM else "settles in the listed box"


def bounds_row(bounds: Floats, names: Sequence[str]) -> Row:
    return "bounds", ", ".join(wording.conditions(bounds, names, Rounding.OUTWARDS)) or "none"


def uncertainty_rows(loop: ClosedLoop) -> Iterator[Row]:
    ranges = [f"{name} in {wording.span(low, high, Rounding.INWARDS)}" for name, (low, high) in _ranges(loop)]
    if fixed := ranges[: len(loop.parameters)]:
        yield "for all", f"{', '.join(fixed)}; each parameter is constant"
    if changing := ranges[len(loop.parameters) :]:
        yield "for all", f"{', '.join(changing)}; each disturbance may change at a sample, and is held until the next"
    rounding = "float32, for the controller" + ", under a narrower assumption than today's" * loop.is_narrow
    yield "precision", rounding if loop.n_roundings else "real arithmetic"


def ending_rows(loop: ClosedLoop, ending: Ending, settles_in: Floats, names: Sequence[str]) -> Iterator[Row]:
    """Which of the three things is proved of where the loop ends up."""
    if loop.is_uncertain or ending is not Ending.EQUILIBRIUM:
        yield "in the end", ending.value
    if ending is not Ending.EQUILIBRIUM:
        yield "settles in", wording.spans(settles_in, names, Rounding.OUTWARDS)
