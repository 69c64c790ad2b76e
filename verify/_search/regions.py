"""The lifted method's search for a region in which flow's tubes may end."""

from __future__ import annotations

from torch_sa._shared import Floats
from verify._check.lifted.uncertain_loop import not_carried
from verify._model.loop import ClosedLoop
from verify._model.specification import Specification
from verify._runtime.call import Call
from verify._search import reasons
from verify._search.flow.landing import Regions
from verify._search.lifted.strategy import LiftedSearch
from verify._search.lifted.uncertain import UncertainRegionally
from verify._search.sos.solvers import Solver
from verify._search.state import Search


def lifted_regions(
    model: ClosedLoop, call: Call, bounds: Floats, equilibrium: Floats, solver: Solver | None = None
) -> Regions | None:
    """A search of its own within these bounds, or None if the method cannot carry the loop."""
    if not model.is_plain and not_carried(model):
        return None
    search = Search(Specification.within(model, bounds, equilibrium), solver=solver or Solver(), call=call)
    if search.unproved_equilibrium or reasons.hopeless(search.linearisation):
        return None
    return Regions(LiftedSearch(search) if model.is_plain else UncertainRegionally(search), search)
