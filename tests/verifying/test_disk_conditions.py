"""A false claim for each condition of a disk margin, beside a true one that passes."""

import json
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
import torch
from flint import arb
from graphs import RELU, Tape
from loops import remembered

from tests.verifying.test_flow_conditions import box, graph_of
from torch_sa import REN
from torch_sa._graph.nonlinearities import Clamp
from torch_sa._graph.smooth import Tanh
from torch_sa._shared import Activation, Affine, Builder, LeakyReLU, Sin, Sqrt, Step, balls
from verify import Plant, Requirement, load
from verify._check.arithmetic.fixed_point import enclose_moving_fixed_point
from verify._check.arithmetic.precision import exclusive_precision
from verify._check.certificate import Rejected
from verify._check.disk.certificate import DiskCertificate, Storage
from verify._check.disk.conditions import _reach, _require_start, check_disk, spans_of
from verify._check.disk.inclusion import Inclusion, depending_on, n_arguments
from verify._check.disk.sectors import UNBOUNDED, chords
from verify._margins import read_question
from verify._model.changes import OpenedLoop
from verify._model.closing import close_loop
from verify._model.loop import ClosedLoop
from verify._model.specification import Limit, Specification
from verify._result.storage.file import Contents, write_certificate
from verify._search.margins.storage import StorageSearch
from verify._simulation.equilibrium import nearest_equilibrium

CONTROLLERS = {"gain": np.array([[-0.7]]), "tanh": lambda x: -torch.tanh(x)}


def question(controller, plant, initial=None, bounds=None, require=()):
    loop = close_loop(CONTROLLERS.get(controller, controller), plant)
    opened = OpenedLoop.of(loop, plant)
    return replace(read_question(loop, plant, initial, bounds, require), model=opened.model), opened


def found(asked, opened, size):
    n = asked.model.n_states
    search = StorageSearch(asked, opened, size, nearest_equilibrium(asked.model.nominal, np.zeros(n)), np.ones(n))
    while not (search.checked or search.failure):
        search.step()
    assert search.checked, search.failure
    return search.checked.certificate


def scalar(formula="1.2*x1 + u1", **ranges):
    return Plant.from_equations([formula], **ranges)


@remembered
def under_a_gain(formula, *boxes, **ranges):
    return question("gain", scalar(formula, **ranges), *boxes)


@remembered
def found_under_a_gain(size, *problem, **ranges):
    return found(*under_a_gain(*problem, **ranges), size)


@cache
def everywhere():
    """The true disk margin is 1.0345."""
    return found(*question("gain", scalar()), 1.03)


@cache
def from_a_box():
    """The loop diverges from beyond 5."""
    return found(*question("tanh", scalar(), [(-3, 3)], [(-9, 9)], Requirement("u1", -9, 9)), 0.3)


@cache
def in_pieces():
    """It is stable for each constant p, and not if p may change, so no one storage function serves."""
    plant = Plant.from_equations(["1.8*p*x2 + u1", "1.8*(1 - p)*x1"], parameters={"p": (0, 1)})
    return found(*question(lambda x: -0.01 * x[..., 1:], plant), 0.2)


def asking(certificate, **changes):
    return replace(certificate, specification=replace(certificate.specification, **changes))


def storing(certificate, **changes):
    return replace(certificate, storages=(replace(certificate.storages[0], **changes),))


def refused(certificate, words):
    with pytest.raises(Rejected, match=words):
        check_disk(certificate)


def test_a_disk_beyond_the_true_margin():
    refused(replace(everywhere(), size=1.035), "decrease")
    for size in -0.1, 2.0:
        refused(replace(everywhere(), size=size), "size of the disk")


def test_a_negative_storage_function_decreases_in_an_unstable_loop():
    asked, opened = under_a_gain("3*x1 + u1")
    storage = Storage(np.zeros(1), -np.eye(1), np.ones(1), np.zeros(0), np.zeros(0))
    refused(replace(everywhere(), specification=asked, sent=opened.sent, size=0.0, storages=(storage,)), "positive")


