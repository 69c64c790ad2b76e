"""The loop as a linear system in deviations from its equilibrium, with channels whose gain is at most 1.

The variables are the states, then one for each input of the plant, then one for each argument of a nonlinearity that
has a channel. With v that argument's deviation and its slopes in m +- r, it passes on m v + r e, where |e| <= |v|. An
argument without a channel passes on v times the whole ball of its slopes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from flint import arb

from torch_sa._shared import Activation, Affine, Builder, Floats, Graph, Implicit, Node, Product, Slots, balls
from verify._check.arithmetic.fixed_point import enclose_moving_fixed_point, enclose_tape
from verify._check.arithmetic.implicit import require_lipschitz
from verify._check.arithmetic.matrices import Balls, inverse, linear_part, midpoints, product, zeros
from verify._check.certificate import Rejected
from verify._check.disk.sectors import UNBOUNDED, chords, values
from verify._check.equilibrium import proved_equilibrium
from verify._model.loop import ClosedLoop
from verify._model.specification import Specification
from verify._work import pay


@dataclass(frozen=True, eq=False)
class Forms:
    """Rows of linear forms in the variables. `drives` has the input of each channel, the plant's inputs first."""

    following: Balls
    drives: Balls
    arguments: Balls
    quantities: Balls


def whole_graph(specification: Specification) -> Graph:
    """The loop's step with the same slots, and then each requirement's quantity as a further output."""
    model = specification.model
    builder, own = Builder(model.graph.n_inputs), np.arange(model.n_plant_states)
    outputs = [builder.inline(model.graph, builder.inputs)]
    for graph in (limit.quantity for limit in specification.limits):
        read = own if graph.n_inputs == len(own) else np.r_[own, builder.inputs]
        if len(read) != graph.n_inputs or len(graph.outputs) != 1:
            raise Rejected("a requirement does not fit the loop")
        outputs.append(builder.inline(graph, read))
    return builder.finish(np.concatenate(outputs))


def n_arguments(graph: Graph) -> int:
    return sum(node.sources.size for node in graph.nodes if not isinstance(node, Affine))


def depending_on(graph: Graph, slots: Slots) -> np.ndarray:
    """Which slots may change with these."""
    found = np.zeros(graph.starts[-1], dtype=bool)
    found[slots] = True
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        read, written = found[node.sources], found[start : start + len(node)]
        if isinstance(node, Affine):
            written[node.rows[read]] = True
        else:
            written |= read.any() if isinstance(node, Implicit) else np.atleast_2d(read).any(axis=0)
    return found


