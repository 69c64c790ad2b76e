"""A core within a region of the lifted or split method: a false claim for each condition, and the search for one."""

import itertools
import json
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from graphs import X, Y, scaling

from tests.budgets import budget
from tests.verifying.test_flow_conditions import (
    HALVES,
    QUARTERS,
    asking,
    box,
    claim,
    first_state,
    paving,
    proved_core,
    refused,
    region_claim,
    settings_for,
)
from tests.verifying.test_lifted_conditions import STABLE, TRUE, cliff, locally
from torch_sa._shared import Polynomial
from verify import Plant, Requirement, load, reach, verify
from verify._check.certificate import Rejected
from verify._check.checker import check, check_proof
from verify._check.flow.certificate import Convergence, Core
from verify._check.flow.core import check_core
from verify._check.flow.loop import FlowLoop
from verify._check.flow.reach import check_reach
from verify._check.intervals import FloatIntervals
from verify._check.lifted.variables import LiftedPolynomial
from verify._check.loop import ShiftedLoop
from verify._check.meter import CELLS, Meter
from verify._check.region import Ending
from verify._check.sets.frame import Frame
from verify._check.small_gain.conditions import SmallGain
from verify._check.split.certificate import Candidate, SplitCertificate
from verify._model.closing import close_loop
from verify._model.loop import ClosedLoop
from verify._result.storage.file import Contents, write_certificate
from verify._search.flow import landing, strategy
from verify._search.flow.landing import LandingSearch
from verify._search.flow.terminal import CoreSearch
from verify._work import SECOND

CLIFF = ClosedLoop.of(cliff(3))


def split(graph, side=2.0, bounds=math.inf, at=0.0):
    candidate = Candidate(np.full(1, at), np.eye(1), box(side), box(bounds), X * X, 1)
    return SplitCertificate(graph, candidate, np.uint8([0]), np.uint8([0, 0]))


# Each proves |x| <= 1, and that the loop stays in |x| <= 2.
either = pytest.mark.parametrize("region", [locally(CLIFF.graph), split(CLIFF.graph)], ids=["lifted", "split"])


def within(region, *sides, **options):
    return Core(paving(region.specification.model, *sides or [0.9], **options), None, region=region)