@pytest.mark.parametrize("side", [(-9.0, 9.0), (2.0, 8.0), (-8.0, -2.0)])
def test_a_box_that_the_level_set_does_not_hold(side):
    wide = asking(from_a_box(), initial=box(side))
    refused(wide, "at most 1 on the initial box")
    refused(storing(wide, shares=np.full(2, 50.0)), "at most 1 on the initial box")


def test_sectors_that_hold_only_on_a_smaller_set():
    (storage,), wide = from_a_box().storages, asking(from_a_box(), initial=np.array([[-6.0, 6.0]]))
    wide = asking(wide, bounds=np.array([[-np.inf, np.inf]]), limits=())
    count = 1 + n_arguments(wide.specification.model.graph)
    shrunk = {"energy": storage.energy / 4, "multipliers": storage.multipliers[:count] / 4}
    refused(storing(wide, **shrunk, radii=storage.radii[: count - 1]), "within its radius")


def test_a_burst_counts_towards_the_radius_of_a_saturation():
    """Without the uncertainty's share, the controller's output would just keep within this radius."""
    certificate = found_under_a_gain(0.5, "1.2*x1 + clamp(u1, -100, 100)", [(-1, 1)])
    refused(storing(certificate, radii=np.array([0.8])), "within its radius")


@pytest.mark.parametrize("side", [-1, 1])
def test_a_bound_or_a_requirement_that_a_start_breaks(side):
    certificate, (low, high) = from_a_box(), sorted([0.9 * side, -np.inf * side])
    refused(asking(certificate, bounds=3 * np.array([[low, high]])), "a bound or a requirement")
    limit = replace(certificate.specification.limits[0], low=low, high=high)
    refused(asking(certificate, limits=(limit,)), "a bound or a requirement")


def test_a_claim_for_every_state_keeps_no_limits():
    refused(asking(everywhere(), bounds=np.array([[-np.inf, 1]])), "keep no limits")
    refused(asking(everywhere(), limits=from_a_box().specification.limits), "keep no limits")
    refused(asking(from_a_box(), initial=np.array([[-np.inf, 3]])), "neither bounded")
    refused(asking(from_a_box(), initial=np.array([[3.0, -3.0]])), "neither bounded")


def test_local_sectors_prove_nothing_of_every_state():
    whole = np.array([[-np.inf, np.inf]])
    wide, (storage,) = asking(from_a_box(), initial=whole, bounds=whole, limits=()), from_a_box().storages
    refused(storing(wide, multipliers=storage.multipliers[:2], radii=np.zeros(0), shares=np.zeros(0)), "decrease")
    refused(wide, "does not fit")


@pytest.mark.parametrize(
    ("term", "words"), [("x1^2", "unbounded factors"), ("floor(x1 + 0.5)", "continuous"), ("log(1 + x1)", "defined")]
)
def test_a_term_with_no_sector_on_the_whole_line(term, words):
    asked, opened = under_a_gain(f"1.2*x1 + u1 + 1e-6*{term}")
    multipliers = np.r_[everywhere().storages[0].multipliers, np.zeros(n_arguments(asked.model.graph))]
    claim = replace(everywhere(), specification=asked, sent=opened.sent)
    refused(storing(claim, multipliers=multipliers), words)


def test_pieces_must_cover_the_ranges_and_each_must_hold():
    certificate = in_pieces()
    first, last = certificate.storages[0], certificate.storages[-1]
    assert len(certificate.storages) > 1
    for cuts, count in ([1, 0], 1), ([1, 1, 0], 2), ([0, 1, 0], 2), ([2, 0, 0], 2), ([1, 0, 0], 1):
        refused(replace(certificate, cuts=np.array(cuts), storages=(first,) * count), "do not cover")
    wider = replace(certificate.specification.model, parameters=np.array([[0, 1.5]]))
    refused(asking(certificate, model=wider), "decrease")
    refused(replace(certificate, cuts=np.array([0]), storages=(last,)), "decrease")


