"""The flow method's search, step by step. What it finds still goes through the checker."""

from dataclasses import replace

import numpy as np
import pytest
from loops import linear
from torch import nn

from verify import Plant, reach
from verify._check.checker import check_proof
from verify._check.sets.cells import Cells
from verify._check.sets.frame import Frame
from verify._check.sets.tree import Tree
from verify._model.closing import close_loop
from verify._model.specification import Specification
from verify._search.flow import reach as reach_search
from verify._search.flow.boxes import BoxSearch
from verify._search.flow.branching import BranchAndBound
from verify._search.flow.strategy import RegionSearch
from verify._search.flow.tuning import TUNING
from verify._search.state import Search


def started(controller, plant, bounds):
    """The search, as far as the cubes about its terminal set."""
    specification = Specification.within(close_loop(controller, plant), np.array(bounds, float), np.zeros(len(bounds)))
    flow = RegionSearch(search := Search(specification))
    while not flow.is_finished:
        flow.step()
    assert flow.sampler
    return search, flow


def test_sweeps_approach_the_true_edge_under_a_disturbance():
    """x+ = 1.2 x + clamp(-0.7 x, -1, 1) + w with |w| <= 0.2 recovers just from |x| < 4."""
    plant = Plant.from_equations(["1.2*x1 + sat(u1) + w"], disturbances={"w": (-0.2, 0.2)})
    search, flow = started(linear([[-0.7]]), plant, [(-8, 8)])
    for _ in range(150):
        flow.sweeps.step()
    region = check_proof(flow.propagation.proof, search.specification).region
    assert region.contains(np.array([[-3.9], [3.9], [-4.0], [4.0]])).tolist() == [True, True, False, False]


def test_only_a_thorough_look_finds_every_trajectory_that_passes_a_hole():
    """A step of x+ = 0.99 x is shorter than the hole [1, 1.0625], so every start above it passes through."""
    _, flow = started(linear([[-0.01]]), Plant.linear([[1.0]], [[1.0]]), [(-2, 2)])
    frame, tree = flow.propagation.proof.loop.identity, Tree(np.array([[-2.0, 2.0]]))
    for _ in range(6):
        tree.cut(tree.leaves, np.zeros(len(tree.leaves), dtype=int))
    tree.mark(tree.leaves[tree.cells(tree.leaves)[:, 0, 0] != 1], 1)
    sample = replace(flow.sampler, frame=frame, near=1e-3)
    rough, thorough = (sample(tree.box, 2048, [Cells(frame, tree)], 0.0, flag) for flag in (False, True))
    assert len(np.unique(thorough.owners)) / thorough.count == pytest.approx(0.25, abs=0.03)
    assert len(np.unique(rough.owners)) / rough.count < 0.21


class Filtered(nn.Module):
    n_states = 1

    def forward(self, y, state):
        return -0.3 * y - 0.2 * state, 0.5 * state + 0.5 * y


@pytest.mark.parametrize(("last", "share"), [((-np.inf, np.inf), 0.8), ((-1, 1), 0)])
def test_most_samples_start_the_controller_at_zero_unless_it_has_bounds(last, share):
    _, flow = started(Filtered(), Plant.linear([[0.9]], [[1.0]]), [(-1, 1), last])
    sample = replace(flow.sampler, frame=flow.propagation.proof.loop.identity, near=1e-3)
    samples = sample(np.tile([-1.0, 1.0], (2, 1)), 1024, [], 0.0)
    starts = samples.points[np.unique(samples.owners, return_index=True)[1]]
    assert (starts[:, 1] == 0).mean() == pytest.approx(share, abs=0.03)
    assert samples.volume == pytest.approx(4, rel=0.05)


def test_a_box_far_beyond_the_bounds_gets_as_many_samples_and_their_volume():
    _, flow = started(linear(-0.5 * np.eye(3)), Plant.linear(np.eye(3), np.eye(3)), [(-1, 1)] * 3)
    sample = replace(flow.sampler, frame=flow.propagation.proof.loop.identity)
    samples = sample(np.array([[-0.5, 0.5], [-1e3, 1e3], [-1e3, 1e3]]), 1024, [], 0.0)
    assert samples.count > 800
    assert samples.volume == pytest.approx(4, rel=0.05)