class TestCore:
    @either
    def test_its_cells_lie_in_the_region(self, region):
        for core in within(region, 0.999), within(region, 0.24, scale=2.0, origin=0.5):
            proved = proved_core(CLIFF, core)
            assert (proved.ending, proved.settles_in.tolist()) == (Ending.EQUILIBRIUM, [[0, 0]])
        beyond = [within(region, side) for side in [(-0.5, 1.001), (-1.001, 0.5)]]
        for core in *beyond, within(region, 0.26, scale=2.0, origin=0.5), within(region, 0.26, scale=2.0, origin=-0.5):
            with refused("to lie in its region"):
                proved_core(CLIFF, core)

    @either
    def test_so_does_each_ranked_cell_and_no_other_counts(self, region):
        proved = proved_core(CLIFF, within(region, 1.9, cuts=QUARTERS, ranks=[0, 1, 1, 0]))
        assert proved.terminal_set.holds(np.array([[0.9], [1.0]])).tolist() == [True, False]
        with refused("to lie in its region"):
            proved_core(CLIFF, within(region, 1.9, cuts=QUARTERS, ranks=[0, 1, 1, 1]))

    @pytest.mark.parametrize("region_of", [locally, split])
    def test_the_region_is_proved(self, region_of):
        with refused("decrease"):
            proved_core(ClosedLoop.of(graph := cliff(0.8)), within(region_of(graph), 0.5))

    @pytest.mark.parametrize("region_of", [locally, split])
    def test_it_is_about_the_same_loop(self, region_of):
        with refused("another loop"):
            proved_core(ClosedLoop.of(cliff(0.8)), within(region_of(STABLE)))

    def test_also_in_what_is_uncertain(self):
        with refused("another loop"):
            proved_core(
                model := replace(CLIFF, parameters=box(1)), Core(paving(model, 0.5), None, region=split(STABLE))
            )

    def test_it_is_bounded_and_of_these_methods(self):
        model = ClosedLoop.of(STABLE)
        with refused("must be bounded"):
            proved_core(model, within(TRUE["global"]))
        with refused("only in a region of the lifted or the split"):
            proved_core(model, within(region_claim(model, within(locally(STABLE)))))

    @either
    @pytest.mark.parametrize(
        "more",
        [
            {"settles_in": box(9)},
            {"convergence": Convergence(np.zeros(1), np.uint8([0]), 1)},
            {"small_gain": SmallGain(np.uint8([0]), box(1)[None], 8)},
        ],
    )
    def test_it_claims_no_ending_of_its_own(self, region, more):
        with refused("from that region alone"):
            proved_core(CLIFF, replace(within(region), **more))

    @either
    def test_the_box_about_the_region_keeps_the_permanent_limits(self, region):
        def checked(**limits):
            return check_core(FlowLoop(asking(CLIFF, 0, **limits), settings_for(CLIFF)), within(region, 0.1), map)

        for edge, holds in (2.01, True), (0.5, False):
            for limits in (
                {"bounds": box((-edge, 9))},
                {"avoid": [box((edge, edge + 0.1))]},
                {"limits": [first_state(CLIFF, -9, edge)]},
                {"limits": [first_state(CLIFF, -9, edge, 5)]},
            ):
                if holds:
                    assert checked(**limits).hull == pytest.approx(box(2))
                    continue
                with refused("to keep the limits"):
                    checked(**limits)

    def test_that_box_holds_the_domain_within_the_bounds(self):
        regions = {
            (-1.2, 1.2): TRUE["bounds"],
            (1.8, 4.2): TRUE["bounds elsewhere"],
            (-0.5, 2.1): TRUE["ball off centre"],
            (-1.5, 1.2): split(STABLE, (-1.5, 3), (-9, 1.2)),
            (1.75, 5): split(scaling(0.5, bias=1.5), (-1.25, 2), at=3.0),
        }
        for (low, high), region in regions.items():
            ((least, most),) = check(region).region.hull
            assert low - 1e-6 < least <= low
            assert high <= most < high + 1e-6

    def test_the_bounds_and_the_frame_fit_the_loop(self):
        lifted, by_split = locally(STABLE), split(STABLE)
        for region in (
            replace(lifted, domain=replace(lifted.domain, bounds=box(9, 9))),
            replace(by_split, candidate=replace(by_split.candidate, bounds=box(9, 9))),
        ):
            with refused("does not fit"):
                proved_core(ClosedLoop.of(STABLE), within(region))
        with refused("does not fit"):
            check(split(STABLE)).region.holds(Frame.identity(1, 1), box(1).T[None])

    def test_under_uncertainty_the_loop_may_leave_the_starts_but_not_the_first_domain(self):
        plant = Plant.from_equations(["p*x1 + x1^3"], parameters={"p": (-0.5, 0.5)})
        with budget(20):
            result = verify(None, plant, bounds=[(-2, 2)], method="lifted")
        region = result.history[-1]._certificate
        model, start, domain = region.specification.model, region.start[0, 0], region.stages[0].chart.frame[0, 0]
        core = within(region := replace(region, start=region.start / 2), 0.49 * abs(start))
        assert proved_core(model, core).hull == pytest.approx(box(abs(domain)))
        with refused("to lie in its region"):
            proved_core(model, within(region, 0.4 * abs(start), shear=0.22 * start))

    @either
    def test_each_cell_is_paid_for(self, region):
        def cost(**options):
            with (meter := Meter()).running():
                proved_core(CLIFF, within(region, **options))
            return meter.work[CELLS]

        assert cost(cuts=QUARTERS) > cost(cuts=HALVES) > cost()

    def test_a_polynomial_of_the_neurons_is_bounded_on_a_cell(self):
        rng, plant = np.random.default_rng(0), Plant.from_equations(["x1/2 + max(x2, 1)/9", "tanh(x1)*x2/3 + 0.5"])
        loop = ShiftedLoop(close_loop(None, plant).graph, np.array([0.22, 0.54]))
        neurons = [Polynomial.variable(k) for k in range(2, 5)]
        function = X * Y - X + neurons[0] * neurons[1] + 3 * neurons[2] - Y * neurons[1]
        enclosure = LiftedPolynomial(FloatIntervals, loop, rng.normal(size=(2, 2)), function)
        origin, matrix = rng.normal(size=2), rng.normal(size=(2, 3))
        cells = np.sort(rng.normal(size=(200, 1, 3)) + rng.normal(size=(200, 2, 3)) / 50, axis=1)
        low, high = enclosure.limits_on(origin, matrix, cells)
        assert np.median(high - low) < 3
        for corner in itertools.product([0, 1], repeat=3):
            values = np.mean(enclosure.limits(origin + cells[:, corner, [0, 1, 2]] @ matrix.T), axis=0)
            assert ((low <= values) & (values <= high)).all()


