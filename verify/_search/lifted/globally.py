"""Global stability.

    maximise t over V:   V >= t |m|^2   and   V - V+ >= t |m|^2   at every state,

where V has mean 1 on the unit ball and m are the Gram bases. Any t > 0 is a proof.
"""

from __future__ import annotations

from verify._check.lifted.certificate import LiftedCertificate
from verify._search.lifted.relaxation import Relaxation, Setting
from verify._search.sos.program import Program
from verify._search.state import Search
from verify._simulation.geometry import in_ball


def global_setting(search: Search, relaxation: Relaxation) -> Setting:
    lifting = relaxation.lift(search.loop, search.linearisation.frame)
    return Setting(relaxation, lifting, lifting.facts, in_ball(lifting.n_states), search.linearisation.rate)


def prove_globally(search: Search, setting: Setting) -> bool:
    """Whether a global certificate was found and passed the checker."""
    program = Program(setting.scales)
    margin, lyapunov = program.scalar(), setting.candidate(program)
    conditions = {
        "positive": setting.positive(program, lyapunov, margin),
        "decrease": setting.vanishing(program, lyapunov - setting.after(lyapunov), margin),
    }
    unknowns = program.maximise(margin, search.solver)
    if min(condition.slack(unknowns) for condition in conditions.values()) <= 0:
        return False
    proofs = {name: condition.proof(unknowns) for name, condition in conditions.items()}
    certificate = LiftedCertificate(search.loop.graph, setting.lifting.chart, lyapunov.at(unknowns), None, None, proofs)
    return search.offer(certificate, str(setting.relaxation))
