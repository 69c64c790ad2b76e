"""The cells of a proof for another question, such as one about a controller before its fine-tuning, tried afresh."""

from __future__ import annotations

from dataclasses import replace
from itertools import groupby

import numpy as np

from torch_sa._shared import Slots
from verify._check.flow.certificate import FlowCertificate, Paving, ReachCertificate, Settings
from verify._check.flow.loop import FlowLoop
from verify._check.flow.proof import Partition
from verify._model.specification import Specification
from verify._search.flow.boxes import share_within
from verify._search.flow.branching import BranchAndBound, Propagation
from verify._search.flow.tuning import TUNING


class Hints:
    """They spare the search its failed tubes. Each cell is still followed, and only its new tube proves it."""

    def __init__(self, settings: Settings, pavings: tuple[Paving, ...]) -> None:
        self._settings, self._pavings, self._tried, self._held = settings, pavings, 0, 0
        self._turns: list[tuple[Partition, Slots]] | None = None

    @classmethod
    def of(cls, certificate: FlowCertificate | ReachCertificate, specification: Specification) -> Hints | None:
        """Those of its pavings that could serve, if the loops have as many states and parameters."""
        model = specification.model
        pavings = tuple(
            paving
            for paving in certificate.pavings
            if paving.frame.shape == (model.n_states, model.n_states + len(model.parameters))
            and (share_within(specification, paving.box) > 0 if paving.timed else specification.steps is None)
        )
        return cls(certificate.settings, pavings) if pavings else None

    @property
    def is_finished(self) -> bool:
        return self._turns == [] or self._tried > max(2 * self._held, TUNING.telling)

    def suited(self, loop: FlowLoop) -> FlowLoop:
        """The loop with the accuracy that the cells were made for."""
        own, earlier = loop.settings, self._settings
        substeps = max(own.substeps, earlier.substeps) if own.substeps else 0
        return FlowLoop(
            loop.specification,
            replace(own, generators=earlier.generators, substeps=substeps, leap=min(own.leap, earlier.leap)),
        )

    def step(self, propagation: Propagation) -> None:
        if self._turns is None:
            # The order within a paving matters only if its cells rest on each other.
            runs = groupby(
                propagation.proof.reopen(self._pavings), lambda turn: id(turn) if turn[0].recursive else turn[0]
            )
            turns = [list(run) for _, run in runs]
            self._turns = [(run[0][0], np.concatenate([nodes for _, nodes in run])) for run in reversed(turns)]
            return
        partition, nodes = self._turns[-1]
        branching, (nodes, rest) = BranchAndBound(propagation, partition), np.split(nodes, [propagation.round_size])
        tree = branching.tree
        if len(nodes := nodes[(tree.children[nodes] < 0) & ~tree.is_proved[nodes]]):
            halves = branching.round(nodes).halves
            self._tried, self._held = self._tried + len(nodes), self._held + int(tree.is_proved[nodes].sum())
            for _ in range(TUNING.hint_cuts):
                halves = branching.round(halves).halves if len(halves) and not self.is_finished else halves
        self._turns[-1:] = [(partition, rest)] * bool(len(rest))
        if self.is_finished:
            propagation.proof.close_unproved()