class TestClaims:
    @either
    def test_a_tube_goes_on_in_the_box_about_the_region(self, region):
        answer = check_reach(claim(asking(CLIFF, (2.5, 2.9)), within(region)))
        assert answer.certified
        assert answer.tube[-1] == pytest.approx(box(2))
        with refused("not proved to keep the limits and to end"):
            check_reach(claim(asking(CLIFF, (2.5, 3.1)), within(region)))

    @either
    def test_a_region_holds_the_other_and_the_cells_beyond_it(self, region):
        found = check(region_claim(CLIFF, within(region, 0.5), paving(CLIFF, (0.4, 2.9)))).region
        states = np.array([[-1.1], [-0.9], [0.0], [2.8], [3.1]])
        assert found.contains(states).tolist() == (found.depth(states) > 0).tolist() == [False, True, True, True, False]
        assert found.volume == pytest.approx(3.9, rel=0.02)
        assert found.lyapunov(states[1:4]) == pytest.approx(states[1:4, 0] ** 2 * 4 / 3)

    @either
    def test_the_other_keeps_the_bounds(self, region):
        check(region_claim(CLIFF, within(region, 0.1), bounds=box(2.01)))
        with refused("does not keep the bounds"):
            check(region_claim(CLIFF, within(region, 0.1), bounds=box((-0.5, 9))))

    @either
    def test_and_holds_the_equilibrium_that_was_asked_about(self, region):
        with refused("region is about another equilibrium"):
            check(region_claim(CLIFF, within(region), equilibrium=1.5))

    @either
    def test_a_file_holds_both_certificates(self, region, tmp_path):
        certificate = region_claim(CLIFF, within(region, 0.5), paving(CLIFF, (0.4, 2.9)))
        write_certificate(Contents(certificate), path := tmp_path / "proof")
        result, record = load(path), json.loads(path.read_text())
        states = torch.tensor([[-1.1], [-0.9], [2.8]])
        for each in result, pickle.loads(pickle.dumps(result)), result.to_module():
            assert each.contains(states).tolist() == [False, True, True]
        assert record["version"] == 3
        record["core"]["region"]["method"] = "flow"
        path.write_text(json.dumps(record))
        with pytest.raises(ValueError, match="'lifted' or 'split' or 'uncertain'"):
            load(path)


@pytest.fixture
def without_a_core(monkeypatch):
    """A loop that defeats flow's own search takes too long for a test. benchmarks/soundness/landing.py has some."""
    monkeypatch.setattr(CoreSearch, "step", lambda self: setattr(self, "is_finished", True))
    monkeypatch.setattr(landing, "TUNING", replace(landing.TUNING, landing_work=(0, 10 * SECOND)))


class TestSearch:
    def test_a_loop_with_a_core_of_its_own_asks_for_no_region(self, monkeypatch):
        monkeypatch.delattr(LandingSearch, "_land")
        assert reach(None, Plant.from_equations(["0.5*x1 + 0.1*abs(x1)"]), [(1, 2)]).certified

    @pytest.mark.usefixtures("without_a_core")
    @pytest.mark.parametrize(
        ("term", "ranges", "widest"),
        [
            ("0", {}, 0),
            ("w", {"disturbances": {"w": (-0.01, 0.01)}}, 0.03),
        ],
    )
    def test_reach_lands_within_its_limits(self, term, ranges, widest, tmp_path):
        plant = Plant.from_equations([f"0.5*x1 + 0.1*abs(x1) + {term}"], **ranges)
        limits = {"avoid": [[(-0.7, -0.6)]], "require": Requirement("x1", high=0.4, steps=(9, None))}
        with budget(20):
            reach(None, plant, [(1, 2)], **limits).save(path := tmp_path / "proof")
        answer = load(path)
        assert answer.certified
        assert answer._checked.core.region
        assert answer.settles_in[0, 1] == pytest.approx(widest, rel=0.5)
        assert -0.6 < answer.tube[-1, 0, 0] < -0.1 < 0.1 < answer.tube[-1, 0, 1] <= 0.4

    @pytest.mark.usefixtures("without_a_core")
    def test_verify_goes_on_beyond_the_ellipsoid(self):
        plant = Plant.from_equations(["p*x1 + 0.1*abs(x1)"], parameters={"p": (0.4, 0.5)})
        with budget(20):
            assert not verify(None, plant, bounds=[(-1, 3)], method="flow").certified
            result = verify(None, plant, bounds=[(-1, 3)])
        assert result.contains([[-0.9], [2.8], [3.1]]).tolist() == [True, True, False]
        with budget(2):
            assert verify(None, plant, bounds=[(-1, 3)], resume=pickle.loads(pickle.dumps(result))).certified

    def test_verify_lands_in_a_rivals_region_if_its_own_core_gives_none(self, monkeypatch):
        def only_landed(proof, specification):
            if not proof.core.region:
                raise Rejected("no neighbourhood of the equilibrium is shown to lie in the region")
            return check_proof(proof, specification)

        monkeypatch.setattr(strategy, "check_proof", only_landed)
        with budget(20):
            result = verify(None, Plant.from_equations(["0.5*x1 + 0.1*abs(x1)"]), bounds=[(-1, 3)], degree=2)
        assert result.history[-1]._checked.region.inner
        assert result.volume() == pytest.approx(4, rel=0.02)

    @pytest.mark.usefixtures("without_a_core")
    def test_without_a_region_the_reason_stays(self):
        plant = Plant.from_equations(["-x1 + 0.1*abs(x1)"], dt=0.1, discretisation="exact")
        assert "no neighbourhood of the equilibrium" in reach(None, plant, [(1, 2)]).reason
