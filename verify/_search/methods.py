"""Which methods `verify` runs, and what share of the work each gets."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from torch_sa._shared import Floats
from verify._check.absorbing.region import AbsorbingCertificate
from verify._check.lifted.uncertain import UncertainCertificate
from verify._check.lifted.uncertain_loop import not_carried
from verify._model.names import suggestion
from verify._runtime.outcome import joined
from verify._search import reasons
from verify._search.absorbing import AbsorbingSearch
from verify._search.flow.hints import Hints
from verify._search.flow.landing import Regions
from verify._search.flow.strategy import RegionSearch
from verify._search.lifted.diagnosis import UncertainDiagnosis
from verify._search.lifted.globally import GlobalSearch
from verify._search.lifted.strategy import LiftedSearch
from verify._search.lifted.uncertain import UncertainGlobally, UncertainRegionally
from verify._search.lifted.uncertain_setting import Aim
from verify._search.method import Method
from verify._search.outlook import Growth
from verify._search.regions import lifted_regions
from verify._search.scheduler import Contender, Scheduler, until_stopped
from verify._search.split.strategy import SplitSearch
from verify._search.state import Search
from verify._work import SECOND

_METHODS = ("auto", "lifted", "split", "flow")
# The lead of the global proof over the search for a region, and that of flow over its rivals. Most of the benchmarks'
# global proofs, and most of their regions in two states, take less.
_LEAD = 10 * SECOND
# A rival's share is this times the part of what stays within the bounds that is not yet proved. Split wins on
# arch_cartpole_tanh and yang_pendulum_output_relu; lifted wins on no benchmark with bounds.
_SPLIT_SHARE, _LIFTED_SHARE = 1.0, 0.1
# With this share of what stays, no rival has much to add. A round guess.
_NEARLY_ALL = 0.97
_ONLY_GLOBAL = ContextVar("only_global", default=False)


class Verification:
    """The whole search of `verify`. If it is stopped, it may be run again."""

    def __init__(self, search: Search, method: str, hints: Hints | None = None) -> None:
        self.search, self.method = search, method
        self._flow = RegionSearch(search, hints, self._regions if method == "auto" else None)
        self._lifted: LiftedSearch | None = None
        self._global: Method | None = None
        self._diagnosis: UncertainDiagnosis | None = None
        self._scheduler: Scheduler | None = None
        self._growth = Growth(search.volume)
        self.cause: str | None = None

    def run(self) -> str:
        """Search until done, out of time or interrupted, and say how it ended."""
        search, ending = self.search, list[str]()
        self.cause = until_stopped(lambda: ending.append(self._run()), search.counter, search.call.deadline)
        return self.stopped(self.cause) if self.cause else ending[0]

    def stopped(self, cause: str) -> str:
        search, flow = self.search, self._flow
        self._remark()
        if cause != reasons.UNFINISHED:
            stage = f"{cause} while flow was {flow.stage}" if flow.work and not flow.has_ended else cause
            advice = self._outlook() if cause == reasons.OUT_OF_TIME else None
            cause = joined(stage, None if flow.has_ended else flow.evidence, advice)
        return reasons.stopped(search, cause)

    def _outlook(self) -> str | None:
        """Whether more time would help, and else what would."""
        search, flow, description = self.search, self._flow, self.search.specification.model.description
        if search.volume == math.inf:
            return None
        if search.history:
            can_retrain = description and description.controller and np.isfinite(search.bounds[~search.at_rest]).all()
            self._growth.note(search.counter.units, search.volume)
            return self._growth.advice(search.counter.units, "the region", reasons.ENLARGE if can_retrain else None)
        if flow.is_finished and search.obstacle:
            return search.obstacle
        return reasons.NO_QUICK_TERMINAL_SET if flow.explanation.lacks_a_terminal_set else reasons.TOO_SHORT

    def _gained(self) -> None:
        self._growth.note(self.search.counter.units, self.search.volume)
        self.search.call.on_gain()

    @property
    def notes(self) -> list[str]:
        """How the work was shared, where the caller left that open."""
        work: dict[str, int] = {}
        for each in self._scheduler.contenders if self._scheduler and self.method == "auto" else ():
            work[each.method.name] = work.get(each.method.name, 0) + each.work
        shares = [f"{name} {done / sum(work.values()):.0%}" for name, done in work.items() if done]
        is_told = shares and self.search.is_plain and self.search.volume < math.inf
        return [f"method: {', '.join(shares)} of the work"] if is_told else []

    def _run(self) -> str:
        search = self.search
        if not search.is_plain and self.method not in ("auto", "flow") and not self._lifts_uncertainty:
            return reasons.needs_flow(search, self.method)
        if search.is_plain and (hopeless := reasons.hopeless(search.linearisation)):
            return hopeless
        self._scheduler = self._scheduler or Scheduler(self._wanted(self._contenders()), lambda: search.volume)
        self._scheduler.run(self._gained)
        if search.volume == math.inf:
            certificate = search.history[-1].checked.certificate
            if isinstance(certificate, AbsorbingCertificate):
                return "every trajectory enters a box, and all of that box is proved"
            if isinstance(certificate, UncertainCertificate) and certificate.end is not None:
                return "V decreases at every state outside an ellipsoid, which the loop cannot leave"
            return "the Lyapunov function decreases at every state"
        self._remark()
        return reasons.stopped(search, "no region was sought") if _ONLY_GLOBAL.get() else reasons.finished(search)

    def _wanted(self, contenders: list[Contender]) -> list[Contender]:
        kinds = (GlobalSearch, UncertainGlobally, UncertainDiagnosis, AbsorbingSearch) if _ONLY_GLOBAL.get() else Method
        return [each for each in contenders if isinstance(each.method, kinds)]

    @property
    def _lifts_uncertainty(self) -> bool:
        model = self.search.specification.model
        is_carried = self.method in ("auto", "lifted") and model.is_uncertain and not not_carried(model)
        return is_carried and self.search.unproved_equilibrium is None

    def _remark(self) -> None:
        search = self.search
        if search.volume == math.inf:
            search.remarks = []
        elif self._global:
            search.remarks = [reasons.not_global(search)]
        elif not (search.specification.model.is_plain or np.isfinite(search.bounds).any()):
            found = self._diagnosis.found if self._diagnosis else None
            search.remarks = [reasons.no_global_claim(search.specification.model, found)]

    def _contenders(self) -> list[Contender]:
        search, contenders = self.search, []
        is_unbounded = not np.isfinite(search.bounds).any()
        absorbing = [AbsorbingSearch(search)] * (is_unbounded and self.method in ("auto", "flow"))
        if not search.is_plain:
            return self._beyond_plain(absorbing, is_unbounded)
        if is_unbounded:
            self._global = GlobalSearch(search)
            contenders.append(Contender(self._global))
        if search.linearisation.is_kinked and search.linearisation.close_counterexample:
            return contenders
        due = _LEAD * len(contenders)
        contenders += [Contender(method, due=due) for method in absorbing]
        if self.method in ("auto", "flow"):
            contenders += self._flow.contenders(due)
        # Split's cells multiply with each state, and so its chance falls.
        shares = _SPLIT_SHARE * min(1, 4 / len(search.bounds)) ** 2, _LIFTED_SHARE
        self._lifted = LiftedSearch(search)
        for method, share in zip((SplitSearch(search), self._lifted), shares, strict=True):
            if self.method == "auto":
                contenders.append(Contender(method, self._rival(share), due + _LEAD))
            elif self.method == method.name:
                contenders.append(Contender(method, due=due))
        return contenders

    def _beyond_plain(self, absorbing: list[AbsorbingSearch], is_unbounded: bool) -> list[Contender]:
        """An absorbing set gives a tighter ultimate bound than an ellipsoid does, and so goes first.

        Where only a parameter moves the equilibrium, flow proves convergence, which "auto" does not trade for a bound.
        """
        search, contenders = self.search, list(map(Contender, absorbing))
        if is_unbounded and self._lifts_uncertainty:
            converging, settling = (UncertainGlobally(search, aim) for aim in (Aim.CONVERGENCE, Aim.BOUND))
            waiting = Contender(settling, lambda: float(all(each.is_finished for each in absorbing)))
            is_wanted = self.method == "lifted" or search.specification.model.is_disturbed
            contenders = [Contender(converging), *contenders, *[waiting] * is_wanted]
            self._diagnosis = UncertainDiagnosis(search)
            contenders.append(Contender(self._diagnosis, due=SECOND))
        due = _LEAD * bool(contenders)
        if self.method == "lifted":
            search.obstacle = reasons.hopeless(search.linearisation) or reasons.NO_ELLIPSOID
            return [*contenders, Contender(UncertainRegionally(search), due=due)]
        return [*contenders, *self._flow.contenders(due)]

    def _regions(self, bounds: Floats, equilibrium: Floats) -> Regions | None:
        """For flow to land in: those of its rivals, or where it has none, those of a search for this alone."""
        search = self.search
        if self._lifted:
            return Regions(self._lifted, search)
        return lifted_regions(search.specification.model, search.call, bounds, equilibrium, search.solver)

    def _rival(self, most: float) -> Callable[[], float]:
        search, flow = self.search, self._flow

        def share() -> float:
            if search.at_rest.any() and search.volume > 0 and not flow.has_ended:
                return 0.0  # only flow seeks the starts from which a controller at rest converges
            if flow.has_nearly_all or search.volume >= _NEARLY_ALL * flow.ceiling:
                return 0.0
            return most * max(flow.unproved_share, 1 - _NEARLY_ALL)

        return share


@contextmanager
def only_global() -> Iterator[None]:
    """In the block, `verify` without bounds seeks no region. Its search must not be resumed outside."""
    token = _ONLY_GLOBAL.set(True)
    try:
        yield
    finally:
        _ONLY_GLOBAL.reset(token)


def require_method(method: object) -> None:
    if not (isinstance(method, str) and method in _METHODS):
        *others, last = map(repr, _METHODS)
        raise ValueError(f"method must be {', '.join(others)} or {last}, not {method!r}{suggestion(method, _METHODS)}")