def test_an_equilibrium_that_moves():
    certificate = found_under_a_gain(0.5, "1.2*x1 + u1 + b", [(0, 0)], [(-9, 9)], parameters={"b": (-0.5, 0.5)})
    low, high = check_disk(certificate).settles_in[0]
    assert -1.01 < low <= -1 < 1 <= high < 1.01
    refused(asking(certificate, bounds=np.array([[-9, 0.99]])), "a bound or a requirement")
    refused(storing(certificate, energy=np.array([[1.5]])), "decrease|at most 1")
    model = certificate.specification.model
    disturbed = replace(model, parameters=model.disturbances, disturbances=model.parameters)
    refused(asking(certificate, model=disturbed), "stay put")


def test_an_equilibrium_that_is_lost_for_some_parameters():
    asked, opened = under_a_gain("1.2*x1 + u1 + x1^2 + b", [(0, 0)], parameters={"b": (-0.1, 0.1)})
    with exclusive_precision(), pytest.raises(Rejected, match="no equilibrium"):
        Inclusion(asked, opened.sent, asked.model.parameters, np.zeros(1))


def test_the_uncertainty_enters_after_the_controller():
    certificate, model = everywhere(), everywhere().specification.model
    refused(replace(certificate, sent=model.graph.outputs), "depends on the uncertainty")
    refused(replace(certificate, sent=np.array([10**6])), "depends on the uncertainty")
    refused(replace(certificate, sent=np.zeros(2, int)), "no place")
    biased = replace(model.graph, nodes=(replace(model.graph.nodes[0], bias=np.ones(1)), *model.graph.nodes[1:]))
    refused(asking(certificate, model=replace(model, graph=biased)), "no place")


def test_what_a_storage_function_does_not_cover():
    certificate, model = from_a_box(), from_a_box().specification.model
    for changes in {"rates": model.graph}, {"n_roundings": 1}:
        refused(asking(certificate, model=replace(model, **changes)), "covers no")
    for changes in {"avoid": np.zeros((1, 1, 2))}, {"steps": 3}:
        refused(asking(certificate, **changes), "covers no")
    for name in "multipliers", "radii":
        refused(storing(certificate, **{name: -getattr(certificate.storages[0], name)}), "negative")


@pytest.mark.parametrize("function", [Tanh(), Sin(), Clamp(-1.0, 0.5), LeakyReLU(0.1), Sqrt()])
@pytest.mark.parametrize(("centre", "reach"), [(0.3, 0.25), (2.0, 1.9), (0.0, 4.0), (-0.7, np.inf)])
def test_every_chord_lies_in_its_sector(function, centre, reach):
    span = UNBOUNDED if reach == np.inf else arb(0, reach)
    if isinstance(function, Sqrt) and reach > centre:
        with pytest.raises(Rejected):
            chords(function, arb(centre), span)
        return
    moves = torch.linspace(-1, 1, 4000, dtype=torch.float64) * min(reach, 100)
    true = (function(centre + moves) - function(torch.tensor([centre], dtype=torch.float64))) / moves
    sector = chords(function, arb(centre), span)
    assert float(sector.lower()) - 1e-12 <= true.min() <= true.max() <= float(sector.upper()) + 1e-12
    assert 2 * float(sector.rad()) <= 1.3 * float(true.max() - true.min()) + 0.2


def test_chords_start_at_the_equilibrium_however_far_it_is_from_their_ends():
    assert chords(Clamp(-1.0, 1.0), arb(13.5), UNBOUNDED).contains(2 / 14.5)
    assert chords(RELU, arb(-1), arb(2.5, 0.5)).contains(0.5)


def test_a_far_jump_or_gap_has_no_sector_on_the_whole_line():
    class Gapped(Tanh):
        is_total = False

    for function in Step(), Gapped():
        with pytest.raises(Rejected, match="whole line"):
            chords(function, arb(20), UNBOUNDED)


def test_a_jump_within_the_span_has_no_sector():
    assert chords(Step(), arb(1), arb(0, 0.5)).is_zero()
    with pytest.raises(Rejected):
        chords(Step(), arb(1), arb(0, 1.5))