class Inclusion:
    """For the parameters in `piece`. Use it within `exclusive_precision`.

    `tape` holds every slot at the equilibrium. A deviation is taken from the value there under the same uncertain
    values. The arguments are listed node by node, and for a product all the left factors come first.
    """

    def __init__(self, specification: Specification, sent: Slots, piece: Floats, guess: Floats) -> None:
        model = replace(specification.model, parameters=piece)
        self.graph, self.sent, self.n = whole_graph(specification), sent, model.n_states
        require_lipschitz(self.graph)
        uncertain = _ranges(np.r_[piece, model.disturbances])
        self.tape = enclose_tape(self.graph, np.r_[_equilibrium(model, guess), uncertain])
        self._added = self.graph.n_inputs + np.arange(len(sent))
        self._moves = depending_on(self.graph, np.r_[np.arange(self.n), self._added])
        self.nonlinear: list[tuple[Node, int, slice]] = []
        count = 0
        for node, start in zip(self.graph.nodes, self.graph.starts, strict=False):
            if not isinstance(node, Affine):
                self.nonlinear.append((node, start, slice(count, count := count + node.sources.size)))

    @cached_property
    def _centres(self) -> Balls:
        return np.concatenate([zeros(0), *(_arguments(node, start, self.tape) for node, start, _ in self.nonlinear)])

    def spans_everywhere(self) -> Balls:
        """Balls that hold each argument's deviation, from any state. Only bounded functions make one finite."""
        ranges = np.where(self._moves, UNBOUNDED, self.tape)
        for node, start in zip(self.graph.nodes[1:], self.graph.starts[1:], strict=False):
            if isinstance(node, Affine):
                found = linear_part(node, ranges[:, None])[:, 0] + balls(node.bias) / balls(node.divisor)
            elif isinstance(node, Product):
                found = ranges[node.sources[0]] * ranges[node.sources[1]]
            elif isinstance(node, Activation):
                found = np.array([values(node.function, argument) for argument in ranges[node.sources]])
            else:
                found = np.array([values(function, UNBOUNDED) for function in node.functions])
            ranges[start : start + len(node)] = [each if each.is_finite() else UNBOUNDED for each in found]
        whole = np.concatenate([zeros(0), *(_arguments(node, start, ranges) for node, start, _ in self.nonlinear)])
        return whole - self._centres

    def slopes(self, spans: Balls) -> Balls:
        """For each argument a ball, such that a unit deviates by the sum of its arguments' deviations times these."""
        found = zeros(len(spans))
        for node, start, places in self.nonlinear:
            pay(0)
            moves = self._moves[start : start + len(node)] if isinstance(node, Implicit) else self._moves[node.sources]
            centres, reach = self._centres[places], np.where(moves.ravel(), spans[places], arb(0))
            if isinstance(node, Product):
                pairs = zip(*centres.reshape(2, -1), *reach.reshape(2, -1), strict=True)
                slopes = np.array([_of_product(*pair) for pair in pairs], dtype=object).T.ravel()
            else:
                assert not isinstance(node, Affine)
                functions = node.functions if isinstance(node, Implicit) else [node.function] * len(node)
                units = zip(functions, centres, reach, moves, strict=True)
                slopes = np.array([chords(*unit) if is_moving else arb(0) for *unit, is_moving in units], dtype=object)
            found[places] = np.where(moves.ravel(), slopes, arb(0))
        return found

    def forms(self, size: float, slopes: Balls, has_channel: np.ndarray) -> Forms:
        """The plant gets u + size * e for the controller's u, and that channel's input is the mean of the two."""
        n, m, graph = self.n, len(self.sent), self.graph
        count = n + m + int(has_channel.sum())
        forms, arguments, own = zeros(graph.starts[-1], count), zeros(len(slopes), count), zeros(len(slopes), count)
        forms[np.arange(n), np.arange(n)], forms[self._added, n + np.arange(m)] = arb(1), arb(size)
        own[np.flatnonzero(has_channel), np.arange(n + m, count)] = [slope.rad() for slope in slopes[has_channel]]
        passed = np.where(has_channel, midpoints(slopes), slopes)[:, None]
        places_of = {start: places for _, start, places in self.nonlinear}
        for node, start in zip(graph.nodes[1:], graph.starts[1:], strict=False):
            pay(0)
            if isinstance(node, Affine):
                forms[start : start + len(node)] = linear_part(node, forms)
                continue
            places, read = places_of[start], forms[node.sources.ravel()]
            if isinstance(node, Implicit):
                loop = balls(np.eye(len(node))) - balls(node.feedback) * passed[places].T
                read = product(inverse(loop, "an implicit layer's loop"), read + product(node.feedback, own[places]))
            arguments[places], terms = read, passed[places] * read + own[places]
            forms[start : start + len(node)] = terms.reshape(-1, len(node), count).sum(axis=0)
        drives = np.concatenate([forms[self.sent] + forms[self._added] / 2, arguments[has_channel]])
        return Forms(forms[graph.outputs[:n]], drives, arguments, forms[graph.outputs[n:]])


def _of_product(left: arb, right: arb, left_span: arb, right_span: arb) -> tuple[arb, arb]:
    """ab - a*b* is both b* da + a db and b da + a* db. The factor that varies by the smaller share is the slope."""
    if not (left_span.is_finite() or right_span.is_finite()):
        raise Rejected("a product of two unbounded factors lies in no sector")
    if left_span.is_finite() and right_span.is_finite():
        takes_left = not (left_span * right).abs_upper() > (right_span * left).abs_upper() and not right_span.is_zero()
    else:
        takes_left = left_span.is_finite()
    return (right, left + left_span) if takes_left else (right + right_span, left)


def _arguments(node: Node, start: int, tape: Balls) -> Balls:
    read = tape[node.sources.ravel()]
    return read + balls(node.feedback) @ tape[start : start + len(node)] if isinstance(node, Implicit) else read


def _ranges(box: Floats) -> Balls:
    return np.array([arb(low).union(arb(high)) for low, high in box.tolist()], dtype=object)


def _equilibrium(model: ClosedLoop, guess: Floats) -> Balls:
    """Balls that hold an equilibrium for each value of the parameters, which no disturbance moves."""
    try:
        return proved_equilibrium(model, guess).state
    except Rejected:
        if len(model.disturbances) or not len(model.parameters) or guess.shape != (model.n_states,):
            raise
    return enclose_moving_fixed_point(model.graph, guess, _ranges(model.parameters))
