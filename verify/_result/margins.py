"""What `margins` returns."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from pathlib import Path
from typing import TYPE_CHECKING, Any

from verify._check.disk.certificate import is_global
from verify._model.loop import ClosedLoop, identical
from verify._model.names import plain
from verify._model.plants.discretisation import with_reading
from verify._model.specification import Specification
from verify._result.answer import Answer
from verify._result.disk import DiskResult, phase_of, question_rows, starts_of
from verify._result.page import MarginsPart, Page, Row
from verify._result.report import Verdict, Words, line
from verify._result.result import Result
from verify._runtime.outcome import LOCAL_DISK, Edge

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Proof = Answer | Result | DiskResult
NAMES = ("gain", "delay", "disk", "phase", "tolerance")
_CAPTION = "Only the green margins are proved. The failures come from simulation, or from the linearisation."


@dataclass(frozen=True, eq=False, repr=False)
class Margins(Verdict):
    """What `margins` has proved. A margin is None if nothing is. It is immutable, and prints as a table.

    Attributes:
        gain: (low, high). The claim holds for all constant factors between, on each input independently.
        delay: the most further steps of delay. All fewer are proved too.
        disk: the balanced disk margin, for every dynamic uncertainty of that size that starts at rest.
        tolerance: the factor by which the plant's stated ranges may be widened about their middles.
        reason: why the search ended or, if nothing is proved, the cause.
    """

    reason: str
    _specification: Specification
    _notes: tuple[str, ...] = ()
    _names: tuple[str, ...] = ()
    gain: tuple[float, float] | None = None
    delay: int | None = None
    disk: float | None = None
    tolerance: float | None = None
    _proofs: Mapping[str, Proof] = field(default_factory=dict)
    _converges: bool = True
    # Where the loop is seen to fail, and the linearisation's margins. A name is absent if nobody looked.
    _edges: Mapping[str, Any] = field(default_factory=dict)
    _linear: Mapping[str, Any] = field(default_factory=dict)
    # Why a margin is missing, or no larger.
    _causes: Mapping[str, str] = field(default_factory=dict)

    @property
    def phase(self) -> float | None:
        """The phase margin in degrees that follows from `disk`."""
        return None if self.disk is None else phase_of(self.disk)

    @property
    def proofs(self) -> dict[str, Proof]:
        """Each margin's checked result by its name, and those of shorter delays as "delay 0" and so on.

        If the initial box gets no disk margin, "local disk" may have one, its `size`, for a smaller box, its `initial`.
        """
        return dict(self._proofs)

    @property
    def certified(self) -> bool:
        """Whether any margin is proved, if only a delay of no steps."""
        return bool(self._proofs) and all(proof.certified for proof in self._proofs.values())

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw the proved margins beside the linearisation's and the failures, in a new figure or an empty one."""
        from verify._result.margins_plot import draw

        proved = {name: getattr(self, name) for name in NAMES}
        return draw(proved, self._linear, self._edges, self._loop.is_uncertain, figure)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write each proof into the folder, as gain.cert, delay.cert and so on."""
        if not self.certified:
            raise ValueError(f"nothing was certified: {self.reason}")
        Path(folder).mkdir(parents=True, exist_ok=True)
        for name, proof in self._files().items():
            proof.save(Path(folder) / name)

    def report(
        self, path: str | os.PathLike[str], *, certificate: str | os.PathLike[str] = ".", margins: object = None
    ) -> None:
        """Write one HTML page for a reviewer. `certificate` is the folder into which you `save` the proofs."""
        if margins is not None:
            raise TypeError("this page shows its own margins, and takes no others")
        super().report(path, certificate=certificate)

    def _files(self) -> dict[str, Proof]:
        return {f"{name.replace(' ', '-')}.cert": proof for name, proof in self._proofs.items() if name != "phase"}

    @property
    def _has_findings(self) -> bool:
        return self.certified

    @property
    def _loop(self) -> ClosedLoop:
        return self._specification.model

    @property
    def _title(self) -> str:
        return "Certified margins at the controller's output" if self.certified else "No margin is certified"

    def _draw(self, figure: Figure) -> Figure:
        return self.plot(figure)

    def _picture(self) -> bytes | None:
        return super()._picture() if self.certified else None

    def _in_words(self) -> Words:
        if not self.certified:
            return Words("undecided", f"Nothing is proved: {self.reason}.", [], "")
        outside = ["Two kinds of change at once: each margin is proved with the rest of the loop as it is."]
        outside += ["A dynamic uncertainty that does not start at rest."] * bool(
            self.disk or LOCAL_DISK in self._proofs
        )
        if not is_global(self._specification):
            outside += ["Starts outside the initial box."]
            outside += ["A further delay whose waiting inputs do not start at zero."] * bool(self.delay)
        return Words("proved", f"Under each change within its proved margin, {self._claim}.", outside, _CAPTION)

    @property
    def _claim(self) -> str:
        ending = "converges" if self._converges else "settles in a box, which each proof states"
        if is_global(self._specification):
            return f"from every state the loop {ending}"
        return f"from every start in the initial box the loop keeps the listed limits and {ending}"

    def _rows(self) -> Iterator[Row]:
        if self.certified:
            yield "claim", f"under each change by itself, {self._claim}"
        yield from question_rows(self._specification, self._names)

    def _table(self) -> list[Sequence[str]]:
        period = self._loop.description.period if self._loop.description else None
        rows: list[Sequence[str]] = [("", "proved", "seen to fail at", "linearisation")]
        for name in NAMES if self._loop.is_uncertain else NAMES[:-1]:
            value, edges = getattr(self, name), self._edges_of(name)
            proved = "none" if value is None else _text(name, value)
            proved += f" ({value * period:.4g} s)" if name == "delay" and value and period else ""
            seen = ", ".join(_failure(name, edge) for edge in edges) or ("not seen" if name in self._edges else "-")
            rows.append((name, proved, seen, _text(name, self._linear[name]) if name in self._linear else "-"))
        return rows

    def _edges_of(self, name: str) -> list[Edge]:
        found = self._edges.get(name)
        return [edge for edge in ([found] if isinstance(found, Edge) else found or ()) if edge]

    def _remarks(self) -> Iterator[Row]:
        """What is seen at each failure, and what stands in the way of each margin."""
        for name in NAMES:
            parts = [f"at {_failure(name, edge)} {edge.cause}" for edge in self._edges_of(name)]
            if name in self._causes:
                parts.append(
                    f"{'none is proved' if getattr(self, name) is None else 'the next try ended'}: {self._causes[name]}"
                )
            if name == "disk" and isinstance(local := self._proofs.get(LOCAL_DISK), DiskResult) and local.size:
                parts.append(
                    f"{local.size:.4g}, with a phase of {phase_of(local.size):.4g} deg, is proved only from the box "
                    f"{starts_of(local._specification, self._names)}; see proofs[{LOCAL_DISK!r}]"
                )
            yield from ((name, part) for part in parts)

    def _beside(self, loop: ClosedLoop) -> MarginsPart | str:
        if not self.certified:
            return str(self)
        remark = "Each has a proof of its own, which is no part of this certificate."
        if not identical(loop, self._loop):
            remark += " They are for another loop than this result: the controller, plant or precision differs."
        return MarginsPart(self._table(), [*self._rows(), *self._remarks()], self._picture(), _CAPTION, remark)

    def _repr_html_(self) -> str:
        return self._page(self._picture(), ["."]).fragment

    def _page(self, picture: bytes | None, arguments: Sequence[str], margins: object = None) -> Page:
        """The one argument is the folder that holds the proofs."""
        part = MarginsPart(self._table(), list(self._remarks()), picture, _CAPTION) if self.certified else None
        commands = [["torch-sa", "check", str(Path(arguments[0]) / name)] for name in self._files()]
        return replace(super()._page(None, arguments), margins=part, check=commands)

    def __str__(self) -> str:
        if not self.certified:
            return f"{self._title}: {plain(self.reason)}"
        table = self._table()
        widths = [max(map(len, column)) + 3 for column in zip(*table, strict=True)][1:]
        rows = [(label, "".join(map(str.ljust, cells, widths)).rstrip()) for label, *cells in table]
        rest = [*self._rows(), *self._remarks(), ("reason", self.reason)]
        rest += [("note", note) for note in with_reading(self._notes)]
        return "\n".join([self._title, *(line(*row) for row in rows), "", *(line(*row) for row in rest)])


def _failure(name: str, edge: Edge) -> str:
    """Rounded away from the unchanged loop."""
    digits = Context(4, ROUND_FLOOR if name == "gain" and edge.value < 1 else ROUND_CEILING)
    return _text(name, edge.value if name == "delay" else float(digits.create_decimal(f"{edge.value:.6g}")))


def _text(name: str, value: Any) -> str:
    """A proved value has at most four digits. None stands for a margin of the linearisation beyond those looked at."""
    if isinstance(value, tuple):
        low, high = (
            default if end is None else f"{end:.4g}" for end, default in zip(value, ("<0.001", ">1000"), strict=True)
        )
        return f"{low} to {high}"
    if value is None:
        return "no limit found"
    if name == "delay":
        return f"{value} step{'s' * (value != 1)}"
    return f"{value:.4g}" + " deg" * (name == "phase")