@cache
def with_products_and_a_layer():
    torch.manual_seed(0)
    plant = Plant.from_equations(["0.5*x1 + 0.1*cos(x1 + 1)*u1 + 0.1*(x1 + 0.3)*(u1 - x1)"])
    return question(REN(1, 1, 3, 1), plant, [(0, 0)])


def test_the_forms_hold_the_true_step_through_products_and_an_implicit_layer():
    asked, opened = with_products_and_a_layer()
    centre, driven = nearest_equilibrium(asked.model.nominal, np.zeros(2)), opened.driven.graph
    with exclusive_precision():
        loop = Inclusion(asked, opened.sent, asked.model.parameters, centre)
        count = n_arguments(loop.graph)
        slopes = loop.slopes(spans_of(np.full(count, 0.3)))
        forms = loop.forms(0.5, slopes, np.ones(count, dtype=bool))
        middles, radii = np.array([(float(slope.mid()), float(slope.rad())) for slope in slopes]).T
    following, drives, arguments = (each.astype(float) for each in (forms.following, forms.drives, forms.arguments))
    points = np.random.default_rng(0).uniform(-0.05, 0.05, (3, 200))
    moved = driven.tape(np.c_[centre + points[:2].T, 0.5 * points[2]])
    moved -= loop.tape.astype(float)[:, None]
    read = np.concatenate(
        [
            moved[node.sources.ravel()]
            + (node.feedback @ moved[start:][: len(node)] if hasattr(node, "feedback") else 0)
            for node, start, _ in loop.nonlinear
        ]
    )
    assert np.abs(read).max() < 0.3
    # What the middle slopes leave of each unit must be within its radii, and be all that the channels add.
    channels = np.zeros_like(read)
    for node, start, places in loop.nonlinear:
        shape = -1, len(node), points.shape[1]
        rest = moved[start:][: len(node)] - (middles[places, None] * read[places]).reshape(shape).sum(axis=0)
        most = (radii[places, None] * np.abs(read[places])).reshape(shape).sum(axis=0)
        assert (np.abs(rest) <= most + 1e-9).all()
        channels[places] = np.abs(read[places]) * np.tile(rest / most, (node.sources.size // len(node), 1))
    variables = np.r_[points, channels]
    assert np.allclose(following @ variables, moved[driven.outputs], atol=1e-8)
    assert np.allclose(arguments @ variables, read, atol=1e-8)
    assert np.allclose(drives @ variables, np.r_[moved[opened.sent] + points[2] / 4, read], atol=1e-8)


def by_hand(*formulas, sent=("-0.5*x1", "-0.5*x2"), p=(), w=()):
    """From a small box, with V = |x|^2 and no channels. The uncertainty adds a and b to the two inputs."""
    names = ["x1", "x2", *"p" * len(p), *"w" * len(w)]
    builder, graph = Builder(len(names)), graph_of([*formulas, *sent], [*names, "a", "b"])
    added = builder.add(Affine.dense(np.zeros((2, 0)), builder.inputs[:0]))
    slots = builder.inline(graph, np.r_[builder.inputs, added])
    model = ClosedLoop(2, 2, box(*p), box(*w), tuple(names[2:]), builder.finish(slots[:2]))
    count = n_arguments(model.graph)
    storage = Storage(np.zeros(2), np.eye(2), np.r_[0.5, 0.5, np.zeros(count)], np.full(count, 2.0), np.full(3, 0.3))
    asked = Specification(model, box(0.1, 0.1), box(9, 9), np.zeros((0, 2, 2)), (), None)
    return DiskCertificate(asked, slots[2:], 0.1, np.zeros(1, int), (storage,))


PAIR = by_hand("0.5*sat(x1, 1) + a", "0.5*sat(x2, 1) + b", p=[1], w=[1])


def test_each_of_two_states_and_two_inputs_meets_its_conditions():
    model, graph, whole = PAIR.specification.model, PAIR.specification.model.graph, box(np.inf, np.inf)
    check_disk(PAIR)
    check_disk(replace(PAIR, size=0.0))

    def entering(node):
        return asking(PAIR, model=replace(model, graph=replace(graph, nodes=(node, *graph.nodes[1:]))))

    def requiring(quantity):
        return asking(PAIR, limits=(Limit("", quantity, -9, 9),))

    tape = Tape(2)
    rooted = tape.graph(*tape.solve([Sqrt()], [[0.5]], [0]))

    for false, words in [
        (asking(PAIR, bounds=box(9)), "question does not fit"),
        (asking(PAIR, model=replace(model, parameters=box())), "question does not fit"),
        (asking(PAIR, model=replace(model, n_plant_states=3)), "question does not fit"),
        (asking(PAIR, model=replace(model, parameters=box((1, -1)))), "question does not fit"),
        (entering(Activation(RELU, np.arange(2))), "no place"),
        (entering(Affine.dense(np.eye(2), np.arange(2))), "no place"),
        (entering(replace(graph.nodes[0], bias=np.arange(2.0))), "no place"),
        (replace(PAIR, sent=np.r_[PAIR.sent[0], graph.outputs[1]]), "depends on the uncertainty"),
        (replace(PAIR, sent=np.r_[PAIR.sent[0], -graph.starts[-1]]), "depends on the uncertainty"),
        (replace(PAIR, sent=np.r_[PAIR.sent[0], graph.starts[-1]]), "depends on the uncertainty"),
        (replace(PAIR, cuts=np.array([-1, 0, 0]), storages=PAIR.storages * 2), "do not cover"),
        (asking(PAIR, initial=box(0.1, (0.1, -0.1))), "neither bounded"),
        (asking(PAIR, initial=whole, bounds=box(np.inf, 9)), "keep no limits"),
        (requiring(Tape(1).graph(0)), "requirement does not fit"),
        (requiring(Tape(2).graph(0, 1)), "requirement does not fit"),
        (requiring(rooted), "Lipschitz"),
        (storing(PAIR, multipliers=np.array([0.5, 0.5, 0, -1])), "negative"),
        (storing(PAIR, radii=np.array([2.0, -2])), "negative"),
        (storing(PAIR, energy=np.array([[1, 0.01], [-0.01, 1]])), "positive"),
        (storing(PAIR, radii=np.array([2, 0.9])), "within its radius"),
        (asking(PAIR, bounds=box(9, 0.9)), "a bound or a requirement"),
    ]:
        refused(false, words)


def test_an_equilibrium_may_move_with_parameters_alone():
    check_disk(by_hand("0.5*x1 + 0.01*p + a", "b", p=[1]))
    refused(by_hand("0.5*x1 + 0.01*(p + w) + a", "b", p=[1], w=[1]), "stay put")
    refused(storing(by_hand("0.5*x1 + 0.01*p + a", "b", p=[1]), equilibrium=np.zeros(1)), "number of states")


def test_an_equilibrium_that_moves_far_from_the_origin():
    graph = graph_of(["0.5*x1 + 0.02*x1^2 + p"], ["x1", "p"])
    (found,) = enclose_moving_fixed_point(graph, np.array([5.1]), np.array([arb(2).union(2.1)]))
    assert 4.8 < found.lower() <= 5 < 5.341 < found.upper() < 5.5


def test_the_box_to_settle_in_holds_an_equilibrium_that_is_no_float():
    low, high = check_disk(by_hand("0.25*x1 + 1/64 + a", "b")).settles_in[0]
    assert low < Fraction(1, 48) < high


def test_an_input_has_no_radius_where_some_arguments_have_no_channel():
    """The last argument reaches about 14."""
    claim = by_hand("1e-9*(sat(0.001*x1, 1) + sat(0.001*x2, 1) + sat(100*b, 1))", "b")
    claim = storing(claim, multipliers=np.array([0.5, 0.5, 0, 0, 1e-6]))
    check_disk(storing(claim, radii=np.array([0.002, 0.002, 15])))
    refused(storing(claim, radii=np.array([0.002, 0.002, 5])), "within its radius")


def test_a_start_counts_from_the_farthest_equilibrium():
    """It may lie 2.5 from there."""
    equilibrium, shares = np.array([arb(1, 0.5)]), np.array([0.59, 0.39])
    _require_start(box((1, 3)), equilibrium, balls([[0.15]]), shares)
    with pytest.raises(Rejected, match="at most 1"):
        _require_start(box((1, 3)), equilibrium, balls([[0.161]]), shares)


def test_a_form_reaches_as_far_as_the_states_the_input_and_the_channels_take_it():
    """With |x| <= 1/2, x^2 + e^2 + f^2 + (c / 10)^2 <= 1 and |c| <= 1/2."""
    rows = balls([[1.0, 0, 0, 0], [1, 0, 0, -2], [1, 1, 0, -2], [1, 1, 1, 0], [0, 1, 0, 0.001]])
    rows[0, 0] = arb(0.5, 0.5)
    found = _reach(rows, balls([[4.0]]), balls(np.diag([1, 1, 1, 0.01])), balls([0.5]))
    assert found.astype(float) == pytest.approx([0.5, 1.5, 1 + 2**0.5, 3**0.5, 1.0001**0.5])


def test_one_argument_moves_a_product_and_all_of_an_implicit_layer():
    tape = Tape(2)
    slots = [tape.times(1, 0), *tape.solve([RELU] * 2, np.zeros((2, 2)), [0, 1]), tape.times(1, 1)]
    assert depending_on(tape.graph(*slots), np.array([0]))[slots].tolist() == [True, True, True, False]


def inclusion_of(claim):
    return Inclusion(claim.specification, claim.sent, claim.specification.model.parameters, np.zeros(2))


def test_each_input_has_an_uncertainty_of_its_own():
    with exclusive_precision():
        forms = inclusion_of(by_hand("a", "3*b")).forms(0.5, balls([]), np.zeros(0, dtype=bool))
    assert forms.following.astype(float).tolist() == [[0, 0, 0.5, 0], [0, 0, 0, 1.5]]


def test_a_span_on_the_whole_line_counts_from_the_equilibrium():
    """The factor is 4 at rest, and lies between 3 and 7."""
    with exclusive_precision():
        loop = inclusion_of(by_hand("(sat(x1 - 1, 2) + 5)*x2 + a", "b"))
        spans = loop.spans_everywhere()
        (span,) = (each for each in spans if each.is_finite())
        sector = max(loop.slopes(spans), key=lambda each: float(each.mid()))
    assert [float(each) for ball in (span, sector) for each in (ball.lower(), ball.upper())] == pytest.approx(
        [-1, 3, 3, 7]
    )


@pytest.mark.parametrize("spans", [(1, 2), (2, 0.5), (1, np.inf), (np.inf, 2), (1, 0)])
def test_the_slopes_of_a_product_give_its_deviation(spans):
    with exclusive_precision():
        left, right = inclusion_of(by_hand("(x1 + 3)*(x2 - 2) + 6 + 2*x1 + a", "b")).slopes(spans_of(np.array(spans)))
        for da, db in np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)]) * np.minimum(spans, 99.0):
            assert (left * da + right * db).contains((3 + da) * (db - 2) + 6)
    assert left.is_finite()
    assert right.is_finite()


def test_an_altered_file_is_refused_and_a_costly_one_is_stopped(tmp_path):
    write_certificate(Contents(everywhere()), path := tmp_path / "disk.cert")
    loaded = load(path)
    assert (loaded.size, loaded.is_global) == (1.03, True)
    assert loaded.matches(CONTROLLERS["gain"], scalar())
    assert not loaded.matches(np.array([[-0.8]]), scalar())
    with pytest.raises(ValueError, match="over the limits"):
        load(path, limit_factor=1e-6)
    record = json.loads(path.read_text())
    assert record["version"] == 3
    path.write_text(json.dumps(record | {"size": 1.04}))
    assert not load(path).certified
    assert str(load(path)).startswith("Not certified")
