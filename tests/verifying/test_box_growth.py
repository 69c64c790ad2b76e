"""The box that `reach` proves grows steadily, whatever is asked."""

from dataclasses import replace

import numpy as np
from budgets import budget

from verify import Plant, load, reach
from verify._check.flow.proof import FlowProof
from verify._model.closing import close_loop
from verify._model.requirements import read_specification
from verify._runtime.workers import Workers
from verify._search.flow import boxes, branching
from verify._search.flow.branching import BranchAndBound, Descent, Propagation
from verify._search.flow.horizon import over_a_horizon
from verify._work import SECOND, Work, counted_in

QUIET = {"time_limit": None, "progress": False}


def rippled(n):
    """This is x+ = x/2, but only narrow cells show it, and the narrower the farther out."""
    return Plant.from_equations([f"0.5*x{i} + x{i % n + 1}*(sin(x{i})**2 + cos(x{i})**2 - 1)" for i in range(1, n + 1)])


def test_asking_for_more_gets_about_what_the_same_work_proves_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(boxes, "TUNING", replace(boxes.TUNING, least_work=0.1 * SECOND))
    with budget(9) as paid:
        assert reach(None, rippled(6), [(-2, 2)] * 6, **QUIET).certified
    for asked in 4, 3000:
        with budget(2 * paid()):
            answer = reach(None, rippled(6), [(-asked, asked)] * 6, **QUIET)
        assert answer.box[0, 1] > 0.8 * 2
    answer.save(tmp_path / "answer.cert")
    assert load(tmp_path / "answer.cert").box.tolist() == answer.box.tolist()


def test_a_descent_foretells_the_work_of_a_box_at_a_fraction_of_it():
    plant, box = rippled(4), np.tile([-4.0, 4.0], (4, 1))
    specification = read_specification(close_loop(None, plant), plant, box, [(-9, 9)] * 4, (), (), 4, True)
    loop = over_a_horizon(specification)[0]
    proof = FlowProof(loop, None, Workers().test_cells)
    branching = BranchAndBound(Propagation(proof, 0, np.inf), proof.open(loop.identity, box, timed=True))
    descent = Descent(branching, branching.open_cells, 1, 3e5)
    with counted_in(Work()):
        while not descent.is_finished:
            descent.round(branching.open_cells)
        tried = len(branching.tree) - len(branching.open_cells)
        while len(branching.open_cells):
            branching.round(branching.open_cells)
        assert len(branching.tree) > 5 * tried
        assert 0.5 < descent.left / descent.each / (len(branching.tree) - tried) < 2


def test_only_the_last_partition_is_withdrawn():
    """A later one may rest on it."""
    proof = reach(None, Plant.from_equations(["0.5*x1"]), [(-1, 1)], **QUIET)._checked.proof
    first, last = proof.partitions[-1], proof.open(proof.loop.identity, np.array([[-2.0, 2.0]]))
    proof.withdraw(first)
    assert proof.partitions[-2:] == [first, last]
    proof.withdraw(last)
    assert proof.partitions[-1] is first


def test_a_disturbed_box_of_which_part_fails_is_proved_nearly_to_its_edge():
    """x+ = 1.2 x + clamp(-0.7 x, -1, 1) + w with |w| <= 0.2 recovers just from |x| < 4."""
    plant = Plant.from_equations(["1.2*x1 + sat(u1) + w"], disturbances={"w": (-0.2, 0.2)})
    with budget(30):
        answer = reach(-0.7, plant, [(-40, 40)], **QUIET)
    assert 3.7 < answer.box[0, 1] < 4
    assert "time limit" not in answer.reason


def skewed(**options):
    """The sum of four states steers it strongly, and all that bends reads that sum."""
    definitions = {"s": "x1 + x2 + x3 + x4", "e": "(sin(s)**2 + cos(s)**2 - 1)*s"}
    rows = ["0.3*x1 + e", "0.3*x2", "0.3*x3", "0.3*x4", "0.3*x5 + 30*s"]
    return Plant.from_equations(rows, definitions=definitions, **options)


def test_a_loop_that_bends_in_one_direction_is_proved_by_a_turned_cover(tmp_path, monkeypatch):
    """The box is off the equilibrium, and one side has no width."""
    monkeypatch.setattr(boxes, "TUNING", replace(boxes.TUNING, least_work=0.02 * SECOND))
    box, lines = np.array([(-9, 11)] * 4 + [(350, 350)], dtype=float), []
    with budget(2):
        answer = reach(None, skewed(), box, time_limit=None, progress=lines.append)
    assert answer.certified
    assert "turned cells" in lines[-1]
    states = box[:, 0] + np.random.default_rng(0).integers(2, size=(64, 5)) * np.ptp(box, axis=1)
    for limits in answer.tube:
        assert ((limits[:, 0] <= states) & (states <= limits[:, 1])).all()
        states = 0.3 * states + 30 * states[:, :4].sum(axis=1, keepdims=True) * np.eye(5)[4]
    answer.save(tmp_path / "answer.cert")
    assert load(tmp_path / "answer.cert").certified


def test_a_cover_that_fails_does_not_limit_the_box(monkeypatch):
    monkeypatch.setattr(boxes, "TUNING", replace(boxes.TUNING, least_work=0.02 * SECOND))
    frames, note = [], branching.FailedCell
    monkeypatch.setattr(branching, "FailedCell", lambda *parts: frames.append(parts[1:4:2]) or note(*parts))
    bounds, lines = [(-np.inf, np.inf), *[(-1.25, 1.25)] * 3, (-np.inf, np.inf)], []
    with budget(5):
        answer = reach(None, skewed(), [(-1.2, 1.2)] * 5, bounds=bounds, time_limit=None, progress=lines.append)
    assert any("was left at" in line and "turned cells" in line for line in lines)
    assert {frame.is_identity for frame, is_timed in frames if is_timed} == {True}  # nor is it given as a reason
    assert answer.certified
