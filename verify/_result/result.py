"""What `verify` and `load` return."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torch_sa._shared import Floats
from verify._check.arithmetic.modes import ieee_arithmetic
from verify._check.certificate import Certificate
from verify._check.checker import Checked, check
from verify._check.region import Ending, Region
from verify._model import wording
from verify._model.closing import close_like
from verify._model.loop import ClosedLoop, identical
from verify._model.names import labels
from verify._model.numbers import floats
from verify._model.plants.plant import Plant
from verify._result.coefficients import coefficients_of
from verify._result.monitor.monitor import Monitor, monitor_of
from verify._result.rechecking import Immutable, rechecked
from verify._result.report import Row, Verdict, Words, bounds_row, ending_rows, ending_words, uncertainty_rows
from verify._result.storage.file import Contents, write_certificate
from verify._runtime.outcome import Finding
from verify._runtime.workers import Workers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PART = 1024


@ieee_arithmetic()
def _pointwise(function: Callable[[Floats], np.ndarray], states: Any, n: int) -> Any:
    """Apply a function of rows to states of shape (..., n); a tensor gives a tensor, anything else an array."""
    is_tensor = isinstance(states, torch.Tensor)
    if is_tensor:
        points = states.detach().cpu().double().numpy()
    else:
        points = np.asarray(states, dtype=float) if isinstance(states, np.ndarray) else floats(states, "states")
    if points.shape[-1:] != (n,):
        raise ValueError(f"states must have shape (..., {n}), with any controller states last, not {points.shape}")
    values = function(points.reshape(-1, n)).reshape(points.shape[:-1])
    return torch.from_numpy(values).to(states.device) if is_tensor else values[()]


def _on_all_cores(function: Callable[[Floats], np.ndarray], states: Floats) -> np.ndarray:
    if len(states) <= _PART:
        return function(states)
    parts = np.array_split(states, -(-len(states) // _PART))
    return np.concatenate([function(parts[0]), *Workers().map(function, parts[1:])])


def _certified_title(region: Region, model: ClosedLoop) -> str:
    is_disturbed = len(model.disturbances) > 0
    if region.ending is Ending.ULTIMATE_BOUND or (region.ending is Ending.CONTRACTION and is_disturbed):
        return "Certified: " + "globally " * region.is_global + "ultimately bounded"
    return "Certified: " + ("globally" if region.is_global else "locally") + " asymptotically stable"


@dataclass(frozen=True, eq=False)
class Round(Immutable):
    """One checked region on the way to a `Result`.

    Attributes:
        volume: the region's volume, by numerical integration.
        seconds: how long after the search began it was found.
        description: its proof, in the words of the report.
    """

    volume: float
    seconds: float
    description: str
    _proof: Checked | Certificate = field(repr=False)

    @classmethod
    def _of(cls, checked: Checked, seconds: float, description: str) -> Round:
        return cls(checked.region.volume, seconds, description, checked)

    @cached_property
    def _checked(self) -> Checked:
        return self._proof if isinstance(self._proof, Checked) else rechecked(check, self._proof)

    def __reduce__(self) -> tuple[Any, ...]:
        return Round, (self.volume, self.seconds, self.description, self._certificate)

    @property
    def _certificate(self) -> Certificate:
        return self._proof.certificate if isinstance(self._proof, Checked) else self._proof

    @property
    def _region(self) -> Region:
        return self._checked.region

    def contains(self, states: Any) -> Any:
        """Whether each state lies in this round's region."""
        return _pointwise(partial(_on_all_cores, self._region.contains), states, len(self._region.equilibrium))