def test_the_volume_is_found_where_the_cells_reach_far_beyond_the_bounds():
    """x1 becomes 2 x2, so just half of the bounds stay within them."""
    plant = Plant.linear([[0.0, 2.0], [0.0, 0.0]], [[1.0], [0.0]])
    search, flow = started(linear([[0.0, 0.0]]), plant, [(-1, 1)] * 2)
    proof = flow.propagation.proof
    partition = proof.open(proof.loop.identity, np.tile([-1e4, 1e4], (2, 1)))
    assert BranchAndBound(flow.propagation, partition).proves_at_once()
    assert check_proof(proof, search.specification).region.volume == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(("size", "is_due"), [(0.1, False), (10, True)])
def test_sweeps_begin_beside_a_fast_paving_once_its_box_outgrows_the_bounds(size, is_due):
    _, flow = started(linear(-0.5 * np.eye(2)), Plant.linear(np.eye(2), np.eye(2)), [(-2, 2)] * 2)
    flow.first_size, flow.sampler = size, replace(flow.sampler, frame=Frame(np.zeros(2), np.array([[1.0, 1], [-1, 1]])))
    flow.heaviest.step()
    flow.heaviest.work, flow.heaviest.rate = 2 * TUNING.before_sweeps, 1.0
    assert bool(flow.sweeps.share()) == is_due


def test_a_region_that_includes_the_best_replaces_it_whatever_its_sampled_volume():
    search, flow = started(linear([[-0.5]]), Plant.linear([[1.0]], [[1.0]]), [(-2, 2)])
    first = search.history[-1].checked
    search.keep(again := check_proof(flow.propagation.proof, search.specification), "the same")
    assert search.history[-1].checked is first
    search.keep(again, "the same", includes=first)
    assert [answer.checked for answer in search.history] == [again]


def test_bounds_in_which_no_sample_stays_do_not_make_the_search_complete():
    _, flow = started(linear([[-0.7]]), Plant.from_equations(["1.2*x1 + sat(u1)"]), [(-1e6, 1e6)])
    while not flow.sweeps.is_finished:
        flow.sweeps.step()
    assert not flow.has_nearly_all
    assert flow.ceiling == np.inf


@pytest.mark.parametrize("unit", [1.0, 1e12])
def test_vast_bounds_are_scales_only_for_a_loop_that_is_as_vast(unit):
    plant = Plant.from_equations(["x1 + 0.1*x2", f"x2 - 0.1*({unit}*sin(x1/{unit}) + x2)"])
    search, flow = started(None, plant, [(-1e12, 1e12)] * 2)
    assert unit <= flow.sampler.dynamics.scales.max() <= 1e6 * unit
    assert search.volume > 1e-4 * unit**2


def test_reach_proves_a_disturbed_box_behind_a_front(monkeypatch):
    """The first try is held to a tenth of the box, as if the disturbance had spread its tubes too far."""
    lines = []
    ceilings = iter([0.1])
    monkeypatch.setattr(reach_search, "BoxSearch", lambda *given: BoxSearch(*given[:3], next(ceilings, given[3])))
    plant = Plant.from_equations(["1.2*x1 + sat(u1) + w"], disturbances={"w": (-0.2, 0.2)})
    assert reach(linear([[-0.7]]), plant, [(-3.8, 3.8)], bounds=[(-8, 8)], progress=lines.append).certified
    assert any("sweeping" in line for line in lines)


@pytest.mark.parametrize(("power", "factor", "is_futile"), [(6, 2.3, True), (2, 2.3, False), (6, 10, False)])
def test_a_try_is_futile_if_the_work_left_would_hardly_grow_the_box(power, factor, is_futile):
    boxes = BoxSearch(None, None, None, share=0.3, _known=(0.3, 15.0), _exponent=power, _is_measured=True)
    assert boxes.is_futile(23.0, factor) == is_futile