@dataclass(frozen=True, eq=False, repr=False)
class Result(Verdict):
    """The verdict of `verify` on a closed loop. It is immutable, and prints as a short report.

    States have shape (..., n), in the user's coordinates. A tensor gives a tensor, and anything else an array. A box
    has a row (low, high) for each state. If nothing is certified, `lyapunov`, `coefficients`, `to_module` and `save`
    raise ValueError.

    Attributes:
        reason: why nothing is certified or, if something is, why the search went no further.
        history: each checked region as a `Round`, in order of rising volume. The last is the result's.
    """

    reason: str
    history: tuple[Round, ...]
    _model: ClosedLoop
    _equilibrium: Floats | None = None
    _bounds: Floats | None = None
    _notes: tuple[str, ...] = ()
    _names: tuple[str, ...] = ()
    _paused: Any = None
    _finding: Finding = Finding.UNDECIDED

    @property
    def certified(self) -> bool:
        """Whether the checker confirmed that the region is invariant and that all its states converge.

        Under uncertainty: that from the region the loop stays within the bounds, and ends in `settles_in`.
        """
        return bool(self.history and self.history[-1]._checked)

    @property
    def is_global(self) -> bool:
        """Whether the certified region is the whole space."""
        return self.certified and self._region.is_global

    @property
    def equilibrium(self) -> Floats | None:
        """The equilibrium that was examined, or None if none was found."""
        state = self._region.equilibrium if self.certified else self._equilibrium
        return None if state is None else state + 0.0

    @property
    def bounds(self) -> Floats:
        """The box that the loop is proved to stay in from the region, or else the one asked for; infinite if none."""
        box = self._region.bounds if self.certified else self._bounds
        return np.tile([-np.inf, np.inf], (self._model.n_states, 1)) if box is None else box + 0.0

    @property
    def settles_in(self) -> Floats | None:
        """A box that every trajectory from the region enters and never leaves again; a point if all converge to it."""
        return self._region.settles_in + 0.0 if self.certified else None

    @property
    def _has_findings(self) -> bool:
        return self.certified

    @property
    def _last(self) -> Round:
        if not self.certified:
            raise ValueError(f"nothing was certified: {self.reason}")
        return self.history[-1]

    @property
    def _region(self) -> Region:
        return self._last._region

    def contains(self, states: Any) -> Any:
        """Whether each state lies in the certified region; nowhere true if nothing is certified."""
        if not self.certified:
            return _pointwise(lambda points: np.zeros(len(points), dtype=bool), states, self._model.n_states)
        return self.history[-1].contains(states)

    def lyapunov(self, states: Any) -> Any:
        """The Lyapunov function: zero at the equilibrium, and decreasing along every other trajectory in the region.

        The region need not be one of its sublevel sets. Under uncertainty there is none, which is a ValueError.
        """
        return _pointwise(partial(_on_all_cores, self._region.lyapunov), states, self._model.n_states)

    def coefficients(self) -> dict[tuple[int, ...], float] | None:
        """Those of `lyapunov`, by the power of each state, as in `{(2, 0): 1.5, (1, 1): 0.2, (0, 2): 0.8}`.

        None if it is no polynomial in the states, as when it reads neurons or sums over several steps.
        """
        return coefficients_of(self._last._checked)

    @ieee_arithmetic()
    def to_module(self) -> Monitor:
        """A `Monitor`: a module from states to (V, membership), which is differentiable where V is and exports to ONNX.

        Membership errs only towards no, in float32 too. For the flow method it is that of the proved cells: from
        them the loop ends in `settles_in`, but without uncertainty it may leave the bounds on its way.
        """
        return monitor_of(self._last._checked)

    def volume(self) -> float:
        """The region's volume by numerical integration: infinite if global, zero if nothing is certified."""
        return self.history[-1].volume if self.certified else 0.0

    @ieee_arithmetic()
    def matches(self, controller: Any, plant: Plant) -> bool:
        """Whether this result is about exactly this loop: it is traced again, and every stored number compared.

        That does not say that the result is certified. A pair that forms no loop raises the same error as in `verify`.
        """
        loop = close_like(self._model, controller, plant)
        return identical(self._model, loop)

    def plot(self, states: Sequence[int | str] = (0, 1), ax: Axes | None = None) -> Figure:
        """Draw the region, the earlier rounds and simulated trajectories, and return the figure.

        Beyond two states this is the slice through the equilibrium along the two `states`, given by index or name.
        See docs/verify.md#the-picture.
        """
        from verify._result.plot import draw, drawn_rounds

        regions = [entry._region for entry in drawn_rounds(self.history)]
        model, names = self._model, labels(self._names, self._model.n_states)
        return draw(model, self.equilibrium, regions, self._bounds, names, states, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the certificate atomically, for `load` to check again."""
        checked = self._last._checked
        write_certificate(Contents(checked.certificate, self._notes, self._names), path, checked.meter)

    @property
    def _loop(self) -> ClosedLoop:
        return self._model

    @property
    def _title(self) -> str:
        return _certified_title(self._region, self._model) if self.certified else self._finding.value

    def _draw(self, figure: Figure) -> Figure:
        return self.plot(ax=figure.subplots())

    def _in_words(self) -> Words:
        if not self.certified:
            return Words("undecided", f"Nothing is proved: {self.reason}.", [], "The trajectories are only simulated.")
        starts = "every state" if self.is_global else "every state of the certified region"
        summary = (
            f"From {starts}{', and for all that is uncertain,' * self._model.is_uncertain} the loop "
            f"{'stays within the bounds and ' * bool(np.isfinite(self.bounds).any())}"
            f"{ending_words(self._region.ending)}."
        )
        outside = (
            "Starts outside the region, though the loop may well work from them. The region need not fill its "
            "extent, and that and its volume are estimates from samples; result.contains tests a start."
        )
        caption = "Only the shaded region of attraction is proved. The trajectories are simulated."
        return Words("proved", summary, [outside] * (not self.is_global), caption)

    def _rows(self) -> Iterator[Row]:
        names = labels(self._names, self._model.n_states) if self._names else []
        extent = self._region.extent if self.certified and not self.is_global else None
        if names:
            yield "states", f"({', '.join(names)})"
        if self.equilibrium is not None:
            yield "equilibrium", wording.point(self.equilibrium, self.bounds if extent is None else extent)
        if self.certified or self._bounds is not None:
            yield bounds_row(self.bounds, names)
        yield from uncertainty_rows(self._model)
        if extent is not None:
            yield "volume", f"{self.volume():.4g}"
            yield "extent", wording.spans(extent, names, wording.Rounding.OUTWARDS)
        if self.certified:
            yield from ending_rows(self._model, self._region.ending, self._region.settles_in, names)
            last = self.history[-1]
            yield "proof", f"{last.description} (round {len(self.history)}, {last.seconds:.1f} s)"
